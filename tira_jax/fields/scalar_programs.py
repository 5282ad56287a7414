"""Scalar programs for a small system: its value, its faces and its Jacobian.

Each has the inputs `(t, *x, ..., *p, *parameters)`, with one scalar for each entry of `x`
and `p`. A function here returns None if the program would be too large to compile quickly.
"""

from __future__ import annotations

from functools import lru_cache

from ..program import build
from ..program.analysis import scalars
from ..program.analysis.derivative import tangents
from ..program.analysis.layers import hidden_layers
from ..program.graph import Node, Program, ancestors
from ..program.operations import ELEMENTWISE, MOVES

MOST_ENTRIES = 32
_BUDGET = 1200
_FREE = ("constant", "numbers")


def _affordable(program: Program) -> Program | None:
    cost = sum(8 if node.shape else 1 for node in program.nodes if node.op not in _FREE)
    return program if cost <= _BUDGET else None


@lru_cache(maxsize=256)
def values(program: Program) -> Program | None:
    t, x, p, *parameters = program.inputs
    if max(x.size, p.size) > MOST_ENTRIES or len(program.nodes) > 4 * _BUDGET:
        return None
    xs, ps = (scalars.variables(node.shape, node.dtype) for node in (x, p))
    (outputs,) = scalars.lower(program, [t, xs, ps, *parameters])
    return _affordable(Program((t, *xs, *ps, *parameters), tuple(outputs)))


@lru_cache(maxsize=256)
def faces(program: Program) -> Program | None:
    """Component `i` with `x[i]` pinned to its lower bound, then each with it at its upper bound.

    The inputs have the `2 n` pinned values after `x`. What does not depend on `x[i]` is
    shared between faces.
    """
    scalar = values(program)
    if scalar is None:
        return None
    n = len(scalar.outputs)
    if sum(len(ancestors([output])) for output in scalar.outputs) > 4 * _BUDGET:
        return None
    pins = scalars.variables((2, n), scalar.outputs[0].dtype)
    outputs: list[Node] = []
    for side in pins:
        for i, pin in enumerate(side):
            inputs = [*scalar.inputs[: 1 + i], pin, *scalar.inputs[2 + i :]]
            outputs += build.splice(Program(scalar.inputs, scalar.outputs[i : i + 1]), inputs)
    inputs = (*scalar.inputs[: 1 + n], *pins.flat, *scalar.inputs[1 + n :])
    return _affordable(Program(inputs, tuple(outputs)))


@lru_cache(maxsize=256)
def jacobian(program: Program) -> Program | None:
    """The entries of `[Jx Jp]`, row by row."""
    scalar = values(program)
    if scalar is None:
        return None
    _, x, p, *_ = program.inputs
    if (x.size + p.size) * len(scalar.nodes) > 20 * _BUDGET:
        return None
    one, zero = build.constant(1, x.dtype), build.constant(0, x.dtype)
    columns = [tangents(scalar.outputs, {v: one}) for v in scalar.inputs[1 : 1 + x.size + p.size]]
    entries = tuple(entry or zero for row in zip(*columns, strict=True) for entry in row)
    return _affordable(Program(scalar.inputs, entries))


@lru_cache(maxsize=256)
def components(program: Program) -> Program | None:
    """Each component twice, each time at a point of its own in place of `x` and `p`."""
    scalar = values(program)
    if scalar is None:
        return None
    t, x, p, *parameters = program.inputs
    points = scalars.variables((2, x.size, x.size + p.size), x.dtype)
    outputs = [
        build.splice(Program(scalar.inputs, (output,)), [t, *point, *parameters])[0]
        for side in points
        for output, point in zip(scalar.outputs, side, strict=True)
    ]
    return _affordable(Program((t, *points.flat, *parameters), tuple(outputs)))


@lru_cache(maxsize=256)
def is_elementwise(program: Program) -> bool:
    """Whether all that depends on the state and the input is elementwise in the scalar program.

    A network is better kept in layers, however small it is.
    """
    scalar, (_, x, p, *_) = values(program), program.inputs
    if scalar is None or hidden_layers(program, (x, p)):
        return False
    uncertain = scalar.inputs[1 : 1 + x.size + p.size]
    nodes = scalar.downstream(uncertain).difference(uncertain)
    return all(node.op in ELEMENTWISE and not node.shape for node in nodes)


def work(program: Program) -> int:
    """The operations that compute something."""
    return sum(node.op not in MOVES and node.op != "constant" for node in program.nodes)


@lru_cache(maxsize=256)
def strict_values(program: Program) -> Program | None:
    """`values` of the strict program, for arithmetic that encloses rounding."""
    with build.strictly():
        return values(program.strict)


@lru_cache(maxsize=256)
def strict_faces(program: Program) -> Program | None:
    with build.strictly():
        return faces(program.strict)
