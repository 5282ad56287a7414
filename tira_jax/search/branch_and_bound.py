"""Bracket the greatest value of each of some objectives, over all the trajectories of a problem.

Simulations, pushed by gradient ascent, give values that are reached. A method's bounds on pieces of
the box of variables give values that are not exceeded. Pieces that stick out are split.
"""

from __future__ import annotations

import abc
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..batch.source import Source
from ..checks import is_traced
from ..interval import Interval, between
from ..jax_internals import is_staging
from ..limits import Cost, require
from ..pieces import halves, middle, variable_count, whole_piece
from ..problem import Problem
from ..sets.named import NamedSet
from ..sets.polynomial import PolynomialSet
from ..sizes import Size, require_few_steps
from .ascent import ROUNDS, Objective, Points, ascend, survey
from .budget import Budget, OutOfTime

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


class _Branch(NamedTuple):
    piece: Interval
    upper: np.ndarray
    """Its bound on each objective that it still answers for, and -inf on the others."""
    bounds: Bounds | None = None


def with_variables(x0: PyTree) -> PyTree:
    """`x0`, with all that matters of a computed set made a variable, which a search can split."""
    if isinstance(x0, NamedSet):
        return replace(x0, states=with_variables(x0.states))
    computed = isinstance(x0, PolynomialSet) and not (is_traced(x0) or is_staging())
    return x0.as_polynomial().for_search() if computed else x0


def searchable(name: str, source: Source, starts: int) -> Source:
    """The source with its boxes in NumPy, if the job `name` can search it from so many points."""
    problem = source.problem
    if source.shape:
        raise ValueError(
            f"{name} takes one box, which it splits itself, and not a batch or a Grid."
        )
    if is_traced(problem):
        raise TypeError(f"{name} decides as it goes, so it cannot run under jit, vmap or grad.")
    x0, p = jax.device_get((problem.x0, problem.p))
    if not all(np.isfinite(bound).all() for bound in jax.tree.leaves((x0, p))):
        raise ValueError(f"{name} needs bounded boxes for x0 and p. Give finite bounds.")
    if problem.domain is not None and not problem.domain.contains(x0):
        raise ValueError(
            f"x0 is not inside the system's domain: {x0} against {problem.domain}. "
            "Shrink x0, or widen the domain."
        )
    require_few_steps(problem.with_error_control())
    # The survey keeps the states and gradients of all its rounds, and an ascent follows. A gradient
    # takes at least 3 passes of `f`.
    size = Size.of(problem.with_error_control())
    cost = size.solve(3).repeated((ROUNDS + 1) * starts, starts)
    cost += Cost(memory=4 * ROUNDS * starts * size.variables * size.itemsize)
    what = f"The search of {name}, from {starts:,} points at a time on {size.n:,} states,"
    require(cost, what, "Shorten the horizon, or use reach or tube, which do not search")
    return replace(source, problem=replace(problem, x0=x0, p=p))


class BranchAndBound(abc.ABC):
    """A job says how to bound a piece and when it is content. The state is sound at every moment.

    Args:
        objective: what the ascents maximise.
        labels: for each ascent, the number of its objective.
    """

    def __init__(
        self, problem: Problem, objective: Objective, labels: np.ndarray, budget: Budget
    ) -> None:
        self.problem, self.objective, self.labels, self.budget = problem, objective, labels, budget
        self.accurate, self.whole = problem.with_error_control(), whole_piece(problem)
        unknown = np.full(labels.max() + 1, np.inf, problem.x0.dtype)
        self.branches = [_Branch(self.whole, unknown)]
        self.settled = -unknown
        """The bounds on what no branch answers for any more."""
        self.best: Points | None = None
        self.slopes = np.zeros((len(unknown), len(self.whole)), unknown.dtype)
        """The typical size of each objective's derivatives."""

    @abc.abstractmethod
    def begin(self, seen: Points) -> str | None:
        """Climb from the best of a first survey. Returns why to stop, if there is a reason."""

    @abc.abstractmethod
    def bound(self, piece: Interval) -> Bounds: ...

    @abc.abstractmethod
    def unmet(self) -> np.ndarray:
        """Which objectives need more work."""

    @abc.abstractmethod
    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        """For each objective: a level below which nothing matters, and a higher one, below which
        a piece need not be split."""

    @abc.abstractmethod
    def describe(self) -> str:
        """How far it has got, for the progress bar."""

    @abc.abstractmethod
    def conclude(self) -> str:
        """Why it stopped, once nothing is unmet."""

    @property
    def upper(self) -> np.ndarray:
        return np.max([self.settled, *(branch.upper for branch in self.branches)], 0)

    def climb(self, starts: np.ndarray) -> Points:
        found = ascend(self.objective, self.accurate, starts, self.labels, self.budget)
        self.best = self.best.improved_by(found) if self.best else found
        return self.best

    def run(self, seed: int) -> str:
        """Search until content, out of budget or interrupted, and say which."""
        try:
            with self.budget.bar:
                return self._search(seed)
        except OutOfTime:
            return self.conclude() if self.best and not self.unmet().any() else "budget"
        except KeyboardInterrupt:
            return "interrupted"

    def _search(self, seed: int) -> str:
        seen = survey(self.objective, self.accurate, self.labels, seed, self.budget)
        self.slopes = np.abs(seen.slopes).reshape(-1, *self.slopes.shape).mean(0)
        if reason := self.begin(seen):
            return reason
        self._replace(self.branches, self.branches)
        while (unmet := self.unmet()).any():
            self.budget.bar.set_postfix_str(self.describe())
            if not self.budget.parents:
                return "budget"
            if not self._split(unmet):
                return "indivisible"
            if self.branches and self.unmet().any():
                self.climb(self._highest_centers())
        return self.conclude()

    def _highest_centers(self) -> np.ndarray:
        """For each ascent, the centre of one of the pieces that are highest in its objective."""
        ranking = np.argsort([-branch.upper for branch in self.branches], 0, stable=True)
        places = np.arange(len(self.labels)) // len(self.settled) % len(self.branches)
        return np.stack([middle(self.branches[k].piece) for k in ranking[places, self.labels]])

    def _split(self, unmet: np.ndarray) -> bool:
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
        self._replace(parents, [child for child in children if not self._is_outside(child.piece)])
        return bool(parents)

    def _children(self, branch: _Branch, high: np.ndarray, floor: np.ndarray) -> list[_Branch]:
        def child(piece: Interval, answers_for: np.ndarray) -> _Branch:
            return _Branch(piece, np.where(answers_for, branch.upper, -np.inf))

        def is_small(part: Interval) -> bool:
            shares = _shares(part, branch.piece)
            return bool(np.prod(shares, where=branch.piece.width > 0) < _SMALL_SLAB)

        slabs = {k: _slab(branch, k, float(floor[k])) for k in np.flatnonzero(high).tolist()}
        if len(slabs) <= 2 and all(map(is_small, slabs.values())):
            return [child(slab, np.arange(len(high)) == k) for k, slab in slabs.items()]
        ends = np.array([(slab.lower, slab.upper) for slab in slabs.values()])
        hull, count = between(ends[:, 0].min(0), ends[:, 1].max(0)), variable_count(self.problem)
        if branch.bounds is None or branch.bounds.weights is None:
            # The method does not say where its error comes from, so widths count by their effect.
            effects = _relative(self.slopes[high] * self.whole.width).max(0)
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

    def _replace(self, parents: list[_Branch], children: list[_Branch]) -> None:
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
