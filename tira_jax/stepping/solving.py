"""Solve an equation over a problem's times, with the problem's integrator."""

from __future__ import annotations

from collections.abc import Sequence

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..fields.gauges import Bounds
from ..problem import Problem
from ..result import NotApplicableError, Status
from .driver import Parts
from .solver.adaptive import adaptively
from .solver.equation import Equation, Gauge, Rate, Solution
from .solver.fixed import in_equal_steps, iterate
from .solver.steps import has_memory, is_explicit, solver_steps


def solve(
    problem: Problem,
    rate: Rate,
    y0: Array,
    gauge: Gauge,
    with_error: bool = True,
    unbounded: Status = Status.OK,
    stacked: bool = False,
) -> Solution:
    """Solve `y' = rate(t, y)` up to each of the times, or iterate it in discrete time.

    `unbounded` is the status to give if `rate` is infinite while `y` is not. `stacked` says that
    `rate` is a stack of one scalar for each entry.
    """
    assert problem.schedule is None, "a problem that switches is solved in stretches"
    allowance = problem.allowance if problem.x0.ndim > 1 else None
    lanes, partial = y0.ndim > 2, problem.dynamics.program.partial
    cuts = tuple(range(1, y0.shape[0] * y0.shape[1])) if lanes and stacked else ()
    equation = Equation(rate, lanes, partial, unbounded, allowance, cuts)
    options, span = problem.integrator, (problem.t0, problem.times)
    if problem.discrete:
        return iterate(equation, gauge, y0, *span, problem.most_iterations)
    if options.steps is not None:
        solver = solver_steps(equation, gauge, options)
        return in_equal_steps(equation, solver, y0, *span, options.steps)
    return adaptively(equation, gauge, y0, *span, options, with_error)


def move_bounds(
    problem: Problem,
    rate: Rate,
    y0: Array,
    unbounded: Status = Status.OK,
    outward: Sequence[int] = (),
    per_unit: Array | float = 1.0,
    stacked: bool = False,
) -> tuple[Array, Array]:
    """Rows that move at `rate`, each pushed outward by its error, and a status at each time.

    Rows 0 and 1 are the bounds of a box. The other arguments are those of `solve` and `Bounds`.
    """
    fixed, per_unit = problem.frozen(), lax.stop_gradient(per_unit)
    gauge = Bounds(fixed.dynamics, fixed.p, fixed.domain, outward, per_unit, watched=problem.adapts)
    solution = solve(problem, rate, y0, gauge, unbounded=unbounded, stacked=stacked)
    box = solution.box
    return jnp.where(gauge.signs(y0) < 0, box.lower, box.upper), solution.status


def allows_lanes(problem: Problem) -> bool:
    """Whether the solver can step a tile of problems at once, along a last axis."""
    return problem.discrete or is_explicit(problem.integrator.solver)


def equal_parts(problem: Problem, count: int | None = None) -> Parts | None:
    """So many equal parts of a continuous horizon, or the integrator's equal steps if it has any.

    The solver starts anew on each, so one that needs its earlier steps is refused.
    """
    steps, solver = (
        None if problem.discrete else problem.integrator.steps,
        problem.integrator.solver,
    )
    if steps and has_memory(solver):
        raise NotApplicableError(
            f"{type(solver).__name__} builds on its earlier steps, and here every step starts "
            "anew, as it does for Zonotope and between switches. Use a one-step solver, such "
            "as the default Tsit5()."
        )
    count = None if problem.discrete else steps or count
    return Parts((problem.t1 - problem.t0) / count, count) if count else None
