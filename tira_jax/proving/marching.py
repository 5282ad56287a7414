"""Follow one piece with a Taylor model, from wherever it stands, and watch a specification.

A step is halved where that may decide a margin. The run ends once it is decided or hopeless.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor.model import tiny
from ..fusion import once
from ..interval import Interval
from ..methods.taylor_model import TaylorModel
from ..pieces import on_piece
from ..problem import Problem
from ..program.products import highest_precision
from ..propagation.carrying import Carry, SetSteps
from ..result import Status, first_failure, status_where
from ..sets.polynomial import PolynomialSet
from ..stepping.driver import Stepper, Stretch, drive
from .choices import Choice, last_choice
from .havens import Havens
from .spec import Spec

_STOPPED = Status.NOT_APPLICABLE
_FINEST = 2.0**-20
"""As a part of the horizon: no shorter step is halved for a margin's sake."""
_THIN = 1e-4
"""A state counts as at least this wide, as a part of its size."""


class Place(NamedTuple):
    """All that is needed to go on from one time.

    Attributes:
        length: of the next step.
        switches: how many lie behind.
        lower: bounds on each part's margin, from the time so far. So is `upper`.
        extent: the greatest that each state's polynomial has had.
    """

    set: PolynomialSet
    t: Any
    length: Any
    switches: Any
    lower: Any
    upper: Any
    extent: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Orders:
    """What to do with a piece.

    Attributes:
        start: where it stands, if it `resumes`. Of that set, the variables in `part` are its own.
        needed: the parts that are not yet proved.
        floor: it ends if an `Always` margin may be below this.
        looseness: and if its errors exceed their polynomials by this factor.
        decisions: rows of a map's number and the option that these runs take there.
        sweeps: whether any window has a length, and `instants` whether any has none.
    """

    box: Interval
    resumes: Any
    start: Place
    part: Interval
    needed: Any
    floor: Any
    looseness: Any
    decisions: Any
    havens: Havens
    sweeps: bool = field(metadata={"static": True})
    instants: bool = field(metadata={"static": True})


class March(NamedTuple):
    """The place and the status at each of the problem's times, and then how it ended.

    Attributes:
        fork: the number of the first map at which several options were open, and those options.
        is_empty: whether a decision proved impossible, so that no run belongs to the piece.
        arrived: whether it ended in a haven. Its last bounds then hold for all the time.
    """

    places: Place
    status: Any
    influence: Any
    fork: Any
    is_empty: Any
    arrived: Any


class _State(NamedTuple):
    carry: Carry
    switches: Array
    lower: Array
    upper: Array
    extent: Array
    fork: Array
    is_empty: Array
    arrived: Array


def first_place(method: TaylorModel, problem: Problem, spec: Spec) -> Place:
    carry, dtype = SetSteps(method, problem).start(), problem.x0.dtype
    unseen = jnp.asarray(spec.signs * np.inf, dtype)
    nothing = jnp.zeros(len(problem.x0), dtype)
    return Place(carry.state.set, carry.t, carry.length, jnp.int32(0), unseen, unseen, nothing)


def march(method: TaylorModel, problem: Problem, spec: Spec, orders: Orders) -> March:
    with highest_precision():
        problem = on_piece(problem, orders.box).asking(throughout=orders.sweeps, with_hints=True)
        fresh, start = first_place(method, problem, spec), orders.start
        own = start.set.part(orders.part).resized(*start.set.generators.shape)
        start = _chosen(orders.resumes, start._replace(set=own), fresh)
        carry = SetSteps(method, problem).start()
        carry = Carry(carry.state._replace(set=start.set), start.t, start.length, None)
        state = _State(carry, *start[3:], jnp.array([-1, 0], jnp.int32), *jnp.zeros(2, bool))
        last, places, status = drive(
            _Watched(SetSteps(method, problem), spec, orders), state, jnp.int8(Status.OK),
            problem.t0, problem.times, problem.schedule, since=(start.t, start.switches),
        )  # fmt: skip
    return March(places, status, last.carry.state.influence, *last[5:])


