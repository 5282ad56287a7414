"""A choice among a few actions, such as the `argmax` of a network's scores.

Where a set allows several, their hull is of little use. So the runs are divided by which they take.
"""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.taylor.model import TaylorArray
from ..arithmetic.taylor.networks import Layers
from ..fields.dynamics import Dynamics
from ..interval import lift
from ..problem import Problem
from ..program import build
from ..program.graph import Node, Program, ancestors
from ..program.operations import apply
from ..program.reading.importer import inline

_MOST_OPTIONS = 31
"""A set of them is the bits of one integer."""
_MOVES = frozenset("slice squeeze reshape concatenate broadcast_in_dim transpose rev".split())


class Choice(NamedTuple):
    """An integer that comparisons pick from some constants.

    Attributes:
        forced: the program with one more input, which takes its place unless that is negative.
        tests: the comparisons, from the inputs of the program itself.
        picked: the integer, from the comparisons.
    """

    forced: Program
    tests: Program
    picked: Program

    def made(self, f: Dynamics, option: Array) -> Dynamics:
        return replace(f, program=self.forced, parameters=[*f.parameters, option])

    def options(self, states: TaylorArray, links: Array, inputs: list[Any]) -> Array:
        """Those that some point of a set may take, one to a bit."""

        def possible(node: Node, *args: Any) -> Array:
            if node.op == "constant":
                return jnp.asarray(1 << node.params["value"].astype(node.dtype))
            if node.op != "select_n":
                return apply(node, *args)
            test = lift(args[0])
            return jnp.where(test.lower, 0, args[1]) | jnp.where(test.upper, args[2], 0)

        tests = self.tests.evaluate(Layers(self.tests, states.space, links), inputs)
        return self.picked.evaluate(possible, tests)[0].reshape(()).astype(jnp.int32)


def choice_of(problem: Problem) -> tuple[str, Choice] | None:
    """The map of a problem that makes a choice, by its name there, and that choice."""
    for name in ("jump", "dynamics")[: 1 + problem.discrete]:
        if (f := getattr(problem, name)) and (choice := _last_choice(f.program)):
            return name, choice
    return None


@lru_cache(maxsize=64)
def _last_choice(program: Program) -> Choice | None:
    strict, chains = program.strict, set()
    varying = strict.downstream(strict.inputs[1:3])
    for node in strict.nodes:
        if _is_option(node) or (
            (node.op in _MOVES and chains.issuperset(node.args))
            or (
                node.op == "select_n"
                and node.args[0].dtype == bool
                and chains.issuperset(node.args[1:])
            )
        ):
            chains.add(node)
    found = [node for node in strict.nodes if node in chains and node in varying and node.size == 1]
    if not found:
        return None
    choice, option = found[-1], build.variable((), np.dtype("int32"))
    chain = ancestors([choice], chains.__contains__)
    tests = tuple(dict.fromkeys(node.args[0] for node in chain if node.op == "select_n"))
    stand_ins = tuple(build.variable(test.shape, test.dtype) for test in tests)

    def with_option(node: Node, *args: Node) -> Node:
        new = build.rebuild(node, *args)
        return inline(_unless_given, new, option) if node is choice else new

    def copy(new: dict[Node, Node], node: Node) -> dict[Node, Node]:
        return new | {
            node: replace(node, args=tuple(new[arg] for arg in node.args), serial=node.serial)
        }

    with build.strictly():
        inputs = (*strict.inputs, option)
        forced = Program(inputs, tuple(strict.evaluate(with_option, strict.inputs)))
    copies = reduce(copy, chain, dict(zip(tests, stand_ins, strict=True)))
    return Choice(
        Program(inputs, forced.outputs, lambda: forced),
        Program(strict.inputs, tests),
        Program(stand_ins, (copies[choice],)),
    )


def _is_option(node: Node) -> bool:
    value = build.value_of(node)
    if value is None or value.dtype.kind != "i" or value.dtype.itemsize < 4:
        return False
    return bool(((value >= 0) & (value < _MOST_OPTIONS)).all())


def _unless_given(own: Array, option: Array) -> Array:
    return jnp.where(option < 0, own, option.astype(own.dtype))
