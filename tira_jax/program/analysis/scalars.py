"""Lower a small program to one node for each scalar.

Indexing then costs nothing, entries that are not needed drop out, and under `vmap` every
operation runs along the batch. Operations on large arrays, such as the layers of a
network, stay whole.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np
from jaxtyping import DTypeLike

from .. import build, indexing
from ..graph import Node, Program
from ..operations import ELEMENTWISE, MOVES, data_positions
from ..reading.rewrites import tightened

_LARGEST_ARRAY = 48
_MOST_PRODUCTS = 256
"""Larger arrays and products stay whole, since each scalar node adds to the compile time."""

Lowered = np.ndarray | Node
"""An array of scalar nodes, or one node for a whole array."""


def lower(program: Program, inputs: list[Lowered]) -> list[np.ndarray]:
    """The scalar nodes of each output, given an array of scalar nodes or a node for each input."""
    return [split(value) for value in program.evaluate(_lowering, inputs)]


def variables(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    return _array([build.variable((), dtype) for _ in range(math.prod(shape))], shape)


def _array(nodes: Iterable[Node], shape: tuple[int, ...]) -> np.ndarray:
    return np.fromiter(nodes, object).reshape(shape)


def split(value: Lowered) -> np.ndarray:
    if isinstance(value, np.ndarray):
        return value
    return _array((_entry(value, index) for index in np.ndindex(value.shape)), value.shape)


def _entry(node: Node, index: tuple[int, ...]) -> Node:
    if index and node.op == "numbers" and (pattern := build.pattern_of(node)) is not None:
        known, place = (
            pattern[index],
            node.params["start"] + int(np.ravel_multi_index(index, node.shape)),
        )
        is_exact = abs(known) < 2
        return (
            build.constant(known, node.dtype)
            if is_exact
            else build.numbers(node.args[0], place, known)
        )
    return build.emit("element", [node], (), node.dtype, {"index": index}) if index else node


def _whole(value: Lowered, like: Node) -> Node:
    if not isinstance(value, np.ndarray):
        return value
    if not value.size:
        return build.constant(0, like.dtype, like.shape)
    first = value.flat[0]
    if not value.shape:
        return first
    taken_apart = first.op == "element" and first.args[0].shape == value.shape
    if taken_apart and (split(first.args[0]) == value).all():
        return first.args[0]
    return build.emit("pack", list(value.flat), value.shape, like.dtype)


def _lowering(node: Node, *args: Lowered) -> Lowered:
    """The arithmetic of arrays of scalar nodes."""
    ordinary = all(isinstance(x.dtype, np.dtype) for x in (node, *node.args))
    rule = _RULES.get(node.op) if ordinary and node.size <= _LARGEST_ARRAY else None
    result = rule(node, *args) if rule else None
    return build.rebuild(node, *map(_whole, args, node.args)) if result is None else result


def _elementwise(node: Node, *args: Lowered) -> Lowered:
    # `x[0] * x[0]` is seen to be a square only now. Other rewrites were made on import.
    make = tightened if node.op in ("mul", "div") else build.elementwise
    entries = zip(*(np.broadcast_to(split(x), node.shape).flat for x in args), strict=True)
    return _array((make(node.op, *row, **node.params) for row in entries), node.shape)


def _move(node: Node, *args: Lowered) -> np.ndarray | None:
    if not indexing.has_constant_indices(node):
        return None
    places = indexing.origins(node)
    if (places < 0).any():
        return None
    sources = [args[k] for k in data_positions(node)]
    starts = np.cumsum([0, *(x.size for x in sources)])

    def read(place: int) -> Node:
        k = int(np.searchsorted(starts, place, side="right")) - 1
        x = sources[k]
        index = tuple(int(i) for i in np.unravel_index(place - starts[k], x.shape))
        return x[index] if isinstance(x, np.ndarray) else _entry(x, index)

    return _array(map(read, places.flat), node.shape)


def _add(a: Node, b: Node) -> Node:
    return build.elementwise("add", a, b)


def _sum(terms: Iterable[Node], dtype: DTypeLike) -> Node:
    return reduce(_add, terms, build.constant(0, dtype))


def _reduce_sum(node: Node, x: Lowered) -> np.ndarray | None:
    if x.size > _LARGEST_ARRAY:
        return None
    axes = node.params["axes"]
    rows = np.moveaxis(split(x), axes, range(-len(axes), 0))
    return _array((_sum(np.ravel(rows[i]), node.dtype) for i in np.ndindex(node.shape)), node.shape)


def _cumsum(node: Node, x: Lowered) -> Lowered:
    axis = node.params["axis"]
    turn = (lambda a: np.flip(a, axis)) if node.params["reverse"] else (lambda a: a)
    return turn(np.frompyfunc(_add, 2, 1).accumulate(turn(split(x)), axis))


def _scatter_add(node: Node, operand: Lowered, _: Lowered, updates: Lowered) -> np.ndarray | None:
    indices = build.value_of(node.args[1])
    if indices is None or updates.size > _MOST_PRODUCTS:
        return None
    places = indexing.destinations(node.shape, indices, updates.shape, node.params)
    totals = list(split(operand).flat)
    for place, update in zip(places.flat, split(updates).flat, strict=True):
        if place >= 0:
            totals[place] = _add(totals[place], update)
    return _array(totals, node.shape)


def _dot(node: Node, a: Lowered, b: Lowered) -> np.ndarray | None:
    (a_sum, b_sum), (a_batch, b_batch) = node.params["dimension_numbers"]
    length, batch = (math.prod(a.shape[k] for k in axes) for axes in (a_sum, a_batch))
    # The zeros of a constant matrix cost nothing.
    known = [x for x in map(build.pattern_of, node.args) if x is not None]
    density = min((np.count_nonzero(x) / max(x.size, 1) for x in known), default=1)
    if not node.size * length > 0 or node.size * length * density > _MOST_PRODUCTS:
        return None

    def rows(x: Lowered, first: Sequence[int], summed: Sequence[int]) -> np.ndarray:
        others = [k for k in range(len(x.shape)) if k not in (*first, *summed)]
        return split(x).transpose(*first, *others, *summed).reshape(batch, -1, length)

    def inner(u: Iterable[Node], v: Iterable[Node]) -> Node:
        pairs = zip(u, v, strict=True)
        factors = ([build.convert(x, node.dtype) for x in pair] for pair in pairs)
        return _sum((tightened("mul", *pair) for pair in factors), node.dtype)

    blocks = zip(rows(a, a_batch, a_sum), rows(b, b_batch, b_sum), strict=True)
    return _array((inner(u, v) for left, right in blocks for u in left for v in right), node.shape)


_RULES = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(MOVES.keys() - {"numbers"}, _move),
    "reduce_sum": _reduce_sum,
    "cumsum": _cumsum,
    "scatter-add": _scatter_add,
    "dot_general": _dot,
}
