"""The stepper that carries a method's set, and watches it on the way.

The method says what one step does to its set. Everything else is here, once for all such methods:
how long steps are, what a switch does, and the bounds that a job asks for.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arithmetic.interval.bounds import WHOLE, choose
from ..boxes.spans import enclose_throughout
from ..fields.dynamics import Time
from ..fields.output import Output
from ..fusion import once
from ..interval import Interval, between
from ..problem import Problem
from ..result import Guarantee, Status, first_failure, status_where
from ..sets.images import ModelledStates
from ..sets.polynomial import PolynomialSet
from ..stepping.driver import Stepper, Stretch, drive
from ..stepping.solving import equal_parts
from .outcome import Outcome

if TYPE_CHECKING:
    from ..methods.stepping import AbstractSteppingMethod, Step

T = TypeVar("T")
_FIRST_STEP = 1 / 64
"""As a part of the horizon."""
_AFTER_FAILURE = 0.4
"""A step that could not be taken is tried again so much shorter."""


class _Seen(NamedTuple):
    """Bounds on the states, and on the query's output if it has one."""

    box: Interval
    outputs: Interval | None

    def including(self, other: _Seen) -> _Seen:
        return _Seen(*(a if a is None else a.hull(b) for a, b in zip(self, other, strict=True)))  # pyright: ignore[reportArgumentType]


class Carry(NamedTuple):
    state: PyTree
    t: Array
    length: Array
    """Of the next step, if the method picks its steps."""
    seen: _Seen | None
    """Since the last output time, if the query is for bounds that hold throughout."""


def carry(method: AbstractSteppingMethod, problem: Problem) -> tuple[Outcome, PyTree, Array]:
    """The outcome, the method's last state, and the time that it reached."""
    stepper, n = SetSteps(method, problem), len(problem.x0)
    t0, horizon, lanes = jnp.asarray(problem.t0), problem.t1 - problem.t0, problem.x0.shape[1:]
    bounded = problem.discrete or jnp.isfinite(problem.x0.radius).all(0)
    valid = jnp.broadcast_to((horizon >= 0) & bounded if method.picks_steps else True, lanes)
    last, seen, status = drive(
        stepper, stepper.watching(stepper.start()), status_where(valid, Status.OK, Status.DIVERGED),
        t0, problem.times, problem.schedule,
        None if method.picks_steps else equal_parts(problem, method.parts),
    )  # fmt: skip
    states = stepper.set_of(last.state) if problem.query.with_set else None
    # With a generator for each state, the set can stand for any box, or for a failure.
    kept = states[:n] if isinstance(states, PolynomialSet) else None
    kept = None if kept is None else kept.resized(n, max(n, kept.generators.shape[1]))
    return Outcome(seen.box, status, None, seen.outputs, kept), last.state, last.t


