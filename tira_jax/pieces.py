"""The variables of a problem, which pick one trajectory, and pieces of their box.

They are the initial state and then the inputs. If the initial set is not a box, the variables of
its polynomial take the place of the state.
"""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .checks import is_traced
from .interval import Interval, between
from .problem import Problem


def start_count(problem: Problem) -> int:
    """How many variables pick the initial state."""
    return len(problem.x0) if problem.initial is None else problem.initial.starts


def variable_count(problem: Problem) -> int:
    """Those, and the inputs if they are constant. Only such variables can be split."""
    one_step = problem.discrete and problem.most_iterations == len(problem.times) == 1
    constant = problem.constant_input or (one_step and problem.schedule is None)
    return start_count(problem) + constant * (len(problem.p) - problem.choices)


def whole_piece(problem: Problem) -> Interval:
    """The box of all the variables. It is in NumPy unless the problem is traced."""
    ones, numpy = np.ones(start_count(problem), problem.x0.dtype), jnp if is_traced(problem) else np
    starts, p = problem.x0 if problem.initial is None else between(-ones, ones), problem.p  # pyright: ignore[reportArgumentType]
    return between(numpy.append(starts.lower, p.lower), numpy.append(starts.upper, p.upper))  # pyright: ignore[reportArgumentType]


def on_piece(problem: Problem, piece: Interval) -> Problem:
    count = start_count(problem)
    if problem.initial is None:
        return replace(problem, x0=piece[:count], p=piece[count:])
    initial = problem.initial.restricted(piece[:count])
    return replace(problem, x0=initial.box, p=piece[count:], initial=initial)


def start_at(problem: Problem, point: Array) -> tuple[Array, Array]:
    """The initial state and the input that a point of the variables picks."""
    start, p = point[: start_count(problem)], point[start_count(problem) :]
    return start if problem.initial is None else problem.initial.point(start), p


def starts_at(problem: Problem, points: np.ndarray) -> tuple[Array, Array]:
    """`start_at` for each row."""
    if problem.initial is None:
        return jnp.asarray(points[:, : len(problem.x0)]), jnp.asarray(points[:, len(problem.x0) :])
    return _starts_at(problem, jnp.asarray(points))


_starts_at = eqx.filter_jit(jax.vmap(start_at, (None, 0)))


def middle(piece: Interval) -> Array:
    """Like `piece.center`, but a piece in NumPy stays there."""
    return piece.lower + (piece.upper - piece.lower) / 2


def halves(piece: Interval, weights: Array | np.ndarray) -> tuple[Interval, Interval]:
    """Cut across the axis with the greatest weight."""
    numpy = jnp if is_traced(piece, weights) else np
    axis = np.arange(len(piece)) == weights.argmax()
    below, above = (numpy.where(axis, middle(piece), end) for end in (piece.upper, piece.lower))
    return between(piece.lower, below), between(above, piece.upper)  # pyright: ignore[reportArgumentType]
