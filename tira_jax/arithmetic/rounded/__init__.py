"""Interval arithmetic that also encloses floating-point error.

Each rule is evaluated to nearest, and its bounds are then moved outward by a margin that
covers the worst error of that operation. No bound is ever subnormal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...interval import Interval, between, is_interval, lift
from ...program import custom
from ...program.build import EXACT, is_float, is_inexact
from ...program.graph import Node, Program, mark_carries
from ...program.operations import BILINEAR, SUMS, apply, data_positions, largest_before_nan
from ..interval import algebra, enclosing, linear, loops
from ..interval.bounds import EMPTY, Value, choose, clipped, ends, holds_zero, is_empty, magnitude
from . import outward
from .outward import normal, widened
from .ulps import BESIDE_ONE, FLUSHED, MARGINS, ulp_margin

_EXACT = EXACT.union("pick at_least at_most signed_zero open_ended iota sort top_k".split())

_RANGES = {
    **dict.fromkeys("square sqrt rsqrt exp exp2 real_pow acos acosh erfc".split(), (0.0, None)),
    **dict.fromkeys("sin cos tanh erf soft_sign".split(), (-1.0, 1.0)),
    "logistic": (0.0, 1.0),
    "cosh": (1.0, None),
}


def rounded(node: Node, *args: Value) -> Any:
    """The arithmetic of intervals with outward rounding. Inputs must be `normal`."""
    if node.op == "constant":
        return normal(apply(node))
    if node.op in ("scan", "while"):
        marks = inexact_arguments(node, args)
        lifted = (lift(x) if mark else x for x, mark in zip(args, marks, strict=True))
        return (loops.scan if node.op == "scan" else loops.while_loop)(rounded, node, *lifted)
    if node.op == "searchsorted":
        return _searchsorted(node, *args)
    if node.op in _EXACT or (node.dtype is not None and not is_inexact(node.dtype)):
        return enclosing(node, *args)
    if node.op == custom.OP:
        return normal(enclosing(node, *map(lift, args)))
    if node.op in _RULES and is_float(node):
        return _RULES[node.op](node, *args)
    if not any(is_interval(x) or is_inexact(x.dtype) for x in args):
        # Floats made from bits, such as random ones, are what they are.
        return jax.tree.map(normal, apply(node, *args))
    raise custom.unsupported(node, "has no bound on its rounding error")


def inexact_arguments(loop: Node, args: Sequence[Value]) -> list[bool]:
    """Which arguments of a loop are, or may come to be, more than an exact number."""

    def reached(program: Program) -> list[bool]:
        def rounds(node: Node, *marked: bool) -> bool:
            return any(marked) or is_float(node) or node.dtype is None

        return program.evaluate(rounds, marks)

    marks = [is_float(v) or is_interval(x) for x, v in zip(args, loop.args, strict=True)]
    first, count = loop.params["consts"], loop.params["carries"]
    undecided = loop.op == "while" and reached(loop.params["test"])[0]
    for k, mark in enumerate(reached(loop.params["body"])[:count], first):
        marks[k] |= mark or undecided
    return mark_carries(loop, marks)


def _nearest(node: Node, *args: Value) -> Interval:
    """Plain interval bounds, rounded to nearest. An interval even if the operands are exact."""
    if not any(map(is_interval, args)):
        # A constant factor stays one, since its sign is known.
        first = next((k for k, x in enumerate(args) if not isinstance(x, np.ndarray)), 0)
        args = tuple(lift(jnp.asarray(x)) if k == first else x for k, x in enumerate(args))
    return enclosing(node, *args)


def _elementwise(node: Node, *args: Value) -> Interval:
    limits, units = jnp.finfo(node.dtype), ulp_margin(node.op, node.dtype)
    extra = None if units <= 2 else FLUSHED * limits.tiny
    extra = units * limits.eps if node.op in BESIDE_ONE else extra
    box = widened(_nearest(node, *args), units, extra, extra)
    return clipped(box, *_RANGES.get(node.op, (None, None)))


def _convert(node: Node, x: Value) -> Value:
    if largest_before_nan(node.dtype):
        raise custom.unsupported(node, f"has no bound on its rounding error in {node.dtype}")
    source, target = node.args[0].dtype, jnp.finfo(node.dtype)
    if is_float(node.args[0]):
        own = jnp.finfo(source)
        fits = own.nmant <= target.nmant and own.maxexp <= target.maxexp
        return enclosing(node, x) if fits else _elementwise(node, x)
    if 8 * np.dtype(source).itemsize <= target.nmant:
        return enclosing(node, x)
    box = _nearest(node, x)
    return choose(magnitude(box) * target.eps < 1, box, widened(box, 1))


def _divide(node: Node, a: Value, b: Value) -> Interval:
    return outward.quotient(_nearest(node, a, b), a, b)


def _share(node: Node, a: Value, b: Value) -> Interval:
    """The rule's own sum is trusted only where it neither overflows nor is flushed."""
    total = outward.add(a, b)
    general = outward.divide(a, total)
    positive = (lift(a).lower >= 0) & (lift(b).lower >= 0)
    general = choose(positive, clipped(general, 0.0, 1.0), general)
    regular = ~holds_zero(total) & (magnitude(total) < jnp.finfo(node.dtype).max / 8)
    return choose(regular, widened(_nearest(node, a, b), ulp_margin("share", node.dtype)), general)


def _power(node: Node, base: Value, exponent: Value) -> Interval:
    """XLA makes `8**y` the less accurate `exp2(3 * y)`, so a `choose` hides a constant base."""
    return _elementwise(node, choose(is_empty(lift(exponent)), EMPTY, lift(base)), exponent)


