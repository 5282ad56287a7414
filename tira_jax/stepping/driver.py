"""The one loop through time.

The driver knows where to stop: at output times, at switches, and at the ends of equal parts of the
horizon. The time from one stop to the next is a *stretch*. A `Stepper` knows how to move its state
along a stretch. That state may be a tile of trajectories, the bounds of a box, or a richer set.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ..autodiff.loop import bounded_loop
from ..result import Status, first_failure, status_where
from ..systems.schedule import Schedule, roundings

State = TypeVar("State")
Reading = TypeVar("Reading")


class Stretch(NamedTuple):
    start: Array
    end: Array
    tries: Array
    """How many steps have been tried on it so far."""


class Stepper(abc.ABC, Generic[State, Reading]):
    """Moves a state through time. A status has one entry for each problem in the state."""

    @property
    def most_tries(self) -> int | None:
        """The most steps on one stretch, or None if each stretch takes exactly one."""
        return None

    def is_short_of(self, state: State, stretch: Stretch) -> ArrayLike:
        """With `most_tries`: whether the state needs another step to get to the stretch's end."""
        raise NotImplementedError

    @abc.abstractmethod
    def step(self, state: State, status: Array, stretch: Stretch) -> tuple[State, Array]:
        """Try one step, which must not pass the stretch's end. A status that is not OK stays."""

    def jump(self, state: State, t: Array) -> tuple[State, Array]:
        """The state after a switch, and a status. `t` is the schedule's own time for it."""
        raise NotImplementedError

    @abc.abstractmethod
    def read(self, state: State, status: Array) -> tuple[State, Reading]:
        """At an output time: the state to go on with, and what to report."""


class Parts(NamedTuple):
    """Further stops, at the multiples of `length` from `t0`. There are at most `most` of them."""

    length: ArrayLike
    most: int


class _Place(NamedTuple, Generic[State]):
    t: Array
    switches: Array
    parts: Array
    """How many switches, and how many parts, lie behind."""
    state: State
    status: Array


def drive(
    stepper: Stepper[State, Reading],
    state: State,
    status: Array,
    t0: Array,
    times: Array,
    schedule: Schedule | None = None,
    parts: Parts | None = None,
    since: tuple[Array, Array] | None = None,
) -> tuple[State, Reading, Array]:
    """The last state, and the reading and the status at each of `times`, along a first axis.

    A switch at an output time comes before the reading. The stops never depend on the state, so a
    batch shares them. It differentiates in forward and in reverse mode. A state that is already
    under way goes on `since` its time, with so many switches behind it.
    """
    t0, times, zero = jnp.asarray(t0), jnp.asarray(times), jnp.zeros((), jnp.int32)
    # With several output times, reverse mode recomputes the steps to each when their turn comes.
    t1, keep = times[-1], len(times) == 1

    def cross(state: State, status: Array, start: Array, end: Array) -> tuple[State, Array]:
        """Take the steps of one stretch."""
        if stepper.most_tries is None:
            return stepper.step(state, status, Stretch(start, end, zero))

        def unfinished(state: State, status: Array, tries: Array) -> Array:
            short = stepper.is_short_of(state, Stretch(start, end, tries))
            return (status == int(Status.OK)) & short

        def try_step(state: State, status: Array, tries: Array) -> tuple[State, Array, Array]:
            return *stepper.step(state, status, Stretch(start, end, tries)), tries + 1

        last = bounded_loop(
            lambda carry: unfinished(*carry).any(), lambda carry: try_step(*carry),
            (state, status, zero), stepper.most_tries, keep=keep,
        )  # fmt: skip
        return last[0], status_where(unfinished(*last), Status.MAX_STEPS, last[1])

    def next_stop(at: _Place[State], target: Array) -> tuple[Array, ArrayLike, ArrayLike]:
        """Its time, whether a switch is there, and whether a part ends there."""
        end, switches, ends_part = target, False, False
        if schedule is not None:
            switch, slack = schedule.time(t0, t1, at.switches), schedule.slack(t0, t1, target)
            end, switches = jnp.where(switch < end - slack, switch, end), switch <= end + slack
        if parts is not None:
            cut = t0 + (at.parts + 1).astype(t0.dtype) * parts.length
            near = roundings(t0.dtype) * lax.stop_gradient(jnp.maximum(abs(t0), abs(target)))
            sooner, ends_part = cut < end - near, cut <= end + near
            end, switches = jnp.where(sooner, cut, end), switches & ~sooner
        # Where floats are coarse, several parts end near one time, and the clock passes some.
        return jnp.where(end < at.t, at.t, end), switches, ends_part

    def to_next_stop(at: _Place[State], target: Array) -> _Place[State]:
        end, switches, ends_part = next_stop(at, target)
        # After a failure the stretches have no length, so they take no steps.
        until = jnp.where((at.status == int(Status.OK)).any(), end, at.t)
        moves = schedule is None or end > at.t
        found = _if_due(moves, lambda s: cross(s, at.status, at.t, until), at.state, at.status)
        if schedule is not None:
            t = schedule.time(t0, t1, at.switches)
            found = _if_due(switches, lambda s: stepper.jump(s, t), *found)
        return _Place(end, at.switches + switches, at.parts + ends_part, *found)

    def to_output(at: _Place[State], target: Array) -> tuple[_Place[State], tuple[Reading, Array]]:
        def has_stops(at: _Place[State]) -> Array:
            return (at.t < target) | next_stop(at, target)[1]

        if schedule is None and parts is None:
            state, status = cross(at.state, at.status, at.t, target)
            at = at._replace(t=jnp.where(target > at.t, target, at.t))
        else:
            most = (parts.most if parts else 0) + (schedule.most if schedule else 1)
            at = bounded_loop(has_stops, lambda at: to_next_stop(at, target), at, most, keep=keep)
            state, late = at.state, status_where(has_stops(at), Status.MAX_STEPS)
            status = first_failure(at.status, late)
        state, reading = stepper.read(state, status)
        return at._replace(state=state, status=status), (reading, status)

    if schedule is not None:
        status = status_where(schedule.is_valid, status, Status.INVALID_INPUT)
    start = _Place(*(since or (t0, zero)), zero, state, status)
    if len(times) > 1:
        last, found = lax.scan(to_output, start, times)
        return last.state, *found
    last, found = to_output(start, t1)
    return last.state, *jax.tree.map(lambda part: jnp.asarray(part)[None], found)


def _if_due(
    due: ArrayLike, act: Callable[[State], tuple[State, Array]], state: State, status: Array
) -> tuple[State, Array]:
    """Act on a state. Problems that have already failed keep theirs."""

    def run() -> tuple[State, Array]:
        new, outcome = act(state)
        kept = jax.tree.map(lambda a, b: jnp.where(status == int(Status.OK), a, b), new, state)
        return kept, first_failure(status, outcome)

    return run() if due is True else lax.cond(due, run, lambda: (state, status))
