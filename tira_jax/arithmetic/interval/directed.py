"""Sums that are rounded outward only where they are not exact."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ...interval import Interval, between


def _sum_towards(direction: int, value: Array, offset: ArrayLike) -> Array:
    total = value + offset
    a, b, rounded = lax.stop_gradient((value, offset, total))
    # Taking the larger term off the sum is exact (Dekker). The other test can only add a nudge.
    short = (direction * (b - (rounded - a)) > 0) | (direction * (a - (rounded - b)) > 0)
    # This is between one half and three halves of the way to the next float.
    nudge = direction * 0.625 * jnp.finfo(total.dtype).eps * jnp.abs(rounded)
    return total + jnp.where(short & jnp.isfinite(rounded), nudge, 0)


def moved(box: Interval, low: ArrayLike, high: ArrayLike) -> Interval:
    """`[lower + low, upper + high]`. An outward offset below a float's resolution still counts."""
    return between(_sum_towards(-1, box.lower, low), _sum_towards(1, box.upper, high))


def around(center: Array, radius: Array) -> Interval:
    return moved(between(center, center), -radius, radius)


def covering_radius(box: Interval) -> Array:
    """A radius that reaches both bounds from `box.center`, however that was rounded."""
    center, lower, upper = lax.stop_gradient((box.center, box.lower, box.upper))
    missing = jnp.maximum(center - lower, upper - center) - lax.stop_gradient(box.radius)
    return box.radius + jnp.where(missing > 0, missing, 0)
