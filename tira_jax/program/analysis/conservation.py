"""Find the weighted sums of the states that a system conserves, in exact arithmetic.

Each component of `f` is expanded as a polynomial, with rational coefficients, in the inputs and in
whatever is not arithmetic. A sum is conserved if it makes every term cancel.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from fractions import Fraction
from functools import reduce

import numpy as np

from ..graph import Node, Program
from ..operations import apply_now

_MOST_TERMS = 64
"""A larger polynomial is kept whole, as if it were a variable."""

_READS = ("numbers", "element", "slice", "squeeze", "reshape")

_Monomial = frozenset[tuple[Hashable, int]]
_Polynomial = dict[_Monomial, Fraction]
_ONE: _Monomial = frozenset()


def conserved(
    program: Program, parameters: Sequence[np.ndarray], count: int, discrete: bool
) -> list[list[Fraction]]:
    """A basis of the weights `c` on the first `count` states for which `c @ x` never changes.

    `program` is strict and scalar, and `parameters` are the values of its last inputs.
    """
    known = dict(
        zip(program.inputs[len(program.inputs) - len(parameters) :], parameters, strict=True)
    )
    values: dict[Node, _Polynomial] = {}
    for node in (*program.inputs, *program.nodes):
        found = _number(node, known) or _expanded(node, [values[arg] for arg in node.args])
        values[node] = found if found is not None and len(found) <= _MOST_TERMS else _variable(node)
    changes = [values[node] for node in program.outputs[:count]]
    if discrete:
        changes = [
            _sum(y, values[x], -1) for x, y in zip(program.inputs[1:], changes, strict=False)
        ]
    return _dependencies(changes)


def _number(node: Node, known: dict[Node, np.ndarray]) -> _Polynomial | None:
    if node.op == "constant":
        known[node] = node.params["value"]
    elif node.op in _READS and node.args[0] in known:
        known[node] = apply_now(node, known[node.args[0]])
    value = known.get(node)
    if value is None or node.shape or value.dtype.kind != "f" or not np.isfinite(value):
        return None
    return {_ONE: Fraction(float(value))}


def _variable(name: Hashable) -> _Polynomial:
    return {frozenset([(name, 1)]): Fraction(1)}


def _expanded(node: Node, args: list[_Polynomial]) -> _Polynomial | None:
    if node.shape or not args or not isinstance(node.dtype, np.dtype) or node.dtype.kind != "f":
        return None
    a, b = args[0], args[-1]
    if node.op in ("add", "sub", "neg"):
        return _sum({} if node.op == "neg" else a, b, 1 if node.op == "add" else -1)
    if node.op in ("mul", "square"):
        return _product(a, b)
    if node.op == "integer_pow" and 0 < node.params["y"] <= 4 and len(a) <= 4:
        return reduce(_product, [a] * node.params["y"])
    if node.op in ("div", "share"):
        divisor = b if node.op == "div" else _sum(a, b, 1)
        is_number = list(divisor) == [_ONE] and divisor[_ONE]
        return _product(
            a, {_ONE: 1 / divisor[_ONE]} if is_number else _variable(frozenset(divisor.items()))
        )
    return None


def _sum(a: _Polynomial, b: _Polynomial, factor: Fraction | int) -> _Polynomial:
    total = a | {term: a.get(term, 0) + factor * weight for term, weight in b.items()}
    return {term: weight for term, weight in total.items() if weight}


def _product(a: _Polynomial, b: _Polynomial) -> _Polynomial:
    total: _Polynomial = {}
    for u, weight in a.items():
        row = {frozenset((Counter(dict(u)) + Counter(dict(v))).items()): w for v, w in b.items()}
        total = _sum(total, row, weight)
    return total


def _dependencies(rows: Sequence[_Polynomial]) -> list[list[Fraction]]:
    """Gaussian elimination. Each row that comes to nothing gives the weights that made it so."""
    pivots: list[tuple[_Monomial, _Polynomial, list[Fraction]]] = []
    found = []
    for k, row in enumerate(rows):
        row, weights = _sum({}, row, 1), [Fraction(j == k) for j in range(len(rows))]
        for term, other, others in pivots:
            if factor := row.get(term, 0) / other[term]:
                row = _sum(row, other, -factor)
                weights = [u - factor * v for u, v in zip(weights, others, strict=True)]
        if row:
            pivots.append((next(iter(row)), row, weights))
        else:
            found.append(weights)
    return found
