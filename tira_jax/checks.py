"""Small checks of what users pass, which many layers share."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PyTree

Numbers = ArrayLike | Sequence["Numbers"]
"""A number, an array, or nested lists of those, as users write them."""


def is_traced(*trees: PyTree) -> bool:
    """Whether a value is hidden by `jit`, `vmap` or `grad`, so that it cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < 1 or value % 1:
        raise ValueError(f"{name} must be a positive integer, but it is {value!r}.")
    return int(value)  # pyright: ignore[reportArgumentType]


def checked_key(key: Array | int) -> Array:
    """A JAX random key, from a key of either style or from a seed."""
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if getattr(key, "dtype", None) == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be a JAX random key such as jax.random.key(0), but it is {key!r}.")


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether a function takes so many positional arguments, or has no signature to tell."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True
