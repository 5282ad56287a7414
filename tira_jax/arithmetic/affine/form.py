"""Arrays of affine forms, and their sums and ranges. Rounding is neglected."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...interval import Interval, between
from ..interval.bounds import WHOLE, Value, choose
from ..interval.gradients import with_finite_slopes

dot = partial(jnp.matmul, precision="highest")


@dataclass(frozen=True, eq=False)
class AffineArray:
    """Affine forms: for each entry, the values within `radius` of `center + slopes @ symbols`.

    A symbol is an unknown that forms share. The first are the deviations of the inputs from their
    centre, which lie in the zonotope that `generators` span. Each further one is an error in [-1,
    1]. `slopes` omits the symbols that were introduced after it was computed.
    """

    center: Array
    slopes: Array
    radius: Array
    generators: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.center.shape

    @property
    def symbols(self) -> int:
        return self.slopes.shape[-1]

    @property
    def spread(self) -> Array:
        """The slopes along independent unknowns in [-1, 1]: the generators, then the errors."""
        inputs = len(self.generators)
        along = dot(self.slopes[..., :inputs], self.generators)
        return jnp.concatenate([along, self.slopes[..., inputs:]], -1)

    def padded(self, symbols: int) -> Array:
        """The slopes, with zeros appended up to this many symbols."""
        return jnp.pad(self.slopes, [(0, 0)] * len(self.shape) + [(0, symbols - self.symbols)])

    def like(self, value: AffineValue) -> AffineArray:
        """A form, an interval or an exact array as a form over the same inputs."""
        if isinstance(value, AffineArray):
            return value
        center, radius = split(value)
        slopes = jnp.zeros((*center.shape, len(self.generators)), center.dtype)
        return AffineArray(center, slopes, radius, self.generators)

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
    reach = jnp.abs(x.spread).sum(-1) + x.radius
    # A NaN may come from an overflow, so it must not be taken for the empty set.
    finite = jnp.isfinite(x.center + reach)
    return choose(finite, between(x.center - reach, x.center + reach), WHOLE)


def radius_product(a: Array, b: Array) -> Array:
    """A product of radii, whose derivative is finite even if one of them is not."""
    return with_finite_slopes(jnp.multiply, {}, (a, b))


def shaped(center: Array, slopes: Array, radius: Array, generators: Array) -> AffineArray:
    """The form whose parts broadcast to one shape."""
    shape = jnp.broadcast_shapes(center.shape, slopes.shape[:-1], radius.shape)
    center, radius = (jnp.broadcast_to(part, shape) for part in (center, radius))
    slopes = jnp.broadcast_to(slopes, (*shape, slopes.shape[-1]))
    return AffineArray(center, slopes, radius, generators)


def add(a: Any, b: Any) -> AffineArray:
    """A sum, of which one term may be an interval or exact."""
    a, b = (a, b) if isinstance(a, AffineArray) else (b, a)
    if not isinstance(b, AffineArray):
        center, radius = split(b)
        return shaped(a.center + center, a.slopes, a.radius + radius, a.generators)
    symbols = max(a.symbols, b.symbols)
    slopes = a.padded(symbols) + b.padded(symbols)
    return shaped(a.center + b.center, slopes, a.radius + b.radius, a.generators)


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
    return shaped(x.center * factor, x.slopes * factor[..., None], radius, x.generators)


def widen(x: AffineArray, error: Array) -> AffineArray:
    return shaped(x.center, x.slopes, x.radius + error, x.generators)


def where(condition: ArrayLike, yes: AffineArray, no: AffineArray) -> AffineArray:
    symbols = max(yes.symbols, no.symbols)
    return shaped(
        jnp.where(condition, yes.center, no.center),
        jnp.where(jnp.asarray(condition)[..., None], yes.padded(symbols), no.padded(symbols)),
        jnp.where(condition, yes.radius, no.radius),
        yes.generators,
    )
