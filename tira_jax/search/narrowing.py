"""Run a validated method on one box, and narrow its bounds by shorter steps and by pieces.

Nothing here compiles twice. Work is counted in estimated seconds, and not by the clock, so the same
call always gives the same box.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arithmetic.taylor.space import Space
from ..batch.kernel import Rows, solve_rows
from ..boxes.conserved import cut_by_laws
from ..compiling import Quick
from ..interval import Interval, between
from ..methods.base import AbstractMethod
from ..methods.taylor_model import TaylorModel
from ..pieces import middle, on_piece, start_count, variable_count, whole_piece
from ..planning.default import is_smooth
from ..planning.scouting import Scouting
from ..problem import Problem
from ..requirements.conditions import varying_input
from ..result import Status
from ..sets.polynomial import PolynomialSet
from .branching import Bounds, Branching, on_sides, sides
from .budget import Budget

_GOALS = ((1.02, 0.8), (1.1, 4.0), (1.35, 30.0))
"""A looseness, and the estimated seconds that may be spent while the box is looser than that."""
_FOR_A_GOOD_BOX = 0.06
"""The seconds for pieces if the whole set meets the second goal at once."""
_EARLIER, _UNAIMED = 1.25, 10
"""The simulations aim at the last time, if at all. Other boxes may seem looser by these factors."""
_PROGRESS, _FIRST_CHECK = 0.85, 6
"""Three or four times the work must cut the excess width to this part, from so many pieces on."""
_SLOWEST = 1 / 16
"""The shortest steps that are tried, beside the usual ones."""
_MOST_BOUNDS = 2**16
_OVERHEAD = 1e-3
"""The seconds that a piece takes besides its steps."""


@Quick
def bound_piece(
    method: AbstractMethod, problem: Problem, piece: Interval, wide: tuple[int, ...] | None
) -> Rows:
    """The method's rows on a piece. If `wide` lists some states, only they get variables."""
    problem = on_piece(problem, piece)
    if wide is not None:
        problem = replace(
            problem, initial=PolynomialSet.of_box(problem.x0).with_variables_for(wide)
        )
    return solve_rows(method, problem)


class Setting(NamedTuple):
    """What all the methods that are tried on one box share.

    Attributes:
        wide: the states that have a width, if some have none.
        laws: the weights of the sums that are conserved.
        seen: what simulations reach, if they succeeded.
        share: this box's part of the work that may be spent.
    """

    problem: Problem
    wide: tuple[int, ...] | None
    laws: np.ndarray
    seen: Scouting | None
    share: float

    @property
    def reduced(self) -> Problem:
        """The problem with as many variables as `bound_piece` gives it, but with no values."""
        if self.wide is None:
            return self.problem
        count = len(self.wide)
        blank: Any = np.zeros((len(self.problem.x0), 0))
        return replace(
            self.problem, initial=PolynomialSet(blank, blank, Space(count, 1, 0, 1), count)
        )

    def solve(self, method: AbstractMethod, piece: Interval, pace: float = 1) -> Rows:
        problem = self.problem.asking(pace=np.asarray(pace, piece.dtype))
        wide = self.wide if method.takes_sets else None
        rows = jax.device_get(bound_piece(method, problem, piece, wide))
        x0 = problem.x0 if problem.initial else piece[: len(problem.x0)]
        return rows._replace(boxes=cut_by_laws(rows.boxes, x0, self.laws))

    def looseness(self, boxes: Interval) -> np.ndarray:
        """For each bound. Without simulations, any that is finite is as good as can be known."""
        if self.seen is None:
            return np.where(np.isfinite(np.subtract(boxes.upper, boxes.lower)), 1, np.inf)
        return np.maximum(self.seen.looseness(boxes) / self.allowance, 1)

    @property
    def allowance(self) -> np.ndarray:
        """For each time, by what factor the simulations may make a box seem too loose."""
        times = np.asarray(self.problem.times)[:, None]
        aimed = (times == times[-1]) & (not self.problem.query.throughout)
        return np.where(aimed, 1, _EARLIER) * (1 if self.seen and self.seen.thorough else _UNAIMED)


