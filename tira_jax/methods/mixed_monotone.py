"""Mixed monotonicity from bounds on the Jacobian."""

from __future__ import annotations

from ..boxes.costs import slope_cost
from ..boxes.rates import decomposition, stacked
from ..limits import Cost
from ..problem import Problem
from ..propagation.outcome import Outcome, integrated_bounds
from ..requirements.claims import UsesJacobianBounds
from ..requirements.conditions import UNBOUNDED_SLOPES
from ..result import Status
from ..sizes import Size
from ..stepping.solving import move_bounds
from .base import AbstractSolvingMethod


class MixedMonotone(UsesJacobianBounds, AbstractSolvingMethod):
    """Bound each component from two points of the box and bounds on the Jacobian.

    In continuous time that is the speed of each face, and in discrete time the next box.
    Computed Jacobian bounds follow the box as it moves, so no invariant set is needed.
    The points are the paper's corners where slopes keep their signs. Otherwise they lie
    between corners, which is tighter.

    Requires: each slope bounded on at least one side, except on the diagonal in continuous
    time. Signs alone, as `[0, inf]`, are enough. Inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set for a monotone system,
    and for one step of a map whose slopes keep their signs.

    Reference: Meyer, Devonport and Arcak, HSCC 2019, sections 3.2 and 3.4.
    """

    takes_lanes = True

    def check(self, problem: Problem) -> None:
        problem.require_slopes()

    def explain(self, problem: Problem) -> str:
        return UNBOUNDED_SLOPES

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        slopes = slope_cost(problem, size)
        return size.solve(2, 2, slopes.seconds) + Cost(memory=slopes.memory)

    def solve(self, problem: Problem) -> Outcome:
        rate, start = decomposition(problem), stacked(problem.x0)
        bounds, status = move_bounds(problem, rate, start, unbounded=Status.NOT_APPLICABLE)
        return integrated_bounds(problem, bounds[:, 0], bounds[:, 1], status)
