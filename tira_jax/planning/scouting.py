"""What a few simulations show of a problem: how far its states reach, and which method may suit."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..fields.on_host import Lanes, on_lanes
from ..interval import Interval, between
from ..pieces import start_count, starts_at, whole_piece
from ..problem import Problem
from ..requirements.conditions import varying_input
from ..stepping.rough import Lost, Runs, simulate, switch_times

_USUAL_RUNS, _FEW_RUNS, _MOST_ENTRIES = 48, 16, 2**24
_MOST_VARIABLES = 256
"""With more, they are not moved one by one."""
_FEWEST_STEPS = 16, 2048
"""At first, and `carefully`, once a proof has shown that the runs stepped over something."""
_SAMPLES_IN_TUBE = 256
_MOST_LINEARISED, _LINEARISATIONS = 128, 12
"""The most states for which Jacobians are taken, and at how many times."""


class Scouting(NamedTuple):
    """For a query's output, the boxes are those of the output.

    Attributes:
        reached: at each of the problem's times, the hull of the runs. Any sound box holds it.
        resolution: likewise, the width below which the runs cannot tell a box from a point.
        wrapping: by what factor an embedding widens a small box around the middle run.
        stiffness: how many time constants of the fastest mode that decays the horizon holds.
        thorough: whether the runs were aimed at the extremes. If not, they may fall far short.
        extent: the hull of the states of some runs, over the whole horizon.
    """

    reached: Interval
    resolution: np.ndarray
    wrapping: float
    stiffness: float
    thorough: bool
    extent: Interval

    def looseness(self, boxes: Interval) -> np.ndarray:
        """For each bound, about how many times too wide it is. The resolution is thrown in."""
        with np.errstate(invalid="ignore"):
            ratios = np.subtract(boxes.upper, boxes.lower) / (self.widths + self.resolution)
        return np.maximum(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf), 1)

    def most_looseness(self, boxes: Interval) -> np.ndarray:
        """The same with nothing thrown in, unless the bound or the runs have next to no width."""
        widths = np.subtract(boxes.upper, boxes.lower)
        wide = (widths > self.resolution) & (self.widths > self.resolution / 1e3)
        return np.maximum(
            self.looseness(boxes), np.where(wide, widths, 0) / np.where(wide, self.widths, 1)
        )

    def lies_in(self, boxes: Interval) -> bool:
        """Whether the runs keep to some sound boxes, but for the error that such runs have."""
        slack = 0.01 * self.widths + 1e3 * self.resolution
        return bool(
            np.all(
                (self.reached.lower + slack >= boxes.lower)
                & (self.reached.upper - slack <= boxes.upper)
            )
        )

    @property
    def widths(self) -> np.ndarray:
        return np.subtract(self.reached.upper, self.reached.lower)


def scout(problem: Problem, dtype: np.dtype, carefully: bool) -> Scouting:
    """Raises `Lost` if the runs fail or take too long. `dtype` is that of the answer.

    A first round moves each variable alone, and an input that varies on each part of the time
    alone. A second goes to the corners that those changes point to.
    """
    times, edges = _times(problem), _edges(problem)
    whole, count, m = whole_piece(problem), start_count(problem), len(problem.p)
    lower, upper = (
        np.append(end[:count], np.tile(end[count:], len(edges))).astype(float)
        for end in (whole.lower, whole.upper)
    )
    if not np.isfinite(upper - lower).all():
        raise Lost(float(problem.t0), broke=False)
    free, n = np.flatnonzero(upper > lower), problem.dynamics.n
    thorough = len(free) <= _MOST_VARIABLES
    lanes = max(_USUAL_RUNS, len(free) + _FEW_RUNS) if thorough and len(free) else _FEW_RUNS
    if lanes * n * max(len(times), 64) > _MOST_ENTRIES:
        raise Lost(float(problem.t0), broke=False)
    observe = problem.query.output and on_lanes(problem.query.output)

    def run(fractions: np.ndarray) -> tuple[Runs, np.ndarray]:
        points = np.tile(lower, (lanes, 1))
        points[:, free] += fractions * (upper - lower)[free]
        x0 = points[:, :count]
        if problem.initial is not None:
            x0 = np.asarray(
                starts_at(problem, points[:, : len(whole)].astype(whole.dtype))[0], float
            )
        inputs = points[:, count:].reshape(lanes, len(edges), m).swapaxes(0, 1)
        runs = simulate(problem, x0, inputs, edges, times, _FEWEST_STEPS[carefully])
        seen = np.stack(list(map(observe, times, runs.states))) if observe else runs.states
        if not np.isfinite(seen).all():
            raise Lost(float(problem.t1), broke=False)
        return runs, seen

    random = np.random.default_rng(0)
    fractions = _on_surface(random, lanes, len(free))
    fractions[0] = 0.5
    if thorough:
        fractions[1 : 1 + len(free)] = 0.5 + np.eye(len(free)) / 2
    runs, seen = run(fractions)
    if thorough and len(free) > 3:
        rising = (seen[-1, 1 : 1 + len(free)] >= seen[-1, 0]).T
        corners = np.unique(np.vstack([rising, ~rising]), axis=0)[:lanes]
        fractions = _on_surface(random, lanes, len(free))
        fractions[: len(corners)] = corners
        seen = np.concatenate([seen, run(fractions)[1]], 1)
    reached, sizes = _by_row(problem, times, seen)
    # A proof in float32 gathers far more rounding along a flow than one in float64 does.
    narrow = whole.dtype.itemsize == 4 and not problem.discrete
    resolution = 1e-3 if narrow else 1e-6 if dtype.itemsize > 4 else 1e-5
    floor = max(float(np.finfo(whole.dtype).tiny) ** 0.4, 2**10 * float(np.finfo(dtype).tiny))
    linear = _linearised(problem, runs) if n + m <= _MOST_LINEARISED else (1.0, 0.0)
    states = np.vstack([*runs.states, *(x[None, : len(problem.x0)] for _, x in runs.path)])
    extent = between(states.min(0), states.max(0))
    return Scouting(reached, resolution * sizes + floor, *linear, thorough, extent)


def _times(problem: Problem) -> np.ndarray:
    """The problem's, and others that show the sizes of the states and what a tube holds."""
    t0, t1, own = float(problem.t0), float(problem.t1), np.asarray(problem.times, float)
    more = np.linspace(t0, t1, _SAMPLES_IN_TUBE if problem.query.throughout else 2)
    more = np.append(more, switch_times(problem)[0] if problem.query.throughout else [])
    more = np.append(more, t1 - (t1 - t0) * np.array([0.5, 0.05]))
    return np.unique(np.append(own, more.round() if problem.discrete else more))


