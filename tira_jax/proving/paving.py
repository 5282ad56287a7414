"""Halve boxes until nearly all are known to meet a specification, or to break it."""

from __future__ import annotations

from collections.abc import Callable

import jax
import numpy as np

from ..interval import Interval, between
from ..limits import cores
from ..search.budget import Budget, OutOfTime
from .tiles import Margins, Tiles

_SAMPLE = 8
"""The least number of boxes on which the axes are tried."""
_SLOW, _DOUBTFUL, _HOPELESS = 0.75, 0.25, 0.8
"""If halving every axis leaves so much undecided, single points are tried. If so many of those stay
undecided too, time is cut finer. If then so many still do, smaller boxes will not help."""
_FINEST = 2


class Paver:
    """All the undecided boxes are halved across one axis at a time. Its state is sound at every
    moment.

    Args:
        posed: from a batch of boxes, the `x0` and `p` for them.
    """

    def __init__(
        self, tiles: Tiles, whole: Interval, posed: Callable[[Interval], tuple[Interval, Interval]],
        rtol: float, budget: Budget,
    ) -> None:  # fmt: skip
        self.tiles, self.whole, self.posed = tiles, whole, posed
        self.rtol, self.budget = rtol, budget
        self.wide, self.random = np.flatnonzero(whole.width), np.random.default_rng(0)
        self.state = whole[None], np.zeros(1, np.int8)
        """The newest boxes, and for each 1 if it is inside, -1 if outside, or else 0."""
        self.earlier: list[tuple[Interval, np.ndarray]] = []

    def boxes(self, verdict: int) -> Interval:
        states = [self.state] if verdict == 0 else [*self.earlier, self.state]
        return _joined([boxes[verdicts == verdict] for boxes, verdicts in states])

    def volumes(self, boxes: Interval) -> np.ndarray:
        """As parts of the whole."""
        widths, whole = (x.upper.astype(float) - x.lower for x in (boxes, self.whole))
        return np.prod(widths[:, self.wide] / whole[self.wide], 1)

    def run(self) -> str:
        """Returns why it stopped."""
        try:
            return self._halving()
        except OutOfTime:
            return "budget"
        except KeyboardInterrupt:
            return "interrupted"

    def _halving(self) -> str:
        # A tile costs the same however few its boxes are.
        for _ in range(min(self.tiles.size, self.budget.pieces).bit_length() - 1):
            self._halve(self.wide)
        history = []
        while (left := self._judge()) > self.rtol:
            history.append(left)
            if self.budget.used >= self.budget.pieces:
                return "budget"
            if len(history) > len(self.wide) and left > _SLOW * history[-1 - len(self.wide)]:
                history.clear()
                while (share := self._undecided_points()) > _DOUBTFUL and self._may_refine():
                    self.tiles.refine()
                if share > _HOPELESS:
                    return "indivisible"
            if not self._halve(self._useful_axes()):
                return "indivisible"
        return "converged"

    def _judge(self) -> float:
        """Bound the newest boxes, until few enough are left. Returns the undecided share."""
        (boxes, verdicts), budget = self.state, self.budget
        volumes, last = self.volumes(boxes), min(len(boxes), budget.pieces - budget.used)
        length = self.tiles.size * max(4 * cores(), last // self.tiles.size // 16)
        for start in range(0, last, length):
            some = slice(start, min(start + length, last))
            verdicts[some] = self._follow(boxes[some]).verdicts
            budget.used += some.stop - start
            budget.bar.update(some.stop - start)
            budget.bar.set_postfix_str(f"{volumes @ (verdicts == 0):.1%} undecided")
            if volumes @ (verdicts == 0) <= self.rtol:
                break
        return float(volumes @ (verdicts == 0))

    def _follow(self, boxes: Interval) -> Margins:
        return self.tiles.follow(*self.posed(boxes))

    def _some_undecided(self, count: int) -> Interval:
        undecided = self.boxes(0)
        return undecided[self.random.permutation(len(undecided))[:count]]

    def _may_refine(self) -> bool:
        return self.tiles.fineness < _FINEST and not self.tiles.problem.discrete

    def _undecided_points(self) -> float:
        boxes = self._some_undecided(min(max(self.tiles.size, 32), 128))
        shares = self.random.uniform(size=boxes.shape).astype(boxes.dtype)
        points = np.clip(boxes.lower + shares * boxes.width, boxes.lower, boxes.upper)
        return float(np.mean(self._follow(between(points, points)).verdicts == 0))

    def _useful_axes(self) -> np.ndarray:
        """Those across which a cut narrows some margins nearly as much as across any."""
        if len(self.wide) < 2:
            return self.wide
        boxes = self._some_undecided(
            max(min(self.tiles.size, 128) // (2 * len(self.wide) + 1), _SAMPLE)
        )
        trials = _joined(
            [boxes, *(half for axis in self.wide.tolist() for half in _halves(boxes, axis))]
        )
        lower, upper = (x.reshape(-1, len(boxes), x.shape[-1]) for x in self._follow(trials)[:2])
        with np.errstate(all="ignore"):
            gaps = np.where(lower[0] < 0, upper - lower, 0).sum(-1)
            gains = np.where(
                np.isfinite(gaps[0]), 1 - gaps[1:] / gaps[0], np.isfinite(gaps[1:]) / 2
            )
        gains = np.where(
            Margins(lower, upper).verdicts[1:] != 0, 1, np.nan_to_num(gains).clip(0, 1)
        )
        gains = gains.reshape(len(self.wide), -1).mean(1)
        return self.wide[gains >= gains.max() / 4]

    def _halve(self, axes: np.ndarray) -> bool:
        """Across the widest of some axes that can be cut. False if none can."""
        boxes = self.boxes(0)
        center = boxes.lower / 2 + boxes.upper / 2
        divisible = ((boxes.lower < center) & (center < boxes.upper)).all(0)
        axes = axes[divisible[axes]] if divisible[axes].any() else np.flatnonzero(divisible)
        if not len(axes):
            return False
        halves = _halves(boxes, int(axes[np.argmax(boxes.width[0, axes] / self.whole.width[axes])]))
        # Neighbours stay together, since they take about as many steps.
        halves = jax.tree.map(lambda *x: np.stack(x, 1).reshape(-1, x[0].shape[1]), *halves)
        new = halves, np.zeros(len(halves), np.int8)
        self.earlier, self.state = [*self.earlier, self.state], new
        return True


def _halves(boxes: Interval, axis: int) -> tuple[Interval, Interval]:
    center, cut = boxes.lower / 2 + boxes.upper / 2, np.arange(boxes.shape[1]) == axis
    below, above = (np.where(cut, center, end) for end in (boxes.upper, boxes.lower))
    return between(boxes.lower, below), between(above, boxes.upper)


def _joined(batches: list[Interval]) -> Interval:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *batches)
