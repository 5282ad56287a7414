"""Arrays of affine forms, and their sums and ranges. Rounding is neglected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ...fusion import once
from ...interval import Interval, between
from ..interval.bounds import WHOLE, Value, choose
from ..interval.gradients import with_finite_slopes

dot = partial(jnp.matmul, precision="highest")
_MOST_UNROLLED = 64


def total(rows: Array, lanes: bool) -> Array:
    """The sum along the first axis. XLA vectorises along lanes only if it is written out."""
    if not lanes or not 0 < len(rows) <= _MOST_UNROLLED:
        return rows.sum(0)
    return reduce(jnp.add, (lax.index_in_dim(rows, k, keepdims=False) for k in range(len(rows))))


def combined(weights: Array, rows: Array) -> Array:
    """`weights @ rows`, for two matrices that may each have a last axis of lanes."""
    if weights.ndim == 2:
        return dot(weights, rows)
    return reduce(jnp.add, (weights[:, k, None] * rows[k] for k in range(len(rows))))


@dataclass(frozen=True, eq=False)
class Frame:
    """The zonotope in which the deviations of the inputs from their centre lie.

    Attributes:
        generators: one to a row, each with an entry for each input, and perhaps with lanes. Every
            form then stands for a scalar, and has the lanes as its shape.
        blur: the radii of a box that is added to it.
        curved: the first so many generators belong to variables whose products are followed.
    """

    generators: Array
    blur: Array | None = None
    curved: int = 0

    @property
    def inputs(self) -> int:
        return self.generators.shape[1]

    @property
    def lanes(self) -> tuple[int, ...]:
        return self.generators.shape[2:]

    @property
    def radius(self) -> Array:
        return self.total(jnp.abs(self.generators)) + (0 if self.blur is None else self.blur)

    @property
    def pairs(self) -> int:
        return self.curved * (self.curved + 1) // 2

    def total(self, rows: Array) -> Array:
        return total(rows, bool(self.lanes))


@dataclass(frozen=True, eq=False)
class AffineArray:
    """Affine forms: for each entry, the values within `radius` of `center + symbols @ slopes`.

    A symbol is an unknown that forms share. The first are the deviations of the inputs. Then come
    the products of each pair of the frame's `curved` variables, and then errors; all of those are
    in [-1, 1]. `slopes` has a first axis for the symbols, and omits those that came after it.
    """

    center: Array
    slopes: Array
    radius: Array
    frame: Frame

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    @property
    def symbols(self) -> int:
        return len(self.slopes)

    @cached_property
    def along(self) -> Array:
        """The slopes along the frame's generators."""
        generators, slopes = self.frame.generators, self.slopes[: self.frame.inputs]
        if self.frame.lanes:
            return once(combined(generators, slopes[:, None])[:, 0])
        return jnp.tensordot(generators, slopes, 1, precision="highest")

    @property
    def spread(self) -> Array:
        """The slopes along independent unknowns in [-1, 1]: the generators, then other symbols."""
        return jnp.concatenate([self.along, *self._others])

    @property
    def _others(self) -> list[Array]:
        inputs, blur = self.frame.inputs, self.frame.blur
        if blur is None:
            return [self.slopes[inputs:]]
        blur = jnp.expand_dims(blur, range(1, self.slopes.ndim - len(self.frame.lanes)))
        return [self.slopes[:inputs] * blur, self.slopes[inputs:]]

    def reach(self, first: int = 0) -> Array:
        """How far it gets from its centre, leaving out the generators before the `first`."""
        parts = self.along[first:], *self._others
        reach = sum((self.frame.total(jnp.abs(part)) for part in parts if len(part)), self.radius)
        return once(reach) if self.frame.lanes else reach

    def padded(self, symbols: int, *others: ArrayLike | AffineArray) -> Array:
        """The slopes with zeros for further symbols, and axes to broadcast against `others`."""
        rank = max(len(np.shape(x)) for x in (self, *others))  # pyright: ignore
        slopes = jnp.expand_dims(self.slopes, range(1, 1 + rank - len(self.shape)))
        if symbols == self.symbols:
            return slopes
        return jnp.pad(slopes, [(0, symbols - self.symbols)] + [(0, 0)] * rank)

    def like(self, value: AffineValue) -> AffineArray:
        """A form, an interval or an exact array as a form over the same inputs."""
        if isinstance(value, AffineArray):
            return value
        shape = jnp.broadcast_shapes(value.shape, self.frame.lanes)
        center, radius = (jnp.broadcast_to(part, shape) for part in split(value))
        slopes = jnp.zeros((self.frame.inputs + self.frame.pairs, *shape), center.dtype)
        return AffineArray(center, slopes, radius, self.frame)

    def linear_part(self) -> AffineArray:
        return replace(self, radius=jnp.zeros_like(self.radius))


