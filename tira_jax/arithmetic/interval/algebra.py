"""Sums, products, quotients and powers."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ...interval import Interval, between, is_interval, lift
from . import bounds
from .bounds import (
    EMPTY,
    WHOLE,
    Value,
    choose,
    clipped,
    corners,
    ends,
    flipped,
    holds_zero,
    hull,
    rising,
)
from .gradients import finite_or_zero

add = rising(jnp.add)


def subtract(a: Interval, b: Interval) -> Interval:
    return between(jnp.subtract(a.lower, b.upper), jnp.subtract(a.upper, b.lower))


def negate(x: Interval) -> Interval:
    return between(-x.upper, -x.lower)


def absolute(x: Interval) -> Interval:
    nearest = jnp.where(x.lower >= 0, x.lower, jnp.where(x.upper >= 0, 0, -x.upper))
    return between(nearest, jnp.maximum(-x.lower, x.upper))


def _or_zero(result: Array, a: Array, b: Array) -> Array:
    """Replace the NaN of `0 * inf`, `0 / 0` or `inf / inf` by 0, but keep that of an operand."""
    return jnp.where((result != result) & (a == a) & (b == b), 0, result)


def multiply(a: Value, b: Value) -> Interval:
    """The product of intervals, or of one and an exact value. Its slopes are finite."""
    a, b = (x.lower if isinstance(x, Interval) and x.lower is x.upper else x for x in (a, b))
    return _multiply(a, b) if is_interval(b) else _multiply(b, a)


@jax.custom_jvp
def _corner_products(a: Value, b: Value) -> Interval:
    """This is most of a solver's work, and a choice is several times as quick as XLA's minimum."""
    a, b = lift(a), lift(b)
    if not jnp.issubdtype(jnp.result_type(a.lower, b.lower), jnp.floating):
        return corners(jnp.multiply, a, b)
    if a.lower is a.upper:
        negative = a.lower < 0
        ordered = (jnp.where(negative, u, v) for u, v in ((b.upper, b.lower), (b.lower, b.upper)))
        return between(*(_or_zero(a.lower * v, a.lower, v) for v in ordered))
    products = [jnp.where(y == y, y, 0) for y in (u * v for u in ends(a) for v in ends(b))]
    lower = reduce(lambda u, v: jnp.where(u < v, u, v), products)
    upper = reduce(lambda u, v: jnp.where(u > v, u, v), products)
    known = reduce(jnp.logical_and, (end == end for end in (*ends(a), *ends(b))))
    return choose(known, between(lower, upper), EMPTY)


@_corner_products.defjvp
def _corner_tangents(values: PyTree, tangents: PyTree) -> tuple[Interval, Interval]:
    """Each bound is the product at one corner. Signs find that corner more cheaply than minima."""
    (a, b), (da, db) = values, tangents

    def end(x: Value, upper: Any) -> Any:
        return jnp.where(upper, x.upper, x.lower) if isinstance(x, Interval) else x

    def change(wants_more: Callable[[Array], Array]) -> Array:
        """`wants_more(slope)` says whether the bound lies at the upper end of a variable."""
        upper = None
        if isinstance(a, Interval):
            left, right = end(b, wants_more(a.lower)), end(b, wants_more(a.upper))
            straddles = (a.lower < 0) & (a.upper > 0)
            inner = jnp.where(a.lower < 0, left, right)
            upper = wants_more(jnp.where(straddles, a.upper * right - a.lower * left, inner))
        u = end(a, upper)
        side = wants_more(u)
        return end(da, upper) * finite_or_zero(end(b, side)) + finite_or_zero(u) * end(db, side)

    return _corner_products(a, b), between(change(lambda s: s < 0), change(lambda s: s >= 0))


_multiply = jax.jit(_corner_products)


def scale(
    operation: Callable[[Array, Array], Array], a: Any, b: Any, signs: np.ndarray
) -> Interval:
    """A product or quotient with a finite constant other than zero, whose sign is known."""
    box, factor = (a, b) if is_interval(a) else (b, a)
    scaled = between(operation(box.lower, factor), operation(box.upper, factor))
    if (signs > 0).all():
        return scaled
    return flipped(scaled) if (signs < 0).all() else choose(signs > 0, scaled, flipped(scaled))


def divide(a: Interval, b: Interval) -> Interval:
    pole = (b.lower < 0) & (b.upper > 0) | (b.lower == 0) & (b.upper == 0)
    if b.lower is not b.upper:
        # A divisor that ends at zero comes to it from one side.
        b = between(jnp.where(b.lower == 0, 0.0, b.lower), jnp.where(b.upper == 0, -0.0, b.upper))
    quotient = corners(lambda u, v: _or_zero(u / v, u, v), a, b)
    return choose(pole & ((a.lower < 0) | (a.upper > 0)), WHOLE, quotient)


def share(a: Interval, b: Interval) -> Interval:
    """`a / (a + b)`, which is monotone in each argument away from its pole."""
    total = add(a, b)
    regular = ~holds_zero(total) & jnp.isfinite(total.width)
    general = divide(a, total)
    # Terms that cancel give +0.0, which lies beyond the pole if the total is otherwise negative.
    general = choose((total.upper == 0) & ((a.upper > 0) | (b.upper > 0)), WHOLE, general)
    general = choose((a.lower >= 0) & (b.lower >= 0), clipped(general, 0, 1), general)
    return choose(regular, corners(lambda u, v: u / (u + v), a, b), general)


def integer_power(x: Interval, y: int) -> Interval:
    if y < 0:
        return divide(lift(jnp.ones((), x.dtype)), integer_power(x, -y))
    return rising(lax.integer_pow)(x if y % 2 else absolute(x), y=y)


def _real_power(x: Interval, y: float) -> Interval:
    power = rising(lambda base: base**y)(clipped(x, 0.0, None))
    return choose(x.upper < 0, EMPTY, power if y > 0 else flipped(power))


def _power(base: Interval, exponent: Interval) -> Interval:
    """A negative base has powers only at whole exponents, with either sign."""
    positive = choose(base.upper < 0, EMPTY, corners(jnp.power, clipped(base, 0.0, None), exponent))
    whole = between(jnp.ceil(exponent.lower), jnp.floor(exponent.upper))
    size = corners(jnp.power, clipped(negate(base), 0.0, None), whole)
    some, several = (base.lower < 0) & (whole.lower <= whole.upper), whole.lower < whole.upper
    even = ~(jnp.abs(lax.rem(whole.lower, jnp.array(2, whole.dtype))) == 1)
    negative = hull(
        choose(some & (several | even), size, EMPTY),
        choose(some & (several | ~even), negate(size), EMPTY),
    )
    return hull(positive, negative)


def _direction(x: Interval, norm: Interval) -> Interval:
    """An entry of a vector over the vector's norm, which at the origin is any of [-1, 1]."""
    unit = clipped(divide(x, norm), -1.0, 1.0)
    at_origin = holds_zero(norm) & ~bounds.is_empty(x)
    return choose(at_origin, between(np.float32(-1), np.float32(1)), unit)


RULES: dict[str, Callable[..., Interval]] = {
    "add": add,
    "sub": subtract,
    "neg": negate,
    "abs": absolute,
    "mul": multiply,
    "div": divide,
    "share": share,
    "direction": _direction,
    "max": rising(jnp.maximum),
    "min": rising(jnp.minimum),
    "square": lambda x: integer_power(x, 2),
    "integer_pow": integer_power,
    "real_pow": _real_power,
    "pow": _power,
}
