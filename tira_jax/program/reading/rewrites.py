"""Rewrites that keep a function's value and tighten its enclosure.

Interval arithmetic treats each use of a variable as independent, so a form that names it
once is tighter than one that names it twice.
"""

from __future__ import annotations

import math

from ...jax_internals import Source
from ..build import broadcast, constant, convert, elementwise, is_float, number, substitute
from ..graph import Node, ancestors


def tightened(op: str, *args: Node, source: Source = None, **params: object) -> Node:
    """`elementwise`, in the form that encloses best."""
    if op == "pow":
        args = (args[0], convert(args[1], args[0].dtype))
    if op == "select_n":
        args = (_as_predicate(args[0], len(args) - 1), *args[1:])
    node = elementwise(op, *args, source=source, **params)
    core = node.args[0] if node.op == "broadcast_in_dim" and not node.args[0].shape else node
    better = _REWRITES[op](*core.args) if op in _REWRITES and core.op == op else None
    return node if better is None else broadcast(better, node.shape)


def comparison(predicate: Node) -> tuple[Node, Node] | None:
    """`(a, b)` if the predicate is `a < b` or `a <= b`, written either way round."""
    if predicate.op not in ("lt", "le", "gt", "ge") or not is_float(predicate.args[0]):
        return None
    a, b = predicate.args
    return (a, b) if predicate.op in ("lt", "le") else (b, a)


def _as_predicate(which: Node, cases: int) -> Node:
    """`cond` turns its predicate into an integer. Undo that."""
    converted = which.op == "convert_element_type" and which.args[0].dtype == bool
    return which.args[0] if converted and cases == 2 else which


def _as_power(node: Node) -> tuple[Node, int]:
    if node.op == "square":
        return node.args[0], 2
    if node.op == "integer_pow" and node.params["y"] > 0:
        return node.args[0], node.params["y"]
    return node, 1


def _product(a: Node, b: Node) -> Node | None:
    """`x**2 * x` is `x**3`, `(c * x) * x` is `c * x**2`, and `x * sigmoid(x)` is `silu(x)`."""

    def merged(u: Node, v: Node) -> Node | None:
        (base, m), (other, n) = _as_power(u), _as_power(v)
        return elementwise("integer_pow", base, y=m + n) if base is other else None

    if (power := merged(a, b)) is not None:
        return power
    for u, v in ((a, b), (b, a)):
        if v.op == "logistic" and v.args[0] is u:
            return elementwise("silu", u)
        if u.op == "neg" and (power := merged(u.args[0], v)) is not None:
            return elementwise("neg", power)
        for factor, rest in (u.args, u.args[::-1]) if u.op == "mul" else ():
            if (power := merged(factor, v)) is not None:
                return elementwise("mul", rest, power)
    return None


def _quotient(top: Node, bottom: Node) -> Node | None:
    """`k * a / (a + b)`, the saturation of rate laws, is monotone in `a` and in `b`."""
    if not is_float(top):
        return elementwise("truncated_divide", top, bottom)
    if bottom.op != "add":
        return None
    for a, b in (bottom.args, bottom.args[::-1]):
        if a.op == "constant":
            continue
        if top is a:
            return elementwise("share", a, b)
        if top.op == "mul" and a in top.args:
            other = top.args[top.args[0] is a]
            return elementwise("mul", other, elementwise("share", a, b))
        if a.op == "exp" and 0 < (number(b) or 0) < math.inf:
            # The slope of a logistic curve written as a quotient names the exponential twice.
            gate = elementwise("logistic", elementwise("sub", elementwise("log", b), a.args[0]))
            return elementwise("mul", elementwise("div", top, b), gate)
    return None


def _power(base: Node, exponent: Node) -> Node | None:
    y = number(exponent)
    if y is None or not abs(y) < 2**31:
        return None
    if y == int(y):
        return elementwise("integer_pow", base, y=int(y))
    return elementwise("real_pow", base, y=y)


def _branches(which: Node, *cases: Node) -> Node | None:
    """Tell each branch of `where(a < b, ...)` on which side of `b` its `a` lies."""
    sides = comparison(which)
    if sides is None:
        return None
    narrowed = []
    for taken, case in enumerate(cases):
        small, large = sides if taken else sides[::-1]
        known = {which: constant(bool(taken))}
        if small.op != "constant":
            known[small] = elementwise("at_most", small, large)
        if large.op != "constant":
            known[large] = elementwise("at_least", large, small)
        for size in (side for side in sides if side.op == "abs" and side in known):
            known |= _inside_abs(size.args[0], known[size], large if size is small else None)
        narrowed.append(_on_either_side(case, known, large, small) or substitute(case, known))
    return elementwise("select_n", which, *narrowed)


def _on_either_side(case: Node, known: dict[Node, Node], size: Node, limit: Node) -> Node | None:
    """A branch in which `abs(x)`, or its square, is above a limit, if it divides by `x`.

    Those `x` are two intervals, and their hull would hold the pole.
    """
    if size.op not in ("abs", "square") or size not in known:
        return None
    (x,), plain = size.args, substitute(case, known)
    divisors = (node.args[-1] for node in ancestors([plain]) if node.op == "div" or _is_pole(node))
    if not any(x in ancestors([node], lambda arg: arg not in known.values()) for node in divisors):
        return None
    if size.op == "square":
        limit = elementwise("sqrt", elementwise("max", limit, 0))
    below = substitute(case, known | {x: elementwise("at_most", x, elementwise("neg", limit))})
    above = substitute(case, known | {x: elementwise("at_least", x, limit)})
    return elementwise("select_n", elementwise("ge", x, 0), below, above)


def _is_pole(node: Node) -> bool:
    return node.op == "integer_pow" and node.params["y"] < 0


def _inside_abs(x: Node, size: Node, limit: Node | None) -> dict[Node, Node]:
    """What follows for `x` from `abs(x) = size`, which is at most `limit` if there is one."""
    known = {elementwise("square", x): elementwise("square", size)}
    if limit is not None:
        below = elementwise("at_most", x, limit)
        known[x] = elementwise("at_least", below, elementwise("neg", limit))
    return known


_REWRITES = {"mul": _product, "div": _quotient, "pow": _power, "select_n": _branches}
