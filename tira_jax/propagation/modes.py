"""The linear part of a stiff step: coordinates that part fast from slow, and its exponential."""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import dot, tiny

_GAP = 4
"""Rates that differ by more than this factor get coordinates of their own."""
_SMALL = 2.0**-9
"""The norm from which the exponential is squared up. Four terms of its series are then exact."""
_TERMS, _MOST_SQUARINGS = 4, 200


class Modes(NamedTuple):
    """`right` and `left` are roughly inverse, and `rates` is roughly `left @ matrix @ right`."""

    right: Array
    left: Array
    rates: Array


class Response(NamedTuple):
    """Bounds on `exp(rates * s)` for `s` from 0 to 1, entry by entry."""

    end: Array
    doubt: Array
    """The value at 1 is within this of `end`."""
    peak: Array
    """At least its largest size."""
    area: Array
    """At least the integral of its size."""


def modes(matrix: Array, sizes: Array) -> Modes:
    """Coordinates in which the matrix has a block for each group of like rates.

    Nothing rests on their accuracy. `sizes` are those of the states, so that no unit matters.
    """
    n, eye = len(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    # Equal rates may share an eigenvector, so they are moved slightly apart.
    values, vectors = jnp.linalg.eig(matrix + 1e-4 * eye * jnp.arange(n, dtype=eye.dtype) / n)
    order = jnp.argsort(jnp.abs(values))
    speeds = jnp.maximum(jnp.abs(values[order]), 1)
    group = jnp.cumsum(jnp.append(False, speeds[1:] > _GAP * speeds[:-1]))

    def eliminate(j: Array, basis: Array) -> Array:
        """Within a group, each vector comes to be 1 in one state, where the others are 0."""
        pivot = jnp.argmax(jnp.abs(basis[:, j]) / sizes)
        column = basis[:, j] / basis[pivot, j]
        basis -= jnp.where(group == group[j], column[:, None] * basis[pivot], 0)
        return basis.at[:, j].set(column)

    right = jnp.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    right = lax.fori_loop(0, n, eliminate, right)
    left = jnp.linalg.inv(right)
    usable = jnp.isfinite(left).all() & jnp.isfinite(right).all() & (group[-1] > 0)
    right, left = jnp.where(usable, right, eye), jnp.where(usable, left, eye)
    # With each coordinate scaled by how far the others drive it, the norm is near the top rate.
    gains = jnp.abs(dot(left, dot(matrix, right))) / speeds[-1]
    scale = lax.fori_loop(0, n, lambda _, v: jnp.maximum(v, dot(gains, v) / (2 * n)), eye.sum(1))
    right, left = right * scale, left / scale[:, None]
    return Modes(right, left, dot(left, dot(matrix, right)))


def response(rates: Array) -> Response:
    """By a series for a short time, which is then doubled again and again. All is rounded up."""
    eye, slack = jnp.eye(len(rates), dtype=rates.dtype), 4 * summing_error(len(rates), rates.dtype)

    def up(x: Array) -> Array:
        return x * (1 + _TERMS * slack) + len(rates) ** 2 * _TERMS * tiny(x)

    squarings = jnp.clip(jnp.frexp(up(jnp.abs(rates).sum(1).max()) / _SMALL)[1], 0, _MOST_SQUARINGS)
    time = jnp.ldexp(jnp.ones((), rates.dtype), -squarings)
    x, end, peak = rates * time, eye, eye
    for k in range(_TERMS, 0, -1):
        end, peak = eye + dot(x, end) / k, eye + dot(jnp.abs(x), peak) / k
    # The rest of the series is at most its first term times `exp(abs(x))`.
    rest = jnp.linalg.matrix_power(jnp.abs(x), _TERMS + 1) / math.factorial(_TERMS + 1)
    rest = up(2 * rest + 4 * _SMALL * rest.sum(1, keepdims=True))
    rest = jnp.where(jnp.abs(x).sum(1).max() <= 1.5 * _SMALL, rest, jnp.inf)
    peak = up(peak + rest)

    def double(_: Array, half: Response) -> Response:
        size = jnp.abs(half.end)
        most = size + half.doubt
        return Response(
            dot(half.end, half.end),
            up(dot(most, half.doubt) + dot(half.doubt + slack * size, size)),
            jnp.maximum(half.peak, up(dot(most, half.peak))),
            up(half.area + dot(most, half.area)),
        )

    first = Response(end, up(rest + _TERMS * slack * peak), peak, up(time * peak))
    return lax.fori_loop(0, squarings, double, first)
