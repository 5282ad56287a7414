"""Bound a function on a box from its values at two points and bounds on its slopes.

Where its slopes keep their signs, a component is least at a corner. Along an axis whose slope
lies in `[-down, up]`, the point moves `down / (up + down)` of the way across, and the bound pays
`up down / (up + down)` times the width. All the mixed-monotone propositions of the TIRA paper
are this one step, with the point kept at a corner, where it pays `min(up, down)`. Moving it is
never looser, and makes the bound continuous in the slopes, so that its derivatives are right.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval.gradients import product, with_finite_slopes
from ..interval import Interval


def absorbing_product(a: Array, b: Array) -> Array:
    """A product in which zero times anything is zero."""
    value = product(a, b)
    return jnp.where((value != value) & ((a == 0) | (b == 0)), 0, value)


def lean(slopes: Interval) -> tuple[Array, Array]:
    """How far across each axis the lowest point lies, and what the bound pays for its width."""
    up, down = (jnp.where(v <= 0, 0, v) for v in (slopes.upper, -slopes.lower))
    lesser, greater = jnp.minimum(up, down), jnp.maximum(up, down)
    mixed = (lesser > 0) & (greater < jnp.inf)
    ratio = jnp.where(mixed, with_finite_slopes(jnp.divide, {}, (lesser, greater)), 0)
    rest = 1 / (1 + ratio)
    return jnp.where(up >= down, 1 - rest, rest), absorbing_product(lesser, rest)


def part_way(share: Array, start: Array, end: Array) -> Array:
    """The point that is a share of the way from `start` to `end`; at 0 and 1, exactly those."""
    between = start + product(share, end - start)
    return jnp.where(share < 1, jnp.where(share > 0, between, start), end)


def extreme_corners(box: Interval, slopes: Interval) -> tuple[Array, Array]:
    """Each component's lowest and highest point, and how far it can go beyond its value there."""
    share, price = lean(slopes)
    points = [part_way(share, box.lower, box.upper), part_way(share, box.upper, box.lower)]
    return jnp.stack(points), absorbing_product(price, jnp.abs(box.width)[None]).sum(1)


def corner_bounds(
    function: Callable[[Array], Array], box: Interval, slopes: Interval
) -> tuple[Array, Array]:
    """Lower and upper bounds on a function from `d` variables to `n` values.

    `box` has shape `(d, ...)` and `slopes` `(n, d, ...)`. `function` takes corners of shape
    `(2, n, d, ...)` and gives, in shape `(2, n, ...)`, component `i` at corners `[:, i]`.
    """
    corners, slack = extreme_corners(box, slopes)
    values = function(corners)
    return values[0] - slack, values[1] + slack