def _integer_power(node: Node, x: Any) -> Interval:
    y = node.params["y"]
    if y < 0:
        # The reciprocal comes first, since a power that underflows would lose its sign.
        x = outward.divide(np.ones((), node.dtype), x if y % 2 else algebra.absolute(lift(x)))
    if y == -1:
        return x
    box = _nearest(node.with_params(y=abs(y)), x)
    limits = jnp.finfo(node.dtype)
    # Beyond this, the errors of the products compound to more than their sum.
    slack = None if abs(y) * limits.eps < 0.25 else jnp.full((), np.inf, node.dtype)
    return clipped(widened(box, abs(y) + 2, slack, slack), None if y % 2 else 0.0, None)


def _inexact_division(a: Interval, b: Interval) -> Array:
    """Where a whole quotient may be wrong: it has too many digits, or a remainder is flushed."""
    limits, least = jnp.finfo(b.dtype), algebra.absolute(b).lower
    return ~holds_zero(b) & ((magnitude(a) * (8 * limits.eps) >= least) | (least < _flush_limit(b)))


def _flush_limit(x: Value) -> float:
    """The difference of two numbers above this is zero or normal, so it is never flushed."""
    limits = jnp.finfo(x.dtype)
    return 2 * float(limits.tiny) / float(limits.eps)


def _whole_quotient(node: Node, a: Value, b: Value) -> Interval:
    box, ratio = _nearest(node, a, b), outward.divide(a, b)
    general = outward.add(ratio, between(*np.array([-1, 1], node.dtype)))
    return choose(_inexact_division(lift(a), lift(b)) | holds_zero(lift(b)), general, box)


def _remainder(node: Node, a: Value, b: Value) -> Interval:
    box, (a, b) = _elementwise(node, a, b), (lift(a), lift(b))
    # The remainder of two numbers is exact however large their quotient.
    points = (a.lower == a.upper) & (b.lower == b.upper) & (magnitude(b) >= _flush_limit(b))
    unsure = _inexact_division(a, b) & ~points & ~is_empty(a)
    period = between(jnp.minimum(b.lower, 0), jnp.maximum(b.upper, 0))
    return choose(unsure, period if node.op == "mod" else between(-magnitude(b), magnitude(b)), box)


def terms_of(node: Node) -> int:
    """At least the number of terms in any one entry of a sum or a bilinear operation."""
    if node.op == "reduce_sum":
        return math.prod(node.args[0].shape[axis] for axis in node.params["axes"])
    if node.op == "dot_general":
        return math.prod(node.args[0].shape[k] for k in node.params["dimension_numbers"][0][0])
    if node.op == "cumsum":
        return node.shape[node.params["axis"]]
    if node.op == "reduce_window_sum":
        return math.prod(node.params["window_dimensions"])
    return node.args[-1].size + 1


def _sum(node: Node, *args: Value) -> Interval:
    data = data_positions(node)

    def total(part: Callable[[Interval], Value]) -> Interval:
        parts = (lift(part(lift(x))) if k in data else x for k, x in enumerate(args))
        return enclosing(node, *parts)

    sizes = total(lambda x: jnp.abs(x.lower)).upper, total(lambda x: jnp.abs(x.upper)).upper
    return outward.summed(total(lambda x: x), terms_of(node), *sizes)


def _bilinear(node: Node, a: Value, b: Value) -> Interval:
    return outward.products(partial(enclosing, node), terms_of(node), a, b)


def _sorted_bounds(table: Interval) -> Interval:
    """Bounds on an increasing table that increase themselves."""
    return between(lax.cummax(table.lower), lax.cummin(table.upper, reverse=True))


def _searchsorted(node: Node, table: Value, x: Value) -> Value:
    if not isinstance(table, Interval):
        return enclosing(node, table, x)
    most, least = (enclosing(node, end, lift(x)) for end in ends(_sorted_bounds(table)))
    return between(least.lower, most.upper)


def has_steps(knots: Array | np.ndarray) -> Array:
    """Whether `jnp.interp` may take a segment for a step, as it does a very short one."""
    gaps = jnp.diff(knots)
    return ((gaps > 0) & (gaps < 4 * jnp.finfo(knots.dtype).eps ** 2)).any()


def _interp(node: Node, x: Value, knots: Value, values: Value) -> Interval:
    limits, x, values = jnp.finfo(node.dtype), lift(x), lift(values)
    if isinstance(knots, Interval):
        # Moving each knot by at most `shift` moves each point of the polyline by no more.
        table = _sorted_bounds(lax.stop_gradient(knots))
        shift = outward.subtract(table.upper, table.lower).upper.max()
        x, knots = outward.add(x, between(-shift, shift)), table.lower
    height = magnitude(values).max()
    error = 16 * limits.eps * height + 4 * limits.tiny
    box = widened(enclosing(node, x, knots, values), 1, error, error)
    regular = (jnp.maximum(height, jnp.abs(knots).max()) < limits.max / 4) & ~has_steps(knots)
    return choose(regular | is_empty(x), box, between(values.lower.min(), values.upper.max()))


_RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(MARGINS, _elementwise),
    **dict.fromkeys(SUMS, _sum),
    **dict.fromkeys(BILINEAR, _bilinear),
    **dict.fromkeys(("floor_divide", "truncated_divide"), _whole_quotient),
    **dict.fromkeys(("mod", "rem"), _remainder),
    "convert_element_type": _convert,
    "div": _divide,
    "share": _share,
    "integer_pow": _integer_power,
    "pow": _power,
    "solve": partial(linear.solve_each, outward.solve),
    "interp": _interp,
}
