"""Elementwise functions of affine forms: a line, and bounds on the function's gap to it.

The bounds change continuously with the range, because a solver integrates them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, DTypeLike

from ...fusion import joined_once
from ...interval import Interval, between, lift
from ...program import build
from ...program.analysis.derivative import tangents
from ...program.graph import Node, Program
from ..interval import enclosing
from ..interval.bounds import Value, choose, magnitude, span
from ..interval.sine import with_fast_sine
from . import form
from .form import AffineArray, AffineValue, add, bound, negate, radius_product, scale, subtract

_intervals = with_fast_sine(enclosing)
_SCALABLE = frozenset("log integer_pow real_pow sqrt rsqrt cbrt".split())
_FLUSHED = 64
"""In units of the least normal float: what a derivative that underflowed may have been."""
Derivative = Callable[[int, Value], Any]


def multiply(a: Any, b: Any) -> AffineArray:
    """Linear in each factor around the other's centre, plus the products that the frame follows."""
    a, b = (a, b) if isinstance(a, AffineArray) else (b, a)
    other = a.like(b)
    if isinstance(b, AffineArray):
        rest_b = replace(b, center=jnp.zeros_like(b.center))
        linear = add(scale(a, b.center), scale(rest_b, a.center))
        if a.frame.curved:
            return add(linear, _curved_product(a, b))
        return form.widen(linear, _rest_of_product(a, b))
    if isinstance(b, Interval):
        return form.widen(scale(a, other.center), radius_product(magnitude(bound(a)), other.radius))
    return form.widen(scale(a, other.center), other.radius)


def _rest_of_product(a: AffineArray, b: AffineArray) -> Array:
    return _known(radius_product(a.reach(), b.reach()))


def _known(error: Array) -> Array:
    """A NaN may come from an overflow, so it must not be taken for the empty set."""
    return jnp.where(jnp.isnan(error), jnp.inf, error)


def _curved_product(a: AffineArray, b: AffineArray) -> AffineArray:
    """The product of two forms' deviations from their centres."""
    frame, count = a.frame, a.frame.curved
    rank = max(len(a.shape), len(b.shape))
    u, v = (jnp.expand_dims(x.along[:count], range(1, 1 + rank - len(x.shape))) for x in (a, b))
    halved = np.append(0.5, np.ones(count - 1)).astype(u.dtype).reshape(-1, *[1] * rank)
    pairs = [(u[j] * v[j:] + v[j] * u[j:]) * halved[: count - j] for j in range(count)]
    zeros = jnp.zeros((frame.inputs, *pairs[0].shape[1:]), u.dtype)
    (main_a, rest_a), (main_b, rest_b) = (
        (frame.total(jnp.abs(w)), x.reach(count)) for w, x in ((u, a), (v, b))
    )
    error = radius_product(main_a + rest_a, rest_b) + radius_product(rest_a, main_b)
    return form.shaped(zeros[0], joined_once([zeros, *pairs]), _known(error), frame)


def _finite(box: Interval) -> tuple[Interval, Array]:
    """The box where it is bounded, and a stand-in elsewhere."""
    bounded = jnp.isfinite(box.width)
    return choose(bounded, box, between(-1.0, 1.0)), bounded


def _line(x: AffineArray, slope: Array, gap: Interval) -> AffineArray:
    return add(scale(x, slope), gap)


def _relu_band(box: Interval) -> tuple[Array, Interval]:
    """The slope of the chord of `max(x, 0)`, and the gap. No band around it is narrower."""
    inner, bounded = _finite(box)
    crosses = bounded & (box.lower < 0) & (box.upper > 0)
    chord = jnp.where(crosses, inner.upper, 0) / jnp.where(crosses, inner.width, 1)
    gap = jnp.where(bounded, -chord * inner.lower, jnp.maximum(box.upper, 0))
    gap = jnp.where(box.lower >= 0, 0, gap)
    return jnp.where(box.lower >= 0, 1, chord), between(jnp.zeros_like(gap), gap)


def maximum(a: Any, b: Any) -> AffineArray:
    a, b = (a, b) if isinstance(a, AffineArray) else (b, a)
    if isinstance(b, AffineArray):
        difference = bound(subtract(a, b))
    else:
        # An infinite limit has no form, but it does decide the difference.
        box, limit = bound(a), lift(b)
        difference = between(box.lower - limit.upper, box.upper - limit.lower)
    slope, gap = _relu_band(difference)
    return add(_line(a, slope, gap), scale(a.like(b), 1 - slope))


