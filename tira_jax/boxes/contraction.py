"""Contraction matrices from bounds on the Jacobian, for single states and for blocks of them."""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.bounds import magnitude
from ..arithmetic.interval.gradients import with_finite_slopes
from ..interval import Interval

Blocks = tuple[tuple[int, ...], ...]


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


def _largest_eigenvalue(matrices: Array) -> Array:
    return jnp.linalg.eigvalsh((matrices + matrices.mT) / 2)[..., -1]


def _bound(part: Interval, norm: float, logarithmic: bool) -> Array:
    """The most that the induced norm, or the logarithmic norm, is on an interval matrix."""
    sizes = componentwise(part) if logarithmic else magnitude(part)
    if norm != 2:
        return sizes.sum(0 if norm == 1 else 1).max()
    matrices = jnp.stack([part.center, part.radius, sizes])
    bounded = jnp.isfinite(matrices).all((1, 2))
    matrices = jnp.where(bounded[:, None, None], matrices, 0)
    if logarithmic:
        measures = _largest_eigenvalue(matrices)
    else:
        measures = _root(_largest_eigenvalue(matrices.mT @ matrices))
    center, radius, whole = jnp.where(bounded, measures, jnp.inf)
    # Both measures are subadditive, and grow with the sizes of the entries.
    return jnp.minimum(center + radius, whole)


def blockwise(jacobian: Interval, blocks: Blocks, norm: float, discrete: bool) -> Array:
    """The norms of the blocks; on the diagonal in continuous time, the logarithmic ones."""
    return jnp.array(
        [
            [_bound(jacobian[np.ix_(a, b)], norm, a is b and not discrete) for b in blocks]
            for a in blocks
        ]
    )
