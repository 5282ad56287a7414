"""Keep a division by the gap between two knots of a table finite across a knot.

An interpolation finds an index `k`, and divides by `knots[k + 1] - knots[k]`. If `k` may take two
values, each term is bounded on its own, and their difference holds zero. So a divisor that is
looked up is computed for every `k` first, and only then looked up.
"""

from __future__ import annotations

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .. import build
from ..graph import Node, Program, ancestors
from ..operations import ELEMENTWISE, MOVES, apply
from .importer import inline

_LONGEST = 2**16


def with_tabled_divisors(outputs: Sequence[Node]) -> list[Node]:
    program = Program((), tuple(outputs))
    indices = [node for node in program.nodes if node.op == "searchsorted" and not node.shape]
    if not indices:
        return list(outputs)
    new: dict[Node, Node] = {}
    for node in program.nodes:
        args = [new.get(arg, arg) for arg in node.args]
        if node.op == "div" and build.is_float(node):
            args[1] = _tabled(args[1])
        new[node] = build.rebuild(node, *args)
    return [new.get(node, node) for node in outputs]


def _tabled(divisor: Node) -> Node:
    if divisor.op == "signed_zero":
        return build.rebuild(divisor, _tabled(divisor.args[0]), *divisor.args[1:])
    whole = Program((), (divisor,))
    indices = [node for node in whole.nodes if node.op == "searchsorted"]
    if len(indices) != 1 or indices[0].shape or indices[0].args[0].size > _LONGEST:
        return divisor
    (index,), after = indices, whole.downstream(indices)
    steps = [node for node in ancestors([divisor], after.__contains__) if node is not index]
    if not all(node.op in ELEMENTWISE or node.op in MOVES for node in steps):
        return divisor
    others = list(dict.fromkeys(arg for node in steps for arg in node.args if arg not in after))

    def looked_up(k: Array, *given: Array) -> Array:
        def entry(k: Array) -> Array:
            values = dict(zip((index, *others), (k, *given), strict=True))
            for node in steps:
                values[node] = apply(node, *(values[arg] for arg in node.args))
            return values[divisor]

        table = jax.vmap(entry)(jnp.arange(index.args[0].size + 1, dtype=k.dtype))
        return lax.dynamic_index_in_dim(table, k, keepdims=False)

    return inline(looked_up, index, *others)
