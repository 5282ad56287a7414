"""Find the runs that go furthest: corners, random points, switching inputs, and then ascent.

A run is a point of a unit cube, whose axes are the initial state and each piece of the input.
The search knows nothing of any box, so one search serves every method.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .reference import rough, simulate
from .structures import Structure, generator
from .systems import OUTPUTS, System

_CORNERS, _RANDOM, _SWITCHING = 32, 32, 32
_ROUNDS = 3
_NUDGE = 2.0**-10
_STRIDES = np.array([1e6, 1, 0.3, 0.05])
"""Along the gradient, scaled to a largest entry of 1. The first ends at a corner."""
_MOST_FOLLOWED = 3
"""Of a large system, ascent follows only so many states."""


@np.errstate(all="ignore")
def furthest_runs(s: Structure, systems: Sequence[System]) -> np.ndarray:
    """For each system, the runs that reach furthest at each output time and within each span."""
    rngs = [generator(s.seed, system.name, "search") for system in systems]
    followed = np.array([rng.permutation(s.n)[:_MOST_FOLLOWED] for rng in rngs])
    moments = np.array([2 * system.outputs for system in systems])
    rows = np.arange(len(systems))[:, None]

    def heights(choices: np.ndarray) -> np.ndarray:
        """How far each run goes in each direction: `(systems, runs, moments, directions)`."""
        states = simulate(s, systems, choices, rough(s))[0]
        states = np.take_along_axis(states, followed[:, None, None], -1)
        return np.nan_to_num(np.concatenate([states, -states], -1), nan=-np.inf)

    def at_outputs(heights: np.ndarray) -> np.ndarray:
        picked = np.take_along_axis(heights, moments[:, None, :, None], 2)
        return picked.reshape(*picked.shape[:2], -1)

    def own(choices: np.ndarray) -> np.ndarray:
        """Runs of shape `(systems, goals, tries, ...)`, each measured by its own goal."""
        flat = at_outputs(heights(choices.reshape(len(choices), -1, choices.shape[-1])))
        return np.einsum("sgtg->sgt", flat.reshape(*choices.shape[:3], -1))

    pool = np.stack([_samples(s, rng) for rng in rngs])
    seen = heights(pool)
    best = pool[rows, at_outputs(seen).argmax(1)]
    for _ in range(_ROUNDS):
        here, axes = best[:, :, None], np.eye(best.shape[-1])
        nudges = np.where(here < 0.5, _NUDGE, -_NUDGE)
        values = own(np.concatenate([here, here + nudges * axes], 2))
        gradient = np.nan_to_num((values[..., 1:] - values[..., :1]) / nudges[:, :, 0])
        gradient *= np.where(gradient > 0, best < 1, best > 0)
        direction = np.nan_to_num(gradient / np.abs(gradient).max(-1, keepdims=True))
        tries = np.clip(here + _STRIDES[:, None] * direction[:, :, None], 0, 1)
        tries = np.concatenate([here, tries], 2)
        best = tries[rows, np.arange(best.shape[1]), own(tries).argmax(-1)]

    every = np.arange(seen.shape[2])
    for k in range(OUTPUTS - 1):
        inside = (every > moments[:, k, None]) & (every < moments[:, k + 1, None])
        peaks = seen.max(2, where=inside[:, None, :, None], initial=-np.inf)
        best = np.concatenate([best, pool[rows, peaks.argmax(1)]], 1)
    return best


def _samples(s: Structure, rng: np.random.Generator) -> np.ndarray:
    size = s.n + s.m
    if 2**size <= _CORNERS:
        corners = np.arange(_CORNERS)[:, None] >> np.arange(size) & 1
    else:
        corners = rng.integers(2, size=(_CORNERS, size))
    steady = np.vstack([corners, rng.random((_RANDOM, size))])
    steady = np.hstack([steady[:, : s.n], np.tile(steady[:, s.n :], s.pieces)])
    return np.vstack([steady, rng.integers(2, size=(_SWITCHING, steady.shape[1]))])
