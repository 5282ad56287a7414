"""One step of a diffrax solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ...autodiff.isolation import isolated
from ...integrator import Integrator, relative_tolerance
from ...result import first_failure
from .equation import Equation, Gauge
from .one_step import one_step
from .tableau import Estimate, explicit_step


class SolverStep(NamedTuple):
    change: Array
    estimate: Estimate | None
    """None for equal steps of an explicit solver. It has no derivative."""
    fault: Array
    memory: PyTree


class SolverSteps(NamedTuple):
    start: Callable[[Array, Array, Array], PyTree]
    """The solver's memory, from `(t, h, y)`."""
    step: Callable[[Array, Array, Array, PyTree], SolverStep]
    """From `(t, h, y, memory)`. It is `isolated`: a step that is not used may have overflowed."""
    error_order: float


def is_explicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver is nothing but an explicit Runge-Kutta tableau."""
    # `isinstance` would look through a wrapper such as `HalfSolver`.
    kind = type(solver)
    plain = issubclass(kind, diffrax.AbstractERK) and kind.__module__.startswith("diffrax")
    return plain or kind is diffrax.Euler


def has_memory(solver: diffrax.AbstractSolver) -> bool:
    """Whether a step may depend on earlier ones, so that starting again changes the result."""
    if isinstance(solver, diffrax.HalfSolver):
        return has_memory(solver.solver)
    return not isinstance(
        solver, diffrax.AbstractRungeKutta | diffrax.ImplicitEuler | diffrax.Euler
    )


def solver_steps(equation: Equation, gauge: Gauge, integrator: Integrator) -> SolverSteps:
    solver = integrator.solver
    order = float(solver.error_order(diffrax.ODETerm(lambda t, y, _: y)) or 1)
    if is_explicit(solver):
        return SolverSteps(lambda *_: None, partial(_explicit, equation, integrator), order)

    def start(t: Array, h: Array, y: Array) -> PyTree:
        if not has_memory(solver):
            return None
        term = diffrax.ODETerm(lambda t, z, _: equation.rate(jnp.asarray(t), y + z))
        return jnp.zeros_like(y), solver.init(term, t, t + h, jnp.zeros_like(y), None)

    step = partial(_by_diffrax, equation, gauge, integrator)
    return SolverSteps(start, lambda *args: isolated(lambda: step(*args)), order)


def _explicit(
    equation: Equation, integrator: Integrator, t: Array, h: Array, y: Array, _: None
) -> SolverStep:
    # A derivative that is traced later holds on to this, so it must not hold the rate's tracers.
    judge = equation._replace(rate=None, allowance=None)

    def fault(z: Array, slope: Array) -> Array:
        if judge.partial or judge.unbounded:
            return judge.fault(z, slope)
        return jnp.zeros(judge.lane_shape(z), jnp.int8)

    adaptive = integrator.steps is None
    options = equation.cuts, equation.wary
    found = explicit_step(integrator.solver, adaptive, equation.rate, fault, t, h, y, *options)
    return SolverStep(*found, None)


def _by_diffrax(
    equation: Equation, gauge: Gauge, options: Integrator,
    t: Array, h: Array, y: Array, memory: PyTree,
) -> SolverStep:  # fmt: skip
    """A step through `diffeqsolve`. It solves for the change, so none of that is rounded away."""
    first = lax.stop_gradient(equation.rate(t, y))
    rtol = max(relative_tolerance(options, y.dtype), 16 * float(jnp.finfo(y.dtype).eps))
    if memory is None:
        # A root finder has one tolerance for all entries, so each is put in units of its own.
        now, length, state = lax.stop_gradient((t, h, y))
        floor = (length * gauge.noise(now, state) + (options.atol or 0)) / rtol
        unit = gauge.sizes(jnp.abs(state)) + floor
        unit = jnp.where(unit > 0, unit, length * jnp.abs(first))
        unit = jnp.where((unit > 0) & jnp.isfinite(unit), unit, jnp.finfo(y.dtype).tiny ** 0.25)
        unit = jnp.maximum(unit, jnp.finfo(y.dtype).tiny ** 0.75)

        def scaled(share: Array, z: Array) -> Array:
            return h * equation.rate(t + share * h, y + unit * z) / unit

        span = jnp.zeros_like(h), jnp.ones_like(h)
        solved = one_step(options.solver, scaled, span, jnp.zeros_like(y), None, rtol)
        change, error = unit * solved.y, unit * solved.error
    else:
        origin = y - memory[0]

        def rate(t: Array, z: Array) -> Array:
            return equation.rate(t, origin + z)

        solved = one_step(options.solver, rate, (t, t + h), memory[0], memory[1], rtol)
        change, error, memory = solved.y - memory[0], solved.error, (solved.y, solved.state)
    last = lax.stop_gradient(equation.rate(t + h, y + change))
    fault = first_failure(equation.fault(y, first), equation.fault(y, last))
    return SolverStep(change, Estimate(lax.stop_gradient(error), first, last), fault, memory)
