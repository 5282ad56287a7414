"""Interval arithmetic: the rule for each operation, and `enclosing`, which applies them.

A value is an `Interval` or, where it is known exactly, a plain array. Bounds may be
infinite. Both are NaN for the empty set, which is the image of a box wholly outside a
function's domain. See Moore, Kearfott and Cloud, Introduction to Interval Analysis, 2009.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from ...interval import Interval, between, float_dtype, is_interval, lift
from ...program import custom
from ...program.build import is_float, pattern_of
from ...program.graph import Node
from ...program.operations import BILINEAR, ELEMENTWISE, LINEAR, SUMS, apply
from . import algebra, arrays, elementary, linear, logic, loops, periodic
from .bounds import Value, as_box, choose, holds_zero, hull, magnitude
from .gradients import at_finite_arguments, product, with_finite_slopes

_ELEMENTWISE = algebra.RULES | elementary.RULES | periodic.RULES | logic.RULES
_ARRAYWISE = arrays.RULES | linear.RULES
_LOOPS = {"scan": loops.scan, "while": loops.while_loop}

_FINITE_SLOPES = frozenset(
    """add sub neg select_n convert_element_type at_least at_most signed_zero open_ended
    floor ceil round sign""".split()
)
"""Operations whose slopes are finite whatever their arguments."""
_OVERFLOWING = BILINEAR.union(
    SUMS,
    "add sub neg abs mul square integer_pow pow rem mod floor_divide truncated_divide".split(),
)


def enclosing(node: Node, *args: Value) -> Any:
    """The arithmetic of intervals. On exact values it is `apply`, with finite slopes."""
    boxed = any(map(is_interval, args))
    if node.op in _LOOPS:
        return _LOOPS[node.op](enclosing, node, *args)
    if boxed and node.op in _OVERFLOWING and jnp.issubdtype(node.dtype, jnp.integer):
        return _through_floats(node, *args)
    floating = is_float(node)
    if node.op not in ELEMENTWISE:
        rule = apply if not boxed else _custom if node.op == custom.OP else _rule(_ARRAYWISE, node)
        function = partial(rule, node)
        safe = node.op in LINEAR or node.op == "pick" or (boxed and node.op in BILINEAR)
        return at_finite_arguments(function, args) if floating and not safe else function(*args)
    guarded = floating and node.op not in _FINITE_SLOPES
    if not boxed:
        if guarded and _scaling_signs(node, args) is None:
            if node.op == "mul":
                return product(*args)
            return with_finite_slopes(ELEMENTWISE[node.op], node.params, args)
        return apply(node, *args)
    if node.op in logic.BOOLEAN and node.dtype != bool:
        raise custom.unsupported(node, "has no interval rule for integers")
    if (signs := _scaling_signs(node, args)) is not None:
        return algebra.scale(ELEMENTWISE[node.op], args[0], args[1], signs)
    if guarded and node.op == "mul":
        return algebra.multiply(*args)
    rule = _rule(_ELEMENTWISE, node)
    if guarded:
        return with_finite_slopes(rule, node.params, args, lifted=True)
    shape = np.broadcast_shapes(*(x.shape for x in args))
    return jax.tree.map(partial(_broadcast, shape), rule(*map(lift, args), **node.params))


def _broadcast(shape: tuple[int, ...], bound: ArrayLike) -> ArrayLike:
    fits = isinstance(bound, jax.Array) and bound.shape == shape
    return bound if fits else jnp.broadcast_to(bound, shape)


def _rule(table: dict[str, Callable[..., Any]], node: Node) -> Callable[..., Any]:
    if node.op not in table:
        raise custom.unsupported(node)
    return table[node.op]


def _scaling_signs(node: Node, args: tuple[Value, ...]) -> np.ndarray | None:
    """If the node multiplies or divides by a finite constant other than zero, its signs."""
    for k in {"mul": (0, 1), "div": (1,)}.get(node.op, ()):
        x = args[k]
        known = x if isinstance(x, np.ndarray) else None
        if node.args and node.args[k].op == "numbers" and not is_interval(x):
            known = pattern_of(node.args[k])
        if known is not None and known.all() and np.isfinite(known).all():
            return known
    return None


def _through_floats(node: Node, *args: Any) -> Interval:
    """Integer arithmetic. Where it may wrap around, the result is any integer."""
    dtype = float_dtype()
    data = range(len(args))[LINEAR.get(node.op, slice(None))]
    to_float = partial(jnp.asarray, dtype=dtype)
    floats = [jax.tree.map(to_float, x) if k in data else x for k, x in enumerate(args)]
    in_floats = replace(node, dtype=dtype)
    if node.op in BILINEAR:
        in_floats = in_floats.with_params(preferred_element_type=None)
    box = enclosing(in_floats, *floats)
    if node.op in _BY_ZERO:
        box = _with_zero_divisor(node, box, *map(lift, floats))
    limits, exact = jnp.iinfo(node.dtype), 2.0 ** np.finfo(dtype).nmant
    fits = (box.lower >= max(limits.min, -exact)) & (box.upper <= min(limits.max, exact))
    sizes = [magnitude(lift(x)) if k in data else x for k, x in enumerate(floats)]
    if node.op in ELEMENTWISE:
        for size in sizes:
            fits &= size <= exact
    else:
        # Terms too large for a float to hold exactly may cancel to a small sum.
        fits &= lift(enclosing(in_floats, *sizes)).upper <= exact
    return between(
        jnp.where(fits, box.lower.astype(node.dtype), np.array(limits.min, node.dtype)),
        jnp.where(fits, box.upper.astype(node.dtype), np.array(limits.max, node.dtype)),
    )


def _with_zero_divisor(node: Node, box: Interval, a: Interval, b: Interval) -> Interval:
    """An integer divided by zero is no error in XLA: the quotient has all its bits set, and the
    remainder is the dividend. `box` is the result for the other divisors."""
    ones = jnp.iinfo(node.dtype).max if jnp.issubdtype(node.dtype, jnp.unsignedinteger) else -1
    low, high = _BY_ZERO[node.op](a, float(ones))
    by_zero = between(jnp.asarray(low, a.dtype), jnp.asarray(high, a.dtype))
    only = (b.lower == 0) & (b.upper == 0)
    return choose(only, by_zero, choose(holds_zero(b), hull(box, by_zero), box))


_BY_ZERO: dict[str, Callable[[Interval, float], tuple[Any, Any]]] = {
    "truncated_divide": lambda a, ones: (ones, ones),
    # `//` then rounds down once more, unless the dividend is zero or unsigned.
    "floor_divide": lambda a, ones: (ones - (ones < 0), ones),
    "rem": lambda a, ones: (a.lower, a.upper),
    # `%` replaces a zero divisor by one.
    "mod": lambda a, ones: (0, 0),
}


def _custom(node: Node, *args: Value) -> Interval:
    rule, keywords = custom.rule_of(node)
    if node.dtype is None:
        raise custom.unsupported(node, "has several results, and a rule can bound only one")
    box = rule.enclosure(*map(as_box, args), **keywords)
    if not is_interval(box) or box.shape not in ((), node.shape):
        raise TypeError(
            f"The rule for '{rule.name}' must return an Interval of shape {node.shape}, "
            f"but it returned {box!r}."
        )
    return jax.tree.map(lambda bound: jnp.broadcast_to(bound, node.shape).astype(node.dtype), box)
