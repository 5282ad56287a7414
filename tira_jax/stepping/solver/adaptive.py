"""Adaptive steps, and an estimate of the error that they build up.

A set absorbs the error of each step by growing, and the dynamics then carry that error along as
they carry the set. A point has nothing to absorb it with, and a box around it would wrap. So its
path is followed again, pushed by each step's error, and the gap shows what became of those errors.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ...autodiff.rows import largest_row
from ...fusion import once
from ...integrator import Integrator, relative_tolerance
from ...result import DEFERRED, Status, first_failure, status_where
from ..driver import Stepper, Stretch, drive
from .chatter import Chatter
from .debt import Debt
from .equation import Equation, Gauge, Solution, compensated
from .pacing import Pace
from .steps import SolverStep, SolverSteps, is_explicit, solver_steps
from .tolerance import SUBMERGED, Attempt, Judge, Verdict, underflow

_FIRST_STEP = 1 / 16
"""As a part of the horizon."""
_ROUNDINGS = 4
"""In units of `eps`: the rounding of a change, whose weights are large and of both signs."""
_CHECK_EVERY = 8
"""Once in so many tries, all lanes are checked for errors that no shorter step would mend."""
_PATIENCE = 8
"""The fewest tries that the slow lanes of a tile get, before they are deferred to a later tile."""
_STEPS_PER_SWITCH = 4
"""Each knot of a table gets so many steps beyond `max_steps`."""


class _Push(enum.IntEnum):
    """The way in which a pass is pushed. Pushes that cancel in one way seldom do in the other."""

    NONE = 0
    AHEAD = 1
    """As each state moves. These add up where the system rotates."""
    UP = 2
    """These add up where a state is driven to and fro."""


class Progress(NamedTuple):
    t: Array
    y: Array
    rest: Array
    pace: Pace
    forming: Array
    needy: Array
    """For these two, see `Attempt`."""
    debt: Debt | None
    chatter: Chatter | None
    spent: Array
    """The sum of the errors of all steps, each as a multiple of its tolerance."""
    exposed: Array
    """Whether the state failed to cover some error by growing, as a point always does."""
    fault: Array
    """Why the rate was not finite on a recent try, which may come to explain a failure."""
    patience: Array
    """In a tile: how many more tries its slowest lanes get on this stretch."""
    memory: PyTree


def adaptively(
    equation: Equation,
    gauge: Gauge,
    y0: Array,
    t0: Array,
    times: Array,
    options: Integrator,
    with_error: bool,
) -> Solution:
    """Without `with_error`, no time is spent on the error of points."""
    plain = AdaptiveSteps.of(equation, gauge, y0, t0, times, options)
    rtol, start, every_lane = plain.judge.rtol, plain.judge.y0, plain.lanes

    def run(lanes: Array, pushed: Array) -> tuple[Array, ...]:
        """`y`, `rest`, `spent`, `exposed` and the status at each time, for the chosen lanes."""
        stepper = replace(plain, lanes=lanes, pushed=pushed)
        status = status_where(lanes, equation.verdict(y0, jnp.int8(0)), DEFERRED)
        _, readings, status = drive(stepper, stepper.start(t0, y0), status, t0, times)
        return *readings, status

    if not with_error:
        y, rest, _, _, status = run(every_lane, jnp.array(_Push.NONE))
        return Solution(y, rest, jnp.zeros_like(y), status)

    def each_pass(lanes: Array, pushed: Array) -> tuple[Array, tuple[Array, ...]]:
        found = run(lanes, pushed)
        return jnp.where(pushed == _Push.NONE, found[3][-1], lanes), found

    y, rest, spent, exposed, status = lax.scan(each_pass, every_lane, jnp.array(list(_Push)))[1]
    exposed, spent = exposed[0, -1], spent[0].reshape(len(times), 1, 1, *every_lane.shape)
    first, pushed = lax.stop_gradient((y[0], y[1:]))
    gap = jnp.where(exposed, largest_row(jnp.abs(pushed - first + (rest[1:] - rest[0]))), 0)
    # Pushes can cancel in one entry by chance, so each gets a share of the largest gap.
    size = jnp.minimum(jnp.abs(first), 32 * jnp.abs(first - start))
    largest = jax.vmap(equation.largest)(jnp.where(size > 0, gap / size, 0))[:, None, None]
    share = jnp.minimum(largest / 2, rtol * spent / 4) + rtol * jnp.minimum(spent, 1) / 4
    error = gap + (share + _ROUNDINGS * jnp.finfo(y0.dtype).eps) * size
    return Solution(
        y[0],
        rest[0],
        error,
        first_failure(status[0], status_where(exposed, first_failure(*status[1:]))),
    )


def sinks_past_zero(y: Array, y1: Array, h: Array) -> Array:
    """Where a step underflows and changes sign. It must end at 0: `f` may be undefined beyond."""
    tiny = jnp.abs(y1) < 4 * SUBMERGED * underflow(h)
    return tiny & ((y > 0) & (y1 < 0) | (y < 0) & (y1 > 0))


class _Safety(NamedTuple):
    """How many times its estimate the error of a step is taken to be."""

    smooth: float
    lenient: float
    """For a step that the tolerance alone would have refused."""
    rough: float
    """At a kink that is no feature of `f`, such as a product of bounds has. An estimate is far too
    low across one."""

    @staticmethod
    def of(options: Integrator, solver: SolverSteps, rtol: float) -> _Safety:
        # A pair estimates the error of its fourth-order formula, and steps with the fifth-order
        # one. That errs less by a factor that falls with the steps, which go as `rtol ** (1 / 5)`.
        paired = issubclass(type(options.solver), diffrax.AbstractRungeKutta)
        fifth = paired and solver.error_order == 5 and not options.atol
        smooth = min(max(16 * rtol**0.2, 0.25), 2) if fifth else 2
        if isinstance(options.solver, diffrax.AbstractImplicitSolver):
            # The next estimate sees most of a push on a stiff state, and would shorten the steps.
            most = 0.5 if paired else 1
            return _Safety(min(smooth, most), most, most)
        return _Safety(smooth, 2, 64)


@dataclass(frozen=True)
class AdaptiveSteps(Stepper[Progress, tuple[Array, ...]]):
    """Each lane has a time and a step length of its own."""

    judge: Judge
    solver: SolverSteps
    most: int
    safety: _Safety
    lanes: Array
    """Which lanes this pass solves."""
    pushed: Array | _Push = _Push.NONE

    @staticmethod
    def of(
        equation: Equation, gauge: Gauge, y0: Array, t0: Array, times: Array, options: Integrator
    ) -> AdaptiveSteps:
        rtol, solver = relative_tolerance(options, y0.dtype), solver_steps(equation, gauge, options)
        start, horizon = lax.stop_gradient(y0), lax.stop_gradient(times[-1] - t0)
        explicit = is_explicit(options.solver)
        judge = Judge(equation, gauge, start, horizon, rtol, options.atol or 0, explicit)
        most = options.max_steps + _STEPS_PER_SWITCH * (gauge.switches or 0)
        lanes = jnp.ones(equation.lane_shape(y0), bool)
        return AdaptiveSteps(judge, solver, most, _Safety.of(options, solver, rtol), lanes)

    @property
    def most_tries(self) -> int:
        return self.most

    def start(self, t0: Array, y0: Array) -> Progress:
        gauge, h = self.judge.gauge, _FIRST_STEP * self.judge.horizon
        zero = jnp.zeros(self.lanes.shape, y0.dtype)
        return Progress(
            t=jnp.broadcast_to(t0, zero.shape),
            y=y0,
            rest=jnp.zeros_like(y0),
            pace=Pace.starting(zero + h),
            forming=jnp.zeros(y0.shape, bool),
            needy=jnp.ones_like(self.lanes),
            debt=None if gauge.switches is None else Debt.none(y0, zero),
            chatter=Chatter.none(zero) if gauge.slides and gauge.switches is not None else None,
            spent=zero,
            exposed=jnp.zeros_like(self.lanes),
            fault=jnp.zeros(zero.shape, jnp.int8),
            patience=jnp.int32(_PATIENCE),
            memory=self.solver.start(t0, h, y0),
        )

    def is_short_of(self, state: Progress, stretch: Stretch) -> Array:
        return state.t < stretch.end

    def read(self, state: Progress, status: Array) -> tuple[Progress, tuple[Array, ...]]:
        exposed = state.exposed & (status != DEFERRED)
        reading = state.y, *lax.stop_gradient((state.rest, state.spent)), exposed
        return state._replace(patience=jnp.int32(_PATIENCE)), reading

    def step(
        self, state: Progress, status: Array, stretch: Stretch, taken: SolverStep | None = None
    ) -> tuple[Progress, Array]:
        """`taken` is the solver's step, if the caller has taken it already as `aim` says."""
        state, status = self._attempt(state, status, stretch, taken)
        running = (state.t < stretch.end) & (status == int(Status.OK))
        # A lane that has run out of steps may have a better reason to give than that.
        given_up = status_where(stretch.tries + 1 >= self.most, state.fault)
        if (allowance := self.judge.equation.allowance) is not None:
            # The slowest quarter of the lanes get as many more tries as the others needed.
            patience = state.patience + jnp.where(running.sum() <= self.lanes.sum() // 4, -1, 1)
            state = state._replace(patience=jnp.where(stretch.tries < allowance, patience, 0))
            given_up = status_where(state.patience > 0, given_up, DEFERRED)
        return state, status_where(running, given_up, status)

    def aim(self, t: Array, pace: Pace, chatter: Chatter | None) -> tuple[Array, Array, Array]:
        """Where the next step ends unless a stop comes first, and two lower limits on its length:
        the clock's resolution, and `Chatter.least`."""
        # A step goes from one float to another, or the state would drift away from the clock.
        eps = float(jnp.finfo(t.dtype).eps)
        instant = jnp.maximum(eps * jnp.abs(t), eps**2 * self.judge.horizon)
        least = jnp.zeros_like(t) if chatter is None else chatter.least
        return t + jnp.maximum(jnp.maximum(pace.next, 0.9 * least), instant), instant, least

    def _attempt(
        self, state: Progress, status: Array, stretch: Stretch, taken: SolverStep | None
    ) -> tuple[Progress, Array]:
        origin, target, count = stretch
        # The choice of steps is no part of the solution, so it carries no derivative. They all
        # move with the time that they start from, and the last one ends at the target.
        t, pace, rest, end = lax.stop_gradient((state.t, state.pace, state.rest, target))
        now, chatter = t + (origin - lax.stop_gradient(origin)), lax.stop_gradient(state.chatter)
        later, instant, least = self.aim(t, pace, chatter)
        last = later >= target
        h = jnp.where(last, target - now, later - t)
        step = taken or self.solver.step(now, h, state.y, state.memory)

        length, y, change = lax.stop_gradient((h, state.y, step.change))
        active = (t < target) & (status == int(Status.OK))
        shortest = jnp.minimum(jnp.maximum(pace.next, least), length) <= instant
        needy = state.needy | shortest | (count % _CHECK_EVERY == _CHECK_EVERY - 1)
        assert step.estimate is not None
        tried = Attempt(
            t, length, y, change, step.estimate, pace.usual, shortest, state.forming, needy, least
        )
        verdict = self.judge(tried, active)
        moved, blocked = active & verdict.good, active & verdict.blocked
        moved = once(moved) if moved.ndim else moved
        errors, debt = self._errors(verdict, pace), lax.stop_gradient(state.debt)
        if debt is not None:
            due = last | (least > 0)
            errors, debt = debt.after(errors, length, self.judge.horizon, blocked, moved, due)
        shift, exposed = self._covering(tried, errors)
        total = once(jnp.where(moved, step.change + shift, 0) + rest)
        y1, rest = compensated(state.y, total)
        sunk = sinks_past_zero(y, y1, length)

        # A fault is kept to explain a later failure, until a step is far within its tolerance.
        recovered = (verdict.excess < 1e-4) & ~verdict.blocked
        fault = status_where(
            verdict.excess == jnp.inf, step.fault, status_where(~recovered, state.fault)
        )
        stuck = active & ~verdict.good & shortest
        paced = pace.after(length, verdict, self.solver.error_order, instant)
        status = status_where(stuck, first_failure(fault, Status.DIVERGED), status)
        progress = state._replace(
            t=jnp.where(moved, jnp.where(last, target, later), t),
            y=jnp.where(sunk, 0, y1),
            rest=jnp.where(sunk, 0, rest),
            pace=jax.tree.map(partial(jnp.where, active), paced, pace),
            forming=jnp.where(moved, verdict.forming, state.forming),
            needy=jnp.where(active, verdict.needy, state.needy),
            debt=debt,
            chatter=chatter and chatter.after(t, blocked, end, count, self.most),
            spent=state.spent + jnp.where(moved, jnp.minimum(verdict.excess, 1), 0),
            exposed=state.exposed | moved & exposed,
            fault=jnp.where(active, fault, state.fault),
            memory=jax.tree.map(partial(jnp.where, moved), step.memory, state.memory),
        )
        return progress, status

    def _errors(self, verdict: Verdict, pace: Pace) -> Array:
        safety = jnp.where(pace.is_rough, self.safety.rough, self.safety.smooth)
        # The errors of a step across a feature are bounds already.
        safety = jnp.where(
            verdict.blocked, 1, jnp.where(verdict.needy, self.safety.lenient, safety)
        )
        return verdict.errors * safety

    def _covering(self, step: Attempt, errors: Array) -> tuple[Array, Array]:
        """What to add to the state for a step's errors, and whether some are left exposed."""
        eps, y1, floor = jnp.finfo(step.y.dtype).eps, step.y + step.change, underflow(step.h)
        rounding = _ROUNDINGS * eps * jnp.abs(step.change)
        # A state that is no longer followed may come out on the wrong side of zero.
        flipped = (jnp.sign(y1) != jnp.sign(step.y)) & (jnp.abs(y1) < SUBMERGED * floor)
        sinking = (step.y != 0) & (eps * jnp.abs(y1) < floor)
        errors += rounding + jnp.where(sinking, floor + jnp.where(flipped, jnp.abs(y1), 0), 0)
        shift, left = self.judge.gauge.absorb(step.y, y1, once(errors), step.least > 0)
        push = jnp.where((self.pushed == _Push.AHEAD) & (step.change < 0), -left, left)
        push = jnp.where(self.pushed == _Push.NONE, 0, push)
        # The estimate for a state that moves evenly, as a clock does, is only rounding.
        return shift + push, self.judge.equation.largest(left - 16 * rounding) > 0
