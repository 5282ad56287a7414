"""Follow one piece with a Taylor model, from where it stands, until it is decided or hopeless."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor.model import tiny
from ..interval import Interval
from ..methods.taylor_model import TaylorModel
from ..pieces import on_piece
from ..problem import Problem
from ..propagation.carrying import Carry, SetSteps, chosen
from ..propagation.choices import choice_of
from ..result import Status
from ..sets.polynomial import PolynomialSet
from ..settings import own_settings
from ..stepping.driver import drive
from .havens import Havens
from .spec import Spec
from .watching import Watched, Watcher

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
        floor: it ends if a margin may be below this.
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


class _Own(NamedTuple):
    extent: Array
    t: Array
    blamed: Array
    """The method's own `influence` at the time `t`."""
    influence: Array
    fork: Array
    is_empty: Array
    arrived: Array


def first_place(method: TaylorModel, problem: Problem, spec: Spec) -> Place:
    carry, switches, lower, upper, _ = Watched.at_start(SetSteps(method, problem).start(), spec)
    extent = jnp.zeros_like(problem.x0.lower)
    return Place(carry.state.set, carry.t, carry.length, switches, lower, upper, extent)


def march(method: TaylorModel, problem: Problem, spec: Spec, orders: Orders) -> March:
    with own_settings():
        problem = on_piece(problem, orders.box).asking(throughout=orders.sweeps, with_hints=True)
        inner, start = SetSteps(method, problem), orders.start
        own = start.set.part(orders.part).resized(*start.set.generators.shape)
        start = chosen(orders.resumes, start._replace(set=own), first_place(method, problem, spec))
        carry = Carry(inner.start().state._replace(set=start.set), start.t, start.length, None)
        none = carry.state.influence
        own = _Own(
            start.extent, start.t, none, none, jnp.array([-1, 0], jnp.int32), *jnp.zeros(2, bool)
        )
        last, places, status = drive(
            _Marcher(inner, spec, orders.instants, orders.needed, orders),
            Watched(carry, start.switches, start.lower, start.upper, own), jnp.int8(Status.OK),
            problem.t0, problem.times, problem.schedule, since=(start.t, start.switches),
        )  # fmt: skip
    return March(places, status, *last.own[3:])


@dataclass(frozen=True)
class _Marcher(Watcher):
    orders: Orders

    def read(self, state: Watched, status: Array) -> tuple[Watched, Place]:
        state, _ = super().read(state, status)
        carry, own = state.carry, state.own
        onward = self.orders.havens.onward(carry.t, carry.state.set[: len(own.extent)])
        whole = self.spec.over_time(jnp.stack([state.lower, onward]), True)
        arrives = ((whole >= 0) | ~self.needed).all() & ~jnp.isnan(onward).any()
        arrives &= status == int(Status.OK)
        own = own._replace(arrived=own.arrived | arrives)
        state = state._replace(lower=jnp.where(arrives, whole, state.lower), own=own)
        return state, Place(carry.state.set, carry.t, carry.length, *state[1:4], own.extent)

    def reviewed(self, state: Watched) -> tuple[Watched, Array]:
        spec, orders, own = self.spec, self.orders, state.own
        states = state.carry.state.set[: len(own.extent)]
        sizes, errors = jnp.abs(states.polynomial), jnp.abs(states.generators).sum(1)
        extent = jnp.maximum(own.extent, sizes[:, 1:].sum(1) + _THIN * sizes[:, 0])
        looseness = jnp.where(extent > 0, errors / (extent + tiny(extent) ** 0.25), 0).mean()
        past, always = state.carry.t > spec.windows[:, 1], spec.signs > 0
        broken = (always | past) & (state.lower < orders.floor)
        settled = jnp.where(always, past, state.lower >= 0)
        ends = (broken & self.needed).any() | (settled | ~self.needed).all()
        ends |= (looseness > orders.looseness) | own.is_empty | own.arrived
        return state._replace(own=self._with_blame(state)._replace(extent=extent)), ends

    def _with_blame(self, state: Watched) -> _Own:
        """The error of a step comes from the variables that move its rate. The method blames those
        that move the state, which is right for a map."""
        own, t, model = state.own, state.carry.t, state.carry.state
        added = model.influence - own.blamed
        if not self.inner.problem.discrete:
            space = model.set.space
            rates = jnp.abs(model.previous.terms[:, 1 : len(space.monomials), 1:]).sum(2)
            harm = model.last_error / (
                jnp.abs(model.set.polynomial[:, 1:]).sum(1) + model.set.error
            )
            shares = harm[:, None] * rates / (rates.sum(1, keepdims=True) + tiny(rates))
            moved = jnp.nan_to_num(shares.sum(0) @ space.exponents[1:].astype(rates.dtype))
            added = jnp.where(t > own.t, moved, added)
        return own._replace(t=t, blamed=model.influence, influence=own.influence + added)

    def for_map(self, state: Watched, name: str) -> tuple[SetSteps, Watched]:
        """With the piece's own option at this map, or else a note of the first fork."""
        problem, (maps, taken), own = self.inner.problem, self.orders.decisions.T, state.own
        if (found := choice_of(problem)) is None or found[0] != name:
            return self.inner, state
        f, states, t = getattr(problem, name), state.carry.state.set, state.carry.t
        number = t - problem.t0
        if name == "jump" and problem.schedule is not None:
            number, t = (
                state.switches,
                problem.schedule.time(problem.t0, problem.t1, state.switches),
            )
        model = states.as_model(replace(states.space, errors=len(states)))
        inputs = [t, model, normal(problem.p), *f.enclosed_parameters()]
        options = found[1].options(model, states.links, inputs)
        option = jnp.where(maps == number, taken, -1).max()
        is_empty = (option >= 0) & ((options >> jnp.maximum(option, 0)) & 1 == 0)
        forks = (option < 0) & ((options & (options - 1)) != 0) & (own.fork[0] < 0)
        fork = jnp.where(forks, jnp.stack([number, options]).astype(jnp.int32), own.fork)
        inner = replace(self.inner, problem=replace(problem, **{name: found[1].made(f, option)}))
        return inner, state._replace(own=own._replace(fork=fork, is_empty=own.is_empty | is_empty))
