"""Find the part of a program that is affine in some inputs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import lru_cache

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import build
from ..graph import Node, Program
from ..operations import BILINEAR, LINEAR, data_positions
from ..reading.importer import inline


def affine_part(
    program: Program, variables: Iterable[Node], is_fixed: Callable[[Node], bool] = lambda _: False
) -> dict[Node, bool]:
    """For each node that depends on the variables, whether it is affine in them.

    The coefficients may be anything else, such as functions of the time. So may a node that
    `is_fixed`, whatever it is computed from.
    """
    found = dict.fromkeys(variables, True)
    for node in program.nodes:
        moves = [arg in found for arg in node.args]
        if any(moves) and not is_fixed(node):
            plain = all(found.get(arg, True) for arg in node.args)
            found[node] = plain and build.is_float(node) and _is_affine_in(node, moves)
    return found


def is_affine(program: Program, variables: Iterable[Node]) -> bool:
    """Whether every output is affine in the variables, with no kink and no jump."""
    return all(affine_part(program, variables).values())


def _is_affine_in(node: Node, moves: list[bool]) -> bool:
    if node.op == "gather" and node.params["mode"] == lax.GatherScatterMode.FILL_OR_DROP:
        fill = node.params["fill_value"]
        return fill == 0 or (fill != fill and not build.fills_with_nan(node.args, node.params))
    if node.op == "mul" or node.op in BILINEAR:
        return sum(moves) == 1
    if node.op in ("div", "solve"):
        return not moves[node.op == "div"]
    return node.op in LINEAR or node.op in ("add", "sub", "neg", "select_n")


def terms_of_sum(node: Node) -> range:
    """The arguments of an affine node that it adds or copies, and does not multiply by."""
    if node.op in LINEAR:
        return data_positions(node)
    return range(node.op == "select_n", len(node.args) * (node.op in ("add", "sub", "select_n")))


def homogeneous(program: Program, moving: Iterable[Node]) -> Program:
    """An affine program as a linear one. A further, last input multiplies its constant terms."""
    one, moving = build.variable((), program.inputs[1].dtype), set(moving)

    def scaled(old: Node, new: Node) -> Node:
        return new if old in moving else build.elementwise("mul", new, one)

    def copy(node: Node, *args: Node) -> Node:
        terms = terms_of_sum(node) if node in moving else ()
        pairs = enumerate(zip(node.args, args, strict=True))
        return build.rebuild(node, *(scaled(*pair) if k in terms else pair[1] for k, pair in pairs))

    with build.strictly():
        outputs = map(scaled, program.outputs, program.evaluate(copy, program.inputs))
        return Program((*program.inputs, one), tuple(outputs))


@lru_cache(maxsize=256)
def parted(program: Program) -> tuple[Program, Program]:
    """A function of `(t, x, ...)` as two, both strict and with the same other inputs.

    The first is affine in `x` and does not read `t`. The second takes its values in place of `x`.
    """
    (t, x, *others), whole = program.inputs, program.strict
    timed = whole.downstream([t])
    affine = {
        node for node, plain in affine_part(whole, [x]).items() if plain and node not in timed
    }
    read = (arg for node in whole.nodes if node not in affine for arg in node.args)
    edge = [node for node in dict.fromkeys((*read, *whole.outputs)) if node in affine and node.size]
    with build.strictly():
        joined = inline(_joined, *edge) if edge else build.constant(0, x.dtype, (1,))
        values, start, new = build.variable(joined.shape, x.dtype), 0, {}
        for node in edge:
            new[node] = inline(_part, values, start=start, stop=start + node.size, shape=node.shape)
            start += node.size
        for node in (node for node in whole.nodes if node not in affine):
            new[node] = build.rebuild(node, *(new.get(arg, arg) for arg in node.args))
    first = Program(program.inputs, (joined,), lambda: first)
    second = Program(
        (t, values, *others), tuple(map(new.__getitem__, whole.outputs)), lambda: second
    )
    return first, second


def _joined(*parts: Array) -> Array:
    return jnp.concatenate([part.ravel() for part in parts])


def _part(values: Array, start: int, stop: int, shape: tuple[int, ...]) -> Array:
    return values[start:stop].reshape(shape)
