"""Matrix products and convolutions: their precision, and the dtype in which they add."""

from __future__ import annotations

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import DTypeLike

HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def working_dtype(a: np.dtype, b: np.dtype, result: np.dtype) -> np.dtype:
    """The dtype in which to multiply and add, before a last conversion to `result`.

    `preferred_element_type` may widen the factors, or round the sum. A sum of Booleans is
    their "or", which is whether their count is not zero.
    """
    if result == bool and a == b == bool:
        return np.dtype(np.int32)
    floats = [dtype for dtype in (result, a, b) if jnp.issubdtype(dtype, jnp.floating)]
    return max(floats or [result, a, b], key=lambda dtype: dtype.itemsize)


def plain(params: Mapping[str, object], dtype: DTypeLike) -> dict[str, object]:
    """The parameters of a product whose factors and result all have `dtype`."""
    return {**params, "precision": HIGHEST, "preferred_element_type": dtype}
