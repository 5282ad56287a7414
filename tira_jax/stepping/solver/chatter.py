"""Notice that steps cross features so often that they will never arrive.

That happens where an edge slides along a jump of `f`, as it does when friction holds a mass. Steps
then get a least length. Their errors are still bounded, so the box is looser and no less sound.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_WINDOW = 1024
"""In tries. One narrow feature takes far fewer."""
_TRIES_PER_STEP = 4
"""What to allow for each step of the least length, with the tries that are refused."""


class Chatter(NamedTuple):
    since: Array
    """The time at which this window of tries began."""
    blocked: Array
    """How many of them met a feature."""
    least: Array
    """The least length of a step, or zero."""

    @staticmethod
    def none(t: Array) -> Chatter:
        return Chatter(t, jnp.zeros_like(t), jnp.zeros_like(t))

    def after(self, t: Array, blocked: Array, target: Array, count: Array, most: int) -> Chatter:
        """After the try number `count` of the `most` that may be taken to `target`."""
        tally = jnp.where(count == 0, 0, self.blocked) + blocked
        needed = (target - t) / (most - count).astype(t.dtype)
        slow = (t - self.since < _WINDOW * needed) | (self.least > 0)
        least = jnp.where(slow & (tally > _WINDOW / 32), _TRIES_PER_STEP * needed, 0)
        ends = count % _WINDOW == _WINDOW - 1
        return Chatter(
            jnp.where(ends | (count == 0), t, self.since),
            jnp.where(ends, 0, tally),
            jnp.where(ends, least, self.least),
        )