@dataclass(frozen=True)
class _Watched(Stepper[_State, Place]):
    inner: SetSteps
    spec: Spec
    orders: Orders

    @property
    def most_tries(self) -> int | None:
        return self.inner.most_tries

    def is_short_of(self, state: _State, stretch: Stretch) -> Array:
        return state.carry.t < stretch.end

    def step(self, state: _State, status: Array, stretch: Stretch) -> tuple[_State, Array]:
        problem, before = self.inner.problem, state.carry
        if problem.discrete:
            inner, state = self._decided(state, "dynamics", before.t - problem.t0)
            carry, outcome = inner.step(before, status, stretch)
            after = self._at_instant(state._replace(carry=carry), True)
        else:
            carry, outcome = self.inner.step(self.inner.watching(before), status, stretch)
            after = state._replace(carry=carry._replace(seen=None))
            after = self._swept(state, after, carry) if self.orders.sweeps else after
        return self._judged(state, after, first_failure(status, outcome))

    def jump(self, state: _State, t: Array) -> tuple[_State, Array]:
        inner, state = self._decided(state, "jump", state.switches)
        carry, outcome = inner.jump(state.carry, t)
        after = state._replace(carry=carry, switches=state.switches + 1)
        # A sample changes the held control alone, so there is nothing new to see.
        after = after if inner.problem.closed_loop else self._at_instant(after, True)
        return self._judged(state, after, outcome)

    def read(self, state: _State, status: Array) -> tuple[_State, Place]:
        if self.orders.instants:
            state = self._at_instant(state, status == int(Status.OK))
        carry, needed = state.carry, self.orders.needed
        onward = self.orders.havens.onward(carry.t, carry.state.set[: len(state.extent)])
        whole = self.spec.over_time(jnp.stack([state.lower, onward]), True)
        arrives = ((whole >= 0) | ~needed).all() & ~jnp.isnan(onward).any()
        arrives &= status == int(Status.OK)
        state = state._replace(
            lower=jnp.where(arrives, whole, state.lower), arrived=state.arrived | arrives
        )
        return state, Place(carry.state.set, carry.t, carry.length, *state[1:5])

    def _swept(self, before: _State, after: _State, watched: Carry) -> _State:
        """The state with what a step showed, or the one before if half the step may show more."""
        assert watched.seen is not None and watched.seen.outputs is not None
        spec, problem, (t0, t1) = self.spec, self.inner.problem, (before.carry.t, watched.t)
        counts, outputs = spec.holds(t0, t1) & (t0 < t1), once(watched.seen.outputs)
        after = self._including(after, outputs, counts)
        if any(spec.eventually):
            after = self._at_instant(after, counts & (spec.signs < 0))
        lower, upper = spec.by_part(outputs.lower), spec.by_part(outputs.upper)
        sound = jnp.where(spec.signs > 0, before.lower >= 0, after.lower < 0)
        unclear = counts & self.orders.needed & sound & (lower < 0) & (upper >= 0)
        # Once the set moves little for its size, it is the size that keeps the margin unclear.
        old, new = (x.carry.state.set[: len(problem.x0)] for x in (before, after))
        radius = jnp.abs(new.polynomial[:, 1:]).sum(1) + jnp.abs(new.generators).sum(1)
        moves = jnp.abs(new.polynomial[:, 0] - old.polynomial[:, 0]) > radius / 2
        timed = spec.entries.reads_time & (
            t1 - t0 > problem.query.pace**4 * 2.0**-8 * (problem.t1 - problem.t0)
        )
        shortest = jnp.where(spec.signs > 0, _FINEST, 2.0**-9 * problem.query.pace**4)
        halved = (unclear & (t1 - t0 > shortest * (problem.t1 - problem.t0))).any() & (
            moves.any() | timed
        )
        halved &= t1 - t0 > 64 * jnp.finfo(t1.dtype).eps * jnp.abs(t1)
        again = before._replace(carry=before.carry._replace(length=(t1 - t0) / 2))
        return _chosen(halved, again, after)

    def _at_instant(self, state: _State, counts: Any) -> _State:
        t = state.carry.t
        outputs = self.inner.at_instant(state.carry.state, t).outputs
        assert outputs is not None
        return self._including(state, once(outputs), self.spec.holds(t, t) & counts)

    def _including(self, state: _State, outputs: Interval, counts: Array) -> _State:
        spec = self.spec

        def updated(known: Array, values: Array) -> Array:
            both = jnp.stack([known, spec.by_part(values)])
            return spec.over_time(both, jnp.stack([jnp.ones_like(counts), counts]))

        return state._replace(
            lower=updated(state.lower, outputs.lower), upper=updated(state.upper, outputs.upper)
        )

    def _judged(self, before: _State, after: _State, status: Array) -> tuple[_State, Array]:
        """The state to go on with, and a status that ends the run if there is no more to learn."""
        spec, orders, failed = self.spec, self.orders, status != int(Status.OK)
        states = after.carry.state.set[: len(after.extent)]
        sizes = jnp.abs(states.polynomial)
        extent = jnp.maximum(after.extent, sizes[:, 1:].sum(1) + _THIN * sizes[:, 0])
        errors = jnp.abs(states.generators).sum(1)
        loose = (
            jnp.where(extent > 0, errors / (extent + tiny(extent) ** 0.25), 0).mean()
            > orders.looseness
        )
        past, always = after.carry.t > spec.windows[:, 1], spec.signs > 0
        broken = jnp.where(always, after.lower < orders.floor, past & (after.lower < 0))
        settled = jnp.where(always, past, after.lower >= 0)
        ends = loose | (broken & orders.needed).any() | (settled | ~orders.needed).all()
        lower, upper = _chosen(failed, before[2:4], after[2:4])
        after = after._replace(lower=lower, upper=upper, extent=extent)
        return after, first_failure(status, status_where(ends | after.is_empty | after.arrived, _STOPPED))

    def _decided(self, state: _State, name: str, number: Array) -> tuple[SetSteps, _State]:
        """The stepper with the piece's own option at this map, and the state with any fork."""
        problem, (maps, taken) = self.inner.problem, self.orders.decisions.T
        if (found := choice_of(problem)) is None or found[0] != name:
            return self.inner, state
        f, states, t = getattr(problem, name), state.carry.state.set, state.carry.t
        if name == "jump" and problem.schedule is not None:
            t = problem.schedule.time(problem.t0, problem.t1, state.switches)
        model = states.as_model(replace(states.space, errors=len(states)))
        options = found[1].options(model, states.links, [t, model, normal(problem.p), *f.enclosed_parameters()])
        option = jnp.where(maps == number, taken, -1).max()
        is_empty = (option >= 0) & ((options >> jnp.maximum(option, 0)) & 1 == 0)
        several = (options & (options - 1)) != 0
        forks = (option < 0) & several & (state.fork[0] < 0)
        fork = jnp.where(forks, jnp.stack([number, options]).astype(jnp.int32), state.fork)
        inner = replace(self.inner, problem=replace(problem, **{name: found[1].made(f, option)}))
        return inner, state._replace(fork=fork, is_empty=state.is_empty | is_empty)


def choice_of(problem: Problem) -> tuple[str, Choice] | None:
    """The map of a problem that makes a choice, by its name there, and that choice."""
    for name in ("jump", "dynamics")[: 1 + problem.discrete]:
        if (f := getattr(problem, name)) and (choice := last_choice(f.program)):
            return name, choice
    return None


def _chosen(condition: Any, yes: PyTree, no: PyTree) -> PyTree:
    return jax.tree.map(partial(jnp.where, once(jnp.asarray(condition))), yes, no)
