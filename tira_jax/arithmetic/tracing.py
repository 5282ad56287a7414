"""Read a user's function as a program, once for each function and set of shapes."""

from __future__ import annotations

import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import Tracer

from . import build, custom
from .graph import Program
from .importer import captured_node, import_jaxpr
from .interval import Interval, is_interval
from .jax_internals import open_jaxpr
from .snapshots import key_of, snapshot

_CACHE_SIZE = 256


class Traced(NamedTuple):
    """`program` evaluated on `inputs` gives the leaves of an output shaped like `outputs`."""

    program: Program
    inputs: list[Any]
    outputs: Any


class _Reading(NamedTuple):
    program: Program
    dynamic: tuple[int, ...]
    captured: list[Any]
    outputs: Any


_readings: OrderedDict[Hashable, _Reading | None] = OrderedDict()
_lock = threading.Lock()


def trace(call: Callable[..., Any], data: Any, code: Any) -> Traced:
    """The program of `call(data, code)`.

    Arrays, `Interval`s and floats among the leaves of both pytrees become inputs, those of
    `data` first, and so do the Python integers of `data`. New numbers thus reuse the
    program. If the function needs a Python number as such, they are all built in instead.
    """
    leaves, tree = jax.tree.flatten((data, code), is_leaf=is_interval)
    count = len(jax.tree.leaves(data, is_leaf=is_interval))
    arrays = tuple(k for k, leaf in enumerate(leaves) if _is_array(leaf))
    numbers = tuple(
        k
        for k, leaf in enumerate(leaves)
        if _is_array(leaf) or type(leaf) is float or (type(leaf) is int and k < count)
    )

    def current_key(dynamic: tuple[int, ...]) -> Hashable:
        return call, tree, _signature(leaves, dynamic), custom.primitive_rules(), _settings()

    for dynamic in (numbers, arrays):
        key = current_key(dynamic)
        with _lock:
            known, reading = key in _readings, _readings.get(key)
        if not known:
            try:
                reading = _read(call, leaves, tree, dynamic)
            except Exception as error:
                if dynamic == arrays:
                    _explain(error)
                    raise
            # A function may change what it can reach, as one that counts its calls does.
            key = current_key(dynamic)
        if reading is None or not reading.captured:
            _remember(key, reading)
        if reading is not None:
            inputs = [leaves[k] for k in reading.dynamic]
            return Traced(reading.program, inputs + reading.captured, reading.outputs)
    raise AssertionError("the last attempt returns or raises")


def _settings() -> Hashable:
    return jax.dtypes.canonicalize_dtype(np.float64)


def _remember(key: Hashable, reading: _Reading | None) -> None:
    with _lock:
        _readings[key] = reading
        _readings.move_to_end(key)
        if len(_readings) > _CACHE_SIZE:
            _readings.popitem(last=False)


def _is_array(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiubc"
    return isinstance(leaf, jax.Array | Interval | jax.ShapeDtypeStruct)


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, Interval | jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _signature(leaves: Sequence[Any], dynamic: Sequence[int]) -> Hashable:
    chosen = set(dynamic)
    keys = tuple(_abstract(x) if k in chosen else key_of(x) for k, x in enumerate(leaves))
    return keys, snapshot(x for k, x in enumerate(leaves) if k not in chosen)


def _read(
    call: Callable[..., Any], leaves: list[Any], tree: Any, dynamic: tuple[int, ...]
) -> _Reading:
    def flat(*values: Any) -> Any:
        filled = list(leaves)
        for k, value in zip(dynamic, values, strict=True):
            filled[k] = value
        return call(*jax.tree.unflatten(tree, filled))

    shapes = [_abstract(leaves[k]) for k in dynamic]
    closed, outputs = jax.make_jaxpr(flat, return_shape=True)(*shapes)
    inputs = [build.variable(shape.shape, shape.dtype) for shape in shapes]
    # Values that an outer transformation traces are inputs too, valid for this call only.
    outer = {
        k: build.variable(value.shape, value.dtype)
        for k, value in enumerate(closed.consts)
        if isinstance(value, Tracer)
    }
    consts = [outer.get(k) or captured_node(value) for k, value in enumerate(closed.consts)]
    jaxpr, every_input = open_jaxpr(closed)[0], (*inputs, *outer.values())

    def make_strict() -> Program:
        with build.strictly():
            return Program(every_input, tuple(import_jaxpr(jaxpr, inputs, captured=consts)))

    program = Program(every_input, tuple(import_jaxpr(jaxpr, inputs, captured=consts)), make_strict)
    return _Reading(program, dynamic, [closed.consts[k] for k in outer], outputs)


_CAUSES = (
    (
        jax.errors.TracerBoolConversionError,
        "uses a Python `if`, `while`, `and`, `or`, `min` or `max` on a value that varies",
        "Use jnp.where, jnp.minimum, jnp.maximum or jax.lax.cond",
    ),
    (
        jax.errors.TracerArrayConversionError,
        "passes a value that varies to NumPy",
        "Use jax.numpy (jnp) in place of numpy, also for the arrays it indexes",
    ),
    (
        jax.errors.TracerIntegerConversionError,
        "uses a value that varies as a Python integer",
        "Index a jnp array in place of a list, or use jax.lax.switch",
    ),
    (
        jax.errors.ConcretizationTypeError,
        "needs a value that varies as a Python number, as `math`, `float` and NumPy arrays do",
        "Use jax.numpy (jnp) in place of math and numpy",
    ),
)


def _explain(error: BaseException) -> None:
    """Raise a plainer error if this one says that the function is not written in JAX."""
    for kind, cause, fix in _CAUSES:
        if isinstance(error, kind) or isinstance(error.__cause__, kind):
            raise TypeError(f"The function {cause}{user_line(error)}. {fix}.") from error


def user_line(error: BaseException) -> str:
    """Where in the user's own code an error arose, to go in a message."""
    libraries = tuple(str(m.__file__).removesuffix("__init__.py") for m in (jax, np))
    libraries += (__file__.removesuffix("tracing.py")[: -len("arithmetic/")],)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    return f" ({own[-1].filename}:{own[-1].lineno})" if own else ""
