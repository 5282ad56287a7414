"""Primitives written again in the operations that have rules.

Each arithmetic then needs rules for few operations.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from ..operations import native

T = TypeVar("T")
Binary = Callable[[Array, Array], Array]

_LONGEST_RANKED = 64
"""The longest array that is sorted by a key, which compares every pair of entries."""


def _pairwise(combine: Callable[[T, T], T], items: T) -> T:
    """Reduce the leading axis of a pytree by combining neighbours, in logarithmic depth."""
    while (count := len(jax.tree.leaves(items)[0])) > 1:

        def part(start: int, stop: int, stride: int, items: T = items) -> T:
            return jax.tree.map(lambda x: lax.slice_in_dim(x, start, stop, stride), items)

        items = combine(part(0, count - 1, 2), part(1, count, 2))
        if count % 2:
            items = jax.tree.map(lambda *x: jnp.concatenate(x), items, part(count - 1, count, 1))
    return jax.tree.map(lambda x: lax.index_in_dim(x, 0, keepdims=False), items)


def _to_front(x: Array, axes: Sequence[int]) -> Array:
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def neutral(combine: Binary, dtype: DTypeLike) -> np.ndarray:
    """The value that `combine` ignores."""
    if combine is lax.mul or dtype == bool:
        return np.array(combine in (lax.mul, lax.min, lax.bitwise_and), dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(np.inf if combine is lax.min else -np.inf, dtype)
    return np.array(jnp.iinfo(dtype).max if combine is lax.min else jnp.iinfo(dtype).min, dtype)


def reduce(combine: Binary, x: Array, *, axes: Sequence[int], **_: object) -> Array:
    x = _to_front(x, axes)
    return _pairwise(combine, x) if len(x) else jnp.full(x.shape[1:], neutral(combine, x.dtype))


def _arg_extreme(
    largest: bool, x: Array, *, axes: Sequence[int], index_dtype: DTypeLike, nans: bool = False
) -> Array:
    x = _to_front(x.astype("int32") if x.dtype == bool else x, axes)

    def better(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        later = b[0] > a[0] if largest else b[0] < a[0]
        return (lax.max if largest else lax.min)(a[0], b[0]), jnp.where(later, b[1], a[1])

    index = _pairwise(better, (x, lax.broadcasted_iota(index_dtype, x.shape, 0)))[1]
    if not nans:
        return index
    # The first NaN counts as the extreme.
    missing = jnp.isnan(x)
    return jnp.where(missing.any(0), lax.argmax(missing.astype("int32"), 0, index_dtype), index)


def _cumulative(combine: Binary, x: Array, *, axis: int, reverse: bool) -> Array:
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    span = 1
    while span < len(x):
        x = jnp.concatenate([x[:span], combine(x[:-span], x[span:])])
        span *= 2
    x = jnp.moveaxis(x, 0, axis)
    return jnp.flip(x, axis) if reverse else x


def _window(combine: Binary, x: Array, **params: Any) -> Array:
    sides = zip(params["padding"], params["base_dilation"], strict=True)
    x = lax.pad(x, neutral(combine, x.dtype), [(*pad, gap - 1) for pad, gap in sides])
    window, gaps = np.array(params["window_dimensions"]), np.array(params["window_dilation"])
    room = np.array(x.shape) - (window - 1) * gaps
    parts = [
        lax.slice(x, tuple(gaps * offset), tuple(gaps * offset + room), params["window_strides"])
        for offset in np.ndindex(*window)
    ]
    return _pairwise(combine, jnp.stack(parts))


def _sorted(x: Array) -> Array:
    """Batcher's bitonic sorting network, which needs only `min` and `max` and so encloses well."""
    index = np.arange(x.shape[-1])
    for level in range(1, (len(index) - 1).bit_length() + 1):
        for flip in (2**level - 1, *(2**k for k in reversed(range(level - 1)))):
            partner = np.where(index ^ flip < len(index), index ^ flip, index)
            other = x[..., partner]
            x = jnp.where(index < partner, lax.min(x, other), lax.max(x, other))
    return x


def _ordered_by(key: Array, x: Array, last: Array | None = None) -> Array:
    """`x` in the order of a stable sort of `key`. An entry's rank is how many precede it.

    Entries that are marked `last` follow all others.
    """
    index = np.arange(key.shape[-1])
    own, other = key[..., :, None], key[..., None, :]
    precedes = jnp.where(index < index[:, None], other <= own, other < own)
    if last is not None:
        precedes = jnp.where(last[..., :, None] ^ last[..., None, :], last[..., :, None], precedes)
    rank = (precedes & (index != index[:, None])).sum(-1)
    return jnp.take_along_axis(x, (rank[..., None, :] == index[:, None]).argmax(-1), -1, "clip")


