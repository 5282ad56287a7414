"""`refine`: the reachable box to a tolerance, from outside and from inside."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.source import gather
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval, between
from ..layout import Layout
from ..methods.base import AbstractMethod
from ..planning.plan import Plan, make_linear_plan, make_search_plan
from ..result import Guarantee, aligned, describe_guarantee, show_bounds
from ..search.bracketing import Bracket, by_pieces
from ..search.budget import Budget, OutOfTime, describe_stop, now
from ..search.searchable import require_affordable_ascents, searchable, with_variables
from ..search.supports import by_supports
from ..settings import usual_promotion
from ..signals import Signal
from ..systems.system import AbstractSystem


@dataclass(frozen=True)
class Refinement:
    """Two boxes, between which lies the smallest box that holds the reachable set.

    Attributes:
        outer: holds every reachable state, as `guarantee` says.
        inner: spanned by simulated end states.
        points: those states, of shape `(2 n, n)`: row `i` attains `inner.lower[i]`, and row
            `n + i` attains `inner.upper[i]`.
        x0: the initial state of each of those simulations.
        p: the input of each at the start. That is all of it, unless its signal has `switches`.
        signals: the input of each, as a `Signal`. It varies only where that reaches further.
        stopped: why it ended: "converged", "budget", "interrupted", "indivisible" if no piece
            can be cut further, or "failed" if a simulation did not reach `t1`.
        pieces: how many pieces were bounded.
    """

    outer: PyTree[Interval]
    inner: PyTree[Interval]
    points: PyTree[Array]
    x0: PyTree[Array]
    p: PyTree[Array]
    stopped: str
    pieces: int
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    layout: Layout = field(default=Layout(), kw_only=True)
    signals: tuple[Signal, ...] = field(default=(), kw_only=True)

    @property
    def converged(self) -> bool:
        return self.stopped == "converged"

    def __repr__(self) -> str:
        lines = describe_guarantee(self.method, self.guarantee, self.assumptions)
        lines.append(describe_stop(self.stopped, self.pieces))
        names = ("outer lower", "inner lower", "inner upper", "outer upper", "gap")
        rows: dict[str, tuple[str, ...]] = {"": names}
        outer, inner = (self.layout.pack_box(box, "") for box in (self.outer, self.inner))
        bounds = (outer.lower, inner.lower, inner.upper, outer.upper)
        for k, (a, b, c, d) in enumerate(np.stack(bounds, 1)[:20].tolist()):
            gap = f"{(d - a) / (c - b) - 1:.2%}" if c > b else "-"
            (a, d), (b, c) = show_bounds(a, d, 7), show_bounds(b, c, 7)
            rows[self.layout.name(k)] = a, b, c, d, gap
        return "\n".join(lines + aligned(rows) + ["..."] * (len(outer) > 20))


@usual_promotion()
def refine(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    rtol: float = 0.05,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int = 1000,
    max_seconds: float | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool = True,
) -> Refinement:
    """Bracket the reachable box at `t1` until each outer width is within `rtol` of the inner.

    The inner box comes from simulations whose starts and inputs are pushed outward. For the outer
    one, the box of initial states and constant inputs is split where that narrows the gap,
    and what cannot hold an extreme is dropped. When the budget ends, or on Ctrl-C, it
    returns the bracket so far, and `stopped` says so.

    Args:
        system: as for `reach`, and so are `x0`, which is one box or set, `p`, `t0`, `t1`, `args`,
            `integrator` and `check`.
        rtol: the gap to reach, as a part of each state's inner width.
        method: a guaranteed method for the pieces: by default `SupportFunction` on a linear
            system, which needs no pieces; `StiffTaylorModel` on a stiff one; with constant inputs,
            `TaylorModel` on a small smooth system, or else `Zonotope` on a closed loop or a
            network; otherwise what `reach` would use under `jit`, if that proves.
        max_pieces: the most pieces to bound.
        max_seconds: the time, from the call on, after which it returns what it has. Only a
            compilation in progress is waited for.
        seed: for the points from which the ascent starts.
        progress: whether to show a progress bar.
    """
    if not rtol >= 0:
        raise ValueError(f"rtol must not be negative, but it is {rtol}. For 5%, pass 0.05.")
    started, source = now(), gather(system, with_variables(x0), p, t0, t1, args, integrator)
    source, budget = (
        searchable("refine", source),
        Budget(max_pieces, max_seconds, progress, started),
    )
    problem, stopped = source.problem, None
    if plan := make_linear_plan(source, method):
        plan.assumptions(check)
        try:
            found = by_supports(plan, rtol, budget)
            # Pieces may still close the gap of uncertain matrices, or of a set that is curved.
            may_close = problem.coefficients or problem.initial
            if found and (found.stopped != "indivisible" or not may_close):
                budget.bar.close()
                return _refinement(plan, found)
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            stopped = "interrupted"
    require_affordable_ascents("refine", problem, 2 * len(problem.x0))
    plan = make_search_plan(source, method)
    plan.assumptions(check)
    return _refinement(plan, by_pieces(plan, rtol, budget, seed, stopped))


def _refinement(plan: Plan, found: Bracket) -> Refinement:
    (states, inputs), origin = plan.source.layouts, float(plan.source.problem.origin)
    outer, inner = (
        states.unpack(between(*map(jnp.asarray, (-below, above))))
        for below, above in (np.split(found.outer, 2), np.split(found.inner, 2))
    )
    p = np.stack([values[0] for _, values in found.signals])
    return Refinement(
        outer, inner, states.unpack(jnp.asarray(found.ends)), states.unpack(jnp.asarray(found.x0)),
        inputs.unpack(jnp.asarray(p)), found.stopped, found.pieces, plan.method.name,
        plan.guarantee, plan.assumptions(check=False), layout=states,
        signals=tuple(Signal.on_clock(t, x, origin, inputs) for t, x in found.signals),
    )  # fmt: skip
