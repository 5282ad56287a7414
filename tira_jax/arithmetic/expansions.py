"""Primitives and library functions, written again in the operations that have rules.

Each arithmetic then needs rules for few operations. A library function is listed when its
own code would enclose badly, such as by bit tricks, pivoting or guards against overflow.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .operations import native


def _pairwise(combine: Callable[[Any, Any], Any], items: Any) -> Any:
    """Reduce the leading axis of a pytree by combining neighbours, in logarithmic depth."""
    while (count := len(jax.tree.leaves(items)[0])) > 1:

        def part(start: int, stop: int, stride: int, items: Any = items) -> Any:
            return jax.tree.map(lambda x: lax.slice_in_dim(x, start, stop, stride), items)

        items = combine(part(0, count - 1, 2), part(1, count, 2))
        if count % 2:
            items = jax.tree.map(lambda *x: jnp.concatenate(x), items, part(count - 1, count, 1))
    return jax.tree.map(lambda x: lax.index_in_dim(x, 0, keepdims=False), items)


def _to_front(x: Any, axes: Sequence[int]) -> Any:
    x = jnp.moveaxis(x, axes, range(len(axes)))
    return x.reshape(math.prod(x.shape[: len(axes)]), *x.shape[len(axes) :])


def neutral(combine: Callable[[Any, Any], Any], dtype: Any) -> Any:
    """The value that `combine` ignores."""
    if combine is lax.mul or dtype == bool:
        return np.array(combine in (lax.mul, lax.min, lax.bitwise_and), dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return np.array(np.inf if combine is lax.min else -np.inf, dtype)
    return np.array(np.iinfo(dtype).max if combine is lax.min else np.iinfo(dtype).min, dtype)


def reduce(combine: Callable[[Any, Any], Any], x: Any, *, axes: Sequence[int], **_: Any) -> Any:
    x = _to_front(x, axes)
    return _pairwise(combine, x) if len(x) else jnp.full(x.shape[1:], neutral(combine, x.dtype))


def _arg_extreme(largest: bool, x: Any, *, axes: Sequence[int], index_dtype: Any) -> Any:
    x = _to_front(x.astype("int32") if x.dtype == bool else x, axes)

    def better(a: Any, b: Any) -> Any:
        later = b[0] > a[0] if largest else b[0] < a[0]
        return (lax.max if largest else lax.min)(a[0], b[0]), jnp.where(later, b[1], a[1])

    return _pairwise(better, (x, lax.broadcasted_iota(index_dtype, x.shape, 0)))[1]


def _cumulative(combine: Callable[[Any, Any], Any], x: Any, *, axis: int, reverse: bool) -> Any:
    x = jnp.moveaxis(jnp.flip(x, axis) if reverse else x, axis, 0)
    span = 1
    while span < len(x):
        x = jnp.concatenate([x[:span], combine(x[:-span], x[span:])])
        span *= 2
    x = jnp.moveaxis(x, 0, axis)
    return jnp.flip(x, axis) if reverse else x


def _window(combine: Callable[[Any, Any], Any], x: Any, **params: Any) -> Any:
    sides = zip(params["padding"], params["base_dilation"], strict=True)
    x = lax.pad(x, neutral(combine, x.dtype), [(*pad, gap - 1) for pad, gap in sides])
    window, gaps = np.array(params["window_dimensions"]), np.array(params["window_dilation"])
    room = np.array(x.shape) - (window - 1) * gaps
    parts = [
        lax.slice(x, tuple(gaps * offset), tuple(gaps * offset + room), params["window_strides"])
        for offset in np.ndindex(*window)
    ]
    return _pairwise(combine, jnp.stack(parts))


def _sort(*operands: Any, dimension: int, **_: Any) -> Any:
    """A bitonic network of `min` and `max`."""
    if len(operands) > 1:
        return None
    x = jnp.moveaxis(operands[0], dimension, -1)
    index = np.arange(x.shape[-1])
    for level in range(1, (len(index) - 1).bit_length() + 1):
        for flip in (2**level - 1, *(2**k for k in reversed(range(level - 1)))):
            partner = np.where(index ^ flip < len(index), index ^ flip, index)
            other = x[..., partner]
            x = jnp.where(index < partner, lax.min(x, other), lax.max(x, other))
    return jnp.moveaxis(x, -1, dimension)


def _cholesky(a: Any) -> Any:
    columns: list[Any] = []
    for j in range(a.shape[-1]):
        column = a[..., j] - sum(done * done[..., j, None] for done in columns)
        pivot = jnp.sqrt(a[..., j, j] - sum(done[..., j] ** 2 for done in columns))[..., None]
        zeros = jnp.zeros_like(column[..., :j])
        columns.append(jnp.concatenate([zeros, pivot, column[..., j + 1 :] / pivot], -1))
    return jnp.stack(columns, -1)


def _triangular_solve(
    a: Any, b: Any, *, left_side: bool, lower: bool, transpose_a: bool, **params: Any
) -> Any:
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    b = b if left_side else b.mT
    rows: dict[int, Any] = {}
    for i in range(a.shape[-1])[:: 1 if lower else -1]:
        row = b[..., i, :] - sum(a[..., i, j, None] * known for j, known in rows.items())
        rows[i] = row if params["unit_diagonal"] else row / a[..., i, i, None]
    x = jnp.stack([rows[i] for i in sorted(rows)], -2)
    return x if left_side else x.mT


def _split(x: Any, *, sizes: Sequence[int], axis: int) -> list[Any]:
    ends = np.cumsum(sizes).tolist()
    return [lax.slice_in_dim(x, e - s, e, axis=axis) for s, e in zip(sizes, ends, strict=True)]


def _polynomial(x: Any, *coefficients: Any, **_: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _scatter_sub(operand: Any, indices: Any, updates: Any, **params: Any) -> Any:
    return lax.scatter_add(
        operand, indices, -updates, params["dimension_numbers"], mode=params["mode"]
    )


def softmax(x: Any, *, axis: int) -> Any:
    """Softmax with each entry named once in the sum for another, which makes it tight."""
    x = jnp.moveaxis(x, axis, -1)
    gaps = jnp.where(np.eye(x.shape[-1], dtype=bool), 0, x[..., None, :] - x[..., :, None])
    return jnp.moveaxis(1 / jnp.exp(gaps).sum(-1), -1, axis)


def _same(*args: Any, **_: Any) -> Any:
    return args


def _logaddexp(a: Any, b: Any) -> Any:
    return _floating("logaddexp", a, b)


PRIMITIVES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(
        """stop_gradient copy copy_p device_put sharding_constraint name optimization_barrier
        real conj nonbatchable nondifferentiable_backward""".split(),
        _same,
    ),
    "add_any": lax.add,
    "clamp": lambda low, x, high: lax.min(lax.max(x, low), high),
    "fma": lambda a, b, c: a * b + c,
    "fmuladd": lambda a, b, c: a * b + c,
    "one_minus_square": lambda x, **_: 1 - x**2,
    "sinpi": lambda x, **_: jnp.sin(np.pi * x),
    "cospi": lambda x, **_: jnp.cos(np.pi * x),
    "polynomial": _polynomial,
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
    "cumlogsumexp": partial(_cumulative, _logaddexp),
    "reduce_window_max": partial(_window, lax.max),
    "reduce_window_min": partial(_window, lax.min),
    "scatter-sub": _scatter_sub,
    "sort": _sort,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
}
"""By primitive: a function of its arguments and parameters. None declines."""


def _promoted(op: str, *args: Any) -> Any:
    dtype = jnp.result_type(*args)
    return native(op)(*jnp.broadcast_arrays(*(jnp.asarray(x, dtype) for x in args)))


def _floating(op: str, *args: Any) -> Any:
    return _promoted(op, *(jnp.asarray(x, jnp.result_type(*args, float)) for x in args))


def _solve(a: Any, b: Any) -> Any:
    dtype = jnp.result_type(a, b, float)
    columns = b[:, None] if b.ndim == 1 else b
    batch = jnp.broadcast_shapes(a.shape[:-2], columns.shape[:-2])
    a, columns = (jnp.broadcast_to(m.astype(dtype), batch + m.shape[-2:]) for m in (a, columns))
    x = native("solve")(a, columns)
    return x[..., 0] if b.ndim == 1 else x


def _determinant(a: Any) -> Any:
    """Laplace's expansion, with each minor shared."""
    n = a.shape[-1]
    if n > 6:
        return None
    minors: dict[tuple[int, ...], Any] = {(): jnp.ones(a.shape[:-2], jnp.result_type(a, float))}

    def minor(columns: tuple[int, ...]) -> Any:
        if columns not in minors:
            minors[columns] = sum(
                (-1) ** k * a[..., -len(columns), j] * minor(columns[:k] + columns[k + 1 :])
                for k, j in enumerate(columns)
            )
        return minors[columns]

    return minor(tuple(range(n)))


