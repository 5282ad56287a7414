"""Find the operations through which a function can change faster than samples of it show.

A polynomial of low degree hides nothing between the stages of a solver's step. A pulse, a zone or
a narrow bump always comes from one of a few operations whose argument passes a special place, or
moves far on that operation's own scale. Those scales are pure numbers, so no unit enters.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax.numpy as jnp

from ...interval import float_dtype
from .. import build, custom
from ..build import elementwise as op
from ..build import is_float
from ..graph import Node, Program, mark_carries
from ..operations import BILINEAR, COMPARISONS, LINEAR
from ..reading.importer import inline


class Kind(enum.Enum):
    """What must hold of an argument over one step, for the operation to be smooth there."""

    KINK = "it stays on one side of a level, where the slope changes"
    JUMP = "it stays on one side of a level, where the value changes"
    STAIRS = "it stays between two whole numbers"
    TABLE = "it stays between two knots"
    WAVE = "it moves by a fraction of a turn"
    TAIL = "it moves by about 1, or by a part of its distance from zero"
    POLE = "it moves by a part of its distance from zero"
    PEAK = "this value is nowhere far larger than at the ends of the step"
    OPAQUE = "this value, whose making is unknown, stays near the range between its ends"


class Feature(NamedTuple):
    kind: Kind
    argument: Node
    level: Node | None = None
    """For a kink or a jump, what the argument is compared with. For a table, its knots."""
    extreme: bool = False
    """Whether it is a `min` or `max`, which on boxes compares lower bounds, and upper bounds."""
    straight: bool = False
    """Whether the argument and the level are piecewise affine in the moving inputs."""
    may_tie: bool = False
    """Whether the argument and the level both move, so that they may differ by rounding alone."""


_STEEP_POWER = 8
"""A higher power, such as `sin(t) ** 200`, is a spike."""
_STILL, _STRAIGHT, _CURVED = range(3)
_PIECEWISE_AFFINE = frozenset(LINEAR).union(
    "add sub neg abs min max select_n at_least at_most convert_element_type".split(),
    "sign floor ceil round signed_zero open_ended".split(),
)


def features(program: Program, moving: frozenset[Node], in_loop: bool = False) -> list[Feature]:
    """The features of a program along a path of its `moving` inputs."""
    found = [f for f in dict.fromkeys(_in_nodes(program, moving, in_loop)) if f.argument.size]
    degrees = _degrees(Program(program.inputs, operands(found)), moving)

    def described(feature: Feature) -> Iterator[Feature]:
        own = [degrees.get(node, _STILL) for node in operands([feature])]
        if any(own):
            yield feature._replace(
                straight=max(own) == _STRAIGHT, may_tie=len(own) > 1 and all(own)
            )

    return [known for feature in found for known in described(feature)]


def operands(found: Iterable[Feature]) -> tuple[Node, ...]:
    pairs = ((feature.argument, feature.level) for feature in found)
    return tuple(dict.fromkeys(node for pair in pairs for node in pair if node is not None))


def _in_nodes(program: Program, moving: frozenset[Node], in_loop: bool) -> Iterator[Feature]:
    changing = program.downstream(moving)
    for node in filter(changing.__contains__, program.nodes):
        if node.op == "scan":
            yield from _in_scan(node, [arg in changing for arg in node.args])
        elif node.op == custom.OP or (node.op == "pick" and node.args[0].op == "while"):
            yield from _opaque(node)
        elif node.op in ("interp", "searchsorted") and is_float(node.args[1]):
            x, knots = node.args[:2] if node.op == "interp" else node.args[1::-1]
            if in_loop or knots in changing:
                yield from _switch(Kind.KINK, inline(jnp.expand_dims, x, axis=-1), knots)
            elif knots.size:
                yield Feature(Kind.TABLE, x, knots)
        elif node.op in _FINDERS and is_float(node.args[0]):
            yield from _FINDERS[node.op](node, *node.args)


def _opaque(node: Node) -> list[Feature]:
    if is_float(node):
        return [Feature(Kind.OPAQUE, node)]
    # Any change of a count or an index is a jump.
    count = op("add", build.convert(node, float_dtype()), 0.5)
    return [Feature(Kind.OPAQUE, count), Feature(Kind.STAIRS, count)]


def _in_scan(loop: Node, moves: list[bool]) -> Iterator[Feature]:
    """The features of a scan's body, with their operands stacked over all the turns."""
    body = loop.params["body"]
    marked = zip(body.inputs, mark_carries(loop, moves), strict=True)
    inner = features(body, frozenset(node for node, mark in marked if mark), in_loop=True)
    rows = operands(inner)
    stacked = dict(zip(rows, build.history(loop, rows), strict=True))
    for f in inner:
        yield f._replace(argument=stacked[f.argument], level=f.level and stacked[f.level])


def is_curved(program: Program, moving: frozenset[Node]) -> bool:
    """Whether some output is more than piecewise affine in the `moving` inputs."""
    return _CURVED in map(_degrees(program, moving).get, program.outputs)


