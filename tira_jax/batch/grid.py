"""`Grid`: a uniform partition of a box."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..checks import is_traced, positive_integer
from ..interval import Interval, between, is_interval
from ..layout import Layout, read_box
from ..limits import require_memory, require_room_for_boxes, shown
from ..sets.base import AbstractSet
from ..sets.named import NamedSet
from ..settings import usual_promotion


class Grid(eqx.Module):
    """A box cut into equal cells, `shape[i]` of them along axis `i`, numbered in C order.

    Neighbours share their faces exactly, so the cells cover the box. One integer as `shape`
    serves for every axis. A grid stores no cells, however many it has.

    `box` may be a dict, `NamedTuple` or module of `Interval`s, and `shape` then such a tree of
    counts. Cells, points and boxes have those names too. The attribute `box` is the plain vector.
    """

    box: Interval
    shape: tuple[int, ...] = eqx.field(static=True)
    layout: Layout = eqx.field(static=True, default=Layout())

    def __init__(self, box: PyTree[Interval], shape: int | Sequence[int] | PyTree[int]) -> None:
        if isinstance(box, NamedSet) and isinstance(box.states, Interval):
            box, self.layout = box.states, box.layout
        elif isinstance(box, AbstractSet) or not any(
            map(is_interval, jax.tree.leaves(box, is_interval))
        ):
            raise TypeError(
                f"Grid takes an Interval(lower, upper) first, or a set's .box, but got {box!r}."
            )
        else:
            box, self.layout = read_box(box, "The grid's box")
            box = jax.tree.map(jnp.asarray, box)
        shape = self.layout.pack_each(shape, "The grid's shape") if self.layout.leaves else shape
        box = box if box.ndim else box[None]
        if box.ndim != 1:
            raise ValueError(f"A grid cuts one box, with flat bounds, but got shape {box.shape}.")
        counts = np.asarray(shape, object)
        counts = np.broadcast_to(counts, box.shape) if not counts.ndim else counts
        if counts.shape != box.shape:
            raise ValueError(
                f"The grid's shape is {shape}, but the box has {len(box)} axes. "
                "Give one count of cells for each axis."
            )
        if not is_traced(box) and not np.isfinite([box.lower, box.upper]).all():
            raise ValueError("A grid needs a bounded box. Give finite bounds.")
        self.box = box
        self.shape = tuple(positive_integer(count, "A count of cells") for count in counts)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @usual_promotion()
    def cells(self) -> PyTree[Interval]:
        """All the cells, as a batch of shape `(size, n)`."""
        require_room_for_boxes(self.size, 2 * len(self.shape) * self.box.dtype.itemsize)
        return self.layout.unpack(_all_cells(self.edges(), self.size))

    def edges(self) -> list[Any]:
        """For each axis, the `shape[i] + 1` coordinates at which cells meet or end."""
        # They are computed from 64-bit integers, in a few arrays of that length.
        longest = max(self.shape, default=0)
        require_memory(24 * longest, f"{shown(longest)} cells along one axis", "Use a coarser grid")
        numpy: Any = jnp if is_traced(self.box) else np
        lower, upper = numpy.asarray(self.box.lower), numpy.asarray(self.box.upper)
        edges = []
        for low, high, count in zip(lower, upper, self.shape, strict=True):
            inner = low + (high - low) * (numpy.arange(count) / count)
            edges.append(numpy.append(numpy.minimum(inner.astype(lower.dtype), high), high))
        return edges

    @usual_promotion()
    def inside(self, boxes: PyTree[Interval]) -> np.ndarray:
        """A mask of the cells that lie wholly in a box, or in one of a batch: for safe sets
        and targets."""
        return self._mask(
            boxes, lambda cells, box: (cells[0] >= box[0]) & (cells[1] <= box[1]), 1e-3
        )

    @usual_promotion()
    def touching(self, boxes: PyTree[Interval]) -> np.ndarray:
        """A mask of the cells that share a point with a box, or with one of a batch: for
        obstacles."""
        return self._mask(
            boxes, lambda cells, box: (cells[1] >= box[0]) & (cells[0] <= box[1]), np.inf
        )

    def _mask(
        self, boxes: PyTree[Interval], test: Callable[[Any, Any], np.ndarray], most: float
    ) -> np.ndarray:
        n, boxes = len(self.shape), self.layout.pack(boxes, "The box")
        if not isinstance(boxes, Interval) or (boxes.shape or (1,))[-1] != n:
            raise ValueError(
                f"Give an Interval with {n} entries, or a batch of them. Use -inf and inf for an "
                "axis that does not matter."
            )
        require_memory(self.size, f"{self.size:,} cells", "Use a coarser grid")
        mask, edges = np.zeros(self.shape, bool), self.edges()
        # A face that is a box's side but for its own rounding counts as that side, up to
        # `most` of a cell.
        slack = [4 * np.finfo(line.dtype).eps * np.abs(line).max() for line in edges]
        slack = np.fmin(slack, [most * float(line[1] - line[0]) for line in edges])
        lower, upper = (np.reshape(np.asarray(b), (-1, n)) for b in (boxes.lower, boxes.upper))
        for sides in np.stack([lower - slack, upper + slack], -1):
            pairs = zip(edges, sides, strict=True)
            mask[np.ix_(*(test((line[:-1], line[1:]), side) for line, side in pairs))] = True
        return mask

    @usual_promotion()
    def index(self, x: PyTree) -> Int[Array, "*batch"]:
        """The number of the cell that holds each point, or -1 for a point outside the grid.

        A point on a shared face belongs to the upper cell, and the top corner to the last one.
        """
        x = jnp.asarray(self.layout.pack(x, "x"), self.box.dtype)
        x = x[None] if not x.ndim else x
        if x.shape[-1] != len(self.shape):
            raise ValueError(
                f"The grid has {len(self.shape)} axes, but the points have shape {x.shape}. "
                "Put each point's coordinates along the last axis."
            )
        dtype = jax.dtypes.canonicalize_dtype(int)
        if self.size > np.iinfo(dtype).max:
            raise ValueError(
                f"The numbers of {self.size:,} cells do not fit in {dtype}. Use a coarser grid, "
                "or turn on jax_enable_x64."
            )
        flat = jnp.zeros(x.shape[:-1], dtype)
        for axis, (edges, count) in enumerate(zip(self.edges(), self.shape, strict=True)):
            flat = flat * count + jnp.searchsorted(edges[1:-1], x[..., axis], side="right")
        return jnp.where(self.box.contains(x), flat, -1)


def unravel(numbers: Array, shape: Sequence[int]) -> list[Array]:
    """Like `jnp.unravel_index`, without its costly care for negative numbers."""
    index = []
    for count in reversed(shape[1:]):
        rest = jax.lax.div(numbers, jnp.array(count, numbers.dtype))
        numbers, index = rest, [numbers - rest * count, *index]
    return [numbers, *index]


def cells_at(edges: Sequence[Any], numbers: Any) -> Interval:
    """The cells with these numbers, which go round after the last."""
    numpy: Any = jnp if is_traced(edges, numbers) else np
    columns = []
    for line in map(numpy.asarray, reversed(edges)):
        rest = numbers // (len(line) - 1)
        numbers, k = rest, numbers - rest * (len(line) - 1)
        columns.insert(0, between(line[:-1][k], line[1:][k]))
    return jax.tree.map(lambda *bounds: numpy.stack(bounds, -1), *columns)


@eqx.filter_jit
def _all_cells(edges: Sequence[Any], size: int) -> Interval:
    return cells_at(edges, jnp.arange(size))
