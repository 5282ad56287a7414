"""Which inputs keep a cell's successors inside a set, and which cells a change can affect."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batch.chunks import aligned, cores, in_threads
from ..batch.grid import unravel
from .abstraction import Abstraction, corners, decode

_PAIRS_AT_ONCE = 2**14

Window = tuple[slice, ...]


class Ranges:
    """Tests of an abstraction's ranges against sets of cells."""

    def __init__(self, abstraction: Abstraction) -> None:
        self.shape, self.periodic = abstraction.grid.shape, abstraction.periodic
        self.layout = (self.shape, abstraction.translated, self.periodic)
        self.inputs, n = len(abstraction.inputs), len(self.shape)
        codes = abstraction.codes.reshape(-1, n, 2, self.inputs)
        self.codes = jnp.asarray(codes)
        # How far before and after a cell its successors can lie. A disabled input adds 0.
        sides = [
            [codes[:, axis, side, k] for k in range(self.inputs)] for axis, side in np.ndindex(n, 2)
        ]
        self.before = [max((2 - int(min(map(np.min, low)))) // 2, 0) for low in sides[::2]]
        self.after = [max(int(max(map(np.max, high))) // 2, 0) for high in sides[1::2]]
        # An axis with one cell can disable an input, and otherwise takes no part.
        self.cut = [count > 1 for count in self.shape]
        self.before, self.after = (
            np.where(self.cut, k, 0).tolist() for k in (self.before, self.after)
        )
        whole = self.around(tuple(slice(0, count) for count in self.shape), self.before, self.after)
        entries = math.prod(part.stop - part.start + (part.stop > 1) for part in whole)
        if entries >= 2**31:
            raise ValueError(f"{math.prod(self.shape):,} cells are too many. Use a coarser grid.")
        # Sums may wrap around, as long as the count in any one range does not.
        largest = math.prod(a + b + 1 for a, b in zip(self.before, self.after, strict=True))
        self.table = aligned((entries,), np.uint16 if largest < 2**16 else np.uint32)
        self.chunk = max(1, min(_PAIRS_AT_ONCE // self.inputs, math.prod(self.shape)))

    def around(self, window: Window, before: Sequence[int], after: Sequence[int]) -> Window:
        """A wider window. It passes the ends of the grid on periodic axes alone."""
        parts = []
        for axis, (part, a, b) in enumerate(zip(window, before, after, strict=True)):
            start, stop = part.start - a, part.stop + b
            if axis not in self.periodic:
                start, stop = max(start, 0), min(stop, self.shape[axis])
            parts.append(slice(start, stop))
        return tuple(parts)

    def affected(self, changed: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        """The eligible cells that may have a changed one among their successors."""
        index = np.unravel_index(changed, self.shape)
        window = self.around(_bounding(index), self.after, self.before)
        window = tuple(
            slice(0, self.shape[axis]) if axis in self.periodic else part
            for axis, part in enumerate(window)
        )
        marks = np.zeros([part.stop - part.start for part in window], bool)
        marks[tuple(k - part.start for k, part in zip(index, window, strict=True))] = True
        for axis in range(marks.ndim):
            for distance in (self.before[axis], -self.after[axis]):
                marks = _smeared(marks, axis, distance, axis in self.periodic)
        marks &= eligible[window]
        if marks.shape == self.shape:
            return np.flatnonzero(marks)
        found = np.unravel_index(np.flatnonzero(marks), marks.shape)
        return np.ravel_multi_index(
            [k + part.start for k, part in zip(found, window, strict=True)], self.shape
        )

    def allowed(self, cells: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """For each cell, as packed bits, the inputs whose successors are all `inside`.

        A summed-area table of the cells outside counts those in any range in constant time.
        """
        bits = np.empty((len(cells), -(-self.inputs // 8)), np.uint8)
        if not len(cells):
            return bits
        many = len(cells) > inside.size // 8
        window = (
            tuple(map(slice, [0] * inside.ndim, self.shape))
            if many
            else _bounding(np.unravel_index(cells, self.shape))
        )
        window = self.around(window, self.before, self.after)
        place = np.array([[part.start for part in window], self._sum_up(inside, window)], np.int32)

        def test(start: int) -> None:
            part = cells[start : start + self.chunk]
            padded = np.full(self.chunk, part[0], np.int32)
            padded[: len(part)] = part
            found = _allowed(self.layout, self.codes, self.table, place, padded)
            bits[start : start + len(part)] = np.asarray(found)[: len(part)]

        starts = range(0, len(cells), self.chunk)
        in_threads(test, starts, cores() if len(starts) > 4 else 1)
        return bits

    def _sum_up(self, inside: np.ndarray, window: Window) -> list[int]:
        """Fill the table for a window, and return its strides."""
        part = inside[tuple(slice(None) if k in self.periodic else w for k, w in enumerate(window))]
        for axis in self.periodic:
            part = part.take(range(window[axis].start, window[axis].stop), axis, mode="wrap")
        shape = np.add(part.shape, self.cut).tolist()
        table = self.table[: math.prod(shape)].reshape(shape)
        table[...] = 0
        table[tuple(slice(int(cut), None) for cut in self.cut)] = ~part
        for axis in range(table.ndim):
            rows = np.moveaxis(table, axis, 0)
            if axis == table.ndim - 1 or table.size < 512 * len(rows):
                np.add.accumulate(table, axis, table.dtype, out=table)
            else:  # NumPy accumulates one entry at a time, but adds whole rows far faster.
                for previous, row in itertools.pairwise(rows):
                    row += previous
        return [stride // table.itemsize for stride in table.strides]


def _bounding(index: Sequence[np.ndarray]) -> Window:
    return tuple(slice(int(k.min()), int(k.max()) + 1) for k in index)


def _smeared(marks: np.ndarray, axis: int, distance: int, periodic: bool) -> np.ndarray:
    """Marks on all up to `distance` after a mark along an axis; if it is negative, before."""
    done, lead = 0, (slice(None),) * axis
    while (shift := min(done + 1, abs(distance) - done)) > 0:
        if periodic:
            marks = marks | np.roll(marks, shift if distance > 0 else -shift, axis)
        else:
            late, early = (*lead, slice(shift, None)), (*lead, slice(-shift))
            marks[late if distance > 0 else early] = marks[late] | marks[early]
        done += shift
    return marks


@partial(jax.jit, static_argnums=0)
def _allowed(layout: Any, codes: Array, table: Array, place: Array, cells: Array) -> Array:
    (shape, translated, periodic), (origin, strides) = layout, place
    index, row = unravel(cells, shape), jnp.zeros_like(cells)
    for axis, count in enumerate(shape):
        row = row if axis in translated else row * count + index[axis]
    rows = codes.at[row].get(mode="promise_in_bounds", wrap_negative_indices=False)
    ranges, enabled = decode(rows, [k[:, None] for k in index], shape, periodic)
    sides = [
        [(k - origin[axis]) * strides[axis] for k in (first, last + 1)]
        for axis, (first, last) in enumerate(ranges)
        if shape[axis] > 1
    ]
    outside = jnp.zeros(enabled.shape, table.dtype)
    for corner in corners(len(sides)):
        flat = sum(side[k] for side, k in zip(sides, corner, strict=True))
        value = table.at[flat].get(mode="clip", wrap_negative_indices=False)
        outside = outside - value if sum(corner) % 2 else outside + value
    return jnp.packbits(enabled & (outside == 0), -1)
