"""Bound the greatest value of each of some objectives, by splitting the box of variables.

A method's bounds on the pieces give values that are not exceeded. Pieces that stick out are split.
"""

from __future__ import annotations

import abc
from typing import NamedTuple

import numpy as np

from ..interval import Interval, between
from ..pieces import halves, middle, variable_count, whole_piece
from ..problem import Problem
from ..propagation.hints import Hints
from .budget import Budget

_SMALL_SLAB = 0.3
"""A slab that is so small a part of its piece gains more than halving would."""


class Bounds(NamedTuple):
    """What a method says about one piece. Each has a row for each objective.

    Attributes:
        upper: values that are not exceeded on the piece.
        weights: if known, how much each variable matters to that bound's looseness.
        slopes: if known, for each variable and per half-width, the slope nearest to zero, or 0 if
            it may change sign.
        peaks: the bounds at the corner that `slopes` point to.
    """

    upper: np.ndarray
    weights: np.ndarray | None = None
    slopes: np.ndarray | None = None
    peaks: np.ndarray | None = None


def sides(boxes: Interval) -> np.ndarray:
    """All the bounds as one vector, `[-lower, upper]`, so that outward is up."""
    return np.stack([np.negative(boxes.lower), boxes.upper]).ravel()


def on_sides(box: Interval, hints: Hints | None) -> Bounds:
    """For objectives that are the `sides` of the box at `t1`."""
    if hints is None:
        return Bounds(sides(box))
    weights, slopes = hints.weights, hints.slopes
    return Bounds(
        sides(box), np.vstack([weights] * 2), np.vstack([-slopes, slopes]), sides(hints.box)
    )


class _Branch(NamedTuple):
    piece: Interval
    upper: np.ndarray
    """Its bound on each objective that it still answers for, and -inf on the others."""
    bounds: Bounds | None = None


