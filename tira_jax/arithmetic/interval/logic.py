"""Comparisons, choices and conversions.

A Boolean interval is (certainly true, possibly true), so an undecided one is (False, True).
"""

from __future__ import annotations

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import DTypeLike

from ...interval import Interval, between
from ...program.operations import largest_before_nan
from .bounds import WHOLE, choose, clipped, everything, hull, is_empty, rising

BOOLEAN = frozenset({"and", "or", "xor", "not"})

# "Possibly true" is written as "not certainly false", so that NaN leaves a test undecided.


def _less(a: Interval, b: Interval) -> Interval:
    return between(jnp.less(a.upper, b.lower), ~jnp.greater_equal(a.lower, b.upper))


def _not(x: Interval) -> Interval:
    return between(jnp.logical_not(x.upper), jnp.logical_not(x.lower))


def _at_most(a: Interval, b: Interval) -> Interval:
    return _not(_less(b, a))


def _equal(a: Interval, b: Interval) -> Interval:
    return rising(jnp.logical_and)(_at_most(a, b), _at_most(b, a))


def _is_finite(x: Interval) -> Interval:
    infinite = (x.lower == np.inf) | (x.upper == -np.inf)
    return between(jnp.isfinite(x.lower) & jnp.isfinite(x.upper), ~infinite)


def _signbit(x: Interval) -> Interval:
    return between(x.upper < 0, ~(x.lower > 0))


def select(which: Interval, *cases: Interval) -> Interval:
    """The hull of every case that `which` may name."""
    if which.dtype == bool:
        no, yes = cases
        return choose(which.lower, yes, choose(which.upper, hull(no, yes), no))
    first, last = (jnp.clip(k, 0, len(cases) - 1) for k in (which.lower, which.upper))
    result = cases[0]
    for k, case in enumerate(cases[1:], 1):
        result = choose(first >= k, case, choose(last >= k, hull(result, case), result))
    return result


def _convert(x: Interval, new_dtype: DTypeLike) -> Interval:
    if new_dtype == bool:
        zero = jnp.zeros((), x.dtype)
        return _not(_equal(x, between(zero, zero)))
    if (largest := largest_before_nan(new_dtype)) is not None:
        x = clipped(rising(lambda v: jnp.asarray(v, float))(x), -largest, largest)
    converted = rising(lax.convert_element_type)(x, new_dtype=new_dtype)
    if x.dtype == bool or not jnp.issubdtype(new_dtype, jnp.integer):
        return converted
    # What does not fit wraps around or saturates, depending on the type and the platform.
    limits = jnp.iinfo(new_dtype)
    wide = rising(lax.convert_element_type)(x, new_dtype=np.float32)
    # float32 rounds the limits of a wide integer, so stay a little inside them.
    margin = 1 - 2.0**-20 if limits.bits > 16 else 1
    fits = (wide.lower >= limits.min * margin) & (wide.upper <= limits.max * margin)
    return choose(fits, converted, everything(new_dtype))


def _raised(x: Interval, bound: Interval) -> Interval:
    return rising(lambda v: jnp.where(v < bound.lower, bound.lower, v))(x)


def _lowered(x: Interval, bound: Interval) -> Interval:
    return rising(lambda v: jnp.where(v > bound.upper, bound.upper, v))(x)


def _signed_zero(x: Interval, below: bool, above: bool) -> Interval:
    """An end that is zero moves to the smallest number of each sign that the zero may have."""
    tiny = jnp.finfo(x.dtype).tiny
    lower = jnp.where(x.lower == 0, -tiny, x.lower) if below else x.lower
    upper = jnp.where(x.upper == 0, tiny, x.upper) if above else x.upper
    return between(lower, upper)


def _open_ended(x: Interval) -> Interval:
    """Two NaN bounds are the empty set, but one alone would soon spoil the other."""
    lower = jnp.where(jnp.isnan(x.lower), -np.inf, x.lower)
    return choose(is_empty(x), x, between(lower, jnp.where(jnp.isnan(x.upper), np.inf, x.upper)))


def _kink(side: Interval, above: Interval, below: Interval) -> Interval:
    """One slope on each side of a kink, and both on a box that touches it."""
    return select(between(side.lower > 0, ~(side.upper < 0)), below, above)


def _jump(possible: Interval, tangent: Interval) -> Interval:
    """The slope of a jump, in a direction along which its cause changes by `tangent`."""
    moves = ~((tangent.lower == 0) & (tangent.upper == 0)) & ~is_empty(tangent)
    zero = jnp.zeros((), tangent.dtype)
    return choose(possible.upper & moves, WHOLE, between(zero, zero))


RULES: dict[str, Callable[..., Interval]] = {
    "lt": _less,
    "gt": lambda a, b: _less(b, a),
    "le": _at_most,
    "ge": lambda a, b: _at_most(b, a),
    "eq": _equal,
    "ne": lambda a, b: _not(_equal(a, b)),
    "and": rising(jnp.logical_and),
    "or": rising(jnp.logical_or),
    "xor": lambda a, b: _not(_equal(a, b)),
    "not": _not,
    "is_finite": _is_finite,
    "is_nan": lambda x, suspect: between(is_empty(x), is_empty(x) | suspect.upper),
    "open_ended": _open_ended,
    "signed_zero": _signed_zero,
    "signbit": _signbit,
    "select_n": select,
    "convert_element_type": _convert,
    "at_least": _raised,
    "at_most": _lowered,
    "kink": _kink,
    "varies": lambda x: between(False, x.lower != x.upper),
    "jump": _jump,
}
