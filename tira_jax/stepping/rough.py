"""Rough simulations, stepped by SciPy, so that at most `f` itself is compiled.

No box and no proof rests on them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import BDF, RK45

from ..fields.on_host import Lanes, on_lanes
from ..problem import Problem

_EXPLICIT_STEPS, _MOST_STEPS = 600, 6000
"""After so many steps from one stop an implicit solver takes over, and after so many in all, less
a few for each stop, the simulation is given up."""
_MOST_IMPLICIT, MOST_STOPS = 2**14, 4096
"""The most unknowns for the implicit solver, and the most switches or steps of a map."""


class Runs(NamedTuple):
    states: np.ndarray
    """At each of the times, for each run."""
    path: list[tuple[float, np.ndarray]]
    """The time and the state of the first run after each step, with what is held."""


class Watcher(NamedTuple):
    """`see(start, end, states)` is called after each step, and at each stop as for a step of no
    length. `states(times)` has the axes time, run and state."""

    see: Callable[[float, float, Callable[[np.ndarray], np.ndarray]], None] = lambda *_: None
    stops: Sequence[float] = ()
    rtol: float | None = None


class Lost(Exception):
    """The simulations could not be finished. If they `broke`, a state was not finite."""

    def __init__(self, time: float, broke: bool) -> None:
        self.time, self.broke = time, broke


def switch_times(problem: Problem, stops: Sequence[float] = ()) -> tuple[np.ndarray, np.ndarray]:
    """When those within the horizon happen, and the time that each one's jump sees. They differ for
    one within a few roundings of an output time or a stop. Raises `Lost` if they are too many."""
    schedule, t0, t1 = problem.schedule, float(problem.t0), float(problem.t1)
    if schedule is None:
        return np.zeros(0), np.zeros(0)
    if schedule.period is None:
        times = np.asarray(schedule.times, float)
    else:
        count = min(int((t1 - t0) / float(schedule.period)), MOST_STOPS)
        counts = np.arange(count + 2, dtype=problem.t0.dtype)
        with np.errstate(over="ignore", invalid="ignore"):
            times = (np.asarray(problem.t0) + counts * np.asarray(schedule.period)).astype(float)
    slack = partial(schedule.slack, problem.t0, problem.t1)
    times = np.append([t0] * schedule.at_start, times[times > t0 + slack(t0)])
    if len(times) > MOST_STOPS:
        raise Lost(t0, broke=False)
    ends = np.sort(np.append(np.asarray(problem.times, float), stops))
    nearest = ends[np.minimum(np.searchsorted(ends + slack(ends), times), len(ends) - 1)]
    moved = np.where(np.abs(nearest - times) <= slack(nearest), nearest, times)
    return moved[moved <= t1], times[moved <= t1]


def simulate(
    problem: Problem,
    x0: np.ndarray,
    inputs: np.ndarray,
    edges: np.ndarray,
    times: np.ndarray,
    fewest_steps: int,
    watcher: Watcher = Watcher(),  # noqa: B008
) -> Runs:
    """Runs from the rows of `x0`. `inputs[k]` has a row for each, and holds from `edges[k]` on."""
    f, jump = on_lanes(problem.dynamics), problem.jump and on_lanes(problem.jump)
    switches, seen = switch_times(problem, watcher.stops)
    t, t1, (lanes, n) = float(problem.t0), float(problem.t1), x0.shape
    if problem.discrete and t1 - t > MOST_STOPS:
        raise Lost(t, broke=False)
    stops = np.unique([t, t1, *edges, *switches, *watcher.stops])
    stops = np.arange(t, t1 + 1) if problem.discrete else stops
    z = np.pad(x0, ((0, 0), (0, problem.dynamics.n - n)))
    runs = Runs(np.full((len(times), lanes, n), np.nan), [(t, z[0])])
    solver = _Solver(problem, runs, times, fewest_steps, watcher)
    with np.errstate(all="ignore"):
        for start, end in zip(stops, [*stops[1:], None], strict=True):
            p = inputs[np.searchsorted(edges, start, "right") - 1]
            for own in seen[switches == start].tolist():
                z = jump(own, z, p)  # pyright: ignore[reportOptionalCall]
            if not np.isfinite(z).all():
                raise Lost(start, broke=True)
            runs.states[times == start] = z[:, :n]
            watcher.see(start, start, lambda times, z=z: np.broadcast_to(z, (len(times), *z.shape)))
            if end is not None and problem.discrete:
                z = f(start, z, p)
                runs.path.append((end, z[0]))
            elif end is not None:
                z = solver.follow(
                    lambda t, y, p=p: f(t, y.reshape(lanes, -1), p).ravel(), z, start, end
                )
    return runs


class _Solver:
    """Goes from stop to stop, and remembers how."""

    def __init__(
        self, problem: Problem, runs: Runs, times: np.ndarray, fewest_steps: int, watcher: Watcher
    ) -> None:
        self.runs, self.times, self.horizon = runs, times, float(problem.t1 - problem.t0)
        self.see = watcher.see
        self.rtol = (watcher.rtol or 1e-6) if problem.x0.dtype.itemsize > 4 else 1e-4
        self.stiff, self.steps_left, self.length = False, _MOST_STEPS + fewest_steps, None
        # The steps of an explicit solver go with the fifth root of the tolerance.
        self.effort = max((1e-6 / self.rtol) ** 0.2, 1)
        self.steps_left = int(self.steps_left * self.effort)
        self.longest = self.horizon / fewest_steps
        self.largest = np.zeros(problem.dynamics.n)

    def follow(self, rate: Lanes, z: np.ndarray, t: float, end: float) -> np.ndarray:
        (lanes, size), n = z.shape, self.runs.states.shape[2]
        self.steps_left += 4
        # A state that starts at zero is soon judged by its own size.
        self.largest = np.maximum(self.largest, np.abs(z).max(0))
        reach = self.largest + 1e-6 * self.horizon * np.abs(rate(t, z)).reshape(z.shape).max(0)
        if not np.isfinite(reach).all():
            raise Lost(t, broke=True)
        reach = np.where(reach > 0, reach, 1e-12 * reach[reach > 0].min(initial=1))
        options = {"rtol": self.rtol, "atol": np.tile(1e-6 * self.rtol * reach, lanes)}
        options["max_step"] = self.longest
        first = min(self.length or 1e-4 * self.horizon, end - t)
        if self.stiff:
            pattern = sparse.block_diag([sparse.coo_array(np.ones((size, size)))] * lanes, "csc")
            solver = BDF(rate, t, z.ravel(), end, jac_sparsity=pattern, **options)
        else:
            solver = RK45(rate, t, z.ravel(), end, first_step=first, **options)
        for count in range(self.steps_left):
            try:
                solver.step()
            except (RuntimeError, ValueError):
                # The implicit solver met a matrix that is not finite.
                raise Lost(solver.t, broke=True) from None
            if solver.status == "failed":
                raise Lost(solver.t, broke=True)
            self.steps_left -= 1
            z, self.length = solver.y.reshape(z.shape), solver.h_abs
            self.runs.path.append((solver.t, z[0]))

            def states(times: np.ndarray) -> np.ndarray:
                return solver.dense_output()(times).T.reshape(-1, lanes, size)

            self.see(self.runs.path[-2][0], solver.t, states)
            due = slice(*np.searchsorted(self.times, [self.runs.path[-2][0], solver.t], "right"))
            if due.start < due.stop:
                self.runs.states[due] = states(self.times[due])[..., :n]
            if solver.status == "finished":
                return z
            slow = (count + 1) * (end - t) > _EXPLICIT_STEPS * (solver.t - t) * 4 * self.effort
            may_change = not self.stiff and z.size <= _MOST_IMPLICIT
            if may_change and slow and count >= _EXPLICIT_STEPS // 2:
                self.stiff = True
                return self.follow(rate, z, solver.t, end)
        raise Lost(solver.t, broke=False)
