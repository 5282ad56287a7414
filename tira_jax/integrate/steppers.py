"""One step of a diffrax solver."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.rules.gradients import with_finite_slopes
from ..result import Status, code, first_failure
from .integrator import Integrator, relative_tolerance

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
    fault: Array
    memory: Any


class Stepper(NamedTuple):
    start: Callable[[Array, Array, Array], Any]
    """The solver's memory, from `(t, h, y)`."""
    step: Callable[[Array, Array, Array, Any], Step]
    """From `(t, h, y, memory)`."""
    error_order: float


def is_explicit(solver: diffrax.AbstractSolver) -> bool:
    """Whether the solver is nothing but an explicit Runge-Kutta tableau."""
    plain = isinstance(solver, diffrax.AbstractERK) and type(solver).__module__.startswith(
        "diffrax"
    )
    return plain or type(solver) is diffrax.Euler


def make_stepper(equation: Equation, integrator: Integrator, dtype: Any) -> Stepper:
    solver = integrator.solver
    term = diffrax.ODETerm(lambda t, y, _: equation.rate(t, y))
    order = float(solver.error_order(term) or 1)
    if is_explicit(solver):
        return Stepper(lambda *_: None, _tableau_step(equation, integrator, dtype), order)
    solver = _prepared(solver, relative_tolerance(integrator, dtype))

    def step(t: Array, h: Array, y: Array, memory: Any) -> Step:
        y1, error, _, memory, outcome = solver.step(term, t, t + h, y, None, memory, False)
        solved = outcome == diffrax.RESULTS.successful
        fault = first_failure(*(equation.fault(y, equation.rate(t, z)) for z in (y, y1)))
        return Step(jnp.where(solved, y1, jnp.nan), error, fault, memory)

    return Stepper(lambda t, h, y: solver.init(term, t, t + h, y, None), step, order)


def _prepared(solver: Any, rtol: float) -> Any:
    """Fill in what `diffeqsolve` would, and pick inner loops that differentiate both ways."""
    if isinstance(solver, diffrax.AbstractWrappedSolver):
        return eqx.tree_at(lambda s: s.solver, solver, _prepared(solver.solver, rtol))
    if isinstance(solver, diffrax.AbstractRungeKutta) and solver.scan_kind is None:
        solver = eqx.tree_at(lambda s: s.scan_kind, solver, "bounded", is_leaf=lambda x: x is None)
    if isinstance(solver, diffrax.AbstractImplicitSolver):
        defaults = {"rtol": rtol, "atol": rtol / 100, "norm": _largest}
        for name, value in defaults.items():
            current = getattr(solver.root_finder, name)
            if not (callable(current) or isinstance(current, int | float | jax.Array)):
                solver = eqx.tree_at(lambda s, n=name: getattr(s.root_finder, n), solver, value)
    return solver


def _largest(tree: Any) -> Array:
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(tree)]).max()


def _tableau(integrator: Integrator) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The time of each stage, the weights that give the state after it, and those of the error."""
    if type(integrator.solver) is diffrax.Euler:
        return np.zeros(1), np.ones((1, 1)), None
    tableau: Any = integrator.solver.tableau  # pyright: ignore[reportAttributeAccessIssue]
    adaptive = integrator.steps is None
    # A last stage that only serves the error estimate is not needed for fixed steps.
    count = len(tableau.b_sol) - (not adaptive and tableau.b_sol[-1] == 0)
    weights = np.zeros((count, count))
    for i, row in enumerate([*tableau.a_lower[: count - 1], tableau.b_sol[:count]]):
        weights[i, : len(row)] = row
    return np.append(0, tableau.c)[:count], weights, tableau.b_error if adaptive else None


def _tableau_step(equation: Equation, integrator: Integrator, dtype: Any) -> Callable[..., Step]:
    """The stages run in a loop, so `rate` is compiled once and its work is never duplicated."""
    nodes, weights, errors = _tableau(integrator)

    def step(t: Array, h: Array, y: Array, _: None) -> Step:
        def change(row: Any, slopes: Array) -> Array:
            mean = sum(row[j] * slopes[j] for j in range(len(row)))
            return with_finite_slopes(jnp.multiply, {}, (h, mean))

        def stage(carry: Any, row: Any) -> tuple[Any, None]:
            (z, slopes, fault), (i, node, weight) = carry, row
            slope = equation.rate(t + node * h, z)
            slopes = lax.dynamic_update_index_in_dim(slopes, slope, i, 0)
            if equation.partial or equation.unbounded:
                fault = first_failure(fault, equation.fault(z, slopes[i]))
            return (y + change(weight, slopes), slopes, fault), None

        lanes = y.shape[len(equation.axes(y)) :]
        start = (y, jnp.zeros((len(nodes), *y.shape), dtype), jnp.zeros(lanes, jnp.int8))
        rows = (np.arange(len(nodes), dtype=np.uint32), nodes.astype(dtype), weights.astype(dtype))
        (y1, slopes, fault), _ = lax.scan(stage, start, rows)
        error = None if errors is None else change(errors.astype(dtype), slopes)
        return Step(y1, error, fault, None)

    return step
