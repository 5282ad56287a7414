"""The image of a box under a map."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.affine.form import dot
from ..arithmetic.interval.directed import around, covering_radius, moved
from ..interval import Interval, between
from .dynamics import Dynamics
from .gauges import lost_on


def image_of_box(f: Dynamics, t: Array, x: Interval, p: Interval) -> Interval:
    """The tighter of the plain enclosure and the linear bounds, for each state."""
    plain, box = f.over(p)(t, x), jax.tree.map(jnp.append, x, p)
    radius = covering_radius(box)
    value, matrix, error = f.linear(t, box.center, jnp.diag(radius))
    reach = dot(jnp.abs(matrix), radius) + error
    linear = around(jnp.nan_to_num(value), jnp.where(jnp.isfinite(value + reach), reach, jnp.inf))
    lower, upper = jnp.maximum(linear.lower, plain.lower), jnp.minimum(linear.upper, plain.upper)
    lost = lost_on(f, t, x, p)
    return moved(between(jnp.minimum(lower, upper), jnp.maximum(lower, upper)), -lost, lost)
