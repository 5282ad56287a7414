"""Tell XLA on the CPU which operations share a loop, and which loops share a function.

It copies a cheap operation into every loop that reads its result, and a loop that reads a
concatenation in this way does not vectorise: `once` prevents that. And it starts each loop from an
interpreter, which takes longer than a narrow tile's work: `in_one_kernel` prevents that. Neither
changes a value, and on other platforms they do nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.core import Tracer, eval_jaxpr
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .jax_internals import HAS_ONE_KERNEL, ONE_KERNEL, Primitive, open_jaxpr

T = TypeVar("T")
_FREE = frozenset("broadcast_in_dim call constant func reshape return slice".split())
_PLAIN = _FREE.union(
    """abs acos acosh add and asin asinh atan atan2 atanh bitcast_convert case cbrt ceil clamp
    compare concatenate convert cosh cosine divide dynamic_slice dynamic_update_slice erf erfc
    exponential exponential_minus_one floor gather iota is_finite log log_plus_one logistic maximum
    minimum multiply negate not or pad power reduce remainder reverse round_nearest_afz
    round_nearest_even rsqrt select sign sine sinh sqrt square subtract tan tanh transpose while
    xor""".split()
)
"""Operations that need neither a library nor XLA's runtime."""
_LONGEST_KERNEL = 8000
"""In operations. The time to compile one function grows far faster than its length."""
_LONGEST_SUM = 1024
"""XLA may hand a longer one to a library."""


def once(tree: T) -> T:
    """The same arrays, computed once and written to memory. So are their derivatives."""
    return jax.tree.map(_once.bind, tree)


def joined_once(parts: Sequence[Array], axis: int = 0) -> Array:
    """A concatenation that is a plain copy, apart from the kernels before and after it."""
    parts = [part for part in parts if part.size] or parts[:1]
    return once(jnp.concatenate(once(parts), axis)) if len(parts) > 1 else parts[0]


def stacked_once(rows: Sequence[Array], axis: int = 0) -> Array:
    return joined_once([jnp.expand_dims(row, axis) for row in rows], axis)


@jax.jit
def _same(x: Array) -> Array:
    return x


def _through_a_call(x: Array) -> Array:
    """`lax.optimization_barrier` is removed too soon in JAX 0.10, but such a call stays."""
    with set_xla_metadata(inlineable="false"):
        return _same(x)


_once = Primitive("tira_jax_once")
_once.def_impl(lambda x: x)
_once.def_abstract_eval(lambda x: x)
ad.deflinear2(_once, lambda cotangent, _: [_once.bind(cotangent)])
batching.defvectorized(_once)
mlir.register_lowering(_once, lambda _, x: [x])
mlir.register_lowering(_once, mlir.lower_fun(_through_a_call, False), platform="cpu")


def in_one_kernel(function: Callable[[], T]) -> T:
    """`function()`, as one compiled function if all its operations allow that.

    Under `vmap`, and where a derivative is taken, it is the plain function.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()
    jaxpr, constants = open_jaxpr(closed)
    fixed = [None if isinstance(x, Tracer) else x for x in constants]
    traced = [x for x in constants if isinstance(x, Tracer)]

    def run(*values: Array) -> list[Array]:
        rest = iter(values)
        return eval_jaxpr(jaxpr, [next(rest) if x is None else x for x in fixed])

    plain = jaxpr.effects or not (traced and HAS_ONE_KERNEL)
    found = run(*traced) if plain else _kernel.bind(*traced, run=run, like=tuple(closed.out_avals))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def _inline(*args: Array, run: Callable[..., list[Array]], **_: object) -> list[Array]:
    return run(*args)


def _as_call(*args: Array, run: Callable[..., list[Array]], **_: object) -> list[Array]:
    # XLA aborts on an argument that nothing reads, so each is a result too.
    return jax.jit(lambda *args: (run(*args), args), keep_unused=True)(*args)[0]


def _lower_on_cpu(context: Any, *args: Any, **params: Any) -> Any:
    results = mlir.lower_fun(_as_call, True)(context, *args, **params)
    place: Any = ir.InsertionPoint.current
    made = (op.operation for op in place.block.operations)
    *_, call = (op for op in made if op.name == "func.call")
    length = _length(call, context.module_context.symbol_table, {})
    if length <= _LONGEST_KERNEL:
        attributes: Any = {key: ir.StringAttr.get(value) for key, value in ONE_KERNEL.items()}
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return results


def _length(op: Any, functions: Any, known: dict[str, float]) -> float:
    """The operations in an operation of MLIR, or infinity if one of them is not plain."""
    name = op.name.partition(".")[2]
    if name not in _PLAIN:
        return math.inf
    if name == "reduce":
        kind = ir.RankedTensorType(op.operands[0].type)
        if math.prod(kind.shape) > _LONGEST_SUM and str(kind.element_type) != "i1":
            return math.inf
    if name == "call":
        if (callee := op.attributes["callee"].value) not in known:
            known[callee] = _length(functions[callee].operation, functions, known)
        return known[callee]
    inner = (x for region in op.regions for block in region.blocks for x in block.operations)
    return (name not in _FREE) + sum(_length(x.operation, functions, known) for x in inner)


def _batch(args: Sequence[Array], axes: Any, **params: Any) -> tuple[list[Array], list[int]]:
    """Under `vmap` the lanes are no longer the last axis, so there is little to gain."""
    found = jax.vmap(params["run"], tuple(axes))(*args)
    return found, [0] * len(found)


def _differentiate(args: Sequence[Array], tangents: Sequence[Any], **params: Any) -> Any:
    return jax.jvp(params["run"], tuple(args), tuple(map(ad.instantiate_zeros, tangents)))


_kernel = Primitive("tira_jax_kernel")
_kernel.multiple_results = True
_kernel.def_impl(_inline)
_kernel.def_abstract_eval(lambda *_, like, **__: list(like))
ad.primitive_jvps[_kernel] = _differentiate
batching.primitive_batchers[_kernel] = _batch
mlir.register_lowering(_kernel, mlir.lower_fun(_inline, True))
mlir.register_lowering(_kernel, _lower_on_cpu, platform="cpu")
