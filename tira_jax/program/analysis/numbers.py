"""Take the numbers out of a program, so that editing one in `f` finds the same compiled code.

Each becomes a part of one new input. Zeros and signs stay in the program, since sparsity and the
cheap products of intervals rest on them. So do the few numbers that an analysis reads.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Hashable, Iterator, Sequence
from functools import lru_cache
from threading import Lock
from typing import NamedTuple

import numpy as np
from jaxtyping import DTypeLike

from .. import build
from ..graph import Node, Program, ancestors
from ..operations import ARRAYWISE, BILINEAR, ELEMENTWISE, LINEAR
from .slopes import is_kink

_LARGEST = 4096
"""A larger array is data, which nobody edits by hand."""
_MOST_NODES, _CACHE_SIZE = 20_000, 256
_PLAIN = frozenset(
    {*ELEMENTWISE, *LINEAR, *BILINEAR, *ARRAYWISE, "constant", "iota", "searchsorted"}
)
"""Other operations hold bodies or rules, which cannot be compared from one trace to the next."""
_GUARDS = ("at_least", "at_most")
_BLIND_TO_LIMITS = frozenset((*_GUARDS, "add", "sub", "neg", "mul", "square", "select_n"))

_Use = tuple[Node, int]
"""A node, and the position of one of its arguments."""


class _Number(NamedTuple):
    values: np.ndarray
    pattern: np.ndarray
    """As `build.pattern_of` has it."""


_shared: OrderedDict[Hashable, Program] = OrderedDict()
_lock = Lock()


@lru_cache(maxsize=_CACHE_SIZE)
def lifted(program: Program) -> tuple[Program, np.ndarray | None]:
    """A program that takes the numbers as its last input, and their values if there are any.

    Programs that differ only in those numbers give the very same one.
    """
    dtype = program.inputs[1].dtype
    if not _is_plain(program) or not _is_plain(program.strict):
        return program, None
    forms = program, program.strict
    orders = [list(_in_fixed_order(form.outputs)) for form in forms]
    uses = _numbers(orders[0], dtype, strict=False), _numbers(orders[1], dtype, strict=True)
    found = [number for some in uses for number in some.values()]
    if not found:
        return program, None
    values = np.concatenate([number.values.ravel() for number in found])
    key = tuple(map(_structure, forms, orders, uses))
    with _lock:
        if key not in _shared:
            inputs = (*program.inputs, build.variable(values.shape, dtype))
            plain, start = _rebuilt(program, orders[0], uses[0], inputs[-1], 0)
            with build.strictly():
                strict = Program(
                    inputs, _rebuilt(forms[1], orders[1], uses[1], inputs[-1], start)[0]
                )
            _shared[key] = Program(inputs, plain, lambda: strict)
            if len(_shared) > _CACHE_SIZE:
                _shared.popitem(last=False)
        _shared.move_to_end(key)
        return _shared[key], values


def _is_plain(program: Program) -> bool:
    return len(program.nodes) <= _MOST_NODES and all(node.op in _PLAIN for node in program.nodes)


def _in_fixed_order(roots: Sequence[Node]) -> Iterator[Node]:
    """Each node after its arguments, in an order that does not depend on when it was made."""
    seen: set[Node] = set()
    pending = [(node, False) for node in reversed(roots)]
    while pending:
        node, ready = pending.pop()
        if ready:
            yield node
        elif node not in seen and node.op not in ("variable", "constant"):
            seen.add(node)
            pending += [(node, True), *((arg, False) for arg in reversed(node.args))]


def _numbers(nodes: Sequence[Node], dtype: DTypeLike, strict: bool) -> dict[_Use, _Number]:
    """Each use of a constant has its own number, so that two equal ones can be edited apart."""
    read, found = _read_by_analyses(nodes), {}
    for node in (node for node in nodes if node not in read):
        for position, arg in enumerate(node.args):
            values = build.value_of(arg)
            knots = (node.op, position) in (("interp", 1), ("searchsorted", 0))
            if values is None or arg.dtype != dtype or knots or node.op in ("eq", "ne"):
                continue
            values = np.asarray(values.flat[0]) if build.number(arg) is not None else values
            divisor = (node.op, position) == ("div", 1)
            if values.size <= _LARGEST and values.any() and _is_ordinary(values, zeros=not divisor):
                # XLA would multiply by the reciprocal of a constant, and `_rebuilt` does so too.
                values = np.asarray(1 / values) if divisor and not strict else values
                unit = (np.abs(values) == 1) & (node.op == "mul" or node.op in BILINEAR)
                found[node, position] = _Number(
                    values, np.asarray(np.sign(values) * (2 - unit), np.int8)
                )
    return found


def _is_ordinary(values: np.ndarray, zeros: bool) -> bool:
    """Whether they and their reciprocals are finite, and not subnormal. A zero is not -0.0."""
    sizes, tiny = np.abs(values), np.finfo(values.dtype).tiny
    return bool(
        ((sizes >= tiny) & (sizes <= 1 / tiny) | (sizes == 0) & ~np.signbit(values) & zeros).all()
    )


def _read_by_analyses(nodes: Sequence[Node]) -> set[Node]:
    """The nodes whose constants make a bound tighter by being known."""
    read: set[Node] = set()
    for node in nodes:
        if node.op not in _BLIND_TO_LIMITS:
            read.update(ancestors([node], lambda arg: arg.op in _GUARDS)[:-1])
        if node.op == "select_n" and is_kink(node):
            read.update(ancestors([node], lambda arg: arg.op in ELEMENTWISE))
        if node.op == "sqrt":
            # The slopes of a norm are bounded, if its weights are positive.
            terms = ancestors([node], lambda arg: arg.op in ("add", "mul", "div", "reduce_sum"))
            if any(arg.op == "square" for term in terms for arg in term.args):
                read.update(terms)
    return read


def _structure(program: Program, nodes: Sequence[Node], uses: dict[_Use, _Number]) -> Hashable:
    places = {node: k for k, node in enumerate((*program.inputs, *nodes))}

    def argument(node: Node, position: int) -> Hashable:
        arg, number = node.args[position], uses.get((node, position))
        if number is None:
            return places.get(arg, arg)  # Equal constants are one node.
        return arg.shape, number.pattern.shape, number.pattern.tobytes()

    def operation(node: Node) -> Hashable:
        args = tuple(argument(node, k) for k in range(len(node.args)))
        params = build.as_key(tuple(node.params.items()))
        return node.op, args, node.shape, node.dtype, params, node.primitive

    inputs = tuple((node.shape, node.dtype, node.partial) for node in program.inputs)
    return inputs, tuple(map(operation, nodes)), tuple(places.get(y, y) for y in program.outputs)


def _rebuilt(
    program: Program, nodes: Sequence[Node], uses: dict[_Use, _Number], vector: Node, start: int
) -> tuple[tuple[Node, ...], int]:
    """The outputs, with the numbers read from `vector`, and the place after the last one."""
    new: dict[Node, Node] = {}
    for node in nodes:
        args = [new.get(arg, arg) for arg in node.args]
        for position, arg in enumerate(node.args):
            if (number := uses.get((node, position))) is not None:
                args[position] = build.broadcast(
                    build.numbers(vector, start, number.pattern), arg.shape
                )
                start += number.pattern.size
        inverted = node.op == "div" and (node, 1) in uses and not build.is_strict()
        new[node] = (
            build.elementwise("mul", *args, source=node.source)
            if inverted
            else build.rebuild(node, *args)
        )
    return tuple(new.get(y, y) for y in program.outputs), start
