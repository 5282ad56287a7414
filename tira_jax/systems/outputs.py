"""Read a user's function of the time and the state: an output, or a safety margin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..checks import Numbers, accepts, is_traced
from ..fields.output import Output
from ..interval import is_interval, real_array
from ..layout import Layout, ShapeError, is_tree, read_tree
from ..program.analysis.signs import may_be_undefined
from ..program.analysis.undefined import seeing_undefined
from ..program.build import is_float
from ..program.reading.tracing import trace, user_line
from .reading import as_parameters, check_indices

Observer = Callable[[Array, PyTree], PyTree]
_Shapes = tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]
"""Those of the time and of the vector of states."""


def read_output(output: Observer | Numbers, shapes: _Shapes, x: Layout) -> tuple[Output, Layout]:
    """`output` is a function `(t, x)` or a matrix. The layout is that of its values."""
    if not callable(output):
        matrix = _matrix(output, shapes[1])
        return _read("output", _multiply, matrix, shapes, x), Layout(symbol="y")
    found = [Layout(symbol="y")]

    def call(data: tuple[Array, Array], output: Observer) -> Array:
        value = _called("output", x, data, output)
        if is_tree(value):
            leaves, found[0] = read_tree(value, "what output returned", "y")
            value = jnp.concatenate([jnp.ravel(leaf) for leaf in leaves] or [jnp.zeros(0)])  # pyright: ignore[reportArgumentType]
        return _as_vector(value).astype(data[1].dtype)

    return _read("output", call, output, shapes, x), found[0]


def by_mode(
    margin: Observer | Mapping[str, Observer], names: tuple[str, ...], shapes: _Shapes, x: Layout
) -> tuple[Observer, tuple[int, ...]]:
    """The margins of a hybrid system as one, and the mode of each entry, or -1 for all of them."""
    if not isinstance(margin, Mapping):
        return margin, (-1,) * read_margin(margin, shapes, x).size
    if (unknown := [name for name in margin if name not in names]) or not margin:
        fault = f"names the mode {unknown[0]!r}" if unknown else "names no mode"
        raise ValueError(f"margin {fault}, and the modes are {', '.join(map(repr, names))}.")
    sizes = [read_margin(own, shapes, x).size for own in margin.values()]
    modes = np.repeat([names.index(name) for name in margin], sizes)
    return lambda t, x: [own(t, x) for own in margin.values()], tuple(modes.tolist())


def read_margin(margin: Observer | Mapping[str, Observer], shapes: _Shapes, x: Layout) -> Output:
    if not callable(margin):
        raise TypeError(f"margin must be a function margin(t, x), but it is {margin!r}.")
    plain = _read("margin", partial(_call_margin, x), margin, shapes, x)
    if not may_be_undefined(plain.program):
        return plain

    def defined(data: tuple[Array, Array], margin: Observer) -> Array:
        """A margin that is undefined is not at least 0, and clipping to its domain hides that."""
        value = _call_margin(x, data, margin)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    found = _read("margin", defined, margin, shapes, x)
    decides = any(
        arg.partial for node in plain.program.nodes if not is_float(node) for arg in node.args
    )
    return replace(found, program=seeing_undefined(found.program)) if decides else found


def _read(
    name: str, call: Callable[..., Array], code: PyTree, shapes: _Shapes, x: Layout
) -> Output:
    if any(map(is_interval, jax.tree.leaves(code, is_interval))):
        raise TypeError(f"The fields of {name} are exact values, and cannot be Intervals.")
    try:
        program, inputs, _ = trace(call, shapes, code)
    except IndexError as error:
        raise ShapeError(
            f"{name} indexes beyond an array{user_line(error)}: {error}. The state has "
            f"{shapes[1].size} entries."
        ) from error
    check_indices(program, name, (x,))
    return Output(program, as_parameters(inputs[2:]))


def _matrix(output: Numbers, x: jax.ShapeDtypeStruct) -> Array:
    if is_interval(output) or is_tree(output):
        raise TypeError(f"output must be a function output(t, x) or a matrix, not {output!r}.")
    is_sparse = hasattr(output, "todense")
    matrix = real_array(output.todense() if is_sparse else output, "output")  # pyright: ignore[reportAttributeAccessIssue]
    if matrix.ndim not in (1, 2) or matrix.shape[-1] != x.size or not matrix.size:
        raise ShapeError(
            f"output has shape {matrix.shape}, but the state has {x.size} entries. Give a matrix "
            f"with {x.size} columns and a row for each output, or a function output(t, x)."
        )
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise ValueError("output holds NaN or an infinite number. Give a matrix of finite ones.")
    return matrix.astype(x.dtype).reshape(-1, x.size)


def _multiply(data: tuple[Array, Array], matrix: Array) -> Array:
    return matrix @ data[1]


def _called(name: str, x: Layout, data: tuple[Array, Array], function: Observer) -> PyTree:
    if not accepts(function, 2):
        raise TypeError(f"{name} must be a function {name}(t, x), even if it does not use t.")
    return function(data[0], x.unpack(data[1]))


def _as_vector(value: PyTree) -> Array:
    fix = "Return a number, a flat vector, a list of numbers, or a dict or NamedTuple of arrays."
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        shapes = jax.tree.map(jnp.shape, value)
        raise ShapeError(f"output returned {shapes} as shapes, not one vector. {fix}") from error
    if array.ndim > 1 or not array.size:
        raise ShapeError(f"output returned shape {array.shape}. {fix}")
    if jnp.iscomplexobj(array):
        raise TypeError("output must return real numbers. Split a complex one into two.")
    return array.ravel()


def _call_margin(x: Layout, data: tuple[Array, Array], margin: Observer) -> Array:
    parts = jax.tree.leaves(_called("margin", x, data, margin))
    value = jnp.concatenate([jnp.ravel(part) for part in parts] or [jnp.zeros(0)])
    if not jnp.issubdtype(value.dtype, jnp.floating) or not value.size:
        raise TypeError(
            f"margin must return numbers that are at least 0 where the state is safe, not "
            f"{value.dtype}{list(value.shape)}. For x[0] <= 2, return 2 - x[0]."
        )
    return value.astype(data[1].dtype)
