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


def ascend(
    objective: Objective, problem: Problem, starts: np.ndarray, labels: np.ndarray, budget: Budget
) -> Points:
    """Projected gradient ascent within the problem's boxes, from every start at once.

    The first try is the corner that the gradient points to, which is the answer wherever the
    sensitivities keep their signs. A step that gains nothing is shortened.
    """
    lower, upper = jax.tree.leaves(whole_piece(problem))
    best, lengths = probe(objective, problem, starts, labels, budget), np.ones((len(starts), 1))
    for iteration in range(_ITERATIONS):
        pull = best.slopes * (upper - lower)
        pull = np.where(np.where(pull > 0, best.points < upper, best.points > lower), pull, 0)
        if not pull.any():
            break
        steepest = np.abs(pull).max(1, keepdims=True)
        direction = pull / np.where(steepest > 0, steepest, 1) if iteration else np.sign(pull)
        moved = np.clip(best.points + lengths * direction * (upper - lower), lower, upper)
        try:
            tried = probe(objective, problem, moved.astype(starts.dtype), labels, budget)
        except OutOfTime:
            break
        lengths = np.where(
            (tried.values > best.values)[:, None], np.minimum(2 * lengths, 1), lengths / 3
        )
        best = best.improved_by(tried)
    return best


def survey(
    objective: Objective, problem: Problem, labels: np.ndarray, seed: int, budget: Budget
) -> Points:
    """The centre of the boxes, and random corners and inner points: a few rounds of `labels`."""
    count = ROUNDS * len(labels)
    lower, upper = jax.tree.leaves(whole_piece(problem))
    fractions = seeded_fractions(seed, count, len(lower))
    fractions[0] = 0.5
    points = np.clip(lower + fractions * (upper - lower), lower, upper).astype(lower.dtype)
    rounds = (probe(objective, problem, some, labels, budget) for some in np.split(points, ROUNDS))
    return Points(*map(np.concatenate, zip(*rounds, strict=True)))
