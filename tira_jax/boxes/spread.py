"""The growth `C r + e` of a large system's radii, without forming the matrix `C`."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import magnitude
from ..fields.coloured import table
from ..interval import Interval, between, lift
from ..problem import Problem
from .corners import absorbing_product

_MOST_EXPLICIT = 4096
"""For more states, forming the Jacobian costs about ten times as much as linearising."""


def sparse_spread(problem: Problem, t: Array, box: Interval, p: Interval, radii: Array) -> Array:
    explicit = len(box) <= _MOST_EXPLICIT and problem.dynamics.structure.is_complete
    return (_from_entries if explicit else _from_linearisation)(problem, t, box, p, radii)


def _from_entries(problem: Problem, t: Array, box: Interval, p: Interval, radii: Array) -> Array:
    n, columns = len(box), table(problem.dynamics.structure.layout.columns)
    slopes = problem.dynamics.coloured(t, box, lift(p.center)).slopes()
    sizes = magnitude(slopes)
    if not problem.discrete:
        sizes = jnp.where(columns == lax.iota(columns.dtype, n), slopes.upper, sizes)
    if len(p):
        anywhere = problem.dynamics.coloured(t, box, p).slopes()
        sizes = jnp.where(columns < n, sizes, magnitude(anywhere))
    return absorbing_product(sizes, jnp.append(radii, p.radius).at[columns].get(mode="clip")).sum(0)


def _from_linearisation(
    problem: Problem, t: Array, box: Interval, p: Interval, radii: Array
) -> Array:
    """As the speed of the faces of `[-r, r]` under the linearised system.

    This covers hubs and mean fields, but terms of one slope no longer cancel.
    """
    linear, reach = problem.dynamics.linearised(t, box, p), jnp.abs(radii)
    push, ball = between(-p.radius, p.radius), between(-reach, reach)
    if problem.discrete:
        return magnitude(linear.over(push)(t, ball))
    return linear.on_faces(push)(t, ball, jnp.stack([-radii, radii]))[1]
