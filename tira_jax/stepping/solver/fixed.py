"""Steps of a fixed length: the equal steps of a solver, and the steps of a map."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ...result import DEFERRED, Status, first_failure, status_where
from ..driver import Stepper, Stretch, drive
from .equation import Equation, Gauge, Solution, compensated
from .steps import SolverSteps


class _Point(NamedTuple):
    y: Array
    rest: Array
    """Motion too small to have changed `y` so far."""
    fault: Array
    """Why `y` is not finite, if it is not. That is looked at only when it is read."""
    memory: PyTree


@dataclass(frozen=True)
class _EqualSteps(Stepper[PyTree, Solution]):
    """`count` steps of length `h`, to a single output time. The state is a `_Point`."""

    equation: Equation
    solver: SolverSteps
    t0: Array
    h: Array
    count: int

    @property
    def most_tries(self) -> int | None:
        return self.count if self.count > 1 else None

    def is_short_of(self, state: PyTree, stretch: Stretch) -> ArrayLike:
        return stretch.tries < self.count

    def step(self, state: PyTree, status: Array, stretch: Stretch) -> tuple[PyTree, Array]:
        return self.moved(state, stretch.tries, self.h), status

    def read(self, state: PyTree, status: Array) -> tuple[PyTree, Solution]:
        y, rest, fault, _ = state
        return state, Solution(y, rest, jnp.zeros_like(y), self.equation.verdict(y, fault))

    def moved(self, point: _Point, number: Array, length: Array) -> _Point:
        step = self.solver.step(self.t0 + number * self.h, length, point.y, point.memory)
        fault = first_failure(point.fault, step.fault)
        return _Point(*compensated(point.y, step.change, point.rest), fault, step.memory)


class _SideSteps(_EqualSteps):
    """Equal steps, with output times between them.

    Such a time is reached by a side step from the end of the last whole step. That has the solver's
    full order, and leaves the later steps as they would be without it. The state is the number of
    whole steps, the point after them, the latest point, and whether that came from a whole step.
    """

    def is_short_of(self, state: PyTree, stretch: Stretch) -> ArrayLike:
        return (stretch.tries == 0) | state[3]

    def step(self, state: PyTree, status: Array, stretch: Stretch) -> tuple[PyTree, Array]:
        (number, point, _, _), elapsed = state, stretch.end - self.t0
        fitting = jnp.floor(lax.stop_gradient(elapsed / jnp.where(self.h > 0, self.h, 1)))
        whole = number < jnp.minimum(fitting, self.count - 1)
        side = stretch.end - (self.t0 + number * self.h)
        latest = self.moved(point, number, jnp.where(whole, self.h, side))
        point = jax.tree.map(lambda a, b: jnp.where(whole, a, b), latest, point)
        return (number + whole, point, latest, whole), status

    def read(self, state: PyTree, status: Array) -> tuple[PyTree, Solution]:
        return state, super().read(state[2], status)[1]


def in_equal_steps(
    equation: Equation, solver: SolverSteps, y0: Array, t0: Array, times: Array, count: int
) -> Solution:
    h, no_fault = (times[-1] - t0) / count, jnp.zeros(equation.lane_shape(y0), jnp.int8)
    kind, start = _EqualSteps, _Point(y0, jnp.zeros_like(y0), no_fault, solver.start(t0, h, y0))
    if len(times) > 1:
        kind, start = _SideSteps, (jnp.int32(0), start, start, jnp.array(False))
    return drive(kind(equation, solver, t0, h, count), start, jnp.int8(0), t0, times)[1]


_Iterate = tuple[Array, Array, Array]
"""The time, `y`, and whether `y` has left out some error that it could not absorb."""


@dataclass(frozen=True)
class _MapSteps(Stepper[_Iterate, Array]):
    equation: Equation
    gauge: Gauge
    y0: Array
    most: int
    pushed: Array
    """Whether to add to `y` the errors that it cannot absorb."""

    @property
    def most_tries(self) -> int:
        return self.most

    def is_short_of(self, state: _Iterate, stretch: Stretch) -> Array:
        return state[0] < stretch.end

    def step(self, state: _Iterate, status: Array, stretch: Stretch) -> tuple[_Iterate, Array]:
        (t, y, exposed), equation = state, self.equation
        # A failed lane waits at the start, because `f` need not return on what it has become.
        y = jnp.where(status == int(Status.OK), y, self.y0)
        y1 = equation.rate(t, y)
        status = first_failure(status, equation.verdict(y1, equation.fault(y, y1)))
        ends = lax.stop_gradient((y, y1))
        if (errors := self.gauge.lost(t, *ends)) is not None:
            shift, left = self.gauge.absorb(*ends, errors)
            y1, exposed = y1 + shift + left * self.pushed, exposed | (equation.largest(left) > 0)
        return (t + 1, y1, exposed), status

    def read(self, state: _Iterate, status: Array) -> tuple[_Iterate, Array]:
        return state, state[1]


def iterate(
    equation: Equation, gauge: Gauge, y0: Array, t0: Array, times: Array, most: int
) -> Solution:
    """Apply a map once at each integer time, and at most `most` times between two of `times`.

    As with adaptive steps, a set absorbs its errors, and a point is followed again, pushed by them.
    """

    def each_pass(lanes: Array, pushed: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        stepper, start = _MapSteps(equation, gauge, y0, most, pushed), (t0, y0, lanes & False)
        (_, _, exposed), y, status = drive(
            stepper, start, status_where(~lanes, DEFERRED), t0, times
        )
        return exposed, (y, exposed, status)

    every_lane = jnp.ones(equation.lane_shape(y0), bool)
    y, (exposed, _), status = lax.scan(each_pass, every_lane, jnp.array([False, True]))[1]
    gap = jnp.where(exposed, lax.stop_gradient(jnp.abs(y[1] - y[0])), 0)
    status = first_failure(status[0], status_where(exposed, status[1]))
    return Solution(y[0], jnp.zeros_like(gap), gap, status)
