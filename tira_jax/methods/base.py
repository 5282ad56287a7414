"""What every method has in common."""

from __future__ import annotations

import abc
from dataclasses import replace
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import Interval, between, is_interval
from ..arithmetic.rules.bounds import span
from ..integrate.drivers import code
from ..problem import Problem
from ..result import Guarantee, Status


class Outcome(NamedTuple):
    """A box and a status for each of a problem's times, along the first axis."""

    boxes: Interval
    status: Array


class AbstractMethod(eqx.Module):
    """A way to bound the reachable set. Subclass it and write `propagate`.

    `reach` supplies the rest: batches, grids, output times, statuses, and `jit`, `vmap` and
    `grad`. Options are fields. Set the class attribute `guarantee` to what the method
    proves; until then it claims nothing.
    """

    guarantee: ClassVar[Guarantee] = Guarantee.EMPIRICAL

    takes_lanes: ClassVar[bool] = False
    """Whether `solve` accepts a problem whose boxes have a trailing batch axis."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def check(self, problem: Problem) -> None:
        """Raise `NotApplicableError` if the method is known not to apply."""

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        """What the user stated that the result rests on, the domain aside."""
        return ()

    @abc.abstractmethod
    def propagate(self, problem: Problem) -> Interval:
        """A box that holds every state reachable at `problem.t1`. One that is not finite fails."""

    def solve(self, problem: Problem) -> Outcome:
        """The boxes at all of `problem.times`. Override it if one pass can give them all."""

        def until(time: Array) -> Interval:
            box = self.propagate(replace(problem, times=time[None]))
            if not is_interval(box) or box.shape != problem.x0.shape:
                raise TypeError(
                    f"{self.name}.propagate must return an Interval of shape {problem.x0.shape}, "
                    f"but it returned {box!r}."
                )
            return box

        return Outcome(jax.lax.map(until, problem.times), jnp.zeros(len(problem.times), jnp.int8))


class AbstractStepwiseMethod(AbstractMethod):
    """A method that finds the boxes at all times in one pass."""

    guarantee: ClassVar[Guarantee] = Guarantee.NUMERICAL

    def propagate(self, problem: Problem) -> Interval:
        boxes, status = self.solve(problem)
        failed = status[-1] != int(Status.OK)
        box = boxes[-1]
        return between(
            jnp.where(failed, -jnp.inf, box.lower), jnp.where(failed, jnp.inf, box.upper)
        )

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Outcome: ...


def integrated_bounds(problem: Problem, bounds: Array, status: Array) -> Outcome:
    """The outcome for integrated lower and upper bounds, of shape `(len(times), 2, n, ...)`.

    Exact solutions never cross. Computed ones do, by their error, when the box is thin;
    with fixed steps, a larger crossing shows that the steps were too long.
    """
    lower, upper = bounds[:, 0], bounds[:, 1]
    if problem.integrator.steps is not None:
        start = jnp.maximum(jnp.abs(problem.x0.lower), jnp.abs(problem.x0.upper))
        slack = jnp.finfo(lower.dtype).eps ** 0.5 * (start + jnp.abs(lower) + jnp.abs(upper))
        crossed = (lower - upper > slack).any(1) & (status == int(Status.OK))
        status = code(crossed, Status.DIVERGED, status)
    return Outcome(span(lower, upper), status)
