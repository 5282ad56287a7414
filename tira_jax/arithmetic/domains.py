"""Where a value may be NaN.

A box is clipped to a function's domain, so an enclosure does not show that some of its
points gave NaN. A function that asks, as `isnan` and `nan_to_num` do, must still be told.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce

from .build import constant, is_float
from .build import elementwise as op
from .graph import Node, ancestors
from .operations import BILINEAR, ELEMENTWISE, LINEAR, MOVES


def _both_zero(a: Node, b: Node) -> Node:
    return op("and", op("eq", a, 0), op("eq", b, 0))


_OUTSIDE: dict[str, Callable[..., Node]] = {
    **dict.fromkeys("log log2 sqrt rsqrt real_pow pow".split(), lambda x, *_: op("lt", x, 0)),
    **dict.fromkeys("asin acos atanh erf_inv".split(), lambda x: op("gt", op("abs", x), 1)),
    **dict.fromkeys("rem mod floor_divide truncated_divide".split(), lambda _, b: op("eq", b, 0)),
    "log1p": lambda x: op("lt", x, -1),
    "acosh": lambda x: op("lt", x, 1),
    "div": _both_zero,
    "share": _both_zero,
}
"""A condition that holds wherever finite arguments give NaN."""

_FAIL_AT_INFINITY = BILINEAR.union(
    LINEAR.keys() - MOVES.keys(),
    "add sub mul div share rem mod floor_divide truncated_divide".split(),
    "sin cos tan sinc silu soft_sign".split(),
)


def is_nan(x: Node, anywhere: Callable[[Node], Node]) -> Node:
    """The node for `isnan(x)`. `anywhere` reduces a Boolean node to one scalar."""
    never = constant(False)
    suspects: dict[Node, Node] = {}
    for node in ancestors([x]) if x.partial else ():
        if node.partial and is_float(node):
            suspects[node] = _suspect(node, [suspects.get(a, never) for a in node.args], anywhere)
    return op("is_nan", x, suspects.get(x, never))


def _suspect(node: Node, inherited: list[Node], anywhere: Callable[[Node], Node]) -> Node:
    """A condition that holds wherever the node is NaN, given such for its arguments."""
    if node.op == "constant":
        return op("ne", node, node)
    if node.op == "select_n":
        return op("select_n", node.args[0], *inherited[1:])
    if node.op in ("at_least", "at_most"):
        return inherited[0]
    causes = list(inherited)
    if node.op in _OUTSIDE:
        causes.append(_OUTSIDE[node.op](*node.args))
    if node.op in _FAIL_AT_INFINITY:
        causes += [op("not", op("is_finite", a)) for a in node.args if a.partial and is_float(a)]
    if node.op in LINEAR or node.op in BILINEAR:
        causes = [anywhere(cause) for cause in causes]
    elif node.op not in ELEMENTWISE:
        return constant(True)
    return reduce(lambda a, b: op("or", a, b), causes)
