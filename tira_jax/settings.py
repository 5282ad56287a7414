"""The settings of JAX that the library's own code needs, whatever the user has chosen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree


@contextmanager
def usual_promotion() -> Iterator[None]:
    """Within this, shapes and dtypes are promoted as by default, however strict the user has made
    JAX. The library's own code relies on that. It is also a decorator."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextmanager
def own_settings() -> Iterator[None]:
    """What the library traces under: the usual promotion, and products that keep all their digits.

    By default a GPU multiplies float32 matrices with 11 bits, and a TPU with 8. That is far more
    error than any margin or tolerance here allows for. Rules for derivatives need it too, since
    they are traced after a job has returned. It is also a decorator.
    """
    with jax.default_matmul_precision("highest"), usual_promotion():
        yield


def for_another_thread(work: Callable[..., Any]) -> Callable[..., Any]:
    """`work` for another thread, which does not inherit this one's settings of JAX."""
    wide = jax.dtypes.canonicalize_dtype(float) == np.float64

    def in_context(*arguments: PyTree) -> Any:
        with jax.enable_x64(wide), usual_promotion():
            return work(*arguments)

    return in_context
