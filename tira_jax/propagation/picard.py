"""One proved step of a differential equation, or of a map, in Taylor models.

Within a step, time `s` runs from 0 to 1.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, dot, eps, ratio, upward
from ..autodiff.isolation import isolated
from ..autodiff.loop import bounded_loop
from ..problem import Problem
from .modelled import Field, Slots, clock, followed_inputs, modelled

POWERS_OF_TIME = 8
_MOST_ROUNDS = 14
"""One for each power of time, and a few in which the padding settles."""
_INFLATION = 1.1
"""A trial padding is so much wider than the last error, to leave room for a strict inclusion."""
_LONGEST_GUESS = 4
"""A step's polynomial says little about a next one that is more than so many times as long."""
_FROM_MEAN = 0.26
"""At least the integral of `abs(s**k - 1 / (k + 1))` over a step, for every `k`."""


class PicardStep(NamedTuple):
    states: TaylorArray
    """If the step is proved, every solution stays in this throughout."""
    proved: Array
    padding: Array
    rounds: Array


class Previous(NamedTuple):
    """The last step, from which the next is guessed. That saves most of its rounds."""

    terms: Array
    padding: Array
    length: Array
    """Zero if there is none."""


def mapped(
    problem: Problem, start: TaylorArray, t: Array, links: Array
) -> tuple[TaylorArray, Array]:
    """The image under the map `f`, and whether it is bounded. If not, it is `start`."""
    m = followed_inputs(problem)
    inputs = Slots.of(start.space, start.shape[0], m).means if m else None

    def attempt() -> tuple[TaylorArray, Array]:
        image = modelled(problem, start.space, t, inputs, links)(start)
        return image, jnp.isfinite(image.size + image.radius).all()

    image, bounded = isolated(attempt)
    return model.where(bounded, image, start), bounded


def picard_step(
    problem: Problem, start: TaylorArray, t: Array, h: Array, previous: Previous
) -> PicardStep:
    """A step of length `h`. One that fails may overflow, so it gives back `start`, and has no
    derivative."""
    space, m = start.space, followed_inputs(problem)
    slots = Slots.of(space, start.shape[0], m)

    def attempt() -> PicardStep:
        f = modelled(problem, space, clock(t, h, space), slots.inputs if m else None)
        return _iterated(f, start, h, slots, *_guess(start, h, slots, previous))

    states, proved, padding, rounds = isolated(attempt)
    return PicardStep(
        model.where(proved, states, start), proved, jnp.where(proved, padding, 0), rounds
    )


def continued(previous: Previous, h: Array) -> tuple[Array, Array]:
    """The last step's terms carried on for a step of length `h`, or zeros if they cannot be. And
    the powers of the ratio of the two lengths."""
    powers = np.arange(previous.terms.shape[-1])
    usable = (h < _LONGEST_GUESS * previous.length) & (h > 0)
    longer = jnp.where(usable, ratio(h, jnp.where(usable, previous.length, 1)), 0)
    longer = jnp.cumprod(jnp.where(powers > 0, longer, 1))
    shift = np.array([[math.comb(j, k) for k in powers] for j in powers], h.dtype)
    return dot(previous.terms, shift) * longer, longer


def _guess(start: TaylorArray, h: Array, slots: Slots, previous: Previous) -> tuple[Array, Array]:
    """The last polynomial goes on, and errors and inputs act as they did in that step."""
    space, (terms, longer) = start.space, continued(previous, h)
    before, now = (x[:, slots.errors, 0].sum(1) for x in (previous.terms, start.terms))
    grown = ratio(now, jnp.maximum(before, now / 2**10))
    grown = jnp.pad(grown, (slots.errors.start, space.size - slots.errors.stop), constant_values=1)
    monomials = _within(slice(slots.errors.start), space.size)
    terms = jnp.where(monomials, terms, previous.terms * grown[:, None] * longer)
    terms = jnp.where(np.arange(space.times) > 0, terms, start.terms)
    terms = jnp.where(_within(slots.swings, space.size), longer[1] * previous.terms, terms)
    return terms, upward(1.2 * longer[1] * previous.padding, space)


