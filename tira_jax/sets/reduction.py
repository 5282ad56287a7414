"""Keep a zonotope to a fixed number of generators, while inputs add to it at every step.

What an input adds in one step is nearly parallel to what it added in the step before. Such
generators can be merged at little loss, where boxing them would lose their direction.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, eps, ratio, tiny


def absorbed(generators: Array, added: Array, box: Array) -> Array:
    """As many generators, whose zonotope holds the sum of theirs, of `added` and of a box.

    The smallest make room. Each lengthens the one that is most nearly parallel to it, and what is
    left of it joins the box. Sizes and angles are measured where the zonotope is round, so that
    neither units nor a thin shape matter. Any choice is sound, since the rest is computed.
    """
    n, count = generators.shape
    leaving = n + added.shape[1]
    rounded = _made_round(generators, jnp.abs(added).sum(1) + box)
    squares = (rounded**2).sum(0) + tiny(rounded) ** 0.5
    places = lax.top_k(-lax.stop_gradient(squares).astype("float32"), leaving)[1]
    gone = places[:, None] == jnp.arange(count)
    picks = gone.T.astype(rounded.dtype)
    overlap = jnp.where(gone.any(0), 0, dot(dot(rounded, picks).T, rounded))
    partner = jnp.argmax(lax.stop_gradient(overlap**2 / squares), 1)[:, None] == jnp.arange(count)
    shares = jnp.where(partner, ratio(overlap, squares), 0)

    old, taken = dot(generators, picks), dot(generators, shares.T)
    longer = generators * (1 + jnp.abs(shares).sum(0))
    # The rounding of the rest, and of the generators that were lengthened.
    changed = jnp.where(partner.any(0), jnp.abs(longer), 0).sum(1) + jnp.abs(old).sum(1)
    box += jnp.abs(old - taken).sum(1) + 2 * summing_error(leaving, box.dtype) * changed
    box = box * (1 + summing_error(count + leaving, box.dtype)) + count * tiny(box)
    return longer.at[:, places].set(jnp.hstack([added, jnp.diag(box)]))


def _made_round(generators: Array, box: Array) -> Array:
    """The generators in coordinates in which, with the box, they spread alike in all directions."""
    sizes = jnp.abs(generators).sum(1) + box
    scaled, box = ratio(generators, sizes[:, None]), ratio(box, sizes)
    spread = dot(scaled, scaled.T) + jnp.diag(box**2 + 64 * eps(box))
    return solve_triangular(jnp.linalg.cholesky(spread, symmetrize_input=False), scaled, lower=True)
