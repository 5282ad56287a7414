"""Interval arithmetic that also encloses floating-point error.

XLA has no directed rounding, so each rule is evaluated to nearest and its bounds are then
moved outward by a margin that covers the worst error of that operation. A margin depends on
the size of the bound, which also stops XLA from regrouping one operation with the next.
XLA flushes subnormal numbers to zero, so margins have an absolute part too, and no bound is
ever subnormal.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from . import custom
from .build import is_float
from .graph import Node
from .interval import Interval, between, is_interval, lift
from .operations import BILINEAR, ELEMENTWISE, MOVES, SUMS, apply, data_positions
from .rules import algebra, enclosing, linear, loops
from .rules.bounds import WHOLE, choose, clipped, is_empty
from .rules.gradients import with_finite_slopes

_EXACT = frozenset(MOVES).union(
    """constant pick neg abs max min sign floor ceil round select_n at_least at_most kink
    jump iota""".split()
)

MARGINS = {
    **dict.fromkeys("add sub mul square rem mod convert_element_type".split(), 1),
    **dict.fromkeys("div sqrt floor_divide truncated_divide".split(), 2),
    **dict.fromkeys("share soft_sign direction".split(), 4),
    **dict.fromkeys("sin cos exp log log2 rsqrt".split(), 8),
    **dict.fromkeys("tan asin acos atan atan2 cbrt pow real_pow".split(), 16),
    **dict.fromkeys("tanh expm1 logistic silu erf sinc".split(), 32),
    **dict.fromkeys("sinh cosh exp2 erfc".split(), 64),
    **dict.fromkeys("log1p atanh asinh acosh logaddexp".split(), 512),
    "erf_inv": 4096,
}
"""The relative margin of each operation, in units of the dtype's `eps`."""

_GROWTH: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys("sinh cosh exp2".split(), lambda y: 2 * jnp.abs(jnp.log(y))),
    "erfc": lambda y: 4 * jnp.abs(jnp.log(y)),
}
"""More units, from the size of the result, where the function rounds an exponent on the way."""

_RANGES = {
    **dict.fromkeys("square sqrt rsqrt exp exp2 real_pow acos acosh erfc".split(), (0.0, None)),
    **dict.fromkeys("sin cos tanh erf soft_sign direction".split(), (-1.0, 1.0)),
    "logistic": (0.0, 1.0),
    "cosh": (1.0, None),
}


def magnitude(x: Interval) -> Any:
    return jnp.maximum(-x.lower, x.upper)


def widened(x: Interval, units: Any, below: Any = 0, above: Any = 0) -> Interval:
    """`x`, moved outward by `units * eps` of each bound and by absolute margins."""
    limits = jnp.finfo(x.dtype)
    # A bound that overflowed towards the inside stands for some very large number.
    lower, upper = jnp.minimum(x.lower, limits.max / 8), jnp.maximum(x.upper, limits.min / 8)

    def margin(bound: Any, extra: Any) -> Any:
        relative = units(jnp.abs(bound)) if callable(units) else units
        return lax.stop_gradient(jnp.abs(bound) * (relative * limits.eps) + (extra + limits.tiny))

    return between(lower - margin(lower, below), upper + margin(upper, above))


def normal(x: Any) -> Any:
    """A value with subnormal numbers moved outward, since XLA would read them as zero."""
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    limits = jnp.finfo(x.dtype)
    if isinstance(x, np.ndarray) and not ((x != 0) & (np.abs(x) < limits.tiny)).any():
        return x

    def moved(bound: Any, sign: int) -> Any:
        bits = lax.bitcast_convert_type(lax.stop_gradient(bound), f"int{limits.bits}")
        size = bits & (2 ** (limits.bits - 1) - 1)
        outward = (bits < 0) == (sign < 0)
        rounded = jnp.where(outward, sign * limits.tiny, 0)
        return jnp.where((size > 0) & (size < 2**limits.nmant), rounded, bound)

    return between(moved(lift(x).lower, -1), moved(lift(x).upper, 1))


def rounded(node: Node, *args: Any) -> Any:
    """The arithmetic of intervals with outward rounding. Inputs must be `normal`."""
    if node.op == "constant":
        return normal(apply(node))
    if node.op in ("scan", "while"):
        lifted = (lift(x) if is_float(arg) else x for x, arg in zip(args, node.args, strict=True))
        return (loops.scan if node.op == "scan" else loops.while_loop)(rounded, node, *lifted)
    exact = not any(map(is_interval, args))
    if node.op in _EXACT or not is_float(node):
        return enclosing(node, *args)
    if node.op in SUMS:
        return _sum(node, *args)
    if node.op in BILINEAR:
        return _bilinear(node, *args)
    if node.op in ELEMENTWISE:
        return _elementwise(node, *args)
    if node.op in ("solve", "interp"):
        return (_solve if node.op == "solve" else _interp)(node, *args)
    if node.op == custom.OP:
        return normal(enclosing(node, *map(lift, args)))
    if exact and not any(map(is_float, node.args)):
        return normal(apply(node, *args))
    raise custom.unsupported(node, "has no bound on its rounding error")


