"""Derivatives whose reverse mode is written out.

`jax.custom_vjp` would rule out forward mode, and `jax.custom_jvp` needs a tangent that JAX can
transpose. So the tangent is one linear operation, which comes with its own transpose.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, PyTree

from ..jax_internals import Primitive
from ..settings import own_settings

T = TypeVar("T")
Arrays = Sequence[Any]
Map = Callable[[Arrays, Arrays], Arrays]
"""A linear map of a vector, given residuals (values saved for it). It closes over no tracers."""


def with_derivative(function: Callable[..., T], rule: Callable[..., PyTree]) -> Callable[..., T]:
    """`function(inputs)`, where `rule(inputs, tangents)` gives its value and its tangent."""

    # JAX calls these later, when the caller's choice of precision is no longer in force.
    def value(inputs: Arrays) -> T:
        with own_settings():
            return function(inputs)

    def derivative(inputs: Arrays, tangents: Arrays) -> PyTree:
        with own_settings():
            return rule(*inputs, *tangents)

    custom = jax.custom_jvp(value)
    custom.defjvp(derivative, symbolic_zeros=True)
    return custom


def is_float(x: ArrayLike) -> bool:
    return jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact)


def perturbed(tangents: Arrays) -> list[int]:
    return [k for k, d in enumerate(tangents) if not isinstance(d, SymbolicZero) and is_float(d)]


def picked(values: Arrays, places: Sequence[int]) -> list[Any]:
    return [values[k] for k in places]


def replaced(values: Arrays, places: Sequence[int], others: Arrays) -> list[Any]:
    new = dict(zip(places, others, strict=True))
    return [new.get(k, x) for k, x in enumerate(values)]


def tangent_of(
    result: PyTree, forward: Map, backward: Map, residuals: Arrays, vector: Arrays
) -> PyTree:
    """The tangent of the pytree `result`. Those of its floats are the `linear_map` of `vector`."""
    floats = list(filter(is_float, jax.tree.leaves(result)))
    rest = iter(linear_map(forward, backward, residuals, vector, floats))
    return jax.tree.map(
        lambda y: next(rest) if is_float(y) else np.zeros(y.shape, jax.dtypes.float0), result
    )


def linear_map(
    forward: Map, backward: Map, residuals: Arrays, vector: Arrays, like: Arrays
) -> Arrays:
    """`forward(residuals, vector)`, which is shaped `like` this, with `backward` as its transpose.

    Only the one that is needed is ever traced.
    """
    shapes = tuple(ShapedArray(y.shape, y.dtype) for y in like)
    maps = {"forward": forward, "backward": backward}
    return _linear.bind(*residuals, *vector, **maps, count=len(residuals), shapes=shapes)


def _evaluate(*args: Array, forward: Map, count: int, **_: object) -> list[Any]:
    with own_settings():
        return list(forward(args[:count], args[count:]))


def _transpose(cotangents: Arrays, *args: Array, backward: Map, count: int, **_: object) -> Arrays:
    with own_settings():
        found = backward(args[:count], [ad.instantiate_zeros(y) for y in cotangents])
    pairs = zip(args[count:], found, strict=True)
    return [None] * count + [y if ad.is_undefined_primal(x) else None for x, y in pairs]


def _differentiate(args: Arrays, tangents: Arrays, **params: Any) -> tuple[Any, Any]:
    moving = [k for k, d in enumerate(tangents) if not isinstance(d, ad.Zero)]
    return jax.jvp(
        lambda *values: _evaluate(*replaced(args, moving, values), **params),
        picked(args, moving),
        picked(tangents, moving),
    )


def _batch(args: Arrays, axes: Any, forward: Map, backward: Map, count: int, shapes: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(args, axes, strict=True) if axis is not None)
    # Each member gets its own copy of a shared tangent, so that it has its own cotangent.
    vector = [
        jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args[count:], axes[count:], strict=True)
    ]

    def mapped(function: Map) -> Map:
        return lambda r, v: jax.vmap(function, (list(axes[:count]), 0))(list(r), list(v))

    like = [jax.ShapeDtypeStruct((size, *y.shape), y.dtype) for y in shapes]
    image = linear_map(mapped(forward), mapped(backward), args[:count], vector, like)
    return image, [0] * len(image)


_linear = Primitive("tira_jax_linear")
_linear.multiple_results = True
_linear.def_impl(_evaluate)
_linear.def_abstract_eval(lambda *_, shapes, **__: list(shapes))
mlir.register_lowering(_linear, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear] = _differentiate
ad.primitive_transposes[_linear] = _transpose
batching.primitive_batchers[_linear] = _batch
