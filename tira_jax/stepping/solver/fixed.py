"""Step from `t0` to each of some times, with equal steps or with a discrete map.

These drivers, and the adaptive one, differentiate in forward and in reverse mode.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...autodiff.loop import bounded_loop
from ...result import DEFERRED, Status, first_failure, status_where
from .equation import Equation, Gauge, Solution, compensated
from .steps import SolverSteps


def in_equal_steps(
    equation: Equation, stepper: SolverSteps, y0: Array, t0: Array, times: Array, count: int
) -> Solution:
    h = (times[-1] - t0) / count

    def advance(state: Any, k: Array, size: Array) -> Any:
        y, rest, fault, memory = state
        step = stepper.step(t0 + k * h, size, y, memory)
        return *compensated(y, step.change, rest), first_failure(fault, step.fault), step.memory

    def output(y: Array, rest: Array, fault: Array) -> Solution:
        return Solution(y, rest, jnp.zeros_like(y), equation.verdict(y, fault))

    clear = jnp.zeros(equation.lane_shape(y0), jnp.int8)
    start = (jnp.int32(0), (y0, jnp.zeros_like(y0), clear, stepper.start(t0, h, y0)))
    if len(times) == 1:

        def next_step(carry: Any) -> Any:
            return carry[0] + 1, advance(carry[1], carry[0], h)

        end = (
            bounded_loop(lambda _: True, next_step, start, count) if count > 1 else next_step(start)
        )
        return jax.tree.map(lambda part: part[None], output(*end[1][:3]))

    # A time between two steps is reached by a side step from the earlier one, which has the
    # solver's full order and leaves the other boxes as they would be without it.
    def reach_time(carry: Any, time: Array) -> tuple[Any, Solution]:
        before = jnp.floor(lax.stop_gradient((time - t0) / jnp.where(h > 0, h, 1)))
        before = jnp.minimum(before, count - 1)

        def round_(carry: Any) -> Any:
            (k, state), *_ = carry
            whole = k < before
            after = advance(state, k, jnp.where(whole, h, time - (t0 + k * h)))
            state = jax.tree.map(lambda a, b: jnp.where(whole, a, b), after, state)
            return (k + whole, state), after[:3], whole

        carry, found, _ = bounded_loop(
            lambda carry: carry[2], round_, (carry, carry[1][:3], True), count, keep=False
        )
        return carry, output(*found)

    return lax.scan(reach_time, start, times)[1]


def iterate(
    equation: Equation, gauge: Gauge, y0: Array, t0: Array, times: Array, most: int
) -> Solution:
    """Apply a map once at each integer time, and at most `most` times between two of `times`.

    As with adaptive steps, a set absorbs its errors, and a point is followed again, pushed by them.
    """

    def advance(state: Any, pushed: Array) -> Any:
        t, y, exposed, status = state
        # A failed lane waits at the start, because `f` need not return on what it has become.
        y = jnp.where(status == int(Status.OK), y, y0)
        y1 = equation.rate(t, y)
        status = first_failure(status, equation.verdict(y1, equation.fault(y, y1)))
        step = lax.stop_gradient((y, y1))
        if (errors := gauge.lost(t, *step)) is not None:
            shift, left = gauge.absorb(*step, errors)
            y1, exposed = y1 + shift + left * pushed, exposed | (equation.largest(left) > 0)
        return t + 1, y1, exposed, status

    def each_pass(lanes: Array, pushed: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        def reach_time(state: Any, target: Array) -> tuple[Any, tuple[Array, Array]]:
            def going(state: Any) -> Array:
                return (state[0] < target) & (state[3] == int(Status.OK)).any()

            t, y, exposed, status = bounded_loop(
                going, partial(advance, pushed=pushed), state, most, keep=len(times) == 1
            )
            status = first_failure(status, status_where(t < target, Status.MAX_STEPS))
            return (t, y, exposed, status), (y, status)

        start = t0, y0, jnp.zeros_like(lanes), status_where(~lanes, DEFERRED)
        (_, _, exposed, _), (y, status) = lax.scan(reach_time, start, times)
        return exposed, (y, exposed, status)

    every_lane = jnp.ones(equation.lane_shape(y0), bool)
    y, (exposed, _), status = lax.scan(each_pass, every_lane, jnp.array([False, True]))[1]
    gap = jnp.where(exposed, lax.stop_gradient(jnp.abs(y[1] - y[0])), 0)
    return Solution(
        y[0], jnp.zeros_like(gap), gap, first_failure(status[0], status_where(exposed, status[1]))
    )
