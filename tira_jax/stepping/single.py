"""One trajectory in continuous time, as one call of `diffrax.diffeqsolve`.

Diffrax runs the loop: it takes a step with `_Solver`, asks `_Controller` whether to keep it and
where the next one ends, and saves the outputs. The steps and the rules for them are those of
`solver/`, so a trajectory is the same alone as in a tile.
"""

# Diffrax passes every argument by position, so those that are not used here go unnamed.
# pyright: reportIncompatibleMethodOverride=false

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..autodiff.isolation import hoisted
from ..problem import Problem
from ..result import Status, first_failure, status_where
from .driver import Stretch
from .solver.adaptive import AdaptiveSteps, Progress, sinks_past_zero
from .solver.equation import Equation, Gauge, Rate, Solution
from .solver.steps import SolverStep, SolverSteps, solver_steps

T = TypeVar("T")
_NO_TERM = diffrax.ODETerm(lambda t, y, _: y)


class Watched(NamedTuple):
    """Another equation, which adaptive steps are chosen for. Its derivatives are not used."""

    rate: Rate
    y0: Array
    gauge: Gauge


class _Point(NamedTuple):
    """What diffrax calls `y`. It holds only floats."""

    y: Array
    rest: Array
    """Motion too small to have changed `y` so far."""
    fault: Array
    """The status that explains why `y` is not finite, if it is not."""


class _Control(NamedTuple):
    """What a controller remembers. It has no derivative."""

    status: Array
    tries: Array
    """Adaptive steps count them from the last output time."""
    progress: Progress | None = None


_Decision = tuple[Array, Array, _Control]
"""Whether to keep a step, and the end of the next, which is infinite if there is none."""
_Rule = tuple[Array, _Control, Callable[[Array, Array, _Point, SolverStep, _Control], _Decision]]
"""The end of the first step, the first control, and what decides on a step from `t0` to `t1`."""


def solve_single(
    problem: Problem, rate: Rate, y0: Array, gauge: Gauge, watched: Watched | None = None
) -> Solution:
    """Like `solving.solve`, in continuous time, without lanes and with no estimate of the error."""
    t0, times, options = jnp.asarray(problem.t0), jnp.asarray(problem.times), problem.integrator
    equation = Equation(rate, partial=problem.dynamics.program.partial)
    steps, most = solver_steps(equation, gauge, options), options.steps
    if most is None:
        rate, judged, gauge = watched or (rate, y0, gauge)
        stepper = AdaptiveSteps.of(equation._replace(rate=rate), gauge, judged, t0, times, options)
        first, control, decide = _adaptive(stepper, t0, times, watched is not None)
        most = len(times) * stepper.most
    else:
        first, control, decide = _equal(t0, times[-1], most)

    start = _Point(y0, jnp.zeros_like(y0), jnp.zeros((), y0.dtype))
    memory = steps.start(t0, first - t0, y0)
    advance = _traced_once(partial(_advance, steps), t0, first, start, memory)
    step = jax.eval_shape(advance, t0, first, start, memory)[1]
    saves = [diffrax.SubSaveAt(t1=True)]
    if len(times) > 1:
        # Traced times have not been checked, and diffrax would raise if they were out of order.
        ordered = lax.cummax(lax.stop_gradient(jnp.maximum(times, t0)))
        saves.append(diffrax.SubSaveAt(ts=jnp.where(times < ordered, ordered, times)[:-1]))
    # The controller ends the solve. Given a finite end, diffrax would lengthen any step that
    # comes within 100 floats of it, and a feature of `f` there could never be crossed.
    solved: PyTree = diffrax.diffeqsolve(
        _NO_TERM, _Solver(advance, memory), t0, jnp.inf, None, start,
        stepsize_controller=_Controller(
            _traced_once(decide, t0, first, start, step, control), first, control
        ),
        saveat=diffrax.SaveAt(subs=saves, controller_state=True),
        adjoint=diffrax.DirectAdjoint(), max_steps=most, throw=False,
    )  # fmt: skip

    points, reached = solved.ys[0], jnp.zeros(1, bool)
    if len(times) > 1:
        # The last point stands in for the outputs that were not reached.
        saved = solved.ts[1] < jnp.inf

        def joined(earlier: Array, last: Array) -> Array:
            return jnp.concatenate([jnp.where(saved, earlier.T, last.T).T, last])

        points, reached = jax.tree.map(joined, solved.ys[1], points), jnp.append(saved, reached)
    status = first_failure(
        status_where(~reached, solved.controller_state.status),
        jax.vmap(equation.verdict)(points.y, points.fault.astype(jnp.int8)),
    )
    return Solution(points.y, lax.stop_gradient(points.rest), jnp.zeros_like(points.y), status)


