"""The embedding system of the natural enclosure."""

from __future__ import annotations

from ..boxes.costs import embedding_cost
from ..boxes.rates import face_rates, stacked
from ..limits import Cost
from ..problem import Problem
from ..propagation.outcome import Outcome, integrated_bounds
from ..sizes import Size
from ..stepping.solving import move_bounds
from .base import AbstractSolvingMethod


class Embedding(AbstractSolvingMethod):
    """Move each face of the box at the fastest outward speed found on it.

    A trajectory can leave a box only through a face, so it never does if the lower bound of
    `x[i]` moves at the least `f[i]` on its face and the upper bound at the greatest. This
    is a mixed-monotone embedding system whose decomposition function is the interval
    enclosure of `f[i]` on those faces. In discrete time the box is enclosed step by step.

    Requires: operations that `enclose` supports, and unique solutions. Inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set for a monotone system
    whose components enclose exactly. It grows too fast on a system that rotates.

    Reference: Scott and Barton, "Bounds on the reachable sets of nonlinear control systems",
    Automatica 2013.
    """

    takes_lanes = True

    def check(self, problem: Problem) -> None:
        problem.dynamics.require_rules()

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return embedding_cost(problem, size)

    def solve(self, problem: Problem) -> Outcome:
        rates, start = face_rates(problem), stacked(problem.x0)
        bounds, status = move_bounds(problem, rates, start, stacked=problem.dynamics.is_small)
        return integrated_bounds(problem, bounds[:, 0], bounds[:, 1], status)
