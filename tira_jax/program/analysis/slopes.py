"""The derivative of each elementwise operation, in a form that encloses well.

A tangent is a node, or None where it is zero. These are not JAX's rules: over a box, a
kink has both its slopes, and a jump or a pole has every slope.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np

from ..build import constant, convert, is_float, rebuild, substitute, value_of
from ..build import elementwise as op
from ..graph import Node, Program, ancestors
from ..reading.rewrites import comparison

Tangent = Node | None


def total(*terms: Tangent) -> Tangent:
    present = [term for term in terms if term is not None]
    return reduce(lambda a, b: op("add", a, b), present) if present else None


def scaled(factor: Node, tangent: Tangent) -> Tangent:
    return None if tangent is None else op("mul", convert(factor, tangent.dtype), tangent)


def jumps(possible: Node, *tangents: Tangent) -> Tangent:
    """An infinite slope wherever a jump is `possible` and one of `tangents` is not zero."""
    return total(*(op("jump", possible, d) for d in tangents if d is not None))


def filled(*tangents: Tangent) -> list[Node]:
    zero = constant(0, next(d.dtype for d in tangents if d is not None))
    return [zero if d is None else d for d in tangents]


def _one_minus_square(x: Node) -> Node:
    return op("sub", 1, op("square", x))


def _erf_slope(x: Node, sign: int) -> Node:
    return op("mul", sign * 2 / math.sqrt(math.pi), op("exp", op("neg", op("square", x))))


def _silu_slope(x: Node, _: Node) -> Node:
    gate = op("logistic", x)
    return op("add", gate, op("mul", op("silu", x), op("logistic", op("neg", x))))


def _inverse(x: Node) -> Node:
    return op("div", 1, x)


def _positive(x: Node) -> Node:
    return op("at_least", x, 0)


_SLOPES: dict[str, Callable[..., Node]] = {
    "neg": lambda x, y: constant(-1, x.dtype),
    "square": lambda x, y: op("mul", 2, x),
    "exp": lambda x, y: y,
    "exp2": lambda x, y: op("mul", math.log(2), y),
    "expm1": lambda x, y: op("exp", x),
    "log": lambda x, y: _inverse(_positive(x)),
    "log2": lambda x, y: op("div", 1 / math.log(2), _positive(x)),
    "log1p": lambda x, y: _inverse(_positive(op("add", 1, x))),
    "sqrt": lambda x, y: op("div", 0.5, y),
    "rsqrt": lambda x, y: op("mul", -0.5, op("integer_pow", y, y=3)),
    "cbrt": lambda x, y: op("div", 1 / 3, op("square", y)),
    "logistic": lambda x, y: op("div", 0.5, op("add", 1, op("cosh", x))),
    "tanh": lambda x, y: _one_minus_square(y),
    "sinh": lambda x, y: op("cosh", x),
    "cosh": lambda x, y: op("sinh", x),
    "asinh": lambda x, y: op("rsqrt", op("add", 1, op("square", x))),
    "acosh": lambda x, y: op("rsqrt", op("sub", op("square", x), 1)),
    "atanh": lambda x, y: _inverse(_positive(_one_minus_square(x))),
    "sin": lambda x, y: op("cos", x),
    "cos": lambda x, y: op("neg", op("sin", x)),
    "asin": lambda x, y: op("rsqrt", _one_minus_square(x)),
    "acos": lambda x, y: op("neg", op("rsqrt", _one_minus_square(x))),
    "atan": lambda x, y: _inverse(op("add", 1, op("square", x))),
    "erf": lambda x, y: _erf_slope(x, 1),
    "erfc": lambda x, y: _erf_slope(x, -1),
    "erf_inv": lambda x, y: _inverse(_erf_slope(y, 1)),
    "silu": _silu_slope,
    "soft_sign": lambda x, y: _inverse(op("square", op("add", 1, op("abs", x)))),
}
"""The slope of a continuous function of `x` whose value is `y`."""


def _smooth(node: Node, d: Node) -> Tangent:
    return scaled(_SLOPES[node.op](node.args[0], node), d)


def _staircase(node: Node, *tangents: Tangent) -> Tangent:
    """A function with discrete values is constant on the box, or it jumps."""
    return jumps(op("varies", node), *tangents)


def _minus(d: Tangent) -> Tangent:
    return None if d is None else op("neg", d)


def _pole(node: Node, d: Node) -> Tangent:
    return jumps(op("eq", op("abs", node), math.inf), d)


def _divide(node: Node, da: Tangent, db: Tangent) -> Tangent:
    a, b = node.args
    if db is None:
        return None if da is None else op("div", da, convert(b, da.dtype))
    across = scaled(op("neg", op("div", a, op("square", b))), db)
    return total(scaled(_inverse(b), da), across, jumps(op("eq", b, 0), db))


def _share(node: Node, da: Tangent, db: Tangent) -> Tangent:
    a, b = node.args
    whole = op("add", a, b)
    along_a = scaled(op("div", op("share", b, a), whole), da)
    along_b = scaled(op("neg", op("div", node, whole)), db)
    return total(along_a, along_b, jumps(op("eq", whole, 0), da, db))


def _integer_power(node: Node, d: Node) -> Tangent:
    (x,), y = node.args, node.params["y"]
    smooth = scaled(op("mul", y, op("integer_pow", x, y=y - 1)), d)
    return total(smooth, jumps(op("eq", x, 0), d) if y < 0 else None)


def _real_power(node: Node, d: Node) -> Tangent:
    (x,), y = node.args, node.params["y"]
    return scaled(op("mul", y, op("real_pow", x, y=y - 1)), d)


def _power(node: Node, da: Tangent, db: Tangent) -> Tangent:
    a, b = node.args
    along_a = scaled(op("mul", b, op("pow", a, op("sub", b, 1))), da)
    # A negative base has powers only at whole exponents, and 0**b jumps at b = 0.
    wild = op("or", op("lt", a, 0), op("and", op("eq", a, 0), op("le", b, 0)))
    along_b = scaled(op("mul", op("log", op("abs", a)), node), db)
    pole = op("and", op("eq", a, 0), op("lt", b, 0))
    return total(along_a, along_b, jumps(wild, db), jumps(pole, da))


def _remainder(node: Node, da: Tangent, db: Tangent) -> Tangent:
    quotient = op("floor_divide" if node.op == "mod" else "truncated_divide", *node.args)
    return total(da, _minus(scaled(quotient, db)), jumps(op("varies", quotient), da, db))


def _atan2(node: Node, dy: Tangent, dx: Tangent) -> Tangent:
    y, x = node.args
    radius = op("add", op("square", x), op("square", y))
    cut = op("and", op("le", x, 0), op("eq", y, 0))
    smooth = total(scaled(op("div", x, radius), dy), _minus(scaled(op("div", y, radius), dx)))
    return total(smooth, jumps(cut, dy), jumps(op("eq", radius, 0), dx))


def _logaddexp(node: Node, da: Tangent, db: Tangent) -> Tangent:
    gap = op("sub", *node.args)
    return total(scaled(op("logistic", gap), da), scaled(op("logistic", op("neg", gap)), db))


def _extreme(node: Node, da: Tangent, db: Tangent) -> Tangent:
    a, b = node.args if node.op == "max" else node.args[::-1]
    return op("kink", op("sub", a, b), *filled(da, db))


def _kink(node: Node, d_side: Tangent, d_above: Tangent, d_below: Tangent) -> Tangent:
    side, above, below = node.args
    step = jumps(op("eq", side, 0), scaled(op("sub", above, below), d_side))
    if d_above is None and d_below is None:
        return step
    return total(op("kink", side, *filled(d_above, d_below)), step)


def _select(node: Node, d_which: Tangent, *tangents: Tangent) -> Tangent:
    which, *cases = node.args
    present = any(d is not None for d in tangents)
    taken = op("select_n", which, *filled(*tangents)) if present else None
    sides = comparison(which)
    if d_which is None or sides is None:
        return total(taken, d_which)
    no, yes = _at_turn(sides, cases)
    if _agree(no, yes):
        return taken
    return total(taken, jumps(op("ne", op("sub", no, yes), 0), d_which))


def is_kink(choice: Node) -> bool:
    """Whether the two cases of a `select_n` are known to agree where it turns."""
    sides = comparison(choice.args[0])
    return sides is not None and _agree(*_at_turn(sides, choice.args[1:]))


def is_continuous(choice: Node) -> bool:
    """Like `is_kink`, and also if they are then the same expression."""
    sides = comparison(choice.args[0])
    turns = [_at_turn(order, choice.args[1:]) for order in (sides, sides[::-1])] if sides else []
    return any(_agree(a, b) or _unguarded(a) is _unguarded(b) for a, b in turns)


def _unguarded(root: Node) -> Node:
    def plain(node: Node, *args: Node) -> Node:
        return args[0] if node.op in ("at_least", "at_most") else rebuild(node, *args)

    inputs = tuple(node for node in ancestors([root]) if node.op == "variable")
    return Program(inputs, (root,)).evaluate(plain, inputs)[0]


def _at_turn(sides: Sequence[Node], cases: Sequence[Node]) -> list[Node]:
    """The cases where the two sides of their comparison are equal."""
    moving, level = sides if sides[0].op not in ("constant", "numbers") else sides[::-1]
    return [substitute(case, {moving: level}) for case in cases]


def _agree(a: Node, b: Node) -> bool:
    """Whether two nodes are constants that differ only by rounding."""
    u, v = value_of(a), value_of(b)
    if u is None or v is None:
        return False
    rounding = 4 * float(jnp.finfo(a.dtype).eps) if is_float(a) else 0
    return bool(np.allclose(u, v, rtol=rounding, atol=0))


def _direction(node: Node, dx: Tangent, d_norm: Tangent) -> Tangent:
    norm = node.args[1]
    smooth = scaled(_inverse(norm), total(dx, _minus(scaled(node, d_norm))))
    return total(smooth, jumps(op("eq", norm, 0), dx, d_norm))


def _convert(node: Node, d: Node) -> Tangent:
    return d if is_float(node) else _staircase(node, d)


RULES: dict[str, Callable[..., Tangent]] = {
    **dict.fromkeys(_SLOPES, _smooth),
    **dict.fromkeys("sign floor ceil round floor_divide truncated_divide".split(), _staircase),
    "add": lambda node, da, db: total(da, db),
    "sub": lambda node, da, db: total(da, _minus(db)),
    "mul": lambda node, da, db: total(scaled(node.args[1], da), scaled(node.args[0], db)),
    "div": _divide,
    "share": _share,
    "integer_pow": _integer_power,
    "real_pow": _real_power,
    "pow": _power,
    "mod": _remainder,
    "rem": _remainder,
    "tan": lambda node, d: total(scaled(op("add", 1, op("square", node)), d), _pole(node, d)),
    "sinc": lambda node, d: scaled(op("sinc", *node.args, order=node.params["order"] + 1), d),
    "atan2": _atan2,
    "logaddexp": _logaddexp,
    "abs": lambda node, d: op("kink", node.args[0], d, op("neg", d)),
    "max": _extreme,
    "min": _extreme,
    "kink": _kink,
    "select_n": _select,
    "at_least": lambda node, d, _: d,
    "at_most": lambda node, d, _: d,
    **dict.fromkeys(("signed_zero", "open_ended"), lambda node, d: d),
    "direction": _direction,
    "jump": lambda node, *tangents: convert(node, filled(*tangents)[0].dtype),
    "convert_element_type": _convert,
}


def elementwise_tangent(node: Node, *tangents: Tangent) -> Tangent:
    return (RULES[node.op] if is_float(node) else _staircase)(node, *tangents)
