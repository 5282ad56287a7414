"""Bracket the greatest value of each of some objectives, over all the trajectories of a problem.

Simulations, pushed by gradient ascent, give values that are reached. Bounds on pieces of the box of
variables give values that are not exceeded.
"""

from __future__ import annotations

import abc
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from ..batch.source import Source
from ..checks import is_traced
from ..jax_internals import is_staging
from ..limits import Cost, require
from ..pieces import middle
from ..problem import Problem
from ..sets.named import NamedSet
from ..sets.polynomial import PolynomialSet
from ..sizes import Size, require_few_steps
from .ascent import ROUNDS, Objective, Points, ascend, probe, survey
from .branching import Branching
from .budget import Budget, OutOfTime


def with_variables(x0: PyTree) -> PyTree:
    """`x0`, with all that matters of a computed set made a variable, which a search can split."""
    if isinstance(x0, NamedSet):
        return replace(x0, states=with_variables(x0.states))
    computed = isinstance(x0, PolynomialSet) and not (is_traced(x0) or is_staging())
    return x0.as_polynomial().for_search() if computed else x0


def searchable(name: str, source: Source) -> Source:
    """The source with its boxes in NumPy, if the job `name` can search it."""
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
    return replace(source, problem=replace(problem, x0=x0, p=p))


def require_affordable_ascents(name: str, problem: Problem, starts: int) -> None:
    # The survey keeps the states and gradients of all its rounds, and an ascent follows. A gradient
    # takes at least 3 passes of `f`.
    size = Size.of(problem.with_error_control())
    cost = size.solve(3).repeated((ROUNDS + 1) * starts, starts)
    cost += Cost(memory=4 * ROUNDS * starts * size.variables * size.itemsize)
    what = f"The search of {name}, from {starts:,} points at a time on {size.n:,} states,"
    require(cost, what, "Shorten the horizon, or use reach or tube, which do not search")


class BranchAndBound(Branching):
    """A job says how to bound a piece and when it is content.

    Args:
        objective: what the ascents maximise.
        labels: for each ascent, the number of its objective.
    """

    def __init__(
        self, problem: Problem, objective: Objective, labels: np.ndarray, budget: Budget
    ) -> None:
        unknown = np.full(labels.max() + 1, np.inf, problem.x0.dtype)
        super().__init__(problem, unknown, budget)
        self.objective, self.labels, self.accurate = objective, labels, problem.with_error_control()
        self.best: Points | None = None
        self.slopes = np.zeros((len(unknown), len(self.whole)), unknown.dtype)
        """The typical size of each objective's derivatives."""

    @abc.abstractmethod
    def begin(self, seen: Points) -> str | None:
        """Climb from the best of a first survey. Returns why to stop, if there is a reason."""

    @abc.abstractmethod
    def compiling(self) -> AbstractContextManager[object]:
        """Within this, another thread compiles what `bound` calls."""

    @abc.abstractmethod
    def unmet(self) -> np.ndarray:
        """Which objectives need more work."""

    @abc.abstractmethod
    def describe(self) -> str:
        """How far it has got, for the progress bar."""

    @abc.abstractmethod
    def conclude(self) -> str:
        """Why it stopped, once nothing is unmet."""

    def tries_harder(self) -> bool:
        """Before each split: raise the values that are reached some other way, if one is left."""
        return False

    def effects(self, objectives: np.ndarray) -> np.ndarray:
        return self.slopes[objectives] * self.whole.width

    def climb(self, starts: np.ndarray) -> Points:
        each = partial(probe, self.objective, self.accurate, labels=self.labels, budget=self.budget)
        found = ascend(each, self.whole, starts)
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
        with self.compiling():
            seen = survey(self.objective, self.accurate, self.labels, seed, self.budget)
        self.slopes = np.abs(seen.slopes).reshape(-1, *self.slopes.shape).mean(0)
        if reason := self.begin(seen):
            return reason
        self.replace(self.branches, self.branches)
        while (unmet := self.unmet()).any():
            self.budget.bar.set_postfix_str(self.describe())
            if self.tries_harder():
                continue
            if not self.budget.parents:
                return "budget"
            if not self.split(unmet):
                return "indivisible"
            if self.branches and self.unmet().any():
                self.climb(self._highest_centers())
        return self.conclude()

    def _highest_centers(self) -> np.ndarray:
        """For each ascent, the centre of one of the pieces that are highest in its objective."""
        ranking = np.argsort([-branch.upper for branch in self.branches], 0, stable=True)
        places = np.arange(len(self.labels)) // len(self.settled) % len(self.branches)
        return np.stack([middle(self.branches[k].piece) for k in ranking[places, self.labels]])
