"""Many runs at once, stepped by SciPy, under inputs that may vary in time.

Nothing is compiled but `f` itself, so the first answer comes in a moment.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..interval import Interval, between
from ..pieces import start_count, starts_at, variable_count, whole_piece
from ..problem import Problem
from ..propagation.wide import Widest
from ..stepping.rough import Lost, Watcher, simulate
from .ascent import Points
from .budget import Budget, OutOfTime

LANES = 64
"""Runs come in multiples of this, so that `f` is compiled for few shapes."""
_MOST_STATES, _MOST_VALUES, _MOST_KEPT = 64, 256, 2**25
"""The most states, values in one signal, and numbers that are kept of all the steps."""
_FEWEST_STEPS = 32
_NUDGE = 2.0**-10
"""As a part of a width."""
NODES = np.linspace(0, 1, 5)
"""Where a step is sampled. That is enough to recover the solver's own polynomial."""


class Paths(NamedTuple):
    """The solver's steps. `samples` has the axes step, node, run and state."""

    starts: np.ndarray
    ends: np.ndarray
    samples: np.ndarray

    def at(self, steps: np.ndarray, runs: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The states at these places, from 0 to 1, within these steps."""
        count = self.samples.shape[1]
        weights = places[..., None] ** np.arange(count)
        weights = weights @ np.linalg.inv(np.vander(NODES[:count], increasing=True))
        samples = self.samples[steps, :, runs]
        first = samples[..., 0, :]
        return first + (weights[..., None] * (samples - first[..., None, :])).sum(-2)


class Simulator:
    """A point has the variables of the start, and then the inputs for each of some equal parts of
    the horizon. Its methods raise `Lost` if a run cannot be finished."""

    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.given, self.widest, self.budget = problem, Widest.of(problem), budget
        self.first, self.inputs = start_count(problem), len(problem.p)
        self.jumps = problem.jump is not None and not problem.closed_loop
        """If so, a signal's last part has no length, and is for a jump at `t1`."""

    @staticmethod
    def suits(problem: Problem) -> bool:
        return problem.automaton is None and problem.dynamics.n + len(problem.p) <= _MOST_STATES

    def parts_for(self, wanted: int) -> int:
        """How many parts a signal gets, which is 1 if no input may vary."""
        problem = self.given
        varying = int(np.count_nonzero(problem.p.width)) * (variable_count(problem) == self.first)
        most = int(problem.t1 - problem.t0) if problem.discrete else wanted
        return max(min(wanted, most, _MOST_VALUES // varying) + self.jumps, 1) if varying else 1

    def spread_out(self, points: np.ndarray, parts: int) -> np.ndarray:
        """Points with so many parts, from some with fewer."""
        values = self._values(points)
        values = values[:, np.arange(parts) * values.shape[1] // parts]
        return np.hstack([points[:, : self.first], values.reshape(len(points), -1)])

    def box(self, parts: int) -> Interval:
        whole = whole_piece(self.given)
        return between(*self.spread_out(np.array([whole.lower, whole.upper]), parts))

    def signal(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times at which its input changes, from `t0` on, and the values."""
        values = self._values(point[None])[0]
        changes = np.append(True, (values[1:] != values[:-1]).any(1))
        return self._edges(len(values))[changes], values[changes]

    def starts(self, points: np.ndarray) -> np.ndarray:
        if self.given.initial is None:
            return points[:, : self.first]
        own = points[:, : self.first].astype(self.given.x0.dtype)
        return np.asarray(starts_at(self.given, own)[0])

    def states(
        self, points: np.ndarray, times: np.ndarray, rtol: float | None = None
    ) -> np.ndarray:
        """With the axes time, run and state."""
        watcher = Watcher(lambda *_: self._keep_time(), (), rtol)
        return self._run(points, watcher, times)[:, : len(points)]

    def paths(self, points: np.ndarray, windows: np.ndarray, rtol: float | None = None) -> Paths:
        """The steps that lie within some windows of time. An instant is a step of no length."""
        found, n = [], len(self.given.x0)
        nodes = NODES[: 1 if self.given.discrete else None]

        def keep(start: float, end: float, states: Callable[[np.ndarray], np.ndarray]) -> None:
            self._keep_time()
            wanted = start < end or self.given.discrete or start in windows
            if wanted and ((windows[:, 0] <= start) & (end <= windows[:, 1])).any():
                found.append(
                    (start, end, states(start + nodes * (end - start))[:, : len(points), :n])
                )
                if len(found) * found[0][2].size > _MOST_KEPT:
                    raise Lost(start, broke=False)

        self._run(points, Watcher(keep, windows.ravel().tolist(), rtol), windows[:0, 0])
        return Paths(*map(np.array, zip(*found, strict=True)))

    def _keep_time(self) -> None:
        if self.budget.is_late():
            raise OutOfTime

    def _values(self, points: np.ndarray) -> np.ndarray:
        count = (points.shape[1] - self.first) // self.inputs if self.inputs else 1
        return points[:, self.first :].reshape(len(points), count, self.inputs)

    def _edges(self, parts: int) -> np.ndarray:
        t0, t1 = self.given.t0, self.given.t1
        return np.linspace(float(t0), float(t1), parts, endpoint=self.jumps).astype(t0.dtype)

    def _run(self, points: np.ndarray, watcher: Watcher, times: np.ndarray) -> np.ndarray:
        points = points[np.arange(-(-len(points) // LANES) * LANES) % len(points)]
        x0, inputs = self.starts(points).astype(float), self._values(points).astype(float)
        edges, problem = self._edges(inputs.shape[1]).astype(float), self.widest.problem
        times = np.asarray(times, float)
        with self.widest.precision():
            runs = simulate(
                problem, x0, inputs.swapaxes(0, 1), edges, times, _FEWEST_STEPS, watcher
            )
        return runs.states


def neighbours(box: Interval, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point, and then it moved a little inward along each wide axis. Also those moves."""
    wide = np.flatnonzero(box.width)
    steps = _NUDGE * np.where(points < box.lower + box.width / 2, box.width, -box.width)
    moves = np.vstack([np.zeros(len(box)), np.eye(len(box))[wide]]) * steps[:, None]
    return points[:, None].astype(float) + moves, steps[:, wide]


def with_slopes(
    objective: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    box: Interval,
    points: np.ndarray,
) -> Points:
    """By differences, which are smooth since all the runs share their steps. The objective gets
    an array with the axes point, neighbour and variable."""
    wide, (near, steps) = np.flatnonzero(box.width), neighbours(box, points)
    values, details = objective(near)
    slopes = np.zeros(points.shape)
    with np.errstate(all="ignore"):
        slopes[:, wide] = (values[:, 1:] - values[:, :1]) / steps
    return Points(points, values[:, 0], details[:, 0], np.nan_to_num(slopes, posinf=0, neginf=0))
