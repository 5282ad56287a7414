"""Sampled-data mixed monotonicity: the flow as one map, bounded through its sensitivities."""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.rules.bounds import span
from ..bounding.claims import Claims, Run
from ..bounding.corners import corner_bounds
from ..bounding.requirements import input_status, require_continuous, varying_input
from ..problem import Problem
from ..result import Guarantee, NotApplicableError, Status, code, first_failure
from ..sensitivities.base import AbstractSensitivity
from ..sensitivities.interval import IntervalSensitivity
from .base import AbstractSolvingMethod, Outcome, at_each_time


class SampledData(AbstractSolvingMethod):
    """Bound each final state from two simulated corners and bounds on the sensitivities.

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

    def check(self, problem: Problem) -> None:
        require_continuous(self.name, problem)
        if objection := varying_input(problem):
            raise NotApplicableError(objection)
        self.sensitivity.check(problem)

    def explain(self, problem: Problem) -> str:
        return varying_input(problem) or self.sensitivity.unbounded

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return self.sensitivity.assumptions(problem)

    def claims(self, problem: Problem, run: Run) -> Claims:
        return self.sensitivity.claims(problem, run)

    def solve(self, problem: Problem) -> Outcome:
        return at_each_time(self._until, problem)

    def _until(self, problem: Problem) -> Outcome:
        n, (slopes, status, details) = len(problem.x0), self.sensitivity.bounds(problem)
        runs: list[Array] = []

        def own_components(corners: Array) -> Array:
            states, outcomes = problem.trajectories(corners[..., :n], corners[..., n:])
            runs.append(outcomes.max())
            return jnp.diagonal(states[-1], axis1=1, axis2=2)

        lower, upper = corner_bounds(own_components, problem.box, slopes)
        status = first_failure(input_status(problem), first_failure(runs[0], status))
        status = first_failure(status, code(jnp.isinf(upper - lower).any(), Status.NOT_APPLICABLE))
        return Outcome(span(lower, upper), status, details)
