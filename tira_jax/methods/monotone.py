"""Monotone systems, whose reachable box comes from two simulations."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array

from ..arithmetic.interval.bounds import choose
from ..boxes.costs import slope_cost
from ..boxes.orthants import Signs, conflict, orient
from ..boxes.rates import has_sparse_slopes
from ..boxes.spans import Spans, enclose_spans
from ..checks import is_traced
from ..fields.coloured import table
from ..interval import Interval, between
from ..limits import Cost
from ..problem import Problem
from ..propagation.outcome import Outcome, integrated_bounds
from ..requirements.claims import UsesJacobianBounds
from ..requirements.conditions import require_continuous
from ..result import NotApplicableError, Status, first_failure, status_where
from ..sizes import Size
from ..stepping.simulation import trajectory_boxes
from .base import AbstractSolvingMethod


def _spans(problem: Problem) -> Spans:
    return enclose_spans(problem, 32 if len(problem.x0) <= 256 else 4)


def _signs(problem: Problem, spans: Spans) -> Signs:
    """The signs that each slope may take anywhere along the way."""
    n, sparse = len(problem.x0), has_sparse_slopes(problem)
    if sparse:
        columns = jnp.maximum(table(problem.dynamics.structure.layout.columns), 0)
    else:
        columns = lax.broadcasted_iota(np.int32, (n + len(problem.p), n), 0)
    rows = lax.broadcasted_iota(np.int32, columns.shape, 1)

    def widen(
        seen: tuple[Array, Array], span: tuple[Interval, Interval]
    ) -> tuple[tuple[Array, Array], None]:
        times, box = span
        if sparse:
            slopes = problem.dynamics.coloured(times, box, problem.p).slopes()
        else:
            slopes = jax.tree.map(jnp.transpose, problem.slopes(problem.p)(times, box))
        return (seen[0] | ~(slopes.upper <= 0), seen[1] | ~(slopes.lower >= 0)), None

    nothing = jnp.zeros(columns.shape, bool)
    positive, negative = lax.scan(widen, (nothing, nothing), (spans.times, spans.boxes))[0]
    # A state's slope on itself does not matter, and nor does that of an exact input.
    matters = (rows != columns) & jnp.append(jnp.ones(n, bool), problem.p.width > 0)[columns]
    return Signs(*(x.ravel() for x in (rows, columns, positive & matters, negative & matters)))


def _hubs_agree(problem: Problem, spans: Spans, reverse: Array) -> Array:
    """Check the orthants against the slopes that the sparse layout leaves out.

    On the faces of the orthant's unit box, the linearised system must not point outward.
    """
    n, width = len(problem.x0), jnp.append(jnp.ones(len(problem.x0)), problem.p.width > 0)
    width = width.astype(problem.x0.dtype)
    unit = between(-width * reverse, width * ~reverse)

    def agrees(span: tuple[Interval, Interval]) -> Array:
        faces = problem.dynamics.linearised(*span, problem.p).on_faces(unit[n:])
        speeds = faces(problem.t0, unit[:n], jnp.zeros((2, n), unit.dtype))
        return jnp.where(reverse[:n], speeds[1] <= 0, speeds[0] >= 0).all()

    return lax.map(agrees, (spans.times, spans.boxes)).all()


@eqx.filter_jit
def _all_signs(problem: Problem) -> Signs:
    return _signs(problem, _spans(problem))


def _objection(problem: Problem) -> str | None:
    found = conflict(_all_signs(problem), len(problem.x0))
    return found and (
        f"The system is not known to be monotone for any orthants: {found}. "
        "MixedMonotone() and Embedding() apply without that."
    )


class Monotone(UsesJacobianBounds, AbstractSolvingMethod):
    """Simulate the two corners between which a monotone system keeps all its trajectories.

    The orthants are found from the signs of the Jacobian bounds over the whole tube.

    Requires: continuous time, and off-diagonal slopes whose signs are stable and agree with
    some reversal of axes. Inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set.

    Reference: Meyer, Devonport and Arcak, HSCC 2019, appendix A.
    """

    def check(self, problem: Problem) -> None:
        require_continuous(self.name, problem)
        problem.require_slopes()
        fixed = problem.given_jacobian is not None and not callable(problem.given_jacobian)
        if fixed and not is_traced(problem):
            with eval_context():
                objection = _objection(problem)
            if objection:
                raise NotApplicableError(objection)

    def explain(self, problem: Problem) -> str:
        return _objection(problem) or (
            "The slopes through a hub or a mean field do not agree with the orthants of the "
            "other states. MixedMonotone() and Embedding() apply without that."
        )

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return size.solve().repeated(2) + slope_cost(problem, size)

    def solve(self, problem: Problem) -> Outcome:
        n, box, fixed = len(problem.x0), problem.box, problem.frozen()
        spans = _spans(fixed)
        reverse, monotone = orient(_signs(fixed, spans), len(box))
        if has_sparse_slopes(problem) and not problem.dynamics.structure.is_complete:
            monotone &= _hubs_agree(fixed, spans, reverse)

        corners = jnp.where(
            reverse, jnp.stack([box.upper, box.lower]), jnp.stack([box.lower, box.upper])
        )
        ends, status = trajectory_boxes(problem, corners[:, :n], corners[:, n:])
        # On a reversed axis, the first corner gives the upper bound.
        ends = choose(reverse[:n], ends[:, ::-1], ends)
        status = status_where(
            monotone, first_failure(status[:, 0], status[:, 1]), Status.NOT_APPLICABLE
        )
        return integrated_bounds(problem, ends.lower[:, 0], ends.upper[:, 1], status)
