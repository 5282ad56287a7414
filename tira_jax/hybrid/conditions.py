"""Bound models on the part of a set where some others, the *conditions*, are at least zero.

There, `y` is at most `y + w c` for any weight `w >= 0`. So any weights give a bound, and those that
cancel the linear terms of `y` give a good one. No set is ever cut.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import TaylorArray, dot, tiny
from ..arithmetic.taylor.space import Space


class Curves(NamedTuple):
    """Models over a step, by their Bernstein control points, of which each is a polynomial.

    The radius covers the rounding of a few sums of them, too.
    """

    points: Float[Array, "*rows count terms"]
    radius: Float[Array, "*rows"]

    @staticmethod
    def of(x: TaylorArray) -> Curves:
        points = dot(x.terms, x.space.bernstein.astype(x.dtype)).mT
        rounding = summing_error(x.space.size + x.space.times + 64, x.dtype)
        radius = x.radius * (1 + rounding) + rounding * x.size + tiny(x) ** 0.9
        known = jnp.isfinite(radius)
        return Curves(
            jnp.where(known[..., None, None], points, 0), jnp.where(known, radius, jnp.inf)
        )

    def __neg__(self) -> Curves:
        return Curves(-self.points, self.radius)

    def rows(self, index: slice | Array | int) -> Curves:
        return Curves(self.points[index], self.radius[index])

    def each(self) -> Curves:
        """With an axis after that of the rows, for the weights to be tried on each."""
        return Curves(self.points[:, None], self.radius[:, None])

    def plus(self, weights: Array, other: Curves) -> Curves:
        radius = self.radius + jnp.where(weights != 0, jnp.abs(weights) * other.radius, 0)
        return Curves(self.points + weights[..., None, None] * other.points, radius)

    def upper(self, space: Space) -> Float[Array, "*rows count"]:
        """For each control point. The greatest of them bounds the model."""
        rest = self.points[..., 1:]
        reach = jnp.where(space.even[1:], jnp.maximum(rest, 0), jnp.abs(rest)).sum(-1)
        return self.points[..., 0] + reach + self.radius[..., None]


def stacked(*parts: Curves) -> Curves:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def cancelling(curves: Curves, other: Curves, space: Space) -> Float[Array, "rows candidates"]:
    """The weights for `other` that cancel one linear term, or the change over the step, and 0."""

    def slopes(points: Array) -> Array:
        change = points[..., -1, :1] - points[..., 0, :1]
        return jnp.concatenate([points[..., 1 : 1 + space.variables].mean(-2), change], -1)

    weights = lax.stop_gradient(-slopes(curves.points) / slopes(other.points))
    return jnp.pad(
        jnp.where(jnp.abs(weights) < tiny(weights) ** -0.25, weights, 0), ((0, 0), (1, 0))
    )


def conditioned(
    curves: Curves, conditions: Curves, active: Bool[Array, " k"], space: Space
) -> Curves:
    """Models that are no less where the conditions hold, and whose upper bounds are lower."""
    # Most hold on the whole set, and cost nothing then.
    active &= ((-conditions).upper(space) > 0).any(-1)

    def include(curves: Curves, one: tuple[Curves, Array]) -> tuple[Curves, None]:
        def improved() -> Curves:
            condition, fixed = one[0], lax.stop_gradient(curves)
            weights = jnp.maximum(cancelling(fixed, condition, space), 0)
            tried = fixed.each().plus(weights, lax.stop_gradient(condition))
            best = jnp.nan_to_num(tried.upper(space).max(-1), nan=jnp.inf).argmin(1)
            return curves.plus(jnp.take_along_axis(weights, best[:, None], 1)[:, 0], condition)

        return lax.cond(one[1], improved, lambda: curves), None

    return lax.scan(include, curves, (conditions, active))[0]


def window(upper: Float[Array, "*rows count"]) -> tuple[Array, Array]:
    """The first and the last part of a step at which a curve below these points can be at least 0.

    It lies in their convex hull. If it cannot, the first is after the last.
    """
    count, upper = (
        upper.shape[-1],
        jnp.nan_to_num(lax.stop_gradient(upper), nan=1, posinf=1e30, neginf=-1),
    )
    places = np.linspace(0, 1, count, dtype=upper.dtype)
    below, above = upper[..., :, None], upper[..., None, :]
    share = jnp.where(below < 0, below / jnp.minimum(below - above, -tiny(upper)), 0)
    crossings = places[:, None] + share * (places - places[:, None])
    first, last = (jnp.where(above >= 0, crossings, end) for end in (2, -1))
    pad = 16 * jnp.finfo(upper.dtype).eps
    return jnp.maximum(first.min((-2, -1)) - pad, 0), jnp.minimum(last.max((-2, -1)) + pad, 1)
