"""One step of a system that switches or depends on the time. Within it, `s` runs from 0 to 1."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.taylor.model import eps
from .exponentials import (
    Bending,
    Enclosed,
    exponential,
    product_rounding,
    raised,
    resolvent,
)

_DEGREE = 10


class Passage(NamedTuple):
    """Bounds are for the state `z` at the start. Its entries for the inputs count at their largest.

    Attributes:
        matrix: takes `z` to the end.
        stray: times `abs(z)`, a bound on the error of that, and of the path to it.
        unavoidable: about the part of that which comes from doubt in the numbers of `f`.
        peak: a bound on the matrix between any two times of the step.
        rates: the system's matrix times the length, by powers of `s`.
        bend: the path departs from a straight line by no more than
            `bend[0] @ abs(bend[1] @ z) + bend[2] @ abs(z)`.
    """

    matrix: Array
    stray: Array
    unavoidable: Array
    peak: Array
    rates: Float[Array, "powers n n"]
    bend: tuple[Array, Array, Array]


def by_squaring(matrix: Enclosed, rate: Array, h: Array) -> Passage:
    """For a constant matrix, whose `fastest_rate` is given. The step may be of any length."""
    bending = Bending.of(matrix.center)
    rung = exponential(matrix.center, rate, h, bending)
    center, radius, length = lax.stop_gradient((*matrix, h))
    doubt = rung.area @ (radius + 2 * eps(h) * jnp.abs(center))
    doubt = doubt @ resolvent(raised(doubt, doubt)) @ rung.peak
    stray = raised(rung.stray(0 * radius) + doubt, doubt)
    outer, eye = length * length / 8 * rung.peak, jnp.eye(len(center), dtype=h.dtype)
    bend = outer, bending.square, outer @ bending.slack
    return Passage(eye + rung.change, stray, doubt, rung.peak, h * matrix.center[None], bend)


def by_series(terms: Array, radius: Array, at_instant: Array, h: Array) -> Passage:
    """For a matrix that is within `radius` of a polynomial. The error follows from the residual.

    `at_instant` is what is left of the radius in a step of no length.
    """
    rates, eye = h * terms, jnp.eye(len(radius), dtype=h.dtype)

    def next_power(latest: Array, count: Array) -> tuple[Array, Array]:
        new = jnp.einsum("iab,ibc->ac", rates, latest) / count
        return jnp.concatenate([new[None], latest[:-1]]), new

    first, counts = jnp.zeros_like(rates).at[0].set(eye), jnp.arange(1, _DEGREE + 1, dtype=h.dtype)
    latest, powers = lax.scan(next_power, first, counts)
    matrix = eye + powers.sum(0)
    sizes, latest, powers, radius = lax.stop_gradient((abs(rates), abs(latest), powers, h * radius))
    # The products that would belong to higher powers.
    tails = jnp.cumsum(sizes[::-1], 0)[::-1]
    size, total = tails[0], eye + jnp.abs(powers).sum(0)
    doubt = radius + 2 * eps(h) * size
    peak, rounding = resolvent(raised(size + doubt, eye)), len(rates) * product_rounding(eye)
    residual = jnp.einsum("iab,ibc->ac", tails, latest) / (_DEGREE + 1) + rounding * size @ total
    stray = raised(peak @ (residual + doubt @ peak) + 2 * _DEGREE * eps(h) * total, rates[0])
    rest = jnp.abs(powers[2:]).sum(0) + product_rounding(eye) * jnp.abs(powers[1])
    unavoidable = lax.stop_gradient(peak @ (h * at_instant) @ peak)
    return Passage(
        matrix, stray * (1 + rounding), unavoidable, peak, rates, (eye / 4, powers[1], rest)
    )


class Push(NamedTuple):
    """What inputs that vary add in a step: a zonotope and a box.

    Attributes:
        lag: by how much they may be ahead, within the step, of a steady growth to that.
        sizes: those of the inputs' effect, and of its fourth derivative.
    """

    generators: Float[Array, "n count"]
    error: Array
    lag: Array
    sizes: Float[Array, "2 n"]


def push(passage: Passage, n: int, spread: Array) -> Push:
    """An input at `s` moves the end by `v(s) = matrix(1, s) @ B(s)`.

    The cubic with the same ends and slopes is a mean of four control points, each with a weight
    whose integral is a quarter. So those points are the generators, and are exact in any direction
    in which they agree in sign. The derivatives of `v` come from `w -> w' - A w`, applied to `B`.
    """
    a, count = passage.rates[:, :n, :n], len(passage.rates)
    length = 5 * count - 4
    effect = jnp.pad(passage.rates[:, :n, n:-1] * spread, ((0, length - count), (0, 0), (0, 0)))
    lags, powers = np.arange(length) - np.arange(count)[:, None], np.arange(1, length + 1)

    def derivatives(a: Array, w: Array) -> Array:
        def derived(w: Array, _: None) -> tuple[Array, Array]:
            shifted = jnp.where((lags >= 0)[..., None, None], w[np.maximum(lags, 0)], 0)
            slope = jnp.roll(w, -1, 0) * (powers % length).astype(w.dtype)[:, None, None]
            return slope + jnp.einsum("iab,ijbm->jam", a, shifted), w

        return lax.scan(derived, w, None, 5)[1]

    w, most = jax.vmap(derivatives)(
        jnp.stack([-a, jnp.abs(a)]), jnp.stack([effect, jnp.abs(effect)])
    )
    first = passage.matrix[:n, :n] @ jnp.hstack([w[0, 0], w[0, 0] + w[1, 0] / 3])
    last = jnp.hstack([(w[0] - w[1] / 3).sum(0), w[0].sum(0)])

    w, most, a, peak, stray = lax.stop_gradient((w, most, a, passage.peak[:n, :n], passage.stray))
    rounding = 8 * count * product_rounding(a) * most.sum((1, 3))
    sizes = jnp.abs(w).sum((1, 3)) + rounding
    error = peak @ (sizes[4] / 720 + rounding[0] + rounding[1]) + stray[:n, :n] @ (
        sizes[0] + sizes[1]
    )
    lag = (jnp.abs(a).sum(0) @ (peak @ sizes[0]) + peak @ sizes[1]) / 4
    return Push(jnp.hstack([first, last]) / 4, raised(error, a), raised(lag, a), sizes[::4])
