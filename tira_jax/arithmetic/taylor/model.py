"""Arrays of Taylor models, and their sums, products and ranges.

Coefficients are computed to nearest, and a bound on their rounding error joins the radius.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...fusion import once
from ...interval import Interval, between, lift
from ..interval.bounds import Value, magnitude
from ..rounded.outward import summing_error, widened
from .space import Space

dot = partial(jnp.matmul, precision="highest")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class TaylorArray:
    """The functions that stay within `radius` of a polynomial, for each entry of an array.

    They need not be continuous. `terms` has two more axes than the array: the terms of the
    space, and the powers of time. The radius is NaN only for the empty set: after an overflow,
    it is infinite.
    """

    terms: Array
    radius: Array
    space: Space = field(metadata={"static": True})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.radius.shape

    @property
    def dtype(self) -> np.dtype:
        return self.radius.dtype

    @property
    def constant(self) -> Array:
        return self.terms[..., 0, 0]

    @property
    def size(self) -> Array:
        """The sum of the coefficients' sizes, which bounds the polynomial. Never 0 or NaN."""
        total = jnp.abs(self.terms).sum((-2, -1))
        return jnp.where(jnp.isnan(total), jnp.inf, total + tiny(total))

    def __getitem__(self, index: Any) -> TaylorArray:
        return TaylorArray(self.terms[index], self.radius[index], self.space)


TaylorValue = TaylorArray | Value


def upward(radius: Array, space: Space, terms: int = 0) -> Array:
    """A computed radius, enlarged to cover the rounding and underflow in computing it."""
    count = 2 * space.size * space.times + terms + 16
    flushed = count**2 * tiny(radius)
    return radius * (1 + summing_error(count, radius.dtype)) + flushed


def eps(x: TaylorValue) -> float:
    return float(jnp.finfo(x.dtype).eps)


def tiny(x: TaylorValue) -> float:
    return float(jnp.finfo(x.dtype).tiny)


@jax.custom_jvp
def ratio(a: Array, b: Array) -> Array:
    """`a / b`, with a derivative that does not square `b`, which may be all but zero."""
    return a / b


@ratio.defjvp
def _ratio_derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    quotient = ratio(*primals)
    return quotient, (tangents[0] - quotient * tangents[1]) / primals[1]


def split(x: Value) -> tuple[Array, Array]:
    """A centre and a radius that hold an interval or an exact array."""
    if not isinstance(x, Interval):
        return jnp.asarray(x), jnp.zeros_like(x)
    center = jnp.nan_to_num(x.center, nan=0, posinf=0, neginf=0)
    radius = jnp.maximum(x.upper - center, center - x.lower)
    return center, radius * (1 + 2 * eps(x)) + tiny(x)


def _unit(space: Space) -> np.ndarray:
    return np.arange(space.size * space.times).reshape(space.size, space.times) == 0


def as_model(x: TaylorValue, space: Space) -> TaylorArray:
    if isinstance(x, TaylorArray):
        return x
    center, radius = split(x)
    return TaylorArray(jnp.where(_unit(space), center[..., None, None], 0), radius, space)


def without_constant(x: TaylorArray) -> TaylorArray:
    return replace(x, terms=jnp.where(_unit(x.space), 0, x.terms))


def where(condition: Array, yes: TaylorArray, no: TaylorArray) -> TaylorArray:
    terms = jnp.where(condition[..., None, None], yes.terms, no.terms)
    return TaylorArray(terms, jnp.where(condition, yes.radius, no.radius), yes.space)


def negate(x: TaylorArray) -> TaylorArray:
    return replace(x, terms=-x.terms)


@jax.jit
def add(a: Any, b: Any) -> TaylorArray:
    """A sum, of which one term may be an interval or exact."""
    a, b = (a, b) if isinstance(a, TaylorArray) else (b, a)
    if isinstance(b, TaylorArray):
        terms, radius = a.terms + b.terms, b.radius
        moved = a.size + b.size
    else:
        center, radius = split(b)
        terms = a.terms + jnp.where(_unit(a.space), center[..., None, None], 0)
        moved = jnp.where(jnp.isnan(a.constant), jnp.inf, jnp.abs(a.constant)) + jnp.abs(center)
    return TaylorArray(terms, upward(a.radius + radius + 2 * eps(a) * moved, a.space), a.space)


@jax.jit
def scale(x: TaylorArray, factor: Value) -> TaylorArray:
    """A product with an interval or an exact array."""
    center, radius = split(factor)
    error = product_error(jnp.multiply, 0, center, radius, x)
    # XLA would merge two constant factors, whose product may underflow, so this one is hidden.
    center = jnp.where(x.radius < 0, 0, center)
    return TaylorArray(x.terms * center[..., None, None], error, x.space)


def product_error(
    product: Callable[[Array, Array], Array],
    count: int,
    center: Array,
    radius: Array,
    x: TaylorArray,
) -> Array:
    """The radius of sums of `count` products of a model with `center`, give or take `radius`."""
    # No factor is zero, so none was flushed, and none makes NaN of an infinite one.
    size, radius = jnp.abs(center), radius + tiny(x)
    error = product(size + radius, x.radius + tiny(x))
    error += product(radius + summing_error(count, x.dtype) * size, x.size)
    return upward(error, x.space, count)


@jax.jit
def multiply(a: TaylorArray, b: TaylorArray) -> TaylorArray:
    one = jnp.vectorize(partial(_product_error, a.space), signature="(k,t),(),(k,t),()->()")
    terms = _product(a.space, *jnp.broadcast_arrays(a.terms, b.terms))
    return TaylorArray(terms, one(a.terms, a.radius, b.terms, b.radius), a.space)


