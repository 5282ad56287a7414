"""Carry a set from `t0` through a problem's times, choosing the steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose
from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor import model
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import TaylorArray, as_model
from ..arithmetic.taylor.networks import staged_model
from ..arithmetic.taylor.space import Space
from ..autodiff.isolation import isolated
from ..autodiff.loop import bounded_loop
from ..fields import scalar_programs
from ..fields.dynamics import Dynamics
from ..interval import Interval, between
from ..problem import Problem
from ..program.graph import Program
from ..result import Status, first_failure, status_where
from ..sets.polynomial import StateSet, initial_set, linear_terms
from ..stepping.driver import Walker, walk
from .pacing import longer_by
from .picard import PicardStep, clock, picard_step
from .probes import leaves_domain

_POWERS_OF_TIME = 8
_GENERATORS_PER_STATE = 48
_MOST_GENERATORS = 512
_SHORTEST = 2.0**-24
"""As a part of the horizon: a step so short is taken whatever error it adds."""

Watch = Callable[[Any, TaylorArray], Interval]
"""Bounds on some quantity, from models of the time and of the state."""


class Pipe(NamedTuple):
    boxes: Interval
    """At each of the problem's times."""
    status: Array
    watched: Any
    """The hull of the watched quantity over the span that ends at each time."""
    until: Array
    """The time that the proof reached."""
    last: StateSet
    influence: Array
    """For each variable, how much of the set's extent it accounted for along the way."""


class _State(NamedTuple):
    t: Array
    set: StateSet
    h: Array
    status: Array
    influence: Array
    watched: Any
    arrived: Array