def _edges(problem: Problem) -> np.ndarray:
    """Where an input that varies may change. What it does near the end counts most."""
    t0, t1 = float(problem.t0), float(problem.t1)
    if not varying_input(problem) or t1 == t0:
        return np.array([t0])
    count = int(np.clip(96 // len(problem.p), 2, 32))
    even = np.linspace(1, 0, count // 2, endpoint=False)[1:]
    edges = t1 - (t1 - t0) * np.append(even, np.geomspace(1 / count, 1e-4, count // 2))
    return np.unique(np.append(t0, np.floor(edges) if problem.discrete else edges).clip(t0, t1))


def _on_surface(random: np.random.Generator, count: int, size: int) -> np.ndarray:
    """Points of the unit cube: its two extreme corners last, and others on corners and edges."""
    fractions = random.integers(2, size=(count, size)).astype(float)
    if size:
        rows = np.arange(0, count, 2) if size > 2 else np.flatnonzero(np.arange(count) % 3)
        along = random.permutation(len(rows)) / len(rows)
        fractions[rows, random.integers(size, size=len(rows))] = along
    fractions[-2:] = np.array([[0], [1]])[-count:]
    return fractions


def _by_row(problem: Problem, times: np.ndarray, seen: np.ndarray) -> tuple[Interval, np.ndarray]:
    """For each of the problem's times, or the span before it: the hull, and the size nearby."""
    lower, upper, sizes = seen.min(1), seen.max(1), np.abs(seen).max(1)
    rows = np.searchsorted(times, np.asarray(problem.times, float))
    late = sizes[len(sizes) // 2 :].max(0)
    nearby = np.maximum(sizes[rows], sizes[np.maximum(rows - 1, 0)]) + 1e-3 * late
    if not problem.query.throughout:
        return between(lower[rows], upper[rows]), nearby
    spans = [slice(a, b + 1) for a, b in zip([0, *rows[:-1]], rows, strict=True)]
    hull = np.array([[lower[span].min(0), upper[span].max(0)] for span in spans])
    return between(hull[:, 0], hull[:, 1]), nearby


def _linearised(problem: Problem, runs: Runs) -> tuple[float, float]:
    """`wrapping` and `stiffness`, from Jacobians along the middle run."""
    clock, states = (np.array(part) for part in zip(*runs.path, strict=True))
    f, n, p = on_lanes(problem.dynamics), states.shape[1], np.asarray(problem.p.lower, float)
    spread = np.asarray(problem.p.upper, float) - p
    p, length = p + spread / 2, (clock[-1] - clock[0]) / _LINEARISATIONS
    sizes = np.append(np.abs(states).max(0), np.abs(p) + spread)
    radius = np.pad(
        np.subtract(problem.x0.upper, problem.x0.lower, dtype=float), (0, n - len(problem.x0))
    )
    boxed, generators, stiffness = radius, np.diag(radius), 0.0
    for t in clock[0] + length * (np.arange(_LINEARISATIONS) + 0.5):
        k = np.searchsorted(clock, t, "right") - 1
        point = np.append(states[k], p)
        steps = np.finfo(problem.x0.dtype).eps ** 0.4 * (
            np.abs(point) + 1e-3 * sizes + (sizes == 0)
        )
        slopes = _slopes(f, float(clock[k]), point, steps, n)
        a, pushed = slopes[:, :n], slopes[:, n:] * spread
        with np.errstate(all="ignore"):
            if problem.discrete:
                flow, outward = (
                    np.linalg.matrix_power(x, int(np.ceil(length))) for x in (a, np.abs(a))
                )
            else:
                flow, outward = (
                    _exponential(length * a),
                    _exponential(length * np.where(np.eye(n), a, np.abs(a))),
                )
                rates = np.linalg.eigvals(a)
                stiffness += length * np.abs(rates[-rates.real > 0.1 * np.abs(rates)]).max(
                    initial=0
                )
                pushed = length * pushed
            boxed = outward @ (boxed + np.abs(pushed).sum(1))
            generators = flow @ np.hstack([generators, pushed])
    with np.errstate(all="ignore"):
        exact = np.abs(generators).sum(1)
        wrapping = (boxed[exact > 0] / exact[exact > 0]).max(initial=1)
    return float(np.nan_to_num(wrapping, nan=np.inf)), stiffness


def brief_wrapping(problem: Problem) -> float:
    """By what factor an embedding widens any of some small boxes, if the slopes at their centres
    last for the whole of a short horizon."""
    f, n, horizon = on_lanes(problem.dynamics), problem.dynamics.n, float(problem.t1 - problem.t0)
    p, worst = np.add(problem.p.lower, problem.p.upper, dtype=float) / 2, 1.0
    for lower, upper in zip(
        np.asarray(problem.x0.lower), np.asarray(problem.x0.upper), strict=True
    ):
        point, widths = np.append((lower + upper) / 2, p), upper - lower
        steps = np.append(widths / 2, 1e-3 * np.abs(p) + (p == 0))
        a = horizon * _slopes(f, float(problem.t0), point, steps, n)[:, :n]
        with np.errstate(all="ignore"):
            boxed = _exponential(np.where(np.eye(n), a, np.abs(a))) @ widths
            ratios = boxed / (np.abs(_exponential(a)) @ widths)
        worst = max(worst, np.nan_to_num(ratios, nan=np.inf).max())
    return worst


def _exponential(matrix: np.ndarray) -> np.ndarray:
    """Roughly. SciPy's wakes threads that take longer than all the rest."""
    count = 2 ** int(np.clip(np.frexp(np.abs(matrix).sum())[1] + 6, 0, 60))
    x = matrix / count
    return np.linalg.matrix_power(np.eye(len(x)) + x + x @ x / 2, count)


def _slopes(f: Lanes, t: float, point: np.ndarray, steps: np.ndarray, n: int) -> np.ndarray:
    points = point + np.eye(len(point) + 1, len(point)) * steps
    values = f(t, points[:, :n], points[:, n:])
    with np.errstate(all="ignore"):
        slopes = (values[: len(point)] - values[-1]).T / steps
    return np.where(np.isfinite(slopes), slopes, 0)