def _sort(
    *operands: Array, dimension: int, num_keys: int, nans: bool = False, **_: object
) -> list[Array] | None:
    key, *others = (jnp.moveaxis(x, dimension, -1) for x in operands)
    if num_keys > 1 or (others and not 0 < key.shape[-1] <= _LONGEST_RANKED):
        return None
    missing = jnp.isnan(key) if nans else None
    if missing is not None:
        # NaN sorts last, whereas `min` and `max` would spread it.
        key = jnp.where(missing, np.inf, key)
    ordered = _sorted(key)
    if missing is not None:
        ordered = jnp.where(_sorted(missing), np.nan, ordered)
    results = [ordered, *(_ordered_by(key, x, missing) for x in others)]
    return [jnp.moveaxis(x, -1, dimension) for x in results]


def _top_k(x: Array, *, k: int, axis: int, **_: object) -> list[Array] | None:
    if not jnp.issubdtype(x.dtype, jnp.floating):
        return None
    both = _sort(-x, lax.broadcasted_iota("int32", x.shape, axis), dimension=axis, num_keys=1)
    return both and [lax.slice_in_dim(y, 0, k, axis=axis) for y in (-both[0], both[1])]


def _cholesky(a: Array) -> Array:
    columns: list[Array] = []
    for j in range(a.shape[-1]):
        column = a[..., j] - sum(done * done[..., j, None] for done in columns)
        pivot = jnp.sqrt(a[..., j, j] - sum(done[..., j] ** 2 for done in columns))[..., None]
        zeros = jnp.zeros_like(column[..., :j])
        columns.append(jnp.concatenate([zeros, pivot, column[..., j + 1 :] / pivot], -1))
    return jnp.stack(columns, -1)


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Array:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b = b if left_side else b.mT
    rows: dict[int, Array] = {}
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        row = b[..., i, :] - sum(a[..., i, j, None] * known for j, known in rows.items())
        rows[i] = row if params["unit_diagonal"] else row / a[..., i, i, None]
    x = jnp.stack([rows[i] for i in sorted(rows)], -2)
    return x if left_side else x.mT


def _split(x: Array, *, sizes: Sequence[int], axis: int) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [lax.slice_in_dim(x, e - s, e, axis=axis) for s, e in zip(sizes, ends, strict=True)]


def horner(x: Array, *coefficients: Any, **_: object) -> Array:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _scatter_sub(operand: Array, indices: Array, updates: Array, **params: Any) -> Array:
    return lax.scatter_add(
        operand, indices, -updates, params["dimension_numbers"], mode=params["mode"]
    )


def _pi(like: Array) -> Array:
    """As an operation, so that its rounding error can be enclosed."""
    return lax.acos(np.array(-1, like.dtype))


def promoted(op: str, *args: ArrayLike) -> Array:
    """The operation `op`, with NumPy's rules for mixed shapes and dtypes."""
    dtype = jnp.result_type(*args)
    return native(op)(*jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in args)))


def promoted_to_float(op: str, *args: ArrayLike) -> Array:
    return promoted(op, *(jnp.asarray(x, jnp.result_type(*args, float)) for x in args))


logaddexp = partial(promoted_to_float, "logaddexp")

PRIMITIVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        """stop_gradient copy copy_p device_put sharding_constraint name optimization_barrier
        real conj nonbatchable nondifferentiable_backward""".split(),
        lambda *args, **_: args,
    ),
    "unvmap_any": jnp.any,
    "unvmap_all": jnp.all,
    "unvmap_max": jnp.max,
    # The total order of `searchsorted`, which has already made -0.0 into 0.0.
    "lt_to": lambda a, b: (a < b) | (a == a) & (b != b),
    "le_to": lambda a, b: (a <= b) | (b != b),
    "add_any": lax.add,
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x, **_: 1 - x**2,
    "sinpi": lambda x, **_: jnp.sin(_pi(x) * x),
    "cospi": lambda x, **_: jnp.cos(_pi(x) * x),
    "polynomial": horner,
    "split": _split,
    "unstack": lambda x, *, axis: [
        lax.index_in_dim(x, k, axis, keepdims=False) for k in range(x.shape[axis])
    ],
    "reduce_max": partial(reduce, lax.max),
    "reduce_min": partial(reduce, lax.min),
    "reduce_prod": partial(reduce, lax.mul),
    "reduce_and": partial(reduce, lax.bitwise_and),
    "reduce_or": partial(reduce, lax.bitwise_or),
    "argmax": partial(_arg_extreme, True),
    "argmin": partial(_arg_extreme, False),
    "cummax": partial(_cumulative, lax.max),
    "cummin": partial(_cumulative, lax.min),
    "cumprod": partial(_cumulative, lax.mul),
    "cumlogsumexp": partial(_cumulative, logaddexp),
    "reduce_window_max": partial(_window, lax.max),
    "reduce_window_min": partial(_window, lax.min),
    "scatter-sub": _scatter_sub,
    "sort": _sort,
    "top_k": _top_k,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
"""By primitive: a function of its arguments and parameters. It returns None to decline."""
