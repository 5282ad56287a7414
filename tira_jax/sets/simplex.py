"""Small linear programs inside compiled code, where SciPy cannot be called.

Nothing rests on their being solved well. Any multipliers that are not negative prove a bound, which
the callers compute with its rounding; poor ones only make it loose.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.taylor.model import dot

_ROUNDINGS = 8
"""In units of `eps`: a violation or a pivot so small, beside its terms, is taken for zero."""


def best_vertices(
    A: Float[Array, "k n"], b: Float[Array, " k"], directions: Float[Array, "*count n"], size: float
) -> tuple[Float[Array, "*count n"], Float[Array, "*count k"]]:
    """Maximise each `d @ x` over `A @ x <= b` and `|x| <= size`: the points and the multipliers.

    This is the dual simplex method. It starts from the best corner of the cube, and swaps the most
    violated row for the one whose multiplier first falls to zero. It has no derivative.
    """
    A, b, directions = lax.stop_gradient((A, b, directions))
    (k, n), eye = A.shape, jnp.eye(A.shape[1], dtype=A.dtype)
    rows, limits = jnp.vstack([A, eye, -eye]), jnp.append(b, jnp.full(2 * n, size, b.dtype))
    noise, tiny = _ROUNDINGS * jnp.finfo(A.dtype).eps, jnp.finfo(A.dtype).tiny

    def solve(d: Array) -> tuple[Array, Array]:
        def pivot(state: tuple[Array, ...]) -> tuple[Array, ...]:
            basis, _, _, _, count = state
            inverse = jnp.linalg.inv(rows[basis])
            x, y = dot(inverse, limits[basis]), jnp.maximum(dot(d, inverse), 0)
            terms = dot(jnp.abs(rows), dot(jnp.abs(inverse), jnp.abs(limits[basis])))
            violation = (dot(rows, x) - limits) / (terms + jnp.abs(limits) + tiny)
            entering = violation.at[basis].set(0).argmax()
            rates = dot(rows[entering], inverse)
            usable = rates > noise * dot(jnp.abs(rows[entering]), jnp.abs(inverse))
            # Among multipliers that are zero already, the nudge prefers the firmest pivot.
            nudge = noise * dot(jnp.abs(d) + noise * jnp.abs(d).max(), jnp.abs(inverse))
            leaving = jnp.where(usable, (y + nudge) / rates, jnp.inf).argmin()
            going = (violation[entering] > noise) & usable.any()
            multipliers = jnp.zeros_like(limits).at[basis].set(y)[:k]
            return basis.at[leaving].set(entering.astype("int32")), x, multipliers, going, count + 1

        corner = k + jnp.arange(n, dtype="int32") + jnp.where(d < 0, n, 0).astype("int32")
        start = corner, jnp.zeros_like(d), jnp.zeros_like(b), jnp.array(True), jnp.int32(0)
        # It takes a few pivots for each state. The limit ends a cycle.
        found = lax.while_loop(lambda state: state[3] & (state[4] < 8 * n + k + 16), pivot, start)
        return jnp.nan_to_num(found[1], posinf=0, neginf=0), jnp.nan_to_num(found[2], posinf=0)

    return jnp.vectorize(solve, signature="(n)->(n),(k)")(directions)


def with_slopes_of_optimum(
    bound: Array, A: Array, b: Array, directions: Array, vertices: Array, multipliers: Array
) -> Array:
    """`bound`, with the derivative of the optimum, which is that of the Lagrangian."""
    lagrangian = dot(multipliers, b) + ((directions - dot(multipliers, A)) * vertices).sum(-1)
    return lax.stop_gradient(bound) + jnp.nan_to_num(lagrangian - lax.stop_gradient(lagrangian))
