"""Contraction matrices from bounds on the Jacobian, for single states and for blocks of them."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval import Interval
from ..arithmetic.rules.gradients import with_finite_slopes

Blocks = Sequence[Sequence[int]]


def magnitude(x: Interval) -> Array:
    return jnp.maximum(-x.lower, x.upper)


def componentwise(jacobian: Interval) -> Array:
    """Upper bounds on the diagonal, and sizes off it. Trailing axes are lanes."""
    diagonal = np.eye(len(jacobian), dtype=bool)[(..., *[None] * (jacobian.ndim - 2))]
    return jnp.where(diagonal, jacobian.upper, magnitude(jacobian))


def _root(x: Array) -> Array:
    return with_finite_slopes(jnp.sqrt, {}, (jnp.maximum(x, 0),))


def block_norms(x: Array, blocks: Blocks, norm: float) -> Array:
    """The norm of each block of a vector with no negative entry."""
    parts = [x[np.array(block)] for block in blocks]
    if norm == 2:
        return _root(jnp.stack([jnp.sum(part**2) for part in parts]))
    return jnp.stack([part.sum() if norm == 1 else part.max() for part in parts])


def _largest_eigenvalue(matrix: Array) -> Array:
    return jnp.linalg.eigvalsh((matrix + matrix.T) / 2)[-1]


def _bound(part: Interval, norm: float, logarithmic: bool) -> Array:
    """The most that the induced norm, or the logarithmic norm, is on an interval matrix."""
    sizes = componentwise(part) if logarithmic else magnitude(part)
    if norm != 2:
        return sizes.sum(0 if norm == 1 else 1).max()
    bounded = jnp.isfinite(part.width).all()
    center, radius, sizes_ = (jnp.where(bounded, m, 0) for m in (part.center, part.radius, sizes))
    # Both measures are subadditive, and grow with the sizes of the entries.
    if logarithmic:
        split, whole = sum(map(_largest_eigenvalue, (center, radius))), _largest_eigenvalue(sizes_)
    else:
        a, b, whole = (_root(_largest_eigenvalue(m.T @ m)) for m in (center, radius, sizes_))
        split = a + b
    return jnp.where(bounded, jnp.minimum(split, whole), jnp.inf)


def blockwise(jacobian: Interval, blocks: Blocks, norm: float, discrete: bool) -> Array:
    """The norms of the blocks; on the diagonal in continuous time, the logarithmic ones."""
    return jnp.array(
        [
            [_bound(jacobian[np.ix_(a, b)], norm, a is b and not discrete) for b in blocks]
            for a in blocks
        ]
    )
