"""ONNX's operators that move entries, and its convolution, on NumPy arrays.

All serve for constants. `MOVES` and the convolution also serve for values that depend on the
input: a move is then run on the positions of the entries, and a convolution on the unit vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from .calls import Call
from .tensors import UnsupportedUseError


def _flatten(call: Call, x: np.ndarray) -> np.ndarray:
    axis = call.attribute("axis", 1)
    if abs(axis) > x.ndim:
        raise ValueError(f"it has no axis {axis}")
    return x.reshape(math.prod(x.shape[:axis]), math.prod(x.shape[axis:]))


def _reshape(call: Call, x: np.ndarray) -> np.ndarray:
    shape, literal = call.integers(1, "shape"), call.attribute("allowzero")
    return x.reshape([n if n or literal else x.shape[k] for k, n in enumerate(shape)])


def _slice(call: Call, x: np.ndarray) -> np.ndarray:
    starts, ends = call.integers(1, "starts"), call.integers(2, "ends")
    axes = call.integers(3, "axes") or range(len(starts))
    steps = call.integers(4, "steps") or [1] * len(starts)
    cuts = [slice(None)] * x.ndim
    for axis, start, end, step in zip(axes, starts, ends, steps, strict=True):
        if step < 0 and end in (2**31 - 1, 2**63 - 1):
            raise UnsupportedUseError("runtimes disagree on a backward slice that ends at infinity")
        # Going backward from before the first entry, ONNX still takes that one.
        cuts[axis] = slice(max(start, -x.shape[axis]), end, step)
    return x[tuple(cuts)]


def _split(call: Call, x: np.ndarray) -> list[np.ndarray]:
    axis, count = call.attribute("axis", 0), len(call.node.output)
    length, each = x.shape[axis], -(-x.shape[axis] // count)
    last = length - each * (count - 1) if call.attribute("num_outputs") else each
    sizes = call.integers(1, "split") or [each] * (count - 1) + [last]
    if sum(sizes) != length or len(sizes) != count or min(sizes) < 0:
        raise ValueError(f"{length} entries cannot be split into {count} parts of sizes {sizes}")
    return np.split(x, np.cumsum(sizes)[:-1], axis)


def _tile(call: Call, x: np.ndarray) -> np.ndarray:
    repeats = call.integers(1, "repeats")
    if len(repeats) != x.ndim:
        raise ValueError("it needs one count for each axis")
    return np.tile(x, repeats)


MOVES: dict[str, Callable[..., np.ndarray | list[np.ndarray]]] = {
    "Concat": lambda call, *xs: np.concatenate(xs, call.attribute("axis")),
    "Expand": lambda call, x: np.broadcast_to(
        x, np.broadcast_shapes(x.shape, tuple(call.integers(1, "shape")))
    ),
    "Flatten": _flatten,
    "Gather": lambda call, x: np.take(x, call.constant(1), call.attribute("axis", 0)),
    "Reshape": _reshape,
    "Slice": _slice,
    "Split": _split,
    "Squeeze": lambda call, x: np.squeeze(x, tuple(call.integers(1, "axes")) or None),
    "Tile": _tile,
    "Transpose": lambda call, x: x.transpose(call.attribute("perm")),
    "Unsqueeze": lambda call, x: np.expand_dims(x, tuple(call.integers(1, "axes"))),
}


def data_count(call: Call) -> int:
    """How many of a move's inputs hold entries. The others say where those go."""
    return len(call.inputs) if call.node.op_type == "Concat" else 1


def moved(call: Call, data: Sequence[np.ndarray]) -> list[np.ndarray]:
    results = MOVES[call.node.op_type](call, *data)
    return results if isinstance(results, list) else [np.asarray(results)]


def pad(
    call: Call,
    x: np.ndarray,
    _: object = None,
    value: np.ndarray | None = None,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    widths = np.zeros((x.ndim, 2), int)
    widths[slice(None) if axes is None else axes] = np.reshape(call.integers(1, "pads"), (2, -1)).T
    if (widths < 0).any():
        raise UnsupportedUseError("it pads by a negative amount")
    mode = call.attribute("mode", b"constant").decode()
    fill = call.attribute("value", 0) if value is None else value.item()
    return (
        np.pad(x, widths, constant_values=fill) if mode == "constant" else np.pad(x, widths, mode)
    )


def gather_elements(call: Call, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    places = list(np.indices(indices.shape))
    places[call.attribute("axis", 0)] = indices
    return x[tuple(places)]


def gather_nd(call: Call, x: np.ndarray, indices: np.ndarray) -> np.ndarray:
    batch = np.indices(indices.shape[:-1])[: call.attribute("batch_dims", 0)]
    return x[(*batch, *np.moveaxis(indices, -1, 0))]


def scatter_nd(call: Call, x: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    if call.attribute("reduction", b"none") != b"none":
        raise UnsupportedUseError("it has a reduction")
    x = x.copy()
    x[tuple(np.moveaxis(indices, -1, 0))] = updates
    return x


def convolved(call: Call, x: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """`Conv` without its bias. `x` has the axes batch, channel and space."""
    rank, groups = x.ndim - 2, call.attribute("group", 1)
    strides, gaps = (np.array(call.attribute(k, [1] * rank)) for k in ("strides", "dilations"))
    window = kernel.shape[2:]
    fits = len(window) == len(strides) == len(gaps) == rank and min(*strides, *gaps) > 0
    fits &= tuple(call.attribute("kernel_shape", window)) == window
    if not fits or x.shape[1] != groups * kernel.shape[1]:
        raise ValueError("its weights, strides or dilations do not fit its input")
    spans = (np.array(window) - 1) * gaps + 1
    x = np.pad(x, [(0, 0), (0, 0), *_padding(call, np.array(x.shape[2:]), spans, strides)])
    room = np.array(x.shape[2:]) - spans + 1
    if (room < 1).any():
        raise ValueError("its kernel is larger than its input")
    x = x.reshape(len(x), groups, -1, *x.shape[2:])
    kernel = kernel.reshape(groups, -1, *kernel.shape[1:])

    def term(tap: tuple[int, ...]) -> np.ndarray:
        seen = x[..., *map(slice, tap * gaps, tap * gaps + room, strides)]
        return np.einsum("ngc...,gmc->ngm...", seen, kernel[..., *tap])

    y = np.asarray(sum(map(term, np.ndindex(window))))
    return y.reshape(len(y), -1, *y.shape[3:])


def _padding(call: Call, sizes: np.ndarray, spans: np.ndarray, strides: np.ndarray) -> np.ndarray:
    """The zeros before and after each axis of space."""
    mode, given = call.attribute("auto_pad") or b"NOTSET", call.attribute("pads", ())
    if mode == b"NOTSET":
        return np.reshape(given or [0] * (2 * len(sizes)), (2, len(sizes))).T
    if any(given) or mode not in (b"VALID", b"SAME_UPPER", b"SAME_LOWER"):
        raise ValueError(f"it has auto_pad={mode.decode(errors='replace')} and pads={list(given)}")
    if mode == b"VALID":
        return np.zeros((len(sizes), 2), int)
    # So much that the result has one entry for each stride begun.
    total = (-(-sizes // strides) - 1) * strides + spans - sizes
    if (total < -2).any():
        # With so many entries to spare, onnxruntime skips some at the start. ONNX does not say so.
        raise UnsupportedUseError("runtimes disagree on SAME padding for so long a stride")
    total = np.maximum(total, 0)
    before = (total + (mode == b"SAME_LOWER")) // 2
    return np.stack([before, total - before], 1)
