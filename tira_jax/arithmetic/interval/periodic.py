"""Functions that repeat or wrap around."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...interval import Interval, between
from ...program.operations import ELEMENTWISE
from .algebra import absolute, divide
from .bounds import WHOLE, choose, clipped, corners, flipped, holds_zero, is_empty, rising, span


def _passes(x: Interval, phase: float, period: float) -> Array:
    """Whether `x` may hold a point `(phase + k) * period`. Rounding errs towards yes."""
    slack = 4 * float(jnp.finfo(x.dtype).eps)
    low, high = x.lower * (1 / period) - phase, x.upper * (1 / period) - phase
    first = jnp.ceil(low - slack * (jnp.abs(low) + 1))
    return (first <= high + slack * (jnp.abs(high) + 1)) | jnp.isinf(low) | jnp.isinf(high)


def _wave(function: Callable[[Array], Array], crest: float, x: Interval) -> Interval:
    edge = span(function(x.lower), function(x.upper))
    return between(
        jnp.where(_passes(x, crest - 0.5, 2 * np.pi), -1, edge.lower),
        jnp.where(_passes(x, crest, 2 * np.pi), 1, edge.upper),
    )


def _tan(x: Interval) -> Interval:
    return choose(_passes(x, 0.5, np.pi), WHOLE, rising(jnp.tan)(x))


def _sinc(x: Interval, order: int) -> Interval:
    """A derivative of `sinc`; that of order `k` is at most `pi**k / (k + 1)` in size."""
    size, steepness = np.pi**order / (order + 1), np.pi ** (order + 1) / (order + 2)
    middle, spread = ELEMENTWISE["sinc"](x.center, order), steepness * x.radius
    general = clipped(between(middle - spread, middle + spread), -size, size)
    general = choose(jnp.isinf(spread) | jnp.isinf(np.pi * x.center), between(-size, size), general)
    if order:
        return general
    distance = absolute(x)
    envelope = 1 / jnp.abs(np.pi * distance.lower)
    general = between(jnp.maximum(general.lower, -envelope), jnp.minimum(general.upper, envelope))
    # sinc falls from the origin to its first trough, at 1.4303.
    return choose(distance.upper < 1.43, flipped(rising(jnp.sinc)(distance)), general)


def _atan2(y: Interval, x: Interval) -> Interval:
    # The cut is the negative real axis, and -0.0 lies below it.
    cut = (x.lower < 0) & jnp.signbit(y.lower) & (y.upper >= 0)
    return choose(cut, between(-np.pi, np.pi), corners(jnp.arctan2, y, x))


def _quotient(op: str, a: Interval, b: Interval) -> Interval:
    regular = ~holds_zero(b) & jnp.isfinite(a.width) & jnp.isfinite(b.width)
    ratio = divide(a, b)
    general = between(jnp.floor(ratio.lower) - 1, jnp.ceil(ratio.upper))
    return choose(regular, corners(ELEMENTWISE[op], a, b), general)


def _remainder(op: str, a: Interval, b: Interval) -> Interval:
    """`a - q * b`: linear while the quotient `q` is fixed, and otherwise within one period."""
    quotient = _quotient("floor_divide" if op == "mod" else "truncated_divide", a, b)
    period = absolute(b)
    fixed = (quotient.lower == quotient.upper) & (a.width < 2 * period.upper) & ~holds_zero(b)
    if op == "mod":
        fixed &= a.width < period.upper
        wrapped = between(jnp.minimum(b.lower, 0), jnp.maximum(b.upper, 0))
    else:
        wrapped = between(jnp.clip(a.lower, -period.upper, 0), jnp.clip(a.upper, 0, period.upper))
    return choose(is_empty(a), a, choose(fixed, corners(ELEMENTWISE[op], a, b), wrapped))


RULES: dict[str, Callable[..., Interval]] = {
    "sin": partial(_wave, jnp.sin, 0.25),
    "cos": partial(_wave, jnp.cos, 0.0),
    "tan": _tan,
    "sinc": _sinc,
    "atan2": _atan2,
    **{op: partial(_quotient, op) for op in ("floor_divide", "truncated_divide")},
    **{op: partial(_remainder, op) for op in ("mod", "rem")},
}
