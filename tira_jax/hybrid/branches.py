"""Sets of runs that have taken the same transitions, and the pool in which they wait."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import TaylorArray, eps, tiny
from ..interval import Interval, between
from ..sets.polynomial import PolynomialSet

T = TypeVar("T")


class Cuts(NamedTuple):
    """Only runs for which each polynomial plus its radius is at least zero belong to a branch."""

    terms: Float[Array, "count monomials"]
    radius: Float[Array, " count"]

    @staticmethod
    def none(count: int, like: Array) -> Cuts:
        terms = jnp.zeros((count, like.shape[-1]), like.dtype).at[:, 0].set(1)
        return Cuts(terms, jnp.zeros(count, like.dtype))

    @staticmethod
    def deepest(conditions: TaylorArray, valid: Array, count: int) -> Cuts:
        """Those of some conditions, at an instant, that cut off the most."""
        first, space = len(conditions.space.monomials), conditions.space
        terms, rest = conditions.terms[:, :first, 0], conditions.terms[:, first:, 0]
        radius = (conditions.radius + jnp.abs(rest).sum(1)) * (
            1 + summing_error(space.size, rest.dtype)
        )
        depth = lax.stop_gradient(
            1 - (terms[:, 0] + radius) / (jnp.abs(terms[:, 1:]).sum(1) + tiny(rest))
        )
        depth, places = lax.top_k(jnp.where(valid & (depth > 0), depth, 0).astype("float32"), count)
        none, useful = Cuts.none(count, terms), depth > 0
        return Cuts(
            jnp.where(useful[:, None], terms[places], none.terms),
            jnp.where(useful, radius[places], 0),
        )

    def like(self, other: TaylorArray) -> TaylorArray:
        """As models in the space of another."""
        more = (0, other.space.size - self.terms.shape[1]), (0, other.space.times - 1)
        return TaylorArray(
            jnp.pad(self.terms[..., None], ((0, 0), *more)), self.radius, other.space
        )


class Branch(NamedTuple):
    """The last row of its set is each run's clock.

    The set also follows runs that have left its modes, as if they had not, and ones that never took
    its transitions. The cuts and the guards that are `armed` tell those apart.

    Attributes:
        modes: those in which a run may be. There are several only if their fields are blended.
        armed: for each transition from those, whether its guard is known to have been at most zero.
            It then stays so, for every run that is still in that mode.
        taken: how many transitions lie behind, and `stalled` how many of the last took no time.
        depth: how often its set has been halved.
        now: the earliest clock, and `entered` that after the last transition.
        length: of the next step.
    """

    states: PolynomialSet
    cuts: Cuts
    modes: Bool[Array, " modes"]
    armed: Bool[Array, " transitions"]
    taken: Array
    stalled: Array
    depth: Array
    now: Array
    entered: Array
    length: Array

    def halves(self, variable: Array) -> tuple[Branch, Branch]:
        """Cut across one variable, whose two parts each span a new one."""
        states, size = self.states, len(self.states)
        terms = jnp.vstack([states.polynomial, self.cuts.terms])
        both, ones = (
            replace(states, polynomial=terms, generators=terms[:, :0]),
            jnp.ones(states.space.variables, terms.dtype),
        )
        middle = jnp.where(jnp.arange(len(ones)) == variable, 0, ones)

        def half(piece: Interval) -> Branch:
            part = both.part(piece)
            generators = jnp.hstack([states.generators, part.generators[:size, :size]])
            own = replace(states, polynomial=part.polynomial[:size], generators=generators)
            radius = (self.cuts.radius + part.generators[size:].sum(1)) * (1 + 4 * eps(terms))
            return self._replace(
                states=own.resized(size, states.generators.shape[1]),
                cuts=Cuts(part.polynomial[size:], radius), depth=self.depth + 1,
            )  # fmt: skip

        found = jax.vmap(half)(between(jnp.stack([-ones, -middle]), jnp.stack([middle, ones])))
        return jax.tree.map(lambda x: x[0], found), jax.tree.map(lambda x: x[1], found)


def chosen(condition: Array, yes: T, no: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), yes, no)


class Pool(NamedTuple):
    """It has a fixed size, so the number of branches stays bounded."""

    branches: Branch
    filled: Bool[Array, " size"]

    @staticmethod
    def empty(like: Branch, size: int) -> Pool:
        return Pool(
            jax.tree.map(lambda x: jnp.broadcast_to(x, (size, *x.shape)), like),
            jnp.zeros(size, bool),
        )

    @property
    def earliest(self) -> Array:
        return jnp.where(self.filled, self.branches.now, jnp.inf).min()

    def exchanged(self, branch: Branch, alive: Array, urgent: Array) -> tuple[Pool, Branch]:
        """The smallest `urgent` branch, or else the earliest. One that is `alive` replaces it."""
        earliest = jnp.where(self.filled, self.branches.now, jnp.inf).argmin()
        smallest = jnp.where(urgent, self.branches.depth, -1).argmax()
        place = jnp.where(urgent.any(), smallest, earliest)
        return self._with(place, branch, alive), self._at(place)

    def including(self, branch: Branch) -> tuple[Pool, Array]:
        """With one more, and whether it fitted. In a full pool it joins the nearest of its mode."""
        alike = (self.branches.modes == branch.modes).all(1)
        distances = jnp.where(alike, jnp.abs(self.branches.now - branch.now), jnp.inf)
        place = jnp.where(self.filled, distances, -1).argmin()
        new = lax.cond(self.filled[place], lambda: _merged(self._at(place), branch), lambda: branch)
        return self._with(place, new, jnp.array(True)), alike[place] | ~self.filled[place]

    def beside(self, branch: Branch) -> Pool:
        """With one more, for which there is room."""
        return self._with(self.filled.argmin(), branch, jnp.array(True))

    def _at(self, place: Array) -> Branch:
        return jax.tree.map(lambda x: x[place], self.branches)

    def _with(self, place: Array, branch: Branch, filled: Array) -> Pool:
        return jax.tree.map(lambda x, y: x.at[place].set(y), self, Pool(branch, filled))


def _merged(a: Branch, b: Branch) -> Branch:
    """Each set is the mean of the two, plus or minus half their difference."""
    first, second = a.states, b.states
    both = [jnp.hstack([x.polynomial, x.generators]) for x in (first, second)]
    mean, half, count = (both[0] + both[1]) / 2, (both[0] - both[1]) / 2, first.polynomial.shape[1]
    rounding = 2 * eps(mean) * (jnp.abs(both[0]) + jnp.abs(both[1])).sum(1) + tiny(mean) ** 0.9
    generators = jnp.hstack([mean[:, count:], half, jnp.diag(rounding)])
    states = replace(first, polynomial=mean[:, :count], generators=generators)
    return Branch(
        states.resized(len(first), first.generators.shape[1]),
        Cuts.none(len(a.cuts.radius), mean[:, :count]),
        a.modes | b.modes,
        a.armed & b.armed,
        *map(jnp.maximum, (a.taken, a.stalled, a.depth), (b.taken, b.stalled, b.depth)),
        *map(jnp.minimum, (a.now, a.entered, a.length), (b.now, b.entered, b.length)),
    )
