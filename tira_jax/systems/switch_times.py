"""Refuse a derivative by the time at which `f` jumps. Autodiff would leave the jump out."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..autodiff.adjoints import Arrays, linear_map
from ..checks import is_traced
from ..fields.dynamics import Dynamics
from ..interval import Interval
from ..program import build
from ..program.analysis.dependency import dependence
from ..program.analysis.slopes import is_continuous
from ..program.graph import Node, Program, ancestors
from ..program.operations import COMPARISONS

_JUMPS = COMPARISONS.union("sign floor ceil round mod rem floor_divide truncated_divide".split())


def guarding_switch_times(f: Dynamics, p: Interval) -> tuple[Dynamics, Interval]:
    """`f` and its input, with an error for a derivative by anything that moves a jump in time."""
    if not is_traced(f.parameters, p):
        return f, p
    timing = _timing(f.program)
    pairs = zip(f.program.inputs[2:], [p, *f.parameters], strict=True)
    p, *parameters = (
        jax.tree.map(partial(_fixed, timing[node]), x) if node in timing else x for node, x in pairs
    )
    return replace(f, parameters=parameters), p


@lru_cache(maxsize=256)
def _timing(program: Program) -> dict[Node, np.ndarray]:
    """The entries of the inputs that decide when a jump comes, if the state does not."""
    timed = program.downstream(program.inputs[:1]) - program.downstream(program.inputs[1:2])

    def users(node: Node) -> list[Node]:
        return [user for user in program.nodes if node in user.args]

    def is_jump(node: Node) -> bool:
        if not node.args or not build.is_float(node.args[0]):
            return False
        if node.op == "searchsorted":
            # Knots that are read again are those of an interpolation, which is continuous.
            return users(node.args[0]) == [node]
        hidden = users(node) and all(x.op == "select_n" and is_continuous(x) for x in users(node))
        counts = node.op == "convert_element_type" and not build.is_float(node)
        return (counts or node.op in _JUMPS) and not hidden

    found: dict[Node, np.ndarray] = {}
    for operand in {arg for jump in filter(is_jump, timed) for arg in jump.args}:
        for x in set(program.inputs[2:]).intersection(ancestors([operand])):
            reads = dependence(Program(program.inputs, (operand,)), [x])
            read = (
                True if reads is None or reads.shared else reads.pattern.sum(0).reshape(x.shape) > 0
            )
            found[x] = found.get(x, np.zeros(x.shape, bool)) | read
    return found


@jax.custom_jvp
def _unmoved(x: Array) -> Array:
    return x


def _refuse(*_: PyTree) -> NoReturn:
    raise TypeError(
        "f jumps at a time that depends on a value being differentiated, as where(t < T, a, b) "
        "does on T, and the derivative would leave out the moving of that jump. Make two calls, "
        "with t1=T and then t0=T, or use an ImpulsiveSystem with times=[T]. To hold the time "
        "fixed, wrap it in jax.lax.stop_gradient."
    )


_unmoved.defjvp(_refuse, symbolic_zeros=True)


def _fixed(timing: np.ndarray, x: Array) -> Array:
    """An array that holds other values too keeps their derivatives, and gets NaN for the times."""
    if not is_traced(x) or not timing.any():
        return x
    if timing.all():
        return _unmoved(x)

    def spoilt(_: Arrays, vector: Arrays) -> Arrays:
        return [jnp.where(timing & (vector[0] != 0), jnp.nan, vector[0])]

    def unknown(_: Arrays, vector: Arrays) -> Arrays:
        return [jnp.where(timing, jnp.nan, vector[0])]

    def derivative(values: Arrays, tangents: Arrays) -> tuple[Array, Array]:
        return values[0], linear_map(spoilt, unknown, [], tangents, values)[0]

    same = jax.custom_jvp(lambda x: x)
    same.defjvp(derivative)
    return same(x)
