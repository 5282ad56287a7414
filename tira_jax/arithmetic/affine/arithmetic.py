"""Linear bounds on a program over a zonotope.

A value is an `AffineArray` (a form), an interval or exact. Each neuron's error gets its own symbol
when it enters the next layer, so errors cancel there as the signals do.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ...autodiff.isolation import by_lane
from ...fusion import once
from ...interval import Interval, between, is_interval, lift
from ...program import build
from ...program.analysis.derivative import tangent_program
from ...program.custom import UnsupportedOperationError
from ...program.graph import Node, Program
from ...program.lanes import in_lanes
from ...program.operations import (
    BILINEAR,
    LINEAR,
    apply,
    apply_to_data,
    data_positions,
)
from ...program.reading.rewrites import comparison
from ..interval import enclosing
from ..interval.arrays import has_uncertain_index
from ..interval.bounds import Value, as_box, magnitude
from ..interval.sine import with_fast_sine
from . import form, relaxations
from .form import AffineArray, AffineValue, Frame, bound
from .relaxations import limited

_MOST_SLOPES = 2**22
"""Limits the memory for slopes (symbols times entries). Further errors stay in the radius."""

_plain = in_lanes(with_fast_sine(enclosing))
_SMOOTH = """square integer_pow real_pow exp exp2 expm1 log log2 log1p sqrt rsqrt cbrt sin cos tan
    sinh cosh asin acos atan asinh acosh atanh erf erfc erf_inv silu sinc""".split()
_SIGMOIDS = {"tanh": relaxations.tanh, "logistic": relaxations.logistic}
_FORM_RULES: dict[str, Callable[..., AffineArray]] = {
    "add": form.add,
    "sub": form.subtract,
    "neg": form.negate,
    "mul": relaxations.multiply,
    "max": relaxations.maximum,
    "min": relaxations.minimum,
    "abs": relaxations.absolute,
}


class LinearBounds(NamedTuple):
    """The output is within `error` of `value + matrix @ (z - center)`, for each input `z`."""

    value: Array
    matrix: Array
    error: Array


def expanded(
    program: Program,
    inputs: Callable[[AffineArray], Sequence[AffineValue]],
    center: Array,
    frame: Frame,
) -> list[AffineArray]:
    """The outputs, as forms whose symbols are the inputs and the frame's pairs.

    If the frame has lanes, the program must be elementwise on scalars.
    """
    count = frame.inputs + frame.pairs
    eye = jnp.eye(count, frame.inputs, dtype=center.dtype)[(..., *[None] * len(frame.lanes))]
    z = form.shaped(center, eye, jnp.zeros_like(center), frame)

    def closed(y: AffineArray) -> AffineArray:
        slopes = y.padded(max(count, y.symbols))
        return AffineArray(y.center, slopes[:count], y.radius + abs(slopes[count:]).sum(0), frame)

    return [closed(z.like(y)) for y in program.evaluate(_Linearising(count), inputs(z))]


def part(x: AffineArray, entries: slice | int) -> AffineArray:
    return AffineArray(x.center[entries], x.slopes[:, entries], x.radius[entries], x.frame)


def _is_form(x: object) -> bool:
    return isinstance(x, AffineArray)


def _some_form(args: Sequence[AffineValue]) -> AffineArray:
    return next(x for x in args if isinstance(x, AffineArray))


class _Linearising:
    """The arithmetic for one evaluation. It counts the symbols, and remembers comparisons."""

    def __init__(self, symbols: int) -> None:
        self.symbols = symbols
        self.sides: dict[Node, AffineArray] = {}

    def __call__(self, node: Node, *args: Any) -> AffineValue:
        if not any(map(_is_form, args)):
            return _plain(node, *args)
        if lanes := _some_form(args).frame.lanes:
            args = by_lane(args, lanes)
        if comparison(node) is not None:
            return self._compare(node, *args)
        result = self._rule(node, *args) if build.is_float(node) else _on_ranges(node, *args)
        result = _by_mean_value(node, *args) if result is None else result
        linear = node.op in ("add", "sub", "neg") or (
            node.op == "mul" and not all(map(_is_form, args))
        )
        if not isinstance(result, AffineArray) or not result.frame.lanes or linear:
            return result
        return AffineArray(*once((result.center, result.slopes, result.radius)), result.frame)

    def _rule(self, node: Node, *args: Any) -> Any:
        op, x = node.op, args[0]
        if op in _FORM_RULES:
            return _FORM_RULES[op](*args)
        if op in _SIGMOIDS:
            return _SIGMOIDS[op](x, limited(node.args[0], bound(x)))
        if op in ("square", "integer_pow") and x.frame.curved and node.params.get("y", 2) in (2, 3):
            return reduce(relaxations.multiply, [x] * node.params.get("y", 2))
        if op == "share" and _some_form(args).frame.curved:
            line = _divide(node, x, form.add(*args), guarded=False)
            return relaxations.or_interval(line, line.radius, _on_ranges(node, *args))
        if op in _SMOOTH:
            return relaxations.smooth(op, node.params, x, limited(node.args[0], bound(x)))
        if op in ("at_least", "at_most"):
            # In the branch where this is used, it equals its first argument.
            zeros = jnp.zeros(node.shape, node.dtype)
            return form.add(x, zeros) if _is_form(x) else _on_ranges(node, *args)
        if op == "open_ended":
            return x
        if op == "signed_zero":
            # The added error is what makes a slope that is infinite at zero count.
            box = bound(x)
            touches = (box.lower == 0) | (box.upper == 0)
            return form.widen(x, jnp.where(touches, jnp.finfo(node.dtype).tiny, 0))
        if op == "div":
            return _divide(node, *args)
        if op == "select_n" and len(args) == 3 and lift(x).dtype == bool:
            no, yes = map(_some_form(args).like, args[1:])
            return relaxations.either(lift(x), self.sides.get(node.args[0]), no, yes)
        if op in LINEAR:
            return _linear(node, *args)
        if op in BILINEAR and not all(_is_form(v) or is_interval(v) for v in args):
            return self._layer(node, *args)
        return None

    def _compare(self, node: Node, a: AffineValue, b: AffineValue) -> Interval:
        """Two sides that move together are compared by their difference."""
        if not (isinstance(a, AffineArray) and isinstance(b, AffineArray)):
            truth = _on_ranges(node, a, b)
        else:
            # Curved sides may tie at the edge of the set. Their rounding must not decide that.
            gap, eps = form.subtract(a, b), jnp.finfo(a.center.dtype).eps
            noise = jnp.where(gap.radius > 0, 8 * eps * (jnp.abs(a.center) + jnp.abs(b.center)), 0)
            truth = enclosing(node, bound(form.widen(gap, noise)), jnp.zeros((), a.center.dtype))
        self.sides[node] = form.subtract(*((a, b) if node.op in ("gt", "ge") else (b, a)))
        return truth

    def _layer(self, node: Node, a: Any, b: Any) -> AffineArray:
        """A product of exact weights and a form."""
        (x, weights), order = ((a, b), 1) if _is_form(a) else ((b, a), -1)
        weights, size = jnp.asarray(weights, node.dtype), math.prod(x.shape)

        def product(w: Array, v: Array) -> Array:
            return apply(node, *(v.astype(node.dtype), w)[::order])

        if node.size > 1 and (self.symbols + size) * max(size, node.size) <= _MOST_SLOPES:
            x = self._with_error_symbols(x)
        slopes = jax.vmap(partial(product, weights))(x.slopes)
        radius = product(jnp.abs(weights), x.radius)
        return AffineArray(product(weights, x.center), slopes, radius, x.frame)

    def _with_error_symbols(self, x: AffineArray) -> AffineArray:
        """The form with a new symbol for the error of each entry, where that is finite."""
        finite, size = jnp.isfinite(x.radius), math.prod(x.shape)
        own = jnp.diag(jnp.where(finite, x.radius, 0).ravel()).reshape(size, *x.shape)
        slopes = jnp.concatenate([x.padded(self.symbols), own])
        self.symbols += size
        return AffineArray(x.center, slopes, jnp.where(finite, 0, x.radius), x.frame)


def _on_ranges(node: Node, *args: Any) -> Any:
    pairs = zip(node.args, args, strict=True)
    return enclosing(node, *(limited(v, bound(x)) if _is_form(x) else x for v, x in pairs))


def _divide(node: Node, a: AffineValue, b: Any, guarded: bool = True) -> AffineArray:
    """Unless it is not `guarded`, `b` is the value of the node's second argument."""
    if _is_form(b):
        box = limited(node.args[1], bound(b)) if guarded else bound(b)
        inverse = relaxations.smooth("integer_pow", {"y": -1}, b, box)
    else:
        quotient = build.elementwise("div", 1, build.variable(node.args[1].shape, b.dtype))
        inverse = enclosing(quotient, jnp.ones((), b.dtype), b)
    return relaxations.multiply(a, inverse)