def _product(space: Space, a: Array, b: Array) -> Array:
    """The terms of all the entries lie in one list, so that each is gathered as a row of powers."""
    shape, last = a.shape, space.times - 1
    a, b = a.reshape(-1, space.times), b.reshape(-1, space.times)
    starts = jnp.arange(0, len(a), space.size, dtype=np.int32)[:, None]
    left, right, result = ((starts + places).ravel() for places in space.products)
    # A `pad` would be moved after the `gather`, where it takes longer than all the rest.
    b = dot(b, np.eye(space.times, space.times + last, last, b.dtype)) if last else b
    u, v = a.at[left].get(mode="promise_in_bounds"), b.at[right].get(mode="promise_in_bounds")
    pairs = sum(u[:, k, None] * v[:, last - k : 2 * last + 1 - k] for k in range(space.times))
    terms = jax.ops.segment_sum(
        pairs, result, len(a), indices_are_sorted=True, mode="promise_in_bounds"
    )
    return terms.reshape(shape)


def _product_error(space: Space, a: Array, a_radius: Array, b: Array, b_radius: Array) -> Array:
    # By degree: the size of each power of time, and then the size at each control point.
    views = np.hstack([np.eye(space.times), space.bernstein]).astype(a.dtype)
    sizes = dot(space.degrees.T.astype(a.dtype), jnp.abs(dot(jnp.stack([a, b]), views)))
    slack = summing_error(space.times, a.dtype) * sizes[..., : space.times].sum(2)
    peaks = sizes[..., space.times :].max(2) + upward(slack, space)
    powers = sizes[..., : space.times].sum(1) + tiny(a)
    u, v = jnp.column_stack([peaks, powers, jnp.stack([a_radius, b_radius])])
    weights = _error_weights(space, a.dtype)
    error = upward(jnp.where(weights > 0, u[:, None] * v * weights, 0).sum(), space, weights.size)
    return jnp.where(jnp.isnan(error), a_radius + b_radius + jnp.inf, error)


def _error_weights(space: Space, dtype: np.dtype) -> np.ndarray:
    """The error of a product is bilinear in each factor's peaks, powers of time and radius."""

    def beyond(count: int) -> np.ndarray:
        """The pairs whose indices add up to more than the last, which are left out."""
        return np.add.outer(np.arange(count), np.arange(count)) >= count

    degrees, rounding = space.order + 1, summing_error(2**space.order * space.times, dtype)
    weights = np.zeros((degrees + space.times + 1,) * 2, dtype)
    weights[:degrees, :degrees] = beyond(degrees)
    weights[degrees:-1, degrees:-1] = beyond(space.times) + rounding
    weights[-1, :degrees] = weights[:degrees, -1] = weights[-1, -1] = 1
    return weights


@jax.jit
def bound(x: TaylorValue) -> Any:
    """An interval around all the values of a model. Anything else is returned as it is."""
    if not isinstance(x, TaylorArray):
        return x
    space = x.space
    points = dot(x.terms, space.bernstein.astype(x.dtype)) if space.times > 1 else x.terms
    center, rest, even = points[..., 0, :], points[..., 1:, :], space.even[1:, None]
    below = jnp.where(even, jnp.maximum(-rest, 0), jnp.abs(rest)).sum(-2)
    above = jnp.where(even, jnp.maximum(rest, 0), jnp.abs(rest)).sum(-2)
    box = between((center - below).min(-1), (center + above).max(-1))
    return _padded(box, x)


def _padded(box: Interval, x: TaylorArray) -> Interval:
    # The constant is added last, so only the other terms pay for the length of the sum.
    varying = without_constant(x).size * summing_error(x.space.size + x.space.times, x.dtype)
    error = upward(x.radius + 4 * varying + x.space.times * eps(x) * x.size, x.space)
    overflowed = (x.size > jnp.finfo(x.dtype).max / 4) & ~jnp.isnan(x.radius)
    error = jnp.where(overflowed, jnp.inf, error)
    return widened(box, 1, error, error)


def close_bound(x: TaylorArray) -> Interval:
    """A tighter `bound` for a model with no time in it, exact where it is monotone.

    It is the value at the corner that the linear terms point to, plus what each variable
    can gain over its range if its slope can turn against them.
    """
    space, count = x.space, len(x.space.monomials)
    terms, powers = x.terms[..., :count, 0], space.exponents
    linear = terms[..., 1 : 1 + space.variables]
    curved = jnp.where(powers.sum(1) > 1, jnp.abs(terms), 0)
    gain = 2 * jnp.maximum(dot(curved, powers.astype(x.dtype)) - jnp.abs(linear), 0).sum(-1)
    spare = gain + jnp.abs(x.terms[..., count:, 0]).sum(-1)

    def at_corner(negative: Array) -> Array:
        flips = dot(negative.astype(x.dtype), powers.T.astype(x.dtype)) % 2
        return terms[..., 0] + ((1 - 2 * flips) * terms)[..., 1:].sum(-1)

    corners = between(at_corner(linear >= 0) - spare, at_corner(linear < 0) + spare)
    slack = 4 * space.order * without_constant(x).size * summing_error(space.size, x.dtype)
    corners, plain = _padded(corners, replace(x, radius=x.radius + slack)), bound(x)
    return between(jnp.fmax(corners.lower, plain.lower), jnp.fmin(corners.upper, plain.upper))


def tighter(model: TaylorArray, box: Value) -> TaylorArray:
    """The model, or the interval as a model where that errs less."""
    flat = as_model(once(lift(box)), model.space)
    return where(once((model.radius < flat.radius) & jnp.isfinite(model.size)), model, flat)


def reach_of(x: TaylorArray) -> Array:
    """A bound on the absolute value."""
    return magnitude(bound(x))
