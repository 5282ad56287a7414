"""The form in which a tile carries its boxes: a polynomial of degree 1 or 2, plus an error.

The error lies both in an ellipsoid, which turns with the flow and never wraps, and in a box, which
is tighter where states do not mix. Neither needs sorting or factoring, so all the work is
elementwise along a last axis of lanes. That axis may be left out.

Reference: Kurzhanski and Varaiya, "Ellipsoidal techniques for reachability analysis", HSCC 2000.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.affine.form import combined, total
from ..arithmetic.interval.directed import moved
from ..arithmetic.taylor.model import eps, ratio, tiny
from ..fusion import joined_once, once
from ..interval import Interval, lift

_THIN = 1e-4
"""A state counts as at least this part of its size wide, when errors are weighed."""


class Cell(NamedTuple):
    """A set around a centre that is kept elsewhere. Each row has an entry for each state.

    Attributes:
        linear: a row for each variable, which ranges over [-1, 1].
        curved: a row for each product of two, in the order of `pairs`; or no rows.
        axes: the radii of the box around the ellipsoid.
        tilt: the ellipsoid's matrix in units of those radii.
        shares: the radii of the box of errors, as parts of `axes`.
        radius: that of a plain box around the whole set.
    """

    linear: Array
    curved: Array
    axes: Array
    tilt: Array
    shares: Array
    radius: Array

    @staticmethod
    def around(radius: Array, variables: int, starts: int, order: int) -> Cell:
        """A box. Its first `starts` states each have a variable, and the others have no width."""
        n, none = len(radius), jnp.zeros_like(radius)
        own = np.eye(variables, n, dtype=bool) & (np.arange(n) < starts)
        linear = diagonal(radius, own)
        curved = jnp.zeros((len(pairs(variables)) * (order > 1), *none.shape), none.dtype)
        return Cell(linear, curved, none, diagonal(none + 1), none, total(linear, none.ndim > 1))

    def total(self, rows: Array) -> Array:
        return total(rows, self.axes.ndim > 1)

    @property
    def rows(self) -> Array:
        """All that a linear map acts on: `linear`, `curved`, and an error along each axis."""
        return joined_once([self.linear, self.curved, diagonal(self.axes)])

    def parts(self, rows: Array) -> tuple[Array, Array, Array]:
        first, second = len(self.linear), len(self.linear) + len(self.curved)
        return rows[:first], rows[first:second], rows[second:]

    def box(self, center: Array, spare: Array) -> Interval:
        """The box around the set, and `spare` more. It is exact where the polynomial is monotone.

        A product of two variables is bounded at the corner that the linear terms point to. Moving
        a variable away from there gains only if the products can outweigh its linear term.
        """
        sizes, count = jnp.abs(self.linear), len(self.linear)
        reach, spare = self.total(sizes), spare + self.shares * self.axes
        if not len(self.curved):
            return moved(lift(center), -reach - spare, reach + spare)
        signs, table = jnp.where(self.linear < 0, -1, 1), pairs(count)
        shift = once(sum(signs[j] * signs[k] * self.curved[i] for i, (j, k) in enumerate(table)))
        uses = np.array([[pair.count(k) for k in range(count)] for pair in table], center.dtype)
        pulls = once(self.total(jnp.abs(self.curved)[:, None] * _mask(uses, center[None])))
        gain = once(2 * self.total(jnp.maximum(pulls - sizes, 0)))
        # A square is never negative.
        squares = _mask(uses.max(1) == 2, center[None])
        below, above = (
            jnp.minimum(
                gain + sign * shift,
                self.total(
                    jnp.maximum(sign * self.curved, jnp.where(squares, 0, -sign * self.curved))
                ),
            )
            for sign in (-1, 1)
        )
        return moved(lift(center), -(reach + below + spare), reach + above + spare)

    def after(
        self, center: Array, linear: Array, curved: Array, turned: Array, fresh: Array
    ) -> Cell:
        """The set after a step, which has added the box of `fresh` errors.

        `turned` has what each row of `diagonal(axes)` has become under the step's linear part.
        """
        n, sizes, small = len(fresh), jnp.abs(turned), tiny(fresh) ** 0.75
        extent, span = once((self.total(jnp.abs(linear)), self.total(sizes)))
        fresh = once(fresh + 2 * (n + 2) * eps(fresh) * lax.stop_gradient(extent + span))

        # In these units no entry exceeds 1, so squares neither overflow nor vanish.
        unit = span + fresh + small
        turned, added = once((turned * once(ratio(jnp.ones_like(unit), unit)), ratio(fresh, unit)))
        matrix = once(self.total(turned[:, :, None] * once(combined(self.tilt, turned))[:, None]))
        floor = n * (2 * n + 16) * eps(unit)  # It covers the rounding of all the entries.
        squares = once(jnp.maximum(_diagonal_of(matrix), 0) + floor)
        # The sum of ellipsoids `Q[k]` lies in `sum(a) * sum(Q[k] / a[k])`, for any positive `a`.
        # These make it least, as a part of the states' widths. Each fresh error is a flat one.
        weights = once(ratio(unit, extent + unit + _THIN * jnp.abs(center)) + eps(unit))
        old = once(jnp.sqrt(self.total(squares * weights**2)))
        growth = once(1 + self.total(added * weights) / old)
        scale = once(jnp.sqrt(growth * (squares + old * added / weights)))
        inverse = once(1 / scale)
        tilt = matrix * growth * inverse * inverse[:, None]
        tilt = jnp.where(_mask(np.eye(n, dtype=bool), fresh), 1, tilt)
        errors = self.total(sizes * self.shares[:, None]) + fresh
        axes = jnp.where(unit * tiny(unit) < 0.25, unit * scale * (1 + 16 * eps(unit)), jnp.inf)
        shares = once(jnp.minimum(ratio(errors, axes), 1))
        radius = once(extent + self.total(jnp.abs(curved)) + shares * axes)
        return Cell(linear, curved, axes, tilt, shares, radius)


def pairs(variables: int) -> list[tuple[int, int]]:
    """The first variable times each, then the second times each from itself on, and so on."""
    return [(j, k) for j in range(variables) for k in range(j, variables)]


def diagonal(entries: Array, places: np.ndarray | None = None) -> Array:
    """Rows that each have one of the entries, or those at the true `places`."""
    places = np.eye(len(entries), dtype=bool) if places is None else places
    return jnp.where(_mask(places, entries), entries, 0)


def _mask(places: np.ndarray, entries: Array) -> np.ndarray:
    return places.reshape(places.shape + (1,) * (entries.ndim - 1))


def _diagonal_of(matrix: Array) -> Array:
    lanes = matrix.ndim > 2
    return total(jnp.where(_mask(np.eye(len(matrix), dtype=bool), matrix[0]), matrix, 0), lanes)
