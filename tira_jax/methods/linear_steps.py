"""`SupportFunction` on a system that switches or depends on the time."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import hull
from ..arithmetic.rounded.outward import normal, widened
from ..arithmetic.taylor.model import eps, split, tiny
from ..autodiff.isolation import isolated
from ..interval import Interval
from ..linear.carried import Carried
from ..linear.exponentials import Enclosed, fastest_rate, raised
from ..linear.matrices import matrix_at, matrix_during
from ..linear.passages import Passage, Push, by_series, by_squaring, push
from ..linear.start import Start
from ..problem import Problem
from ..result import Guarantee, Status, status_where
from .stepping import AbstractSteppingMethod, Step

_ENTRIES, _FEWEST_GENERATORS, _MOST_GENERATORS = 2**17, 512, 2048
_TURN = 0.25
"""In radians, at the usual tolerance: how far the effect of an input may turn in one step."""
_LARGEST_RATIO = 0.35
_MOST_FOR_INPUTS = 2**16
"""No tolerance for inputs or for the time between steps asks for more steps in all."""


class LinearState(NamedTuple):
    """`box` and `outputs` bound the set, and `extent` holds all that has been judged so far."""

    set: Carried
    box: Interval
    outputs: Interval | None
    extent: Interval


class LinearSteps(AbstractSteppingMethod):
    """It is made for one problem, whose query's output, if it has one, is these `directions`."""

    start: Start
    directions: Enclosed | None
    rtol: Array
    constant: tuple[Enclosed, Array] | None
    """The matrix and its fastest rate, if they do not depend on the time."""

    guarantee = Guarantee.VALIDATED
    picks_steps = True
    most_steps = 2**20
    shortest = 2.0**-34

    @staticmethod
    def of(problem: Problem, directions: Enclosed | None, rtol: Array) -> LinearSteps:
        start, constant = Start.of(problem.x0, problem.p, problem.initial, constant=True), None
        if not (problem.discrete or problem.dynamics.program.reads_time):
            matrix = matrix_at(problem, problem.t0)
            constant = matrix, fastest_rate(matrix.center)
        return LinearSteps(start, directions, rtol, constant)

    def init(self, problem: Problem, box: Interval) -> LinearState:
        n, m = len(box), len(_spread(problem))
        count = max(min(_ENTRIES // n, _MOST_GENERATORS), _FEWEST_GENERATORS, 8 * m) * (m > 0)
        return self._observed(problem, Carried.of(self.start, n, count), None)

    def as_set(self, problem: Problem, state: LinearState) -> Interval:
        return state.box

    def bound_output(self, problem: Problem, state: LinearState) -> Interval | None:
        return state.outputs

    def apply(self, problem: Problem, state: LinearState, t: Array) -> Step:
        (matrix, radius), n = matrix_at(problem, t), len(state.box)
        sizes, spread = self._sizes(problem, state.set), _spread(problem)
        added = matrix[:n, n : n + len(spread)] * spread
        error = lax.stop_gradient(radius[:n] + 2 * eps(sizes) * jnp.abs(matrix[:n])) @ sizes
        after = state.set.moved(matrix[:n], self._others(problem), added, error, sizes)
        after = self._observed(problem, after, state.extent)
        return Step(
            after, status=status_where(~jnp.isfinite(after.box.width).all(), Status.DIVERGED)
        )

    def step(self, problem: Problem, state: LinearState, t0: Array, t1: Array) -> Step:
        def attempt() -> Step:
            if self.constant is None:
                passage = by_series(*matrix_during(problem, t0, t1 - t0), t1 - t0)
            else:
                passage = by_squaring(*self.constant, t1 - t0)
            return self._through(problem, state, passage, lax.stop_gradient(t1 - t0))

        return isolated(attempt)

    def _through(self, problem: Problem, state: LinearState, passage: Passage, h: Array) -> Step:
        n, sizes, spread = len(state.box), self._sizes(problem, state.set), _spread(problem)
        error, share = passage.stray[:n] @ sizes, h / lax.stop_gradient(problem.t1 - problem.t0)
        radius = lax.stop_gradient(state.box.radius)
        longer_by = self._for_series(passage, sizes, radius, jnp.fmax(share, 1e-3))
        added, lag, limit = state.set.generators[:, :0], 0, jnp.inf
        if len(spread):
            pushed = push(passage, n, spread)
            added, error, lag = pushed.generators, error + pushed.error, pushed.lag
            limit = self._for_inputs(pushed, passage.peak[:n, :n], radius)
        after = state.set.moved(passage.matrix[:n], self._others(problem), added, error, sizes)
        after, swept, outputs = self._observed(problem, after, state.extent), None, None
        if problem.query.throughout:
            outer, inner, rest = passage.bend
            bends = lax.stop_gradient(state.set.range(self.start, self._others(problem), inner))
            bend = outer[:n] @ jnp.maximum(-bends.lower, bends.upper) + rest[:n] @ sizes + lag
            slack = raised(bend + 2 * error, outer)
            swept = widened(hull(state.box, after.box), 1, slack, slack)
            if self.directions is not None and state.outputs and after.outputs:
                rows = lax.stop_gradient(jnp.abs(self.directions.center) + self.directions.radius)
                bend, slack = rows[:, :n] @ bend, raised(rows[:, :n] @ slack, rows)
                outputs = widened(hull(state.outputs, after.outputs), 1, slack, slack)
                sizes = rows @ sizes
            now, extent = lax.stop_gradient((after.outputs or after.box, after.extent))
            allowed = now.radius + 0.1 * extent.radius + 1e-6 * sizes[: len(bend)] + tiny(h) ** 0.4
            limit = jnp.fmin(limit, jnp.sqrt(self.rtol * allowed / bend).min())
        longer_by = jnp.fmin(longer_by, jnp.fmax(limit, 1 / (_MOST_FOR_INPUTS * share)))
        failed = ~jnp.isfinite(after.box.width).all()
        return Step(after, swept, status_where(failed, Status.DIVERGED), longer_by, None, outputs)

    def _for_series(self, passage: Passage, sizes: Array, radius: Array, share: Array) -> Array:
        """How much longer the step could be, before its own error mattered."""
        n, reach = len(radius), passage.peak @ sizes
        change = jnp.abs(lax.stop_gradient(passage.rates)).sum(0) @ reach
        noise = 1e3 * len(sizes) * eps(sizes) * (reach + change) + 4 * passage.unavoidable @ sizes
        allowed = share * self.rtol * (0.01 * radius + 1e-6 * reach[:n]) + noise[:n]
        room = ((allowed + tiny(sizes) ** 0.4) / (passage.stray[:n] @ sizes)).min()
        # The error of a series falls with a high power of the length, but not that of a jump.
        longer_by = room ** jnp.where(room > 1, 1 / 8, 1 / 3)
        if self.constant is not None:
            return longer_by
        # The peak is a geometric series, and all the errors grow with it.
        ratio = 1 - 1 / ((passage.peak * passage.peak.T).sum(1) / jnp.diag(passage.peak)).max()
        return jnp.fmin(longer_by, _LARGEST_RATIO / jnp.abs(ratio))

    def _for_inputs(self, pushed: Push, peak: Array, radius: Array) -> Array:
        """Each state counts by the part of its own width that the inputs add."""
        effect, fourth = (pushed.sizes / (radius + peak @ pushed.sizes[0] + tiny(peak) ** 0.4)).sum(
            1
        )
        turn = (fourth / (effect + 1e-12)) ** 0.25
        return _TURN * jnp.sqrt(1e3 * self.rtol) / turn

    def _others(self, problem: Problem) -> Array:
        """The entries of `z` after the states, as rows that act on `z(0)`."""
        size, m = len(self.start.center), len(problem.p)
        rows = jnp.eye(m + 1, size, size - m - 1, self.start.center.dtype)
        if problem.constant_input:
            return rows
        return jnp.outer(jnp.append(split(normal(problem.p))[0], 1), rows[-1])

    def _sizes(self, problem: Problem, states: Carried) -> Array:
        return jnp.append(states.sizes(self.start), self.start.size[self.start.n :])

    def _observed(self, problem: Problem, states: Carried, extent: Interval | None) -> LinearState:
        others, outputs = self._others(problem), None
        box = states.range(self.start, others)
        if self.directions is not None:
            slack = lax.stop_gradient(self.directions.radius) @ self._sizes(problem, states)
            outputs = widened(
                states.range(self.start, others, self.directions.center), 1, 2 * slack, 2 * slack
            )
        now = lax.stop_gradient(outputs or box)
        return LinearState(states, box, outputs, now if extent is None else hull(now, extent))


def _spread(problem: Problem) -> Array:
    """The radii of the inputs that vary."""
    known = problem.constant_input or problem.signal is not None
    return split(normal(problem.p))[1][: 0 if known else None]
