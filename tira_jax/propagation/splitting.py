"""Try again on a fixed number of pieces, if the whole initial set gave a loose answer.

This runs inside compiled code. `search/` splits for as long as it pays, from Python.
"""

from __future__ import annotations

from collections.abc import Callable

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import choose
from ..interval import Interval, between
from ..pieces import halves, on_piece, whole_piece
from ..problem import Problem
from ..result import Status, status_where
from .outcome import Outcome, common_part, diverged_unless_finite, whole_where_failed

Judged = tuple[Outcome, Array, Array]
"""An outcome, whether it is loose, and how much each variable is to blame for that."""


def with_splitting(run: Callable[[Problem], Judged], problem: Problem, halvings: int) -> Outcome:
    """The outcome on the whole set, narrowed if it is loose by that on `2**halvings` pieces.

    The whole and the pieces are rounds of one loop, so `run` is compiled once.
    """
    box = whole_piece(problem)

    @jax.jit
    def attempt(piece: Interval) -> Judged:
        outcome, loose, blame = run(on_piece(problem, piece))
        return whole_where_failed(diverged_unless_finite(outcome)), loose, blame

    def round_(first: Judged, number: Array) -> tuple[Judged, Outcome]:
        _, loose, blame = first
        piece = choose(number < 0, box, _piece(box, blame, number, halvings))
        found = lax.cond(eqxi.unvmap_any(loose), attempt, lambda _: first, piece)
        first = jax.tree.map(lambda a, b: jnp.where(number < 0, a, b), found, first)
        return first, found[0]._replace(set=None)

    blank, _, blame = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, box))
    rounds = jnp.arange(-1, 2**halvings)
    (whole, loose, _), each = lax.scan(round_, (blank, jnp.array(True), blame), rounds)
    better = loose & (each.status[1:] == int(Status.OK)).all(0)

    def narrowed(own: Interval, pieces: Interval | None) -> Interval:
        assert pieces is not None
        hull = between(pieces.lower[1:].min(0), pieces.upper[1:].max(0))
        return choose(better[:, None], common_part(own, hull), own)

    return whole._replace(
        boxes=narrowed(whole.boxes, each.boxes),
        outputs=None if whole.outputs is None else narrowed(whole.outputs, each.outputs),
        status=status_where(better, Status.OK, whole.status),
    )


def _piece(box: Interval, blame: Array, number: Array, halvings: int) -> Interval:
    """Halve the axis that is most to blame, again and again. The bits of `number` pick halves."""
    for bit in range(halvings):
        box = choose((number >> bit) % 2 == 0, *halves(box, blame))
        blame = blame.at[blame.argmax()].divide(2)
    return box
