"""`scan` and `while_loop` on intervals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...interval import is_interval, lift
from ...program import operations, while_loops
from ...program.graph import Arithmetic, Node, mark_carries
from .bounds import Value, choose, everything, hull

_MOST_UNSURE = 1000
"""How often a `while_loop` may go on undecided before its result is taken to be anything."""


def _lifted(values: Sequence[Value], marks: Sequence[bool]) -> list[Any]:
    return [lift(x) if mark else x for x, mark in zip(values, marks, strict=True)]


def scan(enclosing: Arithmetic, node: Node, *args: Value) -> tuple[Value, ...]:
    first, count = node.params["consts"], node.params["carries"]
    marks = mark_carries(node, [is_interval(x) for x in args])[first : first + count]
    return operations.scan(node, enclosing, args, lambda carry: _lifted(carry, marks))


def while_loop(enclosing: Arithmetic, node: Node, *args: Value) -> tuple[Value, ...]:
    """Go on while any point may, and take the hull of the states at which any may stop."""
    first = node.params["consts"]
    all_marks = mark_carries(node, [is_interval(x) for x in args])
    consts, marks = args[:first], all_marks[first:]

    def test(carry: Sequence[Value]) -> Any:
        return node.params["test"].evaluate(enclosing, [*consts, *carry])[0]

    def body(carry: Sequence[Value]) -> list[Any]:
        return _lifted(node.params["body"].evaluate(enclosing, [*consts, *carry]), marks)

    start = _lifted(args[first:], marks)
    if not node.params["test"].reached(all_marks)[0]:
        results, cut_short = while_loops.run(node, consts, start, test, body)
        return tuple(
            choose(cut_short, everything(x.dtype), x)
            if mark
            else while_loops.undefined_if(cut_short, x)
            for x, mark in zip(results, marks, strict=True)
        )

    def step(state: PyTree) -> PyTree:
        carry, going, exits, undecided, spent = state
        spent += while_loops.cost(node, [*consts, *carry])
        stopped = (undecided > 0) | ~going.lower
        carry = body(carry)
        going = lift(test(carry))
        exits = [
            choose(stopped, choose(going.lower, old, hull(old, lift(new))), lift(new))
            for old, new in zip(exits, carry, strict=True)
        ]
        return carry, going, exits, undecided + stopped, spent

    _, going, exits, *_ = lax.while_loop(
        lambda state: state[1].upper & (state[3] < _MOST_UNSURE) & (state[4] < while_loops.BUDGET),
        step,
        (start, lift(test(start)), [lift(x) for x in start], np.int32(0), np.int32(0)),
    )
    return tuple(choose(going.upper, everything(x.dtype), x) for x in exits)
