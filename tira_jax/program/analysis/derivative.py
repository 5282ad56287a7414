"""Differentiate a program into another, whose enclosure bounds every slope over a box.

If the enclosure of the tangent is `S`, then `f(x + h v) - f(x)` lies in `h S` for any two
such points of the box. That holds across kinks, and across jumps, where `S` is infinite.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, DTypeLike

from ...interval import Interval, is_interval, lift
from .. import build, custom
from ..build import elementwise as op
from ..graph import Node, Program, ancestors, mark_carries
from ..operations import BILINEAR, ELEMENTWISE, LINEAR, data_positions, native
from ..reading import signed_zeros
from ..reading.importer import inline
from .slopes import Tangent, elementwise_tangent, jumps, scaled, total


def tangents(outputs: Sequence[Node], seeds: dict[Node, Node]) -> list[Tangent]:
    """The tangents of `outputs`, given those of some of the variables they depend on."""
    program = Program((), tuple(outputs))
    known: dict[Node, Any] = dict(seeds)
    motions: dict[Node, Tangent] = {}
    for node in program.nodes:
        incoming = [known.get(arg) for arg in node.args]
        if any(d is not None for d in incoming):
            known[node] = _tangent(node, incoming, known)
        if (flip := signed_zeros.flip(node)) is not None:
            leap = jumps(flip, _input_motion(node, seeds, motions))
            d = total(known.get(node), leap)
            known[node] = d and build.broadcast(d, node.shape)
    return [known.get(node) for node in outputs]


def _input_motion(root: Node, seeds: dict[Node, Node], known: dict[Node, Tangent]) -> Tangent:
    """An array that is zero only for entries of `root` whose inputs all stay as they are."""
    for node in ancestors([root]):
        if node in known:
            continue
        parts = [known[arg] for arg in node.args]
        if node in seeds:
            size = op("abs", seeds[node])
        elif all(part is None for part in parts):
            size = None
        elif node.op in ELEMENTWISE:
            size = total(*parts)
        elif node.op in LINEAR:
            size = _linear(node, *parts)
        else:
            size = total(*(part and inline(jnp.sum, part) for part in parts))
        known[node] = size and build.broadcast(size, node.shape)
    return known[root]


@lru_cache(maxsize=256)
def tangent_program(program: Program, varied: tuple[int, ...]) -> Program:
    """The derivative along a direction in the `varied` inputs, which come first as new inputs."""
    moving = [program.inputs[k] for k in varied]
    seeds = {x: build.variable(x.shape, x.dtype) for x in moving}
    outputs = _or_zeros(tangents(program.outputs, seeds), program.outputs, moving[0].dtype)
    return Program((*seeds.values(), *program.inputs), tuple(outputs))


def _or_zeros(ds: Sequence[Tangent], nodes: Sequence[Node], dtype: DTypeLike) -> list[Node]:
    return [d or build.constant(0, dtype, node.shape) for d, node in zip(ds, nodes, strict=True)]


def _dtype(ds: Sequence[Tangent]) -> DTypeLike:
    return next(d.dtype for d in ds if d is not None)


def _tangent(node: Node, ds: list[Any], known: dict[Node, Any]) -> Any:
    if node.op == "pick":
        return ds[0][node.params["index"]]
    if node.op in _LOOPS:
        return _LOOPS[node.op](node, ds)
    d = _norm(node, node.args[0], known) if node.op == "sqrt" else False
    if d is False:
        rule = elementwise_tangent if node.op in ELEMENTWISE else _RULES.get(node.op)
        if rule is None:
            raise custom.unsupported(node)
        d = rule(node, *ds)
    return None if d is None or build.number(d) == 0 else build.broadcast(d, node.shape)


def _norm(root: Node, term: Node, known: dict[Node, Any], weight: float = 1) -> Any:
    """The tangent of the root of a sum of squares, whose slopes stay bounded at the origin.

    `weight * term` is a part of the sum. False if it is not made of squares.
    """
    term = build.unbroadcast(term)
    if term.op == "constant":
        return None if (term.params["value"] >= 0).all() else False
    if term.op == "square":
        (x,), scale = term.args, math.sqrt(weight)
        return scaled(op("mul", scale, op("direction", op("mul", scale, x), root)), known.get(x))
    if term.op == "add":
        parts = [_norm(root, arg, known, weight) for arg in term.args]
        return False if any(part is False for part in parts) else total(*parts)
    for rest, by in {"mul": (term.args, term.args[::-1]), "div": (term.args,)}.get(term.op, ()):
        if 0 < (factor := build.number(by) or 0) < math.inf:
            return _norm(root, rest, known, weight * factor ** (1 if term.op == "mul" else -1))
    if term.op == "reduce_sum" and term.shape == root.shape:
        (terms,), axes = term.args, tuple(term.params["axes"])
        d = _norm(inline(jnp.expand_dims, root, axis=axes), terms, known, weight)
        return d and inline(jnp.sum, build.broadcast(d, terms.shape), axis=axes)
    return False


def _rebuilt(node: Node, args: Sequence[Node], dtype: DTypeLike, **changes: object) -> Node:
    params = {**node.params, **{k: v for k, v in changes.items() if k in node.params}}
    return build.emit(node.op, args, node.shape, dtype, params, node.primitive, node.source)


def _linear(node: Node, *ds: Tangent) -> Tangent:
    data, dtype = data_positions(node), _dtype(ds)
    moved = None
    if any(ds[k] is not None for k in data):
        dense = _or_zeros(ds, node.args, dtype)
        args = [dense[k] if k in data else arg for k, arg in enumerate(node.args)]
        moved = _rebuilt(node, args, dtype, fill_value=0)
    # The tangent of an index is zero or the whole line.
    leaps = [d for k, d in enumerate(ds) if k not in data and d is not None]
    if node.op == "gather" and leaps:
        offsets = tuple(node.params["dimension_numbers"].offset_dims)
        return total(moved, inline(_along_index_vectors, leaps[0], offsets=offsets))
    return total(moved, *(inline(jnp.sum, d) for d in leaps))


def _along_index_vectors(d: Array, offsets: tuple[int, ...]) -> Array:
    return jnp.expand_dims(d.sum(-1), offsets)


def _bilinear(node: Node, da: Tangent, db: Tangent) -> Tangent:
    dtype = _dtype([da, db])
    a, b = (build.convert(arg, dtype) for arg in node.args)
    pairs = [(u, v) for u, v in ((da, b), (a, db)) if u is not None and v is not None]
    return total(*(_rebuilt(node, pair, dtype, preferred_element_type=None) for pair in pairs))


def _solve(node: Node, da: Tangent, db: Tangent) -> Tangent:
    dtype = _dtype([da, db])
    a, x = build.convert(node.args[0], dtype), build.convert(node, dtype)
    change = total(db, da and op("neg", inline(jnp.matmul, da, x)))
    return change and inline(native("solve"), a, change)


def _segment_slope(x: Array, knots: Array, values: Array) -> Array:
    rise, run = jnp.diff(values), jnp.diff(knots)
    cliff = jnp.where(rise > 0, jnp.inf, jnp.where(rise < 0, -jnp.inf, 0))
    slopes = jnp.pad(jnp.where(run > 0, rise / run, cliff), 1)
    return slopes[jnp.searchsorted(knots, x, side="right")]


def _interp(node: Node, dx: Tangent, d_knots: Tangent, d_values: Tangent) -> Tangent:
    dtype = _dtype([dx, d_knots, d_values])
    x, knots, values = (build.convert(arg, dtype) for arg in node.args)
    shift = d_knots and op("neg", inline(native("interp"), x, knots, d_knots))
    sideways = scaled(inline(_segment_slope, x, knots, values), total(dx, shift))
    return total(sideways, d_values and inline(native("interp"), x, knots, d_values))


def _searchsorted(node: Node, d_table: Tangent, dx: Tangent) -> Tangent:
    return jumps(op("varies", node), dx, d_table and inline(jnp.sum, op("abs", d_table)))


def _custom(node: Node, *ds: Tangent) -> Tangent:
    rule, keywords = custom.rule_of(node)
    if rule.slopes is None or any(arg.shape not in ((), node.shape) for arg in node.args):
        raise custom.unsupported(node, "has no elementwise rule for its slopes (slopes=...)")
    slope = partial(_user_slope, rule, tuple(keywords.items()))
    return total(*(d and scaled(inline(slope(k), node, *node.args), d) for k, d in enumerate(ds)))


@lru_cache(maxsize=256)
def _user_slope(rule: custom.Rule, keywords: Any, position: int) -> Callable[..., Any]:
    """A function of a custom node and its arguments, whose enclosure is the user's slope."""

    def enclosure(_: object, *boxes: Interval) -> Interval:
        slopes: Any = rule.slopes(*boxes, **dict(keywords))  # pyright: ignore[reportOptionalCall]
        return slopes if is_interval(slopes) else slopes[position]

    def at_point(y: Array, *args: Array) -> Array:
        return jnp.broadcast_to(enclosure(y, *map(lift, args)).center, y.shape).astype(y.dtype)

    at_point.__name__ = f"slope of {rule.name}"
    return custom.register_rule(at_point, enclosure)


