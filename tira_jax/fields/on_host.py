"""A function on rows of NumPy arrays, for callers that step in Python."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..compiling import quick_options
from ..program.graph import Node, Program
from ..program.operations import UFUNCS, apply, apply_now
from . import scalar_programs
from .dynamics import Dynamics
from .output import Output

Lanes = Callable[..., np.ndarray]
"""A function of the time, and of arrays that have a row for each run."""

_MOST_OPERATIONS = 48
"""Up to here NumPy takes no longer than a call of compiled code, and it compiles nothing."""
_ROWS = 2048
"""Of one call, where their number varies."""
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **UFUNCS,
    **{name: getattr(np, name) for name in "sin cos tan tanh exp log sqrt".split()},
    **dict.fromkeys(("integer_pow", "real_pow"), lambda x, y: x**y),
    **dict.fromkeys(("at_least", "at_most"), lambda x, _: x),
    "div": np.divide,
    "share": lambda a, b: a / (a + b),
}


def on_lanes(function: Dynamics | Output) -> Lanes:
    if isinstance(function, Dynamics) and (plain := _in_numpy(function)):
        return plain
    program, parameters = function.program, jax.device_put(function.parameters)
    clock, dtype = (node.dtype.type for node in program.inputs[:2])

    def evaluate(t: float, *rows: np.ndarray) -> np.ndarray:
        rows = tuple(x.astype(dtype, copy=False) for x in rows)
        return np.asarray(_compiled()(program, (clock(t),), rows, parameters), float)

    return evaluate


def at_own_times(output: Output) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """For arrays of times and of states that broadcast together."""
    program, parameters = output.program, jax.device_put(output.parameters)

    def evaluate(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        shape, count = x.shape[:-1], x[..., 0].size
        rows = np.broadcast_to(t, shape).ravel(), x.reshape(count, -1)
        index = (np.arange(-(-count // _ROWS) * _ROWS) % count).reshape(-1, _ROWS)
        t, x = (row.astype(node.dtype) for row, node in zip(rows, program.inputs, strict=False))
        found = [_compiled()(program, (), (t[k], x[k]), parameters) for k in index]
        return np.concatenate(found, dtype=float)[:count].reshape(*shape, -1)

    return evaluate


@cache
def _compiled() -> Callable[..., Array]:
    def on_rows(program: Program, shared: PyTree, rows: PyTree, parameters: list[Array]) -> Array:
        return jax.vmap(lambda row: program.evaluate(apply, [*shared, *row, *parameters])[0])(rows)

    return jax.jit(on_rows, static_argnums=0, compiler_options=quick_options())


def _in_numpy(f: Dynamics) -> Lanes | None:
    scalar = scalar_programs.strict_values(f.program)
    if scalar is None or scalar_programs.work(scalar) > _MOST_OPERATIONS:
        return None
    if not all(
        node.op in _IN_NUMPY or node.op in ("constant", "numbers", "element")
        for node in scalar.nodes
    ):
        return None

    def operate(node: Node, *args: Any) -> Any:
        if node.op in _IN_NUMPY:
            return _IN_NUMPY[node.op](*args, **node.params)
        return node.params["value"] if node.op == "constant" else apply_now(node, *args)

    moving = scalar.downstream(scalar.inputs[: len(scalar.inputs) - len(f.parameters)])
    if any(node.shape for node in moving):
        return None
    with np.errstate(all="ignore"):
        finish = scalar.stage(operate, list(map(np.asarray, f.parameters)))

    def evaluate(t: float, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        found = np.empty((len(scalar.outputs), len(x)))
        for k, row in enumerate(finish([np.float64(t), *x.T, *p.T])):
            found[k] = row
        return found.T

    return evaluate
