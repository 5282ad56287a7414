"""A scalar program as rounds of weighted sums, and of the other operations that those feed.

All the sums of a round are then one matrix product, and all its operations of one kind are one
operation on vectors. So the time to compile follows the depth of `f`, and not its length.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from .. import build
from ..build import elementwise as op
from ..graph import Node, Program
from ..operations import ELEMENTWISE

_GUARDS = ("at_least", "at_most", "signed_zero", "open_ended")


@dataclass(frozen=True, eq=False)
class Atom:
    """A value that is no weighted sum of others: an input, a product, or another operation.

    Attributes:
        node: the operation. It is None for a product, and for the number 1.
        operands: a `Sum` for each argument that is one, and otherwise the argument's node.
        kind: atoms of one round and one kind are evaluated together. None if this one is alone.
        round: its place in the order of evaluation. Those that do not need the state come first.
    """

    node: Node | None
    operands: tuple[Sum | Node, ...] = ()
    kind: Hashable = None
    round: tuple[bool, int] = (False, 0)


Sum = dict[Atom, Node]
"""The weight of each atom. A weight depends on none of the moving inputs."""
ONE = Atom(None)
PRODUCT = "product"


class Rounds(NamedTuple):
    inputs: list[Atom]
    """For the moving inputs."""
    rounds: list[list[Atom]]
    outputs: list[Sum]

    @property
    def work(self) -> int:
        """How many operations on vectors there are."""
        return 1 + sum(1 + len({atom.kind or atom for atom in atoms}) for atoms in self.rounds)


@lru_cache(maxsize=256)
def in_rounds(program: Program, moving: tuple[Node, ...], states: tuple[Node, ...]) -> Rounds:
    """The rounds of a strict scalar program. The `states` are among its `moving` inputs."""
    with build.strictly():
        reader = _Reader(program, moving, states)
        outputs = [reader.sum_of(node) for node in program.outputs]
    ordered = sorted(_needed(outputs, reader.alone), key=lambda atom: atom.round)
    groups = itertools.groupby((atom for atom in ordered if atom.operands), lambda atom: atom.round)
    return Rounds(reader.inputs, [list(atoms) for _, atoms in groups], outputs)


def _needed(outputs: Iterable[Sum], alone: dict[Node, Atom]) -> Collection[Atom]:
    found = dict.fromkeys(atom for total in outputs for atom in total)
    pending = list(found)
    while pending:
        for operand in pending.pop().operands:
            used = operand if isinstance(operand, dict) else filter(None, [alone.get(operand)])
            fresh = [atom for atom in used if atom not in found]
            found |= dict.fromkeys(fresh)
            pending += fresh
    return found


class _Reader:
    def __init__(
        self, program: Program, moving: tuple[Node, ...], states: tuple[Node, ...]
    ) -> None:
        self.dtype = states[0].dtype
        self.one = build.constant(1, self.dtype)
        self.inputs = [Atom(node, round=(node in states, 0)) for node in moving]
        self.sums: dict[Node, Sum] = {
            x: {a: self.one} for x, a in zip(moving, self.inputs, strict=True)
        }
        self.alone: dict[Node, Atom] = {}
        self.products: dict[Hashable, Atom] = {}
        self.varying = program.downstream(moving)
        for node in filter(self.varying.__contains__, program.nodes):
            total = (
                self._arithmetic(node) if all(map(self._is_number, (node, *node.args))) else None
            )
            total = total or {self._atom(node): self.one}
            if self._is_number(node):
                self.sums[node] = total

    def sum_of(self, node: Node) -> Sum:
        return self.sums[node] if node in self.varying else {ONE: node}

    def _is_number(self, node: Node) -> bool:
        return not node.shape and node.dtype is not None and node.dtype == self.dtype

    def _arithmetic(self, node: Node) -> Sum | None:
        if node.op not in ("add", "sub", "neg", "mul", "square", "div", "integer_pow"):
            return None
        a, b = self.sum_of(node.args[0]), self.sum_of(node.args[-1])
        if node.op in ("add", "sub"):
            b = b if node.op == "add" else _negated(b)
            return a | {x: op("add", a[x], w) if x in a else w for x, w in b.items()}
        if node.op == "div":
            fixed = node.args[1] not in self.varying
            return {x: op("div", w, node.args[1]) for x, w in a.items()} if fixed else None
        if node.op == "integer_pow":
            return self._power(a, node.params["y"]) if node.params["y"] > 0 else None
        return _negated(a) if node.op == "neg" else self._product(a, b)

    def _power(self, base: Sum, y: int) -> Sum:
        if y == 1:
            return base
        half = self._power(base, y // 2)
        return self._product(half, self._product(half, base) if y % 2 else half)

    def _product(self, a: Sum, b: Sum) -> Sum:
        for fixed, other in ((a, b), (b, a)):
            if list(fixed) == [ONE]:
                return {x: _times(fixed[ONE], w) for x, w in other.items()}
        weight, factors = self.one, []
        for total in (a, b):
            # So `k * x * y` and `-k * x * y` share one product, whose error can then cancel. In
            # float32, `x * y` might leave the range in which `k * x * y` lies.
            if len(total) == 1 and self.dtype.itemsize > 4:
                ((atom, own),) = total.items()
                total, weight = {atom: self.one}, _times(weight, own)
            factors.append(total)
        key = frozenset(frozenset(total.items()) for total in factors)
        if key not in self.products:
            depth = self._after(factors)[1]
            self.products[key] = Atom(None, tuple(factors), PRODUCT, (True, depth))
        return {self.products[key]: weight}

    def _atom(self, node: Node) -> Atom:
        plain = all(self._is_number(x) and x.op not in _GUARDS for x in (node, *node.args))
        together = plain and node.op in ELEMENTWISE

        def operand(arg: Node) -> Sum | Node:
            # What is evaluated alone may stay an interval, which is tighter than a model of it.
            return (
                self.sums[arg] if arg in self.sums and (together or arg not in self.alone) else arg
            )

        operands = tuple(map(operand, node.args))
        kind = node.op, tuple(node.params.items()), tuple(isinstance(x, dict) for x in operands)
        atom = Atom(node, operands, kind if together else None, self._after(operands))
        if not together:
            self.alone[node] = atom
        return atom

    def _after(self, operands: Iterable[Sum | Node]) -> tuple[bool, int]:
        used = (x if isinstance(x, dict) else [self.alone.get(x, ONE)] for x in operands)
        late, depth = max(atom.round for atoms in used for atom in atoms)
        return late, depth + 1


def _negated(total: Sum) -> Sum:
    return {atom: op("neg", weight) for atom, weight in total.items()}


def _times(a: Node, b: Node) -> Node:
    for sign, other in ((a, b), (b, a)):
        if build.number(sign) == -1:
            return op("neg", other)
    return op("mul", a, b)
