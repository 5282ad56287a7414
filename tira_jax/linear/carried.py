"""The set that is carried through a system that switches or depends on the time.

It is the image of the initial set, plus a generator for all that the inputs have added. Errors, and
generators for which there is no more room, are kept as Gramians: by Cauchy and Schwarz, the sum of
`abs(d @ g)` over some `g` is at most the root of `sum(w) * d @ sum(outer(g, g) / w) @ d` for any
weights `w`. A Gramian goes through each step exactly, so nothing wraps.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.rounded.outward import summing_error, widened
from ..arithmetic.taylor.model import tiny
from ..interval import Interval, between
from .exponentials import product_rounding, raised
from .start import Start


class Carried(NamedTuple):
    """The points `transition @ z(0) + generators @ w`, give or take the Gramians."""

    transition: Float[Array, "n start"]
    generators: Float[Array, "n count"]
    gramians: Float[Array, "2 n n"]
    weights: Float[Array, " 2"]

    @staticmethod
    def of(start: Start, n: int, count: int) -> Carried:
        """It has `n` rows, of which those beyond the start's states are zero."""
        zeros = jnp.zeros((n, count), start.center.dtype)
        transition = jnp.eye(n, len(start.center), dtype=zeros.dtype).at[start.n :].set(0)
        return Carried(
            transition, zeros, jnp.zeros((2, n, n), zeros.dtype), jnp.zeros(2, zeros.dtype)
        )

    def sizes(self, start: Start) -> Array:
        """For each state, the sum of the sizes of its terms."""
        own = lax.stop_gradient(self)
        total = jnp.abs(own.transition) @ start.size + jnp.abs(own.generators).sum(1) + own.doubt()
        return raised(total, own.transition) * (
            1 + summing_error(own.generators.shape[1], total.dtype)
        )

    def doubt(self, rows: Array | None = None) -> Array:
        """What the Gramians add to each state, or in some directions."""
        gramians, weights, rows = lax.stop_gradient((self.gramians, self.weights, rows))
        squares = jnp.diagonal(gramians, axis1=1, axis2=2)
        if rows is not None:
            rounding = 2 * product_rounding(rows) * (jnp.sqrt(squares) @ jnp.abs(rows).T) ** 2
            squares = jnp.maximum(((rows @ gramians) * rows).sum(-1), 0) + rounding
        return raised(jnp.sqrt(weights) @ jnp.sqrt(squares + tiny(squares)), gramians)

    def range(self, start: Start, others: Array, rows: Array | None = None) -> Interval:
        """That of the states, or of some rows of `z`. `others` gives its rest from `z(0)`."""
        transition, generators, slack = self.transition, self.generators, self.doubt()
        if rows is not None:
            own, whole = rows[:, : len(transition)], jnp.vstack([transition, others])
            sizes = jnp.append(self.sizes(start), jnp.abs(others) @ start.size)
            slack = self.doubt(own) + 2 * product_rounding(rows) * (jnp.abs(rows) @ sizes)
            transition, generators = rows @ whole, own @ generators
        box, radius = start.range(transition), jnp.abs(generators).sum(1)
        slack = lax.stop_gradient(slack + summing_error(generators.shape[1], radius.dtype) * radius)
        return widened(between(box.lower - radius, box.upper + radius), 2, slack, slack)

    def moved(
        self, matrix: Array, others: Array, added: Array, error: Array, sizes: Array
    ) -> Carried:
        """After a step, whose `matrix` has a row for each state. `sizes` bounds `z` before it."""
        n, count = len(matrix), added.shape[1]
        own, fixed = matrix[:, :n], lax.stop_gradient(matrix)
        generators, reach = own @ self.generators, jnp.abs(fixed) @ sizes
        # The square of an error must not underflow.
        error = raised(error + product_rounding(matrix) * reach, matrix) + tiny(error) ** 0.45
        # Equal weights for the errors keep the units of the states out of it.
        fresh = [jnp.diag(error * error), jnp.zeros_like(self.gramians[1])]
        weights: list[Any] = [n, 0]
        if count:
            parts = lax.stop_gradient(jnp.abs(generators))
            radius = parts.sum(1) + jnp.abs(lax.stop_gradient(added)).sum(1) + error
            shares, places = lax.top_k(-(parts / radius[:, None]).max(0).astype("float32"), count)
            shares, old = (
                2.0**-40 - shares.astype(error.dtype),
                lax.stop_gradient(generators[:, places]),
            )
            fresh[1], weights[1] = (old / shares) @ old.T, shares.sum()
            generators = generators.at[:, places].set(added)
        roots = jnp.sqrt(jnp.diagonal(self.gramians, axis1=1, axis2=2)) @ jnp.abs(fixed[:, :n]).T
        gramians = fixed[:, :n] @ self.gramians @ fixed[:, :n].T + jnp.stack(fresh)
        squares = roots**2 + jnp.diagonal(jnp.stack(fresh), axis1=1, axis2=2)
        rounding = 4 * n * summing_error(n + count, error.dtype) * squares + n * tiny(error) ** 0.9
        gramians = (gramians + gramians.mT) / 2 + rounding[..., None] * jnp.eye(
            n, dtype=error.dtype
        )
        total = (self.weights + jnp.array(weights, error.dtype)) * (
            1 + summing_error(count, error.dtype)
        )
        return Carried(matrix @ jnp.vstack([self.transition, others]), generators, gramians, total)
