"""Find the layers of a network in a program."""

from __future__ import annotations

from functools import lru_cache

from ..graph import Node, Program
from ..operations import BILINEAR, LINEAR

POLYNOMIAL = frozenset(LINEAR).union(
    "add sub neg mul square dot_general convert_element_type".split()
)


@lru_cache(maxsize=256)
def hidden_layers(program: Program, varied: tuple[Node, ...]) -> tuple[Node, ...]:
    """The inputs of matrix products that come from an earlier one through an activation."""
    varying = program.downstream(varied)
    layered: set[Node] = set()
    activated: set[Node] = set()
    found: dict[Node, None] = {}
    for node in filter(varying.__contains__, program.nodes):
        if node.op in BILINEAR:
            found |= dict.fromkeys(filter(activated.__contains__, node.args))
        after_layer = not layered.isdisjoint(node.args)
        if node.op in BILINEAR or after_layer:
            layered.add(node)
        if (after_layer and node.op not in POLYNOMIAL) or not activated.isdisjoint(node.args):
            activated.add(node)
    return tuple(found)


@lru_cache(maxsize=256)
def layered_nodes(program: Program, varied: tuple[Node, ...]) -> frozenset[Node]:
    """The nodes that come from a matrix product with what is varied."""
    varying = program.downstream(varied)
    return frozenset(program.downstream(node for node in varying if node.op in BILINEAR))
