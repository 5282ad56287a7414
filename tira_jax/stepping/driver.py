"""Go from `t0` to each of some times in stretches, none of which crosses a switch."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..autodiff.loop import bounded_loop
from ..result import Status, first_failure, status_where


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Schedule:
    """The times of the switches: every `period` from `t0`, or those of `times` after it."""

    period: Any
    times: Any
    at_start: bool = field(metadata={"static": True})
    """Whether there is one at `t0` too."""
    most: int = field(metadata={"static": True})
    """A bound on their number."""

    @property
    def is_valid(self) -> Array:
        """Traced values could not be checked when they were given."""
        if self.period is not None:
            return jnp.asarray(self.period) > 0
        return jnp.isfinite(self.times).all() & (jnp.diff(self.times) >= 0).all()

    def slack(self, t0: Array, t1: Array, t: Array) -> Any:
        """A switch so close to the time `t` happens at `t`, as one at `3 * 0.1` does at `0.3`."""
        if t0.dtype.kind == "i":
            return 0
        size, spacing = jnp.abs(t), t1 - t0
        if self.period is not None:
            size, spacing = jnp.maximum(size, jnp.abs(t0)), self.period
        # Where floats are coarse, a few roundings could reach another switch.
        return lax.stop_gradient(jnp.minimum(_roundings(size), spacing / 256))

    def time(self, t0: Array, t1: Array, count: Array) -> Array:
        """When the next switch is, after `count` of them."""
        later = count + (not self.at_start)
        if self.period is not None:
            return t0 + jnp.where(later == 0, 0, later.astype(t0.dtype) * self.period)
        never = jnp.iinfo(t0.dtype).max if t0.dtype.kind == "i" else jnp.finfo(t0.dtype).max
        index = (self.times <= t0 + self.slack(t0, t1, t0)).sum() + later - 1
        return jnp.where(later == 0, t0, jnp.append(self.times, never).at[index].get(mode="clip"))


def _roundings(size: Array) -> Any:
    return 0 if size.dtype.kind == "i" else 4 * jnp.finfo(size.dtype).eps * lax.stop_gradient(size)


class Walker(NamedTuple):
    """What is done with a state on the way."""

    flow: Callable[[Any, Array, Array], tuple[Any, Array]]
    """From a state and two times: the state at the later, and a status."""
    jump: Callable[[Any, Array], tuple[Any, Array]]
    """From a state and the time of a switch: the state after it, and a status.

    That time is the schedule's own, so the output times never change what a jump does.
    """
    read: Callable[[Any, Array], tuple[Any, Any]]
    """At an output time: the state to go on with, and the output."""


class _Place(NamedTuple):
    t: Array
    switches: Array
    cuts: Array
    state: Any
    status: Array


def walk(
    walker: Walker,
    start: tuple[Any, Array],
    t0: Array,
    times: Array,
    schedule: Schedule | None,
    stride: Any = None,
    most_strides: int = 0,
) -> tuple[Any, Any, Array]:
    """The last state, and the output and status at each of `times`, from a state and status.

    With a `stride`, stretches also end at its multiples from `t0`. A switch at an output time
    comes before the output. The loop never depends on the state, so a batch shares it.
    """
    t0, times = jnp.asarray(t0), jnp.asarray(times)
    t1 = times[-1]

    def stop(at: _Place, target: Array) -> tuple[Any, ...]:
        """The end of the next stretch, and whether a switch is there, and a cut."""
        end, switching, cutting = target, False, False
        if schedule is not None:
            switch, slack = schedule.time(t0, t1, at.switches), schedule.slack(t0, t1, target)
            end, switching = jnp.where(switch < end - slack, switch, end), switch <= end + slack
        if stride is not None:
            cut = t0 + (at.cuts + 1).astype(t0.dtype) * stride
            near = _roundings(jnp.maximum(jnp.abs(t0), jnp.abs(target)))
            sooner, cutting = cut < end - near, cut <= end + near
            end, switching = jnp.where(sooner, cut, end), switching & ~sooner
        # Where floats are coarse, several cuts fall near one time, and the clock passes some.
        return jnp.where(end < at.t, at.t, end), switching, cutting

    def going(at: _Place, target: Array) -> Array:
        return (at.t < target) | stop(at, target)[1]

    def stretch(at: _Place, target: Array) -> _Place:
        end, switching, cutting = stop(at, target)

        def unless_failed(act: Callable[[Any], Any], due: Any, state: Any, status: Array) -> Any:
            def run() -> Any:
                new, outcome = act(state)
                kept = jax.tree.map(lambda a, b: jnp.where(status == 0, a, b), new, state)
                return kept, first_failure(status, outcome)

            return run() if due is True else lax.cond(due, run, lambda: (state, status))

        # After a failure the stretches have no length, so they take no steps.
        until = jnp.where((at.status == int(Status.OK)).any(), end, at.t)
        moves = schedule is None or end > at.t
        found = unless_failed(lambda s: walker.flow(s, at.t, until), moves, at.state, at.status)
        if schedule is not None:
            due = schedule.time(t0, t1, at.switches)
            found = unless_failed(lambda s: walker.jump(s, due), switching, *found)
        return _Place(end, at.switches + switching, at.cuts + cutting, *found)

    def reach_time(at: _Place, target: Array) -> tuple[_Place, Any]:
        most = most_strides + (schedule.most if schedule else 1)
        at = bounded_loop(
            lambda a: going(a, target), lambda a: stretch(a, target), at, most, keep=len(times) == 1
        )
        status = first_failure(at.status, status_where(going(at, target), Status.MAX_STEPS))
        state, output = walker.read(at.state, at.t)
        return at._replace(state=state, status=status), (output, status)

    zero = jnp.zeros((), jnp.int32)
    if schedule is not None:
        start = start[0], status_where(schedule.is_valid, start[1], Status.INVALID_INPUT)
    last, (outputs, status) = lax.scan(reach_time, _Place(t0, zero, zero, *start), times)
    return last.state, outputs, status
