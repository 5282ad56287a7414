"""What every method has in common."""

from __future__ import annotations

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose, span
from ..autodiff.isolation import isolated
from ..interval import Interval, is_interval
from ..problem import Problem
from ..requirements.claims import Claims, SimulatedRun
from ..result import Guarantee, Status, first_failure, status_where


class Outcome(NamedTuple):
    """A box and a status for each of a problem's times, along the first axis."""

    boxes: Interval
    status: Array
    details: dict[str, Array] | None = None
    """What else there is to report, at the last time."""


class AbstractMethod(eqx.Module):
    """A way to bound the reachable set. Subclass it and write `propagate`.

    `reach` supplies the rest: batches, grids, output times, statuses, and `jit`, `vmap` and
    `grad`. Options are fields. Set the class attribute `guarantee` to what the method
    proves; until then it claims nothing.
    """

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.EMPIRICAL

    @property
    def takes_lanes(self) -> bool:
        """Whether `solve` accepts a problem whose boxes have a trailing batch axis."""
        return False

    @property
    def follows_switches(self) -> bool:
        """Whether `solve` accepts a problem that switches. If not, it gets each stretch alone."""
        return False

    def check(self, problem: Problem) -> None:
        """Raise `NotApplicableError` if the method is known not to apply."""

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        """The methods to run in turn until one applies, each of them checked."""
        self.check(problem)
        return (self,)

    def explain(self, problem: Problem) -> str | None:
        """Why a problem, given as numbers, ended as `NOT_APPLICABLE`."""
        return None

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        """What the user stated that the result rests on, the domain aside."""
        return ()

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        """Those statements, beside what a simulated run shows of them."""
        return {}

    @abc.abstractmethod
    def propagate(self, problem: Problem) -> Interval:
        """A box that holds every state reachable at `problem.t1`. One that is not finite fails."""

    def solve(self, problem: Problem) -> Outcome:
        """The boxes at all of `problem.times`. Override it if one pass can give them all."""

        def until(problem: Problem) -> Outcome:
            box = self.propagate(problem)
            if not is_interval(box) or box.shape != problem.x0.shape:
                raise TypeError(
                    f"{self.name}.propagate must return an Interval of shape {problem.x0.shape}, "
                    f"but it returned {box!r}."
                )
            return Outcome(box, jnp.zeros((), jnp.int8))

        return at_each_time(until, problem)


class AbstractSolvingMethod(AbstractMethod):
    """A method that reports statuses of its own, so it writes `solve`."""

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.NUMERICAL

    def propagate(self, problem: Problem) -> Interval:
        boxes, status, _ = self.solve(problem)
        return choose(status[-1] == int(Status.OK), boxes[-1], WHOLE)

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Outcome: ...


def at_each_time(until: Any, problem: Problem) -> Outcome:
    """Stack the outcomes of a function that solves a problem for its last time alone."""
    boxes, status, details = jax.lax.map(
        lambda time: isolated(lambda: until(problem.at_times(time[None]))), problem.times
    )
    return Outcome(boxes, status, jax.tree.map(lambda rows: rows[-1], details))


def diverged_unless_finite(outcome: Outcome) -> Outcome:
    """The outcome with each box that is not finite and in order marked `DIVERGED`."""
    lower, upper = outcome.boxes.lower, outcome.boxes.upper
    proper = (jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)).all(1)
    return outcome._replace(
        status=first_failure(outcome.status, status_where(~proper, Status.DIVERGED))
    )


def integrated_bounds(problem: Problem, lower: Array, upper: Array, status: Array) -> Outcome:
    """The outcome for integrated bounds of shape `(len(times), n, ...)`.

    Exact solutions never cross. Computed ones do, by their error, when the box is thin;
    with fixed steps, a larger crossing shows that the steps were too long.
    """
    if problem.integrator.steps is not None and not problem.discrete:
        start = jnp.maximum(jnp.abs(problem.x0.lower), jnp.abs(problem.x0.upper))
        slack = jnp.finfo(lower.dtype).eps ** 0.5 * (start + jnp.abs(lower) + jnp.abs(upper))
        status = first_failure(
            status, status_where((lower - upper > slack).any(1), Status.DIVERGED)
        )
    return Outcome(span(lower, upper), status)
