"""Sampled-data mixed monotonicity: the flow as one map, bounded through its sensitivities."""

from __future__ import annotations

from functools import reduce

import jax.numpy as jnp

from ..arithmetic.interval.bounds import span
from ..arithmetic.interval.directed import moved
from ..boxes.corners import extreme_corners
from ..interval import between
from ..limits import Cost
from ..problem import Problem
from ..propagation.outcome import Outcome
from ..requirements.claims import Claims, SimulatedRun
from ..requirements.conditions import input_status, require_continuous, varying_input
from ..result import Guarantee, NotApplicableError, Status, first_failure, status_where
from ..sensitivities.base import AbstractSensitivity
from ..sensitivities.interval import IntervalSensitivity
from ..sizes import Size
from ..stepping.simulation import trajectory_boxes
from .base import AbstractSolvingMethod, at_each_time


class SampledData(AbstractSolvingMethod):
    """Bound each final state from two simulations and bounds on the sensitivities.

    Args:
        sensitivity: where those bounds come from: `IntervalSensitivity()`, the default,
            `SecondOrderSensitivity()`, `FalsifiedSensitivity(key=...)` or
            `GivenSensitivity(sx, sp)`.

    Requires: continuous time, and inputs that are constant or exact.

    Guarantee: that of the sensitivity bounds. Where they keep their signs, the box is the
    hull of the reachable set. It does not wrap on a linear system.

    Reference: Meyer, Devonport and Arcak, HSCC 2019, section 3.3.
    """

    sensitivity: AbstractSensitivity

    def __init__(self, sensitivity: AbstractSensitivity | None = None) -> None:
        if sensitivity is not None and not isinstance(sensitivity, AbstractSensitivity):
            raise TypeError(
                "sensitivity must be an object such as IntervalSensitivity(), or "
                f"GivenSensitivity(sx, sp) for bounds of your own, but it is {sensitivity!r}."
            )
        self.sensitivity = IntervalSensitivity() if sensitivity is None else sensitivity

    @property
    def name(self) -> str:
        source = type(self.sensitivity)
        return "SampledData" + ("" if source is IntervalSensitivity else f"({source.__name__})")

    @property
    def guarantee(self) -> Guarantee:
        return self.sensitivity.guarantee

    @property
    def cost_advice(self) -> str | None:
        return self.sensitivity.cost_advice

    def check(self, problem: Problem) -> None:
        require_continuous(self.name, problem)
        if objection := varying_input(problem):
            raise NotApplicableError(objection)
        self.sensitivity.check(problem)

    def explain(self, problem: Problem) -> str:
        return varying_input(problem) or self.sensitivity.unbounded

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return self.sensitivity.assumptions(problem)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        return self.sensitivity.claims(problem, run)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        one = size.at_last_time()
        corners = one.solve().repeated(2 * size.n, 2 * size.n)
        return (self.sensitivity.estimate_cost(problem, one) + corners).repeated(size.times)

    def solve(self, problem: Problem) -> Outcome:
        return at_each_time(self._until, problem)

    def _until(self, problem: Problem) -> Outcome:
        n, (slopes, status, details) = len(problem.x0), self.sensitivity.bounds(problem)
        corners, slack = extreme_corners(problem.box, slopes)
        ends, runs = trajectory_boxes(problem, corners[..., :n], corners[..., n:])
        extremes = between(jnp.diag(ends.lower[-1, 0]), jnp.diag(ends.upper[-1, 1]))
        box = moved(extremes, -slack, slack)
        unbounded = status_where(jnp.isinf(slack).any(), Status.NOT_APPLICABLE)
        status = reduce(first_failure, [input_status(problem), runs.max(), status, unbounded])
        return Outcome(span(box.lower, box.upper), status, details)
