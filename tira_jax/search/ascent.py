"""Push simulated points towards the extremes of some objectives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..compiling import Quick, differentiating
from ..interval import Interval
from ..pieces import whole_piece
from ..problem import Problem
from ..sets.sampling import seeded_fractions
from .budget import Budget, OutOfTime

_ITERATIONS, ROUNDS = 20, 8
_NUDGE = 2.0**-7
"""As a part of a width."""
_FORWARD_UP_TO = 16
"""For up to so many variables, forward mode gives a gradient sooner than reverse mode."""

Objective = Callable[[Problem, Array, Array], tuple[Array, Array]]
"""From a problem, a point of its variables and an integer label: a value and its details."""


class Points(NamedTuple):
    """One row for each ascent."""

    points: np.ndarray
    values: np.ndarray
    details: np.ndarray
    slopes: np.ndarray

    def improved_by(self, other: Points) -> Points:
        """The better of each pair of rows. A failed simulation, which is NaN, is the worst."""
        better = (other.values > self.values) | (np.isnan(self.values) & ~np.isnan(other.values))
        return Points(*(np.where(better.T, b.T, a.T).T for a, b in zip(self, other, strict=True)))


@Quick
def _probe(
    objective: Objective, problem: Problem, points: Array, labels: Array
) -> tuple[Array, ...]:
    problem = replace(problem, tiled=True)

    def by_differences(point: Array, label: Array) -> tuple[Array, ...]:
        """A run with events has no derivative. Each step goes towards the middle of the box."""
        box = whole_piece(problem)
        steps = _NUDGE * jnp.where(point < box.center, box.width, -box.width)
        points = jnp.vstack([point, point + jnp.diag(steps)])
        values, details = jax.vmap(lambda z: objective(problem, z, label))(points)
        return (
            values[0],
            details[0],
            jnp.nan_to_num((values[1:] - values[0]) / steps, posinf=0, neginf=0),
        )

    def one(point: Array, label: Array) -> tuple[Array, ...]:
        def value(z: Array) -> tuple[Array, tuple[Array, Array]]:
            found = objective(problem, z, label)
            return found[0], found

        differentiate = jax.jacfwd if len(point) <= _FORWARD_UP_TO else jax.grad
        with differentiating(True):
            slope, found = differentiate(value, has_aux=True)(point)
        return *found, jnp.nan_to_num(slope, nan=0, posinf=0, neginf=0)

    return jax.vmap(one if problem.automaton is None else by_differences)(points, labels)


def probe(
    objective: Objective, problem: Problem, points: np.ndarray, labels: np.ndarray, budget: Budget
) -> Points:
    return Points(points, *budget.call(_probe, objective, problem, points, labels))


class Content(NamedTuple):
    """An ascent ends early after so many `tries` in a row that each gained less than a `share` of
    the way to zero."""

    share: float
    tries: int


def ascend(
    probe: Callable[[np.ndarray], Points],
    box: Interval,
    starts: np.ndarray,
    content: Content | None = None,
    iterations: int = _ITERATIONS,
) -> Points:
    """Projected gradient ascent within a box, from every start at once.

    The first try is the corner that the gradient points to, which is the answer wherever the
    sensitivities keep their signs. A step that gains nothing is shortened.
    """
    lower, upper, idle = box.lower, box.upper, 0
    best, lengths = probe(starts), np.ones((len(starts), 1))
    for iteration in range(iterations):
        pull = best.slopes * (upper - lower)
        pull = np.where(np.where(pull > 0, best.points < upper, best.points > lower), pull, 0)
        if not pull.any() or (content and idle >= content.tries):
            break
        steepest = np.abs(pull).max(1, keepdims=True)
        direction = pull / np.where(steepest > 0, steepest, 1) if iteration else np.sign(pull)
        moved = np.clip(best.points + lengths * direction * (upper - lower), lower, upper)
        try:
            tried = probe(moved.astype(starts.dtype))
        except OutOfTime:
            break
        lengths = np.where(
            (tried.values > best.values)[:, None], np.minimum(2 * lengths, 1), lengths / 3
        )
        before, best = float(np.fmax.reduce(best.values)), best.improved_by(tried)
        if content:
            gain = float(np.fmax.reduce(best.values)) - before
            idle = 0 if gain > content.share * abs(before) else idle + 1
    return best


def sample(box: Interval, count: int, seed: int) -> np.ndarray:
    """Its centre, and random corners and inner points."""
    fractions = seeded_fractions(seed, count, len(box))
    fractions[0] = 0.5
    return np.clip(box.lower + fractions * box.width, box.lower, box.upper).astype(box.dtype)


def survey(
    objective: Objective, problem: Problem, labels: np.ndarray, seed: int, budget: Budget
) -> Points:
    """A sample of a few rounds of `labels`."""
    points = sample(whole_piece(problem), ROUNDS * len(labels), seed)
    rounds = (probe(objective, problem, some, labels, budget) for some in np.split(points, ROUNDS))
    return Points(*map(np.concatenate, zip(*rounds, strict=True)))
