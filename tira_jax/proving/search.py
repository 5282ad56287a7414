"""Cut a box into pieces until each is proved, and look for a violation where one is not."""

from __future__ import annotations

import heapq
import itertools

import numpy as np

from ..limits import cores
from ..pieces import middle
from ..search.budget import Budget
from .provers import Piece, Prover
from .refuting import STARTS, Refuter

_LONGEST_ROUND = 64
_FURTHER, _MOST_PIECES = 1.1, 2**17
"""With no stated limit: the budget is doubled while that makes the share that is proved so much
larger, up to so many pieces."""
_ROOM = 1e-4
"""And only if the least margin seen is this part of the largest, so that a proof may exist."""


class ProofSearch:
    """Its state is sound at every moment."""

    def __init__(self, prover: Prover, refuter: Refuter, budget: Budget) -> None:
        self.prover, self.refuter, self.budget = prover, refuter, budget
        self.order, self.waiting, self.running = itertools.count(), [], [prover.root()]
        self.settled, self.share = np.full(len(prover.spec), np.inf), 0.0
        """The least margins of the pieces that are finished, and the share that is proved."""

    @property
    def lower(self) -> np.ndarray:
        """For each part, a margin that every run has."""
        pieces = [*self.running, *(entry[-1] for entry in self.waiting)]
        return np.min([self.settled, *(piece.lower for piece in pieces)], 0)

    def run(self) -> str:
        """Returns why it stopped."""
        budget, climbs, earlier = self.budget, 0, 0.0
        while self.running:
            self.prover.slopes = self.refuter.slopes
            self.prover.prepare()
            stuck = self._round()
            budget.bar.set_postfix_str(f"{self.share:.1%} proved")
            if self.waiting and (stuck or budget.used >= 8**climbs):
                starts = [*stuck, *(entry[-1] for entry in heapq.nsmallest(STARTS, self.waiting))]
                points = np.array([middle(piece.box) for piece in starts], self.refuter.whole.dtype)
                points = np.clip(points, self.refuter.whole.lower, self.refuter.whole.upper)
                climbs += 1
                if self.refuter.climb(points, climbs):
                    return "decided"
            if stuck:
                return "indivisible"
            if budget.used >= budget.pieces and self._is_promising(earlier):
                earlier = self.share
                budget.extend(2)
            count = max(2 * cores(), min(budget.used // 8, _LONGEST_ROUND))
            count = min(count, budget.pieces - budget.used, len(self.waiting))
            if self.waiting and (count <= 0 or budget.is_late()):
                return "budget"
            for _ in range(count):
                self.running.append(self.waiting[0][-1])
                heapq.heappop(self.waiting)
        return "decided"

    def _is_promising(self, earlier: float) -> bool:
        roomy = self.refuter.least > _ROOM * self.refuter.size
        grows = self.share > _FURTHER * earlier or 1 - self.share < (1 - earlier) / 2
        return self.budget.extensible and 2 * self.budget.pieces <= _MOST_PIECES and roomy and grows

    def _round(self) -> list[Piece]:
        """Returns the pieces that are not proved, and for which nothing is left to try."""
        stuck, found = [], self.budget.spend(self.prover.attempt, self.running)
        for given, outcome in zip(self.running, found, strict=True):
            piece, children = outcome or (given, [given])
            if (piece.lower >= 0).all():
                self.settled = np.minimum(self.settled, piece.lower)
                self.share += piece.share
                continue
            stuck += [piece] * (not children)
            for child in children or [piece]:
                if self.prover.is_empty(child):
                    self.share += child.share
                else:
                    # The worst comes first, and of equals the newest, so that pieces get finished.
                    heapq.heappush(self.waiting, (child.lower.min(), -next(self.order), child))
        self.running = []
        return stuck
