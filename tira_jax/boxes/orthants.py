"""Find the orthants for which a sign pattern is monotone, or the entries that rule them out.

Entry `(i, j)` asks that variables `i` and `j` have the same orientation if it is positive,
and opposite ones if it is negative. In the graph with a node for each variable in each
orientation, the demands can be met unless a variable is connected to its own reverse.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array


class Signs(NamedTuple):
    """Off-diagonal entries of `[Jx Jp]`, as flat arrays, and the signs that each may take."""

    rows: Array
    columns: Array
    positive: Array
    negative: Array


def orient(signs: Signs, count: int) -> tuple[Array, Array]:
    """For each of `count` variables whether its axis is reversed, and whether that works."""
    rows, columns, positive, negative = signs
    first = 2 * rows
    second = jnp.where(positive | negative, 2 * columns + negative, first)

    def hook(state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Hang each tree under its lowest neighbour, then point every node at its root."""
        old = roots = state[0]
        for flip in (0, 1):
            a, b = old[first ^ flip], old[second ^ flip]
            roots = roots.at[jnp.maximum(a, b)].min(jnp.minimum(a, b))
        roots = lax.while_loop(lambda r: (r[r] != r).any(), lambda r: r[r], roots)
        return roots, (roots != old).any()

    start = (jnp.arange(2 * count, dtype=first.dtype), jnp.array(True))
    roots = lax.while_loop(lambda state: state[1], hook, start)[0].reshape(count, 2)
    consistent = (roots[:, 0] != roots[:, 1]).all() & ~(positive & negative).any()
    return roots[:, 0] > roots[:, 1], consistent


def conflict(signs: Signs, n: int) -> str | None:
    """In words, some entries that no choice of orthants satisfies."""
    rows, columns, positive, negative = map(np.asarray, signs)

    def entry(k: int) -> str:
        return (
            f"Jx[{rows[k]}, {columns[k]}]" if columns[k] < n else f"Jp[{rows[k]}, {columns[k] - n}]"
        )

    def listed(parts: list[str]) -> str:
        return ", ".join(parts[:8]) + (f" and {len(parts) - 8} more" if len(parts) > 8 else "")

    if unstable := np.flatnonzero(positive & negative).tolist():
        return f"the bounds on {listed([entry(k) for k in unstable])} hold both signs"
    cycle = _odd_cycle(rows, columns, negative, np.flatnonzero(positive | negative))
    if cycle is None:
        return None
    parts = [f"{entry(k)} {'< 0' if negative[k] else '> 0'}" for k in sorted(cycle)]
    return f"the signs {listed(parts)} conflict: they close a loop with an odd number of minuses"


def _odd_cycle(
    rows: np.ndarray, columns: np.ndarray, negative: np.ndarray, entries: np.ndarray
) -> set[int] | None:
    neighbours: dict[int, list[tuple[int, int]]] = {}
    for k in entries.tolist():
        neighbours.setdefault(int(rows[k]), []).append((int(columns[k]), k))
        neighbours.setdefault(int(columns[k]), []).append((int(rows[k]), k))
    # For each variable reached: its orientation, and the variable and entry that decided it.
    found: dict[int, tuple[bool, int, int]] = {}

    def path(node: int) -> set[int]:
        steps = set()
        while found[node][2] >= 0:
            steps.add(found[node][2])
            node = found[node][1]
        return steps

    for root in neighbours:
        queue = deque([root] if root not in found else [])
        found.setdefault(root, (False, root, -1))
        while queue:
            node = queue.popleft()
            for other, k in neighbours[node]:
                wanted = found[node][0] ^ bool(negative[k])
                if other not in found:
                    found[other] = (wanted, node, k)
                    queue.append(other)
                elif found[other][0] != wanted:
                    return path(node) ^ path(other) | {k}
    return None
