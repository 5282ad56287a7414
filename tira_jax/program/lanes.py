"""Evaluate a program for a batch of inputs at once. Each member of the batch is a "lane".

This does the work of `vmap` node by node, so that values computed before a loop can be used inside
it, and scalar nodes become plain vectors with no axis to move.
"""

from __future__ import annotations

from typing import Any

import jax

from .graph import Arithmetic, Node
from .operations import ELEMENTWISE


def in_lanes(arithmetic: Arithmetic) -> Arithmetic:
    """`arithmetic` on values that may each have one more, leading, axis than their node."""

    def laned(node: Node, *args: Any) -> Any:
        if node.op == "pick" or (node.op in ELEMENTWISE and not node.shape):
            return arithmetic(node, *args)
        mapped = {k: x for k, x in enumerate(args) if len(x.shape) > len(node.args[k].shape)}

        def one(rows: dict[int, Any]) -> Any:
            return arithmetic(node, *(rows.get(k, x) for k, x in enumerate(args)))

        return jax.vmap(one)(mapped) if mapped else one({})

    return laned
