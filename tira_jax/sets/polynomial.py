"""The form in which methods carry a set: a polynomial of some variables, plus a zonotope of errors.

Errors go through each step by its linear part alone, as generators, so that they turn with the flow
and are not boxed again and again. With a polynomial of degree 1, the set is a zonotope.

Reference: Kochdumper and Althoff, "Sparse polynomial zonotopes", IEEE TAC 2021.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike, Float

from ..arithmetic.interval.bounds import clipped
from ..arithmetic.rounded.outward import normal, summing_error
from ..arithmetic.taylor.model import TaylorArray, close_bound, dot, eps, ratio, split, tiny, upward
from ..arithmetic.taylor.space import Space
from ..interval import Interval, between
from ..settings import usual_promotion
from .base import AbstractSet
from .regions import AbstractRegion

_NEGLIGIBLE = 0.005
"""As a part of a state's radius: a tenth of the default tolerance of `refine`."""


class PolynomialSet(AbstractSet):
    """The points `polynomial(z) + generators @ w`, where `z` and `w` have entries in [-1, 1].

    Attributes:
        polynomial: for each state, the coefficient of each monomial of `space`.
        generators: the directions of the errors, one to a column.
        space: the variables `z`, and the highest degree.
        starts: how many of the variables pick the initial state. Any others are constant inputs.
        region: if the first few variables range over only a part of their cube, that part.
        limits: a box to which the set is cut, if one is known.
    """

    polynomial: Float[Array, "n monomials"]
    generators: Float[Array, "n count"]
    space: Space = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    region: AbstractRegion | None = None
    limits: Interval | None = None

    @staticmethod
    def linear(
        center: Array,
        matrix: Array,
        generators: Array | None = None,
        region: AbstractRegion | None = None,
    ) -> PolynomialSet:
        """`center + matrix @ z`, plus any generators."""
        k, errors = matrix.shape[1], matrix[:, :0] if generators is None else generators
        return PolynomialSet(
            jnp.column_stack([center, matrix]), errors, Space(k, 1, 0, 1), k, region
        )

    @staticmethod
    def of_box(box: Interval) -> PolynomialSet:
        """With a variable for each entry, and rounded outward."""
        center, radius = split(normal(box))
        return PolynomialSet.linear(center, jnp.diag(radius))

    def with_variables_for(self, wide: tuple[int, ...]) -> PolynomialSet:
        """For the set of a box: with variables for some entries. The other widths are errors."""
        terms, others = self.polynomial, np.setdiff1d(np.arange(len(self)), wide)
        return PolynomialSet.linear(terms[:, 0], terms[:, 1 + np.array(wide)], terms[:, 1 + others])

    def as_polynomial(self) -> PolynomialSet:
        if self.polynomial.ndim > 2:
            raise ValueError(
                f"This is a batch of sets, of shape {self.polynomial.shape[:-2]}, as jax.vmap "
                "returns. Use each inside jax.vmap, or take their boxes with .box."
            )
        return self

    def __len__(self) -> int:
        return self.polynomial.shape[-2]

    def __getitem__(self, rows: slice) -> PolynomialSet:
        polynomial, generators = self.polynomial[rows], self.generators[rows]
        limits = None if self.limits is None else self.limits[rows]
        return replace(self, polynomial=polynomial, generators=generators, limits=limits)

    def __repr__(self) -> str:
        return (
            f"PolynomialSet(degree {self.space.order} in {self.space.variables} variables, "
            f"{self.generators.shape[-1]} generators, box={self.limits!r})"
        )

    @property
    def dtype(self) -> DTypeLike:
        return self.polynomial.dtype

    @property
    def error(self) -> Array:
        """A bound on each state's error. It and its reciprocal are normal, or it is infinite."""
        total = upward(jnp.abs(self.generators).sum(1), self.space, self.generators.shape[1])
        return jnp.where(total * tiny(total) > 0.5, jnp.inf, total + tiny(total) ** 0.75)

    @property
    @usual_promotion()
    def box(self) -> Interval:
        if self.limits is not None:
            return self.limits
        return self.tightened(close_bound(self._still(self.polynomial, self.error)))

    def within(self, limits: Interval | None) -> PolynomialSet:
        return replace(self, limits=limits)

    def tightened(self, box: Interval) -> Interval:
        """A box around the set that takes no account of the region, narrowed by that."""
        if self.region is None:
            return box
        own = self.bounds(self.polynomial, self.generators)
        return between(jnp.fmax(box.lower, own.lower), jnp.fmin(box.upper, own.upper))

    def bounds(self, terms: Array, generators: Array) -> Interval:
        """The range of other polynomials in the set's variables, with errors, rounded outward."""
        both, first = jnp.stack([-terms, terms]), 1 + len(self.region or ())
        linear, rest = both[..., 1:first], both[..., first:]
        reach = 0 if self.region is None else self.region.support(linear)
        reach += jnp.where(self.space.even[first:], jnp.maximum(rest, 0), jnp.abs(rest)).sum(-1)
        errors, count = jnp.abs(generators).sum(-1), terms.shape[-1] + generators.shape[-1]
        slack = summing_error(count, self.dtype) * (jnp.abs(terms[..., 1:]).sum(-1) + errors)
        slack += eps(terms) * jnp.abs(terms[..., 0]) + count * tiny(terms)
        below, above = both[..., 0] + (reach + errors + lax.stop_gradient(slack))
        return between(-below, above)

    @eqx.filter_jit
    def furthest(self, directions: Array) -> Array:
        """`support`, for directions that have been checked."""
        terms, generators = dot(directions, self.polynomial), dot(directions, self.generators)
        sizes = jnp.abs(self.polynomial).sum(1) + jnp.abs(self.generators).sum(1)
        rounding = summing_error(len(self), self.dtype) * dot(jnp.abs(directions), sizes)
        upper = self.bounds(terms, generators).upper
        if self.space.order > 1:
            errors = upward(jnp.abs(generators).sum(-1), self.space, generators.shape[-1])
            upper = jnp.fmin(upper, close_bound(self._still(terms, errors)).upper)
        return jnp.fmin(upper + rounding, self.box.support(directions))

    @eqx.filter_jit
    def drawn(self, key: Array, count: int) -> Array:
        """`sample`, for arguments that have been checked."""
        keys, sizes = jax.random.split(key, 3), (self.space.variables, self.generators.shape[1])
        z, w = (
            jax.random.uniform(key, (count, size), self.dtype, -1, 1)
            for key, size in zip(keys, sizes, strict=False)
        )
        if self.region is not None:
            z = z.at[:, : len(self.region)].set(self.region.sample(keys[2], count))
        points = jax.vmap(self._value)(z) + dot(w, self.generators.T)
        return jnp.clip(points, self.box.lower, self.box.upper)

    def point(self, z: Array) -> Array:
        """A point of the set for each point of the cube. Together they cover it, errors aside."""
        if self.region is not None:
            z = z.at[: len(self.region)].set(self.region.nearby(z[: len(self.region)]))
        point, box = self._value(z), self.box
        return point + lax.stop_gradient(jnp.clip(point, box.lower, box.upper) - point)

    def as_model(self, space: Space) -> TaylorArray:
        """The set as Taylor models, constant in time, with one variable `w` for each error."""
        terms = jnp.hstack([self.polynomial, jnp.diag(self.error)])[..., None]
        terms = jnp.pad(terms, ((0, 0), (0, space.size - terms.shape[1]), (0, space.times - 1)))
        return TaylorArray(terms, jnp.zeros(len(terms), terms.dtype), space)

    @property
    def links(self) -> Array:
        """The `w` of `as_model` are this matrix times those of the set. In each of its rows, the
        sizes have a sum of at most 1."""
        return ratio(self.generators, self.error[:, None])

    def unboxed(self, coefficients: Array) -> Array:
        """The generators that these coefficients of the `w` of `as_model` stand for."""
        return dot(coefficients, self.links)

    def mapped(self, image: TaylorArray) -> tuple[Array, Array, Array]:
        """For models that were computed from `as_model`: at the end of their time, the polynomial,
        the generators that the set's own have become, and a bound on the errors that are new."""
        (n, count), terms = self.polynomial.shape, image.terms.sum(-1)
        linear = terms[:, count : count + n]
        rounding = summing_error(n + 2, terms.dtype) * jnp.abs(linear).sum(1)
        fresh = image.radius + rounding + (image.space.times - 1) * eps(image) * image.size
        return terms[:, :count], self.unboxed(linear), fresh

    def moved(
        self, polynomial: Array, generators: Array, fresh: Array, rounding: Space | None = None
    ) -> PolynomialSet:
        """The set after a step. A few generators are boxed, to make room for the `fresh` errors.

        With `rounding`, the space in which the step was computed, their sum is rounded up.
        """
        boxed = lax.top_k(-_worth(generators), len(generators))[1]
        fresh += jnp.abs(generators[:, boxed]).sum(1)
        fresh = upward(fresh, rounding, generators.shape[1]) if rounding else fresh
        generators = generators.at[:, boxed].set(jnp.diag(fresh))
        return replace(self, polynomial=polynomial, generators=generators, limits=None)

    def in_space(self, variables: int, order: int) -> PolynomialSet:
        """The set with other monomials. Those that it loses become generators."""
        space = Space(variables, order, 0, 1)
        if space == self.space:
            return self
        place = {monomial: k for k, monomial in enumerate(space.monomials)}
        places = np.array([place.get(monomial, -1) for monomial in self.space.monomials])
        kept, lost = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)
        polynomial = jnp.zeros((len(self), len(place)), self.dtype)
        polynomial = polynomial.at[:, places[kept]].set(self.polynomial[:, kept])
        generators = jnp.hstack([self.polynomial[:, lost], self.generators])
        return replace(self, polynomial=polynomial, generators=generators, space=space)

    @eqx.filter_jit
    def as_start(self) -> PolynomialSet:
        """The set as the initial one of another problem, whose inputs are not its own.

        Methods follow variables to a higher order than generators. So if the generators outweigh
        the variables, and no region ties those, the largest of them all become the variables.
        """
        own, k = self.in_space(self.starts, self.space.order), self.starts
        if self.region is not None:
            return own
        pool = jnp.hstack([own.polynomial[:, 1:], own.generators])
        sizes = lax.stop_gradient(jnp.abs(pool))
        shares = sizes / (sizes.sum(1, keepdims=True) + tiny(pool))
        ranked = pool[:, jnp.argsort(-shares.sum(0))]
        linear = PolynomialSet.linear(own.polynomial[:, 0], ranked[:, :k], ranked[:, k:])
        options = linear.in_space(k, own.space.order), own.resized(len(own), ranked.shape[1] - k)
        outweighed = shares[:, len(own.space.monomials) - 1 :].sum() > shares[:, :k].sum()
        return jax.tree.map(partial(jnp.where, outweighed), *options).within(self.limits)

    def for_search(self) -> PolynomialSet:
        """The set with all that matters as variables, since a search splits and samples only those.

        Its errors, unless they are negligible, become the box around them.
        """
        own, n, k = replace(self, starts=self.space.variables), len(self), self.space.variables
        if not self.generators.size or (self.error <= _NEGLIGIBLE * self.box.radius).all():
            return own
        own = own.in_space(k + n, own.space.order)
        polynomial = own.polynomial.at[:, 1 + k : 1 + k + n].set(jnp.diag(self.error))
        return replace(own, polynomial=polynomial, generators=own.generators[:, :0], starts=k + n)

    def resized(self, rows: int, count: int) -> PolynomialSet:
        """With further rows of zeros, and `count` generators, which is at least `rows`."""
        polynomial, generators = (
            jnp.pad(part, ((0, rows - len(self)), (0, 0)))
            for part in (self.polynomial, self.generators)
        )
        if generators.shape[1] > count:
            ranked = generators[:, jnp.argsort(-_worth(generators))]
            rest = upward(jnp.abs(ranked[:, count - rows :]).sum(1), self.space, ranked.shape[1])
            generators = jnp.hstack([ranked[:, : count - rows], jnp.diag(rest)])
        generators = jnp.pad(generators, ((0, 0), (0, count - generators.shape[1])))
        return replace(self, polynomial=polynomial, generators=generators, limits=None)

    def restricted(self, piece: Interval) -> PolynomialSet:
        """The part whose variables lie in `piece`, with new variables that span just that."""
        part = self.part(piece)
        return part.within(clipped(part.box, self.box.lower, self.box.upper))

    @eqx.filter_jit
    def misses(self, piece: Interval) -> Array:
        """True only if no point of the set has its variables in `piece`."""
        box, limits = self.part(piece).box, self.box
        outside = (box.lower > limits.upper).any() | (box.upper < limits.lower).any()
        return outside | (self.region.misses(piece[: len(self.region)]) if self.region else False)

    def part(self, piece: Interval) -> PolynomialSet:
        """`restricted`, with no limits. Its rounding makes one more generator for each state."""
        (center, radius), order = split(piece), self.space.order
        # By the binomial theorem: for each variable, the share of each new power in each old one.
        old, new = np.indices((order + 1, order + 1))
        binomials = np.vectorize(math.comb)(old, new).astype(self.dtype)
        centers, radii = (jnp.vander(x, order + 1, increasing=True) for x in (center, radius))
        shares = binomials * centers[:, np.maximum(old - new, 0)] * radii[:, new]

        def include(total: Array, variable: tuple[Array, Array]) -> tuple[Array, None]:
            table, powers = variable
            return total * table[powers[:, None], powers], None

        ones = jnp.ones((len(self.space.monomials),) * 2, self.dtype)
        change = lax.scan(include, ones, (shares, jnp.asarray(self.space.exponents.T)))[0]
        # The sizes in a row of `change` sum to at most 1, but for rounding.
        center, rest = self.polynomial[:, 0], self.polynomial[:, 1:]
        rounding = summing_error(len(ones) + 6 * order, self.dtype) * jnp.abs(rest).sum(1)
        rounding += eps(rest) * jnp.abs(center) + len(ones) * tiny(rest)
        return PolynomialSet(
            dot(rest, change[1:]).at[:, 0].add(center),
            jnp.hstack([self.generators, jnp.diag(rounding)]),
            self.space,
            self.starts,
            self.region and self.region.restricted(*split(piece[: len(self.region)])),
        )

    def or_box(self, usable: ArrayLike, box: Interval) -> PolynomialSet:
        """The set cut to `box`, or if it is not `usable` that box itself, in the same form."""
        whole = PolynomialSet.of_box(box)
        # Variables that range over a region would not span all of the box.
        spans = self.region is None and self.starts >= len(box)
        whole = whole if spans else whole.in_space(0, 1)
        whole = whole.in_space(self.space.variables, self.space.order)
        whole = whole.resized(len(box), self.generators.shape[1])
        usable &= jnp.isfinite(self.polynomial).all() & jnp.isfinite(self.generators).all()
        polynomial = jnp.where(usable, self.polynomial, whole.polynomial)
        generators = jnp.where(usable, self.generators, whole.generators)
        return replace(self, polynomial=polynomial, generators=generators, limits=box)

    def unless(self, failed: ArrayLike) -> PolynomialSet:
        """The set, or the whole space if the method that computed it has `failed`."""
        return replace(self, generators=jnp.where(failed, jnp.inf, self.generators))

    def _still(self, terms: Array, error: Array) -> TaylorArray:
        return TaylorArray(terms[..., None], error, self.space)

    def _value(self, z: Array) -> Array:
        # Each monomial is the product of `order` factors, of which the spare ones are 1.
        factors = [m + (len(z),) * (self.space.order - len(m)) for m in self.space.monomials]
        return dot(self.polynomial, jnp.append(z, jnp.ones(1, z.dtype))[np.array(factors)].prod(1))


def _worth(generators: Array) -> Array:
    """What each generator would lose by being boxed (Girard, HSCC 2005), free of units."""
    sizes = lax.stop_gradient(jnp.abs(generators))
    sizes = sizes / (sizes.sum(1, keepdims=True) + jnp.finfo(sizes.dtype).tiny)
    return (sizes.sum(0) - sizes.max(0)).astype("float32")
