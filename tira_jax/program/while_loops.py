"""A `while_loop` that always ends.

A loop that ends for every real state may not end for the infinite or huge bounds of a box that
has diverged: `while y > 1: y /= 2` never leaves infinity. So each loop has a budget of turns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from .graph import Node, ancestors

T = TypeVar("T")
BUDGET = 10**7
"""Far more turns than any `f` that can be integrated takes, yet over in a fraction of a second."""
_UNBOUNDED_COST = 100
"""What a turn costs while the test reads an infinity or a NaN. It may still end: the search for
a minimum often starts from infinity."""


def cost(loop: Node, values: Sequence[PyTree]) -> Array:
    """What one turn takes from the budget, given the loop's constants and carries."""
    test = loop.params["test"]
    used = set(ancestors(test.outputs))
    read = [x for x, variable in zip(values, test.inputs, strict=True) if variable in used]
    finite = [jnp.isfinite(x).all() for x in jax.tree.leaves(read) if _is_float(x)]
    return jnp.where(jnp.array(finite, bool).all(), np.int32(1), np.int32(_UNBOUNDED_COST))


def run(
    loop: Node,
    consts: Sequence[PyTree],
    start: list[T],
    test: Callable[[list[T]], Array],
    body: Callable[[list[T]], list[T]],
) -> tuple[list[T], Array]:
    """The last carries of a loop whose test is exact, and whether it was cut short."""

    def step(state: PyTree) -> PyTree:
        carry, spent = state
        return body(carry), spent + cost(loop, [*consts, *carry])

    carry, _ = lax.while_loop(
        lambda state: test(state[0]) & (state[1] < BUDGET), step, (start, np.int32(0))
    )
    return carry, test(carry)


def undefined_if(cut_short: Array, x: Array) -> Array:
    """An exact result of a loop, or NaN if it has none. An integer has no such value."""
    return jnp.where(cut_short, np.nan, x) if _is_float(x) else x


def _is_float(x: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)
