"""Read a user's function as a program.

A function may read globals, closures and attributes, and only running it shows what it computes
now. It is therefore traced at every call. If the trace equals an earlier one, that one's program
is used again, and with it all the code that was compiled for it.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import traceback
from collections import OrderedDict
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_jaxpr
from jaxtyping import Array, ArrayLike, PyTree

from ... import jax_internals as internals
from ...interval import Interval, is_interval
from ...jax_internals import ClosedJaxpr
from .. import build, retracing
from ..graph import Node, Program
from ..lines import Lines
from .importer import captured_node, import_jaxpr
from .keys import Key
from .sparse import with_scipy_products
from .tables import with_tabled_divisors

_CACHE_SIZE = 256


class Recording:
    """A jaxpr. Functions that compute the same thing share one, so it hashes by identity.

    Its inputs are the jaxpr's, and then the constants that an outer `jit`, `vmap` or `grad`
    traces, which hold for one call only.
    """

    def __init__(self, closed: ClosedJaxpr, key: Key) -> None:
        self.key, self.lines = key, Lines(key.sources)
        self._jaxpr, consts = internals.open_jaxpr(closed)
        self._consts = [None if isinstance(value, Tracer) else value for value in consts]
        self._avals = [var.aval for var in self._jaxpr.invars]
        self._avals += [value.aval for value in consts if isinstance(value, Tracer)]

    def variables(self) -> tuple[Node, ...]:
        """New nodes to stand for the inputs."""
        return tuple(build.variable(aval.shape, aval.dtype) for aval in self._avals)

    def nodes(self, inputs: Sequence[Node]) -> list[Node]:
        """The nodes of the results, given those of the inputs."""
        args, consts = self._split(inputs, captured_node)
        return import_jaxpr(self._jaxpr, args, captured=consts)

    def evaluate(self, inputs: Sequence[ArrayLike]) -> list[Array]:
        pairs = zip(inputs, self._avals, strict=True)
        inputs = [
            x if jax.typeof(x).dtype == aval.dtype else jnp.asarray(x, aval.dtype)
            for x, aval in pairs
        ]
        args, consts = self._split(inputs, lambda value: value)
        return eval_jaxpr(self._jaxpr, consts, *args)

    @cached_property
    def program(self) -> Program:
        return program_of(self.nodes, self.variables())

    def _split(self, inputs: Sequence[Any], wrap: Callable[[Any], Any]) -> tuple[Any, list[Any]]:
        count = len(self._jaxpr.invars)
        traced = iter(inputs[count:])
        return inputs[:count], [next(traced) if v is None else wrap(v) for v in self._consts]


def program_of(
    outputs: Callable[[Sequence[Node]], Sequence[Node]], inputs: tuple[Node, ...]
) -> Program:
    """The program of a function of nodes, which is called again if a strict one is needed."""

    def make_strict() -> Program:
        with build.strictly():
            return Program(inputs, tuple(with_tabled_divisors(outputs(inputs))))

    return Program(inputs, tuple(outputs(inputs)), make_strict)


class Recorded(NamedTuple):
    """`recording` evaluated on `inputs` gives the leaves of an output shaped like `outputs`."""

    recording: Recording
    inputs: list[Any]
    outputs: PyTree


class Traced(NamedTuple):
    """`program` evaluated on `inputs` gives the leaves of an output shaped like `outputs`."""

    program: Program
    inputs: list[Any]
    outputs: PyTree


_recordings: OrderedDict[Key, Recording] = OrderedDict()
_lock = threading.RLock()


def trace(call: Callable[..., Any], data: PyTree, code: PyTree) -> Traced:
    """The program of `call(data, code)`, with inputs as for `record`."""
    recording, inputs, outputs = record(call, data, code)
    return Traced(recording.program, inputs, outputs)


def record(call: Callable[..., Any], data: PyTree, code: PyTree, bounded: bool = True) -> Recorded:
    """What `call(data, code)` computes now.

    Arrays and floats among the leaves of both pytrees become inputs, those of `data` first, so
    new numbers find the same recording. If the function needs a Python float as such, those are
    all built in instead. Integers always are: JAX's would overflow, and have no negative powers.

    In a function that is to be `bounded`, an `Interval` is one input, which it sees as an array.
    """
    leaves, tree = jax.tree.flatten((data, code), is_leaf=is_interval if bounded else None)
    arrays = [k for k, leaf in enumerate(leaves) if _is_array(leaf)]
    numbers = sorted(arrays + [k for k, leaf in enumerate(leaves) if type(leaf) is float])

    def attempt(dynamic: list[int]) -> Recorded:
        def flat(*values: Array) -> PyTree:
            filled = list(leaves)
            for k, value in zip(dynamic, values, strict=True):
                filled[k] = value
            with with_scipy_products():
                return call(*jax.tree.unflatten(tree, filled))

        closed, outputs = retracing.make_jaxpr(flat, [_abstract(leaves[k]) for k in dynamic])
        captured = [value for value in closed.consts if isinstance(value, Tracer)]
        inputs = [_copied(leaves[k]) for k in dynamic] + captured
        return Recorded(shared_recording(closed, bounded), inputs, outputs)

    if numbers != arrays:
        with contextlib.suppress(Exception):  # If the floats are not the cause, it comes again.
            return attempt(numbers)
    try:
        return attempt(arrays)
    except Exception as error:
        _explain(error)
        raise


def shared_recording(closed: ClosedJaxpr, bounded: bool = False) -> Recording:
    """The one recording for all jaxprs that are equal to this one."""
    key = Key(closed, with_rules=bounded)
    with _lock:
        recording = _recordings.get(key)
        if recording is None:
            key.keep()
            recording = _recordings[key] = Recording(closed, key)
            if len(_recordings) > _CACHE_SIZE:
                _recordings.popitem(last=False)
        _recordings.move_to_end(recording.key)
    recording.lines.latest = key.sources
    return recording


def _is_array(leaf: object) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "fiubc" and not isinstance(leaf, np.integer)
    return isinstance(leaf, jax.Array | Interval | jax.ShapeDtypeStruct)


def _abstract(leaf: object) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, Interval | jax.ShapeDtypeStruct):
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype)
    aval = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _copied(leaf: Any) -> Any:
    """A copy of a NumPy array. JAX may share its memory, and read it after the call returns."""
    if not isinstance(leaf, np.ndarray):
        return leaf
    copy = np.array(leaf, jax.typeof(leaf).dtype)
    if leaf.dtype.kind in "iu" and copy.dtype != leaf.dtype and (copy != leaf).any():
        raise ValueError(
            f"An array holds the integer {leaf[copy != leaf].flat[0]}, which does not fit in "
            f"{copy.dtype}. Pass floats, or turn on jax_enable_x64."
        )
    return copy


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
    (
        OverflowError,
        "has a Python number that is too large for the operation it is used in",
        "If it is an integer that meets an array, make it a float first: float(n) * x",
    ),
)


def _explain(error: BaseException) -> None:
    """Raise a plainer error if this one says that the function is not written in JAX."""
    for kind, cause, fix in _CAUSES:
        if isinstance(error, kind) or isinstance(error.__cause__, kind):
            raise TypeError(f"The function {cause}{user_line(error)}. {fix}.") from error


def user_line(error: BaseException) -> str:
    """Where in the user's own code an error arose, to go in a message."""
    packages = jax, np, sys.modules[__name__.partition(".")[0]]
    libraries = tuple(str(m.__file__).removesuffix("__init__.py") for m in packages)
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(libraries)]
    return f" ({own[-1].filename}:{own[-1].lineno})" if own else ""
