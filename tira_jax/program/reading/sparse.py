"""Products with sparse matrices, as a gather and a sum."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike
from scipy import sparse


def product(values: ArrayLike, rows: ArrayLike, columns: ArrayLike, count: int, x: Array) -> Array:
    """A matrix of `count` rows times `x`, along its first axis. One out of range is padding."""
    read = x.at[columns].get(mode="fill", fill_value=0, wrap_negative_indices=False)
    terms = jnp.reshape(values, (-1,) + (1,) * (x.ndim - 1)) * read
    total = jnp.zeros((count, *x.shape[1:]), terms.dtype)
    return total.at[rows].add(terms, mode="drop", wrap_negative_indices=False)


def from_the_start(indices: Any, shape: tuple[int, ...]) -> Any:
    """The indices of a `BCOO`, in which a negative one counts from the end."""
    numpy: Any = np if isinstance(indices, np.ndarray) else jnp
    return numpy.where(indices < 0, indices + np.array([shape], np.int32), indices)


def _bcoo_product(
    values: Array, indices: Array, x: Array, *, dimension_numbers: Any, lhs_spinfo: Any, **_: Any
) -> Array | None:
    (own, other), (batch, _unused) = dimension_numbers
    if values.ndim != 1 or indices.shape[1:] != (2,) or len(own) != 1 or batch:
        return None
    kept = 1 - own[0]
    x, indices = jnp.moveaxis(x, other[0], 0), from_the_start(indices, lhs_spinfo.shape)
    return product(values, indices[:, kept], indices[:, own[0]], lhs_spinfo.shape[kept], x)


def _bcsr_product(values: Array, columns: Array, starts: Array, x: Array, **params: Any) -> Any:
    if values.ndim != 1:
        return None
    rows = jnp.cumsum(jnp.zeros_like(columns).at[starts].add(1, mode="drop")) - 1
    return _bcoo_product(values, jnp.stack([rows, columns], 1), x, **params)


def _bcoo_transpose(values: Array, indices: Array, *, permutation: Any, **_: Any) -> Any:
    plain = values.ndim == 1 and indices.shape[1:] == (len(permutation),)
    return (values, jnp.stack([indices[:, k] for k in permutation], 1)) if plain else None


PRIMITIVES: dict[str, Callable[..., Any]] = {
    "bcoo_dot_general": _bcoo_product,
    "bcsr_dot_general": _bcsr_product,
    "bcoo_transpose": _bcoo_transpose,
}
"""As in `expansions`, for the matrices of `jax.experimental.sparse`."""


def _scipy_product(matrix: Any, x: Array, from_right: bool) -> Array:
    entries: Any = sparse.coo_array(matrix.T if from_right else matrix)
    x = x.T if from_right else x
    if entries.ndim != 2 or x.ndim not in (1, 2) or len(x) != entries.shape[1]:
        raise ValueError(
            f"A sparse matrix of shape {matrix.shape} cannot be multiplied with shape {x.shape}."
        )
    # The arrays are built into the trace, which must not change when the user's matrix does.
    parts = map(np.array, (entries.data, entries.row, entries.col))
    found = product(*parts, entries.shape[0], x)  # pyright: ignore[reportCallIssue]
    return found.T if from_right else found


_HOOKS = [
    (kind, name, vars(kind)[name])
    for kind in dict.fromkeys(sparse.csr_array.__mro__ + sparse.coo_array.__mro__)
    for name in ("_matmul_dispatch", "_rmatmul_dispatch")
    if name in vars(kind)
]
_lock, _users = threading.Lock(), [0]


def _hooked(name: str, original: Callable[..., Any]) -> Callable[..., Any]:
    def multiply(matrix: Any, other: Any) -> Any:
        if not isinstance(other, Tracer):
            return original(matrix, other)
        return _scipy_product(matrix, other, from_right=name.startswith("_r"))  # pyright: ignore[reportArgumentType]

    return multiply


@contextmanager
def with_scipy_products() -> Iterator[None]:
    """Within this, SciPy's sparse matrices multiply traced arrays.

    SciPy converts the other factor to NumPy, and offers no way to ask it first. So its two methods
    are wrapped while a function is traced. Any factor that is not traced is passed on to them.
    """
    with _lock:
        _users[0] += 1
        for kind, name, original in _HOOKS:
            setattr(kind, name, _hooked(name, original))
    try:
        yield
    finally:
        with _lock:
            _users[0] -= 1
            for kind, name, original in () if _users[0] else _HOOKS:
                setattr(kind, name, original)
