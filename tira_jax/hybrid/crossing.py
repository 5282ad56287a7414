"""The states at which the runs of one step meet a surface, as a function of where they began.

The time `s` of the meeting is itself a Taylor model, and is put into the step's polynomial. So a
crossing is a map, and keeps the link to the initial state.
"""

from __future__ import annotations

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, dot, upward
from .conditions import Curves

_ON_CENTRE, _ON_TERMS = 5, 2
"""Newton's steps for the middle run, and then with that slope, for each degree of the terms."""


def lasting(states: TaylorArray, errors: int) -> TaylorArray:
    """A step's models with only its first so many `w`, which stay the same throughout the step,
    and one more that is free."""
    space, kept = states.space, len(states.space.monomials) + errors
    radius = upward(states.radius + jnp.abs(states.terms[:, kept:]).sum((1, 2)), space)
    terms = jnp.pad(states.terms[:, :kept], ((0, 0), (0, 1), (0, 0)))
    return TaylorArray(terms, radius, replace(space, errors=errors + 1))


def freed(x: TaylorArray) -> TaylorArray:
    """Models that do not use the last variable `z`. Its linear term goes to the last `w`."""
    space = x.space
    uses = np.append(space.exponents[:, -1] > 0, np.zeros(space.errors, bool))
    curved = uses & (np.arange(space.size) != space.variables)
    radius = upward(x.radius + jnp.abs(x.terms[:, curved]).sum((1, 2)), space)
    terms = jnp.where(uses[:, None], 0, x.terms).at[:, -1].set(x.terms[:, space.variables])
    return TaylorArray(terms, radius, space)


def at_time(x: TaylorArray, s: TaylorArray) -> TaylorArray:
    """Models over a step, at a time that depends on the variables. Only where that is in [0, 1]
    do they mean anything."""

    def include(total: TaylorArray, power: Array) -> tuple[TaylorArray, None]:
        coefficient = TaylorArray(power[..., None], 0 * total.radius, s.space)
        return model.add(model.multiply(total, s), coefficient), None

    powers = jnp.moveaxis(x.terms, -1, 0)[::-1]
    first = TaylorArray(powers[0][..., None], jnp.zeros_like(x.radius), s.space)
    total = lax.scan(include, first, powers[1:])[0]
    return replace(total, radius=upward(total.radius + x.radius, s.space))


def least_slope(x: TaylorArray, start: Array | float = 0, end: Array | float = 1) -> Array:
    """A lower bound on how fast the polynomials rise, on a range of times that holds [0, 1]."""
    count = x.space.times
    old, new = np.indices((count, count))
    binomials = (np.vectorize(math.comb)(old, new + 1) * (new + 1)).astype(x.dtype)
    start, end = (jnp.asarray(v, x.dtype) for v in (start, end))
    starts, lengths = (jnp.vander(v[None], count, increasing=True)[0] for v in (start, end - start))
    change = binomials * starts[np.maximum(old - new - 1, 0)] * lengths[new]
    # The constant of the polynomial has no part in it, nor in its rounding.
    rounding = summing_error(4 * count, x.dtype) * dot(jnp.abs(x.terms), jnp.abs(change)).sum(
        (-2, -1)
    )
    slopes = Curves.of(TaylorArray(dot(x.terms, change), rounding, x.space))
    return -(-slopes).upper(x.space).max(-1)


def meeting_time(surface: TaylorArray) -> TaylorArray:
    """For any run that meets the zero of one model within the step: when. Its radius is infinite
    unless the polynomial rises throughout.

    At the meeting the polynomial is within the model's radius of zero. So any guess is off by no
    more than that radius and the polynomial's value at the guess, over the least slope.
    """
    space, powers = replace(surface.space, times=1), np.arange(surface.space.times)
    center = lax.stop_gradient(surface.terms[0])

    def slope(s: Array) -> Array:
        return jnp.polyval((center * powers)[:0:-1], s)

    def on_centre(_: Array, s: Array) -> Array:
        return jnp.clip(jnp.nan_to_num(s - jnp.polyval(center[::-1], s) / slope(s)), -4, 5)

    middle = lax.fori_loop(0, _ON_CENTRE, on_centre, jnp.asarray(0.5, center.dtype))
    exact, rate = replace(surface, radius=0 * surface.radius), slope(middle)
    rate = jnp.where(rate > 0, rate, 1)

    def on_terms(s: TaylorArray, _: None) -> tuple[TaylorArray, tuple[TaylorArray, TaylorArray]]:
        value = at_time(exact, s)
        return replace(s, terms=s.terms - value.terms / rate), (s, value)

    first = replace(model.as_model(middle, space), radius=0 * middle)
    s, value = (x[-1] for x in lax.scan(on_terms, first, None, _ON_TERMS + 2 * space.order)[1])
    times = lax.stop_gradient(model.bound(s))
    # The range is widened to eighths, so that its length is not rounded.
    start, end = (
        jnp.floor(8 * jnp.minimum(times.lower, 0)) / 8,
        jnp.ceil(8 * jnp.maximum(times.upper, 1)) / 8,
    )
    least = lax.stop_gradient(least_slope(surface, start, end))
    radius = upward(
        (model.reach_of(value) + surface.radius) / jnp.where(least > 0, least, 1), space
    )
    return replace(s, radius=jnp.where(least > 0, radius, jnp.inf))
