"""Matrix products, convolutions and linear systems."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...interval import Interval, between, is_interval, lift
from ...program.graph import Node
from ...program.operations import apply
from ...program.reading.expansions import Binary
from .algebra import absolute, divide, multiply, subtract
from .bounds import EMPTY, WHOLE, Value, as_box, choose, is_empty, rising
from .gradients import with_finite_slopes

_FEW_PRODUCTS = 2**10
"""Up to this many products, forming each is as fast as a matrix product."""
_MOST_PRODUCTS = 2**21
"""Up to this many, products of two intervals are formed one by one, which is tightest."""


def _positive_parts(x: Value) -> tuple[Interval, Interval]:
    """`(u, v)`, neither negative, with `x = u - v`."""
    if not isinstance(x, Interval):
        above = jnp.where(x >= 0, x, x * 0)
        return lift(above), lift(above - x)
    above = rising(lambda bound: jnp.maximum(bound, 0))(x)
    return above, between(jnp.maximum(-x.upper, 0), jnp.maximum(-x.lower, 0))


def _finite_product(operation: Binary, a: Any, b: Any) -> Interval:
    if is_interval(a) and is_interval(b):
        return _product_by_signs(operation, a, b)
    if is_interval(a):
        return _finite_product(lambda u, v: operation(v, u), b, a)
    above, below = (part.lower for part in _positive_parts(a))
    return between(
        operation(above, b.lower) - operation(below, b.upper),
        operation(above, b.upper) - operation(below, b.lower),
    )


def _product_by_signs(operation: Binary, a: Value, b: Value) -> Interval:
    """Exact for each product in which at most one factor straddles zero."""
    (a_up, a_down), (b_up, b_down) = _positive_parts(a), _positive_parts(b)
    product = rising(operation)
    gains = rising(jnp.add)(product(a_up, b_up), product(a_down, b_down))
    return subtract(gains, rising(jnp.add)(product(a_up, b_down), product(a_down, b_up)))


def _saturating(operation: Binary, u: Array, v: Array) -> Array:
    """A bilinear operation on arrays with no negative entry, with `0 * inf = 0`."""

    def meets(mask: Array, other: Array) -> Array:
        return operation(mask.astype(u.dtype), other.astype(v.dtype)) > 0

    total = operation(*(jnp.where(jnp.isfinite(w), w, 0) for w in (u, v)))
    infinite = meets(jnp.isinf(u), v != 0) | meets(u != 0, jnp.isinf(v))
    missing = meets(jnp.isnan(u), jnp.ones_like(v)) | meets(jnp.ones_like(u), jnp.isnan(v))
    return jnp.where(missing, np.nan, jnp.where(infinite, np.inf, total))


def bilinear(operation: Binary, a: Value, b: Value) -> Interval:
    """The range of a sum of products of entries of `a` and of `b`."""
    unbounded = jnp.stack([~jnp.isfinite(bound).all() for bound in jax.tree.leaves((a, b))]).any()
    return lax.cond(
        eqxi.unvmap_any(unbounded),
        lambda: _product_by_signs(partial(_saturating, operation), lift(a), lift(b)),
        lambda: _finite_product(operation, a, b),
    )


def _dot(node: Node, a: Value, b: Value) -> Interval:
    a, b = jax.tree.map(lambda bound: jnp.asarray(bound, node.dtype), (a, b))
    return dot(a, b, node.params["dimension_numbers"])


def dot(a: Value, b: Value, dimensions: lax.DotDimensionNumbers) -> Interval:
    """`lax.dot_general` where `a`, `b` or both are intervals."""
    (a_sum, b_sum), (a_batch, b_batch) = dimensions
    batch = [a.shape[axis] for axis in a_batch]
    a_free = [n for axis, n in enumerate(a.shape) if axis not in (*a_sum, *a_batch)]
    b_free = [n for axis, n in enumerate(b.shape) if axis not in (*b_sum, *b_batch)]
    count = math.prod(a.shape) * math.prod(b_free)
    if count > (_MOST_PRODUCTS if is_interval(a) and is_interval(b) else _FEW_PRODUCTS):
        product = partial(lax.dot_general, dimension_numbers=dimensions, precision="highest")
        return bilinear(product, a, b)

    def arranged(x: Array, first: Sequence[int], summed: Sequence[int], free: list[int]) -> Array:
        others = [axis for axis in range(x.ndim) if axis not in (*first, *summed)]
        length = math.prod(x.shape[axis] for axis in summed)
        return x.transpose(*first, *others, *summed).reshape(*batch, *free, length)

    a = jax.tree.map(lambda x: arranged(x, a_batch, a_sum, a_free + [1] * len(b_free)), a)
    b = jax.tree.map(lambda x: arranged(x, b_batch, b_sum, [1] * len(a_free) + b_free), b)
    return rising(partial(jnp.sum, axis=-1))(multiply(a, b))


def matmul(a: Value, b: Value) -> Interval:
    """A matrix times a vector or a matrix."""
    return dot(a, b, (((1,), (0,)), ((), ())))


def _solve_one(a: Interval, b: Interval) -> Interval:
    """The Hansen-Bliek-Rohn enclosure, after multiplying by the inverse of the midpoint.

    See Ning and Kearfott, SIAM J. Numer. Anal. 34(4), 1997, theorem 2.2. It needs an
    H-matrix. If `a` may be singular the result is the whole space.
    """
    eye = jnp.eye(len(a), dtype=a.dtype)

    def inverse(matrix: Array) -> tuple[Array, Array]:
        usable = jnp.isfinite(jnp.linalg.inv(lax.stop_gradient(matrix))).all()
        usable &= jnp.isfinite(matrix).all()
        return jnp.linalg.inv(jnp.where(usable, matrix, eye)), usable

    preconditioner, regular = inverse(a.center)
    m, r = matmul(preconditioner, choose(regular, a, lift(eye))), matmul(preconditioner, b)
    size = absolute(m)
    comparison = jnp.where(eye > 0, size.lower, -size.upper)
    bound, invertible = inverse(comparison)
    # A positive vector with a positive image proves an M-matrix.
    witness = bound.sum(1)
    image = jnp.matmul(comparison, witness, precision="highest")
    regular &= invertible & (witness > 0).all() & (image > 0.5).all()
    bound = jnp.where(regular, jnp.maximum(bound, 0), eye)

    reach, diagonal = absolute(r).upper, jnp.diag(bound)[:, None]
    alpha = jnp.maximum(jnp.diag(comparison)[:, None] - 1 / diagonal, 0)
    beta = matmul(bound * (1 - eye) / diagonal, between(reach, reach)).upper
    top = between(r.lower - beta, r.upper + beta)
    bottom = between(jnp.diag(m.lower)[:, None] - alpha, jnp.diag(m.upper)[:, None] + alpha)
    x = with_finite_slopes(divide, {}, (top, bottom), lifted=True)
    return choose(is_empty(a).any(), EMPTY, choose(regular, x, WHOLE))


def solve_each(solve: Callable[..., Interval], node: Node, a: Value, b: Value) -> Interval:
    """The rule for a stack of linear systems, given `solve` for a single one."""
    for _ in node.shape[:-2]:
        solve = jax.vmap(solve)
    return solve(as_box(a), as_box(b))


RULES: dict[str, Callable[..., Interval]] = {
    "dot_general": _dot,
    "conv_general_dilated": lambda node, a, b: bilinear(partial(apply, node), a, b),
    "solve": partial(solve_each, _solve_one),
}
