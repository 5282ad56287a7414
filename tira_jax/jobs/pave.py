"""`pave`: the starts, or parameters, for which a specification surely holds and surely fails."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree

from ..batch.source import Source, gather
from ..checks import Numbers
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval
from ..layout import Layout
from ..methods.base import AbstractMethod
from ..pieces import start_count, variable_count
from ..planning.plan import make_paving_plan
from ..problem import Problem
from ..proving import rows
from ..proving.paving import Paver
from ..proving.spec import pose_spec
from ..proving.tiles import Tiles
from ..result import Guarantee, describe_guarantee
from ..search.budget import Budget, describe_stop, now
from ..search.searchable import searchable
from ..settings import usual_promotion
from ..systems.specification import Margins, Part, read_parts
from ..systems.system import AbstractSystem


@dataclass(frozen=True)
class Paving:
    """Three batches of boxes, which together make up `x0`, or `p`.

    Attributes:
        inside: every run from these meets the specification.
        outside: every run from these breaks it.
        undecided: the rest.
        shares: of the whole volume, for those three in turn.
        stopped: why it ended: "converged", "budget", "interrupted", or "indivisible" if even single
            points stay undecided, as where some inputs break the specification and others do not.
        pieces: how many boxes were bounded.
    """

    inside: PyTree[Interval]
    outside: PyTree[Interval]
    undecided: PyTree[Interval]
    shares: tuple[float, float, float]
    stopped: str
    pieces: int
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    layout: Layout = field(default=Layout(), kw_only=True)

    @property
    def converged(self) -> bool:
        return self.stopped == "converged"

    def __repr__(self) -> str:
        lines = describe_guarantee(self.method, self.guarantee, self.assumptions)
        lines.append(describe_stop(self.stopped, self.pieces))
        for name, share in zip(("inside", "outside", "undecided"), self.shares, strict=True):
            count = len(self.layout.pack_box(getattr(self, name), name))
            lines.append(f"{name:<11}{share:.2%}, in {count:,} box{'es' * (count != 1)}")
        return "\n".join(lines)


@usual_promotion()
def pave(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t1: ArrayLike,
    margin: Margins | None = None,
    during: Numbers | Interval | None = None,
    spec: Part | Sequence[Part] | None = None,
    over: Literal["x0", "p"] = "x0",
    rtol: float = 0.01,
    t0: ArrayLike = 0,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int = 1_000_000,
    max_seconds: float | None = None,
    check: bool = True,
    progress: bool = True,
) -> Paving:
    """Cut `x0` into boxes from which every run meets a specification, boxes from which every run
    breaks it, and a rest that is at most `rtol` of the volume.

    When the budget ends, or on Ctrl-C, it returns what it has, and that is sound.

    Args:
        system: as for `verify`, and so are the arguments not listed.
        over: with "p", the constant inputs are cut instead, and `x0` stays whole.
        method: a guaranteed method for batches. By default, a validated one.
    """
    if over not in ("x0", "p"):
        raise ValueError(f'over must be "x0" or "p", but it is {over!r}.')
    if not 0 <= rtol < 1:
        raise ValueError(f"rtol must be from 0 to below 1, but it is {rtol}. For 1%, pass 0.01.")
    started, parts = now(), read_parts(margin, during, spec)
    source = searchable("pave", gather(system, x0, p, t0, t1, args, integrator))
    problem, whole = source.problem, _region(source.problem, over)
    question = pose_spec(parts, problem, source.layouts.x)
    budget = Budget(max_pieces, max_seconds, progress, started)
    times = rows.instants(question, problem)
    observed = problem.at_times(times).asking(
        output=question.entries, throughout=not problem.discrete
    )
    plan = make_paving_plan(replace(source, problem=observed), method)
    assumptions = plan.assumptions(check)

    def posed(boxes: Interval) -> tuple[Interval, Interval]:
        if over == "x0":
            return boxes, problem.p
        x0, p = (
            jax.tree.map(lambda x: np.tile(x, (len(boxes), 1)), v) for v in (problem.x0, problem.p)
        )
        return x0, jax.tree.map(lambda a, b: np.hstack([a, b[:, len(whole) :]]), boxes, p)

    paver = Paver(Tiles(plan.method, problem, question, budget), whole, posed, rtol, budget)
    with budget.bar:
        stopped = paver.run()
    return _paving(source, over, paver, stopped, (plan.method.name, plan.guarantee, assumptions))


def _region(problem: Problem, over: str) -> Interval:
    if over == "x0":
        if problem.initial is not None:
            raise TypeError("pave cuts a box, and x0 is another kind of set. Pass x0.box.")
        return problem.x0
    count = len(problem.p) - problem.choices - problem.coefficients
    if not count:
        raise ValueError('over="p" cuts the box of parameters, and there is none. Pass it as p.')
    if variable_count(problem) == start_count(problem):
        raise ValueError(
            'over="p" cuts parameters that stay constant, and this system\'s inputs may vary in '
            "time. Make it with constant_input=True."
        )
    return problem.p[:count]


def _paving(
    source: Source,
    over: str,
    paver: Paver,
    stopped: str,
    basis: tuple[str, Guarantee, tuple[str, ...]],
) -> Paving:
    layout = source.layouts.x if over == "x0" else source.layouts.p
    batches = [paver.boxes(verdict) for verdict in (1, -1, 0)]
    a, b, c = (float(paver.volumes(boxes).sum()) for boxes in batches)
    inside, outside, undecided = (layout.unpack(jax.device_put(boxes)) for boxes in batches)
    return Paving(
        inside, outside, undecided, (a, b, c), stopped, paver.budget.used, *basis, layout=layout
    )
