"""Affine forms of a scalar program, with rounding enclosed.

Each form comes with its *size*: a bound on the sum of the sizes of its terms, which no cancellation
reduces. The rounding of a sum or a product is a few `eps` of that. Elementary functions take their
coefficients from rounded intervals, and any other operation is bounded by one.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from ...autodiff.isolation import by_lane
from ...fusion import once
from ...interval import Interval, between, lift
from ...program import build
from ...program.analysis.derivative import tangents
from ...program.graph import Node, Program
from ...program.lanes import in_lanes
from ..interval import enclosing
from ..interval.bounds import WHOLE, Value, choose, magnitude
from ..rounded import outward, rounded
from ..taylor.model import eps, split, tiny
from . import form, relaxations
from .form import AffineArray, Frame

_EXPANDED = frozenset(
    """exp expm1 log log1p sqrt rsqrt logistic tanh sinh cosh asinh acosh atanh sin cos tan asin
    acos atan silu integer_pow""".split()
)
"""Functions whose derivatives have no constant that would be rounded."""
_HIGHEST_PRODUCT = 4
_intervals = in_lanes(rounded)


class Sized(NamedTuple):
    form: AffineArray
    size: Array


def proved_forms(
    program: Program, center: Array, frame: Frame, moving: Sequence[Node], fixed: Mapping[Node, Any]
) -> list[AffineArray]:
    """The outputs of a strict scalar program, whose `moving` inputs are those of the frame."""
    arithmetic, sizes = _Proving(frame, center.dtype), jnp.abs(center) + frame.radius
    eye = np.eye(frame.inputs + frame.pairs, frame.inputs, dtype=center.dtype)
    eye = eye.reshape(*eye.shape, *[1] * len(frame.lanes))

    def own(k: int) -> Sized:
        zero = jnp.zeros_like(center[k])
        return Sized(form.shaped(center[k], jnp.asarray(eye[:, k]), zero, frame), sizes[k])

    values = {**fixed, **{node: own(k) for k, node in enumerate(moving)}}
    found = program.evaluate(arithmetic, [values[node] for node in program.inputs])
    return [arithmetic.as_sized(y).form for y in found]


class _Proving:
    def __init__(self, frame: Frame, dtype: np.dtype) -> None:
        self.frame, self.dtype = frame, dtype
        terms = 2 * frame.inputs + len(frame.generators) + frame.pairs + 8
        self.slack = 2 * outward.summing_error(terms, dtype)
        # A slope that is flushed to zero would have been multiplied by an input's radius.
        self.flushed = once(terms**2 * tiny(frame.radius) * (1 + frame.total(frame.radius)))

    def __call__(self, node: Node, *args: Any) -> Any:
        if not any(isinstance(x, Sized) for x in args):
            return _intervals(node, *args)
        args = by_lane(args, self.frame.lanes, lambda x: isinstance(x, Sized))
        plain = all(x.dtype == self.dtype for x in (node, *node.args[node.op == "select_n" :]))
        found = self._rule(node, *args) if plain and not node.shape else None
        return _intervals(node, *map(self._range, node.args, args)) if found is None else found

    def _rule(self, node: Node, *args: Any) -> Any:
        op, a, b = node.op, args[0], args[-1]
        if op in ("add", "sub"):
            return self.add(a, b if op == "add" else _negated(b))
        if op == "neg":
            return _negated(a)
        if op in ("mul", "square"):
            return self.multiply(a, b)
        if op == "integer_pow" and 0 < node.params["y"] <= _HIGHEST_PRODUCT:
            return reduce(self.multiply, [a] * node.params["y"])
        if op in _EXPANDED:
            return self._smooth(op, node.params, a, self._range(node.args[0], a))
        if op == "div":
            return self.multiply(a, self._inverse(b, self._range(node.args[1], b)))
        if op == "share":
            whole = self.add(a, b)
            return self._better(
                node, args, self.multiply(a, self._inverse(whole, self.bound(whole)))
            )
        if op == "real_pow":
            power = np.asarray(node.params["y"], self.dtype)
            scaled = self.multiply(self._smooth("log", {}, a, self._range(node.args[0], a)), power)
            return self._better(node, args, self._smooth("exp", {}, scaled, self.bound(scaled)))
        if op in ("max", "abs"):
            return self._maximum(a, b if op == "max" else _negated(a))
        if op == "min":
            return _negated(self._maximum(_negated(a), _negated(b)))
        if op == "select_n" and len(args) == 3 and node.args[0].dtype == bool:
            unsure = self.as_sized(_intervals(node, *map(self._range, node.args, args)))
            return self._where(lift(a).lower, b, self._where(lift(a).upper, unsure, args[1]))
        # In the branch where such a guard is used, it equals its first argument.
        guard = op in ("at_least", "at_most", "open_ended")
        return a if guard and isinstance(a, Sized) else None

    def as_sized(self, x: Sized | Value) -> Sized:
        if isinstance(x, Sized):
            return x
        center, radius = (jnp.broadcast_to(y, self.frame.lanes) for y in split(lift(x)))
        slopes = jnp.zeros((self.frame.inputs + self.frame.pairs, *center.shape), self.dtype)
        return Sized(AffineArray(center, slopes, radius, self.frame), jnp.abs(center) + radius)

    def bound(self, x: Sized | Value) -> Any:
        if not isinstance(x, Sized):
            return x
        center, reach = x.form.center, x.form.reach() + self.slack * x.size + self.flushed
        # A NaN may come from an overflow, so it must not be taken for the empty set.
        return once(
            choose(jnp.isfinite(center + reach), between(center - reach, center + reach), WHOLE)
        )

    def _range(self, node: Node, x: Sized | Value) -> Any:
        return relaxations.limited(node, self.bound(x)) if isinstance(x, Sized) else x

    def _rounded(self, y: AffineArray, size: Array, underflow: Array | float = 1) -> Sized:
        """A computed form, whose exact terms have at most this size."""
        error = self.slack * size + self.flushed * underflow
        return Sized(replace(y, radius=y.radius + error), size + 2 * error)

    def add(self, a: Sized | Value, b: Sized | Value) -> Sized:
        a, b = map(self.as_sized, (a, b))
        return self._rounded(form.add(a.form, b.form), a.size + b.size)

    def multiply(self, a: Any, b: Any) -> Sized:
        a, b = (a, b) if isinstance(a, Sized) else (b, a)
        if isinstance(b, Sized):
            product, size = relaxations.multiply(a.form, b.form), b.size
        else:
            # XLA would merge two constant factors, whose product may underflow.
            center, radius = once(split(lift(b)))
            product, size = (
                form.widen(form.scale(a.form, center), radius * a.size),
                jnp.abs(center) + radius,
            )
        found = self._rounded(product, a.size * size, 1 + a.size + size)
        parts = once((found.form.center, found.form.slopes, found.form.radius, found.size))
        return Sized(AffineArray(*parts[:3], self.frame), parts[3])

    def _where(self, condition: Array, yes: Sized | Value, no: Sized | Value) -> Sized:
        yes, no = map(self.as_sized, (yes, no))
        return Sized(
            form.where(condition, yes.form, no.form), jnp.where(condition, yes.size, no.size)
        )

    def _better(self, node: Node, args: Sequence[Any], found: Sized) -> Sized:
        return self._or_flat(found, _intervals(node, *map(self._range, node.args, args)))

    def _or_flat(self, curve: Sized, box: Interval) -> Sized:
        flat = self.as_sized(box)
        good = curve.form.radius <= flat.form.radius + 16 * self.slack * flat.size
        return self._where(good & jnp.isfinite(curve.size), curve, flat)

    def _inverse(self, x: Sized | Value, box: Value) -> Sized | Interval:
        if isinstance(x, Sized):
            return self._smooth("integer_pow", {"y": -1}, x, lift(box))
        return outward.divide(np.ones((), self.dtype), x)

    def _smooth(self, op: str, params: Mapping[str, Hashable], x: Sized, box: Interval) -> Sized:
        """Taylor's polynomial of degree 2 at the middle of the box, with Lagrange's remainder."""
        at_point, over_box = _derivatives(op, tuple(params.items()), self.dtype)
        middle, reach = once(split(box))
        value, slope, bend = once([lift(y) for y in at_point.evaluate(_with_poles, [lift(middle)])])
        plain, third = once([lift(y) for y in over_box.evaluate(_with_poles, [box])])
        gap = self.add(x, -middle)
        inner = self.add(
            self.multiply(gap, between(bend.lower / 2 - tiny(reach), bend.upper / 2 + tiny(reach))),
            slope,
        )
        # With the large factor first, a power that would underflow still counts.
        rest = reduce(
            lambda y, _: y * reach + tiny(reach), range(3), magnitude(third) + tiny(reach)
        )
        rest = rest * ((1 + 8 * eps(reach)) / 6) + tiny(reach)
        curve = self.add(self.multiply(gap, inner), outward.add(value, between(-rest, rest)))
        return self._or_flat(curve, plain)

    def _maximum(self, a: Sized | Value, b: Sized | Value) -> Sized:
        """Across the kink, any slope from 0 to 1 leaves a gap that is greatest at an end."""
        difference = self.add(a, _negated(b))
        box, (left, right) = self.bound(difference), (lift(self.bound(x)) for x in (a, b))
        crosses = (box.lower < 0) & (box.upper > 0) & jnp.isfinite(box.width)
        low, high = jnp.where(crosses, box.lower, -1), jnp.where(crosses, box.upper, 1)
        slope = jnp.clip(high / (high - low), 0, 1)
        gap = (
            jnp.maximum(-slope * low, (1 - slope) * high) + 4 * eps(low) * (high - low) + tiny(low)
        )
        gap = between(jnp.zeros_like(gap), jnp.where(crosses, gap, jnp.inf))
        chord = self.add(self.add(self.multiply(difference, slope), gap), b)
        # An infinite limit leaves no difference to judge by.
        above, below = (
            (box.lower >= 0) | (right.upper == -np.inf),
            (box.upper <= 0) | (left.upper == -np.inf),
        )
        return self._where(above, a, self._where(below, b, chord))


def _with_poles(node: Node, *args: Value) -> Value:
    """The slope of a jump is zero or infinite, and so has no rounding."""
    return (enclosing if node.op == "jump" else rounded)(node, *args)


def _negated(x: Sized | Value) -> Any:
    return Sized(form.negate(x.form), x.size) if isinstance(x, Sized) else form.negate(x)


@lru_cache(maxsize=256)
def _derivatives(op: str, params: Any, dtype: DTypeLike) -> tuple[Program, Program]:
    """The value with two derivatives, and the value with the third."""
    with build.strictly():
        x, one = build.variable((), dtype), build.constant(1, dtype)
        nodes = [build.elementwise(op, x, **dict(params))]
        for _ in range(3):
            nodes.append(tangents(nodes[-1:], {x: one})[0] or build.constant(0, dtype))
    return Program((x,), tuple(nodes[:3])), Program((x,), (nodes[0], nodes[3]))
