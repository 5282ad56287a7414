"""The tight method for tiles."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ..arithmetic.interval.directed import around, covering_radius
from ..autodiff.isolation import by_lane
from ..fields.gauges import Ball, in_row
from ..integrator import relative_tolerance
from ..interval import Interval
from ..limits import Cost
from ..problem import Problem
from ..propagation.cell_inputs import order_for, variable_count
from ..propagation.expanding import Expander, box_of, is_wary
from ..propagation.outcome import Outcome
from ..result import NotApplicableError, Status, first_failure
from ..sets.cells import Cell, pairs
from ..sizes import MULTIPLY_ADD, OPERATION, Size
from ..stepping.driver import Stepper, Stretch, drive
from ..stepping.solver.adaptive import AdaptiveSteps, Progress
from ..stepping.solver.equation import Equation, compensated
from ..stepping.solver.steps import has_memory
from ..stepping.solving import equal_parts
from .base import AbstractSolvingMethod

_MOST_STATES = 64
_OF_RADIUS = 1e-4
"""With the default solver and `rtol`, a step may also err by this part of a state's radius."""


class Expansion(AbstractSolvingMethod):
    """Carry each box as the Taylor expansion of the flow around its centre, plus an error.

    The linear part turns with the flow, so boxes do not wrap. It is the tight method for grids
    and batches: it takes a tile of boxes at once, in a few times the time of `Embedding`. On the
    set, `f` lies within an error of a polynomial. That error, and what varying inputs add, is
    gathered in an ellipsoid after each step. Kinks and neurons are bounded between parallel lines.

    Args:
        order: 1 or 2. By default it is 2 for up to four states and constant inputs, unless `f`
            has a network or is piecewise affine.

    Requires: operations that `enclose` supports, unique solutions, and at most 64 states and
    inputs. Time may be continuous or discrete, and inputs may vary in time.

    Guarantee: `NUMERICAL`. Where `f` is smooth, the excess width falls with the power `order + 1`
    of the box's width. It fails as `DIVERGED` on a box that is too wide.

    Reference: Althoff, "Reachability analysis of nonlinear systems using conservative
    polynomialization and non-convex sets", HSCC 2013.
    """

    order: int | None = eqx.field(static=True)

    takes_lanes = follows_switches = True
    cost_advice = "Pass order=1"

    def __init__(self, order: int | None = None) -> None:
        if order not in (None, 1, 2) or isinstance(order, bool | float):
            raise ValueError(
                f"order must be 1 or 2, but it is {order!r}. TaylorModel has higher ones."
            )
        self.order = order

    def _order(self, problem: Problem) -> int:
        return self.order or order_for(problem)

    def _rows(self, problem: Problem) -> int:
        """How many numbers are integrated for each state."""
        variables = variable_count(problem)
        curved = len(pairs(variables)) * (self._order(problem) - 1)
        return 2 + variables + curved + problem.dynamics.n

    def check(self, problem: Problem) -> None:
        if problem.dynamics.n + len(problem.p) > _MOST_STATES:
            raise NotApplicableError(
                f"Expansion keeps dense matrices, for at most {_MOST_STATES} states and inputs. "
                "Use Embedding(), which scales."
            )
        if not problem.discrete and has_memory(solver := problem.integrator.solver):
            raise NotApplicableError(
                f"{type(solver).__name__} builds on its earlier steps, and Expansion starts each "
                "anew. Use a one-step solver, such as the default Tsit5()."
            )
        if problem.query.throughout and problem.schedule is not None:
            raise NotApplicableError(
                "Expansion does not bound the states between switches. For a tube of this system, "
                "use ValidatedExpansion() or Zonotope()."
            )
        problem.require_rules()

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        rows = self._rows(problem)
        return size.solve(rows, rows, size.n * rows * (OPERATION + size.n * MULTIPLY_ADD))

    def solve(self, problem: Problem) -> Outcome:
        n, x0 = len(problem.x0), by_lane(problem.with_held(problem.x0))
        cell = Cell.around(covering_radius(x0), variable_count(problem), n, self._order(problem))
        y, expander = jnp.stack([x0.center, cell.radius]), Expander(problem, cell)
        status = expander.equation(cell).verdict(y, jnp.int8(0))
        stepper: Any = _Adaptive.of(expander, y, cell) if problem.adapts else _Fixed(expander, cell)
        start, parts = stepper.start(y), equal_parts(problem)
        _, boxes, status = drive(
            stepper, start, status, problem.t0, problem.times, problem.schedule, parts
        )
        return Outcome(boxes[:, :n], status)


class _Place(NamedTuple):
    t: Array
    y: Array
    rest: Array
    """Motion of the centre that was too small to change it."""
    cell: Cell


