"""Import the operations that turn a NaN into an ordinary value, so that they see it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce

from .. import build
from ..build import elementwise as op
from ..graph import Node
from ..operations import COMPARISONS
from . import nan_sources
from .nan_sources import Anywhere, holds_written_nan
from .rewrites import comparison, tightened


def seeing_nan(
    name: str, args: Sequence[Node], plain: Callable[[], Node], anywhere: Anywhere
) -> Node:
    """The node for an elementwise operation. `plain` makes the one that overlooks NaN."""
    x, is_nan = args[0], partial(nan_sources.is_nan, anywhere=anywhere)
    if name == "select_n" and (parts := _guarded_comparison(x)) is not None:
        # The inner choice keeps its bare comparison, by which a kink is told from a jump.
        return op("select_n", parts[1], args[1], tightened("select_n", parts[0], *args[1:]))
    if not build.is_float(x):
        return plain()
    if name in ("ne", "eq") and x is args[1]:
        return is_nan(x) if name == "ne" else op("not", is_nan(x))
    node = plain()
    if name == "is_finite":
        return op("and", node, op("not", is_nan(x)))
    if name == "convert_element_type" and not build.is_float(node):
        from_nan = build.constant(node.dtype == bool, node.dtype)
        return op("select_n", is_nan(x), node, from_nan) if holds_written_nan(x) else node
    if name not in COMPARISONS:
        return node
    for_infinity = any(build.number(arg) in (math.inf, -math.inf) for arg in args)
    doubts = [is_nan(a) for a in args if (for_infinity and a.partial) or holds_written_nan(a)]
    if not doubts:
        return node
    unordered = reduce(lambda a, b: op("or", a, b), doubts)
    return op("or", node, unordered) if name == "ne" else op("and", node, op("not", unordered))


def _guarded_comparison(which: Node) -> tuple[Node, Node] | None:
    """`(a < b, neither is NaN)`, if `which` is a comparison as `seeing_nan` makes it."""
    if which.op != "and" or comparison(which.args[0]) is None or which.args[1].op != "not":
        return None
    unordered = which.args[1].args[0]
    tests = unordered.args if unordered.op == "or" else (unordered,)
    return (which.args[0], which.args[1]) if all(x.op == "is_nan" for x in tests) else None
