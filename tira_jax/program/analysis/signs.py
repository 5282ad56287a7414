"""The signs that the values of a program can take, whatever its inputs."""

from __future__ import annotations

import numpy as np

from .. import build
from ..graph import Node, Program

Signs = frozenset[int]
"""Of -1 and 1. With neither, the value is zero."""
_ANY, _POSITIVE = frozenset({-1, 1}), frozenset({1})
_NEVER_NEGATIVE = frozenset("square abs exp exp2 sqrt rsqrt cosh logistic real_pow".split())
_KEEPING = frozenset("reduce_sum slice squeeze reshape broadcast_in_dim".split())
_ODD = frozenset("tanh sinh atan asinh erf sign at_least at_most signed_zero".split())


def signs(program: Program) -> list[Signs]:
    return program.evaluate(_signs, [_ANY] * len(program.inputs))


def may_be_undefined(program: Program) -> bool:
    """Whether an output may be NaN or infinite, overflow aside. A norm is not."""
    known: dict[Node, Signs] = dict.fromkeys(program.inputs, _ANY)
    total: dict[Node, Node] = {}
    for node in program.nodes:
        value, args = build.value_of(node), [total.get(arg, arg) for arg in node.args]
        if value is not None and build.is_float(node) and not np.isfinite(value).all():
            return True
        own = [known[arg] for arg in node.args]
        is_square = node.op in ("mul", "dot_general") and node.args[0] is node.args[1]
        if is_square and (node.op == "mul" or len(node.args[0].shape) == 1):
            known[node] = _POSITIVE
        else:
            known[node] = own[0] if node.op in _KEEPING else _signs(node, *own)
        safe = node.op == "sqrt" and own[0] <= _POSITIVE
        total[node] = build.elementwise("abs", *args) if safe else build.rebuild(node, *args)
    return any(total.get(node, node).partial for node in program.outputs)


def _signs(node: Node, *args: Signs) -> Signs:
    if build.is_float(node) and (known := build.pattern_of(node)) is not None:
        return frozenset(sign for sign in _ANY if (sign * known > 0).any())
    if node.op in _NEVER_NEGATIVE or (node.op == "integer_pow" and node.params["y"] % 2 == 0):
        return _POSITIVE
    if node.op in _ODD or node.op == "integer_pow":
        return args[0]
    if node.op in ("mul", "div"):
        return frozenset(a * b for a in args[0] for b in args[1])
    if node.op in ("neg", "sub"):
        return frozenset(-sign for sign in args[-1]).union(*args[:-1])
    if node.op in ("add", "kink", "select_n"):
        return frozenset[int]().union(*args[node.op != "add" :])
    return _ANY
