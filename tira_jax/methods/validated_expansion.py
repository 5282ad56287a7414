"""`Expansion`, with a proof."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.affine.form import Frame, combined
from ..arithmetic.affine.rounding import proved_forms
from ..arithmetic.interval.gradients import finite_or_zero
from ..arithmetic.rounded.outward import normal, summing_error, widened
from ..arithmetic.taylor.model import eps, ratio, split, tiny
from ..autodiff.isolation import by_lane, isolated
from ..autodiff.rows import largest_row
from ..fields import scalar_programs
from ..fusion import joined_once, once, stacked_once
from ..interval import Interval, between, lift
from ..limits import Cost
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.cell_inputs import Inputs, order_for, variable_count
from ..propagation.outcome import Outcome
from ..result import Guarantee, NotApplicableError, Status, status_where
from ..sets.cells import Cell, diagonal, pairs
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
_INFLATION = 1.3
"""A region has so much more room than the last step needed."""


class _Guess(NamedTuple):
    """From the last try, for the next one's region. Any is sound."""

    speed: Array
    acceleration: Array
    drift: Array
    bend: Array
    """How far the states left the straight line of a step, over its length and over its square."""


class _State(NamedTuple):
    center: Array
    cell: Cell
    guess: _Guess


class _Linear(NamedTuple):
    """On a frame, `f` is within `error` of `value`, plus each of these times its deviation."""

    value: Array
    by_state: Array
    by_input: Array
    by_time: Array
    by_pair: Array
    error: Array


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
        return _State(center, cell, _Guess(*[jnp.zeros_like(center)] * 4))

    def as_set(self, problem: Problem, state: _State) -> Interval:
        center, cell = by_lane(state[:2])
        return widened(cell.box(center, _slack(cell) * cell.radius), 1)

    def leaves_domain(self, problem: Problem, state: _State, t: Array, failed: Array) -> Array:
        return Inputs.of(problem, state.cell).leave_domain(problem, t, state.center, state.cell)

    def apply(self, problem: Problem, state: _State, t: Array) -> Step:
        def image() -> tuple[_State, Array]:
            center, cell = by_lane(state[:2])
            inputs = Inputs.of(problem, cell)
            f = _linear(problem, inputs, center, cell, _rest(cell), t, None)
            rows = joined_once([cell.linear, cell.curved, diagonal(cell.axes)])
            driven = inputs.effect(f.by_input)
            k, terms = len(cell.linear), len(cell.linear) + len(cell.curved)
            linear, curved, turned = jnp.split(once(combined(rows, f.by_state)), [k, terms])
            sizes = cell.total(jnp.abs(f.by_state) * cell.total(jnp.abs(rows))[:, None])
            sizes += cell.total(jnp.abs(f.by_pair)) + cell.total(jnp.abs(driven))
            fresh = f.error + inputs.spread(f.by_input) + _slack(cell) * sizes
            after = cell.after(
                f.value, linear + driven, curved + f.by_pair, turned, _up(fresh, cell)
            )
            return _State(f.value, after, state.guess), _failure(f.value + after.radius, True)

        after, status = isolated(image)
        return Step(after, status=status)

    def step(self, problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
        return isolated(lambda: _step(problem, *by_lane((state, t0, t1), state.center.shape[1:])))


def _slack(cell: Cell) -> float:
    """The rounding of a few sums over all the rows, as a part of the sum of their sizes."""
    return 2 * summing_error(
        len(cell.linear) + len(cell.curved) + 2 * len(cell.axes) + 8, cell.axes.dtype
    )


def _up(error: Array, cell: Cell) -> Array:
    return error * (1 + _slack(cell)) + tiny(error) ** 0.75


def _rest(cell: Cell) -> Array:
    """How far the set is from its linear part."""
    return _up(cell.total(jnp.abs(cell.curved)) + cell.shares * cell.axes, cell)


def _failure(values: Array, inside: Array | bool) -> Array:
    return status_where(largest_row(~(jnp.isfinite(values) & inside)), Status.DIVERGED)


def _linear(
    problem: Problem,
    inputs: Inputs,
    center: Array,
    cell: Cell,
    blur: Array,
    t: Any,
    half: Array | None,
) -> _Linear:
    """`f` around the cell's linear part. With `half`, the centre moves by that much in either
    half of the time `t`, which is then a first variable."""
    f, n = problem.dynamics, problem.dynamics.n
    program = scalar_programs.strict_values(f.program)
    assert program is not None
    time, moving = program.inputs[0], program.inputs[1 : 1 + n + len(problem.p)]
    fixed = dict(zip(program.inputs[1 + len(moving) :], f.enclosed_parameters(), strict=True))
    generators = joined_once([cell.linear, inputs.generators], 1)
    center, blur = joined_once([center, inputs.center]), joined_once([blur, inputs.varying])
    timed = half is not None and any(program.reached([node is time for node in program.inputs]))
    if half is not None:
        along = joined_once([half, jnp.zeros_like(inputs.center)])
        generators = joined_once([along[None], generators])
    if timed:
        own = np.arange(len(generators)).reshape(-1, *[1] * center.ndim) == 0
        generators = joined_once([generators, jnp.where(own, t.radius[None], 0)], 1)
        late = 4 * eps(blur) * (jnp.abs(t.lower) + jnp.abs(t.upper)) + 4 * tiny(blur)
        center, blur = joined_once([center, t.center[None]]), joined_once([blur, late[None]])
    frame = Frame(generators, blur, len(generators))
    found = proved_forms(program, center, frame, [*moving, *[time] * timed], fixed | {time: t})
    slopes = stacked_once([y.slopes for y in found], 1)
    by_state, by_input, by_time, by_pair = jnp.split(slopes, [n, len(moving), frame.inputs])
    value, error = stacked_once([y.center for y in found]), stacked_once([y.radius for y in found])
    if not len(cell.curved):
        by_pair, dropped = jnp.split(by_pair, [0 if half is None else len(generators)])
        error += cell.total(jnp.abs(dropped))
    if not timed:
        return _Linear(value, by_state, by_input, jnp.zeros_like(value), by_pair, error)
    error += jnp.abs(by_time[0]) * blur[-1]
    return _Linear(value, by_state, by_input, by_time[0] * t.radius, by_pair, error)


def _step(problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
    """Time `s` runs from 0 to 1 within the step, and its variable is `2 s - 1`."""
    (center, cell, guess), h = state, t1 - t0
    n, k, slack, total = len(center), len(cell.linear), _slack(cell), cell.total
    half = h / 2 * (guess.speed + h / 2 * guess.acceleration)
    room = _INFLATION * h * (guess.drift + h * guess.bend) + 4 * slack * (
        jnp.abs(center) + cell.radius + jnp.abs(half)
    )
    half, room = once((half, room + 16 * tiny(h) ** 0.75))
    middle, rest, inputs = once(center + half), once(_rest(cell)), Inputs.of(problem, cell)
    blur = _up(rest + room, cell)
    f = _linear(problem, inputs, middle, cell, blur, between(t0, t1), half)

    # Each row obeys `y' = y @ matrix + forcing(s)`. The first is the centre, less `middle`.
    square, mixed, curved = jnp.split(f.by_pair, [1, 1 + k])
    driven = inputs.effect(f.by_input)
    steady = (f.value - f.by_time)[None] + square, driven - mixed, curved
    rising = 2 * f.by_time[None] - 4 * square, 2 * mixed
    start = joined_once([(center - middle)[None], cell.linear, cell.curved, diagonal(cell.axes)])
    matrix, series = once(h * f.by_state), [start]
    for power, parts in enumerate((steady, rising, (4 * square,)), 1):
        padding = jnp.zeros((len(start) - sum(map(len, parts)), *center.shape), center.dtype)
        series.append(
            once((combined(series[-1], matrix) + h * joined_once([*parts, padding])) / power)
        )
    defect = once(total(jnp.abs(once(combined(series[-1], matrix)))))

    moves = [once(total(jnp.abs(y[1:]))) for y in series]
    extent = once(sum(moves) + sum(jnp.abs(y[0]) for y in series) + eps(h) * jnp.abs(middle))
    sizes = (
        total(jnp.abs(driven))
        + jnp.abs(f.value)
        + 3 * jnp.abs(f.by_time)
        + 9 * total(jnp.abs(f.by_pair))
    )
    rounding = slack * (h * sizes + extent + total(jnp.abs(matrix) * extent[:, None]))
    rounding += tiny(h) * n * len(start) * (1 + total(extent))
    spread = h * inputs.spread(f.by_input)
    rate = once(_up(h * f.error + spread + defect + rounding, cell))

    # The errors of this step stay within `s * opening`, if no face of that box is outrun.
    outward = once(
        jnp.where(diagonal(jnp.ones_like(center)) > 0, jnp.maximum(matrix, 0), jnp.abs(matrix))
    )

    def pushed(radii: Array) -> Array:
        return total(outward * radii[:, None]) + n * tiny(h) * (1 + total(radii))

    opening = rate
    for _ in range(n + 1):
        opening = once(rate * (1 + 4 * slack) + 1.5 * pushed(opening))
    wrapped = once(pushed(opening))
    bounded = (rate + wrapped) * (1 + slack) <= opening

    (_, first, second, third), change = (y[0] for y in series), once(sum(series[1:]))
    # Over the step, `s - s**2` is at most 1/4, and `s - s**3` below 0.39.
    off_line = jnp.abs(change[0] - 2 * half) + jnp.abs(second) / 4 + 0.39 * jnp.abs(third)
    needed = once(
        _up(off_line + sum(moves[1:]) + opening, cell) + slack * (jnp.abs(center) + extent) / 2
    )
    end = once(center + change[0])
    fresh = _up(rate + wrapped / 2, cell) + eps(h) * jnp.abs(end) + slack * extent
    rows = jnp.split(once(start[1:] + change[1:]), [k, k + len(cell.curved)])
    after = cell.after(end, *rows, once(fresh))
    status = _failure(end + after.radius, (needed < room) & bounded)

    per_time = jnp.where(h > 0, ratio(jnp.ones_like(h), jnp.where(h > 0, h, 1)), 0)
    # A line that missed by far was a poor guess, and the next will be better.
    missed = jnp.minimum(jnp.abs(change[0] - 2 * half), jnp.abs(second) + 2 * jnp.abs(third))
    drift, bend = sum(moves[1:]) + opening, missed + jnp.abs(second) / 4 + 2 * jnp.abs(third)

    def guessed(speed: Array, acceleration: Array) -> _Guess:
        found = speed, acceleration * per_time, drift, bend * per_time
        return _Guess(*(finite_or_zero(x * per_time) for x in found))

    onward = guessed(first + 2 * second + 3 * third, 2 * second + 6 * third)
    again = guessed(first, 2 * second)
    reach = _up(jnp.abs(half) + total(jnp.abs(cell.linear)) + blur, cell)
    scale = after.radius + _THIN * (jnp.abs(end) + jnp.abs(change[0])) + tiny(h) ** 0.5
    added = largest_row((h * f.error + _DEFECT_WEIGHT * defect + wrapped / 2) / scale)
    share = h / (problem.t1 - problem.t0)
    finest = jnp.minimum(1 / _FINEST_STEPS / share, _BEARABLE / added)
    longer_by = jnp.maximum(jnp.sqrt(_TOLERANCE / added), finest)
    return Step(
        _State(end, after, onward),
        widened(lift(middle), 1, reach, reach),
        status,
        lax.stop_gradient(jnp.nan_to_num(longer_by, nan=2)),
        state._replace(guess=again),
    )