def interp(x: Any, xp: Any, fp: Any, *ends: Any, kinds: tuple[str, str]) -> Any:
    """`jnp.interp`, with each end "held", "given" in `ends`, or "extended"."""
    x, xp, fp = (v.astype(jnp.result_type(x, xp, fp, float)) for v in (x, xp, fp))
    y, given = native("interp")(x, xp, fp), iter(ends)
    for kind, end, inner, beyond in zip(kinds, (0, -1), (1, -2), (lax.lt, lax.gt), strict=True):
        if kind == "given":
            y = jnp.where(beyond(x, xp[end]), next(given), y)
        elif kind == "extended":
            slope = (fp[end] - fp[inner]) / (xp[end] - xp[inner])
            y += slope * (jnp.maximum if end else jnp.minimum)(x - xp[end], 0)
    return y


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "remainder": partial(_promoted, "mod"),
    "floor_divide": partial(_promoted, "floor_divide"),
    "logaddexp": _logaddexp,
    "soft_sign": partial(_floating, "soft_sign"),
    "signbit": partial(_floating, "signbit"),
    "sinc": partial(_floating, "sinc"),
    "hypot": lambda a, b: jnp.sqrt((1.0 * a) ** 2 + (1.0 * b) ** 2),
    "squareplus": lambda x, b=4: (x + jnp.sqrt(x**2 + b)) / 2,
    "solve": _solve,
    "det": _determinant,
}
"""By the name of a function of JAX: a function of its arguments. None declines."""
