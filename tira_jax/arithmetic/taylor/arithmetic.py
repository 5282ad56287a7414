"""The arithmetic of Taylor models.

A value is a `TaylorArray` (a model), an interval or exact. An operation with no rule here is
applied to the ranges of its arguments, which costs tightness and never soundness.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...interval import Interval, between, lift
from ...program import operations
from ...program.build import is_float
from ...program.graph import Node, Program
from ...program.operations import BILINEAR, LINEAR, PARTIAL, SUMS, apply, data_positions
from ..enclosure import enclose
from ..interval.arrays import has_uncertain_index
from ..interval.bounds import Value
from ..interval.gradients import finite_or_zero, with_finite_slopes
from ..rounded import has_steps, inexact_arguments, outward, rounded, terms_of
from ..rounded.outward import summing_error
from . import elementwise, model
from .elementwise import as_models, space_of
from .model import TaylorArray, TaylorValue, as_model, bound, upward

_LIMITS = ("at_least", "at_most")
_KINKS = ("min", "max", "abs")


def is_model(x: object) -> bool:
    return isinstance(x, TaylorArray)


def modelling(node: Node, *args: Any) -> Any:
    if node.op == "pick" or not any(map(is_model, args)):
        return rounded(node, *args)
    if node.op == "scan":
        return _scan(node, *args)
    if node.op in ("signed_zero", "open_ended"):
        # A model's range is rounded outward, so it holds both zeros or none, and is never half NaN.
        return args[0]
    if node.op in _LIMITS:
        # In the branch where this is used, it equals its first argument.
        return _broadcast(args[0], node.shape) if is_model(args[0]) else _on_ranges(node, *args)
    if not is_float(node):
        return _discrete(node, *args)
    if node.op in elementwise.POLYNOMIAL:
        result = elementwise.POLYNOMIAL[node.op](*args, **node.params)
        guarded = node.op in PARTIAL and node.args[0].op in _LIMITS
        return model.tighter(result, _on_ranges(node, *args)) if guarded else result
    if node.op in elementwise.COMPOUND:
        result = elementwise.COMPOUND[node.op](*args, **node.params)
        linear = node.op == "div" and node.args[1].op in ("constant", "numbers")
        return result if linear else model.tighter(result, _on_ranges(node, *args))
    result = _RULES[node.op](node, *args) if node.op in _RULES else None
    return _on_ranges(node, *args) if result is None else result


def ranges(
    program: Program, inputs: Sequence[TaylorValue], last: Callable[[TaylorArray], Interval] = bound
) -> list[Interval]:
    """Bounds on the outputs of a program, where nothing more is done with them.

    A model of a kink keeps track of its arguments, but its range can be far wider than
    theirs. So a program with kinks is also run with those applied to ranges. `last` bounds the
    outputs that are models.

    A model's range may leave a domain that plain intervals stay in, as for the root of a sum of
    squares. So those have a say in tests for that.
    """
    plain: dict[Node, Any] = {}

    def on_intervals(node: Node, *args: Value) -> Any:
        plain[node] = rounded(node, *args)
        return plain[node]

    def on_models(node: Node, *args: TaylorValue) -> Any:
        found = modelling(node, *args)
        if node not in plain or node.dtype != bool or not isinstance(found, Interval):
            return found
        return between(found.lower | lift(plain[node]).lower, found.upper & lift(plain[node]).upper)

    def bounds(arithmetic: Callable[..., Any]) -> list[Interval]:
        return [last(y) if is_model(y) else lift(y) for y in program.evaluate(arithmetic, inputs)]

    if any(node.op == "is_nan" for node in program.nodes):
        flat = program.evaluate(on_intervals, [bound(x) if is_model(x) else x for x in inputs])
        boxes = [_narrower(a, lift(b)) for a, b in zip(bounds(on_models), flat, strict=True)]
    else:
        boxes = bounds(modelling)
    if not any(node.op in _KINKS for node in program.nodes):
        return boxes

    def kinks_on_ranges(node: Node, *args: TaylorValue) -> Any:
        return (_on_ranges if node.op in _KINKS else on_models)(node, *args)

    return [a.intersect(b) for a, b in zip(boxes, bounds(kinks_on_ranges), strict=True)]


def _narrower(a: Interval, b: Interval) -> Interval:
    return between(jnp.fmax(a.lower, b.lower), jnp.fmin(a.upper, b.upper))


def _on_ranges(node: Node, *args: Any) -> Any:
    pairs = zip(node.args, args, strict=True)
    return rounded(node, *(_within_limits(v, bound(x)) if is_model(x) else x for v, x in pairs))


def _within_limits(node: Node, box: Interval) -> Interval:
    """A polynomial cannot be cut off where its branch ends, but its range can."""
    if node.op not in _LIMITS or node.args[1].op != "constant":
        return box
    return rounded(node, _within_limits(node.args[0], box), rounded(node.args[1]))


def _discrete(node: Node, *args: TaylorValue) -> Any:
    """Two sides that move together are compared by their difference."""
    if node.op in ("lt", "le", "gt", "ge") and all(map(is_model, args)):
        return rounded(node, bound(elementwise.subtract(*args)), jnp.zeros((), args[0].dtype))
    return _on_ranges(node, *args)


def _broadcast(x: TaylorArray, shape: tuple[int, ...]) -> TaylorArray:
    terms = jnp.broadcast_to(x.terms, (*shape, *x.terms.shape[-2:]))
    return TaylorArray(terms, jnp.broadcast_to(x.radius, shape), x.space)


def _termwise(function: Callable[..., Array], *terms: Array) -> Array:
    return jax.vmap(jax.vmap(function, -1, -1), -1, -1)(*terms)


def _linear(node: Node, *args: TaylorValue) -> TaylorArray | None:
    if has_uncertain_index(node, args):
        return _at_one_index(node, *args) if node.op == "dynamic_slice" else None
    if node.op == "gather" and node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        # What is filled in is a constant, and must not land in the other terms.
        fill = apply(node, jnp.zeros(args[0].shape, node.dtype), *args[1:])
        return model.add(_on_each_term(node.with_params(fill_value=0), *args), fill)
    return _on_each_term(node, *args)


def _at_one_index(node: Node, x: TaylorValue, *index: Any) -> TaylorArray:
    """An index that may be uncertain is often not, and the entries then keep their polynomials."""
    ends = list(map(lift, index))
    certain = jnp.stack([k.lower == k.upper for k in ends]).all()
    exact = _on_each_term(node, x, *(k.lower for k in ends))
    flat = as_model(lift(_on_ranges(node, x, *index)), exact.space)
    return model.where(jnp.broadcast_to(certain, exact.shape), exact, flat)


def _on_each_term(node: Node, *args: TaylorValue) -> TaylorArray:
    space, function = space_of(args), partial(operations.apply_to_data, node, args)
    models = [as_model(args[k], space) for k in data_positions(node)]
    terms = _termwise(function, *(x.terms for x in models))
    if node.op not in SUMS:
        return TaylorArray(terms, function(*(x.radius for x in models)), space)
    error = summing_error(terms_of(node), node.dtype)
    radius = function(*(x.radius + error * x.size for x in models))
    return TaylorArray(terms, upward(radius, space, terms_of(node)), space)


def _bilinear(node: Node, a: Any, b: Any) -> TaylorArray:
    product = partial(apply, node)
    if not is_model(b):
        return _times_fixed(lambda u, v: product(v, u), terms_of(node), b, a)
    if not is_model(a):
        return _times_fixed(product, terms_of(node), a, b)
    # Products too many to form one by one: linear in each side, with the rest as error.
    rest_a, rest_b = model.without_constant(a), model.without_constant(b)
    first = _times_fixed(product, terms_of(node), a.constant, b)
    second = _times_fixed(lambda u, v: product(v, u), terms_of(node), b.constant, rest_a)
    error = upward(product(model.reach_of(rest_a), model.reach_of(rest_b)), a.space, terms_of(node))
    return model.add(model.add(first, second), between(-error, error))


def _times_fixed(
    product: Callable[[Array, Array], Array], count: int, fixed: Value, x: TaylorArray
) -> TaylorArray:
    center, radius = model.split(fixed)
    terms = _termwise(partial(product, center), x.terms)
    return TaylorArray(terms, model.product_error(product, count, center, radius, x), x.space)


def _solve(node: Node, a: TaylorValue, b: TaylorValue) -> TaylorArray | None:
    """Refine a polynomial against the residual, and bound what is left by an interval solve."""
    if len(node.shape) > 2:
        return None
    a, b = as_models(a, b)
    inverse = jnp.nan_to_num(jnp.linalg.inv(a.constant), nan=0, posinf=0, neginf=0)

    def residual(x: TaylorArray) -> TaylorArray:
        total = b
        for k in range(len(inverse)):
            total = elementwise.subtract(total, model.multiply(a[:, k, None], x[None, k]))
        return total

    def refine(_: Array, carry: tuple[TaylorArray, TaylorArray]) -> tuple[TaylorArray, TaylorArray]:
        x, rest = carry
        x = replace(x, terms=x.terms + jnp.tensordot(inverse, rest.terms, 1, precision="highest"))
        return x, residual(x)

    zero = as_model(jnp.zeros(node.shape, node.dtype), a.space)
    # Each round fixes one more degree, in the variables and time together.
    x, rest = lax.fori_loop(0, max(a.space.order + a.space.times, 8), refine, (zero, b))
    return model.tighter(model.add(x, outward.solve(bound(a), bound(rest))), _on_ranges(node, a, b))


def _departure(x: Array, slope: Array, knots: Array, values: Array) -> Array:
    """A polyline less a straight line, between the first knot and the last."""
    return jnp.interp(x, knots, values - slope * knots)


def _interp(
    node: Node, x: TaylorValue, knots: TaylorValue, values: TaylorValue
) -> TaylorArray | None:
    """The chord over the range of `x`, and the polyline's departure from it."""
    if not is_model(x) or is_model(knots) or is_model(values):
        return None
    maximum, minimum = elementwise.COMPOUND["max"], elementwise.COMPOUND["min"]
    inside = minimum(maximum(x, knots[0]), knots[-1])
    box, table = bound(inside), (lift(knots).center, lift(values).center)
    rise = jnp.interp(box.upper, *table) - jnp.interp(box.lower, *table)
    slope = finite_or_zero(with_finite_slopes(jnp.divide, {}, (rise, box.width)))
    slope = jnp.where(has_steps(lift(knots).lower), 0, slope)
    each = jax.vmap(lambda v, s: enclose(_departure, rounding=True)(v, s, knots, values))
    rest = each(jax.tree.map(jnp.ravel, box), slope.ravel())
    rest = jax.tree.map(lambda end: end.reshape(node.shape), rest)
    line = model.add(model.scale(inside, slope), rest)
    return model.tighter(line, _on_ranges(node, x, knots, values))


def _scan(node: Node, *args: Any) -> tuple[TaylorValue, ...]:
    first, count, space = node.params["consts"], node.params["carries"], space_of(args)
    marks = inexact_arguments(node, args)[first : first + count]

    def uniform(values: Sequence[TaylorValue]) -> list[TaylorValue]:
        """Each carry in the widest kind that it can come to be."""
        return [
            as_model(x, space) if jnp.issubdtype(x.dtype, jnp.floating) else lift(x) if mark else x
            for x, mark in zip(values, marks, strict=True)
        ]

    return operations.scan(node, modelling, args, uniform)


_RULES: dict[str, Callable[..., TaylorArray | None]] = {
    **dict.fromkeys(LINEAR, _linear),
    **dict.fromkeys(BILINEAR, _bilinear),
    "solve": _solve,
    "interp": _interp,
}