@dataclass(frozen=True)
class _Fixed(Stepper[_Place, Interval]):
    """One step of the solver on each stretch, or the steps of a map."""

    expander: Expander
    first: Cell

    def start(self, y: Array) -> _Place:
        t0 = jnp.broadcast_to(self.expander.problem.t0, self.expander.lanes)
        return _Place(t0, y, jnp.zeros_like(y[0]), self.first)

    @property
    def most_tries(self) -> int | None:
        problem = self.expander.problem
        return problem.most_iterations if problem.discrete else None

    def is_short_of(self, state: _Place, stretch: Stretch) -> ArrayLike:
        return state.t < stretch.end

    def step(self, state: _Place, status: Array, stretch: Stretch) -> tuple[_Place, Array]:
        expander, (t, y, rest, cell) = self.expander, state
        if expander.problem.discrete:
            # A failed lane waits as a point, because `f` need not return on what it has become.
            y = jnp.where(status == int(Status.OK), y, 0)
            y, cell, outcome = expander.mapped(expander.problem, t.max(), y, cell)
            return _Place(t + 1, y, rest, cell), first_failure(status, outcome)
        step = expander.flowed(stretch.start, stretch.end - stretch.start, y, cell)
        center, rest = compensated(y[0], step.change[0], rest)
        y = jnp.stack([center, step.memory.radius])
        outcome = expander.equation(cell).verdict(y + step.change, step.fault)
        return _Place(t, y, rest, step.memory), first_failure(status, outcome)

    def jump(self, state: _Place, t: Array) -> tuple[_Place, Array]:
        y = state.y + in_row(1, jnp.abs(state.rest), state.y)
        y, cell, status = self.expander.mapped(self.expander.problem.at_switch(), t, y, state.cell)
        return _Place(state.t, y, jnp.zeros_like(state.rest), cell), status

    def read(self, state: _Place, status: Array) -> tuple[_Place, Interval]:
        return state, box_of(state.y, state.cell, jnp.abs(state.rest))


class _Eased(Ball):
    """A centre and a radius, whose errors need only be small beside that radius."""

    def __init__(self, problem: Problem, dtype: jnp.dtype) -> None:
        super().__init__(problem.dynamics, problem.p, lambda y: around(y[0], jnp.abs(y[1])))
        rtol = relative_tolerance(problem.integrator, dtype)
        eased = is_wary(problem.integrator) and problem.integrator.rtol is None
        self.ease = _OF_RADIUS / rtol if eased else 1

    def sizes(self, magnitudes: Array) -> Array:
        return jnp.broadcast_to(
            jnp.maximum(magnitudes[0], self.ease * magnitudes[1]), magnitudes.shape
        )

    def strays(self, times: Array, path: Array, slope: Array) -> tuple[Array, Array]:
        """The polynomial may have strayed as far as the true states, the other way."""
        losing, either = super().strays(times, path, slope)
        return 2 * losing, either


@dataclass(frozen=True)
class _Adaptive(Stepper[Progress, Interval]):
    """Adaptive steps for a centre and a radius, with the cell as the solver's memory."""

    expander: Expander
    steps: AdaptiveSteps

    @staticmethod
    def of(expander: Expander, y: Array, cell: Cell) -> _Adaptive:
        problem = expander.problem
        whole = problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1).frozen()
        allowance = problem.allowance if expander.lanes else None
        equation = Equation(lambda _, y: y, bool(expander.lanes), allowance=allowance)
        steps = AdaptiveSteps.of(
            equation, _Eased(whole, y.dtype), y, problem.t0, problem.times, problem.integrator
        )
        solver = steps.solver._replace(start=lambda *_: cell, step=expander.flowed)
        safety = steps.safety._replace(smooth=2, lenient=2, rough=2)
        return _Adaptive(expander, replace(steps, solver=solver, safety=safety))

    def start(self, y: Array) -> Progress:
        return self._renewed(self.steps.start(self.expander.problem.t0, y))

    def _renewed(self, state: Progress) -> Progress:
        """With patience for a new stretch."""
        state = self.steps.read(state, jnp.int8(0))[0]
        return state._replace(patience=jnp.broadcast_to(state.patience, state.t.shape))

    @property
    def most_tries(self) -> int:
        return self.steps.most_tries

    def is_short_of(self, state: Progress, stretch: Stretch) -> Array:
        return state.t < stretch.end

    def step(self, state: Progress, status: Array, stretch: Stretch) -> tuple[Progress, Array]:
        return self.steps.step(state, status, stretch)

    def jump(self, state: Progress, t: Array) -> tuple[Progress, Array]:
        y = state.y + in_row(1, self._owed(state), state.y)
        y, cell, status = self.expander.mapped(
            self.expander.problem.at_switch(), t, y, state.memory
        )
        return self._renewed(state._replace(y=y, rest=jnp.zeros_like(y), memory=cell)), status

    def read(self, state: Progress, status: Array) -> tuple[Progress, Interval]:
        return self._renewed(state), box_of(state.y, state.memory, self._owed(state))

    def _owed(self, state: Progress) -> Array:
        return jnp.abs(state.rest[0]) + jnp.abs(state.rest[1])
