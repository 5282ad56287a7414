"""Check and convert the boxes and times that users give."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..arithmetic.interval import Interval, as_interval, between, float_dtype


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


def times(t0: Any, t1: Any, ts: Any, discrete: bool, dtype: Any) -> tuple[Any, Any, Any]:
    """`(t0, t1, ts)` as arrays of `dtype`. They stay in NumPy unless they are traced."""
    t0 = _time(t0, "t0", 0, discrete, dtype)
    if ts is not None:
        ts = _time(ts, "ts", 1, discrete, dtype)
    if t1 is None and ts is not None and len(ts):
        t1 = ts[-1]
    elif t1 is None and discrete:
        t1 = t0 + 1
    elif t1 is None:
        raise ValueError("A continuous system needs a final time. Pass t1=... or ts=[...].")
    t1 = _time(t1, "t1", 0, discrete, dtype)
    if not is_traced(t0, t1) and t1 < t0:
        raise ValueError(f"t1={t1} is before t0={t0}. Give t1 >= t0; to go back in time, negate f.")
    if ts is not None and not is_traced(t0, t1, ts) and (np.diff([t0, *ts, t1]) < 0).any():
        raise ValueError(f"ts must increase and lie between t0={t0} and t1={t1}. Sort or trim it.")
    return t0, t1, ts


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def _time(value: Any, name: str, ndim: int, discrete: bool, dtype: Any) -> Any:
    traced = is_traced(value)
    array = jnp.asarray(value) if traced else np.asarray(value)
    if array.ndim != ndim or array.dtype.kind not in "fiu":
        wanted = "a sequence of times" if ndim else "one number (use ts for several times)"
        raise ValueError(f"{name} must be {wanted}, but it is {value!r}.")
    if not traced and not np.isfinite(array).all():
        raise ValueError(f"{name} is NaN or infinite. Give a finite time.")
    if discrete and array.dtype.kind == "f" and (traced or (array % 1).any()):
        raise ValueError(f"A discrete system has integer times, but {name} is {value!r}.")
    return array.astype(dtype)
