"""What a method returns."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose, span
from ..interval import Interval
from ..problem import Problem
from ..result import Status, first_failure, status_where
from ..sets.polynomial import PolynomialSet
from .hints import Hints


class Outcome(NamedTuple):
    """A box of states and a status for each of a problem's times, along the first axis.

    `outputs`, `set` and `hints` answer the problem's `query`. A method that cannot do better than
    its boxes leaves them out.

    Attributes:
        details: what else there is to report, at the last time.
        outputs: bounds on the query's output, beside each box.
        set: the set of states at `t1`.
        modes: for a hybrid system, the boxes by mode, along a second axis. They are NaN where no
            run is in that mode.
    """

    boxes: Interval
    status: Array
    details: dict[str, Array] | None = None
    outputs: Interval | None = None
    set: PolynomialSet | None = None
    hints: Hints | None = None
    modes: Interval | None = None


def diverged_unless_finite(outcome: Outcome) -> Outcome:
    """The outcome with each box that is not finite and in order marked `DIVERGED`."""
    lower, upper = outcome.boxes.lower, outcome.boxes.upper
    proper = (jnp.isfinite(lower) & jnp.isfinite(upper) & (lower <= upper)).all(1)
    status = first_failure(outcome.status, status_where(~proper, Status.DIVERGED))
    return outcome._replace(status=status)


def whole_where_failed(outcome: Outcome) -> Outcome:
    """The outcome with every bound that failed made the whole space, so that it stays true."""
    good, outputs, last = outcome.status == int(Status.OK), outcome.outputs, outcome.set
    return outcome._replace(
        boxes=choose(good[:, None], outcome.boxes, WHOLE),
        outputs=None if outputs is None else choose(good[:, None], outputs, WHOLE),
        set=None if last is None else last.unless(~good[-1]),
    )


def common_part(a: Interval, b: Interval | None) -> Interval:
    """Of two bounds on one quantity, if there are two. Rounding may leave them just apart."""
    if b is None:
        return a
    return span(jnp.maximum(a.lower, b.lower), jnp.minimum(a.upper, b.upper))


def integrated_bounds(problem: Problem, lower: Array, upper: Array, status: Array) -> Outcome:
    """The outcome for integrated bounds of shape `(len(times), n, ...)`.

    Exact solutions never cross. Computed ones do, by their error, when the box is thin;
    with fixed steps, a larger crossing shows that the steps were too long.
    """
    if problem.integrator.steps is not None and not problem.discrete:
        start = jnp.maximum(jnp.abs(problem.x0.lower), jnp.abs(problem.x0.upper))
        slack = jnp.finfo(lower.dtype).eps ** 0.5 * (start + jnp.abs(lower) + jnp.abs(upper))
        crossed = (lower - upper > slack).any(1)
        status = first_failure(status, status_where(crossed, Status.DIVERGED))
    return Outcome(span(lower, upper), status)
