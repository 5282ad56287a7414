"""Check and convert the boxes that users give."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np

from ..checks import is_traced
from ..interval import Interval, as_interval, between, float_dtype


def state_and_input(x: Any, p: Any, name: str = "x0") -> tuple[Interval, Interval, tuple[int, ...]]:
    """Both as boxes of one dtype, and the shape to which their batch axes broadcast."""
    x = as_interval(x, name)
    if p is None:
        p = between(*[np.zeros(0, x.dtype)] * 2)
        dtype = float_dtype(x.dtype)
    else:
        # Python numbers have no dtype of their own.
        typed = isinstance(p, Interval) or hasattr(p, "dtype")
        p = as_interval(p, "p")
        dtype = float_dtype(x.dtype, p.dtype) if typed else float_dtype(x.dtype)
    x, p = jax.tree.map(lambda bound: _vector(bound, dtype), (x, p))
    if x.shape[-1] == 0:
        raise ValueError(f"{name} has no entries. Give a bound for each state.")
    try:
        return x, p, np.broadcast_shapes(x.shape[:-1], p.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{name} is a batch of shape {x.shape[:-1]} and p one of shape {p.shape[:-1]}, which "
            "do not broadcast. Give one p for all boxes or one for each, with its entries along "
            "the last axis and not as a column."
        ) from None


def _vector(bound: Any, dtype: Any) -> Any:
    if is_traced(bound) and any((sharding := jax.typeof(bound).sharding).spec):
        # Tiles are cut across the shards of an explicit mesh, so each device needs every box.
        bound = jax.sharding.reshard(bound, sharding.update(spec=jax.sharding.PartitionSpec()))
    bound = bound if bound.dtype == dtype else bound.astype(dtype)
    return bound if bound.ndim else bound[None]
