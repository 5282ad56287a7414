"""Which modes a branch is in after a step, and which of its guards are known to be armed.

Where runs graze a guard, or chatter, and the reset keeps the state, no new branch is made. The step
is taken in both modes at once, on the hull of their fields, until the guards tell them apart again.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..systems.automaton import Automaton
from .branches import Branch
from .conditions import Curves
from .watching import Watch

_BLEND_AFTER = 2
"""Transitions in a row that take no time."""


def blended_transitions(automaton: Automaton, branch: Branch, seen: Watch, varies: bool) -> Array:
    """The transitions that may be taken within this branch. Where an input `varies`, steps are kept
    short, so that even a square crossing takes many."""
    count, keeps = len(seen.armed), np.array(automaton.relations.keeps)
    inside = branch.modes[np.array(automaton.targets)]
    guards, early = seen.possible[:count], seen.possible[count:]
    awkward = ~(seen.rises if varies else seen.is_square)[:count] | (branch.stalled >= _BLEND_AFTER)
    # Runs that come back to their own mode are beyond its guard, which no blend would show.
    returns = guards & np.equal(automaton.sources, automaton.targets)
    return (jnp.asarray(keeps) & ~returns) & (
        (guards & awkward)
        | ((guards | early) & inside)
        | (early & (branch.stalled >= _BLEND_AFTER))
    )


def moved(
    automaton: Automaton, branch: Branch, seen: Watch, blended: Array, entered: Array
) -> tuple[Branch, Array]:
    """The branch at the end of a step, but for its set. And whether runs went round a cycle of
    modes without end, so that each of those is left for the next."""
    count = len(blended)
    sources, targets = np.array(automaton.sources), np.array(automaton.targets)
    # A guard stays armed only if that holds for the runs which have just entered its mode, too.
    enters, armed = blended[:, None] & (targets[:, None] == sources), seen.armed
    safe = np.array(automaton.relations.zeroes) & ~seen.possible[count:, None]
    safe |= seen.above[:count].max(1) <= 0

    def checked(_: Array, armed: Array) -> Array:
        known = armed & (sources == sources[:, None])
        inherited = (np.array(automaton.relations.inherits) & known[:, None]).any(2)
        return armed & (safe | inherited | ~enters).all(0)

    armed = lax.fori_loop(0, count, checked, armed)
    left = armed & (seen.below[:count, -1] < 0)
    gone = (left[:, None] & (sources[:, None] == np.arange(len(entered)))).any(0)
    now = lax.stop_gradient(-(-Curves.of(seen.states[-1])).upper(seen.states.space)[-1])
    after = branch._replace(
        modes=(branch.modes | entered) & ~gone,
        armed=armed | (seen.above[:count, -1] <= 0),
        now=jnp.maximum(now, branch.now),
    )
    follows = targets[:, None] == sources
    cycling = lax.fori_loop(0, count, lambda _, on: on & (follows & on).any(1), left & blended)
    return after, cycling.any()
