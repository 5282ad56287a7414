"""The sign of zero, which intervals do not keep and a few operations read.

`1 / 0.0` is `inf` and `1 / -0.0` is `-inf`; `arctan2` gives `pi` or `-pi`. The interval rules
follow IEEE 1788: a divisor that ends at zero only approaches it, so `1 / [-1, 0]` is
`[-inf, -1]`. That is right for a state that touches zero at one point. It is wrong for
`floor(x)`, which is `+0.0` on a whole region, where its reciprocal is `+inf`.

So a program is searched for the signs that such zeros can have. Where one matters, the value
passes through a `signed_zero` node. At a point that changes nothing, and on an interval it moves
an end that is zero to the smallest number of that sign.

The same search finds the sums that a function tests for NaN or infinity. It expects infinite
terms there, so each such sum passes through `open_ended`, which mends a bound of `inf - inf`.
Other sums are spared that work.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from .. import build
from ..build import elementwise as op
from ..graph import Node, ancestors
from ..operations import BILINEAR, COMPARISONS, SUMS

Signs = frozenset[str]
"""Which of "-", "-0", "+0" and "+" a value may be."""

_EXAMPLES = {"-": (-2.0, -0.25), "-0": (-0.0,), "+0": (0.0,), "+": (0.25, 2.0)}
"""Enough numbers of each sign to show every sign that the functions below can make of it."""
_ANY: Signs = frozenset(_EXAMPLES)
_NO_MINUS_ZERO: Signs = _ANY - {"-0"}


def _order(x: float) -> tuple[float, bool]:
    return x, not np.signbit(x)


_KEEPS_SIGN = """convert_element_type signed_zero open_ended sign sqrt cbrt tanh sinh asinh atan
    asin erf expm1"""
_SIGN_RULES: dict[str, Callable[..., float]] = {
    **dict.fromkeys(_KEEPS_SIGN.split(), lambda x: x),
    **dict.fromkeys("at_least at_most".split(), lambda x, _: x),
    **dict.fromkeys("exp exp2 cosh logistic".split(), lambda _: 1.0),
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "abs": np.abs, "square": np.square, "floor": np.floor, "ceil": np.ceil, "round": np.round,
    "max": lambda a, b: max(a, b, key=_order), "min": lambda a, b: min(a, b, key=_order),
}  # fmt: skip
"""Functions whose results have the same signs as those of the operation."""

_FLAT = frozenset(
    """floor ceil round sign max min select_n floor_divide truncated_divide interp gather
    dynamic_slice pick""".split()
)
"""Operations that may be constant over a region of their arguments."""
_SIGN_SENSITIVE = {
    **dict.fromkeys(("signbit", "pow", "rsqrt"), (0,)),
    **dict.fromkeys(("div", "floor_divide"), (1,)),
    "atan2": (0, 1),
}
_ADDING = BILINEAR.union(SUMS, ("add", "sub"))


class _Facts(NamedTuple):
    signs: Signs
    flat: bool
    """Whether the value varies, and yet may stay at zero over a region."""


def keeping(name: str, args: Sequence[Node]) -> list[Node]:
    """The arguments of an operation, marked so that `0 * x` and `x - x` do not become 0.

    They may also be -0.0 or NaN. `with_signed_zeros` removes the marks where nothing can tell.
    """
    a, b = args[0], args[-1]
    cancels = name == "sub" and a is b
    if build.is_float(a) and (cancels or (name == "mul" and any(map(_has_zero, args)))):
        return [x if x.op == "constant" else _marked(x, False, False) for x in args]
    return list(args)


def _has_zero(x: Node) -> bool:
    value = build.value_of(build.unbroadcast(x))
    return value is not None and not value.all()


def _marked(x: Node, below: bool, above: bool) -> Node:
    return op("signed_zero", x, below=below, above=above)


def with_signed_zeros(outputs: Sequence[Node]) -> list[Node]:
    """The same values, with `signed_zero` and `open_ended` nodes where they matter."""
    nodes = ancestors(outputs)
    readers = [node for node in nodes if _sign_sensitive(node)]
    if not readers and not any(node.op == "signed_zero" or _tested(node) for node in nodes):
        return list(outputs)
    read = set(ancestors(node.args[k] for node in readers for k in _sign_sensitive(node)))
    # A test for NaN or infinity sees even the single point at which a divisor is zero.
    tested = set(ancestors(node.args[k] for node in nodes for k in _tested(node)))
    facts: dict[Node, _Facts] = {}
    new: dict[Node, Node] = {}
    for node in nodes:
        if node in read:
            facts[node] = _facts(node, [facts[arg] for arg in node.args])
        args = [new[arg] for arg in node.args]
        if node.op == "signed_zero" and not any(node.params.values()):
            new[node] = build.rebuild(node, *args) if node in read or node in tested else args[0]
        elif node.op != "signbit" and _sign_sensitive(node):
            new[node] = _reader(node, args, facts, node in tested)
        elif node in tested and node.op in _ADDING and build.is_float(node):
            new[node] = op("open_ended", build.rebuild(node, *args))
        else:
            new[node] = build.rebuild(node, *args)
    return [new[node] for node in outputs]


def _sign_sensitive(node: Node) -> tuple[int, ...]:
    """The arguments for which the sign of a zero may change the result."""
    odd_pole = node.op == "integer_pow" and node.params["y"] < 0 and node.params["y"] % 2
    found = (0,) if odd_pole else _SIGN_SENSITIVE.get(node.op, ())
    return tuple(k for k in found if build.is_float(node.args[k]) and node.args[k].op != "constant")


def _tested(node: Node) -> tuple[int, ...]:
    """The arguments that the node tests for NaN or infinity."""
    if node.op in ("is_nan", "is_finite"):
        return (0,)
    if node.op in COMPARISONS:
        return tuple(k for k in (0, 1) if build.number(node.args[1 - k]) in (np.inf, -np.inf))
    return ()


def _reader(node: Node, args: list[Node], facts: dict[Node, _Facts], tested: bool) -> Node:
    """A node that reads the sign of a zero, on arguments that show it."""
    for k in _sign_sensitive(node):
        signs, flat = facts[node.args[k]]
        below, above = "-0" in signs, "+0" in signs
        if node.op != "atan2":
            # At a pole, the rules already reach the infinity on the interval's own side.
            matters = flat or tested
            below &= matters and not signs.isdisjoint({"+", "+0"})
            above &= matters and not signs.isdisjoint({"-", "-0"})
        if node.op == "rsqrt" and below:
            return op("div", 1, _marked(op("sqrt", args[0], source=node.source), True, above))
        if node.op == "integer_pow" and (below or above):
            # The reciprocal comes first, since a power of the smallest number is zero again.
            inverse = op("div", 1, _marked(args[0], below, above), source=node.source)
            return op("integer_pow", inverse, y=-node.params["y"])
        if node.op != "rsqrt" and (below or above):
            args[k] = _marked(args[k], below, above)
    return build.rebuild(node, *args)


def flip(node: Node) -> Node | None:
    """Where the node may jump because a zero changes its sign, which no slope shows."""
    if node.op == "signbit":
        return op("eq", node.args[0], 0)
    either = [x for x in node.args if x.op == "signed_zero" and all(x.params.values())]
    if not either or not _sign_sensitive(node):
        return None
    if node.op == "atan2":
        return op("and", op("eq", node.args[0], 0), op("le", node.args[1], 0))
    return op("eq", node.args[_sign_sensitive(node)[0]], 0)


def _facts(node: Node, given: Sequence[_Facts]) -> _Facts:
    if (value := build.value_of(build.unbroadcast(node))) is not None:
        return _Facts(_signs_of(value) if build.is_float(node) else _NO_MINUS_ZERO, False)
    if not build.is_float(node):
        return _Facts(_NO_MINUS_ZERO - {"-"} if node.dtype == bool else _NO_MINUS_ZERO, True)
    if node.op == "variable":
        in_loop = node.params.get("in_loop", False)
        return _Facts(_ANY if in_loop else _NO_MINUS_ZERO, in_loop)
    flat = node.op in _FLAT or node.op == "signed_zero" or any(fact.flat for fact in given)
    signs = tuple(fact.signs for fact in given)
    if node.op in _SIGN_RULES:
        return _Facts(_result_signs(node.op, signs), flat)
    if node.op in ("select_n", "slice", "squeeze", "reshape", "broadcast_in_dim", "stack"):
        return _Facts(frozenset().union(*signs[node.op == "select_n" :]), flat)
    if node.op in ("reduce_sum", "dot_general"):
        # A sum starts from +0.0, and terms that cancel give +0.0. XLA does not sum one term.
        several = node.op == "reduce_sum" and node.args[0].size > node.size
        return _Facts(_NO_MINUS_ZERO if several else _ANY, flat)
    return _Facts(_ANY, flat)


@cache
def _result_signs(name: str, signs: tuple[Signs, ...]) -> Signs:
    examples = ([np.float64(x) for sign in each for x in _EXAMPLES[sign]] for each in signs)
    with np.errstate(all="ignore"):
        return _signs_of([_SIGN_RULES[name](*row) for row in itertools.product(*examples)])


def _signs_of(values: Iterable[float] | np.ndarray) -> Signs:
    x = np.asarray(values, np.float64)
    zero, minus = x == 0, np.signbit(x)
    found = {"-": x < 0, "-0": zero & minus, "+0": zero & ~minus, "+": x > 0}
    return frozenset(sign for sign, places in found.items() if places.any())
