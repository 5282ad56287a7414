"""Programs that estimate, to first order, what rounding does to the outputs of another."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

import jax.numpy as jnp

from . import build
from .build import elementwise as op
from .build import is_float
from .graph import Node, Program
from .operations import BILINEAR, ELEMENTWISE, LINEAR, data_positions
from .slopes import Tangent, elementwise_tangent, total

_BITS_KEPT = 10
"""A term that keeps fewer bits than this in a sum is off by more than a thousandth."""


@lru_cache(maxsize=256)
def noise(program: Program, moving: int) -> Program:
    """By how much each output flickers as the first `moving` inputs change in their last bits."""

    def own(node: Node) -> Tangent:
        return None if node.op in build.EXACT else _spacing(node)

    inputs = program.inputs[:moving]
    return _propagated(program, {x: _spacing(x) for x in inputs if is_float(x)}, inputs, own)


@lru_cache(maxsize=256)
def lost_terms(program: Program) -> Program:
    """By how much each output may be off because a sum has all but swallowed one of its terms."""

    def own(node: Node) -> Tangent:
        if node.op not in ("add", "sub"):
            return None
        a, b = node.args[0], node.args[1] if node.op == "add" else op("neg", node.args[1])
        lesser = op("min", op("abs", a), op("abs", b))
        swallowed = op("lt", lesser, op("mul", 2.0**_BITS_KEPT, _spacing(node)))
        inexact = op("or", op("ne", op("sub", node, a), b), op("ne", op("sub", node, b), a))
        return op("select_n", op("and", swallowed, inexact), 0, _spacing(node))

    return _propagated(program, {}, program.inputs, own)


def _spacing(node: Node) -> Node:
    """At least the distance to the next float."""
    return op("mul", float(jnp.finfo(node.dtype).eps), op("abs", node))


def _propagated(
    program: Program,
    seeds: dict[Node, Node],
    moving: Iterable[Node],
    own: Callable[[Node], Tangent],
) -> Program:
    """Each node's error: its `own`, and those of its arguments times the sizes of its slopes."""
    errors: dict[Node, Tangent] = dict(seeds)
    for node in filter(program.downstream(moving).__contains__, program.nodes):
        if is_float(node):
            inherited = [errors.get(arg) for arg in node.args]
            error = total(_passed_on(node, inherited), own(node))
            errors[node] = error and build.broadcast(build.convert(error, node.dtype), node.shape)
    outputs = (errors.get(y) or build.constant(0, y.dtype, y.shape) for y in program.outputs)
    return Program(program.inputs, tuple(outputs))


def _passed_on(node: Node, errors: list[Tangent]) -> Tangent:
    if all(error is None for error in errors):
        return None
    if node.op in BILINEAR:
        (a, b), (da, db) = (op("abs", arg) for arg in node.args), errors
        return total(da and build.rebuild(node, da, b), db and build.rebuild(node, a, db))
    if node.op in LINEAR:
        args = list(node.args)
        for k in data_positions(node):
            args[k] = errors[k] or build.constant(0, args[k].dtype, args[k].shape)
        return build.rebuild(node, *args)
    if node.op == "select_n":
        return elementwise_tangent(node, *errors)
    if node.op not in ELEMENTWISE:
        return None
    alone = ([e if j == k else None for j, e in enumerate(errors)] for k in range(len(errors)))
    parts = (elementwise_tangent(node, *one) for one in alone if any(one))
    return total(*(part and op("abs", part) for part in parts))
