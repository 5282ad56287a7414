"""The sparsity of a large system, as tables that say which evaluations can be shared.

The pattern is one of values, and not of derivatives: the test of a `where` counts. A detector of
Jacobian sparsity would miss that, and give wrong boxes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..program import build
from ..program.analysis.dependency import dependence
from ..program.graph import Node, Program
from .colouring import colour_neighbours, colour_rows

_NO_HUBS_BELOW = 256


class JacobianLayout(NamedTuple):
    """`[Jx Jp]` with columns that share no row laid over one another.

    Hubs, the few rows and columns with very many entries, are left out.
    """

    colours: np.ndarray
    """For each column, the layer it lies in, or -1 for a hub."""
    columns: np.ndarray
    """For each layer and row, the column whose entry lies there, or -1."""
    hub_rows: np.ndarray
    """The states whose row or column is left out."""


@dataclass(frozen=True, eq=False)
class Structure:
    """`f` split around its mean fields, and the pattern of the rest.

    `shared` takes the inputs of `f` and gives the values that are enclosed once. `local`
    takes the inputs of `f` and then those values. `pattern` has a column for each entry of
    `x` and of `p`, and is None if it is dense.
    """

    shared: Program
    local: Program
    pattern: Any

    @cached_property
    def face_colours(self) -> np.ndarray:
        """States share a face when neither's component depends on the other."""
        n = self.local.outputs[0].size
        if self.pattern is None:
            return np.arange(n, dtype=np.int32)
        return colour_neighbours(self.pattern[:, :n])

    @cached_property
    def _without_hubs(self) -> tuple[Any, np.ndarray, np.ndarray]:
        pattern = self.pattern
        n, width = pattern.shape
        most = max(32, 4 * pattern.nnz / n) if n >= _NO_HUBS_BELOW else np.inf
        hub_columns = np.bincount(pattern.indices, minlength=width) > most
        hub_rows = (np.diff(pattern.indptr) > most) | hub_columns[:n]
        if hub_columns.any() or hub_rows.any():
            rows, columns = pattern.nonzero()
            kept = ~hub_rows[rows] & ~hub_columns[columns]
            pattern = sparse.csr_array((kept[kept], (rows[kept], columns[kept])), pattern.shape)
        return pattern, hub_rows, hub_columns

    @cached_property
    def layout(self) -> JacobianLayout:
        pattern, hub_rows, hub_columns = self._without_hubs
        colours = np.where(hub_columns, -1, colour_rows(pattern.T)).astype(np.int32)
        rows, columns = pattern.nonzero()
        table = np.full((max(colours.max() + 1, 1), len(hub_rows)), -1, np.int32)
        table[colours[columns], rows] = columns
        return JacobianLayout(colours, table, hub_rows)

    @cached_property
    def row_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Rows with no column in common can each be evaluated at a corner of its own at once.

        Returns each row's group, and for each group and column the flat place in the
        layout of the entry that decides the corner.
        """
        pattern = self._without_hubs[0]
        groups, (rows, columns) = colour_rows(pattern), pattern.nonzero()
        table = np.zeros((groups.max() + 1, pattern.shape[1]), np.int32)
        table[groups[rows], columns] = self.layout.colours[columns] * len(groups) + rows
        return groups, table

    @property
    def is_complete(self) -> bool:
        """Whether the layout holds the whole Jacobian."""
        layout = self.layout
        return not (self.shared.outputs or layout.hub_rows.any() or (layout.colours < 0).any())


@lru_cache(maxsize=32)
def structure(program: Program) -> Structure:
    found = dependence(program, program.inputs[1:3])
    if found is None:
        return Structure(Program(program.inputs, ()), program, None)
    stand_ins = {node: build.variable(node.shape, node.dtype) for node in found.shared}

    def splitting(node: Node, *args: Node) -> Node:
        if node not in stand_ins:
            return build.rebuild(node, *args)
        mask = build.constant(found.shared[node])
        return build.elementwise("select_n", mask, build.rebuild(node, *args), stand_ins[node])

    outputs = tuple(program.evaluate(splitting, program.inputs))
    local = Program((*program.inputs, *stand_ins.values()), outputs) if stand_ins else program
    return Structure(Program(program.inputs, tuple(stand_ins)), local, found.pattern)


@lru_cache(maxsize=32)
def with_constants(program: Program, constants: Sequence[Node | None]) -> Program:
    """`program` with constants in place of some of its last inputs."""
    fixed = [None] * (len(program.inputs) - len(constants)) + list(constants)
    values = [constant or node for constant, node in zip(fixed, program.inputs, strict=True)]
    inputs = tuple(node for node in values if node.op == "variable")

    def make_strict() -> Program:
        with build.strictly():
            return Program(inputs, tuple(build.splice(program.strict, values)))

    return Program(inputs, tuple(build.splice(program, values)), make_strict)
