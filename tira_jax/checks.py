"""Small checks of what users pass, which many layers share."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import jax
from jax.core import Tracer
from jaxtyping import PyTree


def is_traced(*trees: PyTree) -> bool:
    """Whether a value is hidden by `jit`, `vmap` or `grad`, so that it cannot be looked at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def positive_integer(value: object, name: str) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value < 1 or value % 1:
        raise ValueError(f"{name} must be a positive integer, but it is {value!r}.")
    return int(value)  # pyright: ignore[reportArgumentType]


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
