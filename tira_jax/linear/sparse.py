"""The matrix of a large affine function, as SciPy's sparse arrays. It is read on the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import eval_context
from scipy import sparse

from ..arithmetic.rounded import rounded
from ..arithmetic.rounded.outward import normal
from ..interval import Interval, between, is_interval
from ..program.analysis import dependency
from ..program.analysis.affinity import terms_of_sum
from ..program.analysis.widening import in_float64
from ..program.build import EXACT, is_float
from ..program.graph import Node, Program
from ..program.operations import BILINEAR, SUMS, apply_now

_EPS = float(np.finfo(np.float64).eps)
_MOST_ENTRIES = 2**27


class NotSparseError(Exception):
    """The function has too many entries, or an operation whose entries are not known."""


class Sparse(NamedTuple):
    """The matrices within `radius` of `center`. The last column holds the constant terms."""

    center: Any
    radius: Any


def sparse_matrix(program: Program, variables: int, parameters: Sequence[Any]) -> Sparse:
    """For an affine program of the time, which it does not read, so many variables and these."""
    width = sum(node.size for node in program.inputs[1 : 1 + variables]) + 1
    wide = in_float64(program) if program.inputs[1].dtype == np.float32 else program.strict
    if wide is None:
        raise NotSparseError
    pairs = zip(wide.inputs[1 + variables :], parameters, strict=True)
    known: dict[Node, Any] = {node: np.asarray(value, node.dtype) for node, value in pairs}
    maps, start = {}, 0
    for node in wide.inputs[1 : 1 + variables]:
        own = sparse.eye_array(node.size, width, k=start, format="csr")
        maps[node], start = Sparse(own, sparse.csr_array(own.shape)), start + node.size
    last_use = {arg: node for node in wide.nodes for arg in node.args}
    with eval_context(), jax.enable_x64(True):
        for node in wide.nodes:
            if any(arg in maps for arg in node.args):
                maps[node] = _mapped(node, maps, known, width)
            else:
                known[node] = _computed(node, [known[arg] for arg in node.args])
            for arg in (arg for arg in set(node.args) if last_use[arg] is node):
                del (maps if arg in maps else known)[arg]
    (output,) = wide.outputs
    return maps[output] if output in maps else _constant(known[output], width)


def _computed(node: Node, args: list[Any]) -> Any:
    if node.op == "constant":
        return node.params["value"]
    if not any(map(is_interval, args)) and (node.op in EXACT or not is_float(node)):
        return apply_now(node, *args)
    if node.op in ("add", "sub", "mul") and not any(map(is_interval, args)):
        value = apply_now(node, *args)
        slack = np.spacing(np.abs(value)) * (value != 0 if node.op != "mul" else 1)
        return between(value - slack, value + slack)
    return jax.device_get(rounded(node, *map(normal, args)))


def _split(value: Interval | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(value, Interval):
        return value, np.broadcast_to(0.0, value.shape)
    lower, upper = np.asarray(value.lower), np.asarray(value.upper)
    center = lower / 2 + upper / 2
    return center, np.maximum(upper - center, center - lower) * (1 + 2 * _EPS)


def _constant(value: Interval | np.ndarray, width: int) -> Sparse:
    def column(part: np.ndarray) -> Any:
        rows = np.flatnonzero(part)
        places = rows, np.full_like(rows, width - 1)
        return sparse.csr_array((part.ravel()[rows], places), shape=(part.size, width))

    return Sparse(*map(column, _split(value)))


def _mapped(node: Node, maps: dict[Node, Sparse], known: dict[Node, Any], width: int) -> Sparse:
    def operand(k: int) -> Sparse:
        arg = node.args[k]
        return maps[arg] if arg in maps else _constant(known[arg], width)

    def spread(k: int) -> Sparse:
        return _times(dependency.links(node, [k], _MOST_ENTRIES)[k], operand(k), exact=True)  # pyright: ignore[reportOptionalSubscript]

    def factor(value: Any) -> list[Any]:
        parts = (np.broadcast_to(part, node.shape).ravel() for part in _split(value))
        return [sparse.diags_array(part, format="csr") for part in parts]

    side = next(k for k, arg in enumerate(node.args) if arg in maps)
    if node.op == "neg":
        return Sparse(-operand(0).center, operand(0).radius)
    if node.op in ("add", "sub"):
        second = spread(1)
        return _sum(
            [spread(0), second._replace(center=-second.center) if node.op == "sub" else second]
        )
    if node.op in ("mul", "div"):
        value = known[node.args[1 - side]]
        if node.op == "div":
            value = jax.device_get(rounded(node, np.ones(node.args[0].shape), normal(value)))
        center, radius = factor(value)
        return _times(center, spread(side), radius)
    if node.op == "select_n" and not is_interval(which := known[node.args[0]]):
        cases = range(1, len(node.args))
        return _sum(
            [_times(factor(1.0 * (which == k - 1))[0], spread(k), exact=True) for k in cases]
        )
    if node.op in BILINEAR:
        parts = _split(known[node.args[1 - side]])
        center, radius = (dependency.weighted(node, side, x, _MOST_ENTRIES) for x in parts)
        if center is not None and radius is not None:
            return _times(center, operand(side), radius)
    elif terms := list(terms_of_sum(node)) * (node.op != "select_n"):
        indices = {k: known[arg] for k, arg in enumerate(node.args) if k not in terms}
        if links := dependency.links(dependency.with_indices(node, indices), terms, _MOST_ENTRIES):
            return _sum([_times(links[k], operand(k), exact=node.op not in SUMS) for k in terms])
    raise NotSparseError


def _times(matrix: Any, x: Sparse, doubt: Any = None, exact: bool = False) -> Sparse:
    """None stands for the identity. An `exact` product only copies rows."""
    if matrix is None:
        return x
    matrix = matrix.astype(float)
    if np.diff(x.center.indptr)[matrix.indices].sum(dtype=np.int64) > _MOST_ENTRIES:
        raise NotSparseError
    if exact:
        return Sparse(matrix @ x.center, matrix @ x.radius)
    size, terms = abs(matrix), np.diff(matrix.indptr)
    rounding = sparse.diags_array((terms + 2) * _EPS, format="csr")
    radius = size @ x.radius + (rounding @ size) @ abs(x.center)
    if doubt is not None and doubt.count_nonzero():
        radius += doubt @ (abs(x.center) + x.radius)
    return Sparse(matrix @ x.center, radius * (1 + 2 * (terms.max(initial=0) + 4) * _EPS))


def _sum(parts: list[Sparse]) -> Sparse:
    parts = [x for x in parts if x.center.nnz or x.radius.nnz] or parts[:1]
    total = parts[0]
    for part in parts[1:]:
        center = total.center + part.center
        total = Sparse(center, (total.radius + part.radius + _EPS * abs(center)) * (1 + 4 * _EPS))
    return total
