"""Functions that are monotone, or have one minimum."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp

from ...interval import Interval, between
from ...program.operations import ELEMENTWISE
from .algebra import absolute
from .bounds import EMPTY, choose, clipped, flipped, rising

_SILU_MINIMUM = -1.2784645427610738
"""Where `x * sigmoid(x)` is least: `-1 - W(1/e)`, with Lambert's W."""


def _monotone(
    op: str, low: float | None, high: float | None, x: Interval, falling: bool = False
) -> Interval:
    """The rule for a monotone function on `[low, high]`. A box is clipped to that domain."""
    image = rising(ELEMENTWISE[op])(clipped(x, low, high))
    image = flipped(image) if falling else image
    image = image if low is None else choose(x.upper < low, EMPTY, image)
    return image if high is None else choose(x.lower > high, EMPTY, image)


def _silu(x: Interval) -> Interval:
    def silu(v: jax.Array) -> jax.Array:
        return jnp.where(v == -jnp.inf, 0, jax.nn.silu(v))

    lowest = jnp.clip(_SILU_MINIMUM, x.lower, x.upper)
    return between(silu(lowest), jnp.maximum(silu(x.lower), silu(x.upper)))


_RISING = """exp exp2 expm1 cbrt logistic tanh sinh asinh atan erf logaddexp
    sign floor ceil round"""

RULES: dict[str, Callable[..., Interval]] = {
    **{op: rising(ELEMENTWISE[op]) for op in _RISING.split()},
    **{op: partial(_monotone, op, 0.0, None) for op in ("log", "log2", "sqrt")},
    **{op: partial(_monotone, op, -1.0, 1.0) for op in ("asin", "atanh", "erf_inv")},
    "log1p": partial(_monotone, "log1p", -1.0, None),
    "acosh": partial(_monotone, "acosh", 1.0, None),
    "acos": partial(_monotone, "acos", -1.0, 1.0, falling=True),
    "rsqrt": partial(_monotone, "rsqrt", 0.0, None, falling=True),
    "erfc": partial(_monotone, "erfc", None, None, falling=True),
    "cosh": lambda x: rising(jnp.cosh)(absolute(x)),
    "soft_sign": rising(lambda x: jnp.where(jnp.isinf(x), jnp.sign(x), jax.nn.soft_sign(x))),
    "silu": _silu,
}