AffineValue = AffineArray | Value


def split(x: Value) -> tuple[Array, Array]:
    """A finite centre and a radius, which is infinite or NaN if the value is."""
    if isinstance(x, Interval):
        finite = jnp.isfinite(x.width)
        return jnp.where(finite, x.center, 0), jnp.abs(x.radius)
    finite = jnp.isfinite(x)
    return jnp.where(finite, x, 0), jnp.where(finite, 0, jnp.abs(x))


def bound(x: AffineValue) -> Any:
    """The range of a form. Anything else is returned as it is."""
    if not isinstance(x, AffineArray):
        return x
    reach = x.reach()
    # A NaN may come from an overflow, so it must not be taken for the empty set.
    finite = jnp.isfinite(x.center + reach)
    return choose(finite, between(x.center - reach, x.center + reach), WHOLE)


def radius_product(a: Array, b: Array) -> Array:
    """A product of radii, whose derivative is finite even if one of them is not."""
    return with_finite_slopes(jnp.multiply, {}, (a, b))


def shaped(center: Array, slopes: Array, radius: Array, frame: Frame) -> AffineArray:
    """The form whose parts broadcast to one shape."""
    shape = jnp.broadcast_shapes(center.shape, slopes.shape[1:], radius.shape)
    center, radius = (jnp.broadcast_to(part, shape) for part in (center, radius))
    slopes = jnp.expand_dims(slopes, range(1, 2 + len(shape) - slopes.ndim))
    return AffineArray(center, jnp.broadcast_to(slopes, (len(slopes), *shape)), radius, frame)


def add(a: Any, b: Any) -> AffineArray:
    """A sum, of which one term may be an interval or exact."""
    a, b = (a, b) if isinstance(a, AffineArray) else (b, a)
    if not isinstance(b, AffineArray):
        center, radius = split(b)
        return shaped(a.center + center, a.slopes, a.radius + radius, a.frame)
    symbols = max(a.symbols, b.symbols)
    slopes = a.padded(symbols, b) + b.padded(symbols, a)
    return shaped(a.center + b.center, slopes, a.radius + b.radius, a.frame)


def negate(x: AffineValue) -> Any:
    if isinstance(x, AffineArray):
        return replace(x, center=-x.center, slopes=-x.slopes)
    return between(-x.upper, -x.lower) if isinstance(x, Interval) else -x


def subtract(a: AffineValue, b: AffineValue) -> AffineArray:
    return add(a, negate(b))


def scale(x: AffineArray, factor: ArrayLike) -> AffineArray:
    """A product with finite, exact numbers."""
    factor = jnp.asarray(factor, x.center.dtype)
    radius = jnp.where(factor == 0, 0, radius_product(jnp.abs(factor), x.radius))
    return shaped(x.center * factor, x.padded(x.symbols, factor) * factor, radius, x.frame)


def widen(x: AffineArray, error: Array) -> AffineArray:
    return shaped(x.center, x.slopes, x.radius + error, x.frame)


def where(condition: ArrayLike, yes: AffineArray, no: AffineArray) -> AffineArray:
    symbols = max(yes.symbols, no.symbols)
    taken, left = (x.padded(symbols, condition, yes, no) for x in (yes, no))
    return shaped(
        jnp.where(condition, yes.center, no.center),
        jnp.where(condition, taken, left),
        jnp.where(condition, yes.radius, no.radius),
        yes.frame,
    )
