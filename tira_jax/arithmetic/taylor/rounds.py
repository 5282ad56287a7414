"""Evaluate a scalar program on Taylor models, a round at a time. See `program/analysis/sums.py`."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...interval import Interval, lift
from ...program import build
from ...program.analysis.sums import ONE, PRODUCT, Atom, Rounds, Sum
from ...program.graph import Node, Program
from ..rounded import rounded
from ..rounded.outward import normal, summing_error
from . import model
from .arithmetic import modelling
from .model import TaylorArray, TaylorValue, as_model, dot, tiny, upward
from .space import Space


class _Matrix(NamedTuple):
    """The weights of some sums, give or take `radius`, which covers the rounding of a sum too."""

    center: Array
    radius: Array
    present: np.ndarray

    def after(self, left: Array) -> _Matrix:
        """The weights of `left @ sums`."""
        slack = summing_error(sum(self.center.shape), left.dtype)
        rounding = slack * jnp.abs(self.center)
        radius = dot(jnp.abs(left), jnp.where(self.present, self.radius + rounding, 0))
        present = np.broadcast_to(self.present.any(0), (len(left), self.present.shape[1]))
        radius = radius * (1 + slack) + len(self.center) * tiny(left)
        return _Matrix(dot(left, self.center), radius, present)

    def of(self, atoms: TaylorArray) -> TaylorArray:
        # An atom that has overflowed makes the error infinite, but only of the sums that use it.
        finite = jnp.where(jnp.isfinite(atoms.terms), atoms.terms, 0)
        terms = dot(self.center, finite.reshape(len(finite), -1)).reshape(-1, *finite.shape[1:])
        errors = (jnp.abs(self.center) + self.radius) * atoms.radius + self.radius * atoms.size
        error = jnp.where(self.present, errors, 0).sum(1)
        return TaylorArray(terms, upward(error, atoms.space, len(finite)), atoms.space)


class InRounds:
    """A program of which all is evaluated that does not depend on the states.

    Args:
        fixed: the value of each input that does not move.
        early: the models of the other inputs, but for the states, in the order of `rounds.inputs`.
    """

    def __init__(
        self, rounds: Rounds, fixed: dict[Node, Any], early: TaylorArray | None, space: Space
    ) -> None:
        self.space, self.dtype = space, rounds.inputs[-1].node.dtype  # pyright: ignore[reportOptionalMemberAccess]
        operands = [x for atoms in rounds.rounds for atom in atoms for x in atom.operands]
        sums = [*(x for x in operands if isinstance(x, dict)), *rounds.outputs]
        alone = {atom.node for atoms in rounds.rounds for atom in atoms}
        others = [x for x in operands if isinstance(x, Node) and x not in alone]
        self._read_weights([w for total in sums for w in total.values()], others, fixed)

        unit = np.eye(1, space.size * space.times, dtype=self.dtype).reshape(1, space.size, -1)
        known = TaylorArray(jnp.asarray(unit), jnp.zeros(1, self.dtype), space)
        self.columns = [ONE, *(atom for atom in rounds.inputs if not atom.round[0])]
        self.known = _joined([known] if early is None else [known, early])
        late = [atoms for atoms in rounds.rounds if atoms[0].round[0]]
        for atoms in rounds.rounds[: len(rounds.rounds) - len(late)]:
            self.known = self._round(*self._planned(atoms), self.known, self.values)
        self.columns += [atom for atom in rounds.inputs if atom.round[0]]
        self.late = [self._planned(atoms) for atoms in late]
        self.last = self._matrix(rounds.outputs)

    def __call__(self, x: TaylorArray, left: Array | None = None) -> TaylorArray:
        """The outputs, or `left` times them: errors of one atom then cancel as the atom does."""
        atoms, values = _joined([self.known, x]), dict(self.values)
        for groups, matrix in self.late:
            atoms = self._round(groups, matrix, atoms, values)
        return (self.last if left is None else self.last.after(left)).of(atoms)

    def _read_weights(
        self, weights: list[Node], others: list[Node], fixed: dict[Node, Any]
    ) -> None:
        """Most weights are constants or entries of an input, and one `gather` reads them all."""
        bare = list(dict.fromkeys(w.args[0] if w.op == "neg" else w for w in weights))
        constants = [w for w in bare if w.op == "constant"]
        read = [w for w in bare if w.op == "numbers"]
        computed = [w for w in bare if w.op not in ("constant", "numbers")]
        needed = Program(tuple(fixed), (*computed, *others))
        found = needed.evaluate(rounded, list(fixed.values()))
        self.values = dict(zip(needed.outputs, found, strict=True))
        table = normal(np.array([0, *map(build.value_of, constants)], self.dtype))
        parts = [table, *(jax.tree.map(jnp.ravel, self.values[w]) for w in computed)]
        self.places = {w: k for k, w in enumerate([*constants, *computed], 1)}
        self.places |= {w: 1 + len(self.places) + w.params["start"] for w in read}
        parts += [fixed[w.args[0]] for w in read[:1]]
        self.weights = model.split(jax.tree.map(lambda *x: jnp.concatenate(x), *map(lift, parts)))

    def _matrix(self, sums: Sequence[Sum]) -> _Matrix:
        places, signs = np.zeros((2, len(sums), len(self.columns)), int)
        column = {atom: k for k, atom in enumerate(self.columns)}
        for row, total in enumerate(sums):
            for atom, weight in total.items():
                bare, sign = (weight.args[0], -1) if weight.op == "neg" else (weight, 1)
                places[row, column[atom]], signs[row, column[atom]] = self.places[bare], sign
        center, radius = (part.at[places].get(mode="promise_in_bounds") for part in self.weights)
        copies = [[build.number(w) for w in total.values()] in ([1], [-1]) for total in sums]
        rounding = [
            [0 if copy else summing_error(len(total), self.dtype)]
            for copy, total in zip(copies, sums, strict=True)
        ]
        radius += np.array(rounding, self.dtype).reshape(-1, 1) * jnp.abs(center)
        return _Matrix(center * signs.astype(self.dtype), radius, signs != 0)

    def _planned(self, atoms: list[Atom]) -> tuple[list[list[Atom]], _Matrix]:
        """The atoms by kind, and their operands' sums in that order. They get the next columns."""
        kinds = dict.fromkeys(atom.kind or atom for atom in atoms)
        groups = [[atom for atom in atoms if (atom.kind or atom) == kind] for kind in kinds]
        operands = (zip(*(atom.operands for atom in group), strict=True) for group in groups)
        sums = [x for side in itertools.chain(*operands) for x in side if isinstance(x, dict)]
        matrix = self._matrix(sums)
        self.columns += [atom for group in groups for atom in group if self._is_number(atom)]
        return groups, matrix

    def _is_number(self, atom: Atom) -> bool:
        node = atom.node
        return node is None or (
            not node.shape and node.dtype is not None and node.dtype == self.dtype
        )

    def _round(
        self, groups: list[list[Atom]], matrix: _Matrix, atoms: TaylorArray, values: dict[Node, Any]
    ) -> TaylorArray:
        """The atoms so far, and then those of one more round."""
        sums, row, found = matrix.of(atoms) if matrix.present.size else atoms, 0, [atoms]
        for group in groups:
            first, count, args = group[0], len(group), []
            for k, operand in enumerate(first.operands):
                if isinstance(operand, dict):
                    args.append(sums[row : row + count] if first.kind else sums[row])
                    row += count
                else:
                    own = [values[atom.operands[k]] for atom in group]  # pyright: ignore[reportArgumentType]
                    args.append(_stacked(own) if first.kind else own[0])
            if first.node is None:
                assert first.kind == PRODUCT
                found.append(model.multiply(*args))
            elif first.kind:
                found.append(as_model(modelling(_on_vectors(first.node, count), *args), self.space))
            else:
                values[first.node] = value = modelling(first.node, *args)
                found += [as_model(value, self.space)[None]] if self._is_number(first) else []
        return _joined(found)


def _on_vectors(node: Node, count: int) -> Node:
    args = tuple(build.variable((count,), arg.dtype) for arg in node.args)
    return replace(node, args=args, shape=(count,))


def _stacked(values: Sequence[TaylorValue]) -> Interval:
    return jax.tree.map(lambda *parts: jnp.stack(parts), *map(lift, values))


def _joined(parts: Sequence[TaylorArray]) -> TaylorArray:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
