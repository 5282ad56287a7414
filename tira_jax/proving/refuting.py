"""Look for a run that breaks a specification."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..pieces import starts_at, whole_piece
from ..problem import Problem
from ..result import Status
from ..search.ascent import Content, Points, ascend, probe, sample
from ..search.budget import Budget
from ..search.simulator import LANES, Simulator, neighbours, with_slopes
from ..stepping.rough import Lost
from .margins import ROUNDINGS, OnGrid, Run, Worst, likeliest_corner, on_paths, rounding
from .rows import instants
from .spec import Spec

STARTS = 8
"""The ascents that run at once."""
_HOPELESS = {Status.OUT_OF_DOMAIN: "undefined", Status.MAX_TRANSITIONS: "endless transitions"}
"""No proof is sought if a simulation ends so."""
_HASTY, _PATIENT = Content(0.1, 1), Content(0.01, 4)
_ACCURATE = 1e-11
_PLAIN = 0.01
"""As a part of the largest margin seen: a violation that needs no ascent."""

Confirm = Callable[[Run, int], bool]
"""Whether a prover shows that a run, whose input is constant, breaks the part with this number."""


class Refuter:
    """SciPy's simulations are used while they serve, and compiled ones at fixed times if not.

    Attributes:
        least: the least margin of any run so far, and `worst` says where that is.
        violation: a run that is known to break the specification.
        is_proved: whether a prover has shown that, and not only simulations.
        size: the largest margin in the survey. A quarter of them are no more than `small`.
        slopes: the typical size of the margin's derivatives.
    """

    def __init__(
        self, problem: Problem, spec: Spec, budget: Budget, confirm: Confirm, insists: bool
    ) -> None:
        """If it `insists`, a prover must confirm even a plain violation."""
        problem = problem.at_times(instants(spec, problem)).with_error_control()
        self.problem, self.spec, self.budget = problem, spec, budget
        self.whole = whole_piece(problem)
        self.confirm, self.insists = confirm, insists or problem.automaton is not None
        observed = problem.asking(output=spec.entries)
        self.simulator = Simulator(observed, budget) if Simulator.suits(problem) else None
        self.least, self.slopes = np.inf, np.zeros(len(self.whole))
        self.size = self.small = 0.0
        self.worst: Worst | None = None
        self.violation: Run | None = None
        self.is_proved = False
        self.best = np.zeros((0, len(self.whole)), self.whole.dtype)

    def begin(self, seed: int) -> str | None:
        """A survey, and a few steps uphill. Returns any reason not to seek a proof."""
        points = sample(self.whole, LANES, seed)
        try:
            seen = self._on_host(points) if self.simulator else self._compiled(points)
        except Lost:
            self.simulator, seen = None, self._compiled(points)
        if len(sizes := np.abs(seen.values[np.isfinite(seen.values)])):
            self.small, self.size = np.quantile(sizes, [0.25, 1]).tolist()
        if seen.values.max() > _PLAIN * self.size and self._examine(seen):
            return "decided"
        ranked = points[np.argsort(-seen.values, stable=True)]
        if self.climb(np.vstack([ranked[: STARTS // 2], points[: STARTS // 2]])):
            return "decided"
        reasons = (why for status, why in _HOPELESS.items() if (seen.details[:, 2] == status).any())
        return next(reasons, None)

    def climb(self, starts: np.ndarray, effort: int = 0) -> bool:
        """Ascend with constant inputs, and then with varying ones. True on a violation."""
        content, simulator = _PATIENT if effort else _HASTY, self.simulator
        starts = np.resize(np.vstack([self.best[:1], starts]), (STARTS, len(self.whole)))
        try:
            found = ascend(partial(self._with_slopes, 1), self.whole, starts, content)
            self.slopes = np.maximum(self.slopes / 2, np.abs(found.slopes).mean(0))
            self.best = found.points[np.argsort(-found.values, stable=True)]
            if self._examine(found):
                return True
            if simulator is None or (parts := simulator.parts_for(16 * 4 ** min(effort, 2))) == 1:
                return False
            starts = self._with_corner(simulator.spread_out(self.best[:1], parts)[0], parts)
            own = partial(self._with_slopes, parts)
            return self._examine(ascend(own, simulator.box(parts), starts, content))
        except Lost:
            self.simulator = None
            return self.climb(starts[:, : len(self.whole)], effort)

    def sees_all(self) -> bool:
        """Whether samples can show the worst run to break its part. A visit may slip between."""
        return self.problem.discrete or not (self.worst and self.spec.eventually[self.worst.part])

    def noise(self) -> float:
        """A simulation errs too, by some tolerances of the terms that make up the margin."""
        assert self.worst is not None
        eps = np.finfo(self.whole.dtype).eps
        return float(max(1e-6, eps**0.5) * (self.small + self.rounding() / (ROUNDINGS * eps)))

    def rounding(self) -> float:
        assert self.worst is not None
        t = np.asarray(self.worst.t, self.problem.t0.dtype)
        x = self.worst.x.astype(self.whole.dtype)
        return float(rounding(self.spec.entries, np.int32(self.worst.part), t, x))

    def _with_corner(self, point: np.ndarray, parts: int) -> np.ndarray:
        assert self.simulator is not None
        box, widest = self.simulator.box(parts), self.simulator.widest
        near, steps = neighbours(box, point[None])
        paths = self.simulator.paths(near[0], self.spec.windows)
        with widest.precision():
            spec = replace(self.spec, entries=widest.problem.query.output)
            return np.array([point, likeliest_corner(spec, paths, box, point, steps[0])])

    def _with_slopes(self, parts: int, points: np.ndarray) -> Points:
        if self.simulator is None:
            return self._compiled(points)

        def objective(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = self._on_host(points.reshape(-1, points.shape[-1]))
            shape = points.shape[:2]
            return found.values.reshape(shape), found.details.reshape(*shape, -1)

        return with_slopes(objective, self.simulator.box(parts), points)

    def _on_host(self, points: np.ndarray, rtol: float | None = None) -> Points:
        assert self.simulator is not None
        problem, widest = self.problem, self.simulator.widest
        paths = self.simulator.paths(points, self.spec.windows, rtol)
        jumps = problem.schedule is not None and not (problem.closed_loop or problem.discrete)
        spec = replace(self.spec, entries=widest.problem.query.output)
        with widest.precision():
            values, details = on_paths(spec, paths, jumps * 16 * np.finfo(self.whole.dtype).eps)
        return Points(points, values, details, 0 * points)

    def _compiled(
        self, points: np.ndarray, part: int = -1, times: np.ndarray | None = None
    ) -> Points:
        problem = self.problem if times is None else self.problem.at_times(times)
        each = partial(
            probe, OnGrid(self.spec), problem, labels=np.full(STARTS, part), budget=self.budget
        )
        rounds = map(each, np.split(points, len(points) // STARTS))
        found = Points(*map(np.concatenate, zip(*rounds, strict=True)))
        details = found.details.astype(float)
        details[:, 0] = problem.times[details[:, 0].astype(int)]
        return found._replace(details=details)

    def _examine(self, found: Points) -> bool:
        """Look closely at the worst of some runs, and keep it if it surely is a violation."""
        k = int(np.nan_to_num(found.values, nan=-np.inf).argmax())
        point, rough, first = found.points[k], -float(found.values[k]), Worst.of(found.details[k])
        value, worst = rough, first
        if self.simulator is None and np.isfinite(rough) and not self.problem.discrete:
            value, worst = self._zoomed(point, first)
        elif self.simulator is not None and rough < 1e-4 * self.size:
            try:
                close = self._on_host(point[None], _ACCURATE)
                value, worst = -float(close.values[0]), Worst.of(close.details[0])
            except Lost:
                rough = np.inf
        if not value < self.least:
            return False
        self.least, self.worst = value, worst
        if value >= 0:
            return False
        run, problem = self._run(point, worst, value), self.problem
        # A prover follows all the choices at once, so only the simulation can show one of them.
        alone = len(run.times) > 1 or problem.choices
        agrees = rough == value or self.simulator is None or abs(rough - value) < -value / 8
        trusted = bool(alone) or (self.simulator is not None and not self.insists)
        trusted &= self.sees_all()
        if trusted and agrees and value < -self.noise():
            self.violation = run
        elif not alone:
            # At its worst time a run may be about to switch, and the prover cannot tell.
            earlier = problem.times[(problem.times < worst.t) & self._in_window(worst.part)]
            times = [run.t, *earlier[:-3:-1][: 2 * bool(problem.automaton)]]
            if any(self.confirm(run._replace(t=t), worst.part) for t in times):
                self.violation, self.is_proved = run, True
        return self.violation is not None

    def _in_window(self, part: int) -> np.ndarray:
        return self.spec.holds(self.problem.times, self.problem.times)[:, part]

    def _zoomed(self, point: np.ndarray, worst: Worst) -> tuple[float, Worst]:
        """Twice, the instants are put between the neighbours of the worst one."""
        times, value = self.problem.times[self._in_window(worst.part)], np.inf
        for _ in range(2):
            below, above = times[times < worst.t], times[times > worst.t]
            ends = (below[-1] if len(below) else worst.t), (above[0] if len(above) else worst.t)
            times = np.linspace(*ends, len(self.problem.times)).astype(times.dtype)
            found = self._compiled(np.tile(point, (STARTS, 1)), worst.part, times)
            value, worst = -float(found.values[0]), Worst.of(found.details[0])
        return value, worst

    def _run(self, point: np.ndarray, worst: Worst, margin: float) -> Run:
        problem, t = self.problem, np.asarray(worst.t).astype(self.problem.t0.dtype)
        if self.simulator is None:
            x0, p = map(np.asarray, starts_at(problem, point[None]))
            return Run(x0[0], problem.t0[None], p, t, worst.x, margin)
        times, values = self.simulator.signal(point)
        # What an input does after the violation is of no account, but a jump reads it at that time.
        count = max(np.count_nonzero(times <= t if problem.jump else times < t), 1)
        count = len(times) if self.spec.eventually[worst.part] else count
        x0 = self.simulator.starts(point[None])[0]
        return Run(x0, times[:count], values[:count], t, worst.x, margin)
