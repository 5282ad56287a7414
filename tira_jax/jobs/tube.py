"""`tube`: boxes that hold between times as well as at them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..boxes.rates import face_rates, stacked
from ..boxes.spans import enclose_spans
from ..integrator import Integrator
from ..interval import Interval, between
from ..methods.base import AbstractMethod, AbstractSolvingMethod, Outcome, diverged_unless_finite
from ..methods.combinations import FirstApplicable, Intersection, in_one_run
from ..methods.stepping import AbstractWalkingMethod
from ..methods.taylor_model import TaylorModel
from ..planning.default import require_guarantee
from ..posing import DEFAULT_INTEGRATOR
from ..problem import Problem
from ..requirements.claims import Claims, SimulatedRun
from ..result import Guarantee, Result, first_failure, raise_on_failure
from ..systems.system import AbstractSystem
from .reach import choose_methods, gather, run_method

_PARTS = 4


class _Throughout(AbstractSolvingMethod):
    """For each time, a box that holds since the time before it.

    A Taylor model has that already. From the boxes of any other method, the embedding
    system crosses each span, which is too short for it to wrap much.
    """

    method: AbstractMethod

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def guarantee(self) -> Guarantee:
        return (
            self.method.guarantee if isinstance(self.method, TaylorModel) else Guarantee.NUMERICAL
        )

    def explain(self, problem: Problem) -> str | None:
        return self.method.explain(problem)

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return self.method.assumptions(problem)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        return self.method.claims(problem, run)

    def solve(self, problem: Problem) -> Outcome:
        if isinstance(self.method, TaylorModel):
            return self.method.solve_spans(problem)
        if problem.schedule is not None:
            assert isinstance(self.method, AbstractWalkingMethod)
            return self.method.solve(problem, _cross)
        boxes, status, details = diverged_unless_finite(self.method.solve(problem))
        starts = jax.tree.map(lambda x0, rows: jnp.vstack([x0, rows[:-1]]), problem.x0, boxes)

        def cross(span: tuple[Interval, Array, Array]) -> tuple[Interval, Array]:
            box, start, end = span
            return _cross(replace(problem, x0=box, t0=start, times=end[None], given_jacobian=None))

        spans = (starts, jnp.append(problem.t0, problem.times[:-1]), jnp.asarray(problem.times))
        crossed, outcomes = jax.lax.map(cross, spans)
        return Outcome(crossed, first_failure(status, outcomes), details)


def _cross(problem: Problem) -> tuple[Interval, Array]:
    if not problem.discrete:
        # The outward travel has a kink at each extreme, which equal steps would cut off.
        _, boxes, status = enclose_spans(problem.with_error_control(), _PARTS)
        return between(boxes.lower.min(0), boxes.upper.max(0)), status
    step = face_rates(problem)

    def with_hull(t: Any, y: Array) -> Array:
        bounds = step(t, y[:2])
        return jnp.vstack([bounds, jnp.minimum(y[2], bounds[0]), jnp.maximum(y[3], bounds[1])])

    y, status = problem.move_bounds(
        with_hull, jnp.vstack([stacked(problem.x0)] * 2), outward=(-1, 1)
    )
    return between(y[0, 2], y[0, 3]), status[0]


def throughout(method: AbstractMethod, problem: Problem) -> AbstractMethod:
    """The method that bounds spans of time, from one that was chosen to bound instants."""
    require_guarantee(method)
    problem.require_rules()
    if problem.schedule is not None and isinstance(method, Intersection | FirstApplicable):
        # Only the method that carries the set knows what is held within a span.
        return type(method)(tuple(throughout(member, problem) for member in method.methods))
    members = method.methods if isinstance(method, Intersection) else (method,)
    models = tuple(m for m in members if isinstance(m, TaylorModel))
    others = tuple(m for m in members if not isinstance(m, TaylorModel))
    others = (Intersection(others),) if len(others) > 1 else others
    parts = list(map(_Throughout, others + models))
    return Intersection(tuple(parts)) if len(parts) > 1 else parts[0]


def tube(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    ts: Any,
    t0: Any = 0,
    args: tuple[Any, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    throw: bool = True,
    check: bool = True,
) -> Result:
    """One box for each span between consecutive `ts`, which holds at every time in that span.

    The arguments are those of `reach`; `x0` is the box at `t0`, and the method must have a
    guarantee. In the result, `boxes` has `len(ts) - 1` boxes, and `box` is their hull.
    """
    if np.ndim(ts) != 1 or len(ts) < 2:
        raise ValueError("ts must hold at least two times: the ends of the spans.")
    source = gather(system, x0, p, t0, None, args, integrator, ts)
    chosen = in_one_run(choose_methods(method, source, in_memory=True))
    result = run_method(throughout(chosen, source.problem.first_box()), source, True, check)
    assert result.boxes is not None
    spans = result.boxes[..., 1:, :]
    hull = between(spans.lower.min(-2), spans.upper.max(-2))
    result = replace(result, box=hull, boxes=spans, method=chosen.name)
    return raise_on_failure(result, lambda k: chosen.explain(source.one(k))) if throw else result