@dataclass(frozen=True)
class Flow:
    """A problem in Taylor models."""

    problem: Problem
    order: int
    max_steps: int

    @property
    def space(self) -> Space:
        return self._space(self.problem.discrete)

    def _space(self, instant: bool) -> Space:
        n = self.problem.dynamics.n
        errors, times = (n, 1) if instant else (2 * n, _POWERS_OF_TIME)
        return Space(variable_count(self.problem), self.order, errors, times)

    def run(self, watch: Watch | None = None, pace: Any = 1.0) -> Pipe:
        """`pace`, at most 1, shortens the steps."""
        problem, space = self.problem, self.space
        n, rows, dtype = len(problem.x0), problem.dynamics.n, problem.x0.dtype
        count = max(2 * rows, min(_GENERATORS_PER_STATE * rows, _MOST_GENERATORS))
        start = StateSet(*map(problem.with_held, initial_set(problem.x0, space, count)))
        seen = watch and (lambda t, z: watch(t, z[:n]))
        most = problem.most_iterations if problem.discrete else self.max_steps

        def step(state: _State, target: Array) -> _State:
            if problem.discrete:
                return self._map(state, problem.dynamics, state.t, state.t + 1, target, seen)
            return self._attempt(state, target, seen, pace)

        def begin(state: _State) -> _State:
            """The state with what has been watched when a span begins."""
            if seen is None:
                return state
            if problem.discrete or problem.schedule:
                now = state.set.as_model(self._space(instant=True))
                return state._replace(watched=_known(seen(state.t, now)))
            time = clock(state.t, state.h, space)
            shape = jax.eval_shape(seen, time, start.as_model(space)).shape
            nothing = between(jnp.full(shape, jnp.inf, dtype), jnp.full(shape, -jnp.inf, dtype))
            return state._replace(watched=nothing)

        def flow(state: _State, _: Any, target: Array) -> tuple[_State, Array]:
            # In continuous time even a span of no length takes a step, in which it is watched.
            state = bounded_loop(
                lambda s: ~s.arrived & (s.status == int(Status.OK)),
                lambda s: step(s, target),
                state._replace(arrived=(state.t >= target) & problem.discrete),
                most,
                keep=len(problem.times) == 1,
            )
            status = first_failure(state.status, status_where(~state.arrived, Status.MAX_STEPS))
            return state._replace(status=status), status

        def jump(state: _State, t: Array) -> tuple[_State, Array]:
            assert problem.jump is not None
            state = self._map(state, problem.jump, t, state.t, state.t, seen)
            return state, state.status

        def read(state: _State, _: Any) -> tuple[_State, Any]:
            return begin(state), (state.set.box(space)[:n], state.watched)

        def reach_time(state: _State, target: Array) -> tuple[_State, Any]:
            state, status = flow(state, None, target)
            state, output = read(state, None)
            return state, (output, status)

        span = jnp.asarray(problem.t1 - problem.t0, dtype)
        valid = (span >= 0) & jnp.isfinite(start.polynomial).all()
        state = _State(
            jnp.asarray(problem.t0), start, span / 64, status_where(~valid, Status.DIVERGED),
            jnp.zeros(space.variables, dtype), None, jnp.array(False),
        )  # fmt: skip
        state, times = begin(state), jnp.asarray(problem.times)
        if problem.schedule is None:
            state, ((boxes, watched), status) = lax.scan(reach_time, state, times)
        else:
            state, (boxes, watched), status = walk(
                Walker(flow, jump, read), (state, state.status), state.t, times, problem.schedule
            )
        last = StateSet(*(part[:n] for part in state.set))
        return Pipe(boxes, status, watched, state.t, last, state.influence)

    def _modelled(
        self, program: Program, space: Space, p: Interval, parameters: list[Any]
    ) -> Callable[[Any, TaylorArray], TaylorArray]:
        inputs: Any = normal(p)
        if space.variables > len(self.problem.x0):
            terms = linear_terms(p, len(self.problem.x0), space)[..., None]
            terms = jnp.pad(terms, ((0, 0), (0, space.errors), (0, space.times - 1)))
            inputs = TaylorArray(terms, jnp.zeros(len(p), p.dtype), space)
        parameters = [normal(x) for x in parameters]
        scalar = scalar_programs.strict_values(program)
        if scalar is None:
            whole = staged_model(program.strict, space, [inputs, *parameters])
            return lambda t, x: whole([t, x])
        finish = scalar.stage(modelling, [*(inputs[k] for k in range(len(p))), *parameters])

        def f(t: Any, x: TaylorArray) -> TaylorArray:
            rows = finish([t, *(x[k] for k in range(x.shape[0]))])
            return jax.tree.map(
                lambda *parts: jnp.stack(parts), *(as_model(y, space) for y in rows)
            )

        return f

    def _outside(self, f: Dynamics, t: Array, states: StateSet, stuck: Array) -> Array:
        problem = self.problem
        constant = self.space.variables > len(problem.x0)
        plain = problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1)
        if f is not problem.dynamics:
            plain = replace(plain, dynamics=f, discrete=True)
        return leaves_domain(plain, self.space, t, states, stuck, constant)

    def _map(
        self, state: _State, f: Dynamics, t: Array, end: Array, target: Array, watch: Watch | None
    ) -> _State:
        """One step of a discrete system, or a jump, at the time `t`. It is over at `end`."""
        image, bounded = self._step(f, state.set.as_model(self._space(instant=True)), t, None)
        outside = self._outside(f, t, state.set, ~bounded)
        status = status_where(
            outside, Status.OUT_OF_DOMAIN, status_where(~bounded, Status.DIVERGED)
        )
        now = jnp.where(bounded & ~outside, end, state.t)
        watched = watch and _including(state.watched, watch(now, image))
        influence = state.influence + self.problem.discrete * self._influence(image)
        return _State(
            now, state.set.after(image), state.h, status, influence, watched, now >= target
        )

    def _attempt(self, state: _State, target: Array, watch: Watch | None, pace: Any) -> _State:
        problem, space = self.problem, self.space
        last = state.h >= target - state.t
        end = jnp.where(last, target, state.t + state.h)
        h = end - state.t
        step = self._step(problem.dynamics, state.set.as_model(space), state.t, h)

        # The error that is proved depends on the steps, so their lengths have derivatives too.
        span = problem.t1 - problem.t0
        factor = longer_by(step.states, pace, h / span)
        good = step.proved & ((factor >= 0.5) | (h <= _SHORTEST * span))
        factor = jnp.where(step.proved, jnp.clip(0.9 * factor, 0.1, 2), 0.4)
        proposal = jnp.where(good, jnp.maximum(h * factor, _SHORTEST * span / 2), h * factor)
        proposal = jnp.where(good & last, jnp.maximum(state.h, proposal), proposal)
        instant = jnp.abs(state.t) * model.eps(h)
        proposal = jnp.where(good, jnp.maximum(proposal, 4 * instant), proposal)
        stuck = ~good & (proposal <= jnp.maximum(instant, _SHORTEST * span / 64))

        advanced = (
            end,
            state.set.after(step.states),
            state.influence + lax.stop_gradient(h) * self._influence(step.states),
            watch and _including(state.watched, watch(clock(state.t, h, space), step.states)),
        )
        before = (state.t, state.set, state.influence, state.watched)
        t, set_, influence, watched = jax.tree.map(
            lambda a, b: jnp.where(good, a, b), advanced, before
        )
        outside = self._outside(problem.dynamics, t, set_, stuck)
        status = status_where(outside, Status.OUT_OF_DOMAIN, status_where(stuck, Status.DIVERGED))
        return _State(t, set_, proposal, status, influence, watched, good & last)

    def _step(
        self, dynamics: Dynamics, start: TaylorArray, t: Array, h: Array | None
    ) -> PicardStep:
        """A step of length `h`, or without one the image under a map.

        A step that fails may overflow, so it gives back `start`, and has no derivative.
        """

        def attempt() -> PicardStep:
            f = self._modelled(dynamics.program, start.space, self.problem.p, dynamics.parameters)
            if h is not None:
                return picard_step(f, start, t, h)
            image = f(t, start)
            return PicardStep(image, jnp.isfinite(image.size + image.radius).all())

        states, proved = isolated(attempt)
        return PicardStep(model.where(proved, states, start), proved)

    def _influence(self, x: TaylorArray) -> Array:
        sizes = jnp.abs(lax.stop_gradient(x.terms[:, 1 : len(x.space.monomials), 0]))
        shares = (sizes / (sizes.sum(1, keepdims=True) + jnp.finfo(x.dtype).tiny)).sum(0)
        return jnp.nan_to_num(shares @ x.space.exponents[1:].astype(x.dtype))


def variable_count(problem: Problem) -> int:
    """The initial states, and the inputs if they are constant."""
    one_step = problem.discrete and problem.most_iterations == len(problem.times) == 1
    constant = problem.constant_input or (one_step and problem.schedule is None)
    return len(problem.x0) + constant * len(problem.p)


def _known(watched: Interval) -> Interval:
    """A quantity that is undefined somewhere must not drop out of a hull."""
    return choose(jnp.isnan(watched.width), WHOLE, watched)


def _including(before: Interval, watched: Interval) -> Interval:
    return before.hull(_known(watched))