def _elementwise(node: Node, *args: Any) -> Any:
    op, limits = node.op, jnp.finfo(node.dtype)
    if op == "convert_element_type" and _fits(node.args[0].dtype, node.dtype):
        return enclosing(node, *args)
    if not any(map(is_interval, args)):
        # Even exact operands give an inexact result. A constant factor keeps its known sign.
        first = next((k for k, x in enumerate(args) if not isinstance(x, np.ndarray)), 0)
        args = tuple(lift(jnp.asarray(x)) if k == first else x for k, x in enumerate(args))
    box = enclosing(node, *args)
    units: Any = MARGINS[op] if op != "integer_pow" else abs(node.params["y"]) + 2
    extra: Any = 0 if units <= 2 else 4096 * limits.tiny
    if op in _GROWTH:
        units = partial(_grown, units, _GROWTH[op])
    elif op in ("div", "share"):
        # XLA may multiply by the reciprocal of a huge divisor, which it flushes to zero.
        top, bottom = (magnitude(lift(x)) for x in args)
        huge = (bottom * limits.tiny >= 0.5) & jnp.isfinite(top)
        extra = jnp.where(huge, top * (2 * limits.tiny), extra)
    elif op in ("logaddexp", "sinc"):
        # These are accurate beside 1, and not beside a result that cancels to zero.
        extra = units * limits.eps
    elif op in ("floor_divide", "truncated_divide"):
        return choose(magnitude(box) * limits.eps < 0.125, box, widened(box, units))
    box = widened(box, units, extra, extra)
    even = op == "integer_pow" and node.params["y"] % 2 == 0
    return clipped(box, *_RANGES.get("square" if even else op, (None, None)))


def _grown(units: int, growth: Callable[[Any], Any], size: Any) -> Any:
    return units + jnp.where((size > 0) & jnp.isfinite(size), growth(size), 0)


def _fits(source: Any, target: Any) -> bool:
    if jnp.issubdtype(source, jnp.floating):
        return jnp.finfo(source).bits <= jnp.finfo(target).bits
    return 8 * np.dtype(source).itemsize <= jnp.finfo(target).nmant


def summing_error(terms: int, dtype: Any) -> float:
    """The error of a sum of products, in any order, as a part of the sum of their sizes."""
    share = (terms + 2) * float(jnp.finfo(dtype).eps)
    return share if share < 0.25 else math.inf


def _summed(box: Interval, terms: int, below: Any, above: Any) -> Interval:
    error, flushed = summing_error(terms, box.dtype), 2 * terms * jnp.finfo(box.dtype).tiny
    margins = (jnp.where(size > 0, error * size, 0) + flushed for size in (below, above))
    return widened(box, 1, *margins)


def terms_of(node: Node) -> int:
    """At least the number of terms in any one entry of a sum or a bilinear operation."""
    if node.op == "reduce_sum":
        return math.prod(node.args[0].shape[axis] for axis in node.params["axes"])
    if node.op == "dot_general":
        return math.prod(node.args[0].shape[k] for k in node.params["dimension_numbers"][0][0])
    return node.args[0 if node.op in ("cumsum", "reduce_window_sum") else -1].size + 1


def _sum(node: Node, *args: Any) -> Interval:
    data = data_positions(node)

    def total(side: Callable[[Interval], Any]) -> Any:
        parts = (lift(side(lift(x))) if k in data else x for k, x in enumerate(args))
        return enclosing(node, *parts).upper

    box = enclosing(node, *(lift(x) if k in data else x for k, x in enumerate(args)))
    sizes = total(lambda x: jnp.abs(x.lower)), total(lambda x: jnp.abs(x.upper))
    return _summed(box, terms_of(node), *sizes)


def _bilinear(node: Node, a: Any, b: Any) -> Interval:
    return _products(partial(enclosing, node), terms_of(node), a, b)


def _products(product: Callable[[Any, Any], Interval], terms: int, a: Any, b: Any) -> Interval:
    size = product(*lax.stop_gradient((magnitude(lift(a)), lift(magnitude(lift(b)))))).upper
    # The rule may split each factor by sign, which makes four sums.
    return _summed(product(a, lift(b) if not is_interval(a) else b), 4 * terms, size, size)


def matmul(a: Any, b: Any) -> Interval:
    return _products(linear.matmul, a.shape[1], a, b)


def add(a: Any, b: Any) -> Interval:
    return widened(algebra.add(lift(a), lift(b)), 1)


def subtract(a: Any, b: Any) -> Interval:
    return widened(algebra.subtract(lift(a), lift(b)), 1)


def multiply(a: Any, b: Any) -> Interval:
    return widened(with_finite_slopes(algebra.multiply, {}, (a, b), lifted=True), 1)


def _interp(node: Node, x: Any, knots: Any, values: Any) -> Interval:
    box = enclosing(node, lift(x), knots, values)
    error = 16 * jnp.finfo(node.dtype).eps * magnitude(lift(values)).max()
    return widened(box, 1, error, error)


def solve(a: Interval, b: Interval) -> Interval:
    """Every solution for one matrix and some columns, by Krawczyk's contraction.

    With `R` any approximate inverse, the error `e` of an approximate solution `x` obeys
    `e = R (b - A x) + (I - R A) e`.
    """
    eye = jnp.eye(len(a), dtype=a.dtype)
    usable = jnp.isfinite(jnp.linalg.inv(lax.stop_gradient(a.center))).all()
    inverse = jnp.linalg.inv(jnp.where(usable, a.center, eye))
    x = inverse @ jnp.nan_to_num(b.center, posinf=0, neginf=0)
    step, rest = matmul(inverse, subtract(b, matmul(a, x))), subtract(eye, matmul(inverse, a))
    norm = matmul(magnitude(rest), jnp.ones((len(a), 1), a.dtype)).upper.max()
    usable &= norm < 1 - 2.0**-10
    size = 2 * magnitude(step).max(0) / jnp.where(usable, 1 - norm, 1) + 0 * x
    error = lax.fori_loop(0, 16, lambda _, e: add(step, matmul(rest, e)), between(-size, size))
    return choose(usable | is_empty(a).any(), add(x, error), WHOLE)


def _solve(node: Node, a: Any, b: Any) -> Interval:
    one = solve
    for _ in node.shape[:-2]:
        one = jax.vmap(one)
    return one(*(lift(jax.tree.map(jnp.asarray, x)) for x in (a, b)))
