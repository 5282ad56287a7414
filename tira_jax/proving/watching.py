"""The stepper that bounds a specification's margins while a method carries its set.

A step is halved where that may decide a margin. A tile has its lanes along the last axis.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..fusion import once
from ..interval import Interval
from ..propagation.carrying import Carry, SetSteps, chosen
from ..result import Status, first_failure, status_where
from ..stepping.driver import Stepper, Stretch
from .spec import Spec

_STOPPED = Status.NOT_APPLICABLE
_FINEST, _FOR_A_VISIT = 2.0**-20, 2.0**-9
"""As parts of the horizon: no shorter step is halved. The second is for an `Eventually`, which may
stay unclear for long, and for a margin that moves with the time alone."""


class Watched(NamedTuple):
    """`lower` and `upper` bound each part's margin over the time so far. `own` is a subclass's."""

    carry: Carry
    switches: Array
    lower: Array
    upper: Array
    own: PyTree = None

    @staticmethod
    def at_start(carry: Carry, spec: Spec) -> Watched:
        unseen = jnp.broadcast_to(spec.signs * np.inf, (*carry.t.shape, len(spec))).T
        unseen = unseen.astype(carry.length.dtype)
        return Watched(carry, jnp.zeros(carry.t.shape, jnp.int32), unseen, unseen)


@dataclass(frozen=True)
class Watcher(Stepper[Watched, PyTree]):
    """The query of `inner` is for bounds throughout, if any window of continuous time has a length.

    Attributes:
        instants: whether any window has none, or time is discrete.
        needed: the parts for which a step may be halved.
    """

    inner: SetSteps
    spec: Spec
    instants: bool
    needed: Any

    @abc.abstractmethod
    def reviewed(self, state: Watched) -> tuple[Watched, Array]:
        """After each step and switch: the state, and whether there is no more to learn."""

    def for_map(self, state: Watched, name: str) -> tuple[SetSteps, Watched]:
        """Before the problem's `jump`, or its `dynamics` in discrete time."""
        return self.inner, state

    @property
    def most_tries(self) -> int | None:
        return self.inner.most_tries

    def is_short_of(self, state: Watched, stretch: Stretch) -> Array:
        return state.carry.t < stretch.end

    def step(self, state: Watched, status: Array, stretch: Stretch) -> tuple[Watched, Array]:
        problem, before = self.inner.problem, state.carry
        if problem.discrete:
            inner, state = self.for_map(state, "dynamics")
            carry, outcome = inner.step(before, status, stretch)
            after = self._at_instant(state._replace(carry=carry))
        else:
            carry, outcome = self.inner.step(self.inner.watching(before), status, stretch)
            after = state._replace(carry=carry._replace(seen=None))
            if carry.seen and carry.seen.outputs:
                after = self._swept(state, after, once(carry.seen.outputs))
        return self._ended(state, after, first_failure(status, outcome))

    def jump(self, state: Watched, t: Array) -> tuple[Watched, Array]:
        inner, state = self.for_map(state, "jump")
        carry, outcome = inner.jump(state.carry, t)
        after = state._replace(carry=carry, switches=state.switches + 1)
        # A sample changes the held control alone, so there is nothing new to see.
        after = after if inner.problem.closed_loop else self._at_instant(after)
        return self._ended(state, after, outcome)

    def read(self, state: Watched, status: Array) -> tuple[Watched, PyTree]:
        if self.instants:
            seen = self._at_instant(state)[2:4]
            lower, upper = chosen(status == int(Status.OK), seen, state[2:4])
            state = state._replace(lower=lower, upper=upper)
        return state, None

    def _ended(self, before: Watched, after: Watched, status: Array) -> tuple[Watched, Array]:
        lower, upper = chosen(status == int(Status.OK), after[2:4], before[2:4])
        after, ends = self.reviewed(after._replace(lower=lower, upper=upper))
        return after, first_failure(status, status_where(ends, _STOPPED))

    def _swept(self, before: Watched, after: Watched, outputs: Interval) -> Watched:
        """The state with what a step showed, or the one before if half the step may show more."""
        spec, problem, (t0, t1) = self.spec, self.inner.problem, (before.carry.t, after.carry.t)
        counts = spec.holds(t0, t1) & (t0 < t1)[..., None]
        after = self._including(after, outputs, counts, counts)
        if any(spec.eventually):
            after = self._at_instant(after, counts)
        lower, upper = spec.by_part(outputs.lower.T), spec.by_part(outputs.upper.T)
        open_ = jnp.where(spec.signs > 0, before.lower.T >= 0, after.lower.T < 0) & self.needed
        share = ((t1 - t0) / (problem.t1 - problem.t0))[..., None]
        long = share > _FOR_A_VISIT * problem.query.pace**4  # pyright: ignore[reportOptionalOperand]
        # Once the set moves little for its size, it is the size that keeps the margin unclear.
        (old, _), (new, radius) = (self._shape(x.carry) for x in (before, after))
        moves = (jnp.abs(new - old) > radius / 2).any(0)[..., None]
        helps = moves & jnp.where(spec.signs > 0, share > _FINEST, long)
        helps |= long & spec.entries.program.reads_time
        halved = (counts & open_ & (lower < 0) & (upper >= 0) & helps).any(-1)
        halved &= t1 - t0 > 64 * jnp.finfo(t1.dtype).eps * jnp.abs(t1)
        again = before._replace(carry=before.carry._replace(length=(t1 - t0) / 2))
        return chosen(halved, again, after)

    def _shape(self, carry: Carry) -> tuple[Array, Array]:
        """Roughly, the centre and the radius of the states."""
        states = self.inner.set_of(carry.state)[: len(self.inner.problem.x0)]
        if isinstance(states, Interval):
            return states.center, states.radius
        sizes = jnp.abs(states.polynomial[:, 1:]).sum(1) + jnp.abs(states.generators).sum(1)
        return states.polynomial[:, 0], sizes

    def _at_instant(self, state: Watched, counts: Array | bool = True) -> Watched:
        problem, t = self.inner.problem, state.carry.t
        outputs = self.inner.at_instant(state.carry.state, t).outputs
        assert outputs is not None
        surely = within = self.spec.holds(t, t) & counts
        if problem.schedule is not None and not problem.closed_loop:
            # The state at the time of a jump is the one after it.
            due = problem.schedule.time(problem.t0, problem.t1, state.switches)
            surely &= (due > t + problem.schedule.slack(problem.t0, problem.t1, t))[..., None]
        return self._including(state, once(outputs), within, surely)

    def _including(
        self, state: Watched, outputs: Interval, counts: Array, surely: Array
    ) -> Watched:
        """A time that settles a part by itself must `surely` be in its window."""
        spec, always = self.spec, self.spec.signs > 0

        def updated(known: Array, values: Array, counts: Array) -> Array:
            values = jnp.where(counts, spec.by_part(values.T), known.T)
            return jnp.where(always, jnp.minimum(known.T, values), jnp.maximum(known.T, values)).T

        return state._replace(
            lower=updated(state.lower, outputs.lower, jnp.where(always, counts, surely)),
            upper=updated(state.upper, outputs.upper, jnp.where(always, surely, counts)),
        )
