"""Step from `t0` to each of some times: with equal steps, adaptive ones, or a discrete map.

Each driver returns the state and a status at every time, along a new first axis. All of
them differentiate in forward and in reverse mode.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..result import DEFERRED, Status, code, first_failure
from .integrator import Integrator, absolute_tolerance, relative_tolerance
from .loop import bounded_loop
from .steppers import Equation, Stepper, make_stepper

_FIRST_STEP = 1 / 16
_PULSE_STEP = 1 / 2048
"""As parts of the horizon: the first step, and the longest across a possible pulse."""


def integrate(
    equation: Equation, y0: Array, t0: Array, times: Array, integrator: Integrator
) -> tuple[Array, Array]:
    stepper = make_stepper(equation, integrator, y0)
    driver = _adaptive if integrator.steps is None else _equal_steps
    return driver(equation, stepper, y0, t0, times, integrator)


def _verdict(equation: Equation, y: Array, fault: Array) -> Array:
    failed = equation.largest(~jnp.isfinite(y))
    return code(failed, first_failure(fault, Status.DIVERGED))


def _equal_steps(
    equation: Equation, stepper: Stepper, y0: Array, t0: Array, times: Array, options: Integrator
) -> tuple[Array, Array]:
    count = options.steps or 1
    h = (times[-1] - t0) / count

    def advance(state: Any, k: Array, size: Array) -> Any:
        y, fault, memory = state
        step = stepper.step(t0 + k * h, size, y, memory)
        return step.y, first_failure(fault, step.fault), step.memory

    lanes = y0.shape[len(equation.axes(y0)) :]
    start = (jnp.int32(0), (y0, jnp.zeros(lanes, jnp.int8), stepper.start(t0, h, y0)))
    if len(times) == 1:

        def next_step(carry: Any) -> Any:
            return carry[0] + 1, advance(carry[1], carry[0], h)

        end = (
            bounded_loop(lambda _: True, next_step, start, count) if count > 1 else next_step(start)
        )
        y, fault, _ = end[1]
        return y[None], _verdict(equation, y, fault)[None]

    # A time between two steps is reached by a side step from the earlier one, which has the
    # solver's full order and leaves the other boxes as they would be without it.
    def reach_time(carry: Any, time: Array) -> tuple[Any, tuple[Array, Array]]:
        before = jnp.floor(lax.stop_gradient((time - t0) / jnp.where(h > 0, h, 1)))
        before = jnp.minimum(before, count - 1)

        def round_(carry: Any) -> Any:
            (k, state), *_ = carry
            whole = k < before
            after = advance(state, k, jnp.where(whole, h, time - (t0 + k * h)))
            state = jax.tree.map(lambda a, b: jnp.where(whole, a, b), after, state)
            return (k + whole, state), after[:2], whole

        carry, (y, fault), _ = bounded_loop(
            lambda carry: carry[2], round_, (carry, carry[1][:2], True), count, keep=False
        )
        return carry, (y, _verdict(equation, y, fault))

    return lax.scan(reach_time, start, times)[1]


class _Progress(NamedTuple):
    t: Array
    y: Array
    h: Array
    status: Array
    fault: Array
    memory: Any


def _relevant_size(y: Array, y1: Array, y0: Array, rtol: float) -> Array:
    """What the error of a step from `y` to `y1` is measured against.

    The size of a state that lies far from zero and moves little says nothing of how much its
    error matters to the others. So a multiple of how far it has moved counts, if that is less.
    """
    size, noise = jnp.maximum(jnp.abs(y), jnp.abs(y1)), 16 * float(jnp.finfo(y.dtype).eps)
    if rtol <= noise:
        return size
    return jnp.clip(32 * jnp.abs(y1 - y0), max(noise / rtol, 1 / 1024) * size, size)


def _adaptive(
    equation: Equation, stepper: Stepper, y0: Array, t0: Array, times: Array, options: Integrator
) -> tuple[Array, Array]:
    axes, eps = equation.axes(y0), float(jnp.finfo(y0.dtype).eps)
    lanes = y0.shape[len(axes) :]
    span = lax.stop_gradient(times[-1] - t0)
    rtol = relative_tolerance(options, y0.dtype)
    atol = absolute_tolerance(options, lax.stop_gradient(y0), axes)

    def running(state: _Progress, target: Array) -> Array:
        return (state.t < target) & (state.status == int(Status.OK))

    def attempt(state: _Progress, origin: Array, target: Array) -> _Progress:
        # The choice of steps is no part of the solution, so it carries no derivative. They all
        # move with the time that they start from, and the last one ends at the target.
        state = state._replace(t=lax.stop_gradient(state.t), h=lax.stop_gradient(state.h))
        now = state.t + (origin - lax.stop_gradient(origin))
        # A step goes from one float to another, or the state would drift away from the clock.
        later = state.t + jnp.maximum(state.h, eps * jnp.abs(state.t))
        last = later >= target
        h = jnp.where(last, target - now, later - state.t)
        step = stepper.step(now, h, state.y, state.memory)

        t, error = state.t, step.error
        size, y, y1 = lax.stop_gradient((h, state.y, step.y))
        scale = atol + rtol * _relevant_size(y, y1, lax.stop_gradient(y0), rtol)
        excess = jnp.where(error == 0, 0, jnp.abs(error) / scale)
        excess = jnp.where(jnp.isfinite(y1) & ~jnp.isnan(excess), excess, jnp.inf)
        # XLA would repeat all of the above in each kernel below, but it never repeats a division.
        margin = 1 / equation.largest(excess)
        # Float32 is ample for a step size, and its logarithm vectorises.
        factor = 0.9 * jnp.exp(jnp.log(margin.astype("float32")) / stepper.error_order)
        factor, good = jnp.clip(factor, 0.2, 10).astype(y.dtype), margin >= 1
        if equation.pulses is not None:
            blind = equation.pulses(t, t + size) & (size > _PULSE_STEP * span)
            good, factor = good & ~blind, jnp.where(blind, jnp.minimum(factor, 0.25), factor)
        proposal = jnp.minimum(size, state.h) * factor
        proposal = jnp.where(good & last, jnp.maximum(state.h, proposal), proposal)

        active = running(state, target)
        moved = active & good
        fault = code(margin == 0, step.fault, code(factor < 5, state.fault))
        stuck = active & ~good & (proposal <= jnp.maximum(eps * jnp.abs(t), eps**2 * span))
        return _Progress(
            t=jnp.where(moved, jnp.where(last, target, later), state.t),
            y=jnp.where(moved, step.y, state.y),
            h=jnp.where(active, proposal, state.h),
            status=code(stuck, first_failure(fault, Status.DIVERGED), state.status),
            fault=jnp.where(active, fault, state.fault),
            memory=jax.tree.map(lambda a, b: jnp.where(moved, a, b), step.memory, state.memory),
        )

    def round_(carry: Any, origin: Array, target: Array) -> tuple[_Progress, Array, Array]:
        state, patience, count = carry
        state = attempt(state, origin, target)
        if equation.allowance is not None:
            # The last quarter of the lanes get as long again as the others took.
            few = running(state, target).sum() <= lanes[0] // 4
            patience = jnp.where(few, patience - 1, patience + 1)
            patience = jnp.where(count < equation.allowance, patience, 0)
        return state, patience, count + 1

    def reach_time(carry: Any, target: Array) -> tuple[Any, tuple[Array, Array]]:
        state, origin = carry
        state, patience, _ = bounded_loop(
            lambda carry: running(carry[0], target).any() & (carry[1] > 0),
            lambda carry: round_(carry, origin, target),
            (state, jnp.int32(8), jnp.int32(0)),
            options.max_steps,
            keep=len(times) == 1,
        )
        late = code(patience > 0, first_failure(state.fault, Status.MAX_STEPS), DEFERRED)
        state = state._replace(status=code(running(state, target), late, state.status))
        return (state, jnp.where(target > origin, target, origin)), (state.y, state.status)

    h, clear = _FIRST_STEP * span, jnp.zeros(lanes, jnp.int8)
    start = _Progress(
        jnp.broadcast_to(t0, lanes),
        y0,
        jnp.broadcast_to(h, lanes),
        _verdict(equation, y0, clear),
        clear,
        stepper.start(t0, h, y0),
    )
    return lax.scan(reach_time, (start, t0), times)[1]


def iterate(
    equation: Equation, y0: Array, t0: Array, times: Array, most: int
) -> tuple[Array, Array]:
    """Apply a map once at each integer time, and at most `most` times between two of `times`."""

    def advance(state: Any) -> Any:
        t, y, status = state
        y1 = equation.rate(t, y)
        verdict = _verdict(equation, y1, equation.fault(y, y1))
        return t + 1, y1, first_failure(status, verdict)

    def reach_time(state: Any, target: Array) -> tuple[Any, tuple[Array, Array]]:
        t, y, status = bounded_loop(
            lambda state: state[0] < target, advance, state, most, keep=len(times) == 1
        )
        status = first_failure(status, code(t < target, Status.MAX_STEPS))
        return (t, y, status), (y, status)

    lanes = y0.shape[len(equation.axes(y0)) :]
    return lax.scan(reach_time, (t0, y0, jnp.zeros(lanes, jnp.int8)), times)[1]
