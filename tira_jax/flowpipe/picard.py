"""One proved step of a differential equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, eps, upward
from ..arithmetic.taylor.space import Space
from ..autodiff.loop import bounded_loop

_MOST_ROUNDS = 14
_INFLATION = 1.1


class PicardStep(NamedTuple):
    states: TaylorArray
    """If the step is proved, every solution stays in this throughout."""
    proved: Array


def clock(t: Array, h: Array, space: Space) -> TaylorArray:
    """The time within a step. `h` is a computed difference of two times, so it may be rounded."""
    terms = jnp.zeros((space.size, space.times), t.dtype).at[0, :2].set(jnp.stack([t, h]))
    return TaylorArray(terms, upward(eps(h) * h, space), space)


def _integral(rate: TaylorArray, h: Array) -> TaylorArray:
    space, change = rate.space, model.scale(rate, h)
    terms = change.terms / np.arange(1, space.times + 1, dtype=change.dtype)
    error = change.radius + jnp.abs(terms[..., -1]).sum(-1) + 4 * eps(h) * change.size
    shifted = jnp.pad(terms[..., :-1], ((0, 0), (0, 0), (1, 0)))
    return TaylorArray(shifted, upward(error, space), space)


def picard_step(
    f: Callable[[Any, TaylorArray], TaylorArray], start: TaylorArray, t: Array, h: Array
) -> PicardStep:
    """Iterate `x -> start + integral of f(x)` on Taylor models.

    Each round fixes one more power of time. The trial set is the polynomial with a margin that
    opens linearly in time, as the last `w` of the space. If its image lies strictly inside
    it, no solution can be the first to leave it, so all of them stay in the image.
    """
    space, time, n = start.space, clock(t, h, start.space), start.shape[0]
    thickness = upward(jnp.zeros(n, h.dtype), space)

    def iterate(state: tuple[PicardStep, Array, Array]) -> tuple[PicardStep, Array, Array]:
        (old, _), margin, count = state
        trial = TaylorArray(old.terms.at[:, -n:, 1].set(jnp.diag(margin)), thickness, space)
        integral = _integral(f(time, trial), h)
        terms = (start.terms + integral.terms).at[:, -n:].set(0)
        error = upward(integral.radius + jnp.abs(integral.terms[:, -n:]).sum((1, 2)), space)
        moved = jnp.abs(terms - old.terms).sum((1, 2))
        proved = (upward(error + moved, space) < margin).all()
        # While the polynomial still moves, a margin that covered it would only inflate the error.
        moved = jnp.where(count < space.times - 1, jnp.minimum(moved, error / 4), 2 * moved)
        margin = upward(_INFLATION * error + moved, space)
        return PicardStep(TaylorArray(terms, error, space), proved), margin, count + 1

    first = (PicardStep(start, jnp.array(False)), thickness, jnp.int32(0))
    return bounded_loop(lambda state: ~state[0].proved, iterate, first, _MOST_ROUNDS)[0]
