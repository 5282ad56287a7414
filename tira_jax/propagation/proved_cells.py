"""One proved step of a flow, and one of a map, on a tile of `Cell`s.

Within a step, time `s` runs from 0 to 1, and its variable is `2 s - 1`.
"""

from __future__ import annotations

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.affine.form import Frame, combined
from ..arithmetic.affine.rounding import proved_forms
from ..arithmetic.interval.gradients import finite_or_zero
from ..arithmetic.rounded.outward import summing_error, widened
from ..arithmetic.taylor.model import eps, ratio, tiny
from ..fields import scalar_programs
from ..fusion import joined_once, once, stacked_once
from ..interval import Interval, between, lift
from ..problem import Problem
from ..sets.cells import Cell, diagonal
from .cell_inputs import Inputs

_INFLATION = 1.3
"""A region has so much more room than the last step needed."""


class Guess(NamedTuple):
    """From the last try, for the next one's region. Any is sound."""

    speed: Array
    acceleration: Array
    drift: Array
    bend: Array
    """How far the states left the straight line of a step, over its length and over its square."""


class ProvedStep(NamedTuple):
    """It is proved if all the states stayed `inside` the region.

    Attributes:
        excess: the error that came from bounding `f`, and from wrapping.
        defect: that which came from cutting the series short.
        onward: the guess for the next step.
        again: that for another try at this one.
    """

    center: Array
    cell: Cell
    swept: Interval
    inside: Array
    excess: Array
    defect: Array
    onward: Guess
    again: Guess


class _Linear(NamedTuple):
    """On a frame, `f` is within `error` of `value`, plus each of these times its deviation."""

    value: Array
    by_state: Array
    by_input: Array
    by_time: Array
    by_pair: Array
    error: Array


def rounding_of(cell: Cell) -> float:
    """That of a few sums over all the rows, as a part of the sum of their sizes."""
    rows = len(cell.linear) + len(cell.curved) + 2 * len(cell.axes)
    return 2 * summing_error(rows + 8, cell.axes.dtype)


def _up(error: Array, cell: Cell) -> Array:
    return error * (1 + rounding_of(cell)) + tiny(error) ** 0.75


def _rest(cell: Cell) -> Array:
    """How far the set is from its linear part."""
    return once(_up(cell.total(jnp.abs(cell.curved)) + cell.shares * cell.axes, cell))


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


def mapped(problem: Problem, center: Array, cell: Cell, t: Array) -> tuple[Array, Cell]:
    inputs, total = Inputs.of(problem, cell), cell.total
    f = _linear(problem, inputs, center, cell, _rest(cell), t, None)
    rows = cell.rows
    driven, reach = inputs.effect(f.by_input), total(jnp.abs(rows))
    linear, curved, turned = cell.parts(once(combined(rows, f.by_state)))
    sizes = total(jnp.abs(f.by_state) * reach[:, None])
    sizes += total(jnp.abs(f.by_pair)) + total(jnp.abs(driven))
    fresh = _up(f.error + inputs.spread(f.by_input) + rounding_of(cell) * sizes, cell)
    return f.value, cell.after(f.value, linear + driven, curved + f.by_pair, turned, fresh)


