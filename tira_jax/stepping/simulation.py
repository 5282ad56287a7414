"""Trajectories from points, under constant inputs.

A single one in continuous time is a call of `diffrax.diffeqsolve`. Tiles of them, those whose
error is wanted, and those through switches run in the library's own loop.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..fields.gauges import Trajectory
from ..interval import Interval
from ..problem import Problem
from .driver import Stepper, Stretch, drive
from .events import hybrid_run
from .single import solve_single
from .solver.equation import Equation, Rate, Solution, compensated
from .solving import allows_lanes, equal_parts, solve


def trajectories(problem: Problem, x0: Array, p: Array) -> tuple[Array, Array]:
    """The states at the problem's times, of shape `(len(times), *batch, n)`, and their statuses."""
    solution = _in_batch(problem, x0, p, with_error=False)
    return solution.y, solution.status


def trajectory_boxes(problem: Problem, x0: Array, p: Array) -> tuple[Interval, Array]:
    """Like `trajectories`, with each state widened by its estimated error."""
    solution = _in_batch(problem, x0, p, with_error=True)
    return solution.box, solution.status


def _in_batch(problem: Problem, x0: Array, p: Array, with_error: bool) -> Solution:
    x0, p = jnp.asarray(x0, problem.x0.dtype), jnp.asarray(p, problem.x0.dtype)
    batch, n = jnp.broadcast_shapes(x0.shape[:-1], p.shape[:-1]), x0.shape[-1]
    problem = replace(problem, tiled=True) if batch else problem
    simulate = partial(_simulate, problem, with_error=with_error)
    if not batch:
        return simulate(x0, p)
    x0, p = (jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in (x0, p))
    x0 = x0.reshape(-1, n)
    p = p.reshape(len(x0), p.shape[-1])
    if allows_lanes(problem) and problem.automaton is None:
        *states, status = simulate(x0.T, p.T)
        states = [part.mT for part in states]
    else:
        *states, status = jax.vmap(simulate, out_axes=1)(x0, p)
    y, rest, error = (part.reshape(-1, *batch, n) for part in states)
    return Solution(y, rest, error, status.reshape(-1, *batch))


def _simulate(problem: Problem, x0: Array, p: Array, with_error: bool) -> Solution:
    """`x0` and `p` are vectors, or have a last axis of lanes."""
    if problem.automaton is not None:
        y, _, status, *_ = hybrid_run(problem, x0, p)
        return Solution(y, jnp.zeros_like(y), jnp.zeros_like(y), status)
    rate = problem.dynamics.at(p)
    if problem.jump is None:
        return _follow(problem, rate, x0, p, with_error)
    assert not with_error, "a method that needs errors is given one stretch at a time"
    # A call of `diffeqsolve` for each stretch takes up to three times as long.
    stepper = _ThroughSwitches(replace(problem, tiled=True), p, rate, problem.jump.at(p))
    z = problem.with_held(x0)
    _, y, status = drive(
        stepper, (z, jnp.zeros_like(z)), jnp.zeros(x0.shape[1:], jnp.int8),
        problem.t0, problem.times, problem.schedule, equal_parts(problem),
    )  # fmt: skip
    return Solution(y, jnp.zeros_like(y), jnp.zeros_like(y), status)


def _follow(problem: Problem, rate: Rate, x0: Array, p: Array, with_error: bool) -> Solution:
    """Where the problem does not switch."""
    gauge = Trajectory(*lax.stop_gradient((problem.dynamics, p)))
    single = not (with_error or problem.tiled or problem.discrete)
    run = solve_single if single else partial(solve, with_error=with_error)
    *rows, status = run(problem, lambda t, y: rate(t, y[0])[None], x0[None], gauge)
    y, rest, error = (part[:, 0] for part in rows)
    return Solution(y, rest, error, status)


_Point = tuple[Array, Array]
"""The state with what is held, and the motion too small to have changed it so far."""


@dataclass(frozen=True)
class _ThroughSwitches(Stepper[_Point, Array]):
    """Each step is a solve over a whole stretch."""

    problem: Problem
    p: Array
    rate: Rate
    at_switch: Rate

    def step(self, state: _Point, status: Array, stretch: Stretch) -> tuple[_Point, Array]:
        part = self.problem.stretch(self.problem.with_held(self.problem.x0), *stretch[:2])
        found = _follow(part, self.rate, state[0], self.p, False)
        return compensated(found.y[0], found.rest[0] + state[1]), found.status[0]

    def jump(self, state: _Point, t: Array) -> tuple[_Point, Array]:
        (z, rest), after = state, self.at_switch(t, state[0])
        map_ = Equation(
            self.at_switch, z.ndim > 1, self.problem.at_switch().dynamics.program.partial
        )
        return (after, jnp.where(after == z, rest, 0)), map_.verdict(after, map_.fault(z, after))

    def read(self, state: _Point, status: Array) -> tuple[_Point, Array]:
        return state, state[0][: len(self.problem.x0)]