def _linear(node: Node, *args: AffineValue) -> AffineArray | None:
    if has_uncertain_index(node, args):
        return None
    some = _some_form(args)
    forms = [some.like(args[k]) for k in data_positions(node)]
    # What a gather fills in is a constant, and must not land in the slopes.
    bare = node.with_params(fill_value=0) if node.op == "gather" else node
    move, symbols = partial(apply_to_data, bare, args), max(x.symbols for x in forms)
    slopes = jax.vmap(move)(*(x.padded(symbols) for x in forms))
    center = apply_to_data(node, args, *(x.center for x in forms))
    return AffineArray(center, slopes, move(*(x.radius for x in forms)), some.frame)


@lru_cache(maxsize=256)
def _derivative(node: Node, positions: tuple[int, ...]) -> Program | None:
    inputs = tuple(v if v.op == "constant" else build.variable(v.shape, v.dtype) for v in node.args)
    variables = tuple(v for v in inputs if v.op == "variable")
    varied = tuple(variables.index(inputs[k]) for k in positions)
    try:
        return tangent_program(Program(variables, (build.rebuild(node, *inputs),)), varied)
    except UnsupportedOperationError:
        return None


def _by_mean_value(node: Node, *args: Any) -> AffineValue:
    """Any other operation, by the mean value theorem along each symbol."""
    plain, some = _on_ranges(node, *args), _some_form(args)
    varied = tuple(k for k, x in enumerate(args) if _is_form(x))
    program = _derivative(node, varied)
    # A float of 8 bits is a coarse staircase, not a line.
    if program is None or (build.is_float(node) and node.dtype.itemsize == 1):
        return plain
    forms = [args[k] for k in varied]
    ranges = [bound(x) for v, x in zip(node.args, args, strict=True) if v.op != "constant"]
    along, symbols = program.stage(enclosing, ranges), max(x.symbols for x in forms)

    shape = jnp.broadcast_shapes(node.shape, some.frame.lanes)

    def slope(*directions: Value) -> Interval:
        found = as_box(along(directions)[0])
        return jax.tree.map(lambda bound: jnp.broadcast_to(bound, shape), found)

    middles, doubts = form.split(jax.vmap(slope)(*(x.padded(symbols) for x in forms)))
    sizes = some.frame.radius.astype(node.dtype)
    sizes = jnp.concatenate([sizes, jnp.ones((symbols - len(sizes), *sizes.shape[1:]), node.dtype)])
    sizes = jnp.expand_dims(sizes, range(1, 1 + len(node.shape)))
    error = some.frame.total(jnp.where(sizes > 0, form.radius_product(doubts, sizes), 0))
    center, doubt = form.split(enclosing(node, *(x.center if _is_form(x) else x for x in args)))
    # A form that has overflowed may be anywhere, even if its radius is zero or NaN.
    radii = [jnp.where(jnp.isfinite(bound(x).width), x.radius, jnp.inf) for x in forms]
    carried = magnitude(slope(*(between(-radius, radius) for radius in radii)))
    if node.op == "convert_element_type":
        # A narrower float may overflow, which its slope of 1 does not show.
        error = jnp.where(jnp.isfinite(plain.width), error, jnp.inf)
    line = AffineArray(center, middles, error + doubt + carried, some.frame)
    return relaxations.or_interval(line, line.radius, plain)
