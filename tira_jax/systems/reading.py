"""Read a system's `f`, and say what is wrong with it if it cannot be used."""

from __future__ import annotations

import inspect
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..arithmetic.build import constant, number
from ..arithmetic.graph import Program
from ..arithmetic.interval import is_interval
from ..arithmetic.tracing import trace, user_line
from .dynamics import Dynamics
from .structure import with_constants
from .system import AbstractSystem

_BUILD_IN_INDICES_ABOVE = 64


class _ShapeError(ValueError):
    """`f` does not fit the shapes of `x` and `p`."""


def read_dynamics(
    system: AbstractSystem, x: tuple[int, ...], p: tuple[int, ...], dtype: Any, args: Any
) -> Dynamics:
    """The dynamics for states and inputs that come in batches of shapes `x` and `p`."""
    if not isinstance(system, AbstractSystem):
        raise TypeError(
            f"Expected a system, but got {system!r}. Wrap the dynamics in ContinuousSystem(f) "
            "or DiscreteSystem(f)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the extra arguments of f: write args=(value,).")
    if any(map(is_interval, jax.tree.leaves((system.f, args), is_leaf=is_interval))):
        raise TypeError("args and the fields of f are exact values. Put what is uncertain in p.")
    time = jax.ShapeDtypeStruct((), time_dtype(system, dtype))
    shapes = (time, *(jax.ShapeDtypeStruct(shape[-1:], dtype) for shape in (x, p)))
    try:
        program, inputs, _ = trace(_call, (*shapes, tuple(args)), system.f)
        check_indices(program, "f", "xp")
    except (_ShapeError, IndexError, ValueError, TypeError) as error:
        for name, shape in (("x0", x), ("p", p)):
            if len(shape) > 1 and shape[-1] == 1 and not str(error).startswith(("The f", "f must")):
                raise ValueError(
                    f"{name} has shape {shape}, which is a batch of boxes with one entry each, and "
                    f"f does not fit that ({error}) If it is a column vector, flatten it to shape "
                    f"({shape[-2]},)."
                ) from error
        if isinstance(error, IndexError):
            raise ValueError(
                f"f indexes beyond an array{user_line(error)}: {error}. {_sizes(x[-1], p[-1])}"
            ) from error
        raise
    parameters = inputs[3:]
    if x[-1] > _BUILD_IN_INDICES_ABOVE and any(map(_is_index_array, parameters)):
        # The pattern of a graph's dynamics lies in its edges, so they must be constants.
        fixed = tuple(
            constant(v, jax.typeof(v).dtype) if _is_index_array(v) else None for v in parameters
        )
        program = with_constants(program, fixed)
        parameters = [v for v, node in zip(parameters, fixed, strict=True) if node is None]
    return Dynamics(program, [jnp.asarray(v) for v in parameters])


def _is_index_array(value: Any) -> bool:
    array = isinstance(value, jax.Array | np.ndarray) and not isinstance(value, Tracer)
    return array and value.size > 1 and jnp.issubdtype(value.dtype, jnp.integer)


def time_dtype(system: AbstractSystem, dtype: Any) -> Any:
    return jax.dtypes.canonicalize_dtype(int) if system.discrete else dtype


def _sizes(n: int, m: int) -> str:
    advice = "Give reach an input box p." if m == 0 else "Check them against f."
    return f"Here x has length {n} and p has length {m}. {advice}"


def _call(data: Any, f: Any) -> Any:
    t, x, p, args = data
    _check_signature(f, len(args))
    output = f(t, x, p, *args)
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        raise _ShapeError(
            f"f returned {jax.tree.map(jnp.shape, output)} as shapes, which is not one vector. "
            "Return an array, or a list of scalars, with one entry for each state."
        ) from error
    if jnp.iscomplexobj(value):
        raise TypeError("f must return real numbers. Split a complex state into two real ones.")
    if value.shape != x.shape and not (value.shape == () and x.shape == (1,)):
        raise _ShapeError(
            f"f returned shape {value.shape} for a state of shape {x.shape}. Return a flat vector "
            "with one entry for each state, or give an x0 of the right length."
        )
    return value.astype(x.dtype).reshape(x.shape)


def accepts(function: Any, count: int) -> bool:
    """Whether a function takes so many positional arguments, or has no signature to tell."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*[None] * count)
    except TypeError:
        return False
    return True


def _check_signature(f: Any, extra: int) -> None:
    if not accepts(f, 3 + extra):
        raise TypeError(
            f"f must have the signature f(t, x, p{', *args' if extra else ''}), even if it does "
            f"not use them all. It takes {inspect.signature(f)}, and is called with {3 + extra} "
            "arguments. Pass any further ones to reach as args=(...)."
        )


@lru_cache(maxsize=256)
def check_indices(program: Program, function: str, names: str) -> None:
    """JAX clamps a constant index that is out of bounds, which would bound the wrong system."""
    vectors = dict(zip(program.inputs[1:], names, strict=False))
    for node in program.nodes:
        if node.op == "dynamic_slice" and node.args[0] in vectors and node.shape == (1,):
            index, vector = number(node.args[1]), node.args[0]
            if index is not None and not 0 <= index < vector.size:
                raise _ShapeError(
                    f"{function} reads beyond the end of {vectors[vector]}: {vectors[vector]} has "
                    f"length {vector.size}. Check the index against the boxes."
                )
