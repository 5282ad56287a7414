"""What the search needs of a prover, and the one that suits any method."""

from __future__ import annotations

import abc
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..batch.kernel import solve_one
from ..compiling import Quick
from ..interval import Interval, lift
from ..methods.base import AbstractMethod
from ..pieces import halves, middle, on_piece, variable_count, whole_piece
from ..problem import Problem, joined
from ..search.budget import Budget
from . import rows
from .margins import Run, near_start
from .spec import Spec

RETRIES = 4
"""How often a piece that cannot be cut is tried again, with finer times."""
_GAIN, _DISTRUST, _FLOOR = 0.02, 3, 2.0**-5
"""A cut helps if it gains this part of a margin; if not, its axis counts so many times less. The
widest axis weighs at least this part of the heaviest."""


class _Cut(NamedTuple):
    """The last cut of a piece, the trust in each axis before it, and how far its parent got."""

    trust: np.ndarray
    axis: int
    reach: tuple[float, float]


class Piece(NamedTuple):
    """Some of the runs.

    Attributes:
        lower: for each part, a margin that all of them are known to have.
        share: of the whole box.
        depth: how often it has been cut, and `retries` how often it was tried again uncut.
        memory: what the prover has learnt from its forebears.
    """

    box: Interval
    lower: np.ndarray
    share: float = 1
    depth: int = 0
    retries: int = 0
    memory: Any = None
    cut: _Cut | None = None


class Prover(abc.ABC):
    def __init__(
        self, method: AbstractMethod, problem: Problem, spec: Spec, budget: Budget
    ) -> None:
        self.method, self.problem, self.spec, self.budget = method, problem, spec, budget
        self.whole, self.variables = whole_piece(problem), variable_count(problem)
        self.slopes = np.zeros(len(self.whole))
        """The typical size of the margin's derivatives, as far as the search knows."""

    def root(self) -> Piece:
        return Piece(self.whole, np.full(len(self.spec), -np.inf))

    def prepare(self) -> None:  # noqa: B027
        """Before each round of attempts, which may run at once."""

    @abc.abstractmethod
    def attempt(self, piece: Piece) -> tuple[Piece, list[Piece]]:
        """The piece with better bounds, and unless those prove it, some that together hold its
        runs. There are none if nothing is left to try."""

    def shares(self, box: Interval) -> np.ndarray:
        """The widths of its variables, as parts of the whole box's."""
        whole = self.whole.width
        return np.asarray(box.width / np.where(whole > 0, whole, 1))[: self.variables]

    def children(
        self, piece: Piece, weights: np.ndarray, reach: tuple[float, float]
    ) -> list[Piece]:
        """Its halves across the axis with the greatest weight, or itself for one more try.

        `reach` is the time that its attempt got to, and the margin there. A weight is only a guess,
        so an axis counts for less after a cut that improved neither.
        """
        # An input that may vary cannot be cut, and nor can an axis with no float between its ends.
        box, center = piece.box, middle(piece.box)
        divisible = ((box.lower < center) & (center < box.upper))[: self.variables]
        if not divisible.any():
            return [piece._replace(retries=piece.retries + 1)] * (piece.retries < RETRIES)
        trust = np.ones(self.variables)
        if piece.cut is not None:
            (trust[:], axis, (t, margin)) = piece.cut
            helped = reach[0] > t or (reach[0] == t and reach[1] > margin * (1 - _GAIN))
            trust[axis] = min(2 * trust[axis], 1) if helped else trust[axis] / _DISTRUST
        shares = self.shares(box)
        weights = (
            np.nan_to_num(weights / (weights[divisible].max() or 1))
            + _FLOOR * shares / shares.max()
        )
        weights = np.where(divisible, trust * weights, -1)
        cut = _Cut(trust / trust[divisible].max(), int(weights.argmax()), reach)
        child = piece._replace(share=piece.share / 2, depth=piece.depth + 1, cut=cut)
        return [child._replace(box=half) for half in halves(box, weights)]

    def is_empty(self, piece: Piece) -> bool:
        initial = self.problem.initial
        return initial is not None and bool(initial.misses(piece.box[: initial.starts]))


@Quick
def _bound(
    method: AbstractMethod, problem: Problem, piece: Interval
) -> tuple[Interval | None, Array | None]:
    found = solve_one(method, on_piece(problem, piece))
    return found.boxes, found.hints and found.hints.influence


class RowProver(Prover):
    """Each piece starts from `t0`. It remembers its times, which crowd where the margin failed."""

    def root(self) -> Piece:
        return super().root()._replace(memory=rows.instants(self.spec, self.problem))

    def _arguments(self, piece: Piece) -> tuple[PyTree, ...]:
        # Smaller pieces get shorter steps, or the error in time would never fall.
        shares = self.shares(piece.box)
        pace = np.clip(np.sqrt(shares.max(initial=0)), 0.25, 1) if shares.any() else 1
        problem = rows.asked(self.spec, self.method, self.problem, piece.memory)
        pace = np.asarray(pace / 2 ** min(piece.retries, 2), self.whole.dtype)
        return self.method, problem.asking(with_hints=True, pace=pace), piece.box

    def attempt(self, piece: Piece) -> tuple[Piece, list[Piece]]:
        spec, arguments = self.spec, self._arguments(piece)
        boxes, influence = self.budget.call(_bound, *arguments)
        lower = rows.judged(spec, arguments[1], boxes)[0]
        piece = piece._replace(lower=np.fmax(piece.lower, lower))
        if (piece.lower >= 0).all():
            return piece, []
        if influence is None:
            # The method does not say where its error comes from, so widths count by their effect.
            influence = (self.slopes * piece.box.width)[: self.variables]
        else:
            influence = influence[: self.variables]
        child = piece._replace(memory=self._crowded(piece, arguments[1], boxes))
        return piece, self.children(child, influence, (0, lower[piece.lower < 0].min()))

    def _crowded(self, piece: Piece, problem: Problem, boxes: Interval) -> np.ndarray:
        spec, times = self.spec, np.asarray(problem.times)[:-1]
        if problem.discrete or len(times) < len(piece.memory):
            return piece.memory
        (lower, upper), counted = rows.by_row(spec, boxes), rows.counted(spec, problem)
        unclear = counted & (piece.lower < 0) & (lower < 0) & (upper >= 0) & np.isfinite(lower)
        weights = (np.diff(times) > 0) * counted.any(1) * (1 + 2 * unclear.any(1))
        # No span is left to grow beyond a few times its first length.
        lengths = np.diff(times.astype(float)) * counted.any(1)
        weights = np.maximum(weights / max(weights.sum(), 1), lengths / (4 * lengths.sum() or 1))
        return rows.spread(spec, times, weights, rows.SPANS)

    def upper_bound(self, run: Run, part: int) -> float:
        """On a part's margin, for one run with a constant input."""
        spec, root = self.spec, self.root()
        if not spec.eventually[part]:
            spec = replace(spec, windows=np.full_like(spec.windows, run.t))
        times = np.clip(root.memory, spec.windows.min(), spec.windows.max())
        problem = replace(rows.asked(spec, self.method, self.problem, times), initial=None)
        problem = problem.asking(with_hints=True, pace=np.asarray(0.25, self.whole.dtype))
        start = near_start(self.problem, run.x0.astype(self.whole.dtype))
        point = jax.device_get(joined(start, lift(run.values[0].astype(self.whole.dtype))))
        boxes, _ = self.budget.call(_bound, self.method, problem, point)
        return float(rows.judged(spec, problem, boxes)[1][part])
