"""Check and convert the boxes and sets that users give."""

from __future__ import annotations

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, DTypeLike, PyTree

from ..checks import is_traced
from ..interval import Interval, between, float_dtype
from ..layout import Layout, Layouts, is_tree, read_box
from ..result import Result
from ..sets.base import AbstractSet
from ..sets.named import NamedSet
from ..sets.polynomial import PolynomialSet


class Given(NamedTuple):
    """The initial states and the inputs, as boxes of vectors in one dtype."""

    x: Interval
    p: Interval
    batch: tuple[int, ...]
    """The shape to which their leading axes broadcast."""
    layouts: Layouts
    initial: PolynomialSet | None
    """The set of states, if it is not all of `x`."""


def state_and_input(x: PyTree, p: PyTree, name: str = "x0") -> Given:
    x, layout, initial = _states(x, name)
    if p is None:
        p, names = between(*[np.zeros(0, x.dtype)] * 2), Layout(symbol="p")
        dtype = float_dtype(x.dtype)
    elif isinstance(p, AbstractSet):
        raise TypeError(f"p must be a box, not a {type(p).__name__}. Pass its box, as p.box.")
    else:
        # Python numbers have no dtype of their own.
        parts = jax.tree.leaves(p) if is_tree(p) else [p]
        typed = any(hasattr(part, "dtype") for part in parts)
        p, names = read_box(p, "p", "p")
        dtype = float_dtype(x.dtype, p.dtype) if typed else float_dtype(x.dtype)
    x, p = jax.tree.map(lambda bound: _vector(bound, dtype), (x, p))
    if x.shape[-1] == 0:
        raise ValueError(f"{name} has no entries. Give a bound for each state.")
    try:
        batch = np.broadcast_shapes(x.shape[:-1], p.shape[:-1])
    except ValueError:
        raise ValueError(
            f"{name} is a batch of shape {x.shape[:-1]} and p one of shape {p.shape[:-1]}, which "
            "do not broadcast. Give one p for all boxes or one for each, with its entries along "
            "the last axis and not as a column."
        ) from None
    initial = jax.tree.map(lambda part: _vector(part, dtype), initial)
    return Given(x, p, batch, Layouts(layout, names), initial)


def _states(x: PyTree, name: str) -> tuple[Interval, Layout, PolynomialSet | None]:
    if isinstance(x, Result):
        raise TypeError(f"{name} is a Result. Pass its .set, or its .box.")
    if isinstance(x, NamedSet):
        box, _, initial = _states(x.states, name)
        return box, x.layout, initial
    if not isinstance(x, AbstractSet):
        return *read_box(x, name), None
    states = x.as_polynomial()
    return states.box, x.layout, states.as_start() if states is x else states


def _vector(bound: Array, dtype: DTypeLike) -> Array:
    if is_traced(bound) and any((sharding := jax.typeof(bound).sharding).spec):
        # Tiles are cut across the shards of an explicit mesh, so each device needs every box.
        bound = jax.sharding.reshard(bound, sharding.update(spec=jax.sharding.PartitionSpec()))
    bound = bound if bound.dtype == dtype else bound.astype(dtype)
    return bound if bound.ndim else bound[None]
