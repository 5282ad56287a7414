"""A float32 program as a float64 one. Its value in real numbers stays the same."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from .. import build
from ..graph import Node, Program
from ..operations import ARRAYWISE, BILINEAR, ELEMENTWISE, LINEAR

_NARROW, _WIDE = np.dtype("float32"), np.dtype("float64")
_KNOWN = frozenset({*ELEMENTWISE, *LINEAR, *BILINEAR, *ARRAYWISE, "constant", "iota"})
_PORTABLE = _KNOWN.difference(["is_finite", "is_nan", "open_ended"])
"""Others hold code for one dtype, or look at overflow, which is not the same in the two."""


@lru_cache(maxsize=256)
def in_float64(program: Program, margin: bool = False) -> Program | None:
    """It is strict as it stands. None if the program's meaning may depend on its dtype.

    A `margin` tests for NaN to find where it is undefined in real numbers.
    """
    strict, tests = program.strict, ("is_nan", "open_ended") * margin
    if not all(_is_portable(node) or node.op in tests for node in strict.nodes):
        return None
    inputs = tuple(build.variable(x.shape, _wider(x.dtype), x.partial) for x in strict.inputs)
    with build.strictly():
        wide = Program(inputs, tuple(strict.evaluate(_widened, inputs)))
    return Program(inputs, wide.outputs, lambda: wide)


def _is_portable(node: Node) -> bool:
    if node.op == "interp":
        # `jnp.interp` takes a gap between knots for a step if it is short for the dtype.
        knots = build.value_of(node.args[1])
        return knots is not None and bool((np.diff(knots) > 4 * np.finfo(_NARROW).eps ** 2).all())
    is_other_float = build.is_float(node) and node.dtype != _NARROW
    return node.op in _PORTABLE and not is_other_float


def _wider(value: Any) -> Any:
    return _WIDE if isinstance(value, np.dtype) and value == _NARROW else value


def _widened(node: Node, *args: Node) -> Node:
    dtype = _WIDE if node.dtype == _NARROW else node.dtype
    if node.op == "constant":
        return build.constant(node.params["value"], dtype, node.shape)
    params = {name: _wider(value) for name, value in node.params.items()}
    return build.emit(node.op, args, node.shape, dtype, params, node.primitive, node.source)
