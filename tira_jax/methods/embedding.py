"""The embedding system of the natural enclosure."""

from __future__ import annotations

from ..boxes.rates import face_rates, stacked
from ..problem import Problem
from .base import AbstractSolvingMethod, Outcome, integrated_bounds


class Embedding(AbstractSolvingMethod):
    """Move each face of the box at the fastest outward speed found on it.

    A trajectory can leave a box only through a face, so it never does if the lower bound of
    `x[i]` moves at the least `f[i]` on its face and the upper bound at the greatest. This
    is a mixed-monotone embedding system whose decomposition function is the interval
    enclosure of `f[i]` on those faces. In discrete time the box is enclosed step by step.

    Requires: operations that `enclose` supports, and unique solutions. Inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set for a monotone system
    whose components enclose exactly. It grows too fast on a system that rotates.
    """

    @property
    def takes_lanes(self) -> bool:
        return True

    def check(self, problem: Problem) -> None:
        problem.dynamics.require_rules()

    def solve(self, problem: Problem) -> Outcome:
        bounds, status = problem.move_bounds(face_rates(problem), stacked(problem.x0))
        return integrated_bounds(problem, bounds[:, 0], bounds[:, 1], status)