def _within(places: slice, size: int) -> np.ndarray:
    """A mask on the terms of a model, which broadcasts over the powers of time."""
    return np.isin(np.arange(size), np.arange(size)[places])[:, None]


def _iterated(
    f: Field, start: TaylorArray, h: Array, slots: Slots, guess: Array, padding: Array
) -> PicardStep:
    """Iterate `x -> start + integral of f(x)` on Taylor models.

    The trial set is the polynomial with a padding that opens linearly in time. If its image lies
    strictly inside it, no solution can be the first to leave it, so all of them stay in the image.
    """
    space, n = start.space, start.shape[0]
    thickness = upward(jnp.zeros(n, h.dtype), space)
    opening = np.zeros(start.terms.shape, bool)
    opening[np.arange(n), slots.padding.start + np.arange(n), 1] = True
    # Every term that can move has a factor `s`, but for a swing, which is at most `4 s`.
    opens = (1 + 3 * _within(slots.swings, space.size)).astype(h.dtype)

    def iterate(last: PicardStep) -> PicardStep:
        old, _, padding, count = last
        trial = jnp.where(opening, padding[:, None, None], old.terms)
        terms, error, rate = _integral(
            model.scale(f(TaylorArray(trial, thickness, space)), h), slots
        )
        terms += start.terms
        moved = (opens * jnp.abs(terms - old.terms)).sum((1, 2))
        proved = (upward(rate + moved, space) < padding).all()
        # While the polynomial still moves, a padding that covered it would only inflate the error.
        moved = jnp.where(count < space.times - 1, jnp.minimum(moved, rate / 4), 2 * moved)
        padding = upward(_INFLATION * rate + moved, space)
        return PicardStep(TaylorArray(terms, error, space), proved, padding, count + 1)

    first = PicardStep(
        TaylorArray(guess, start.radius, space), jnp.array(False), padding, jnp.int32(0)
    )
    return bounded_loop(lambda last: ~last.proved, iterate, first, _MOST_ROUNDS)


def _integral(change: TaylorArray, slots: Slots) -> tuple[Array, Array, Array]:
    """The terms of the integral from 0 to `s`, a bound on its error, and one on that over `s`.

    An input `u(s)` in [-1, 1] comes with a coefficient `c(s)`. With `b` the mean of `c`, the
    integral of `b u` is `b s` times the mean of `u`, plus `b / 2` times its swing, which is in
    [-1, 1] and ends at 0. What is left is `(c - b) u`.
    """
    space, sizes = change.space, jnp.abs(change.terms)
    powers = np.arange(space.times)
    divided = change.terms / (powers + 1).astype(change.dtype)
    kept = _within(slice(slots.means.stop), space.size)
    # The last power of time has no place to go, and nor has the padding, which varies in time.
    lost = (kept & (powers == powers[-1]) | _within(slots.padding, space.size)) / (powers + 1)
    rounding = 4 * eps(change) + np.zeros(lost.shape)
    terms = jnp.where(kept, jnp.pad(divided[..., :-1], ((0, 0), (0, 0), (1, 0))), 0)

    def total(weights: np.ndarray) -> Array:
        return change.radius + (sizes * (weights + rounding).astype(change.dtype)).sum((1, 2))

    if slots.inputs.start == slots.inputs.stop:
        return terms, upward(total(lost), space), upward(total(lost), space)
    b = divided[:, slots.inputs].sum(2)
    terms = terms.at[:, slots.means, 1].add(b).at[:, slots.swings, 0].set(b / 2)
    uneven = _within(slots.inputs, space.size) & (powers > 0)
    swings = _within(slots.swings, space.size)
    rounding += space.times * eps(change) * _within(slots.inputs, space.size)
    # The size of a swing is at most 1, and its mean over the step at most a half.
    error, rate = total(lost + _FROM_MEAN * uneven + swings / 2), total(lost + uneven + swings)
    return terms, upward(error, space), upward(rate, space)
