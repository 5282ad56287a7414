"""Sets from which the rest of a proof is known.

A regulator brings all its runs close together. From then on one set around them all can be followed
once, and a piece that gets inside it need go no further.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, tiny
from ..sets.polynomial import PolynomialSet

_ROOM, _ROUND = 2.0, 0.1
"""A haven is so much wider than the simulated runs, and this part as wide in any direction."""


class Havens(NamedTuple):
    """A row for each of a problem's times: the states with `abs(axes @ (x - center)) <= 1`.

    Attributes:
        lower: for each part, the margin that runs from there have from then on. It is NaN where
            there is no haven.
    """

    t: Any
    center: Any
    axes: Any
    lower: Any

    @staticmethod
    def none(times: np.ndarray, n: int, parts: int, dtype: Any) -> Havens:
        shapes = (len(times), n), (len(times), n, n), (len(times), parts)
        return Havens(times, *(np.full(shape, np.nan, dtype) for shape in shapes))

    def including(self, k: int, center: np.ndarray, axes: np.ndarray, lower: np.ndarray) -> Havens:
        rows = [part.copy() for part in self[1:]]
        for row, value in zip(rows, (center, axes, lower), strict=True):
            row[k] = value
        return Havens(self.t, *rows)

    def onward(self, t: Array, states: PolynomialSet) -> Array:
        """The `lower` of the haven at this time if it holds the set, and otherwise NaN."""
        k = jnp.argmax(self.t == t)
        center, axes, lower = (jnp.asarray(part)[k] for part in self[1:])
        terms = jnp.hstack([states.polynomial.at[:, 0].add(-center), states.generators])
        slack = summing_error(sum(terms.shape) + 4, terms.dtype)
        reach = jnp.abs(dot(axes, terms)).sum(1)
        reach += dot(jnp.abs(axes), slack * jnp.abs(terms).sum(1) + terms.shape[1] * tiny(terms))
        return jnp.where((reach < 1 - slack).all() & (self.t == t).any(), lower, jnp.nan)


def around(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the axes of a parallelotope that holds some points with room to spare."""
    center = states.min(0) / 2 + states.max(0) / 2
    units = np.ptp(states, axis=0) / 2 + 1e-6 * np.abs(center) + 1e-30
    scaled = (states - center) / units
    turn = np.linalg.eigh(scaled.T @ scaled)[1].T
    radii = _ROOM * np.maximum(np.abs(scaled @ turn.T).max(0), _ROUND)
    return center, turn / radii[:, None] / units


def as_set(center: np.ndarray, axes: np.ndarray, like: PolynomialSet) -> PolynomialSet | None:
    """A set of the same form that holds a haven, if the inverse of its axes is good enough."""
    n, eps = len(center), np.finfo(center.dtype).eps
    inverse = np.linalg.inv(axes)
    # A point is `inverse @ y` plus this times its own distance from the centre.
    residual = np.abs(np.eye(n) - inverse @ axes) + 2 * (n + 2) * eps * np.abs(inverse) @ np.abs(
        axes
    )
    sizes = np.abs(inverse).sum(1)
    if not (residual @ sizes < sizes / 4).all():
        return None
    polynomial, generators = np.zeros_like(like.polynomial), np.zeros_like(like.generators)
    polynomial[:n, : n + 1] = np.column_stack([center, inverse])
    generators[:n, :n] = np.diag(2 * residual @ sizes)
    return replace(like, polynomial=polynomial, generators=generators)
