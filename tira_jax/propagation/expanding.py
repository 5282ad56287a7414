"""What one step of a flow, and one of a map, does to a tile of `Cell`s."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.affine.form import Frame, combined
from ..arithmetic.interval.directed import around, covering_radius
from ..autodiff.isolation import isolated
from ..fields.gauges import Ball, lost_on
from ..fusion import joined_once, once, stacked_once
from ..interval import Interval, lift
from ..problem import Problem
from ..result import Status, first_failure, status_where
from ..sets.cells import Cell, diagonal
from ..stepping.solver.equation import Equation
from ..stepping.solver.steps import SolverStep, solver_steps
from ..stepping.solver.tableau import Estimate
from .probes import may_leave_domain

_KINK_MARGIN, _KINK_TOLERANCES = 1.5, 16
"""Bounds on `f` have kinks in time, where a solver's estimate is far too low. But the solver errs
there by at most half its distance from the trapezoidal rule, in the error's own row, and the
polynomial's rows bend at most twice as much. That margin may take so many tolerances."""
_PROBED = 0.9
"""How far out `f` is tried for its domain. The very edge of an enclosure is not reachable."""


class _Rows(NamedTuple):
    """What is integrated, all in the units of the states."""

    center: Array
    fresh: Array
    """The radii of a box around the errors of this step."""
    moving: Array
    """The cell's `linear` rows, its `curved` ones, and then the axes of its errors."""

    @staticmethod
    def of(y: Array) -> _Rows:
        return _Rows(y[0], y[1], y[2:])