def minimum(a: AffineValue, b: AffineValue) -> AffineArray:
    return negate(maximum(negate(a), negate(b)))


def absolute(x: AffineArray) -> AffineArray:
    slope, gap = _relu_band(bound(x))
    return _line(x, 2 * slope - 1, between(gap.lower, 2 * gap.upper))


def _chord(box: Interval, values: tuple[Array, Array], tangent: Array) -> Array:
    """Any slope is sound. Where the chord's would be lost in rounding, the tangent's is taken."""
    rise, noise = values[1] - values[0], float(jnp.finfo(tangent.dtype).eps) ** (1 / 3)
    wide = jnp.abs(rise) > noise * (jnp.abs(values[0]) + jnp.abs(values[1])) + noise**6
    wide &= box.width > 0
    return jnp.where(wide, rise / jnp.where(wide, box.width, 1), tangent)


def tanh(x: AffineArray, box: Interval) -> AffineArray:
    """The gap to the chord is extreme at an end, or where the slopes are equal."""
    box, bounded = _finite(box)
    values = jnp.tanh(box.lower), jnp.tanh(box.upper)
    slope = _chord(box, values, 1 - values[0] * values[1])
    # At an extreme, moving the point changes nothing, so it needs no derivative.
    level = jnp.sqrt(jnp.clip(1 - lax.stop_gradient(slope), 0, 1 - jnp.finfo(slope.dtype).eps))
    turn = jnp.log((1 + level) / (1 - level)) / 2
    gaps = [values[0] - slope * box.lower, values[1] - slope * box.upper]
    for sign in (-1, 1):
        inside = (box.lower < sign * turn) & (sign * turn < box.upper)
        gaps.append(jnp.where(inside, sign * (level - slope * turn), gaps[0]))
    gap = choose(bounded, span(*gaps), between(-1.0, 1.0))
    return _line(x, jnp.where(bounded, slope, 0), gap)


def logistic(x: AffineArray, box: Interval) -> AffineArray:
    halved = tanh(scale(x, 0.5), between(box.lower / 2, box.upper / 2))
    # In the lower tail the sum cancels, and leaves the rounding of its terms.
    half, rounding = jnp.asarray(0.5, x.center.dtype), 2 * jnp.finfo(x.center.dtype).eps
    return form.widen(add(scale(halved, 0.5), half), jnp.asarray(rounding))


@lru_cache(maxsize=256)
def _derivatives(op: str, params: Any, shape: tuple[int, ...], dtype: DTypeLike) -> list[Program]:
    x, one = build.variable(shape, dtype), build.constant(1, dtype, shape)
    nodes = [build.elementwise(op, x, **dict(params))]
    for _ in range(3):
        nodes.append(tangents(nodes[-1:], {x: one})[0] or build.constant(0, dtype, shape))
    return [Program((x,), (node,)) for node in nodes]


def smooth(op: str, params: Mapping[str, Hashable], x: AffineArray, box: Interval) -> AffineArray:
    """A function with derivatives, of a form whose values lie in `box`."""
    shape = () if x.frame.lanes else x.shape
    programs = _derivatives(op, tuple(params.items()), shape, x.center.dtype)

    def derivative(order: int, at: Value) -> Any:
        return programs[order].evaluate(_intervals, [at])[0]

    inner, bounded = _finite(box)
    relax = _by_parabola if x.frame.curved else _by_chord
    if op in _SCALABLE and not (op == "integer_pow" and cast(int, params["y"]) > 0):
        # In units of the argument's own size, no derivative leaves the range of the floats.
        unit = lax.stop_gradient(magnitude(inner))
        unit = jnp.where((unit > 0) & (1 / unit > 0), unit, 1)
        line, error = relax(
            derivative, scale(x, 1 / unit), between(inner.lower / unit, inner.upper / unit)
        )
        level = derivative(0, unit)
        bounded &= jnp.isfinite(level)
        level = jnp.where(bounded, level, 1)
        line, error = (
            (add(line, level), error)
            if op == "log"
            else (scale(line, level), radius_product(error, level))
        )
    else:
        line, error = relax(derivative, x, inner)
    return or_interval(line, jnp.where(bounded, error, jnp.inf), derivative(0, box))