def _loop_seeds(
    node: Node, ds: Sequence[Tangent]
) -> tuple[list[bool], list[Node], dict[Node, Node]]:
    """For a loop: which arguments have tangents, those tangents, and variables for them."""
    marks, dtype = mark_carries(node, [d is not None for d in ds]), _dtype(ds)
    seeds = {x: build.variable(x.shape, dtype) for x in compress(node.params["body"].inputs, marks)}
    return marks, _or_zeros(ds, node.args, dtype), seeds


def _scan(node: Node, ds: Sequence[Tangent]) -> tuple[Tangent, ...]:
    body: Program = node.params["body"]
    first, count = node.params["consts"], node.params["carries"]
    marks, dense, seeds = _loop_seeds(node, ds)
    groups = (slice(first), slice(first, first + count), slice(first + count, None))
    args = [x for g in groups for x in (*node.args[g], *compress(dense[g], marks[g]))]
    d_inputs = [seeds.get(x, x) for x in body.inputs]
    inputs = [x for g in groups for x in (*body.inputs[g], *compress(d_inputs[g], marks[g]))]
    d_out = tangents(body.outputs, seeds)
    moving = [*marks[groups[1]], *(d is not None for d in d_out[count:])]
    d_out = list(compress(_or_zeros(d_out, body.outputs, _dtype(ds)), moving))
    carries = count + sum(moving[:count])
    params = {
        **node.params,
        "body": Program(tuple(inputs), (*body.outputs[:count], *d_out)),
        "consts": first + sum(marks[:first]),
        "carries": carries,
    }
    loop = build.emit("scan", args, (), None, params)
    picks = (
        build.pick(loop, k, d.shape if k < carries else (params["length"], *d.shape), d.dtype)
        for k, d in enumerate(d_out, count)
    )
    return tuple(next(picks) if mark else None for mark in moving)


