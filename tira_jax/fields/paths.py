"""The path of one step, as the four control points of a cubic Bezier curve along a first axis.

The curve lies in the hull of its control points, and so does its image under an affine map.
"""

from __future__ import annotations

import jax.numpy as jnp
from jaxtyping import Array

from ..interval import Interval, between, lift

_BULGE = 1.5
"""The curve is bent so much more than its end slopes say, to cover the terms that it leaves out."""


def control_points(start: Array, change: Array, first: Array, last: Array) -> Array:
    """`first` and `last` are the slopes at the ends, times the length of the step."""
    early = start + (change + _BULGE * (first - change)) / 3
    late = start + (2 * change - _BULGE * (last - change)) / 3
    return jnp.stack([start, early, late, start + change])


def first_tangent(points: Array) -> Array:
    """The `first` that gave these points."""
    change = points[3] - points[0]
    return change + (3 * (points[1] - points[0]) - change) / _BULGE


def least(points: Array) -> Array:
    return jnp.minimum(jnp.minimum(points[0], points[1]), jnp.minimum(points[2], points[3]))


def most(points: Array) -> Array:
    return jnp.maximum(jnp.maximum(points[0], points[1]), jnp.maximum(points[2], points[3]))


def swept(points: Interval | Array) -> Interval:
    """A box that holds the whole path of a point or of a box."""
    return between(least(lift(points).lower), most(lift(points).upper))
