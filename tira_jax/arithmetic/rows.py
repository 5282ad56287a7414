"""Take an array apart into rows, in a way that is quick in reverse mode too."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from .adjoints import Arrays, linear_map

_MOST_FUSED = 8
"""XLA fuses a stack of up to this many rows into one loop, which does not vectorise."""


def _slices(x: Any) -> list[Any]:
    return [lax.index_in_dim(x, k, keepdims=False) for k in range(len(x))]


rows = jax.custom_jvp(_slices)


@rows.defjvp
def _tangents(values: Arrays, tangents: Arrays) -> tuple[Any, Any]:
    parts = rows(*values)
    return parts, parts and linear_map(lambda _, d: _slices(*d), _joined, values, tangents, parts)


def _joined(like: Arrays, parts: Arrays) -> Arrays:
    if len(parts) > _MOST_FUSED:
        return [jnp.stack(parts)]
    (whole,) = like  # Updates of zeros would be fused too.
    for k, part in enumerate(parts):
        whole = lax.dynamic_update_index_in_dim(whole, part, k, 0)
    return [whole]