def _while(node: Node, ds: Sequence[Tangent]) -> tuple[Tangent, ...]:
    """Also carries `leap`, a slope that turns infinite once the number of turns may vary."""
    body, test, first = node.params["body"], node.params["test"], node.params["consts"]
    (marks, dense, seeds), dtype = _loop_seeds(node, ds), _dtype(ds)
    leap, zero = build.variable((), dtype), build.constant(0, dtype)
    d_out = compress(_or_zeros(tangents(body.outputs, seeds), body.outputs, dtype), marks[first:])
    (d_test,) = tangents(test.outputs, seeds)
    d_consts = [seeds[x] for x in body.inputs[:first] if x in seeds]
    d_carries = [seeds[x] for x in body.inputs[first:] if x in seeds]
    inputs = (*d_consts, *body.inputs, *d_carries, leap)
    outputs = (*body.outputs, *d_out, total(leap, d_test) or leap)
    d_args = list(compress(dense, marks))
    args = (*d_args[: len(d_consts)], *node.args, *d_args[len(d_consts) :])
    params = {
        "test": Program(inputs, test.outputs),
        "body": Program(inputs, outputs),
        "consts": first + len(d_consts),
        "carries": len(outputs),
    }
    loop = build.emit("while", (*args, zero), (), None, params)
    *picks, last = (build.pick(loop, k, x.shape, x.dtype) for k, x in enumerate(outputs))
    moved = iter(picks[len(body.outputs) :])
    totals = [total(next(moved) if mark else None, d_test and last) for mark in marks[first:]]
    return tuple(
        d and build.broadcast(d, x.shape) for d, x in zip(totals, body.outputs, strict=True)
    )


_LOOPS = {"scan": _scan, "while": _while}
_RULES: dict[str, Callable[..., Tangent]] = {
    **dict.fromkeys(LINEAR, _linear),
    **dict.fromkeys(BILINEAR, _bilinear),
    "solve": _solve,
    "interp": _interp,
    "searchsorted": _searchsorted,
    custom.OP: _custom,
}