class Expander:
    """The steps of one problem. Its `x0` and `p` may have lanes."""

    def __init__(self, problem: Problem, like: Cell) -> None:
        self.problem, self.n = problem, problem.dynamics.n
        self.variables, self.terms = len(like.linear), len(like.linear) + len(like.curved)
        self.lanes = like.axes.shape[1:]
        m, p = len(problem.p), problem.p
        self.p, radius = (self._in_lanes(x) for x in (p.center, covering_radius(p)))
        self.varying = None if problem.constant_input or not m else radius
        # Constant inputs are the last variables.
        own = np.eye(self.variables, m, m - self.variables, bool) & problem.constant_input
        self.inputs = diagonal(radius, own)

    def _in_lanes(self, x: Array) -> Array:
        x = x[(..., *[None] * (1 + len(self.lanes) - x.ndim))]
        return jnp.broadcast_to(x, (len(x), *self.lanes))

    def _start(self, center: Array, cell: Cell, fresh: Array) -> Array:
        rows = [center[None], fresh[None], cell.linear, cell.curved, diagonal(cell.axes)]
        return joined_once(rows)

    def _after(self, cell: Cell, rows: _Rows) -> Cell:
        parts = jnp.split(rows.moving, [self.variables, self.terms])
        return cell.after(rows.center, *parts, rows.fresh)

    def _change(self, problem: Problem, cell: Cell, t: Array, y: Array) -> Array:
        """The rate of each row, or for a map its next value."""
        (center, fresh, moving), n, k = _Rows.of(y), self.n, self.variables
        curved = jnp.abs(moving[k : self.terms])
        blur = cell.total(jnp.abs(moving[self.terms :]) * cell.shares[:, None]) + jnp.maximum(
            fresh, 0
        )
        blur = blur + cell.total(curved) if len(curved) else blur
        varying = jnp.zeros_like(self.p) if self.varying is None else self.varying
        frame = Frame(
            joined_once([moving[:k], self.inputs], 1),
            once(joined_once([blur, varying])),
            k if len(curved) else 0,
        )
        value, slopes, error = problem.dynamics.expanded(t, joined_once([center, self.p]), frame)

        by_state, by_input, by_pair = jnp.split(slopes, [n, frame.inputs])
        sizes = jnp.abs(by_state)
        if not problem.discrete:
            # Each face of the box of fresh errors moves at the greatest outward speed.
            sizes = jnp.where(diagonal(jnp.ones_like(fresh)) > 0, by_state, sizes)
        error += cell.total(sizes * fresh[:, None])
        if self.varying is not None:
            error += cell.total(jnp.abs(by_input) * self.varying[:, None])
        linear, curved, turned = (combined(x, by_state) for x in jnp.split(moving, [k, self.terms]))
        if self.varying is None and len(by_input):
            linear += combined(self.inputs, by_input)
        parts = value[None], error[None], linear, curved + by_pair, turned
        if problem.discrete:
            return joined_once(parts)
        return jnp.concatenate([x.reshape(-1, *self.lanes) for x in parts]).reshape(y.shape)

    def equation(self, cell: Cell) -> Equation:
        rate, lanes = partial(self._change, self.problem, cell), bool(self.lanes)
        cuts = tuple(self.n * k for k in sorted({1, 2, 2 + self.variables, 2 + self.terms}))
        return Equation(rate, lanes, self.problem.dynamics.program.partial, cuts=cuts * lanes)

    def flowed(self, t: Array, h: Array, y: Array, cell: Cell) -> SolverStep:
        """A step as the control of errors sees it: `y` is the centre, and the radius of the set.

        What `y` has beyond the cell's own radius is error that has yet to join it.
        """
        problem, fixed = self.problem, self.problem.frozen()
        start = self._start(y[0], cell, lax.stop_gradient(jnp.maximum(y[1] - cell.radius, 0)))
        gauge = Ball(
            fixed.dynamics, fixed.p, lambda y: around(y[0], self._radius(cell, y)), watched=False
        )
        step = solver_steps(self.equation(cell), gauge, problem.integrator).step(t, h, start, None)
        end = once(start + step.change)
        fresh, estimate = jnp.abs(end[1]), step.estimate
        if estimate is not None and problem.adapts:
            change, length = lax.stop_gradient((step.change, h))
            trapezoid = length * (estimate.first_slope[1] + estimate.last_slope[1]) / 2
            margin = _KINK_MARGIN * jnp.abs(trapezoid - change[1])
            fresh += margin
        after = isolated(lambda: self._after(cell, _Rows.of(end)._replace(fresh=fresh)))
        if estimate is not None and problem.adapts:
            estimate = self._summary(cell, length, start, change, estimate, margin)  # pyright: ignore[reportPossiblyUnbound]
        growth = lax.stop_gradient(after.radius - y[1])
        fault = first_failure(step.fault, self._outside(problem, t, y[0], cell))
        # A step from outside the domain fails as one with an undefined stage does.
        change = stacked_once([step.change[0], jnp.where(fault == int(Status.OK), growth, jnp.nan)])
        return SolverStep(change, estimate, fault, after)

    def _radius(self, cell: Cell, y: Array) -> Array:
        return cell.total(jnp.abs(y[1:]))

    def _summary(
        self, cell: Cell, h: Array, y: Array, change: Array, estimate: Estimate, margin: Array
    ) -> Estimate:
        """An estimate for the centre and the radius. The radius is convex in the rows, so the
        cubic with these slopes lies outside that of their path."""
        cell, y, (errors, first, last) = lax.stop_gradient((cell, y, estimate))
        points = y, y + h / 3 * first, y + change - h / 3 * last, y + change
        a, b, c, d = (once(self._radius(cell, point)) for point in points)
        spread = self._radius(cell, errors) + margin / _KINK_TOLERANCES
        slopes = (jnp.where(h > 0, 3 * rise / h, 0) for rise in (b - a, d - c))
        return Estimate(
            *(stacked_once([x[0], r]) for x, r in zip(estimate, (spread, *slopes), strict=True))
        )

    def mapped(self, problem: Problem, t: Array, y: Array, cell: Cell) -> tuple[Array, Cell, Array]:
        """The image under the `f` of `problem`: `y` as for `flowed`, the cell, and a status."""

        def image() -> tuple[Array, Cell, Array]:
            start = self._start(y[0], cell, lax.stop_gradient(jnp.maximum(y[1] - cell.radius, 0)))
            end = self._change(problem, cell, t, start)
            lost = lost_on(problem.dynamics, t, around(*y), problem.p)
            after = self._after(cell, _Rows.of(end)._replace(fresh=end[1] + lost))
            equation = Equation(lambda _, y: y, bool(self.lanes), problem.dynamics.program.partial)
            fault = equation.verdict(end, equation.fault(start, end))
            return stacked_once([end[0], after.radius]), after, fault

        found, after, status = isolated(image)
        return found, after, first_failure(self._outside(problem, t, y[0], cell), status)

    def _outside(self, problem: Problem, t: Array, center: Array, cell: Cell) -> Array:
        """The status for a set with points where `f` is undefined. Two are tried for each state."""
        if not may_leave_domain(problem.dynamics):
            return jnp.zeros(self.lanes, jnp.int8)
        whole = problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1).frozen()
        t, center, linear, inputs, p = lax.stop_gradient(
            (t, center, cell.linear, self.inputs, self.p)
        )
        corners = _PROBED * jnp.sign(jnp.swapaxes(linear, 0, 1))
        corners = jnp.concatenate([corners, -corners])

        def undefined(x: Array, p: Array) -> Array:
            rates = whole.dynamics.at(p)(t, whole.confine(lift(x)).lower)
            return jnp.isnan(rates).any(0) & jnp.isfinite(x).all(0)

        points = center + combined(corners, linear), p + combined(corners, inputs)
        return status_where(jax.vmap(undefined)(*points).any(0), Status.OUT_OF_DOMAIN)


def box_of(y: Array, cell: Cell, spare: Array | float = 0.0) -> Interval:
    return cell.box(y[0], lax.stop_gradient(jnp.maximum(y[1] - cell.radius, 0) + spare))