class Branching(abc.ABC):
    """The pieces, and what is known on each. The state is sound at every moment.

    Args:
        known: for each objective, a value that it does not exceed.
    """

    def __init__(self, problem: Problem, known: np.ndarray, budget: Budget) -> None:
        self.problem, self.budget, self.whole = problem, budget, whole_piece(problem)
        self.branches = [_Branch(self.whole, known)]
        self.settled = np.full_like(known, -np.inf)
        """The bounds on what no branch answers for any more."""

    @abc.abstractmethod
    def bound(self, piece: Interval) -> Bounds: ...

    @abc.abstractmethod
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """For each objective: a level below which nothing matters, and a higher one, below which
        a piece need not be split."""

    def effects(self, objectives: np.ndarray) -> np.ndarray:
        """How much each variable moves each of some objectives, as far as that is known."""
        return np.asarray(self.whole.width)[None]

    @property
    def upper(self) -> np.ndarray:
        return np.max([self.settled, *(branch.upper for branch in self.branches)], 0)

    def start(self, bounds: Bounds) -> None:
        """Take in bounds on the whole box, before any split."""
        self.branches = [_Branch(self.whole, np.fmin(bounds.upper, self.upper), bounds)]

    def split(self, unmet: np.ndarray) -> bool:
        """Replace the pieces that stick out most by smaller ones. False if none can be."""
        floor, limit = self.levels()
        with np.errstate(all="ignore"):
            unit = np.where(np.isfinite(floor), limit - floor, 1)
            excess = [
                np.where(unmet & (branch.upper > limit), (branch.upper - limit) / unit, -1).max()
                for branch in self.branches
            ]
        parents, children, settled = [], [], self.settled
        for k in np.argsort(np.negative(excess), stable=True):
            if len(parents) == self.budget.parents or excess[k] < 0:
                break
            # Objectives that are low enough are settled, and the children do not answer for them.
            branch, high = self.branches[k], self.branches[k].upper > limit
            if found := self._children(branch, high, floor):
                parents.append(branch)
                children += found
                settled = np.maximum(settled, np.where(high, floor, branch.upper))
        self.settled = settled
        self.replace(parents, [child for child in children if not self._is_outside(child.piece)])
        return bool(parents)

    def _children(self, branch: _Branch, high: np.ndarray, floor: np.ndarray) -> list[_Branch]:
        def child(piece: Interval, answers_for: np.ndarray) -> _Branch:
            return _Branch(piece, np.where(answers_for, branch.upper, -np.inf))

        def is_small(part: Interval) -> bool:
            shares = _shares(part, branch.piece)
            return bool(np.prod(shares, where=branch.piece.width > 0) < _SMALL_SLAB)

        sloped = branch.bounds is not None and branch.bounds.slopes is not None
        objectives = np.flatnonzero(high).tolist()[: None if sloped else 3]
        slabs = {k: _slab(branch, k, float(floor[k])) for k in objectives}
        if len(slabs) <= 2 and all(map(is_small, slabs.values())):
            return [child(slab, np.arange(len(high)) == k) for k, slab in slabs.items()]
        ends = np.array([(slab.lower, slab.upper) for slab in slabs.values()])
        hull, count = between(ends[:, 0].min(0), ends[:, 1].max(0)), variable_count(self.problem)
        if branch.bounds is None or branch.bounds.weights is None:
            # The method does not say where its error comes from, so widths count by their effect.
            effects = _relative(self.effects(high)).max(0)
            weights = (_shares(hull, self.whole) * (0.01 + effects))[:count]
        else:
            weights = _relative(branch.bounds.weights[high]).sum(0)
            weights = weights * _shares(hull, branch.piece)[:count]
        # An input that may vary cannot be cut, and nor can an axis with no float between its ends.
        divisible = ((hull.lower < middle(hull)) & (middle(hull) < hull.upper))[:count]
        parts = halves(hull, np.where(divisible, weights, -1)) if divisible.any() else ()
        return [child(part, high) for part in parts]

    def _is_outside(self, piece: Interval) -> bool:
        initial = self.problem.initial
        return initial is not None and bool(initial.misses(piece[: initial.starts]))

    def replace(self, parents: list[_Branch], children: list[_Branch]) -> None:
        found = self.budget.spend(self.bound, [child.piece for child in children])
        # A child's bound is never worse than its parent's, and stays that if the time ran out.
        new = [
            _Branch(child.piece, np.fmin(bounds.upper, child.upper), bounds) if bounds else child
            for child, bounds in zip(children, found, strict=True)
        ]
        gone = set(map(id, parents))
        self.branches = [branch for branch in self.branches if id(branch) not in gone] + new


def _slab(branch: _Branch, objective: int, level: float) -> Interval:
    """The part of a piece from which an objective can exceed `level`.

    Where a slope keeps its sign, the bound falls at least that fast away from one face, so only a
    slab along that face is left.
    """
    piece, bounds = branch.piece, branch.bounds
    if bounds is None or bounds.slopes is None or bounds.peaks is None:
        return piece
    slopes = np.pad(bounds.slopes[objective], (0, len(piece) - bounds.slopes.shape[1]))
    rounding = 8 * np.spacing(np.maximum(np.abs(piece.lower), np.abs(piece.upper)))
    with np.errstate(all="ignore"):
        part = 1.01 * np.maximum(bounds.peaks[objective] - level, 0) / (2 * np.abs(slopes))
        depth = part * (piece.width + rounding) + rounding
        lower = np.where(slopes > 0, np.fmax(piece.upper - depth, piece.lower), piece.lower)
        upper = np.where(slopes < 0, np.fmin(piece.lower + depth, piece.upper), piece.upper)
    return between(lower.astype(piece.dtype), upper.astype(piece.dtype))


def _shares(part: Interval, whole: Interval) -> np.ndarray:
    """Its widths as parts of the other's; 0 where that has none."""
    return np.asarray(part.width) / np.where(whole.width > 0, whole.width, 1)


def _relative(rows: np.ndarray) -> np.ndarray:
    """Each row as parts of its largest entry."""
    return rows / (rows.max(1, keepdims=True) + np.finfo(rows.dtype).tiny)