def narrowed_embedding(setting: Setting, method: AbstractMethod, seconds: float) -> Rows:
    """The rows of an embedding that takes so many `seconds`, with shorter steps while they gain."""
    whole, pace = whole_piece(setting.problem), 1.0
    best = setting.solve(method, whole)
    before = setting.looseness(best.boxes).max()
    # Its own error is of first order, and shows only on a box that is thin and does not wrap.
    promising = (
        setting.seen and setting.seen.wrapping < _GOALS[1][0] and not setting.problem.discrete
    )
    while promising and _GOALS[0][0] < before < np.inf and pace > _SLOWEST:
        pace /= 4
        if seconds / pace > _GOALS[1][1] * setting.share:
            break
        rows = setting.solve(method, whole, pace)
        after = setting.looseness(rows.boxes).max()
        best = rows if after < before else best
        promising, before = after - 1 < (before - 1) / 2, after
    return best


class Narrowing(Branching):
    """Its objectives are the sides of the boxes at all the times.

    Args:
        known: bounds that hold already.
        report: is told what is being done.
    """

    def __init__(
        self,
        setting: Setting,
        method: TaylorModel,
        known: Interval,
        report: Callable[[str], None],
    ) -> None:
        super().__init__(setting.problem, sides(known), Budget(2**30, None, progress=False))
        self.setting, self.method, self.report, self.shape = setting, method, report, known.shape
        self.round_seconds = method.round_seconds(setting.reduced)
        self.most, self.pace = np.inf, 1.0
        self.rounds: list[int] = []
        """For each run so far."""
        self.attained: list[np.ndarray] = []
        self.is_stuck = False
        """Whether even a small piece has failed, about when the whole set did."""

    @property
    def boxes(self) -> Interval:
        lower, upper = self.upper.reshape(2, *self.shape)
        return between(-lower, upper)

    @property
    def spent(self) -> float:
        return sum(self.rounds) * self.round_seconds + len(self.rounds) * _OVERHEAD

    def run(self, most: float) -> Rows:
        """Narrow the boxes in at most `most` seconds. Returns the rows for the whole set."""
        whole = self._solve(self.whole)
        self.start(self._as_bounds(whole))
        cost, good = self.spent, self.setting.looseness(self.boxes).max() <= _GOALS[1][0]
        self.most = min(most, _FOR_A_GOOD_BOX if good else np.inf) * self.setting.share
        hopeless = np.isin(whole.status, [Status.INVALID_INPUT, Status.MAX_STEPS]).any()
        if hopeless or self.setting.seen is None or len(self.settled) > _MOST_BOUNDS:
            return whole
        while self._is_rough() and self.pace > _SLOWEST and self.unmet().any():
            if 5 * cost / self.pace > self._allowed():
                break
            slower = self._slower(whole)
            if slower is whole:
                break
            whole = slower
        if self.unmet().any() and self._may_gain(whole, cost / self.pace):
            self._in_pieces()
        return whole

    def _in_pieces(self) -> None:
        """Split until the goal is met, the work is spent, or far more pieces gain little."""
        count, before = _FIRST_CHECK, np.inf
        while (unmet := self.unmet()).any() and self.split(unmet):
            self._note_attained()
            worst = self.setting.looseness(self.boxes).max()
            self.report(f"{self.method.name} on {self.budget.used} pieces, looseness {worst:.3g}")
            if self.budget.used >= count:
                if np.isfinite(before) and worst - 1 > _PROGRESS * (before - 1):
                    return
                count, before = 3 * self.budget.used, worst

    def bound(self, piece: Interval) -> Bounds:
        return self._as_bounds(self._solve(piece))

    def _note_attained(self) -> None:
        """The pieces find extremes that the simulations missed."""
        while self.attained and self.setting.seen:
            (below, above), reached = self.attained.pop(), self.setting.seen.reached
            np.minimum(reached.lower[-1], -below, out=reached.lower[-1])  # pyright: ignore
            np.maximum(reached.upper[-1], above, out=reached.upper[-1])  # pyright: ignore

    def unmet(self) -> np.ndarray:
        self._note_attained()
        goal = next(
            (goal for goal, seconds in _GOALS if self.spent < seconds * self.setting.share), np.inf
        )
        loose = self.setting.looseness(self.boxes) > goal
        return np.tile(loose.ravel(), 2) & (self.spent < self.most)

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        seen = self.setting.seen
        assert seen is not None
        room = (seen.widths + seen.resolution) * self.setting.allowance * _GOALS[0][0]
        floor = sides(seen.reached).astype(self.settled.dtype)
        return floor, floor + np.tile((room - seen.widths).ravel(), 2) / 2

    def _allowed(self) -> float:
        """The seconds that the boxes deserve, as loose as they are."""
        worst = self.setting.looseness(self.boxes).max()
        return min(self.most, max(t for goal, t in _GOALS if goal < worst) * self.setting.share)

    def _slower(self, whole: Rows) -> Rows:
        """The rows from shorter steps, which are then kept, or `whole` if they gain little."""
        self.pace /= 4
        slow = self._solve(self.whole)
        self.start(self._as_bounds(slow))
        before, after = (self.setting.looseness(rows.boxes).max() for rows in (whole, slow))
        if after - 1 < _PROGRESS * (before - 1):
            return slow
        self.pace *= 4
        return whole

    def _is_rough(self) -> bool:
        """Shorter steps help with inputs that vary and with kinks, and with little else."""
        rough = bool(varying_input(self.problem)) or not is_smooth(self.problem)
        return rough and not self.problem.discrete

    def _may_gain(self, whole: Rows, cost: float) -> bool:
        """Whether the smallest pieces that can be afforded would do better. Long work tries one."""
        count, allowed = variable_count(self.problem), self._allowed()
        wide = (self.whole.lower < self.whole.upper) & (np.arange(len(self.whole)) < count)
        affordable = 3 * cost <= allowed
        if not wide.any() or not (affordable or whole.status.any()):
            return False
        brief = allowed <= _GOALS[0][1] or (allowed < _GOALS[-1][1] and not self._is_rough())
        if brief and not whole.status.any():
            return True
        parts = max(8, (allowed / cost) ** (1 / min(np.count_nonzero(wide), 2)))
        ends = (
            np.where(wide, middle(self.whole) + (end - middle(self.whole)) / parts, end)
            for end in (self.whole.lower, self.whole.upper)
        )
        small = self._solve(between(*(end.astype(self.whole.dtype) for end in ends)))
        start = self.problem.origin + self.problem.t0
        far, near = (rows.details["proved_until"] - start for rows in (small, whole))
        self.is_stuck = bool(small.status.any() and far < 1.5 * near)
        now, then = (self.setting.looseness(boxes).max() for boxes in (self.boxes, small.boxes))
        return affordable and bool(then < max(0.9 * now, 1.001) and then < np.inf)

    def _solve(self, piece: Interval) -> Rows:
        rows = self.setting.solve(self.method, piece, self.pace)
        assert rows.hints is not None
        self.rounds.append(int(rows.hints.rounds))
        # A corner of a set's variables may have been cut off.
        if self.problem.query.output is None and self.problem.initial is None:
            self.attained.append(rows.hints.attained)
        return rows

    def _as_bounds(self, rows: Rows) -> Bounds:
        assert rows.hints is not None
        hints, count, wide = rows.hints, variable_count(self.problem), self.setting.wide
        places = (
            np.arange(count) if wide is None else np.r_[wide, start_count(self.problem) : count]
        )

        def spread(part: Any) -> np.ndarray:
            full = np.zeros((*part.shape[:-1], count), part.dtype)
            full[..., places] = part
            return full

        if len(rows.boxes) > 1 or self.problem.query.output is not None:
            upper = sides(rows.boxes)
            return Bounds(upper, np.broadcast_to(spread(hints.influence), (len(upper), count)))
        upper, weights, slopes, peaks = on_sides(rows.boxes, hints)
        return Bounds(upper, spread(weights), spread(slopes), peaks)
