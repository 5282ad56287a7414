"""Cut a box into cells, and draw points from it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, DTypeLike

from ..checks import positive_integer
from ..interval import Interval, between

_USUAL_CELLS = 256
_MOST_CELLS = 2**24

Cuts = int | tuple[int, ...] | None


def checked_cuts(samples: int | Sequence[int] | None) -> Cuts:
    if samples is None:
        return None
    each = tuple(positive_integer(count, "samples") for count in np.ravel(samples).tolist())
    return each if np.ndim(samples) else each[0]


def counts(cuts: Cuts, axes: int) -> tuple[int, ...]:
    """The cells along each axis. By default, as even as can be and a few hundred in all."""
    if cuts is None:
        even = [max(1, int(_USUAL_CELLS ** (1 / axes) + 1e-9))] * axes
        for axis in range(min(axes, _USUAL_CELLS.bit_length())):
            if math.prod(even) // even[axis] * (even[axis] + 1) <= _USUAL_CELLS:
                even[axis] += 1
        return tuple(even)
    each = (cuts,) * axes if isinstance(cuts, int) else cuts
    if len(each) != axes:
        raise ValueError(
            f"samples has {len(each)} counts, but there are {axes} axes to sample: the states, "
            "and then the inputs if they are constant."
        )
    # A product of a million counts would itself take minutes.
    if sum(map(math.log2, each)) > 64 or math.prod(each) > _MOST_CELLS:
        raise ValueError(
            f"samples={cuts} on {axes} axes makes more than {_MOST_CELLS:,} points. Give a count "
            "for each axis, with 1 for most, or leave samples out."
        )
    return each


def at_fractions(box: Interval, fractions: ArrayLike) -> Array:
    """Points at parts of the way from the lower to the upper bound, the ends exactly."""
    fractions = jnp.asarray(fractions, box.dtype)
    return jnp.where(fractions < 1, box.lower + fractions * box.width, box.upper)


def just_inside(box: Interval, point: Array) -> Array:
    """A point of the box, off its faces: a kink on a face has slopes that the box does not."""
    inset = jnp.finfo(box.dtype).eps ** (2 / 3) * box.width
    return jnp.clip(point, box.lower + inset, box.upper - inset)


def cells(box: Interval, shape: Sequence[int]) -> Interval:
    """Equal cells of a box. Axes beyond `shape` are not cut."""
    cuts = np.append(shape, np.ones(len(box) - len(shape))).astype(int)
    strides = np.append(np.cumprod(cuts[::-1])[-2::-1], 1)
    return _cell(box, cuts, np.arange(cuts.prod())[:, None] // strides % cuts)


def cell_around(box: Interval, shape: Sequence[int], point: Array) -> Interval:
    """The one of those cells that holds a point."""
    cuts = np.array(shape, box.dtype)
    fractions = (point - box.lower) / jnp.where(box.width > 0, box.width, 1)
    return _cell(box, cuts, jnp.clip(jnp.floor(fractions * cuts), 0, cuts - 1))


def _cell(box: Interval, cuts: np.ndarray, index: Array | np.ndarray) -> Interval:
    return between(at_fractions(box, index / cuts), at_fractions(box, (index + 1) / cuts))


def seeded_fractions(seed: int, count: int, size: int) -> np.ndarray:
    """Like `scattered`, in NumPy, which compiles nothing. Every second point is a corner."""
    fractions = np.random.default_rng(seed).uniform(size=(count, size))
    fractions[1::2] = fractions[1::2].round()
    return fractions


def scattered(key: Array, count: int, size: int, dtype: DTypeLike) -> Array:
    """Fractions for points that lie inside a box, on its faces and at its corners."""
    where, which = jax.random.split(key)
    inside = jax.random.uniform(where, (count, size), dtype)
    share_on_faces = (jnp.arange(count)[:, None] % 3) / 2
    snapped = jax.random.uniform(which, (count, size), dtype) < share_on_faces
    return jnp.where(snapped, jnp.round(inside), inside)
