"""Methods that carry a set of their own through stretches of time and the switches between."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..interval import Interval
from ..problem import Problem
from ..result import Status, first_failure, status_where
from ..stepping.driver import Walker
from .base import AbstractSolvingMethod, Outcome

Crossing = Callable[[Problem], tuple[Interval, Array]]
"""A box that holds throughout a problem's time, and a status."""


class AbstractWalkingMethod(AbstractSolvingMethod):
    """Its sets have rows for the states, and for what is held between switches."""

    @property
    def follows_switches(self) -> bool:
        return True

    @property
    def parts(self) -> int | None:
        """Into how many equal stretches to cut the time, if any."""
        return None

    @abc.abstractmethod
    def start(self, problem: Problem) -> Any: ...

    @abc.abstractmethod
    def box(self, problem: Problem, states: Any) -> Interval: ...

    @abc.abstractmethod
    def flow(self, stretch: Problem, states: Any) -> tuple[Any, Array]:
        """The set at the end of a stretch whose `x0` is its box, and a status."""

    @abc.abstractmethod
    def jump(self, problem: Problem, states: Any, t: Array) -> Any:
        """The set after a switch."""

    def solve(self, problem: Problem, cross: Crossing | None = None) -> Outcome:
        """With `cross`, each box holds since the time before its own."""
        return self.walk(problem, cross)[1]

    def walk(self, problem: Problem, cross: Crossing | None) -> tuple[Any, Outcome]:
        """The last set, and the outcome."""
        n = len(problem.x0)

        def flow(state: Any, start: Array, end: Array) -> tuple[Any, Array]:
            states, hull = state
            stretch = problem.stretch(self.box(problem, states), start, end)
            states, status = self.flow(stretch, states)
            if cross is None:
                return (states, None), status
            crossed, outcome = cross(stretch)
            return (states, hull.hull(crossed[:n])), first_failure(status, outcome)

        def jump(state: Any, t: Array) -> tuple[Any, Array]:
            states = self.jump(problem, state[0], t)
            box = self.box(problem, states)
            partial = problem.jump is not None and problem.jump.program.partial
            status = status_where(
                jnp.isnan(box.width).any() & partial,
                Status.OUT_OF_DOMAIN,
                status_where(~jnp.isfinite(box.width).all(), Status.DIVERGED),
            )
            return (states, cross and state[1].hull(box[:n])), status

        def read(state: Any, _: Array) -> tuple[Any, Interval]:
            box = self.box(problem, state[0])[:n]
            return (state[0], cross and box), box if cross is None else state[1]

        start = (self.start(problem), cross and problem.x0), jnp.zeros((), jnp.int8)
        last, boxes, status = problem.walk(Walker(flow, jump, read), start, self.parts)
        return last[0], Outcome(boxes, status)