def _degrees(program: Program, moving: frozenset[Node]) -> dict[Node, int]:
    """Whether each node is constant, piecewise affine or curved in the `moving` inputs."""
    degrees = dict.fromkeys(moving, _STRAIGHT)
    for node in program.nodes:
        own = [degrees.get(arg, _STILL) for arg in node.args]
        if not any(own):
            continue
        scaled = node.op == "mul" or node.op in BILINEAR or (node.op == "div" and not own[1])
        if node.op in ("pick", custom.OP):
            degrees[node] = _CURVED
        elif node.dtype is not None and not is_float(node):
            degrees[node] = _STRAIGHT  # Between its jumps it is constant.
        elif node.op in _PIECEWISE_AFFINE:
            degrees[node] = max(own)
        else:
            degrees[node] = min(sum(own), _CURVED) if scaled else _CURVED
    return degrees


def _switch(kind: Kind, a: Node, b: Node, extreme: bool = False) -> list[Feature]:
    # Rounding blurs a level by the size of the terms, which their difference no longer shows.
    if build.number(b) == 0 and a.op in ("sub", "add"):
        a, b, extreme = a.args[0], a.args[1] if a.op == "sub" else op("neg", a.args[1]), False
    shape = jnp.broadcast_shapes(a.shape, b.shape)
    return [Feature(kind, build.broadcast(a, shape), build.broadcast(b, shape), extreme)]


def _at_zero(kind: Kind, x: Node) -> list[Feature]:
    return _switch(kind, x, build.constant(0, x.dtype))


def _converted(node: Node, x: Node) -> list[Feature]:
    if node.dtype == bool:
        return _at_zero(Kind.JUMP, x)
    return [] if is_float(node) else [Feature(Kind.STAIRS, x)]


def _power(node: Node, x: Node) -> list[Feature]:
    y = node.params["y"]
    singular = y < 0 or node.op == "real_pow"
    return [Feature(Kind.POLE, x)] * singular + [Feature(Kind.PEAK, node)] * (abs(y) > _STEEP_POWER)


def _angle(_: Node, y: Node, x: Node) -> list[Feature]:
    return [
        Feature(Kind.POLE, op("add", op("square", x), op("square", y))),
        *_at_zero(Kind.JUMP, y),
    ]


def _of(kind: Kind, argument: Callable[..., Node] = lambda x: x) -> Callable[..., list[Feature]]:
    return lambda _, *args: [Feature(kind, argument(*args))]


_FINDERS: dict[str, Callable[..., list[Feature]]] = {
    **dict.fromkeys(COMPARISONS, lambda _, a, b: _switch(Kind.JUMP, a, b)),
    **dict.fromkeys(("min", "max"), lambda _, a, b: _switch(Kind.KINK, a, b, extreme=True)),
    **dict.fromkeys(("sign", "signbit"), lambda _, x: _at_zero(Kind.JUMP, x)),
    "abs": lambda _, x: _at_zero(Kind.KINK, x),
    "convert_element_type": _converted,
    **dict.fromkeys(("floor", "ceil"), _of(Kind.STAIRS)),
    "round": _of(Kind.STAIRS, lambda x: op("add", x, 0.5)),
    **dict.fromkeys(
        "mod rem floor_divide truncated_divide".split(),
        _of(Kind.STAIRS, lambda a, b: op("div", a, b)),
    ),
    **dict.fromkeys(("sin", "cos"), _of(Kind.WAVE)),
    "sinc": _of(Kind.TAIL, lambda x: op("mul", x, math.pi)),
    "tan": lambda _, x: [Feature(Kind.WAVE, x), Feature(Kind.POLE, op("cos", x))],
    **dict.fromkeys(
        "exp exp2 expm1 logistic tanh sinh cosh asinh atan erf erfc silu soft_sign".split(),
        _of(Kind.TAIL),
    ),
    "logaddexp": _of(Kind.TAIL, lambda a, b: op("sub", a, b)),
    **dict.fromkeys("log log2 sqrt rsqrt cbrt".split(), _of(Kind.POLE)),
    **dict.fromkeys(
        "asin acos atanh erf_inv".split(),
        _of(Kind.POLE, lambda x: op("sub", 1, op("square", x))),
    ),
    "log1p": _of(Kind.POLE, lambda x: op("add", x, 1)),
    "acosh": _of(Kind.POLE, lambda x: op("sub", x, 1)),
    "div": _of(Kind.POLE, lambda _, b: b),
    "share": _of(Kind.POLE, lambda a, b: op("add", a, b)),
    "atan2": _angle,
    **dict.fromkeys(("integer_pow", "real_pow"), _power),
    "pow": lambda node, a, _: [Feature(Kind.POLE, a), Feature(Kind.PEAK, node)],
    "solve": lambda node, *_: [Feature(Kind.PEAK, node)],
}
