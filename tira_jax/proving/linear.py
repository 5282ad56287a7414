"""`verify` for a linear system: one walk proves the margin, or shows where to refute it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batch.kernel import solve_rows
from ..compiling import Quick
from ..fields.output import Output
from ..interval import between
from ..linear.worst_runs import Course
from ..planning.plan import Plan
from ..problem import Problem
from ..program.analysis.affinity import parted
from ..result import Status
from ..search.budget import Budget, OutOfTime
from .margins import Run, near_start

_PACES = 1, 1 / 4, 1 / 16
"""The tolerance goes with the square."""
_ZOOMS, _TURNS = 4, 3
"""How often the worst span is cut up, and how often a margin's direction is taken anew."""
_MOST_DIRECTIONS = 32
_MOST_SIMULATED = 20_000
"""States. For more, a run takes far longer than a proof, so it is sought only if that fails."""
_CLOSE = 0.01
"""As a part of the margin's range: a run that comes so close to the proof is good enough."""
_ROUGH = 1 / 4
"""The fineness of the run that goes with a proof."""


@dataclass
class LinearSearch:
    """`plan` is for the problem at the instants of the window, with the margin as its output."""

    plan: Plan
    entries: Output
    budget: Budget
    proved: float = -np.inf
    simulated: float = np.inf
    spread: float = 0
    violation: Run | None = None

    def run(self) -> str:
        """Returns why it stopped."""
        try:
            for pace in _PACES:
                span = self._bound(self.plan.source.problem.times, pace, whole=True)
                self.budget.used = 1
                if span is None:
                    break
                if self.proved >= 0:
                    with contextlib.suppress(OutOfTime):
                        self._approach(span, pace)
                    return "decided"
                if pace == 1 and self._refute(span):
                    return "decided"
        except OutOfTime:
            return "budget"
        except KeyboardInterrupt:
            return "decided" if self.proved >= 0 else "interrupted"
        return "indivisible"

    @property
    def _problem(self) -> Problem:
        return self.plan.source.problem

    def _bound(self, times: Any, pace: float, whole: bool = False) -> tuple[Any, Any] | None:
        """The ends of the span with the least bound, if there is a finite one."""
        problem = self._problem.at_times(times).asking(
            pace=np.asarray(pace, self._problem.x0.dtype)
        )
        rows = self.budget.call(solve_rows, self.plan.method, problem)
        # The first row is for the time before the window.
        least = np.where(rows.status == Status.OK, rows.boxes.lower.min(1), -np.inf)[1:]
        if whole:
            self.proved = max(self.proved, float(least.min()))
            self.spread = float(rows.boxes.upper[1:].min(1).max()) - self.proved
        # Just before the bounds overflow, a violation is likeliest.
        worst = int(np.where(np.isfinite(least), least, np.inf).argmin())
        if not np.isfinite(least[worst]):
            return None
        worst = (
            worst if np.isfinite(least).all() or least[worst] >= 0 else int((least < 0).argmax())
        )
        return times[worst + problem.discrete], times[worst + 1]

    def _zoomed(self, span: tuple[Any, Any], pace: float) -> tuple[Any, Any]:
        if not span[0] < span[1]:
            return span
        return (
            self._bound(np.linspace(*span, len(self._problem.times), dtype=span[0].dtype), pace)
            or span
        )

    def _approach(self, span: tuple[Any, Any], pace: float) -> None:
        """A run that shows how little room the proof has."""
        if self._problem.dynamics.n > _MOST_SIMULATED:
            return
        self._worst_at(span[1], _ROUGH, turns=1)
        if self.simulated - self.proved > _CLOSE * self.spread:
            self._worst_at(self._zoomed(span, pace)[1], _ROUGH, turns=1)

    def _refute(self, span: tuple[Any, Any]) -> bool:
        for zoom in range(_ZOOMS):
            span = self._zoomed(span, 1)
            # The margin may be least just before a switch.
            for t in dict.fromkeys(span[::-1] if self._problem.schedule else span[1:]):
                for run in self._worst_at(t, 2 ** max(zoom - 1, 0), _TURNS):
                    if run.margin < 0 and self._is_violated(run):
                        self.violation = run
                        return True
        return False

    def _worst_at(self, t: Any, fineness: float, turns: int) -> list[Run]:
        """The worst run with a constant input, and then that with any, if it is another."""
        problem, entries = self._problem, self.entries
        if self.budget.is_late():
            raise OutOfTime
        course, dtype = Course(problem, t, fineness), problem.x0.dtype
        directions = self.budget.call(_first_directions, entries, t, problem.x0.lower)
        found = []
        for _ in range(1 if entries.is_separable else turns):
            runs = course.worst(np.asarray(directions, float))
            values = [self.budget.call(_descent, entries, t, x.astype(dtype)) for x in runs.ends]
            k = int(np.nan_to_num([value for value, _ in values], nan=np.inf).argmin())
            found = [Run(runs.x0[k], *runs.signal(k), t, runs.ends[k], float(values[k][0]))]
            best, directions = directions[k, None], values[k][1][None]
            self.simulated = float(np.fmin(self.simulated, found[0].margin))
            if found[0].margin < 0:
                if len(found[0].times) > 1:
                    runs = course.worst(np.asarray(best, float), constant=True)
                    value = float(
                        self.budget.call(_descent, entries, t, runs.ends[0].astype(dtype))[0]
                    )
                    found.insert(0, Run(runs.x0[0], *runs.signal(0), t, runs.ends[0], value))
                break
        return found

    def _is_violated(self, run: Run) -> bool:
        """Whether the method proves it for that one run."""
        problem, count = self._problem, 16 ** -(-(len(run.times) - 1).bit_length() // 4)
        times = np.append(run.times[1:], [run.t] * (count + 1 - len(run.times))).astype(run.t.dtype)
        signal = np.pad(run.values, ((0, count - len(run.times)), (0, 0)), "edge")
        hull = between(signal.min(0), signal.max(0))
        one = replace(problem, x0=near_start(problem, run.x0), p=hull, initial=None, times=times)
        one = replace(one, signal=signal if count > 1 else None).asking(throughout=False, pace=None)
        rows = self.budget.call(solve_rows, self.plan.method, one)
        return bool(rows.boxes.upper[-1].min() < 0)


@Quick
def _descent(margin: Output, t: Array, x: Array) -> tuple[Array, Array]:
    """The least entry, and the direction in which it falls."""
    value, slope = jax.value_and_grad(lambda x: margin.at(t, x).min())(x)
    return value, -jnp.nan_to_num(slope)


@Quick
def _first_directions(margin: Output, t: Array, x: Array) -> Array:
    """Those against an affine margin's entries, or both ways along all that any other reads."""
    own = replace(margin, program=parted(margin.program)[0])
    if own.size > _MOST_DIRECTIONS * (1 if len(x) > 256 else 16):
        return _descent(margin, t, x)[1][None]
    rows = jax.jacrev(lambda x: own.at(t, x))(x)
    return -rows if margin.is_plain else jnp.vstack([rows, -rows])
