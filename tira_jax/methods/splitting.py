"""Try again on pieces of the initial box, if the whole of it gave a loose answer."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose, span
from ..interval import Interval, between
from ..problem import Problem
from ..result import Status, status_where
from .base import Outcome, diverged_unless_finite

Run = Callable[[Problem], tuple[Outcome, Array, Array]]
"""An outcome, whether it is loose, and how much each state and input is to blame for that."""


def with_splitting(run: Run, problem: Problem, halvings: int) -> Outcome:
    """The outcome on the whole box, narrowed if it is loose by that on `2**halvings` pieces.

    The whole and the pieces are rounds of one loop, so `run` is compiled once.
    """
    n, box = len(problem.x0), problem.box

    def attempt(piece: Interval) -> Any:
        outcome, loose, blame = run(replace(problem, x0=piece[:n], p=piece[n:]))
        boxes, status, _ = diverged_unless_finite(outcome)
        return choose((status == int(Status.OK))[:, None], boxes, WHOLE), status, loose, blame

    def round_(first: Any, number: Array) -> tuple[Any, Any]:
        _, _, loose, blame = first
        piece = choose(number < 0, box, _piece(box, blame, number, halvings))
        found = lax.cond(eqxi.unvmap_any(loose), attempt, lambda _: first, piece)
        return jax.tree.map(lambda a, b: jnp.where(number < 0, a, b), found, first), found[:2]

    blank = jax.tree.map(lambda _: jnp.zeros((len(problem.times), n), box.dtype), box)
    start = blank, jnp.zeros(len(blank), jnp.int8), jnp.array(True), jnp.zeros(len(box), box.dtype)
    (whole, status, loose, _), (boxes, statuses) = lax.scan(
        round_, start, jnp.arange(-1, 2**halvings)
    )
    better = loose & (statuses[1:] == int(Status.OK)).all(0)
    lower = jnp.maximum(whole.lower, boxes.lower[1:].min(0))
    upper = jnp.minimum(whole.upper, boxes.upper[1:].max(0))
    return Outcome(
        choose(better[:, None], span(lower, upper), whole), status_where(better, Status.OK, status)
    )


def _piece(box: Interval, blame: Array, number: Array, halvings: int) -> Interval:
    """Halve the axis that is most to blame, again and again. The bits of `number` pick halves."""
    for bit in range(halvings):
        axis, upper_half = jnp.arange(len(box)) == blame.argmax(), (number >> bit) % 2 == 1
        box = between(
            jnp.where(axis & upper_half, box.center, box.lower),
            jnp.where(axis & ~upper_half, box.center, box.upper),
        )
        blame = jnp.where(axis, blame / 2, blame)
    return box
