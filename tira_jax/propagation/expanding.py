"""What one step of a flow, and one of a map, does to a tile of `Cell`s."""

from __future__ import annotations

from functools import partial

import diffrax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.affine.form import Frame, combined
from ..arithmetic.interval.directed import around
from ..autodiff.isolation import by_lane, isolated
from ..fields.gauges import Ball, lost_on
from ..fusion import joined_once, once, stacked_once
from ..integrator import Integrator
from ..interval import Interval
from ..problem import Problem
from ..result import Status, first_failure, status_where
from ..sets.cells import Cell, diagonal
from ..stepping.solver.equation import Equation
from ..stepping.solver.steps import SolverStep, solver_steps
from ..stepping.solver.tableau import Estimate
from .cell_inputs import Inputs

_KINK_MARGIN = 1.5
"""Bounds on `f` have kinks in time, where a solver's estimate is far too low. But the solver errs
there by at most half its distance from the trapezoidal rule, in the error's own row, and the
polynomial's rows bend at most twice as much."""
_EXCESS_TOLERANCES = 32
"""What that margin may add in a step, with the wrapping of the step's own errors. Neither loses a
state, and both fall only slowly with the step."""


def is_wary(integrator: Integrator) -> bool:
    """Whether the solver's steps get further estimates, and so may be long."""
    return type(integrator.solver) is diffrax.Tsit5


