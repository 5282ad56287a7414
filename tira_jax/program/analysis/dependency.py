"""Which entries of a program's output depend on which entries of its inputs.

This is the pattern of values, not of derivatives: the test of a `where` and the argument
of `floor` count. Patterns are sparse matrices, so the cost follows their non-zero entries.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .. import build, custom, indexing
from ..graph import Node, Program
from ..operations import BILINEAR, ELEMENTWISE, MOVES, apply_now, data_positions

_MEAN_FIELD_FAN = 256
"""An entry that depends on more inputs than this and feeds as many entries is a mean field."""
_DENSE_LIMIT = 2048
"""Up to this many inputs, a dense pattern is affordable."""
_ENTRIES_PER_INPUT = 256
"""A pattern with more entries than this for each input counts as dense."""

Pattern = sparse.csr_array
Links = dict[int, Pattern | None]
"""By argument, which of its entries each entry of a node reads. None: the one at its place."""


class Dependence(NamedTuple):
    pattern: Any
    """A Boolean matrix, from the entries of the inputs laid end to end to those of the output."""
    shared: dict[Node, np.ndarray]
    """Entries that the pattern leaves out, as masks by node. They would make it dense, so
    they are to be enclosed once, over the whole box, and then treated as inputs."""


class _TooDenseError(Exception):
    pass


def dependence(program: Program, inputs: Sequence[Node]) -> Dependence | None:
    """How the one output depends on `inputs`. None if it is small and best treated as dense."""
    width, start, seeds = sum(node.size for node in inputs), 0, {}
    for node in inputs:
        seeds[node] = _selection(np.arange(start, start + node.size), width)
        start += node.size
    patterns = _Patterns(width)
    try:
        (pattern,) = program.evaluate(patterns, [seeds.get(node) for node in program.inputs])
    except _TooDenseError:
        return None
    if pattern is None:
        pattern = _selection(np.full(program.outputs[0].size, -1), width)
    pattern.sum_duplicates()
    return Dependence(pattern, patterns.shared)


class _Patterns:
    """The arithmetic of patterns. None stands for a value that depends on nothing."""

    def __init__(self, width: int) -> None:
        self.width = width
        self.budget = _ENTRIES_PER_INPUT * max(width, _DENSE_LIMIT // 8)
        self.shared: dict[Node, np.ndarray] = {}

    def __call__(self, node: Node, *args: Pattern | None) -> Pattern | None:
        varying = {k: x for k, x in enumerate(args) if x is not None and x.nnz}
        if not varying or not node.size:
            return None
        if (found := links(node, list(varying), self.budget)) is None:
            return self._all_to_all(node, list(varying.values()))
        total = None
        for k, pattern in varying.items():
            if (link := found[k]) is not None:
                pattern = self._without_mean_fields(node.args[k], link, pattern)
                if np.diff(pattern.indptr)[link.indices].sum(dtype=np.int64) > self.budget:
                    return self._give_up(node)
                pattern = link @ pattern
            total = pattern if total is None or total is pattern else total + pattern
        return total

    def _without_mean_fields(self, arg: Node, link: Pattern, pattern: Pattern) -> Pattern:
        crowded = np.diff(pattern.indptr) > _MEAN_FIELD_FAN
        if crowded.any():
            crowded &= np.bincount(link.indices, minlength=arg.size) > _MEAN_FIELD_FAN
        # Many crowded entries are a dense layer, whose diagonal is worth keeping.
        if not 0 < crowded.sum() <= self.width // 16:
            return pattern
        self.shared[arg] = self.shared.get(arg, False) | crowded.reshape(arg.shape)
        return _selection(np.where(crowded, -1, np.arange(arg.size)), arg.size) @ pattern

    def _all_to_all(self, node: Node, patterns: list[Pattern]) -> Pattern | None:
        columns = np.unique(np.concatenate([pattern.indices for pattern in patterns]))
        if node.size * len(columns) > self.budget:
            return self._give_up(node)
        pointers = np.arange(node.size + 1) * len(columns)
        return _matrix(np.tile(columns, node.size), pointers, self.width)

    def _give_up(self, node: Node) -> None:
        if self.width <= _DENSE_LIMIT:
            raise _TooDenseError
        self.shared[node] = np.ones(node.shape, bool)


def _matrix(columns: np.ndarray, pointers: np.ndarray, width: int) -> Pattern:
    parts = (np.ones(len(columns), bool), columns.astype(np.int32), pointers.astype(np.int32))
    return sparse.csr_array(parts, shape=(len(pointers) - 1, width))


def _selection(places: np.ndarray, width: int) -> Pattern:
    """Row `i` has the one entry `places[i]`, or none if that is outside `range(width)`."""
    places = places.ravel()
    present = (places >= 0) & (places < width)
    return _matrix(places[present], np.append(0, np.cumsum(present)), width)


def _pairs(
    rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], values: Any = True
) -> Pattern:
    rows, columns, values = (x.ravel() for x in np.broadcast_arrays(rows, columns, values))
    return sparse.csr_array((values, (rows, columns)), shape=shape)


def _places(shape: Sequence[int]) -> np.ndarray:
    return np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


def _elementwise(node: Node, varying: list[int], _: int) -> Links:
    def link(arg: Node) -> Pattern | None:
        if arg.shape == node.shape:
            return None
        return _selection(np.broadcast_to(_places(arg.shape), node.shape), arg.size)

    return {k: link(node.args[k]) for k in varying}


def _custom(node: Node, varying: list[int], budget: int) -> Links | None:
    elementwise = custom.rule_of(node)[0].slopes is not None
    fits = all(arg.shape in ((), node.shape) for arg in node.args)
    return _elementwise(node, varying, budget) if elementwise and fits else None


def _lookup(query: int, node: Node, varying: list[int], budget: int) -> Links | None:
    """A table lookup is elementwise in its argument number `query`, if the table is fixed."""
    return _elementwise(node, varying, budget) if varying == [query] else None


def _move(node: Node, varying: list[int], _: int) -> Links | None:
    if not indexing.has_constant_indices(node):
        if node.op != "gather" or varying != [1]:
            return None
        indices, offsets = node.args[1], node.params["dimension_numbers"].offset_dims
        vectors = np.expand_dims(_places(indices.shape), tuple(offsets))
        return {1: _pairs(_places(node.shape)[..., None], vectors, (node.size, indices.size))}
    places, found, start = indexing.origins(node), {}, 0
    for k in data_positions(node):
        found[k] = _selection(places - start, node.args[k].size) if k in varying else None
        start += node.args[k].size
    return found


def _reduce_sum(node: Node, varying: list[int], _: int) -> Links:
    (x,) = node.args
    rows = np.expand_dims(_places(node.shape), tuple(node.params["axes"]))
    return {0: _pairs(rows, _places(x.shape), (node.size, x.size))}


def _cumsum(node: Node, varying: list[int], budget: int) -> Links | None:
    axis = node.params["axis"]
    if node.size * node.shape[axis] > budget:
        return None
    lines = np.moveaxis(_places(node.shape), axis, -1)
    rows, columns = np.tril_indices(node.shape[axis])[:: -1 if node.params["reverse"] else 1]
    return {0: _pairs(lines[..., rows], lines[..., columns], (node.size, node.size))}


def _scatter_add(node: Node, varying: list[int], _: int) -> Links | None:
    indices, updates = build.value_of(node.args[1]), node.args[2]
    if indices is None:
        return None
    places = indexing.destinations(node.shape, indices, updates.shape, dict(node.params))
    return {0: None, 2: _selection(places, node.size).T.tocsr()}


def _non_zero(node: Node) -> np.ndarray:
    value = build.pattern_of(node)
    return np.broadcast_to(True, node.shape) if value is None else value != 0


def _product(node: Node, varying: list[int], budget: int) -> Links | None:
    found = {k: weighted(node, k, _non_zero(node.args[1 - k]), budget) for k in varying}
    return None if any(link is None for link in found.values()) else found


def weighted(node: Node, side: int, other: np.ndarray, budget: int) -> Pattern | None:
    """The matrix by which a product acts on one side, given the other. None if it is too large."""
    return (_dot if node.op == "dot_general" else _convolution)(node, side, other, budget)


def _dot(node: Node, side: int, other: np.ndarray, budget: int) -> Pattern | None:
    summed, batched = node.params["dimension_numbers"]
    batch, length = (math.prod(node.args[0].shape[k] for k in x[0]) for x in (batched, summed))

    def rows(side: int, x: np.ndarray) -> np.ndarray:
        free = [k for k in range(x.ndim) if k not in (*batched[side], *summed[side])]
        shape = batch, math.prod(x.shape[k] for k in free), length
        return x.transpose(*batched[side], *free, *summed[side]).reshape(shape)

    own = rows(side, _places(node.args[side].shape))
    if np.count_nonzero(other) * own.shape[1] > budget:
        return None
    other = rows(1 - side, other)
    b, j, k = np.nonzero(other)
    out, count = _places(node.shape), own.shape[1]
    out = out.reshape(batch, -1, count) if side else out.reshape(batch, count, -1).mT
    return _pairs(out[b, j], own[b, :, k], (node.size, own.size), other[b, j, k, None])


def _convolution(node: Node, side: int, kernel: np.ndarray, budget: int) -> Pattern | None:
    """Convolving the numbers of the entries with one tap at a time shows what each reads."""
    x, numbers = node.args[0], node.params["dimension_numbers"]
    feature = numbers.rhs_spec[0]
    taps = np.moveaxis(kernel, feature, 0)
    used = np.argwhere(taps.any(0))
    if side or len(used) * node.size > budget:
        return None
    counting = node.with_params(preferred_element_type=None)
    link = sparse.csr_array((node.size, x.size), dtype=kernel.dtype)
    features = np.indices(node.shape, sparse=True)[numbers.out_spec[1]]
    for tap in used:
        single = np.zeros(taps.shape, np.int32)
        single[:, *tap] = taps[:, *tap] != 0
        places = apply_now(counting, _places(x.shape) + 1, np.moveaxis(single, 0, feature)) - 1
        weights = np.broadcast_to(taps[:, *tap][features], node.shape).reshape(-1, 1)
        link += _selection(places, x.size).multiply(weights).tocsr()
    return link


def links(node: Node, varying: list[int], budget: int) -> Links | None:
    """None if each entry may read any other."""
    return _LINKS[node.op](node, varying, budget) if node.op in _LINKS else None


def with_indices(node: Node, indices: dict[int, np.ndarray]) -> Node:
    """A copy for `links`, in which the arguments at some positions have known values."""
    known = {k: Node("constant", (), x.shape, x.dtype, {"value": x}) for k, x in indices.items()}
    return replace(node, args=tuple(known.get(k, arg) for k, arg in enumerate(node.args)))


_LINKS: dict[str, Callable[[Node, list[int], int], Links | None]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(MOVES, _move),
    "reduce_sum": _reduce_sum,
    "cumsum": _cumsum,
    "scatter-add": _scatter_add,
    **dict.fromkeys(BILINEAR, _product),
    "interp": partial(_lookup, 0),
    "searchsorted": partial(_lookup, 1),
    custom.OP: _custom,
}
