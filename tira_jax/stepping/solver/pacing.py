"""The length of the next adaptive step.

Away from features it follows the solver's estimate. A step that meets one is cut to end just before
it, and a short one then tries to cross. That repeats until the crossing is short enough to be good.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .tolerance import Verdict

_SHRINK, _GROW = 0.2, 10
"""The most that the estimate changes a step by at once."""


class Pace(NamedTuple):
    next: Array
    usual: Array
    """What accuracy alone allows. Steps return to it after a feature."""
    across: Array
    """If positive, the step after the next, which should just cross a feature."""
    recent: Array
    """The longest of the last few steps."""

    @staticmethod
    def starting(h: Array) -> Pace:
        return Pace(h, h, jnp.zeros_like(h), jnp.zeros_like(h))

    @property
    def is_rough(self) -> Array:
        """Whether steps have just shrunk to a third, as they do at a kink."""
        return 3 * self.usual < self.recent

    def after(self, h: Array, verdict: Verdict, order: float, instant: Array) -> Pace:
        """The pace after a try of length `h`. `instant` is the shortest step on the clock."""
        good, blocked, clear = verdict.good, verdict.blocked, verdict.clear
        # Float32 is ample for a step size, and its logarithm vectorises.
        factor = 0.9 * jnp.exp(jnp.log(verdict.excess.astype("float32")) / -order)
        factor = jnp.clip(factor, _SHRINK, _GROW).astype(h.dtype)
        factor = jnp.minimum(factor, jnp.maximum(0.8 * clear, 1))
        usual = jnp.minimum(h, jnp.maximum(self.next, instant)) * factor
        # A step that a feature or an output time cut short says little about longer ones.
        cut = good & (h < 0.9 * self.usual) & (factor >= 1)
        usual = jnp.where(cut, jnp.maximum(self.usual, usual), usual)
        # Where features come thick and fast, long tries are wasted.
        usual = jnp.where(blocked, jnp.where(good, self.usual, self.usual / 2), usual)
        usual = jnp.maximum(usual, instant)
        following = jnp.where(good & (self.across > 0), self.across, usual)

        # The second miss in a row aims shorter, and each try is shorter on the clock too.
        retry, shorter = blocked & ~good, h * clear * jnp.where(self.across > 0, 63 / 64, 1)
        shorter = jnp.clip(shorter, 0, jnp.maximum(h - 2 * instant, 0))
        across = jnp.where(verdict.across > 0, h * (clear + verdict.across) - shorter, 0)
        # Steps that shrink to cross a known switch must not count towards `is_rough`.
        recent = jnp.where(good, jnp.maximum(h, 0.8 * self.recent), self.recent)
        return Pace(
            next=jnp.where(retry, shorter, following),
            usual=jnp.where(retry, jnp.maximum(usual, shorter), usual),
            across=jnp.where(retry, across, 0),
            recent=jnp.where(retry & (across > 0), recent / 2, recent),
        )
