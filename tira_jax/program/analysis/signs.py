"""The signs that the outputs of a scalar program can take, whatever its inputs."""

from __future__ import annotations

from .. import build
from ..graph import Node, Program

Signs = frozenset[int]
"""Of -1 and 1. With neither, the value is zero."""
_ANY, _POSITIVE = frozenset({-1, 1}), frozenset({1})
_NEVER_NEGATIVE = frozenset("square abs exp exp2 sqrt rsqrt cosh logistic real_pow".split())
_ODD = frozenset("tanh sinh atan asinh erf sign at_least at_most signed_zero".split())


def signs(program: Program) -> list[Signs]:
    return program.evaluate(_signs, [_ANY] * len(program.inputs))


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
