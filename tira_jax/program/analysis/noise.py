"""Programs that estimate, to first order, what rounding does to the outputs of another."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

import jax.numpy as jnp

from .. import build
from ..build import elementwise as op
from ..build import is_float
from ..graph import Node, Program
from ..operations import BILINEAR, ELEMENTWISE, LINEAR, data_positions
from ..reading.importer import inline
from .slopes import Tangent, elementwise_tangent, total

_BITS_KEPT = 10
"""A term that keeps fewer bits than this in a sum is off by more than a thousandth."""


@lru_cache(maxsize=256)
def noise(program: Program, moving: int) -> Program:
    """The rounding noise in each output, from the first `moving` inputs and all they feed."""

    def own(node: Node) -> Tangent:
        return None if node.op in build.EXACT else _spacing(node)

    inputs = program.inputs[:moving]
    return _propagated(program, {x: _spacing(x) for x in inputs if is_float(x)}, inputs, own)


@lru_cache(maxsize=256)
def carried(program: Program, count: int, at: int) -> Program:
    """How errors in the `count` inputs after the first add up in each output, with no cancelling.

    The errors are new inputs, which come at the place `at`.
    """
    inputs = program.inputs
    errors = {x: build.variable(x.shape, x.dtype) for x in inputs[1 : 1 + count]}
    outputs = _propagated(program, errors, errors, lambda _: None).outputs
    return Program((*inputs[:at], *errors.values(), *inputs[at:]), outputs)


@lru_cache(maxsize=256)
def lost_terms(program: Program) -> Program:
    """By how much each output may be off because a sum has all but swallowed one of its terms."""

    def own(node: Node) -> Tangent:
        if node.op == "pick" and node.args[0].op == "scan":
            return _lost_in_scan(node.args[0], node.params["index"])
        lost = _swallowed(node) if node.op in ("add", "sub") else _nearly_one(node)
        return lost and op("select_n", lost, 0, _spacing(node))

    return _propagated(program, {}, program.inputs, own)


def _is_slight(term: Node, beside: Node) -> Node:
    return op("lt", op("abs", term), op("mul", 2.0**_BITS_KEPT, _spacing(beside)))


def _swallowed(node: Node) -> Node:
    a, b = node.args[0], node.args[1] if node.op == "add" else op("neg", node.args[1])
    # XLA would simplify `(1 + b) - 1` to `b`, but it does not see through this copy of the sum.
    size = op("abs", node)
    rounded = op("select_n", op("lt", node, 0), size, op("neg", size))
    inexact = op("or", op("ne", op("sub", rounded, a), b), op("ne", op("sub", rounded, b), a))
    return op("and", _is_slight(op("min", op("abs", a), op("abs", b)), node), inexact)


def _nearly_one(node: Node) -> Node | None:
    """A factor such as `exp(-1e-8)` is a sum of 1 and a term that is lost."""
    if node.op not in ("exp", "exp2", "cos", "cosh", "pow"):
        return None
    exact = op("eq", node.args[-1], 0)
    exact = op("or", exact, op("eq", node.args[0], 1)) if node.op == "pow" else exact
    return op("and", _is_slight(op("sub", node, 1), node), op("not", exact))


def _lost_in_scan(loop: Node, index: int) -> Tangent:
    """The sum over all turns of what rounding drops from one carry."""
    if index >= loop.params["carries"]:
        return None
    (rows,) = build.history(loop, [lost_terms(loop.params["body"]).outputs[index]])
    return inline(jnp.sum, rows, axis=0)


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
            parts = _passed_on(node, inherited), own(node)
            error = total(*(part and build.convert(part, node.dtype) for part in parts))
            errors[node] = error and build.broadcast(error, node.shape)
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
