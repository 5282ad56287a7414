"""Where the entries of an indexing operation come from, when its indices are constant."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax
from jax.core import eval_context

from .build import value_of
from .graph import Node
from .operations import apply_now, data_positions


def has_constant_indices(node: Node) -> bool:
    data = data_positions(node)
    return all(arg.op == "constant" for k, arg in enumerate(node.args) if k not in data)


def origins(node: Node) -> np.ndarray:
    """For each entry of one of `MOVES`, its place in the flattened, joined data arguments.

    An entry that a `gather` fills in has -1.
    """
    args, start = [value_of(arg) for arg in node.args], 0
    for k in data_positions(node):
        size = node.args[k].size
        args[k] = np.arange(start, start + size, dtype=np.int32).reshape(node.args[k].shape)
        start += size
    node = node.with_params(fill_value=-1) if node.op == "gather" else node
    return apply_now(node, *args)  # pyright: ignore[reportArgumentType]


def destinations(
    shape: Sequence[int], indices: np.ndarray, updates: Sequence[int], params: Mapping[str, Any]
) -> np.ndarray:
    """For each update of a scatter, the flat place it goes to, or -1 if it is dropped."""
    with eval_context():
        numbers = params["dimension_numbers"]
        mode = lax.GatherScatterMode.CLIP if clips(params) else lax.GatherScatterMode.FILL_OR_DROP
        # The transpose of a scatter is the gather that reads where the scatter writes.
        reading = lax.GatherDimensionNumbers(
            offset_dims=numbers.update_window_dims,
            collapsed_slice_dims=numbers.inserted_window_dims,
            start_index_map=numbers.scatter_dims_to_operand_dims,
            operand_batching_dims=numbers.operand_batching_dims,
            start_indices_batching_dims=numbers.scatter_indices_batching_dims,
        )
        windows = iter(numbers.update_window_dims)
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = [1 if axis in single else updates[next(windows)] for axis in range(len(shape))]
        places = np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)
        return np.asarray(lax.gather(places, indices, reading, sizes, mode=mode, fill_value=-1))


def clips(params: Mapping[str, Any]) -> bool:
    return params["mode"] == lax.GatherScatterMode.CLIP


def grouped(places: np.ndarray, size: int) -> np.ndarray:
    """A table whose column `j` lists the positions in `places` that hold `j`, padded with -1."""
    order = np.argsort(places, axis=None, kind="stable")
    order = order[places.ravel()[order] >= 0]
    columns = places.ravel()[order]
    rows = np.arange(len(order)) - np.searchsorted(columns, columns)
    table = np.full((rows.max(initial=0) + 1, size), -1)
    table[rows, columns] = order
    return table
