"""One proved step that the fast modes of a stiff system do not limit.

A polynomial is fitted to the flow by collocation, and need not be accurate. A solution's distance
from it, in the coordinates `y` of `modes`, obeys `y' = rates @ y + r`. Taylor models bound `r`
while `y` stays in a trial box, and the exponential then bounds `y`. A fast mode forgets its `r` at
once, so a long step adds no more to it than a short one. Time `s` runs from 0 to 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.polynomial import legendre

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, dot, eps, tiny, upward
from ..arithmetic.taylor.space import Space
from ..autodiff.isolation import isolated
from ..autodiff.loop import bounded_loop
from ..problem import Problem
from ..sets.polynomial import PolynomialSet
from ..sets.reduction import absorbed
from .modelled import clock, modelled, times
from .modes import Modes, Response, modes, response

_MOST_ROUNDS = 16
_INFLATION = 1.05
"""A trial box is so much wider than what the last round needed."""


class Errors(NamedTuple):
    """What a step adds to each state, or to each mode, by its cause."""

    defect: Array
    """The polynomial's own, which falls with a high power of the step."""
    drift: Array
    """From the change of the Jacobian within the step, which falls with its square."""
    rest: Array
    """From rounding, inputs and what the order leaves out."""

    @property
    def total(self) -> Array:
        return self.defect + self.drift + self.rest


class StiffStep(NamedTuple):
    after: PolynomialSet
    states: TaylorArray
    """If the step is proved, every solution stays in this throughout."""
    proved: Array
    errors: Errors
    noise: Array
    """The defect that rounding alone may cause."""
    rounds: Array


class _Round(NamedTuple):
    polynomial: Array
    box: Array
    """Those two are for the next round to try, and the others are what the last one found."""
    trial: TaylorArray
    forcing: Errors
    proved: Array
    settled: Array
    number: Array


def stiff_step(
    problem: Problem, start: PolynomialSet, t: Array, h: Array, guess: Array
) -> StiffStep:
    """A step from a `guess` of the polynomial. One that fails has no derivative."""
    return isolated(lambda: _attempt(problem, start, t, h, guess))


def _attempt(problem: Problem, start: PolynomialSet, t: Array, h: Array, guess: Array) -> StiffStep:
    (n, count, powers), slack = guess.shape, 2 * summing_error(len(start) + 8, h.dtype)
    space = replace(start.space, errors=n, times=powers)
    f = modelled(problem, space, clock(t, h, space), None)
    level = jnp.abs(guess).sum((1, 2)) + start.error
    jacobian = _jacobian(problem, t, h, guess)
    basis = modes(jacobian, lax.stop_gradient(level) + tiny(h) ** 0.25)
    (right, left, rates), flow = basis, response(basis.rates)
    newton = _newton(rates, powers)

    moved = dot(left, start.generators)
    blur = slack * dot(jnp.abs(left), start.error)
    initial = upward(jnp.abs(moved).sum(1) + blur, space, moved.shape[1])

    def iterate(last: _Round) -> _Round:
        trial, covers = _trial(last.polynomial, last.box, basis, space)
        slope = jnp.pad(last.polynomial[..., 1:] * np.arange(1, powers), ((0, 0), (0, n), (0, 1)))
        slope = TaylorArray(slope, eps(h) * jnp.abs(slope).sum((1, 2)), space)
        change = model.add(model.scale(f(trial, left), h), model.negate(times(left, slope)))
        forcing = _forcing(change, rates * last.box)
        needed = upward(dot(flow.peak, initial) + dot(flow.area, forcing.total), space)
        proved = covers & (needed < last.box).all()
        # Another round pays only while it cuts a defect that matters.
        stalled = forcing.defect > last.forcing.defect / 2
        settled = (stalled | (forcing.defect < forcing.drift + forcing.rest)).all()
        update = jnp.tensordot(right, newton(change.terms[:, :count]), 1, precision="highest")
        return _Round(
            last.polynomial + update,
            _INFLATION * needed,
            trial,
            forcing,
            proved,
            settled,
            last.number + 1,
        )

    box, no = upward(_INFLATION * dot(flow.peak, initial), space), jnp.array(False)
    unknown = Errors(*[jnp.full(n, jnp.inf, h.dtype)] * 3)
    first = _Round(guess, box, _trial(guess, box, basis, space)[0], unknown, no, no, jnp.int32(0))
    last = bounded_loop(lambda now: ~(now.proved & now.settled), iterate, first, _MOST_ROUNDS)

    after = _at_end(start, last, right, flow, moved, blur, initial)
    spread = dot(jnp.abs(right), flow.area)
    noise = eps(h) * dot(spread, dot(jnp.abs(left), level + dot(jnp.abs(jacobian), level)))
    errors = Errors(*(dot(spread, part) for part in last.forcing))
    after = jax.tree.map(lambda a, b: jnp.where(last.proved, a, b), after, start)
    return StiffStep(after, last.trial, last.proved, errors, noise, last.number)


