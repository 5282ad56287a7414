"""Boxes that hold the state throughout spans of time, and not only at their ends."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose
from ..interval import Interval, between, lift
from ..problem import Problem
from ..result import Status
from ..stepping.solving import move_bounds
from .rates import decomposition, face_rates, stacked

_PARTS = 4
"""A bound that turns back within a span is overestimated by less on a part of it."""


class Spans(NamedTuple):
    times: Interval
    boxes: Interval
    """One for each span. From where the bounds failed, they are the domain or the whole space."""
    status: Array


def enclose_spans(problem: Problem, count: int) -> Spans:
    """Cut the time from `t0` to `t1` into `count` equal spans, and enclose the state on each.

    Beside the bounds, this integrates how far each has moved outward in all. Within a span,
    a bound is never further out than where it began plus what that total gained.
    """
    edges = jnp.linspace(problem.t0, problem.t1, count + 1)
    times = between(edges[:-1], edges[1:])
    if problem.given_jacobian is not None and not callable(problem.given_jacobian):
        anywhere = jax.tree.map(
            lambda end: jnp.full((count, len(problem.x0)), end, edges.dtype), WHOLE
        )
        return Spans(times, anywhere, jnp.zeros((), jnp.int8))
    # A user who gives Jacobian bounds may have an `f` that cannot be enclosed.
    rates = face_rates(problem) if problem.given_jacobian is None else decomposition(problem)

    def rate(t: Array, y: Array) -> Array:
        speed = rates(t, y[:2])
        return jnp.concatenate([speed, jnp.minimum(speed[:1], 0), jnp.maximum(speed[1:], 0)])

    # The totals start at the bounds, so that their tolerances have the same scale.
    start = jnp.concatenate([stacked(problem.x0)] * 2)
    ends, status = move_bounds(problem.at_times(edges[1:]), rate, start, outward=(-1, 1))
    starts = jnp.concatenate([start[None], ends[:-1]])
    furthest = starts[:, :2] + (ends[:, 2:] - starts[:, 2:])
    candidates = jnp.concatenate([starts[:, :2], ends[:, :2], furthest], 1)
    ends = choose((status == int(Status.OK))[:, None, None], lift(candidates), WHOLE)
    boxes = between(ends.lower.min(1), ends.upper.max(1))
    return Spans(times, jax.vmap(problem.confine)(boxes), status[-1])


def enclose_throughout(problem: Problem) -> tuple[Interval, Array]:
    """One box that holds at every time from `t0` to `t1`, by the embedding system, and a status."""
    if not problem.discrete:
        # The outward travel has a kink at each extreme, which equal steps would cut off.
        problem = replace(problem.with_error_control(), given_jacobian=None)
        _, boxes, status = enclose_spans(problem, _PARTS)
        return between(boxes.lower.min(0), boxes.upper.max(0)), status
    step = face_rates(problem)

    def with_hull(t: Array, y: Array) -> Array:
        bounds = step(t, y[:2])
        return jnp.vstack([bounds, jnp.minimum(y[2], bounds[0]), jnp.maximum(y[3], bounds[1])])

    start = jnp.vstack([stacked(problem.x0)] * 2)
    y, status = move_bounds(problem, with_hull, start, outward=(-1, 1))
    return between(y[0, 2], y[0, 3]), status[0]
