"""`Abstraction`: the successors of every cell under every input, as ranges of cells.

A bound of a successor box is kept as a *code*: its distance from the lower face of the cell
that it came from, in half cells. An even code lies on a face between two cells, and an odd
one inside a cell. So a box that touches a face has both its cells as successors, and one
that only touches the edge of the grid has not left it.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np
from scipy import sparse

from ..limits import require_memory
from . import files
from .setting import Setting, setting_from


def decode(codes: Any, index: Sequence[Any], shape: Sequence[int], periodic: Sequence[int]) -> Any:
    """Along each axis the first and the last successor, and whether the input is enabled.

    `codes` has the shape `(..., n, 2, inputs)`, and `index` has each axis's cell index, of the
    shape `(..., 1)`. On a periodic axis the range may pass either end of the grid.
    """
    ranges, enabled = [], codes[..., 0, 0, :] <= codes[..., 0, 1, :]
    for axis, (own, count) in enumerate(zip(index, shape, strict=True)):
        low, high = (2 * own + codes[..., axis, side, :].astype(own.dtype) for side in (0, 1))
        first, last = (low - 1) >> 1, high >> 1
        if axis not in periodic:
            enabled = enabled & (low >= 0) & (high <= 2 * count)
            first, last = first.clip(0, count - 1), last.clip(0, count - 1)
        ranges.append((first, last))
    return ranges, enabled


class Abstraction(Setting):
    """A finite model of a system: every transition that it can make between cells, and more.

    Besides the attributes of `Setting`:

    Attributes:
        translated: the axes along which successors are translates, and are stored once.
        codes: the ranges, of shape `(*grid.shape, n, 2, inputs)` with 1 for a translated
            axis. The lower code is above the upper one for a disabled input.
    """

    translated: tuple[int, ...] = eqx.field(static=True)
    codes: np.ndarray

    def successors(self, cell: int, input_number: int) -> np.ndarray:
        """The numbers of the cells that a cell may reach under an input.

        There are none if the input is disabled: it may leave the grid, or its box failed.
        """
        if not (0 <= cell < self.grid.size and 0 <= input_number < len(self.inputs)):
            raise IndexError(
                f"There is no cell {cell} with an input {input_number}: there are "
                f"{self.grid.size} cells and {len(self.inputs)} inputs, counted from 0."
            )
        return self._transitions(np.array([cell]))[[input_number]].indices

    def to_sparse(self) -> Any:
        """A Boolean SciPy matrix, whose row `cell * len(inputs) + input` marks the successors."""
        lengths = self.codes[..., 1, :].astype(int) - self.codes[..., 0, :]
        most = int(np.prod(lengths // 2 + 2, -2).mean() * self.grid.size * len(self.inputs))
        require_memory(32 * most, f"Up to {most:,} transitions", "Use `successors` on single cells")
        return self._transitions(np.arange(self.grid.size))

    def _transitions(self, cells: np.ndarray) -> Any:
        shape, index = self.grid.shape, np.unravel_index(cells, self.grid.shape)
        stored = tuple(k * (axis not in self.translated) for axis, k in enumerate(index))
        ranges, enabled = decode(
            self.codes[stored], [k[:, None] for k in index], shape, self.periodic
        )
        rows = np.flatnonzero(enabled)
        columns = np.zeros_like(rows)
        for (first, last), count in zip(ranges, shape, strict=True):
            lengths = np.minimum(last - first + 1, count).ravel()[rows]
            steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
            rows, columns = np.repeat(rows, lengths), np.repeat(columns, lengths)
            columns = columns * count + (first.ravel()[rows] + steps) % count
        marks = (np.ones(len(rows), bool), (rows, columns))
        return sparse.csr_array(marks, shape=(enabled.size, self.grid.size))

    def save(self, path: files.PathLike) -> None:
        """Write a file that `Abstraction.load` reads. `docs/formats.md` has the format."""
        header = {**self.header(), "translated": self.translated}
        files.write(path, "abstraction", header, {"codes": self.codes})

    @classmethod
    def load(cls, path: files.PathLike) -> Abstraction:
        def make(header: dict[str, Any], arrays: dict[str, Any]) -> Abstraction:
            own = {"translated": tuple(header["translated"]), "codes": arrays["codes"]}
            return cls(**setting_from(header), **own)

        return files.read(path, "abstraction", make)

    def __check_init__(self) -> None:
        stored = stored_shape(self.grid.shape, self.translated)
        if self.codes.shape != (*stored, len(stored), 2, len(self.inputs)):
            raise ValueError(f"codes has the shape {self.codes.shape}")

    def __repr__(self) -> str:
        once = f", once along the axes {self.translated}" if self.translated else ""
        stored = f"stored     {self.codes.nbytes / 1e6:,.2f} MB of {self.codes.dtype}{once}"
        return "\n".join([*self.describe(), stored])


def stored_shape(shape: Sequence[int], translated: Sequence[int]) -> tuple[int, ...]:
    return tuple(1 if axis in translated else count for axis, count in enumerate(shape))


def corners(n: int) -> list[tuple[int, ...]]:
    return list(itertools.product((0, 1), repeat=n))
