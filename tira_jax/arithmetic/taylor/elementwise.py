"""Elementwise operations on Taylor models. At least one argument of each rule is a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from ...interval import Interval, between, lift
from ..enclosure import enclose
from ..interval.algebra import negate as negate_interval
from ..interval.bounds import Value
from ..rounded import outward
from . import model
from .model import TaylorArray, TaylorValue, add, as_model, bound, scale, where
from .series import compose
from .space import Space


def _rounded(function: Callable[..., Array], *args: Value) -> Interval:
    return enclose(function, rounding=True)(*args)


def negate(x: TaylorValue) -> Any:
    if isinstance(x, TaylorArray):
        return model.negate(x)
    return negate_interval(x) if isinstance(x, Interval) else -x


def subtract(a: TaylorValue, b: TaylorValue) -> TaylorArray:
    return add(a, negate(b))


def multiply(a: TaylorValue, b: TaylorValue) -> TaylorArray:
    a, b = (a, b) if isinstance(a, TaylorArray) else (b, a)
    return model.multiply(a, b) if isinstance(b, TaylorArray) else scale(a, b)


def _number(value: float, x: TaylorValue) -> Array:
    return jnp.full((), value, x.dtype)


def _plus(value: float, x: TaylorArray) -> TaylorArray:
    return add(x, _number(value, x))


def _times(value: float, x: TaylorArray) -> TaylorArray:
    return scale(x, _number(value, x))


def _divide(a: TaylorValue, b: TaylorValue) -> TaylorArray:
    if isinstance(b, TaylorArray):
        return multiply(a, compose("reciprocal", b))
    return scale(a, outward.divide(np.ones((), b.dtype), b))


def _integer_power(x: TaylorArray, y: int) -> TaylorArray:
    if y < 0:
        return _integer_power(compose("reciprocal", x), -y)
    if y == 1:
        return x
    half = _integer_power(x, y // 2)
    return multiply(multiply(half, half), x) if y % 2 else multiply(half, half)


def _sqrt(x: TaylorArray) -> TaylorArray:
    return compose("real_pow", x, 0.5)


def _exp(x: TaylorArray) -> TaylorArray:
    return compose("exp", x)


def _log(x: TaylorValue) -> Any:
    return compose("log", x) if isinstance(x, TaylorArray) else _rounded(jnp.log, x)


def _power(base: TaylorValue, exponent: TaylorValue) -> TaylorArray:
    """`exp(y * log(x))`. If the base may not be positive, the error is infinite."""
    power = _exp(multiply(exponent, _log(base)))
    return replace(power, radius=jnp.where(lift(bound(base)).lower > 0, power.radius, jnp.inf))


def _logistic(x: TaylorArray) -> TaylorArray:
    return _times(0.5, _plus(1, compose("tanh", _times(0.5, x))))


def _asin(x: TaylorArray) -> TaylorArray:
    cosine = _sqrt(_plus(1, negate(multiply(x, x))))
    return _times(2, compose("atan", _divide(x, _plus(1, cosine))))


def _inverse_hyperbolic(shift: int, x: TaylorArray) -> TaylorArray:
    return _log(add(x, _sqrt(_plus(shift, multiply(x, x)))))


def _atan2(y: TaylorValue, x: TaylorValue) -> TaylorArray:
    y, x = as_models(y, x)
    radius = _sqrt(add(multiply(x, x), multiply(y, y)))
    return _times(2, compose("atan", _divide(y, add(radius, x))))


def space_of(values: Sequence[object]) -> Space:
    return next(x.space for x in values if isinstance(x, TaylorArray))


def as_models(*values: TaylorValue) -> list[TaylorArray]:
    return [as_model(x, space_of(values)) for x in values]


def _widen(x: TaylorArray, error: Array) -> TaylorArray:
    return replace(x, radius=model.upward(x.radius + error, x.space))


def _kink_chord(x: TaylorArray, left: int) -> tuple[TaylorArray, Array, Array]:
    """The chord across the kink of `max(x, left * x)`, and whether `x` is above it, or below."""
    box = bound(x)
    crosses = (box.lower < 0) & (box.upper > 0) & jnp.isfinite(box.width)
    low, high = jnp.where(crosses, box.lower, -1), jnp.where(crosses, box.upper, 1)
    slope = jnp.clip(model.ratio(high - left * low, high - low), left, 1)
    # With any slope between the two sides', what is left is least at the kink and most at an end.
    gap = jnp.maximum((left - slope) * low, (1 - slope) * high) * (1 + 4 * model.eps(x))
    gap = jnp.where(crosses, gap, jnp.inf)
    return add(scale(x, slope), between(jnp.zeros_like(gap), gap)), box.lower >= 0, box.upper <= 0


def _maximum(a: TaylorValue, b: TaylorValue) -> TaylorArray:
    # An infinite limit leaves no difference to judge by.
    no_a, no_b = (False if isinstance(x, TaylorArray) else lift(x).upper == -np.inf for x in (a, b))
    a, b = as_models(a, b)
    chord, above, below = _kink_chord(subtract(a, b), 0)
    return where(above | no_b, a, where(below | no_a, b, add(b, chord)))


def _absolute(x: TaylorArray) -> TaylorArray:
    chord, above, below = _kink_chord(x, -1)
    return where(above, x, where(below, negate(x), chord))


def _select(which: Value, *cases: TaylorValue) -> TaylorArray:
    """The case that is taken, or the middle of two with half their difference as the error."""
    space = space_of(cases)
    which, last = lift(which), len(cases) - 1
    first, final = (jnp.clip(k.astype("int32"), 0, last) for k in (which.lower, which.upper))
    result = as_model(cases[0], space)
    for k, case in enumerate(cases[1:], 1):
        case = as_model(case, space)
        middle = _widen(_times(0.5, add(result, case)), model.reach_of(subtract(result, case)) / 2)
        result = where(first >= k, case, where(final >= k, middle, result))
    return result


def _remainder(quotient: Callable[..., Array], a: TaylorValue, b: TaylorValue) -> TaylorArray:
    a, b = as_models(a, b)
    return subtract(a, scale(b, _rounded(quotient, bound(a), bound(b))))


def _ln2(x: TaylorValue) -> Interval:
    return _log(_number(2, x))


def _convert(x: TaylorArray, new_dtype: DTypeLike) -> TaylorArray:
    terms = x.terms.astype(new_dtype)
    error = x.radius.astype(new_dtype) + model.eps(terms) * x.size.astype(new_dtype)
    return TaylorArray(terms, model.upward(error, x.space), x.space)


POLYNOMIAL: dict[str, Callable[..., TaylorArray]] = {
    "add": add,
    "sub": subtract,
    "neg": negate,
    "mul": multiply,
    "square": lambda x: multiply(x, x),
    "convert_element_type": _convert,
    **{op: partial(compose, op) for op in "exp log sin cos tan tanh atan erf".split()},
    "sqrt": _sqrt,
    "rsqrt": lambda x: compose("real_pow", x, -0.5),
    "real_pow": lambda x, y: compose("real_pow", x, float(x.dtype.type(y))),
}
"""Rules that need no help from the plain interval."""

COMPOUND: dict[str, Callable[..., TaylorArray]] = {
    "div": _divide,
    "integer_pow": _integer_power,
    "pow": _power,
    "share": lambda a, b: _plus(1, negate(_divide(b, add(a, b)))),
    "expm1": lambda x: _plus(-1, _exp(x)),
    "exp2": lambda x: _exp(scale(x, _ln2(x))),
    "log1p": lambda x: _log(_plus(1, x)),
    "log2": lambda x: _divide(_log(x), _ln2(x)),
    "logistic": _logistic,
    "silu": lambda x: multiply(x, _logistic(x)),
    "logaddexp": lambda a, b: add(b, _log(_plus(1, _exp(subtract(a, b))))),
    "sinh": lambda x: _times(0.5, subtract(_exp(x), _exp(negate(x)))),
    "cosh": lambda x: _times(0.5, add(_exp(x), _exp(negate(x)))),
    "asinh": partial(_inverse_hyperbolic, 1),
    "acosh": partial(_inverse_hyperbolic, -1),
    "atanh": lambda x: _times(0.5, subtract(_log(_plus(1, x)), _log(_plus(1, negate(x))))),
    "asin": _asin,
    "acos": lambda x: subtract(_rounded(jnp.arccos, _number(0, x)), _asin(x)),
    "atan2": _atan2,
    "erfc": lambda x: _plus(1, negate(compose("erf", x))),
    "cbrt": lambda x: _power(x, _rounded(jnp.reciprocal, _number(3, x))),
    "soft_sign": lambda x: _divide(x, _plus(1, _absolute(x))),
    "abs": _absolute,
    "max": _maximum,
    "min": lambda a, b: negate(_maximum(negate(a), negate(b))),
    "select_n": _select,
    "mod": partial(_remainder, jnp.floor_divide),
    "rem": partial(_remainder, lambda a, b: jnp.trunc(a / b)),
}
"""Rules that can lose all accuracy on a wide range, and then give way to the plain interval."""

NONSMOOTH = frozenset(
    """abs max min sign floor ceil round mod rem floor_divide lt le gt ge eq ne signbit interp
    searchsorted while custom""".split()
)
"""Operations that a polynomial follows to first order at best."""
