"""Where a value may be NaN.

A box is clipped to a function's domain, and zero times infinity is taken to be zero, so an
enclosure does not show that some of its points gave NaN. A function that asks, as `isnan` and
`nan_to_num` do, must still be told. So each value behind such a question gets a *suspect*: a
Boolean node that is true at least wherever the value is NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

from .. import build
from ..build import constant, is_float
from ..build import elementwise as op
from ..graph import Node, ancestors
from ..operations import BILINEAR, ELEMENTWISE, LINEAR, SUMS, data_positions, largest_before_nan

Anywhere = Callable[[Node], Node]
"""Reduces a Boolean node to one scalar, which is true if any entry is."""


def _zero(x: Node) -> Node:
    return op("eq", x, 0)


def _infinite(x: Node) -> Node:
    return op("eq", op("abs", x), math.inf)


def _both(a: Node, b: Node) -> Node:
    never = build.number(a) is False or build.number(b) is False
    return constant(False) if never else op("and", a, b)


def _either(*conditions: Node) -> Node:
    return reduce(lambda a, b: op("or", a, b), conditions, constant(False))


def _opposed(a: Node, b: Node) -> Node:
    """Where `a + b` is `inf - inf`."""
    return _either(*(_both(op("eq", a, s), op("eq", b, -s)) for s in (math.inf, -math.inf)))


def _quotient(a: Node, b: Node) -> Node:
    return _either(_both(_zero(a), _zero(b)), _both(_infinite(a), _infinite(b)))


_CAUSES: dict[str, Callable[..., Node]] = {
    **dict.fromkeys("log log2 sqrt rsqrt real_pow".split(), lambda x: op("lt", x, 0)),
    **dict.fromkeys("asin acos atanh erf_inv".split(), lambda x: op("gt", op("abs", x), 1)),
    **dict.fromkeys("sin cos tan sinc silu soft_sign".split(), _infinite),
    **dict.fromkeys(
        "rem mod floor_divide truncated_divide".split(),
        lambda a, b: _either(_zero(b), _infinite(a)),
    ),
    "pow": lambda x, y: _both(op("lt", x, 0), op("ne", op("floor", y), op("ceil", y))),
    "log1p": lambda x: op("lt", x, -1),
    "acosh": lambda x: op("lt", x, 1),
    "add": _opposed,
    "sub": lambda a, b: _opposed(a, op("neg", b)),
    "mul": lambda a, b: _either(_both(_zero(a), _infinite(b)), _both(_infinite(a), _zero(b))),
    "div": _quotient,
    "share": lambda a, b: _either(_both(_zero(a), _zero(b)), _infinite(a)),
}
"""A condition that holds wherever arguments that are not NaN give NaN."""


def is_nan(x: Node, anywhere: Anywhere) -> Node:
    """The node for `isnan(x)`."""
    suspects: dict[Node, Node] = {}
    for node in _floats_behind(x):
        inherited = [suspects.get(arg, constant(False)) for arg in node.args]
        suspects[node] = _suspect(node, inherited, anywhere)
    return op("is_nan", x, suspects[x])


def may_be_infinite(x: Node) -> bool:
    """Whether `x` is made from an infinite constant or through a pole. Overflow aside."""
    values = (build.value_of(node) for node in _floats_behind(x))
    return x.partial or any(v is not None and (abs(v) == math.inf).any() for v in values)


def holds_written_nan(x: Node) -> bool:
    """Whether a NaN that the program itself writes, or fills in, may reach `x`.

    Such a NaN marks missing data. It is no point outside a domain, so it is not clipped away.
    """
    return x.partial and any(
        build.fills_with_nan(node.args, node.params)
        if node.op == "gather"
        else node.op == "constant" and node.partial
        for node in _floats_behind(x)
    )


def _floats_behind(x: Node) -> list[Node]:
    """`x` and the nodes from which a NaN could reach it, each after its arguments."""
    return ancestors([x], through=lambda arg: is_float(arg) or arg.dtype is None)


def _suspect(node: Node, inherited: list[Node], anywhere: Anywhere) -> Node:
    """The suspect of a node, given those of its arguments."""
    if node.op == "constant":
        return op("ne", node, node)
    if node.op == "variable" and not node.partial:
        # An earlier turn of a loop may have made `inf - inf`, which leaves unbounded bounds.
        carried = node.params.get("in_loop", False)
        return op("not", op("is_finite", node)) if carried else op("is_nan", node, constant(False))
    if node.op == "select_n":
        return op("select_n", node.args[0], *inherited[1:])
    if node.op in ("at_least", "at_most"):
        return inherited[0]
    if node.op == "convert_element_type" and (largest := largest_before_nan(node.dtype)):
        return _either(*inherited, op("gt", op("abs", build.convert(node.args[0], "f")), largest))
    if node.op in ELEMENTWISE:
        return _either(*inherited, *([_CAUSES[node.op](*node.args)] if node.op in _CAUSES else []))
    if node.op in LINEAR:
        return _through_linear(node, inherited)
    if node.op in BILINEAR:
        return _through_products(node, inherited)
    if node.partial and node.op not in ("pick", "interp"):
        return constant(True)
    unbounded = [] if node.dtype is None else [op("not", op("is_finite", node))]
    return _either(*map(anywhere, inherited), *unbounded)


def _ones_where(condition: Node, like: Node) -> Node:
    return build.broadcast(build.convert(condition, like.dtype), like.shape)


def _more_than(count: Node, least: int) -> Node:
    """`count > least` for a whole count. The added half leaves room for outward rounding."""
    return op("gt", count, least + 0.5)


def _through_linear(node: Node, inherited: Sequence[Node]) -> Node:
    """Run the operation on marks, to count those that reach each entry of its result."""
    data, params = data_positions(node), dict(node.params)
    if node.op == "gather":
        params["fill_value"] = int(build.fills_with_nan(node.args, params))

    def count(marks: Callable[[int], Node]) -> Node:
        args = [_ones_where(marks(k), x) if k in data else x for k, x in enumerate(node.args)]
        return build.emit(node.op, args, node.shape, node.dtype, params, node.primitive)

    suspect = _more_than(count(lambda k: inherited[k]), 0)
    if node.op not in SUMS:
        return suspect
    up, down = (count(lambda k, s=s: op("eq", node.args[k], s)) for s in (math.inf, -math.inf))
    return _either(suspect, _both(_more_than(up, 0), _more_than(down, 0)))


def _through_products(node: Node, inherited: Sequence[Node]) -> Node:
    """A NaN or infinite factor may spoil every sum that it enters, even with a weight of zero."""
    found = []
    for k, x in enumerate(node.args):
        marks = _either(inherited[k], _infinite(x))
        if build.number(marks) is not False:
            args = [constant(1, arg.dtype, arg.shape) for arg in node.args]
            args[k] = _ones_where(marks, x)
            found.append(_more_than(build.rebuild(node, *args), 0))
    return _either(*found)
