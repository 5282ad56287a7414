"""How the bounds of a box move: their speeds, or in discrete time their next values.

Bounds are stacked, the lower before the upper, and may have lanes.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.bounds import choose, span
from ..autodiff.rows import rows
from ..fields.coloured import Coloured, by_colour, table
from ..fields.dynamics import each_lane
from ..interval import Interval, between, lift
from ..problem import Problem, joined
from .corners import absorbing_product, corner_bounds, lean, part_way

_ZERO = between(0.0, 0.0)


def stacked(box: Interval) -> Array:
    return jnp.stack([box.lower, box.upper])


def confined(problem: Problem, bounds: Array) -> Array:
    """Stacked bounds moved into the domain. A bound outside it touches no trajectory."""
    return bounds if problem.domain is None else stacked(problem.confine(between(*bounds)))


def has_sparse_slopes(problem: Problem) -> bool:
    """Whether Jacobian bounds are computed from the pattern, and never as a dense matrix."""
    return problem.given_jacobian is None and problem.dynamics.is_sparse


def face_rates(problem: Problem) -> Callable[[Array, Array], Array]:
    """From the enclosure of `f` on the faces of the box."""
    if problem.discrete:
        image = problem.dynamics.over(problem.p)
        return lambda t, bounds: stacked(image(t, between(*confined(problem, bounds))))
    on_faces = problem.dynamics.on_faces(problem.p)

    def rate(t: Array, bounds: Array) -> Array:
        pins = confined(problem, bounds)
        # Within a step the bounds of a thin box can cross, and rules need them in order.
        lower, upper = rows(pins)
        return on_faces(
            t, choose(lower > upper, between(upper, lower), between(lower, upper)), pins
        )

    return rate


def decomposition(problem: Problem) -> Callable[[Array, Array], Array]:
    """From the decomposition function that Jacobian bounds give."""
    if has_sparse_slopes(problem):
        return lambda t, bounds: each_lane(
            partial(_sparse, problem), t, between(*confined(problem, bounds)), problem.p
        )
    slopes_over, n = problem.slopes(problem.p), problem.dynamics.n

    def rate(t: Array, bounds: Array) -> Array:
        bounds = confined(problem, bounds)
        slopes = slopes_over(t, span(*bounds))
        if not problem.discrete:
            # On its own face a state is pinned, so its slope is not needed.
            diagonal = np.eye(*slopes.shape[:2], dtype=bool)
            slopes = choose(diagonal.reshape(n, -1, *[1] * (slopes.ndim - 2)), _ZERO, slopes)
        box = joined(between(*bounds), problem.p)
        return jnp.stack(corner_bounds(partial(problem.dynamics.components, t), box, slopes))

    return rate


def _sparse(problem: Problem, t: Array, x: Interval, p: Interval) -> Array:
    """The same bounds from the non-zero slopes alone. The rows of hubs are enclosed instead."""
    ordered, box = span(x.lower, x.upper), joined(x, p)
    system = problem.dynamics.coloured(t, ordered, p)
    layout, slopes = system.structure.layout, system.slopes()
    columns = table(layout.columns)
    if not problem.discrete:
        slopes = choose(columns == jax.lax.iota(columns.dtype, len(x)), _ZERO, slopes)
    share, price = lean(slopes)
    slack = absorbing_product(price, jnp.abs(box.width).at[columns].get(mode="clip")).sum(0)
    values = _at_extremes(system, share, box)
    bounds = jnp.stack([values[0] - slack, values[1] + slack])
    if not layout.hub_rows.any():
        return bounds
    if problem.discrete:
        enclosed = stacked(problem.dynamics.over(p)(t, ordered))
    else:
        enclosed = system.faces(stacked(x))
    return jnp.where(table(layout.hub_rows), enclosed, bounds)


def _at_extremes(system: Coloured, share: Array, box: Interval) -> Array:
    """Each `f[i]` at its own lowest point of the box of states and inputs, and at its highest.

    `share` places those points, and follows the layout. Hubs keep their whole range.
    """
    (groups, deciders), hubs = system.structure.row_groups, system.structure.layout.colours < 0
    f, n = system.function_of(1, 2), len(groups)
    shares = share.ravel().at[table(deciders)].get(mode="promise_in_bounds")

    def at(group: Array, start: Array, end: Array) -> Interval:
        point: Any = part_way(shares[group], start, end)
        point = choose(table(hubs), span(start, end), lift(point)) if hubs.any() else point
        return f(point[:n], point[n:])

    lower = by_colour(lambda group: at(group, box.lower, box.upper).lower, groups)
    return jnp.stack(
        [lower, by_colour(lambda group: at(group, box.upper, box.lower).upper, groups)]
    )
