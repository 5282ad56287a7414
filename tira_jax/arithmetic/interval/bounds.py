"""Pieces that many rules share."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike, PyTree

from ...interval import Interval, between, lift

Value = Interval | Array | np.ndarray
"""What interval arithmetic computes with: an interval, or an array that is known exactly."""

WHOLE = between(-np.inf, np.inf)
EMPTY = between(np.nan, np.nan)


def as_box(x: Value) -> Interval:
    """An interval whose bounds are JAX arrays, also if `x` is exact or a NumPy constant."""
    return lift(jax.tree.map(jnp.asarray, x))


def choose(condition: ArrayLike, yes: Interval, no: Interval) -> Interval:
    return between(
        jnp.where(condition, yes.lower, no.lower), jnp.where(condition, yes.upper, no.upper)
    )


def is_empty(x: Interval) -> Array:
    return (x.lower != x.lower) & (x.upper != x.upper)


def holds_zero(x: Interval) -> Array:
    return (x.lower <= 0) & (x.upper >= 0)


def magnitude(x: Interval) -> Array:
    """The largest absolute value."""
    return jnp.maximum(-x.lower, x.upper)


def everything(dtype: DTypeLike) -> Interval:
    """All the values of a dtype."""
    if dtype == bool:
        return between(False, True)
    if jnp.issubdtype(dtype, jnp.floating):
        return WHOLE
    return between(np.array(jnp.iinfo(dtype).min, dtype), np.array(jnp.iinfo(dtype).max, dtype))


def span(*values: ArrayLike) -> Interval:
    if len(values) == 2 and all(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in values):
        return between(*_in_order(*values))
    return between(reduce(jnp.minimum, values), reduce(jnp.maximum, values))


@jax.custom_jvp
def _in_order(a: Array, b: Array) -> tuple[Array, Array]:
    return jnp.minimum(a, b), jnp.maximum(a, b)


@_in_order.defjvp
def _in_same_order(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
    """Equal bounds keep their places, so that a box of no width can grow."""
    result, crossed = _in_order(*values), values[0] > values[1]
    da, db = (jnp.asarray(d, result[0].dtype) for d in tangents)
    return result, (jnp.where(crossed, db, da), jnp.where(crossed, da, db))


def hull(a: Interval, b: Interval) -> Interval:
    """The hull, to which an empty interval adds nothing."""
    both = between(jnp.minimum(a.lower, b.lower), jnp.maximum(a.upper, b.upper))
    if not jnp.issubdtype(both.dtype, jnp.floating):
        return both
    return choose(is_empty(a), b, choose(is_empty(b), a, both))


def hull_along(x: Interval, axis: int) -> Interval:
    """The hull of the intervals along an axis."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return between(x.lower.min(axis), x.upper.max(axis))
    empty = is_empty(x)
    x = choose(empty, between(np.inf, -np.inf), x)
    return choose(empty.all(axis), EMPTY, between(x.lower.min(axis), x.upper.max(axis)))


def clipped(x: Interval, low: ArrayLike | None, high: ArrayLike | None) -> Interval:
    """`x` with each bound moved into `[low, high]`. A zero at a limit takes the limit's sign."""

    def move(bound: Array) -> Array:
        bound = jnp.where(bound <= low, low, bound) if low is not None else bound
        return jnp.where(bound >= high, high, bound) if high is not None else bound

    return between(move(x.lower), move(x.upper))


def ends(x: Interval) -> tuple[Array, ...]:
    return (x.lower,) if x.lower is x.upper else (x.lower, x.upper)


def corners(function: Callable[[Array, Array], Array], a: Interval, b: Interval) -> Interval:
    """The range of a function that is monotone in each argument while the other is fixed."""
    return span(*(function(u, v) for u in ends(a) for v in ends(b)))


def rising(function: Callable[..., ArrayLike]) -> Callable[..., Interval]:
    """The rule for a function that never decreases in any argument."""

    def rule(*args: Interval, **params: object) -> Interval:
        lower = function(*(x.lower for x in args), **params)
        return between(lower, function(*(x.upper for x in args), **params))

    return rule


def flipped(x: Interval) -> Interval:
    return between(x.upper, x.lower)