def flowed(
    problem: Problem, center: Array, cell: Cell, guess: Guess, t0: Array, t1: Array
) -> ProvedStep:
    h, slack, total, inputs = t1 - t0, rounding_of(cell), cell.total, Inputs.of(problem, cell)
    half = once(h / 2 * (guess.speed + h / 2 * guess.acceleration))
    least = 4 * slack * (jnp.abs(center) + cell.radius + jnp.abs(half)) + 16 * tiny(h) ** 0.75
    room = once(_INFLATION * h * (guess.drift + h * guess.bend) + least)
    middle, blur = once(center + half), _up(_rest(cell) + room, cell)
    f = _linear(problem, inputs, middle, cell, blur, between(t0, t1), half)

    matrix, driven = once(h * f.by_state), inputs.effect(f.by_input)
    series = _series(joined_once([(center - middle)[None], cell.rows]), matrix, f, driven, h)
    defect = once(total(jnp.abs(once(combined(series[-1], matrix)))))
    _, first, second, third = (y[0] for y in series)
    whole, *moves = (once(total(jnp.abs(y[1:]))) for y in series)
    drift = reduce(jnp.add, moves)
    extent = once(whole + drift + sum(jnp.abs(y[0]) for y in series) + eps(h) * jnp.abs(middle))
    sizes = jnp.abs(f.value) + total(jnp.abs(driven))
    sizes += 3 * jnp.abs(f.by_time) + 9 * total(jnp.abs(f.by_pair))
    rounding = slack * (h * sizes + extent + total(jnp.abs(matrix) * extent[:, None]))
    rounding += tiny(h) * len(center) * len(series[0]) * (1 + total(extent))
    rate = once(_up(h * (f.error + inputs.spread(f.by_input)) + defect + rounding, cell))
    opening, wrapped, bounded = _errors(cell, matrix, rate)

    change = once(reduce(jnp.add, series[1:]))
    missed = jnp.abs(change[0] - 2 * half)
    # Over the step, `s - s**2` is at most 1/4, and `s - s**3` below 0.39.
    needed = missed + jnp.abs(second) / 4 + 0.39 * jnp.abs(third) + drift + opening
    needed = _up(needed, cell) + slack * (jnp.abs(center) + extent) / 2
    end = once(center + change[0])
    fresh = once(_up(rate + wrapped / 2, cell) + eps(h) * jnp.abs(end) + slack * extent)
    after = cell.after(end, *cell.parts(once(series[0][1:] + change[1:])), fresh)
    reach = _up(jnp.abs(half) + total(jnp.abs(cell.linear)) + blur, cell)
    return ProvedStep(
        end, after, widened(lift(middle), 1, reach, reach), once((needed < room) & bounded),
        h * f.error + wrapped / 2, defect,
        *_guesses(h, first, second, third, missed, drift + opening),
    )  # fmt: skip


def _series(start: Array, matrix: Array, f: _Linear, driven: Array, h: Array) -> list[Array]:
    """The powers of `s` up to the third, in the solution of `y' = y @ matrix + h * forcing(s)`.

    The first row is the centre's deviation, and the others are the cell's.
    """
    square, mixed, curved = jnp.split(f.by_pair, [1, 1 + len(driven)])
    steady = (f.value - f.by_time)[None] + square, driven - mixed, curved
    rising = 2 * f.by_time[None] - 4 * square, 2 * mixed
    series = [start]
    for power, parts in enumerate((steady, rising, (4 * square,)), 1):
        forcing = joined_once([*parts, jnp.zeros_like(start[sum(map(len, parts)) :])])
        series.append(once((combined(series[-1], matrix) + h * forcing) / power))
    return series


def _errors(cell: Cell, matrix: Array, rate: Array) -> tuple[Array, Array, Array]:
    """Errors that come in at `rate`, and move with the matrix, stay within `s * opening`.

    Returns that, the most that the matrix adds to their rate, and whether no face is outrun.
    """
    own, slack = diagonal(jnp.ones_like(rate)) > 0, rounding_of(cell)
    outward = once(jnp.where(own, jnp.maximum(matrix, 0), jnp.abs(matrix)))

    def pushed(radii: Array) -> Array:
        flushed = len(rate) * tiny(rate) * (1 + cell.total(radii))
        return cell.total(outward * radii[:, None]) + flushed

    opening = rate
    # An error may have to pass through all the states to reach the last.
    for _ in range(len(rate) + 1):
        opening = once(rate * (1 + 4 * slack) + 1.5 * pushed(opening))
    wrapped = once(pushed(opening))
    return opening, wrapped, (rate + wrapped) * (1 + slack) <= opening


def _guesses(
    h: Array, first: Array, second: Array, third: Array, missed: Array, drift: Array
) -> tuple[Guess, Guess]:
    """From the powers of `s` in the centre's path: for the end of the step, and for its start."""
    per_time = jnp.where(h > 0, ratio(jnp.ones_like(h), jnp.where(h > 0, h, 1)), 0)
    # A line that missed by far was a poor guess, and the next will be better.
    missed = jnp.minimum(missed, jnp.abs(second) + 2 * jnp.abs(third))
    bend = missed + jnp.abs(second) / 4 + 2 * jnp.abs(third)

    def guess(speed: Array, acceleration: Array) -> Guess:
        found = speed, acceleration * per_time, drift, bend * per_time
        return Guess(*(finite_or_zero(x * per_time) for x in found))

    return guess(first + 2 * second + 3 * third, 2 * second + 6 * third), guess(first, 2 * second)