def _advance(
    steps: SolverSteps, t0: Array, t1: Array, point: _Point, memory: PyTree
) -> tuple[_Point, SolverStep, PyTree]:
    """The point after a step, what the controller needs to judge it, and the solver's memory."""
    step = steps.step(t0, t1 - t0, point.y, memory)
    # This is `compensated`, but for the derivative of the rest, which compensates the tangents too.
    change = step.change + point.rest
    y = point.y + change
    rest, sunk = change - (y - point.y), sinks_past_zero(point.y, y, t1 - t0)
    y, rest = (part - lax.stop_gradient(jnp.where(sunk, part, 0)) for part in (y, rest))
    fault = first_failure(point.fault.astype(jnp.int8), step.fault).astype(y.dtype)
    report = step._replace(fault=step.fault.astype(y.dtype), memory=None)
    return _Point(y, rest, fault), lax.stop_gradient(report), step.memory


def _equal(start: Array, end: Array, count: int) -> _Rule:
    def end_of(number: Array) -> Array:
        return jnp.where(number < count, start + number * ((end - start) / count), end)

    def decide(t0: Array, t1: Array, _: _Point, step: SolverStep, control: _Control) -> _Decision:
        tries = control.tries + 1
        following = jnp.where(tries < count, end_of(tries + 1), jnp.inf)
        return jnp.array(True), following, control._replace(tries=tries)

    return end_of(jnp.int32(1)), _Control(jnp.int8(Status.OK), jnp.int32(0)), decide


def _adaptive(stepper: AdaptiveSteps, start: Array, times: Array, watching: bool) -> _Rule:
    """If `watching`, the stepper has an equation of its own, and takes each step on that too."""

    def target(t: Array) -> Array:
        """The first output time after `t`, or the last."""
        return times[jnp.searchsorted(times[:-1], t, "right")] if len(times) > 1 else times[0]

    def end_of_next(progress: Progress, t: Array) -> Array:
        later, goal = (
            stepper.aim(progress.t, progress.pace, progress.chatter)[0],
            target(progress.t),
        )
        # Lengths have no derivative: a step moves with its start, unless it ends at an output.
        return jnp.where(later >= goal, goal, later + (t - lax.stop_gradient(t)))

    def decide(t0: Array, t1: Array, y0: _Point, step: SolverStep, control: _Control) -> _Decision:
        (status, tries, before), taken = control, None
        assert before is not None
        if not watching:
            before = before._replace(y=y0.y, rest=y0.rest)
            taken = step._replace(fault=step.fault.astype(jnp.int8))
        before, stretch = lax.stop_gradient((before, Stretch(t0, target(before.t), tries)))
        after, status = lax.stop_gradient(stepper.step(before, status, stretch, taken))
        keep, arrived = after.t > before.t, ~(after.t < stretch.end)
        tries = jnp.where(arrived, 0, tries + 1)
        status = first_failure(status, status_where(tries >= stepper.most, Status.MAX_STEPS))
        going = (status == int(Status.OK)) & (after.t < times[-1])
        following = jnp.where(going, end_of_next(after, jnp.where(keep, t1, t0)), jnp.inf)
        return keep, following, _Control(status, tries, after)

    y0 = stepper.judge.y0
    progress = lax.stop_gradient(stepper.start(start, y0))
    progress = progress if watching else progress._replace(memory=None)
    control = _Control(stepper.judge.equation.verdict(y0, jnp.int8(0)), jnp.int32(0), progress)
    return end_of_next(progress, start), control, decide


def _traced_once(function: Callable[..., T], *args: PyTree) -> Callable[..., T]:
    """`function` as a pytree of what it closes over. Diffrax traces its loop several times."""
    return eqx.Partial(*hoisted(function, *args))


class _Solver(diffrax.AbstractSolver):
    """The user's solver, with compensated sums. It holds the equation, so it reads no term."""

    advance: Callable[..., tuple[_Point, SolverStep, PyTree]]
    memory: PyTree
    term_structure = diffrax.AbstractTerm  # pyright: ignore[reportAssignmentType]

    def interpolation_cls(self, t0: Array, t1: Array, y0: _Point, memory: PyTree) -> object:  # pyright: ignore[reportIncompatibleVariableOverride]
        """An output is a step of its own from the last point, and so has the solver's order."""
        return SimpleNamespace(evaluate=lambda t: self.advance(t0, t, y0, memory)[0])

    def init(self, *_: object) -> PyTree:
        return self.memory

    def step(
        self, _: object, t0: Array, t1: Array, y0: _Point, args: None, memory: PyTree, *__: object
    ) -> PyTree:
        y1, report, after = self.advance(t0, t1, y0, memory)
        return y1, report, {"y0": y0, "memory": memory}, after, diffrax.RESULTS.successful

    def func(self, *_: object) -> PyTree:
        raise NotImplementedError


class _Controller(diffrax.AbstractStepSizeController):
    """A `_Rule`, as diffrax calls it."""

    decide: Callable[..., _Decision]
    first: Array
    control: _Control

    def wrap(self, _: object) -> _Controller:
        return self

    def init(self, *_: object) -> tuple[Array, _Control]:
        return self.first, self.control

    def adapt_step_size(self, t0: Array, t1: Array, y0: _Point, *others: PyTree) -> PyTree:
        _, _, report, _, control = others
        keep, end, control = self.decide(t0, t1, y0, report, control)
        start = jnp.where(end < jnp.inf, jnp.where(keep, t1, t0), jnp.inf)
        return keep, start, end, False, control, diffrax.RESULTS.successful
