"""One step of a diffrax solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..result import Status, code, first_failure
from .integrator import Integrator, absolute_tolerance, relative_tolerance
from .isolation import isolated
from .tableau import explicit_step

_FEW_ROWS = 64


class Equation(NamedTuple):
    """`y' = rate(t, y)`, or in discrete time `y+ = rate(t, y)`."""

    rate: Callable[[Any, Array], Array]
    lanes: bool = False
    """Whether the last axis of `y` counts independent problems, each with its own steps."""
    partial: bool = True
    """Whether `rate` can be undefined at a finite `y`."""
    pulses: Callable[[Array, Array], Array] | None = None
    """Whether `rate` may change unseen between two times."""
    unbounded: Status = Status.OK
    """The failure to report if `rate` is infinite at a moderate `y`; by default it diverged."""
    allowance: Any = None
    """If given, lanes that take more steps than this, or far more than the others, are left
    `DEFERRED` for the caller to solve apart."""

    def axes(self, y: Array) -> tuple[int, ...]:
        """The axes of one problem's state."""
        return tuple(range(y.ndim - self.lanes))

    def largest(self, values: Array) -> Array:
        """The greatest of each problem's values; for Booleans, whether any is true."""
        if self.lanes and values.size <= _FEW_ROWS * values.shape[-1]:
            # XLA vectorises this along the lanes, and does not do so for a reduction.
            return reduce(jnp.maximum, values.reshape(-1, values.shape[-1]))
        return values.max(self.axes(values))

    def fault(self, y: Array, value: Array) -> Array:
        """The status that says why `value` is not finite, if that is not through overflow."""
        moderate = jnp.abs(y) < float(jnp.finfo(y.dtype).max) ** 0.25
        # Ranked, so that one reduction finds the cause that takes precedence.
        worst = self.largest(
            code(moderate, code(jnp.isnan(value) & self.partial, 2, jnp.isinf(value)), 3)
        )
        return code(worst == 2, Status.OUT_OF_DOMAIN, code(worst == 1, self.unbounded))


class Step(NamedTuple):
    y: Array
    error: Any
    """An estimate, which has no derivative."""
    fault: Array
    memory: Any


class Stepper(NamedTuple):
    start: Callable[[Array, Array, Array], Any]
    """The solver's memory, from `(t, h, y)`."""
    step: Callable[[Array, Array, Array, Any], Step]
    """From `(t, h, y, memory)`. It is `isolated`: a step that is not used may have overflowed."""
    error_order: float


def is_explicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver is nothing but an explicit Runge-Kutta tableau."""
    plain = isinstance(solver, diffrax.AbstractERK) and type(solver).__module__.startswith(
        "diffrax"
    )
    return plain or type(solver) is diffrax.Euler


def make_stepper(equation: Equation, integrator: Integrator, y0: Array) -> Stepper:
    solver = integrator.solver
    term = diffrax.ODETerm(lambda t, y, _: equation.rate(t, y))
    order = float(solver.error_order(term) or 1)
    if is_explicit(solver):
        return Stepper(lambda *_: None, partial(_explicit, equation, integrator), order)
    atol = jnp.max(absolute_tolerance(integrator, lax.stop_gradient(y0), equation.axes(y0)))
    solver = _prepared(solver, relative_tolerance(integrator, y0.dtype), atol)

    def step(t: Array, h: Array, y: Array, memory: Any) -> Step:
        y1, error, _, memory, outcome = solver.step(term, t, t + h, y, None, memory, False)
        solved = outcome == diffrax.RESULTS.successful
        fault = first_failure(*(equation.fault(y, equation.rate(t, z)) for z in (y, y1)))
        return Step(jnp.where(solved, y1, jnp.nan), lax.stop_gradient(error), fault, memory)

    def start(t: Array, h: Array, y: Array) -> Any:
        return solver.init(term, t, t + h, y, None)

    return Stepper(start, lambda *args: isolated(lambda: step(*args)), order)


def _explicit(
    equation: Equation, integrator: Integrator, t: Array, h: Array, y: Array, _: None
) -> Step:
    # A derivative that is traced later holds on to this, so it must not hold the rate's tracers.
    judge = equation._replace(rate=None, pulses=None, allowance=None)

    def fault(z: Array, slope: Array) -> Array:
        if judge.partial or judge.unbounded:
            return judge.fault(z, slope)
        return jnp.zeros(z.shape[len(judge.axes(z)) :], jnp.int8)

    adaptive = integrator.steps is None
    return Step(*explicit_step(integrator.solver, adaptive, equation.rate, fault, t, h, y), None)


def _prepared(solver: Any, rtol: float, atol: Array) -> Any:
    """Fill in what `diffeqsolve` would, and pick inner loops that differentiate both ways."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _prepared(solver.solver, rtol, atol))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        defaults = {"rtol": rtol, "atol": atol, "norm": _largest}
        for name, value in defaults.items():
            current = getattr(solver.root_finder, name)
            if not (callable(current) or isinstance(current, int | float | jax.Array)):
                solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
    return solver


def _largest(tree: Any) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()
