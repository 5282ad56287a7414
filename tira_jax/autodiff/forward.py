"""Differentiate a long computation by a few numbers, in forward mode whatever mode is asked for.

Reverse mode through nested loops compiles each body many times, to store it, restore it and pull
back through it. A Jacobian from forward mode needs the body and its tangent once.
"""

from __future__ import annotations

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..checks import is_traced
from ..compiling import Quick, may_differentiate
from .adjoints import Arrays, is_float, perturbed, picked, replaced, with_derivative

T = TypeVar("T")
_MOST_DIRECTIONS = 24
"""Each adds about the time of one run, and reverse mode takes that of about ten."""


def by_jacobian(function: Quick[..., T], *args: PyTree) -> T:
    """`function(*args)`, whose results must all be arrays."""
    if not may_differentiate() or not is_traced(args):
        return function(*args)
    leaves, tree = jax.tree.flatten(args)
    places = [k for k, leaf in enumerate(leaves) if eqx.is_array(leaf)]
    others = replaced(leaves, places, [None] * len(places))

    def given(arrays: Arrays) -> tuple[PyTree, ...]:
        return jax.tree.unflatten(tree, replaced(others, places, arrays))

    def derivative(arrays: Arrays, tangents: Arrays) -> tuple[T, PyTree]:
        moving = perturbed(tangents)
        changes = picked(tangents, moving)
        if not 0 < sum(x.size for x in changes) <= _MOST_DIRECTIONS:
            return jax.jvp(
                lambda *x: function(*given(replaced(arrays, moving, x))),
                picked(arrays, moving),
                changes,
            )
        result, slopes = by_jacobian(
            _with_slopes, function, tuple(picked(places, moving)), given(arrays)
        )
        found = iter(_along(slopes, changes))

        def tangent(y: Any) -> Any:
            return next(found) if is_float(y) else np.zeros(y.shape, jax.dtypes.float0)

        return result, jax.tree.map(tangent, result)

    run = with_derivative(lambda arrays: function.underived(*given(arrays)), derivative)
    return run(picked(leaves, places))


@jax.jit
def _along(slopes: Arrays, changes: Arrays) -> Arrays:
    change = jnp.concatenate([jnp.ravel(x) for x in changes])
    return [(rows @ change).astype(rows.dtype) for rows in slopes]


@Quick
def _with_slopes(function: Quick, moving: tuple[int, ...], args: tuple[PyTree, ...]) -> PyTree:
    """The result, and its floats' slopes by the `moving` leaves, along a last axis."""
    leaves, tree = jax.tree.flatten(args)

    def floats(values: Arrays) -> tuple[Arrays, PyTree]:
        result = function(*jax.tree.unflatten(tree, replaced(leaves, moving, values)))
        return list(filter(is_float, jax.tree.leaves(result))), result

    values = picked(leaves, moving)
    slopes, result = jax.jacfwd(floats, has_aux=True)(values)

    def joined(parts: Arrays) -> Any:
        pairs = zip(parts, values, strict=True)
        flat = jnp.concatenate(
            [s.reshape(*s.shape[: s.ndim - jnp.ndim(x)], jnp.size(x)) for s, x in pairs], -1
        )
        return jnp.where(jnp.isfinite(flat), flat, 0)

    return result, list(map(joined, slopes))
