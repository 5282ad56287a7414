"""Programs, and the one walker that evaluates them in any arithmetic.

A program is a jaxpr with its calls inlined, equal subexpressions merged and dead ones
dropped. An arithmetic says what a node means on its own kind of value: numbers,
intervals, tangents, or nodes of another program.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from ..jax_internals import Primitive, Source

_serials = itertools.count()


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """One operation. Make nodes with `build`, which merges equal ones.

    A node with several results has no dtype, and `pick` nodes take its results apart. A loop's
    arguments are `params["consts"]` fixed values, `params["carries"]` values that each turn
    updates, and for a scan the arrays that it runs along. `params["body"]` is one turn.
    """

    op: str
    args: tuple[Node, ...]
    shape: tuple[int, ...]
    dtype: Any
    params: Mapping[str, Any] = field(default_factory=dict)
    primitive: Primitive | None = None
    """The JAX primitive that evaluates the node, unless `operations` defines it."""
    source: Source = None
    """Where the user wrote it."""
    partial: bool = False
    """Whether finite inputs can make it NaN or infinite, overflow aside."""
    serial: int = field(default_factory=lambda: next(_serials))
    """Larger than that of every node this one depends on."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def with_params(self, **changes: object) -> Node:
        """A copy to evaluate with other parameters. It is not part of any program."""
        return replace(self, params={**self.params, **changes})

    def __repr__(self) -> str:
        return f"<{self.op} {self.dtype}{list(self.shape)}>"


Arithmetic = Callable[..., Any]
"""`arithmetic(node, *values of node.args)` is the value of `node`."""


def ancestors(
    roots: Iterable[Node], through: Callable[[Node], bool] = lambda _: True
) -> list[Node]:
    """`roots` and all they depend on via nodes that pass `through`, each after its arguments."""
    seen = set(roots)
    pending = list(seen)
    while pending:
        for arg in pending.pop().args:
            if arg not in seen and through(arg):
                seen.add(arg)
                pending.append(arg)
    return sorted(seen, key=lambda node: node.serial)


@dataclass(frozen=True, eq=False)
class Program:
    """The nodes between `inputs` and `outputs`. Programs hash by identity."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    make_strict: Callable[[], Program] | None = None

    @cached_property
    def strict(self) -> Program:
        """The same function traced again, with no constant folded where that would round it."""
        assert self.make_strict is not None
        return self.make_strict()

    @cached_property
    def nodes(self) -> list[Node]:
        return [node for node in ancestors(self.outputs) if node.op != "variable"]

    @property
    def partial(self) -> bool:
        return any(node.partial for node in self.outputs)

    @property
    def reads_time(self) -> bool:
        """Whether an output depends on the first input, which is the time in a user's function."""
        return not self.downstream(self.inputs[:1]).isdisjoint(self.outputs)

    def evaluate(self, arithmetic: Arithmetic, inputs: Sequence[Any]) -> list[Any]:
        values = dict(zip(self.inputs, inputs, strict=True))
        _walk(self.nodes, arithmetic, values)
        return [values[node] for node in self.outputs]

    def stage(
        self, arithmetic: Arithmetic, last: Sequence[Any]
    ) -> Callable[[Sequence[Any]], list[Any]]:
        """Evaluate now all that depends only on the `last` inputs.

        Returns a function of the other inputs that evaluates the rest, which keeps
        invariant work out of a loop.
        """
        split = len(self.inputs) - len(last)
        known = dict(zip(self.inputs[split:], last, strict=True))
        waiting = _walk(self.nodes, arithmetic, known)

        def finish(first: Sequence[Any]) -> list[Any]:
            values = known | dict(zip(self.inputs[:split], first, strict=True))
            _walk(waiting, arithmetic, values)
            return [values[node] for node in self.outputs]

        return finish

    def downstream(self, inputs: Iterable[Node]) -> set[Node]:
        """Some inputs, and all the nodes that depend on them."""
        found = set(inputs)
        for node in self.nodes:
            if not found.isdisjoint(node.args):
                found.add(node)
        return found

    def reached(self, marked: Sequence[bool]) -> list[bool]:
        """For each output, whether it depends on a marked input."""
        return self.evaluate(lambda _, *args: any(args), marked)


def _walk(nodes: Sequence[Node], arithmetic: Arithmetic, values: dict[Node, Any]) -> list[Node]:
    """Add to `values` each node whose arguments are there, and return the others."""
    waiting = []
    for node in nodes:
        if all(arg in values for arg in node.args):
            values[node] = arithmetic(node, *(values[arg] for arg in node.args))
        else:
            waiting.append(node)
    return waiting


def mark_carries(loop: Node, marked: Sequence[bool]) -> list[bool]:
    """Given flags on a loop's arguments, also flag each carry that ever depends on one."""
    marked = list(marked)
    first, count = loop.params["consts"], loop.params["carries"]
    while True:
        reached = loop.params["body"].reached(marked)[:count]
        fresh = [first + k for k in range(count) if reached[k] and not marked[first + k]]
        if not fresh:
            return marked
        for k in fresh:
            marked[k] = True
