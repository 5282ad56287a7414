"""Sets from which the rest of a proof is known.

A regulator brings all its runs close together. From then on one set around them all can be followed
once, and a piece that gets inside it need go no further.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, tiny
from ..pieces import whole_piece
from ..problem import Problem
from ..search.ascent import sample
from ..search.budget import Budget
from ..search.simulator import LANES, Simulator
from ..sets.polynomial import PolynomialSet
from .spec import Spec

_ROOM, _ROUND = 2.0, 0.1
"""A haven is so much wider than the simulated runs, and this part as wide in any direction."""

Onward = Callable[[PolynomialSet, np.ndarray, int], np.ndarray]
"""From a set, its time and the switches behind it: the margins that its runs are proved to have."""


class Havens(NamedTuple):
    """A row for each of a problem's times: the states with `abs(axes @ (x - center)) <= 1`.

    Attributes:
        lower: for each part, the margin that runs from there have from then on. It is NaN where
            there is no haven.
    """

    t: Any
    center: Any
    axes: Any
    lower: Any

    @staticmethod
    def none(problem: Problem, spec: Spec) -> Havens:
        count, n = len(problem.times), len(problem.x0)
        shapes = (count, n), (count, n, n), (count, len(spec))
        return Havens(
            problem.times, *(np.full(shape, np.nan, problem.x0.dtype) for shape in shapes)
        )

    def including(self, k: int, center: np.ndarray, axes: np.ndarray, lower: np.ndarray) -> Havens:
        rows = [part.copy() for part in self[1:]]
        for row, value in zip(rows, (center, axes, lower), strict=True):
            row[k] = value
        return Havens(self.t, *rows)

    def onward(self, t: Array, states: PolynomialSet) -> Array:
        """The `lower` of the haven at this time if it holds the set, and otherwise NaN."""
        k = jnp.argmax(self.t == t)
        center, axes, lower = (jnp.asarray(part)[k] for part in self[1:])
        terms = jnp.hstack([states.polynomial.at[:, 0].add(-center), states.generators])
        slack = summing_error(sum(terms.shape) + 4, terms.dtype)
        reach = jnp.abs(dot(axes, terms)).sum(1)
        reach += dot(jnp.abs(axes), slack * jnp.abs(terms).sum(1) + terms.shape[1] * tiny(terms))
        return jnp.where((reach < 1 - slack).all() & (self.t == t).any(), lower, jnp.nan)


def find_havens(
    problem: Problem, havens: Havens, like: PolynomialSet, onward: Onward, budget: Budget
) -> Iterator[Havens]:
    """Ever more of them: at the earliest time that has one, and in its shape at the later ones."""
    times, schedule, dtype = np.asarray(problem.times), problem.schedule, problem.x0.dtype
    sampled = schedule is not None and schedule.period is not None and problem.closed_loop
    spans = like.starts >= len(problem.x0) and like.region is None
    if not (spans and Simulator.suits(problem) and (schedule is None or sampled)):
        return
    runs = Simulator(problem, budget).states(sample(whole_piece(problem), LANES, 0), times)
    usable, switches = (np.diff(times, prepend=problem.t0) > 0) & (times < times[-1]), 0 * times
    if schedule is not None and schedule.period is not None:
        # A control is known from the state only at a sample, which is then taken again.
        switches = np.round((times - problem.t0) / schedule.period)
        usable &= problem.t0 + switches * schedule.period == times

    def tried(k: int, axes: np.ndarray | None = None) -> Havens | None:
        center, own = (x.astype(dtype) for x in _around(runs[k]))
        if (start := _as_set(center, axes := own if axes is None else axes, like)) is None:
            return None
        lower = onward(start, np.asarray(times[k]), int(switches[k]))
        return havens.including(k, center, axes, lower) if (lower >= 0).all() else None

    rows = np.flatnonzero(usable)
    low, high = 0, len(rows)
    while low < high:
        if found := tried(rows[middle := (low + high) // 2]):
            high = middle
            yield (havens := found)
        else:
            low = middle + 1
    for k in rows[:high:-1]:
        yield (havens := tried(k, havens.axes[rows[high]]) or havens)


def _around(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre and the axes of a parallelotope that holds some points with room to spare."""
    center = states.min(0) / 2 + states.max(0) / 2
    units = np.ptp(states, axis=0) / 2 + 1e-6 * np.abs(center) + 1e-30
    scaled = (states - center) / units
    turn = np.linalg.eigh(scaled.T @ scaled)[1].T
    radii = _ROOM * np.maximum(np.abs(scaled @ turn.T).max(0), _ROUND)
    return center, turn / radii[:, None] / units


def _as_set(center: np.ndarray, axes: np.ndarray, like: PolynomialSet) -> PolynomialSet | None:
    """A set of the same form that holds a haven, if the inverse of its axes is good enough."""
    n, eps = len(center), np.finfo(center.dtype).eps
    inverse = np.linalg.inv(axes)
    # A point is `inverse @ y` plus this times its own distance from the centre.
    residual = np.abs(np.eye(n) - inverse @ axes) + 2 * (n + 2) * eps * np.abs(inverse) @ np.abs(
        axes
    )
    sizes = np.abs(inverse).sum(1)
    if not (residual @ sizes < sizes / 4).all():
        return None
    polynomial, generators = np.zeros_like(like.polynomial), np.zeros_like(like.generators)
    polynomial[:n, : n + 1] = np.column_stack([center, inverse])
    generators[:n, :n] = np.diag(2 * residual @ sizes)
    return replace(like, polynomial=polynomial, generators=generators)
