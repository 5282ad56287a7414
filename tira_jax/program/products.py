"""Matrix products and convolutions: their precision, and the dtype in which they add."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import DTypeLike

from ..checks import usual_promotion

HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


@contextmanager
def highest_precision() -> Iterator[None]:
    """Within this, every product that is traced keeps all the digits of its dtype.

    By default a GPU multiplies float32 matrices with 11 bits, and a TPU with 8. That is far more
    error than any margin or tolerance here allows for. It is also a decorator. Rules for
    derivatives are traced after a job has returned, so it restores the usual promotion too.
    """
    with jax.default_matmul_precision("highest"), usual_promotion():
        yield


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
