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
from .setting import packed_length

_FEW_INPUTS = 4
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
        # An axis with one cell can disable an input, and otherwise takes no part.
        self.cut = np.array(self.shape) > 1
        each = np.stack([_offsets(codes[..., k]) for k in range(self.inputs)]) * self.cut
        self.before = np.maximum(-each[:, 0].min(0), 0)
        self.after = np.maximum(each[:, 1].max(0), 0)
        # A few inputs are followed apart: the hull of their offsets can be far larger.
        self.offsets = each if self.inputs <= _FEW_INPUTS else [(-self.before, self.after)]
        whole = self._with_successors(tuple(slice(0, count) for count in self.shape))
        entries = math.prod(part.stop - part.start + (part.stop > 1) for part in whole)
        if entries >= 2**31:
            raise ValueError(f"{math.prod(self.shape):,} cells are too many. Use a coarser grid.")
        # Sums may wrap around, as long as the count in any one range does not.
        largest = math.prod((self.before + self.after + 1).tolist())
        self.table = aligned((entries,), np.uint16 if largest < 2**16 else np.uint32)
        self.chunk = max(1, min(_PAIRS_AT_ONCE // self.inputs, math.prod(self.shape)))

    def _with_successors(self, window: Window) -> Window:
        """A wider window. It passes the ends of the grid on periodic axes alone."""
        parts = []
        for axis, part in enumerate(window):
            start, stop = part.start - int(self.before[axis]), part.stop + int(self.after[axis])
            if axis not in self.periodic:
                start, stop = max(start, 0), min(stop, self.shape[axis])
            parts.append(slice(start, stop))
        return tuple(parts)

    def affected(self, changed: np.ndarray, eligible: np.ndarray) -> np.ndarray:
        """The eligible cells that may have a changed one among their successors."""
        index = np.unravel_index(changed, self.shape)
        found = [self._before(index, low, high, eligible) for low, high in self.offsets]
        if len(found) == 1:
            return found[0]
        cells = np.sort(np.concatenate(found), kind="stable")
        return cells[np.diff(cells, prepend=-1) > 0]

    def _before(self, index: Any, low: Any, high: Any, eligible: np.ndarray) -> np.ndarray:
        """The eligible cells from which an offset from `low` to `high` leads to one of these."""
        starts, places, lengths = [], [], []
        for axis, (k, count) in enumerate(zip(index, self.shape, strict=True)):
            k, wraps = k - high[axis], axis in self.periodic
            starts.append(0 if wraps else int(k.min()))
            places.append(k % count if wraps else k - starts[-1])
            lengths.append(count if wraps else int(places[-1].max() + high[axis] - low[axis]) + 1)
        marks = np.zeros(lengths, bool)
        marks[tuple(places)] = True
        for axis in range(marks.ndim):
            marks = _smeared(marks, axis, int(high[axis] - low[axis]), axis in self.periodic)
        marks = marks[
            tuple(slice(max(-a, 0), max(n - a, 0)) for a, n in zip(starts, self.shape, strict=True))
        ]
        starts = np.maximum(starts, 0)
        marks &= eligible[tuple(map(slice, starts, starts + marks.shape))]
        if not marks.size:
            return np.zeros(0, int)
        found = np.unravel_index(np.flatnonzero(marks), marks.shape)
        return np.ravel_multi_index(tuple(map(np.add, found, starts)), self.shape)  # pyright: ignore[reportReturnType]

    def allowed(self, cells: np.ndarray, inside: np.ndarray) -> np.ndarray:
        """For each cell, as packed bits, the inputs whose successors are all `inside`.

        A summed-area table of the cells outside counts those in any range in constant time.
        """
        bits = np.empty((len(cells), packed_length(self.inputs)), np.uint8)
        if not len(cells):
            return bits
        many = len(cells) > inside.size // 8
        window = (
            tuple(map(slice, [0] * inside.ndim, self.shape))
            if many
            else _bounding(np.unravel_index(cells, self.shape))
        )
        window = self._with_successors(window)
        place = np.array([[part.start for part in window], self._sum_up(inside, window)], np.int32)

        padded = np.full(-(-len(cells) // self.chunk) * self.chunk, cells[0], np.int32)
        padded[: len(cells)] = cells
        chunks = padded.reshape(-1, self.chunk)

        def test(numbers: range) -> None:
            # All are sent before any is awaited, which hides the latency of a call.
            found = [
                _allowed(self.layout, self.codes, self.table, place, chunks[k]) for k in numbers
            ]
            for k, rows in zip(numbers, found, strict=True):
                own = bits[k * self.chunk : (k + 1) * self.chunk]
                own[:] = np.packbits(np.asarray(rows)[: len(own)], -1)

        workers = cores() if len(chunks) > 4 else 1
        in_threads(test, [range(k, len(chunks), workers) for k in range(workers)], workers)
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


def _offsets(codes: np.ndarray) -> np.ndarray:
    """For one input: along each axis, the least offset of a successor and then the greatest."""
    low, high = (np.ascontiguousarray(codes[..., side].T) for side in (0, 1))
    if not (enabled := low[0] <= high[0]).all():
        low, high = (
            side.compress(enabled, 1) if enabled.any() else 0 * side for side in (low, high)
        )
    return np.array([(low.min(1).astype(int) - 1) // 2, high.max(1).astype(int) // 2])


def _smeared(marks: np.ndarray, axis: int, distance: int, periodic: bool) -> np.ndarray:
    """Marks on all up to `distance` after a mark along an axis."""
    done, lead = 0, (slice(None),) * axis
    while (shift := min(done + 1, distance - done)) > 0:
        if periodic:
            marks = marks | np.roll(marks, shift, axis)
        else:
            late, early = (*lead, slice(shift, None)), (*lead, slice(-shift))
            marks[late] = marks[late] | marks[early]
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
    return enabled & (outside == 0)
