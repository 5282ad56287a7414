"""Compute in float64 within a program whose floats are float32.

JAX narrows every float64 outside `jax.enable_x64`, and `vmap` and `grad` come to a traced function
after that block has ended. So the function is one operation, and each of its rules opens the block
again.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.interpreters import batching, mlir
from jaxtyping import PyTree

from ..compiling import differentiating
from ..jax_internals import ClosedJaxpr, Primitive, call_jaxpr
from ..settings import own_settings
from .adjoints import Arrays, is_float, perturbed, picked, replaced, tangent_of, with_derivative

T = TypeVar("T")


def with_x64(function: Callable[..., T], *args: PyTree) -> T:
    """`function(*args)` with float64 allowed. It must not close over traced values, and its
    results must be arrays of the narrow types again."""
    leaves, tree = jax.tree.flatten(args)
    places = [
        k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array) or eqx.is_array(leaf)
    ]
    others = replaced(leaves, places, [None] * len(places))

    def flat(arrays: Arrays) -> T:
        return function(*jax.tree.unflatten(tree, replaced(others, places, arrays)))

    def derivative(arrays: Arrays, tangents: Arrays) -> tuple[T, PyTree]:
        moving = perturbed(tangents)

        def floats(arrays: Arrays, *values: Any) -> Arrays:
            return list(filter(is_float, jax.tree.leaves(flat(replaced(arrays, moving, values)))))

        @differentiating(True)
        def forward(arrays: Arrays, vector: Arrays) -> Arrays:
            return jax.jvp(partial(floats, arrays), picked(arrays, moving), list(vector))[1]

        @differentiating(True)
        def backward(arrays: Arrays, vector: Arrays) -> Arrays:
            return jax.vjp(partial(floats, arrays), *picked(arrays, moving))[1](list(vector))

        result, maps = run(arrays), (partial(with_x64, f) for f in (forward, backward))
        return result, tangent_of(result, *maps, arrays, picked(tangents, moving))  # pyright: ignore[reportCallIssue]

    run = with_derivative(partial(_bound, flat), derivative)
    return run([jax.numpy.asarray(x) for x in picked(leaves, places)])


def _bound(function: Callable[[Arrays], T], arrays: Arrays) -> T:
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
    with jax.enable_x64(True), differentiating(False), own_settings():
        closed, results = jax.make_jaxpr(function, return_shape=True)(shapes)
    return jax.tree.unflatten(
        jax.tree.structure(results), _wide.bind(*arrays, traced=_Kept(closed))
    )


class _Kept:
    """JAX looks into a parameter that is a jaxpr, and would narrow what it finds."""

    def __init__(self, closed: ClosedJaxpr) -> None:
        self.closed = closed

    def __call__(self, *arrays: Any) -> Arrays:
        return call_jaxpr(self.closed, *arrays)


def _evaluate(*arrays: Any, traced: _Kept) -> Arrays:
    with jax.enable_x64(True):
        return jax.jit(traced)(*arrays)


def _lower(context: Any, *arrays: Any, traced: _Kept) -> Any:
    with jax.enable_x64(True):
        return mlir.lower_fun(traced, multiple_results=True)(context, *arrays)


def _batch(arrays: Arrays, axes: Any, traced: _Kept) -> tuple[Arrays, list[int]]:
    results = _bound(lambda arrays: jax.vmap(traced, tuple(axes))(*arrays), arrays)
    return results, [0] * len(results)


_wide = Primitive("tira_jax_with_x64")
_wide.multiple_results = True
_wide.def_impl(_evaluate)
_wide.def_abstract_eval(lambda *_, traced: traced.closed.out_avals)
mlir.register_lowering(_wide, _lower)
batching.primitive_batchers[_wide] = _batch
