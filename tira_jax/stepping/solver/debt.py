"""The errors of steps across features, until a longer step absorbs them.

Absorbed at once, they could push an edge that has just crossed a feature back over it, again and
again. An edge that comes to rest there, as the level of an empty tank does, is pushed back whenever
they are absorbed, so each time that happens the wait for the next doubles.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

_LONG_STEP = 2.0**-10
"""As a part of the horizon: steps so long arrive even if each crosses the same feature again."""
_OUTRUN = 64
"""A step so many times as long as the crossings moves further than their errors push back."""


class Debt(NamedTuple):
    errors: Array
    time: Array
    """The length of the steps that made them."""
    pause: Array
    wait: Array
    """The last time for which absorbing was put off, and how much of it is left."""
    fresh: Array
    """Whether the last try absorbed errors that were owed."""

    @staticmethod
    def none(y: Array, zero: Array) -> Debt:
        return Debt(jnp.zeros_like(y), zero, zero, zero, zero > 0)

    def after(
        self, errors: Array, h: Array, horizon: Array, blocked: Array, moved: Array, last: Array
    ) -> tuple[Array, Debt]:
        """What a try absorbs if it is taken, and what is owed after it."""
        pause = jnp.where(blocked, jnp.maximum(2 * self.pause, _LONG_STEP * horizon), 0)
        pause = jnp.where(self.fresh, pause, self.pause)
        wait = jnp.where(self.fresh, pause, self.wait) - jnp.where(moved, h, 0)
        crossed = blocked & moved
        owed = self.errors + jnp.where(crossed, errors, 0)
        time = self.time + jnp.where(crossed, h, 0)
        outrun = (h > _OUTRUN * time) & (wait <= 0)
        due = moved & (last | outrun | crossed & (h > _LONG_STEP * horizon))
        absorbed = jnp.where(blocked, 0, errors) + jnp.where(due, owed, 0)
        left = jnp.where(due, 0, owed), jnp.where(due, 0, time)
        return absorbed, Debt(*left, pause, wait, due & (time > 0))
