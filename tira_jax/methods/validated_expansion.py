"""`Expansion`, with a proof."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal, widened
from ..arithmetic.taylor.model import split, tiny
from ..autodiff.isolation import by_lane, isolated
from ..autodiff.rows import largest_row
from ..fields import scalar_programs
from ..interval import Interval
from ..limits import Cost
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.cell_inputs import Inputs, order_for, variable_count
from ..propagation.outcome import Outcome
from ..propagation.proved_cells import Guess, flowed, mapped, rounding_of
from ..result import Guarantee, NotApplicableError, Status, status_where
from ..sets.cells import Cell, pairs
from ..sizes import MULTIPLY_ADD, OPERATION, Size
from .stepping import AbstractSteppingMethod, Step

_MOST_VARIABLES = 16
_TOLERANCE, _BEARABLE = 1e-3, 0.02
"""As parts of a state's radius: the error that a step aims to add, and the most that it may."""
_USUAL_STEPS, _FINEST_STEPS = 100, 512
"""Over the horizon. Steps are shorter than the finest only where their error is not bearable."""
_DEFECT_WEIGHT = 32
"""The series' defect falls so fast with the step that a far smaller one costs little."""
_THIN = 1e-3
"""A box is not resolved more finely than if it were this part of its distance from zero."""


class _State(NamedTuple):
    center: Array
    cell: Cell
    guess: Guess


class ValidatedExpansion(AbstractSteppingMethod):
    """`Expansion`, with rounding and integration error enclosed. It proves a batch.

    Each step guesses a region around the line that the centre will follow. There `f` is within an
    error of a function that is linear in the state, and quadratic in the time and the variables
    of the box. That linear system is solved by a short series, whose defect joins the error. If
    its solutions stay strictly inside the region, no true one can be the first to leave it.

    Steps adapt for each box, and there are about a hundred; `integrator` is not used.

    Requires: operations that `enclose` supports, in an `f` that is small enough to be taken scalar
    by scalar; at most 16 states and constant inputs. Time may be continuous or discrete, and
    inputs may vary in time. A network or a table is bounded by plain intervals.

    Guarantee: `VALIDATED`. It fails as `DIVERGED` on a box that is too wide.

    Reference: Althoff, "Reachability analysis of nonlinear systems using conservative
    polynomialization and non-convex sets", HSCC 2013.
    """

    guarantee = Guarantee.VALIDATED
    takes_lanes = picks_steps = proves_spans = True
    differentiates = False
    shortest = 2.0**-20

    def check(self, problem: Problem) -> None:
        problem.require_rules()
        programs = (f.program for f in (problem.dynamics, problem.jump) if f is not None)
        small = all(map(scalar_programs.strict_values, programs))
        if not small or variable_count(problem) > _MOST_VARIABLES:
            raise NotApplicableError(
                f"ValidatedExpansion takes a short f, with at most {_MOST_VARIABLES} states and "
                "constant inputs. Use TaylorModel(), or ValidatedEmbedding(), which scales."
            )

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        rows = len(pairs(variable_count(problem))) + 2 * size.n
        steps = size.steps if problem.discrete else max(_USUAL_STEPS, size.times, size.switches)
        each = 4 * size.n * rows * (OPERATION + size.n * MULTIPLY_ADD)
        return replace(size, steps=steps, stages=1, implicit=False).solve(rows, rows, each)

    def solve(self, problem: Problem) -> Outcome:
        outcome, _, until = carry(self, problem)
        until += jnp.asarray(problem.origin, until.dtype)
        return outcome._replace(details={"proved_until": until})

    def init(self, problem: Problem, box: Interval) -> _State:
        center, radius = split(normal(by_lane(box)))
        cell = Cell.around(radius, variable_count(problem), len(problem.x0), order_for(problem))
        return _State(center, cell, Guess(*[jnp.zeros_like(center)] * 4))

    def as_set(self, problem: Problem, state: _State) -> Interval:
        center, cell = by_lane(state[:2])
        return widened(cell.box(center, rounding_of(cell) * cell.radius), 1)

    def leaves_domain(self, problem: Problem, state: _State, t: Array, failed: Array) -> Array:
        return Inputs.of(problem, state.cell).leave_domain(problem, t, state.center, state.cell)

    def apply(self, problem: Problem, state: _State, t: Array) -> Step:
        center, cell = isolated(lambda: mapped(problem, *by_lane(state[:2]), t))
        return Step(_State(center, cell, state.guess), status=_failure(center, cell, True))

    def step(self, problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
        (center, cell, guess), start, end = by_lane((state, t0, t1), state.center.shape[1:])
        pace = 1 if problem.query.pace is None else problem.query.pace
        found = isolated(lambda: flowed(problem, center, cell, guess, start, end))
        size = jnp.abs(found.center) + jnp.abs(found.center - state.center)
        scale = found.cell.radius + _THIN * pace**4 * size + tiny(size) ** 0.5
        added = largest_row((found.excess + _DEFECT_WEIGHT * found.defect) / scale)
        share = (t1 - t0) / (problem.t1 - problem.t0)
        finest = jnp.minimum(pace / _FINEST_STEPS / share, _BEARABLE / added)
        longer_by = jnp.maximum(jnp.sqrt(_TOLERANCE / added), finest)
        return Step(
            _State(found.center, found.cell, found.onward),
            found.swept,
            _failure(found.center, found.cell, found.inside),
            lax.stop_gradient(jnp.nan_to_num(longer_by, nan=2)),
            state._replace(guess=found.again),
        )


def _failure(center: Array, cell: Cell, inside: Array | bool) -> Array:
    proved = jnp.isfinite(center + cell.radius) & inside
    return status_where(largest_row(~proved), Status.DIVERGED)
