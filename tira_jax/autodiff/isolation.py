"""Keep a failure out of the gradients of everything else."""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, PyTree

from ..compiling import may_differentiate
from ..jax_internals import call_jaxpr, open_jaxpr
from .adjoints import (
    Arrays,
    is_float,
    linear_map,
    perturbed,
    picked,
    replaced,
    tangent_of,
    with_derivative,
)

T = TypeVar("T")


def isolated(function: Callable[[], T], run: Callable[..., Any] = operator.call) -> T:
    """`function()`, whose result adds nothing to a gradient if it is not used.

    Discarding a failed result is not enough: reverse mode multiplies its zero cotangent by the
    infinities met on the way, and the NaN would spoil every gradient that it is added to.
    Under `vmap` this holds for each member of the batch.

    `run` calls the function, and each pass of its derivative.
    """
    if not may_differentiate():
        return run(function)
    call, inputs = hoisted(function)

    def derivative(inputs: Arrays, tangents: Arrays) -> tuple[T, PyTree]:
        moving = perturbed(tangents)

        def floats(*values: Array) -> tuple[Arrays, T]:
            result = call(replaced(inputs, moving, values))
            return [y for y in jax.tree.leaves(result) if is_float(y)], result

        _, linear, result = run(
            lambda: jax.linearize(floats, *picked(inputs, moving), has_aux=True)
        )
        residuals, tree = jax.tree.flatten(linear)
        avals = map(jax.typeof, picked(inputs, moving))
        shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in avals]

        def forward(residuals: Arrays, vector: Arrays) -> Arrays:
            return run(lambda: jax.tree.unflatten(tree, residuals)(*vector))

        def backward(residuals: Arrays, vector: Arrays) -> Arrays:
            transpose = jax.linear_transpose(jax.tree.unflatten(tree, residuals), *shapes)
            return cleared(vector, run(lambda: transpose(list(vector))))

        return result, tangent_of(result, forward, backward, residuals, picked(tangents, moving))

    return with_derivative(lambda inputs: run(lambda: call(inputs)), derivative)(inputs)


def by_lane(tree: T, lanes: tuple[int, ...] = (), skip: Callable[[Any], bool] | None = None) -> T:
    """The same values, with no NaN in their cotangents. A scalar gets a copy for each of `lanes`.

    It does for one lane of a tile what `isolated` does for a whole result. So it goes on all that
    enters some work whose result may be discarded in some lanes.
    """

    def clean(x: Any) -> Any:
        if not isinstance(x, Tracer) or not is_float(x):
            return x
        return _cleaned(x if x.shape else jnp.broadcast_to(x, lanes))

    return jax.tree.map(clean, tree, is_leaf=skip) if may_differentiate() else tree


@jax.custom_jvp
def _cleaned(x: Array) -> Array:
    return x


@_cleaned.defjvp
def _cleaned_tangent(values: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    (tangent,) = linear_map(lambda _, d: d, _without_nan, [], tangents, values)
    return _cleaned(*values), tangent


def _without_nan(_: Arrays, cotangents: Arrays) -> Arrays:
    return [jnp.where(x == x, x, 0) for x in cotangents]


@jax.custom_jvp
def with_finite_tangent(x: Array) -> Array:
    """The same value. An entry of its tangent that is not finite counts as zero."""
    return x


@with_finite_tangent.defjvp
def _finite_tangent(values: Arrays, tangents: Arrays) -> tuple[Array, Array]:
    def finite(_: Arrays, vector: Arrays) -> Arrays:
        return [jnp.where(jnp.isfinite(x), x, 0) for x in vector]

    (tangent,) = linear_map(finite, finite, [], tangents, values)
    return with_finite_tangent(*values), tangent


def cleared(given: Arrays, found: Arrays) -> list[Array]:
    """The cotangents `found` from those `given`, with no NaN if all of those are zero."""
    used = reduce(jnp.logical_or, ((y != 0).any() for y in given), False)
    # Zeros are kept as they are, because a second derivative may pass through them.
    return [jnp.where(used | (x == x), x, 0) for x in found]


def hoisted(function: Callable[..., T], *args: PyTree) -> tuple[Callable[..., T], list[Any]]:
    """Trace `function` once: returns `(call, tracers)`, to be run as `call(tracers, *args)`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, constants = open_jaxpr(closed)
    traced = [k for k, x in enumerate(constants) if isinstance(x, Tracer)]
    values, tree = picked(constants, traced), jax.tree.structure(shapes)

    def evaluate(values: Arrays, *args: PyTree) -> Arrays:
        return eval_jaxpr(jaxpr, replaced(constants, traced, values), *jax.tree.leaves(args))

    # The first jaxpr may keep those tracers alive. Under `jit`, each transformation is done once.
    pure = jax.make_jaxpr(evaluate)(values, *args)
    call = jax.jit(lambda *args: jax.tree.unflatten(tree, call_jaxpr(pure, *jax.tree.leaves(args))))
    return call, values
