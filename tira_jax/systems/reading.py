"""Read a system's `f`, and say what is wrong with it if it cannot be used."""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from ..arithmetic.build import constant, number
from ..arithmetic.graph import Program
from ..arithmetic.interval import is_interval
from ..arithmetic.tracing import trace, user_line
from .calls import ShapeError, call_dynamics
from .closed_loop import ClosedLoop
from .dynamics import Dynamics
from .structure import with_constants
from .switched import AbstractSwitchedSystem
from .system import AbstractSystem

_BUILD_IN_INDICES_ABOVE = 64


_CALLS = {name: partial(call_dynamics, name) for name in ("f", "jump")}


def read_dynamics(
    system: AbstractSystem, x: tuple[int, ...], p: tuple[int, ...], dtype: Any, args: Any
) -> Dynamics:
    """The dynamics for states and inputs that come in batches of shapes `x` and `p`."""
    _check(system, args)
    if system.switches:
        raise TypeError(
            f"This needs one f that holds at all times, and this {type(system).__name__} switches. "
            "reach, tube, refine, verify, compare and sweep accept it."
        )
    return _read_whole(system, x, p, (time_dtype(system, dtype), dtype), args)


def read_switched(
    system: AbstractSwitchedSystem, x: tuple[int, ...], p: tuple[int, ...], dtype: Any, args: Any
) -> tuple[Dynamics, Dynamics]:
    """The dynamics between switches, and the map at them. Their state includes what is held."""
    _check(system, args)
    dtypes = time_dtype(system, dtype), dtype
    parts = system.parts(jax.ShapeDtypeStruct(x[-1:], dtype), jax.ShapeDtypeStruct((), dtypes[0]))
    if parts.held:
        # JAX would clamp an index beyond `x`, and that shows only where `x` is the whole state.
        _read_whole(system, x, p, dtypes, args)
    z = (*x[:-1], x[-1] + parts.held)
    return _read("f", parts.flow, z, p, dtypes, args), _read("jump", parts.jump, z, p, dtypes, args)


def _check(system: AbstractSystem, args: Any) -> None:
    if not isinstance(system, AbstractSystem):
        raise TypeError(
            f"Expected a system, but got {system!r}. Wrap the dynamics in ContinuousSystem(f) "
            "or DiscreteSystem(f)."
        )
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the extra arguments of f: write args=(value,).")


def _shapes(x: tuple[int, ...], p: tuple[int, ...], dtypes: tuple[Any, Any]) -> tuple[Any, ...]:
    time = jax.ShapeDtypeStruct((), dtypes[0])
    return time, *(jax.ShapeDtypeStruct(shape[-1:], dtypes[1]) for shape in (x, p))


def _read_whole(
    system: AbstractSystem,
    x: tuple[int, ...],
    p: tuple[int, ...],
    dtypes: tuple[Any, Any],
    args: Any,
) -> Dynamics:
    dynamics = _read("f", system.dynamics, x, p, dtypes, args)
    if isinstance(system, ClosedLoop):
        check_indices(system.open_loop(*_shapes(x, p, dtypes), args=tuple(args)), "f", "xpu")
    return dynamics


def _read(
    name: str, f: Any, x: tuple[int, ...], p: tuple[int, ...], dtypes: tuple[Any, Any], args: Any
) -> Dynamics:
    if any(map(is_interval, jax.tree.leaves((f, args), is_leaf=is_interval))):
        raise TypeError("args and the fields of f are exact values. Put what is uncertain in p.")
    try:
        program, inputs, _ = trace(_CALLS[name], (*_shapes(x, p, dtypes), tuple(args)), f)
        check_indices(program, name, "xp")
    except (IndexError, ValueError, TypeError) as error:
        for box, shape in (("x0", x), ("p", p)):
            if len(shape) > 1 and shape[-1] == 1 and not str(error).startswith(("The f", "f must")):
                raise ValueError(
                    f"{box} has shape {shape}, which is a batch of boxes with one entry each, and "
                    f"f does not fit that ({error}) If it is a column vector, flatten it to shape "
                    f"({shape[-2]},)."
                ) from error
        if isinstance(error, IndexError):
            raise ValueError(
                f"{name} indexes beyond an array{user_line(error)}: {error}. {_sizes(x[-1], p[-1])}"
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


@lru_cache(maxsize=256)
def check_indices(program: Program, function: str, names: str) -> None:
    """JAX clamps a constant index that is out of bounds, which would bound the wrong system."""
    vectors = dict(zip(program.inputs[1:], names, strict=False))
    for node in program.nodes:
        if node.op == "dynamic_slice" and node.args[0] in vectors and node.shape == (1,):
            index, vector = number(node.args[1]), node.args[0]
            if index is not None and not 0 <= index < vector.size:
                raise ShapeError(
                    f"{function} reads beyond the end of {vectors[vector]}: {vectors[vector]} has "
                    f"length {vector.size}. Check the index."
                )
