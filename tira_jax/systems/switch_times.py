"""Refuse a derivative by the time at which `f` jumps. Autodiff would leave the jump out."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NoReturn

import jax
from jaxtyping import Array, PyTree

from ..checks import is_traced
from ..fields.dynamics import Dynamics
from ..interval import Interval
from ..program import build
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
    p, *parameters = (jax.tree.map(_fixed, x) if node in timing else x for node, x in pairs)
    return replace(f, parameters=parameters), p


@lru_cache(maxsize=256)
def _timing(program: Program) -> frozenset[Node]:
    """The inputs that decide when a jump comes, if the state does not."""
    timed = program.downstream(program.inputs[:1]) - program.downstream(program.inputs[1:2])
    jumps = [node for node in timed if node.op in _JUMPS and build.is_float(node.args[0])]

    def shows(jump: Node) -> bool:
        users = [node for node in program.nodes if jump in node.args]
        return not users or not all(node.op == "select_n" and is_continuous(node) for node in users)

    return frozenset(ancestors(filter(shows, jumps))).intersection(program.inputs)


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


def _fixed(x: Array) -> Array:
    return _unmoved(x) if is_traced(x) else x
