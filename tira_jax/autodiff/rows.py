"""Take an array apart into rows, in a way that is quick in reverse mode too."""

from __future__ import annotations

from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .adjoints import Arrays, linear_map

_MOST_FUSED = 8
"""XLA fuses a stack of up to this many rows into one loop, which does not vectorise."""
_FEW_ROWS, _MOST_HALVED = 64, 1024
"""Up to the first, rows are compared one by one, each of which adds an operation to compile."""


def largest_row(x: Array) -> Array:
    """The maximum along the first axis. A second axis, if any, is the batch."""
    # XLA vectorises this along the batch, and does not do so for a reduction.
    if x.ndim == 1 or len(x) > _MOST_HALVED:
        return x.max(0)
    while len(x) > _FEW_ROWS:
        half = (len(x) + 1) // 2
        x = jnp.maximum(x[:half], x[-half:])
    return reduce(jnp.maximum, x)


def _slices(x: Array) -> list[Array]:
    return [lax.index_in_dim(x, k, keepdims=False) for k in range(len(x))]


rows = jax.custom_jvp(_slices)


@rows.defjvp
def _tangents(values: Arrays, tangents: Arrays) -> tuple[PyTree, PyTree]:
    parts = rows(*values)
    return parts, parts and linear_map(lambda _, d: _slices(*d), _joined, values, tangents, parts)


def _joined(like: Arrays, parts: Arrays) -> Arrays:
    if len(parts) > _MOST_FUSED:
        return [jnp.stack(parts)]
    (whole,) = like  # Updates of zeros would be fused too.
    for k, part in enumerate(parts):
        whole = lax.dynamic_update_index_in_dim(whole, part, k, 0)
    return [whole]
