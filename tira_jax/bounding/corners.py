"""Bound a function on a box from its values at corners and bounds on its slopes.

Each component is taken at the corner where the middles of its slopes say it is least. A
slope that can have the other sign is paid for, by as much as it can times the box's width.
All the mixed-monotone propositions of the TIRA paper are this one step.
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import Interval
from ..arithmetic.rules.gradients import with_finite_slopes


def _times(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), 0, a * b)


def times(a: Array, b: Array) -> Array:
    """A product in which zero times anything is zero."""
    return with_finite_slopes(_times, {}, (a, b))


def lean(slopes: Interval) -> tuple[Array, Array]:
    """Whether each slope is mostly positive, and how far it can go the other way."""
    rising = slopes.upper >= -slopes.lower
    against = jnp.where(rising, -slopes.lower, slopes.upper)
    return rising, jnp.where(against <= 0, 0, against)


def corner_bounds(
    function: Callable[[Array], Array], box: Interval, slopes: Interval
) -> tuple[Array, Array]:
    """Lower and upper bounds on a function from `d` variables to `n` values.

    `box` has shape `(d, ...)` and `slopes` `(n, d, ...)`. `function` takes corners of shape
    `(2, n, d, ...)` and gives, in shape `(2, n, ...)`, component `i` at corners `[:, i]`.
    """
    rising, against = lean(slopes)
    slack = times(against, jnp.abs(box.width)[None]).sum(1)
    lowest, highest = (
        jnp.where(rising, *pair) for pair in ((box.lower, box.upper), (box.upper, box.lower))
    )
    values = function(jnp.stack([lowest, highest]))
    return values[0] - slack, values[1] + slack
