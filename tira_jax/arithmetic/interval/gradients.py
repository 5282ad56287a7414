"""Keep the gradients of bounds finite.

Rules compute several cases and select one, and so do users. Reverse mode multiplies the
zero cotangent of an unused case by its slope, which gives NaN if that slope is infinite.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, PyTree

from ...autodiff.adjoints import Arrays, is_float, perturbed, picked, replaced, with_derivative
from ...interval import lift
from .bounds import Value


def finite_or_zero(x: Array) -> Array:
    """A slope, or zero if it is not finite."""
    return jnp.where(jnp.isfinite(x), x, 0)


@jax.custom_jvp
def product(a: Array, b: Array) -> Array:
    """`a * b`, with each slope that is not finite taken as zero."""
    return a * b


def _product_tangent(args: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    result = product(*args)
    terms = (tangents[k] * finite_or_zero(args[1 - k]) for k in perturbed(tangents))
    return result, sum(terms, jnp.zeros_like(result))


product.defjvp(_product_tangent, symbolic_zeros=True)


def at_finite_arguments(function: Callable[..., Value], args: Sequence[Value]) -> Any:
    """Call a function of arrays, with its derivative taken where all entries are finite."""
    leaves, tree = jax.tree.flatten(args)
    traced = [k for k, x in enumerate(leaves) if isinstance(x, Tracer)]
    fixed = replaced(leaves, traced, [None] * len(traced))

    def plain(values: Arrays) -> PyTree:
        return function(*jax.tree.unflatten(tree, replaced(fixed, traced, values)))

    def derivative(values: Arrays, tangents: Arrays) -> tuple[Any, Any]:
        moving, near = perturbed(tangents), list(map(_moderate, values))

        def along(*moved: Array) -> PyTree:
            return plain(replaced(near, moving, moved))

        return plain(values), jax.jvp(along, picked(near, moving), picked(tangents, moving))[1]

    return with_derivative(plain, derivative)(picked(leaves, traced)) if traced else function(*args)


def _moderate(x: Array) -> Array:
    if not is_float(x):
        return x
    large = float(jnp.finfo(x.dtype).max) ** 0.25
    return jnp.nan_to_num(x, posinf=large, neginf=-large)


def with_finite_slopes(
    function: Callable[..., Value],
    params: Mapping[str, Hashable],
    args: Sequence[Value],
    lifted: bool = False,
) -> Any:
    """Call an elementwise function, with each slope that is not finite taken as zero.

    With `lifted`, exact arguments reach it as intervals.
    """
    return _guarded(function, tuple(params.items()), lifted)(*args)


@cache
def _guarded(function: Callable[..., Value], params: Any, lifted: bool) -> Callable[..., Any]:
    def plain(*args: Value) -> PyTree:
        shape = jnp.broadcast_shapes(*(leaf.shape for leaf in jax.tree.leaves(args)))
        result = function(*(map(lift, args) if lifted else args), **dict(params))
        return jax.tree.map(lambda bound: jnp.broadcast_to(bound, shape), result)

    guarded = jax.custom_jvp(plain)

    @cache
    def slopes_by(k: int) -> Callable[..., Any]:
        def slopes(*args: Value) -> PyTree:
            leaves, tree = jax.tree.flatten(args)

            def along(leaf: Array) -> PyTree:
                return plain(*jax.tree.unflatten(tree, replaced(leaves, [k], [leaf])))

            _, slope = jax.jvp(along, [leaves[k]], [jnp.ones_like(leaves[k])])
            return jax.tree.map(finite_or_zero, slope)

        # A method that works with slopes is differentiated once more.
        return _guarded(slopes, (), False)

    def derivative(args: Arrays, tangents: Arrays) -> tuple[Any, Any]:
        result, tangents = guarded(*args), jax.tree.leaves(tangents)
        total = jax.tree.map(jnp.zeros_like, result)
        for k in perturbed(tangents):
            slopes = slopes_by(k)(*args)
            total = jax.tree.map(lambda sum_, s, d=tangents[k]: sum_ + s * d, total, slopes)
        return result, total

    guarded.defjvp(derivative, symbolic_zeros=True)
    # Under `jit`, a rule is traced once for each set of shapes and not once for each use.
    return jax.jit(guarded)
