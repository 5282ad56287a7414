"""Operations that move or add entries, and tables. An index may itself be uncertain."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ...interval import Interval, between, is_interval, lift
from ...program.custom import unsupported
from ...program.graph import Node
from ...program.indexing import clips
from ...program.operations import LINEAR, apply, data_positions
from .bounds import Value, choose, hull, hull_along, rising, span

_ENTRIES_AT_ONCE = 2**16
"""The values of an uncertain index are tried in blocks of this size, to limit the memory."""


def has_uncertain_index(node: Node, args: Sequence[object]) -> bool:
    data = data_positions(node)
    return any(is_interval(x) for k, x in enumerate(args) if k not in data)


def _linear(node: Node, *args: Value) -> Interval:
    return (_UNCERTAIN_INDEX[node.op] if has_uncertain_index(node, args) else _on_ends)(node, *args)


def _on_ends(node: Node, *args: Value) -> Interval:
    return rising(lambda *bounds: apply(node, *bounds))(*map(lift, args))


def _hull_over(node: Node, sizes: Sequence[int], attempt: Callable[[Array], Interval]) -> Interval:
    """The hull of `attempt(start)` over every start from -1 to `sizes`, the ends included.

    The two ends stand for all the starts that are out of bounds.
    """
    counts = [length + 2 for length in sizes]
    total = math.prod(counts)
    width = min(total, max(1, _ENTRIES_AT_ONCE // max(node.size, 1)))

    def block(first: ArrayLike) -> Interval:
        flat = jnp.minimum(first + jnp.arange(width), total - 1)
        starts = jnp.stack(jnp.unravel_index(flat, counts), -1) - 1
        return hull_along(jax.vmap(attempt)(starts), 0)

    if width == total:
        return block(0)
    firsts = jnp.arange(width, total, width)
    return lax.scan(lambda box, first: (hull(box, block(first)), None), block(0), firsts)[0]


def _nearest(start: Array, index: Value) -> Array:
    """The value of the index that is nearest to `start`."""
    index = lift(index)
    limits, own = np.iinfo(index.dtype), np.iinfo(start.dtype)
    start = jnp.clip(start, max(limits.min, own.min), min(limits.max, own.max))
    return jnp.clip(start.astype(index.dtype), index.lower, index.upper)


def _gather(node: Node, operand: Value, indices: Interval) -> Interval:
    # Each entry of the result reads one index vector, so the vectors can move together.
    sizes = [operand.shape[axis] for axis in node.params["dimension_numbers"].start_index_map]
    loose = _without_promises(node, lax.GatherScatterMode.CLIP)
    return _hull_over(node, sizes, lambda start: _on_ends(loose, operand, _nearest(start, indices)))


def _without_promises(node: Node, fallback: lax.GatherScatterMode) -> Node:
    """What the user promised of the true indices need not hold for those that are tried."""
    promised = node.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
    mode = fallback if promised else node.params["mode"]
    return node.with_params(unique_indices=False, indices_are_sorted=False, mode=mode)


def _dynamic(node: Node, *args: Value) -> Interval:
    first = len(data_positions(node))
    uncertain = [k for k in range(first, len(args)) if is_interval(args[k])]

    def attempt(start: Array) -> Interval:
        moved = {k: _nearest(start[place], args[k]) for place, k in enumerate(uncertain)}
        return _on_ends(node, *(moved.get(k, x) for k, x in enumerate(args)))

    return _hull_over(node, [args[0].shape[k - first] for k in uncertain], attempt)


def _scatter(node: Node, operand: Value, indices: Interval, updates: Value) -> Interval:
    """Apply the updates one at a time, each at every place it may land."""
    count = math.prod(indices.shape[:-1])
    if count > 1 and (clips(node.params) or indices.dtype.kind == "u"):
        raise unsupported(node, "has no interval rule for several clipped or unsigned indices")
    axes = node.params["dimension_numbers"].scatter_dims_to_operand_dims
    loose = _without_promises(node, lax.GatherScatterMode.FILL_OR_DROP)
    turns = np.arange(count).reshape(*indices.shape[:-1], 1)

    def update(box: Interval, turn: Array) -> tuple[Interval, None]:
        def attempt(start: Array) -> Interval:
            place = _nearest(start, indices)
            place = jnp.where(turns == turn, place, -1) if count > 1 else place
            return _on_ends(loose, box, place, updates)

        return _hull_over(node, [node.shape[axis] for axis in axes], attempt), None

    return lax.scan(update, lift(operand), jnp.arange(count))[0]


def _searchsorted(node: Node, table: Value, x: Value) -> Interval:
    if not is_interval(table):
        x = lift(x)
        anywhere = between(np.array(0, node.dtype), np.array(table.shape[0], node.dtype))
        return choose(jnp.isnan(x.width), anywhere, _on_ends(node, table, x))
    return between(jnp.zeros(node.shape, node.dtype), jnp.full(node.shape, len(table), node.dtype))


def _interp(node: Node, x: Value, knots: Value, values: Value) -> Interval:
    """A polyline is extreme at an end of the interval or at a knot inside it."""
    x, values = lift(x), lift(values)
    if isinstance(knots, Interval):
        lowest, highest = values.lower.min(), values.upper.max()
        return between(jnp.full(node.shape, lowest), jnp.full(node.shape, highest))
    inside = (x.lower[..., None] <= knots) & (knots <= x.upper[..., None])

    def extremes(heights: Array) -> Interval:
        edge = span(*(jnp.interp(end, knots, heights) for end in (x.lower, x.upper)))
        lowest = jnp.where(inside, heights, np.inf).min(-1)
        highest = jnp.where(inside, heights, -np.inf).max(-1)
        return between(jnp.minimum(edge.lower, lowest), jnp.maximum(edge.upper, highest))

    lower, upper = extremes(values.lower).lower, extremes(values.upper).upper
    # Infinite heights make NaN between the knots, which must not pass for the empty set.
    unbounded = jnp.isinf(values.lower).any() | jnp.isinf(values.upper).any()
    return choose(unbounded, between(values.lower.min(), values.upper.max()), between(lower, upper))


_UNCERTAIN_INDEX: dict[str, Callable[..., Interval]] = {
    "gather": _gather,
    "dynamic_slice": _dynamic,
    "dynamic_update_slice": _dynamic,
    "scatter": _scatter,
    "scatter-add": _scatter,
}

RULES: dict[str, Callable[..., Interval]] = {
    **dict.fromkeys(LINEAR, _linear),
    "searchsorted": _searchsorted,
    "interp": _interp,
}