@dataclass(frozen=True)
class SetSteps(Stepper[Carry, _Seen]):
    method: AbstractSteppingMethod
    problem: Problem

    @property
    def most_tries(self) -> int | None:
        if self.problem.discrete and (self.method.picks_steps or self.method.parts):
            return self.problem.most_iterations
        return self.method.most_steps if self.method.picks_steps else None

    def start(self) -> Carry:
        problem = self.problem
        length = _FIRST_STEP * jnp.asarray(problem.t1 - problem.t0, problem.x0.dtype)
        now, length = (jnp.broadcast_to(x, problem.x0.shape[1:]) for x in (problem.t0, length))
        return Carry(self.method.init(problem, problem.with_held(problem.x0)), now, length, None)

    def is_short_of(self, state: Carry, stretch: Stretch) -> Array:
        # In continuous time even a stretch of no length takes a step, in which it is watched.
        return (state.t < stretch.end) | (stretch.tries == 0) & (not self.problem.discrete)

    def step(self, state: Carry, status: Array, stretch: Stretch) -> tuple[Carry, Array]:
        if self.most_tries is None:
            after, outcome = self._flow(state, stretch.start, stretch.end)
        elif self.problem.discrete:
            after, outcome = self._map(
                state, self.problem.at_instant(state.t), state.t, state.t + 1
            )
        else:
            after, outcome = self._try(state, stretch.end)
        if status.ndim:
            # The lanes of a tile that have arrived, or failed, wait for the others.
            active = (status == int(Status.OK)) & self.is_short_of(state, stretch)
            after = chosen(active, after, state)
            outcome = status_where(active, outcome)
        return after, first_failure(status, outcome)

    def jump(self, state: Carry, t: Array) -> tuple[Carry, Array]:
        # A sample changes the held control alone, so there is nothing new to see.
        at_switch, watched = (
            self.problem.at_instant(state.t).at_switch(),
            not self.problem.closed_loop,
        )
        return self._map(state, at_switch, t, state.t, watched)

    def read(self, state: Carry, status: Array) -> tuple[Carry, _Seen]:
        problem = self.problem
        if state.seen and self.method.picks_steps and not (problem.discrete or problem.schedule):
            # Every stretch takes a step, and what that sweeps holds both its ends.
            return self.watching(state), state.seen
        now = self.at_instant(state.state, state.t)
        return (state._replace(seen=now), state.seen.including(now)) if state.seen else (state, now)

    def watching(self, now: Carry) -> Carry:
        """The carry with nothing seen yet, if the query is for bounds that hold throughout."""
        problem = self.problem
        if not problem.query.throughout:
            return now

        def nothing(size: int) -> Interval:
            shape = size, *problem.x0.shape[1:]
            return between(*(jnp.full(shape, end, problem.x0.dtype) for end in (jnp.inf, -jnp.inf)))

        output = problem.query.output
        return now._replace(seen=_Seen(nothing(len(problem.x0)), output and nothing(output.size)))

    def set_of(self, state: PyTree) -> Interval | PolynomialSet:
        states = self.method.as_set(self.problem, state)
        return states if isinstance(states, Interval) else states.as_polynomial()

    def _flow(self, now: Carry, start: Array, end: Array) -> tuple[Carry, Array]:
        """One step over a whole stretch."""
        step = self.method.step(self.problem, now.state, start, end)
        status = self._judged(self.problem, now, step, start)
        seen, watched = self._swept(now, step, start, end)
        return now._replace(state=step.state, t=end, seen=seen), first_failure(status, watched)

    def _map(
        self, now: Carry, problem: Problem, t: Array, end: Array, watched: bool = True
    ) -> tuple[Carry, Array]:
        """Apply the `f` of `problem` at the time `t`. The clock then reads `end`."""
        step = self.method.apply(problem, now.state, t)
        status = self._judged(problem, now, step, t)
        end = jnp.where(status == int(Status.OK), end, now.t)
        seen = now.seen
        if seen and watched:
            seen = seen.including(self.at_instant(step.state, end))
        return now._replace(state=step.state, t=end, seen=seen), status

    def _judged(self, problem: Problem, before: Carry, step: Step, t: Array) -> Array:
        """The status of a step that cannot be tried again."""
        status = jnp.int8(step.status)
        if not self.method.picks_steps:
            width = self.set_of(step.state).box.width
            undefined = jnp.isnan(width).any() & problem.dynamics.program.partial
            overflowed = status_where(~jnp.isfinite(width).all(), Status.DIVERGED)
            status = first_failure(
                status, status_where(undefined, Status.OUT_OF_DOMAIN, overflowed)
            )
        outside = self.method.leaves_domain(problem, before.state, t, status != int(Status.OK))
        return status_where(outside, Status.OUT_OF_DOMAIN, status)

    def _try(self, now: Carry, target: Array) -> tuple[Carry, Array]:
        """One step of the length that the last one proposed. It is kept only if it is good."""
        last = now.length >= target - now.t
        end = jnp.where(last, target, now.t + now.length)
        step = self.method.step(self.problem.at_instant(now.t), now.state, now.t, end)
        seen, watched = self._swept(now, step, now.t, end)
        status = first_failure(jnp.int8(step.status), watched)

        # What is proved depends on the steps, so their lengths have derivatives too.
        h, shortest = end - now.t, self.method.shortest * (self.problem.t1 - self.problem.t0)
        taken, instant = status == int(Status.OK), jnp.abs(now.t) * jnp.finfo(end.dtype).eps
        # A step up to twice too long is kept, since another try would cost more than it gains.
        good = taken & ((step.longer_by >= 0.5) | (h <= jnp.maximum(shortest, 16 * instant)))
        length = h * jnp.where(taken, jnp.clip(0.9 * step.longer_by, 0.1, 2), _AFTER_FAILURE)
        # One that was cut short at a stop says little about longer ones.
        least = jnp.maximum(jnp.where(last, now.length, 0), jnp.maximum(shortest / 2, 4 * instant))
        length = jnp.where(good, jnp.maximum(length, least), length).astype(h.dtype)
        stuck = ~good & (length <= jnp.maximum(instant, shortest / 64))

        after = Carry(step.state, end, length, seen)
        again = now._replace(state=now.state if step.retry is None else step.retry, length=length)
        after = chosen(good, after, again)
        status = status_where(stuck, first_failure(status, Status.DIVERGED))
        outside = self.method.leaves_domain(self.problem, after.state, after.t, stuck)
        return after, status_where(outside, Status.OUT_OF_DOMAIN, status)

    def at_instant(self, state: PyTree, t: Array) -> _Seen:
        states = self.set_of(state)[: len(self.problem.x0)]
        if (outputs := self.method.bound_output(self.problem, state)) is not None:
            return _Seen(_known(states.box), _known(outputs))
        if (output := self._mixing(states)) is None or isinstance(states, Interval):
            return self._on_box(t, states.box)
        return _Seen(_known(states.box), _known(ModelledStates.at(t, states, output).range(output)))

    def _swept(
        self, now: Carry, step: Step, start: Array, end: Array
    ) -> tuple[_Seen | None, Array]:
        """What has been seen once a step is taken, and a status."""
        n, swept, status = len(self.problem.x0), step.swept, jnp.int8(Status.OK)
        if now.seen is None:
            return None, status
        before, times = self.set_of(now.state), between(start, end)
        if swept is None:
            swept, status = enclose_throughout(self.problem.stretch(before.box, start, end))
        if step.outputs is not None:
            return now.seen.including(_Seen(_known(swept.box[:n]), _known(step.outputs))), status
        if (output := self._mixing(before)) is None:
            return now.seen.including(self._on_box(times, swept.box[:n])), status
        if isinstance(swept, ModelledStates):
            outputs = _known(swept.first(n).range(output))
        else:
            # Each half of the step is covered from its own end of it.
            speeds = self.problem.enclose(times, swept, self.problem.p)

            def half(states: PolynomialSet, duration: Array) -> Interval:
                drifting = _drifting(states, speeds, duration)[:n]
                return _known(ModelledStates.at(times, drifting, output).range(output))

            ends = jax.tree.map(lambda *parts: jnp.stack(parts), before, self.set_of(step.state))
            halves = jax.vmap(half)(ends, jnp.stack([end - start, start - end]) / 2)
            outputs = halves[0].hull(halves[1])
        return now.seen.including(_Seen(_known(swept.box[:n]), once(outputs))), status

    def _mixing(self, states: Interval | PolynomialSet) -> Output | None:
        """The query's output, if it is worth bounding on such a set and not on its box."""
        output = self.problem.query.output
        return output if output and isinstance(states, PolynomialSet) and output.mixes else None

    def _on_box(self, t: Time, box: Interval) -> _Seen:
        output, rounding = self.problem.query.output, self.method.guarantee is Guarantee.VALIDATED
        if output is None:
            return _Seen(_known(box), None)
        over = partial(output.over, rounding=rounding)
        return _Seen(
            _known(box), _known((jax.vmap(over, -1, -1) if box.ndim > 1 else over)(t, box))
        )


def chosen(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(partial(jnp.where, once(condition)), yes, no)


def _drifting(states: PolynomialSet, speeds: Interval, duration: Array) -> PolynomialSet:
    """All that a set passes through in some time, forward or back, at these speeds."""
    drift, spread = duration / 2 * speeds.center, jnp.diag(jnp.abs(duration) * speeds.radius)
    polynomial = states.polynomial.at[:, 0].add(drift)
    generators = jnp.column_stack([states.generators, drift, spread])
    return replace(states, polynomial=polynomial, generators=generators, limits=None)


def _known(bounds: Interval) -> Interval:
    """A quantity that is undefined somewhere must not drop out of a hull."""
    return choose(jnp.isnan(bounds.width), WHOLE, bounds)