class Expander:
    """The steps of one problem. Its `x0` and `p` may have lanes.

    What is integrated has a row for the centre, one for the radii of a box around the errors of
    this step, and then the cell's `rows`. All are in the units of the states.
    """

    def __init__(self, problem: Problem, like: Cell) -> None:
        self.problem, self.n = problem, problem.dynamics.n
        self.variables, self.terms = len(like.linear), len(like.linear) + len(like.curved)
        self.lanes = like.axes.shape[1:]

    def _start(self, center: Array, cell: Cell, fresh: Array) -> Array:
        rows = [center[None], fresh[None], cell.linear, cell.curved, diagonal(cell.axes)]
        return joined_once(rows)

    def _change(self, problem: Problem, cell: Cell, inputs: Inputs, t: Array, y: Array) -> Array:
        """The rate of each row, or for a map its next value."""
        center, fresh, moving, n, k = y[0], y[1], y[2:], self.n, self.variables
        _, curved, errors = map(jnp.abs, cell.parts(moving))
        blur = cell.total(curved) + cell.total(errors * cell.shares[:, None]) + jnp.abs(fresh)
        frame = Frame(
            joined_once([moving[:k], inputs.generators], 1),
            once(joined_once([blur, inputs.varying])),
            k if len(curved) else 0,
        )
        center = joined_once([center, inputs.center])
        value, slopes, error = problem.dynamics.expanded(t, center, frame)

        by_state, by_input, by_pair = jnp.split(slopes, [n, frame.inputs])
        sizes = jnp.abs(by_state)
        if not problem.discrete:
            # Each face of the box of fresh errors moves at the greatest outward speed.
            sizes = jnp.where(diagonal(jnp.ones_like(fresh)) > 0, by_state, sizes)
        error += cell.total(sizes * fresh[:, None])
        linear, curved, turned = (combined(x, by_state) for x in cell.parts(moving))
        if problem.constant_input:
            linear += inputs.effect(by_input)
        else:
            error += inputs.spread(by_input)
        parts = value[None], error[None], linear, curved + by_pair, turned
        if problem.discrete:
            return joined_once(parts)
        return jnp.concatenate([x.reshape(-1, *self.lanes) for x in parts]).reshape(y.shape)

    def equation(self, cell: Cell) -> Equation:
        inputs, lanes = once(Inputs.of(self.problem, cell)), bool(self.lanes)
        rate = partial(self._change, self.problem, cell, inputs)
        cuts = tuple(self.n * k for k in sorted({1, 2, 2 + self.variables, 2 + self.terms}))
        plain = Equation(rate, lanes, self.problem.dynamics.program.partial)
        return plain._replace(cuts=cuts * lanes, wary=is_wary(self.problem.integrator))

    def flowed(self, t: Array, h: Array, y: Array, cell: Cell) -> SolverStep:
        """A step as the control of errors sees it: `y` is the centre, and the radius of the set.

        What `y` has beyond the cell's own radius is error that has yet to join it.
        """
        problem, fixed = self.problem, self.problem.frozen()
        t, h, y, cell = by_lane((t, h, y, cell), self.lanes)
        start = self._start(y[0], cell, _pending(y, cell))
        gauge = Ball(
            fixed.dynamics, fixed.p, lambda y: around(y[0], self._radius(cell, y)), watched=False
        )
        step = solver_steps(self.equation(cell), gauge, problem.integrator).step(t, h, start, None)
        end = once(start + step.change)
        fresh, estimate = jnp.abs(end[1]), None
        if step.estimate is not None and problem.adapts:
            change, length = lax.stop_gradient((step.change, h))
            trapezoid = length * (step.estimate.first_slope[1] + step.estimate.last_slope[1]) / 2
            margin = _KINK_MARGIN * jnp.abs(trapezoid - change[1])
            wrapped = jnp.maximum(change[1] - length * step.estimate.first_slope[1], 0)
            excess = (margin + wrapped) / _EXCESS_TOLERANCES
            estimate = self._summary(cell, length, start, change, step.estimate, excess)
            fresh += margin
        after = isolated(lambda: cell.after(end[0], *cell.parts(end[2:]), fresh))
        growth = lax.stop_gradient(after.radius - y[1])
        fault = first_failure(step.fault, self._outside(problem, t, y[0], cell))
        # A step from outside the domain fails as one with an undefined stage does.
        change = stacked_once([step.change[0], jnp.where(fault == int(Status.OK), growth, jnp.nan)])
        return SolverStep(change, estimate, fault, after)

    def _radius(self, cell: Cell, y: Array) -> Array:
        return cell.total(jnp.abs(y[1:]))

    def _summary(
        self, cell: Cell, h: Array, y: Array, change: Array, estimate: Estimate, excess: Array
    ) -> Estimate:
        """An estimate for the centre and the radius. The radius is convex in the rows, so the
        cubic with these slopes lies outside that of their path."""
        cell, y, (errors, first, last) = lax.stop_gradient((cell, y, estimate))
        points = y, y + h / 3 * first, y + change - h / 3 * last, y + change
        a, b, c, d = (once(self._radius(cell, point)) for point in points)
        spread = self._radius(cell, errors) + excess
        slopes = (jnp.where(h > 0, 3 * rise / h, 0) for rise in (b - a, d - c))
        return Estimate(
            *(stacked_once([x[0], r]) for x, r in zip(estimate, (spread, *slopes), strict=True))
        )

    def mapped(self, problem: Problem, t: Array, y: Array, cell: Cell) -> tuple[Array, Cell, Array]:
        """The image under the `f` of `problem`: `y` as for `flowed`, the cell, and a status."""

        y, cell = by_lane((y, cell))

        def image() -> tuple[Array, Cell, Array]:
            start = self._start(y[0], cell, _pending(y, cell))
            end = self._change(problem, cell, Inputs.of(problem, cell), t, start)
            lost = lost_on(problem.dynamics, t, around(*y), problem.p)
            after = cell.after(end[0], *cell.parts(end[2:]), end[1] + lost)
            equation = Equation(lambda _, y: y, bool(self.lanes), problem.dynamics.program.partial)
            fault = equation.verdict(end, equation.fault(start, end))
            return stacked_once([end[0], after.radius]), after, fault

        found, after, status = isolated(image)
        return found, after, first_failure(self._outside(problem, t, y[0], cell), status)

    def _outside(self, problem: Problem, t: Array, center: Array, cell: Cell) -> Array:
        outside = Inputs.of(problem, cell).leave_domain(problem, t, center, cell)
        return status_where(outside, Status.OUT_OF_DOMAIN)


def _pending(y: Array, cell: Cell) -> Array:
    return lax.stop_gradient(jnp.maximum(y[1] - cell.radius, 0))


def box_of(y: Array, cell: Cell, spare: Array) -> Interval:
    y, cell = by_lane((y, cell))
    return cell.box(y[0], _pending(y, cell) + lax.stop_gradient(spare))
