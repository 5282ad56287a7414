"""Bracket the reachable box: simulations from inside, and bounds on pieces from outside.

The box of initial states and constant inputs is split in rounds, only where a piece sticks out, and
across the axis that its looseness is due to. Where a Taylor model's slope keeps its sign, a piece
shrinks to a slab along the face that holds the extreme. A piece's box is cut down to its parent's,
so the outer box never widens.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batch.kernel import Boxes, solve_one
from ..compiling import Quick
from ..interval import Interval
from ..methods.base import AbstractMethod
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..pieces import middle, on_piece, start_at, starts_at
from ..planning.plan import Plan
from ..problem import Problem
from ..propagation.wide import Widest, narrowed, with_wide_floats
from ..sizes import Size
from ..stepping.rough import Lost
from .ascent import Points, ascend, probe, survey
from .branching import Bounds, Branching, on_sides
from .budget import Budget, OutOfTime
from .simulator import Simulator
from .varying import extreme_runs

_SIGNAL_PARTS = 32, 128


class Bracket(NamedTuple):
    """The `sides` of two boxes, and for each side of the inner one the run that attains it."""

    outer: np.ndarray
    inner: np.ndarray
    ends: Any
    x0: Any
    signals: list[tuple[Any, Any]]
    """The times from which each value of the input holds, and those values."""
    stopped: str
    pieces: int


def by_pieces(plan: Plan, rtol: float, budget: Budget, seed: int, stopped: str | None) -> Bracket:
    """If it has `stopped` already, nothing is known."""
    search = _Search(plan, rtol, budget)
    return search.bracket(stopped or search.run(seed))


def _side(problem: Problem, point: Array, label: Array) -> tuple[Array, Array]:
    end = problem.flow(*start_at(problem, point))
    return jnp.append(-end, end)[label], end


@Quick
def _bound(method: AbstractMethod, problem: Problem, piece: Interval) -> Boxes:
    return solve_one(method, on_piece(problem, piece).asking(with_hints=True))


class _Search(Branching):
    """Its objectives are the sides of the box."""

    def __init__(self, plan: Plan, rtol: float, budget: Budget) -> None:
        problem = plan.source.problem
        self.labels = np.arange(2 * len(problem.x0))
        super().__init__(problem, np.full(len(self.labels), np.inf, problem.x0.dtype), budget)
        self.method, self.rtol, self.accurate = plan.method, rtol, problem.with_error_control()
        # No split gets a Taylor model below the rounding that it gathers in float32.
        flows = isinstance(plan.method, TaylorModel) and not problem.discrete
        self.widest = Widest.of(problem) if flows else Widest(problem, False)
        if isinstance(plan.method, StiffTaylorModel) and not Size.of(problem).implicit:
            implicit = replace(self.accurate.integrator, solver=diffrax.Kvaerno5())
            self.accurate = replace(self.accurate, integrator=implicit)
        self.simulator = Simulator(problem, budget) if Simulator.suits(problem) else None
        self.best: Points | None = None
        self.slopes = np.zeros((len(self.labels), len(self.whole)), problem.x0.dtype)
        """The typical size of each side's derivatives."""
        self.varied: Points | None = None
        self.finenesses = list(_SIGNAL_PARTS)

    def run(self, seed: int) -> str:
        """Search until content, out of budget or interrupted, and say which."""
        try:
            with self.budget.bar:
                return self._search(seed)
        except OutOfTime:
            return "converged" if self.best and not self._unmet().any() else "budget"
        except KeyboardInterrupt:
            return "interrupted"

    def bracket(self, stopped: str) -> Bracket:
        problem, count = self.problem, len(self.labels)
        points, ends = (
            self.best[::2]
            if self.best
            else (
                np.full((count, size), np.nan, problem.x0.dtype)
                for size in (len(self.whole), count // 2)
            )
        )
        x0, p = starts_at(problem, points)
        signals: list[tuple[Any, Any]] = [
            (problem.t0[None], row[None])
            for row in np.asarray(p)[:, : p.shape[1] - problem.choices]
        ]
        if self.varied and self.simulator:
            x0, ends = np.array(x0), np.array(ends)
            for k in np.flatnonzero(self._uses_signal()):
                point, ends[k] = self.varied.points[k], self.varied.details[k]
                x0[k], signals[k] = (
                    self.simulator.starts(point[None])[0],
                    self.simulator.signal(point),
                )
        return Bracket(self.upper, self.inner, ends, x0, signals, stopped, self.budget.used)

    def _search(self, seed: int) -> str:
        with contextlib.ExitStack() as meanwhile:
            with self.widest.precision():
                meanwhile.enter_context(self.budget.compiling(*self._bounding(self.whole)))
            seen = survey(_side, self.accurate, self.labels, seed, self.budget)
        self.slopes = np.abs(seen.slopes).reshape(-1, *self.slopes.shape).mean(0)
        ends = seen.details
        self._climb(seen.points[np.nan_to_num(np.hstack([-ends, ends]), nan=-np.inf).argmax(0)])
        if np.isnan(ends).any():
            return "failed"
        self.replace(self.branches, self.branches)
        while (unmet := self._unmet()).any():
            self.budget.bar.set_postfix_str(self._describe())
            if self._tries_harder():
                continue
            if not self.budget.parents:
                return "budget"
            if not self.split(unmet):
                return "indivisible"
            if self.branches and self._unmet().any():
                highest = np.argsort([-branch.upper for branch in self.branches], 0, stable=True)[0]
                self._climb(np.stack([middle(self.branches[k].piece) for k in highest]))
        return "converged"

    def _climb(self, starts: np.ndarray) -> None:
        each = partial(probe, _side, self.accurate, labels=self.labels, budget=self.budget)
        found = ascend(each, self.whole, starts)
        self.best = self.best.improved_by(found) if self.best else found

    def effects(self, objectives: np.ndarray) -> np.ndarray:
        return self.slopes[objectives] * self.whole.width

    def _tries_harder(self) -> bool:
        """With inputs that vary, and then with finer ones if those gained something."""
        if not (self.simulator and self.best and self.finenesses):
            return False
        before, starts = self.inner, (self.varied or self.best).points
        with contextlib.suppress(Lost):
            found = extreme_runs(self.simulator, starts, self.finenesses.pop(0))
            self.varied = found or self.varied
        if not (self.inner - before > self._allowed() / 2).any():
            self.finenesses.clear()
        return True

    def _uses_signal(self) -> np.ndarray:
        """The sides that a varying input takes further than a constant one, beyond their errors."""
        if not (self.varied and self.best):
            return np.zeros(len(self.labels), bool)
        return self.varied.values - self.best.values > 1e-4 * of_both_sides(self.varied.values)

    @property
    def inner(self) -> np.ndarray:
        """A simulation errs a little, so it is never taken to be outside the outer box."""
        values = self.best.values if self.best else np.nan
        if self.varied:
            values = np.where(self._uses_signal(), self.varied.values, values)
        return np.minimum(values, self.upper)

    def _bounding(self, piece: Interval) -> tuple[Quick, *tuple[PyTree, ...]]:
        piece = with_wide_floats(piece) if self.widest.was_narrow else piece
        return _bound, self.method, self.widest.problem, piece

    def bound(self, piece: Interval) -> Bounds:
        with self.widest.precision():
            found = self.budget.call(*self._bounding(piece))
        hints = found.hints and found.hints._replace(box=narrowed(found.hints.box, piece.dtype))
        return on_sides(narrowed(found.box, piece.dtype), hints)

    def _unmet(self) -> np.ndarray:
        return ~(of_both_sides(self.upper - self.inner) <= self._allowed())

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner, self.inner + self._allowed() / 2

    def _describe(self) -> str:
        widths = np.maximum(of_both_sides(self.inner), self._allowed())
        return f"gap {np.max((of_both_sides(self.upper - self.inner) / widths)[self._unmet()]):.2%}"

    def _allowed(self) -> np.ndarray:
        """For each side, how much wider than the inner box its state's outer one may be."""
        both = self.inner.reshape(2, -1)
        width, size = both.sum(0), np.abs(both).max(0)
        # A state that ends near zero still has the rounding of what it was made from.
        parts = self.slopes[: len(size)] @ np.maximum(-self.whole.lower, self.whole.upper)
        noise = np.finfo(width.dtype).eps ** 0.5 * np.maximum(size, parts / 100)
        noise += np.finfo(width.dtype).tiny ** 0.5
        return np.tile(np.where(width > noise, self.rtol * width, 2 * noise), 2)


def of_both_sides(values: np.ndarray) -> np.ndarray:
    """For each side, the sum over the two sides of its state."""
    return np.tile(values.reshape(2, -1).sum(0), 2)
