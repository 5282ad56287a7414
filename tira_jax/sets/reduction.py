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
    left of it lengthens them all a little. Sizes and angles are measured where the zonotope is
    round, so that neither units nor a thin shape matter. Any choice is sound, since what it misses
    is computed and joins the box.
    """
    n, count = generators.shape
    rounded = _made_round(generators, jnp.abs(added).sum(1) + box)
    squares = (rounded**2).sum(0) + tiny(rounded) ** 0.5
    places = lax.top_k(-lax.stop_gradient(squares).astype("float32"), n + added.shape[1])[1]
    staying = jnp.where((places[:, None] == jnp.arange(count)).any(0), 0, rounded)
    overlap = dot(rounded[:, places].T, staying)
    partner = jnp.argmax(lax.stop_gradient(overlap**2 / squares), 1)[:, None] == jnp.arange(count)
    shares = jnp.where(partner, ratio(overlap, squares), 0)
    shares += overlap - dot(dot(shares, staying.T), staying)

    old, longer = generators[:, places], generators * (1 + jnp.abs(shares).sum(0))
    box += jnp.abs(old - dot(generators, shares.T)).sum(1)
    # The rounding of that difference, and of the generators that were lengthened.
    slack = summing_error(count + len(places), box.dtype)
    used = dot(jnp.abs(generators), jnp.abs(shares).sum(0)) + jnp.abs(old).sum(1)
    box = (box + 2 * eps(box) * jnp.abs(longer).sum(1) + 2 * slack * used) * (1 + slack)
    return longer.at[:, places].set(jnp.hstack([added, jnp.diag(box + count**2 * tiny(box))]))


def _made_round(generators: Array, box: Array) -> Array:
    """The generators in coordinates in which, with the box, they spread alike in all directions."""
    sizes = jnp.abs(generators).sum(1) + box
    scaled, box = ratio(generators, sizes[:, None]), ratio(box, sizes)
    spread = dot(scaled, scaled.T) + jnp.diag(box**2 + 64 * eps(box))
    # LAPACK would wake its threads for so many columns, which takes far longer than the product.
    factor = jnp.linalg.cholesky(spread, symmetrize_input=False)
    return dot(solve_triangular(factor, jnp.eye(len(box), dtype=box.dtype), lower=True), scaled)