def _by_parabola(
    derivative: Derivative, x: AffineArray, box: Interval
) -> tuple[AffineArray, Array]:
    """Taylor's polynomial of degree 2 at the middle of the box, with Lagrange's remainder."""
    found = (*(derivative(k, box.center) for k in range(3)), magnitude(lift(derivative(3, box))))
    usable = reduce(jnp.logical_and, map(jnp.isfinite, found))
    value, slope, bend, most = (jnp.where(usable, value, 0) for value in found)
    gap = subtract(x, box.center)
    square = scale(multiply(gap, gap), bend / 2)
    most += _FLUSHED * jnp.finfo(most.dtype).tiny
    error = radius_product(most * box.radius, box.radius) * box.radius / 6
    line = form.widen(add(add(scale(gap, slope), square), value), error)
    return line, jnp.where(usable, error + square.radius, jnp.inf)


def _by_chord(derivative: Derivative, x: AffineArray, box: Interval) -> tuple[AffineArray, Array]:
    """A curve leaves its chord by at most an eighth of its curvature times the width squared."""
    bend = lift(derivative(2, box))
    found = (*(derivative(0, end) for end in (box.lower, box.upper)), derivative(1, box.center))
    found = (*found, bend.lower, bend.upper)
    usable = reduce(jnp.logical_and, map(jnp.isfinite, found))
    first, last, tangent, least, most = (jnp.where(usable, value, 0) for value in found)
    slope, flushed = _chord(box, (first, last), tangent), _FLUSHED * jnp.finfo(most.dtype).tiny
    below, above = (
        (jnp.maximum(y, 0) + flushed) * box.width * box.width / 8 for y in (most, -least)
    )
    ends = span(first - slope * box.lower, last - slope * box.upper)
    gap = between(ends.lower - below, ends.upper + above)
    return _line(x, slope, gap), jnp.where(usable, gap.radius, jnp.inf)


def or_interval(line: AffineArray, error: Array, plain: Interval) -> AffineArray:
    """`line` where the `error` that it adds is small beside `plain`, and else that interval.

    From 3/4 of the interval's radius up to all of it, the two are blended. A blend of valid forms
    is valid, and the result has no jump for a solver to stumble on.
    """
    flat = line.like(plain)
    noise = 64 * jnp.finfo(error.dtype).eps * (jnp.abs(line.center) + jnp.abs(flat.center))
    good = jnp.isfinite(error) & (error <= 0.75 * flat.radius + noise)
    mixed = ~good & (error < flat.radius)
    share = 4 - 4 * jnp.where(mixed, error, 1) / jnp.where(mixed, flat.radius, 1)
    share = jnp.where(good, 1, share)
    return add(scale(form.where(share > 0, line, flat), share), scale(flat, 1 - share))


def either(
    which: Interval, side: AffineArray | None, no: AffineArray, yes: AffineArray
) -> AffineArray:
    """`where(which, yes, no)`. If `side` is given, `which` says that it is positive.

    The part of `yes - no` that follows `side` makes a kink, and only the rest a jump.
    """
    base = no.linear_part()
    change = subtract(yes.linear_part(), base)
    if side is not None:
        symbols = max(change.symbols, side.symbols)
        u, v = (replace(x, slopes=x.padded(symbols, change, side)).spread for x in (change, side))
        size, along = (side.frame.total(w * v) for w in (v, u))
        usable = jnp.isfinite(size) & (size > jnp.finfo(size.dtype).tiny ** 0.25)
        factor = jnp.where(usable, along / jnp.where(usable, size, 1), 0)
        base = add(base, scale(_line(side, *_relu_band(bound(side))), factor))
        change = subtract(change, scale(side, factor))
    half = scale(change, 0.5)
    error = magnitude(bound(half)) + jnp.maximum(no.radius, yes.radius)
    unless_certain = form.where(which.upper, form.widen(add(base, half), error), no)
    return form.where(which.lower, yes, unless_certain)


def limited(node: Node, box: Interval) -> Interval:
    """`box`, cut to the limits of the branch that `node` is in, and to the signs of its zero."""
    if node.op == "signed_zero":
        return enclosing(node, limited(node.args[0], box))
    if node.op not in ("at_least", "at_most") or node.args[1].op != "constant":
        return box
    return enclosing(node, limited(node.args[0], box), enclosing(node.args[1]))
