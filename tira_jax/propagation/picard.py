"""One proved step of a differential equation, or of a map, in Taylor models."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor import model
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import TaylorArray, as_model, eps, upward
from ..arithmetic.taylor.networks import staged_model
from ..arithmetic.taylor.space import Space
from ..autodiff.isolation import isolated
from ..autodiff.loop import bounded_loop
from ..fields import scalar_programs
from ..pieces import start_count
from ..problem import Problem

POWERS_OF_TIME = 8
_MOST_ROUNDS = 14
"""One for each power of time, and a few in which the padding settles."""
_INFLATION = 1.1
"""A trial padding is so much wider than the last error, to leave room for a strict inclusion."""

_Field = Callable[[Array | TaylorArray, TaylorArray], TaylorArray]


class PicardStep(NamedTuple):
    states: TaylorArray
    """If the step is proved, every solution stays in this throughout."""
    proved: Array


def clock(t: Array, h: Array, space: Space) -> TaylorArray:
    """The time within a step. `h` is a computed difference of two times, so it may be rounded."""
    terms = jnp.zeros((space.size, space.times), t.dtype).at[0, :2].set(jnp.stack([t, h]))
    return TaylorArray(terms, upward(eps(h) * h, space), space)


def modelled_step(problem: Problem, start: TaylorArray, t: Array, h: Array | None) -> PicardStep:
    """A step of length `h`, or without one the image under the map `f`.

    A step that fails may overflow, so it gives back `start`, and has no derivative.
    """

    def attempt() -> PicardStep:
        f = _modelled(problem, start.space)
        if h is not None:
            return _picard_step(f, start, t, h)
        image = f(t, start)
        return PicardStep(image, jnp.isfinite(image.size + image.radius).all())

    states, proved = isolated(attempt)
    return PicardStep(model.where(proved, states, start), proved)


def _modelled(problem: Problem, space: Space) -> _Field:
    """`f` on Taylor models. Inputs are the last variables if the space has room for them."""
    program, p, first = problem.dynamics.program, normal(problem.p), start_count(problem)
    if space.variables > first:
        (center, radius), own = model.split(p), np.eye(len(p), space.size, 1 + first, dtype=bool)
        terms = jnp.where(own, radius[:, None], 0).at[:, 0].set(center)[..., None]
        p = TaylorArray(
            jnp.pad(terms, ((0, 0), (0, 0), (0, space.times - 1))), jnp.zeros_like(center), space
        )
    parameters = [normal(x) for x in problem.dynamics.parameters]
    scalar = scalar_programs.strict_values(program)
    if scalar is None:
        whole = staged_model(program.strict, space, [p, *parameters])
        return lambda t, x: whole([t, x])
    finish = scalar.stage(modelling, [*(p[k] for k in range(p.shape[0])), *parameters])

    def f(t: Array | TaylorArray, x: TaylorArray) -> TaylorArray:
        rows = finish([t, *(x[k] for k in range(x.shape[0]))])
        return jax.tree.map(lambda *parts: jnp.stack(parts), *(as_model(y, space) for y in rows))

    return f


def _integral(rate: TaylorArray, h: Array) -> TaylorArray:
    space, change = rate.space, model.scale(rate, h)
    terms = change.terms / np.arange(1, space.times + 1, dtype=change.dtype)
    error = change.radius + jnp.abs(terms[..., -1]).sum(-1) + 4 * eps(h) * change.size
    shifted = jnp.pad(terms[..., :-1], ((0, 0), (0, 0), (1, 0)))
    return TaylorArray(shifted, upward(error, space), space)


def _picard_step(f: _Field, start: TaylorArray, t: Array, h: Array) -> PicardStep:
    """Iterate `x -> start + integral of f(x)` on Taylor models.

    Each round fixes one more power of time. The trial set is the polynomial with a padding that
    opens linearly in time, as the last `w` of the space. If its image lies strictly inside
    it, no solution can be the first to leave it, so all of them stay in the image.
    """
    space, time, n = start.space, clock(t, h, start.space), start.shape[0]
    thickness = upward(jnp.zeros(n, h.dtype), space)

    def iterate(state: tuple[PicardStep, Array, Array]) -> tuple[PicardStep, Array, Array]:
        (old, _), padding, count = state
        trial = TaylorArray(old.terms.at[:, -n:, 1].set(jnp.diag(padding)), thickness, space)
        integral = _integral(f(time, trial), h)
        terms = (start.terms + integral.terms).at[:, -n:].set(0)
        error = upward(integral.radius + jnp.abs(integral.terms[:, -n:]).sum((1, 2)), space)
        moved = jnp.abs(terms - old.terms).sum((1, 2))
        proved = (upward(error + moved, space) < padding).all()
        # While the polynomial still moves, a padding that covered it would only inflate the error.
        moved = jnp.where(count < space.times - 1, jnp.minimum(moved, error / 4), 2 * moved)
        padding = upward(_INFLATION * error + moved, space)
        return PicardStep(TaylorArray(terms, error, space), proved), padding, count + 1

    first = (PicardStep(start, jnp.array(False)), thickness, jnp.int32(0))
    return bounded_loop(lambda state: ~state[0].proved, iterate, first, _MOST_ROUNDS)[0]