def _jacobian(problem: Problem, t: Array, h: Array, guess: Array) -> Array:
    """Times the step, at the middle of it."""
    problem, (t, h, center) = problem.frozen(), lax.stop_gradient((t, h, guess[:, 0]))
    middle = dot(center, 0.5 ** np.arange(center.shape[1], dtype=h.dtype))
    slopes = h * jax.jacfwd(problem.f, 1)(t + h / 2, middle, problem.p.center)
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


@cache
def _collocation(powers: int) -> tuple[np.ndarray, np.ndarray]:
    """The value and the slope of each power of time at Radau's points, which damp fast modes."""
    series = np.zeros(powers)
    series[-2:] = 1
    points, k = (1 - legendre.legroots(series).real)[:, None] / 2, np.arange(powers)
    return points**k, k * points ** np.maximum(k - 1, 0)


def _newton(rates: Array, powers: int) -> Callable[[Array], Array]:
    """From the defect's terms, the change of the polynomial that cancels it at those points."""
    values, slopes = (table.astype(rates.dtype) for table in _collocation(powers))
    n = len(rates)
    eye = np.eye(n, dtype=rates.dtype)
    inverse = jnp.linalg.inv(np.kron(eye, slopes[:, 1:]) - jnp.kron(rates, values[:, 1:]))

    def solve(defect: Array) -> Array:
        at_points = dot(values, defect.mT).reshape(n * (powers - 1), -1)
        change = dot(inverse, at_points).reshape(n, powers - 1, -1).mT
        return jnp.pad(change, ((0, 0), (0, 0), (1, 0)))

    return solve


def _trial(polynomial: Array, box: Array, basis: Modes, space: Space) -> tuple[TaylorArray, Array]:
    """Models of the states whose `y` is in the box, and whether they surely cover them all.

    The distance is `e = right @ y + (1 - right @ left) @ e`, and a radius holds the second term.
    """
    right, left, _ = basis
    slack = 2 * summing_error(len(box), box.dtype)
    miss = jnp.abs(np.eye(len(box), dtype=box.dtype) - dot(right, left))
    miss += slack * dot(jnp.abs(right), jnp.abs(left))
    reach = dot(jnp.abs(right), box)
    radius = upward(2 * dot(miss, reach + 2 * dot(miss, reach)), space)
    covers = (1.5 * dot(miss, reach + radius) < radius).all()
    errors = jnp.pad((right * box)[..., None], ((0, 0), (0, 0), (0, space.times - 1)))
    return TaylorArray(jnp.concatenate([polynomial, errors], 1), radius, space), covers


def _forcing(change: TaylorArray, linear: Array) -> Errors:
    """Bounds on the models less their `linear` part in the errors, throughout the step."""
    space, n = change.space, len(linear)
    terms = change.terms.at[:, -n:, 0].add(-linear)
    peaks = jnp.abs(dot(terms, space.bernstein.astype(terms.dtype)))
    rounding = 2 * summing_error(space.times, terms.dtype) * (change.size + jnp.abs(linear).sum(1))
    return Errors(
        peaks[:, :-n].sum(1).max(1), peaks[:, -n:].sum(1).max(1), change.radius + rounding
    )


def _at_end(
    start: PolynomialSet,
    last: _Round,
    right: Array,
    flow: Response,
    moved: Array,
    blur: Array,
    initial: Array,
) -> PolynomialSet:
    """The set at the end. At the start, `y` was within `blur` of the zonotope of `moved`."""
    space, count = last.trial.space, start.polynomial.shape[1]
    slack = 2 * summing_error(len(start) + space.times, right.dtype)
    size, terms = jnp.abs(flow.end), last.trial.terms[:, :count]
    fresh = dot(flow.area, last.forcing.total) + dot(flow.doubt + 2 * slack * size, initial)
    fresh = upward(fresh + dot(size, blur), space)
    box = last.trial.radius + slack * (jnp.abs(terms).sum((1, 2)) + dot(jnp.abs(right), fresh))
    generators = absorbed(dot(right, dot(flow.end, moved)), right * fresh, upward(box, space))
    return replace(start, polynomial=terms.sum(-1), generators=generators, limits=None)
