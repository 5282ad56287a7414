"""How long a step should be near a guard. No bound rests on this."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.taylor.model import TaylorArray
from .conditions import window
from .watching import Watch

SHORTER = 0.4
_FAT = 8
"""A guard that moves by less than this part of its spread is no clearer on a shorter step."""
_THIN = 1e-3
"""A state counts as at least this wide, as a part of its size."""
_EARLY, _AHEAD = 0.2, 0.9
"""A step in which runs begin to cross after that part of it is cut off a little before."""
_MOST_CUTS, _MOST_STRETCH = 3, 3.0
_SWING = 0.02
"""As a part of the size of the set."""
_BENDING = 0.004
"""For a tube: how far a step may bend away from its chord, as a part of all that has been seen."""


class Tries(NamedTuple):
    """Since the last step that was kept: how many were cut off, and whether one was stretched."""

    cut: Array
    stretched: Array


def near_guards(seen: Watch, tries: Tries, longer_by: Array) -> tuple[Array, Tries]:
    """A factor for another try, or 1 if this step will do.

    The aim is that one step holds a whole crossing, which then makes one branch.
    """
    count = len(seen.armed)
    possible, rises, spread = (x[:count] for x in (seen.possible, seen.rises, seen.spread))
    first = window(seen.above[:count])[0]
    # A guard that jumps, or bends sharply, has no motion of its own until the step is short.
    sizes = jnp.abs(lax.stop_gradient(seen.states.terms[:-1]))
    moves = (sizes[:, 0, 1:].sum(1) > sizes[:, 1:, 0].sum(1) / 2 + _THIN * sizes[:, 0, 0]).any()
    flat = seen.guards.radius[:count] > jnp.abs(seen.guards.terms[:count, 0, 1:]).sum(1)
    unclear = (possible & ~rises & ((spread < _FAT) | (flat & moves))).any()
    unfinished = possible & rises & (seen.below[:count, -1] >= 0)
    first, last = (jnp.where(unfinished, x, 0).max() for x in (first, first + spread))
    cut = (first > _EARLY) & (tries.cut < _MOST_CUTS)
    wanted = jnp.maximum(1.2 * last, 1.3)
    stretch = unfinished.any() & ~cut & ~tries.stretched & (wanted < _MOST_STRETCH * longer_by)
    factor = jnp.select([unclear, cut, stretch], [SHORTER, _AHEAD * first, wanted], 1.0)
    return factor, Tries(tries.cut + (cut & ~unclear), tries.stretched | (stretch & ~unclear))


def widest_cause(seen: Watch, count: int) -> Array:
    """The variable that most widens the box of so many states over the step, or if it is the
    passing of time, the number after the last variable."""
    terms, variables = (
        jnp.abs(lax.stop_gradient(seen.values.terms[:count])),
        seen.values.space.variables,
    )
    parts = jnp.column_stack([terms[:, 1 : 1 + variables, 0], terms[:, 0, 1:].sum(1) / 2])
    return jnp.nan_to_num(parts / parts.sum(1, keepdims=True)).sum(0).argmax()


def for_inputs(step: TaylorArray, lasting: TaylorArray) -> Array:
    """By what factor the step could be longer. What an input that varies does before the end of a
    step counts as an error, and stays one if a transition is taken there."""
    step, lasting = lax.stop_gradient((step, lasting))
    extent = jnp.abs(lasting.terms[:, 1:]).sum((1, 2)) + step.radius
    return jnp.nan_to_num(_SWING * extent / (lasting.radius - step.radius), nan=jnp.inf)[:-1].min()


def for_tube(seen: Watch, extent: Array, pace: Array) -> Array:
    """By what factor the step could be longer. `extent` is the width of the states so far."""
    rows = lax.stop_gradient(seen.lifted.points[: len(extent), :, 0])
    centers = lax.stop_gradient(seen.values.terms[: len(extent), 0])
    bend, sizes = jnp.abs(centers[:, 2:]).sum(1) / 4, jnp.abs(rows).max(1)
    extent = jnp.fmax(extent, 0) + jnp.abs(centers[:, 1:]).sum(1) + 1e-6 * sizes
    # A state that has only just begun to move has no extent to judge by.
    return jnp.nan_to_num(pace * jnp.sqrt(_BENDING * extent / bend), nan=jnp.inf).min()
