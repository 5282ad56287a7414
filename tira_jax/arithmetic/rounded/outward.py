"""Move bounds outward, and the few operations that others are built from.

XLA has no directed rounding, so a bound is computed to nearest and then moved by a margin. A
margin depends on the size of the bound, which also stops XLA from regrouping one operation
with the next. XLA reads and writes subnormal numbers as zero (it "flushes" them), so margins
have an absolute part too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from ...interval import Interval, between, is_interval, lift
from ..interval import algebra, linear
from ..interval.bounds import WHOLE, Value, choose, ends, is_empty, magnitude
from ..interval.gradients import with_finite_slopes
from .ulps import ulp_margin

_CONTRACTIONS = 16
"""Turns of Krawczyk's iteration. Each gives a valid enclosure, so this decides only tightness."""


def widened(x: Interval, units: int, below: Any = None, above: Any = None) -> Interval:
    """`x`, moved outward by `units * eps` of each bound and by absolute margins."""
    limits = jnp.finfo(x.dtype)

    def moved(bound: Array, extra: ArrayLike | None, sign: int) -> Array:
        flushed = limits.tiny if extra is None else extra + limits.tiny
        step = lax.stop_gradient(jnp.abs(bound)) * (units * limits.eps) + flushed
        result = bound + step if sign > 0 else bound - step
        # Where the error has no bound, the computed value may be `inf - inf`.
        traced = isinstance(extra, jnp.ndarray)
        return jnp.where(extra == np.inf, sign * np.inf, result) if traced else result

    # A bound that overflowed towards the inside stands for some very large number.
    lower, upper = jnp.minimum(x.lower, limits.max / 8), jnp.maximum(x.upper, limits.min / 8)
    return between(moved(lower, below, -1), moved(upper, above, 1))


def normal(x: Value) -> Any:
    """A value with subnormal numbers moved outward, since XLA would read them as zero."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    limits = jnp.finfo(x.dtype)
    if isinstance(x, np.ndarray) and not ((x != 0) & (np.abs(x) < limits.tiny)).any():
        return x

    def moved(bound: Array, sign: int) -> Array:
        bits = lax.bitcast_convert_type(lax.stop_gradient(bound), f"int{limits.bits}")
        size = bits & (2 ** (limits.bits - 1) - 1)
        outward = (bits < 0) == (sign < 0)
        rounded = jnp.where(outward, sign * limits.tiny, 0)
        return jnp.where((size > 0) & (size < 2**limits.nmant), rounded, bound)

    return between(moved(lift(x).lower, -1), moved(lift(x).upper, 1))


def as_typed(x: Array, dtype: DTypeLike) -> Value:
    """Numbers that were rounded to a narrower `dtype`, widened to hold what was written too.

    One that does not need its last 8 bits, such as 0.75 or 1000, is taken to be exact.
    """
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    limits = jnp.finfo(dtype)
    short = lax.reduce_precision(x, jnp.finfo(x.dtype).nexp, limits.nmant - 8) == x
    doubt = jnp.where(short, 0, 0.51 * float(limits.eps) * jnp.abs(x))
    return between(x - doubt, x + doubt)


def add(a: Value, b: Value) -> Interval:
    return widened(algebra.add(lift(a), lift(b)), 1)


def subtract(a: Value, b: Value) -> Interval:
    return widened(algebra.subtract(lift(a), lift(b)), 1)


def quotient(box: Interval, top: Value, bottom: Value) -> Interval:
    """Widen a computed quotient. XLA may multiply by a reciprocal, and flush that to zero."""
    tiny = jnp.finfo(box.dtype).tiny
    sizes = [abs(end) for end in ends(lift(bottom))]
    huge = [(size > 1 / tiny) & (size < np.inf) for size in sizes]
    if isinstance(bottom, np.ndarray) and not huge[0].any():
        return widened(box, ulp_margin("div", box.dtype))
    lost = jnp.where(huge[0] | huge[-1], lax.stop_gradient(magnitude(lift(top))) * (2 * tiny), 0)
    return widened(box, ulp_margin("div", box.dtype), lost, lost)


def divide(a: Value, b: Value) -> Interval:
    return quotient(with_finite_slopes(algebra.divide, {}, (a, b), lifted=True), a, b)


def summing_error(terms: int, dtype: DTypeLike) -> float:
    """The error of a sum of products, in any order, as a part of the sum of their sizes."""
    share = (terms + 2) * float(jnp.finfo(dtype).eps)
    return share if share < 0.25 else math.inf


def summed(box: Interval, terms: int, below: Array, above: Array) -> Interval:
    """Widen a computed sum, given the sum of the sizes of the terms of each bound."""
    limits = jnp.finfo(box.dtype)
    error, flushed = summing_error(terms, box.dtype), 2 * terms * float(limits.tiny)

    def slack(size: Array) -> Array:
        # In another order, a partial sum of such sizes may overflow.
        return jnp.where(size > limits.max / 4, np.inf, jnp.where(size > 0, error * size, 0))

    below, above = lax.stop_gradient((below, above))
    return widened(box, 1, slack(below) + flushed, slack(above) + flushed)


def products(product: Callable[..., Interval], terms: int, a: Value, b: Value) -> Interval:
    """An interval rule for sums of `terms` products, with rounding."""
    size = product(*lax.stop_gradient((magnitude(lift(a)), lift(magnitude(lift(b)))))).upper
    # The rule may split each factor by sign, which makes four sums.
    return summed(product(a, b if is_interval(a) else lift(b)), 4 * terms, size, size)


def matmul(a: Value, b: Value) -> Interval:
    return products(linear.matmul, a.shape[1], a, b)


def solve(a: Interval, b: Interval) -> Interval:
    """Every solution for one matrix and some columns, by Krawczyk's contraction.

    With `R` any approximate inverse, the error `e` of an approximate solution `x` obeys
    `e = R (b - A x) + (I - R A) e`.
    """
    eye = jnp.eye(len(a), dtype=a.dtype)
    usable = jnp.isfinite(jnp.linalg.inv(lax.stop_gradient(a.center))).all()
    usable &= jnp.isfinite(a.center).all()
    inverse = jnp.linalg.inv(jnp.where(usable, a.center, eye))
    x = jnp.matmul(inverse, jnp.nan_to_num(b.center, posinf=0, neginf=0), precision="highest")
    x = jnp.nan_to_num(x, posinf=0, neginf=0)
    step, rest = matmul(inverse, subtract(b, matmul(a, x))), subtract(eye, matmul(inverse, a))
    norm = matmul(magnitude(rest), jnp.ones((len(a), 1), a.dtype)).upper.max()
    usable &= norm < 1 - 2.0**-10
    size = jnp.broadcast_to(2 * magnitude(step).max(0) / jnp.where(usable, 1 - norm, 1), x.shape)
    error = lax.fori_loop(
        0, _CONTRACTIONS, lambda _, e: add(step, matmul(rest, e)), between(-size, size)
    )
    return choose(usable | is_empty(a).any(), add(x, error), WHOLE)
