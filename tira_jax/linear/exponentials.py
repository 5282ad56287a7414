"""Matrix exponentials for step lengths that double, with proved bounds on their errors.

Every bound is entry by entry, so the units of the states do not matter, and a state that does not
depend on another gets no error from it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from ..arithmetic.rounded.outward import summing_error
from ..arithmetic.taylor.model import eps, tiny
from ..autodiff.loop import bounded_loop

_SHORTEST = 2.0**-6
"""The first step, times the spectral radius of `abs(A)`. A series of 8 terms is then exact."""
_TERMS = 8


class Enclosed(NamedTuple):
    """The matrices whose entries are within `radius` of those of `center`."""

    center: Array
    radius: Array


def product_rounding(matrix: Array) -> float:
    """The error of a product with it, as a part of the product of their absolute values."""
    return summing_error(matrix.shape[-1] + 2, matrix.dtype)


def raised(bound: Array, matrix: Array) -> Array:
    """A bound that was computed in a few products of this size, enlarged to cover their rounding.

    The absolute part is far above all that underflow can lose, even if a factor then scales it.
    """
    return bound * (1 + 8 * product_rounding(matrix)) + tiny(matrix) ** 0.8


def resolvent(matrix: Array) -> Array:
    """For entries that are not negative, a bound on the sum of all the powers, or else infinity.

    Any positive `S` with `S > I + matrix @ S` is one. A slightly larger matrix leaves the room.
    """
    matrix, eye = lax.stop_gradient(matrix), jnp.eye(len(matrix), dtype=matrix.dtype)
    # An entry may be reached only by a path through all the states.
    most = max(len(matrix).bit_length() + 3, 7)
    _, total, _ = lax.while_loop(
        lambda s: (s[0] < most) & (s[2] > 0).any(),
        lambda s: (s[0] + 1, s[1] + s[2] @ s[1], s[2] @ s[2]),
        (0, eye + 4 * tiny(matrix) ** 0.8, (1 + 2.0**-5) * matrix),
    )
    total *= 1 + max(2.0**-12, 16 * product_rounding(matrix))
    return jnp.where((raised(eye + matrix @ total, matrix) < total).all(), total, jnp.inf)


def fastest_rate(matrix: Array) -> Array:
    """About the spectral radius of `abs(matrix)`, from the size of its 64th power."""

    def squared(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        power, logarithm = carry
        size = power.max() + tiny(power)
        return (power / size) @ (power / size), logarithm + jnp.log2(size) * 0.5**k

    matrix = jnp.abs(lax.stop_gradient(matrix))
    # Without balancing, the products of badly scaled entries would underflow.
    scales = jnp.ones(len(matrix), matrix.dtype)

    def balanced(_: Array, scales: Array) -> Array:
        rows, columns = (matrix @ scales) / scales, (matrix.T @ (1 / scales)) * scales
        return scales * jnp.where(rows * columns > 0, (rows / columns) ** 0.25, 1)

    scales = lax.fori_loop(0, 12, balanced, scales)
    start = matrix * scales / scales[:, None], jnp.zeros((), matrix.dtype)
    return jnp.exp2(lax.fori_loop(0, 7, squared, start)[1]).astype(matrix.dtype)


def halvings(rate: Array, length: Array) -> Array:
    """How often a length must be halved to make a first step. Not above 100, whatever the rate."""
    needed = jnp.ceil(jnp.log2(lax.stop_gradient(rate * length) / _SHORTEST))
    return jnp.clip(jnp.nan_to_num(needed), 0, 100).astype(jnp.int32)


def power_of_two(exponent: ArrayLike, like: Array) -> Array:
    """Exactly, which `exp2` is not."""
    limits = jnp.finfo(like.dtype)
    biased = (jnp.asarray(exponent) + limits.maxexp - 1).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, like.dtype)


def series(rows: Array, step: Array) -> Array:
    """`rows @ (exp(step) - I)`, for a step no longer than a first one."""

    def term(total: Array, k: Array) -> tuple[Array, None]:
        return (rows + total) @ step / k, None

    counts = jnp.arange(_TERMS, 0, -1, dtype=rows.dtype)
    return lax.scan(term, jnp.zeros_like(rows), counts)[0]


class Bending(NamedTuple):
    """For any rows, `abs(rows @ square) + abs(rows) @ slack` bounds their second derivative."""

    square: Array
    slack: Array

    @staticmethod
    def of(rates: Array) -> Bending:
        rates = lax.stop_gradient(rates)
        return Bending(rates @ rates, 3 * product_rounding(rates) * (abs(rates) @ abs(rates)))


class Rung(NamedTuple):
    """What is known of `exp(A t)` for `t` up to some length.

    Attributes:
        change: the exponential at the end, less the identity, which would round a short step away.
        error: a bound on the error of that.
        peak: a bound on the exponential throughout, and on the products of shorter rungs.
        area: a bound on its integral. In discrete time that is the sum before the end.
        defects: the rounding errors of all the products that went into `change`, summed.
        unwrapped: `peak @ defects @ peak`, which bounds the error of any such product. Taken
            from one rung to the next instead, errors would wrap as a box does.
    """

    length: Array
    change: Float[Array, "n n"]
    error: Float[Array, "n n"]
    peak: Float[Array, "n n"]
    area: Float[Array, "n n"]
    defects: Float[Array, "n n"]
    unwrapped: Float[Array, "n n"]

    def stray(self, radius: Array) -> Array:
        """For rows `l` at the start of a step and any state `z` that is met in it, `abs(l) @ stray
        @ abs(z)` bounds what `l + l @ change` misses, for any matrix within `radius`."""
        size = jnp.abs(lax.stop_gradient(self.change))
        rounding = product_rounding(size) * size + eps(size) * jnp.eye(len(size), dtype=size.dtype)
        return raised(self.error + rounding + self.area @ radius, size)


def first_rung(rates: Array, length: Array, discrete: bool) -> Rung:
    """In discrete time, `rates` is the map less the identity, and the length is 1."""
    eye = jnp.eye(len(rates), dtype=rates.dtype)
    if discrete:
        return Rung(length, rates, 0 * eye, eye, eye, 0 * eye, 0 * eye)
    step, length = rates * length, lax.stop_gradient(length)
    size = raised(jnp.abs(lax.stop_gradient(step)), rates)
    peak, eighth = resolvent(size), lax.fori_loop(0, 3, lambda _, x: x @ x, size)
    neglected = eighth / math.factorial(_TERMS + 1) + 2 * product_rounding(rates) * eye
    error = raised(size @ neglected @ peak, rates)
    return Rung(length, series(eye, step), error, peak, length * peak, error, error)


def doubled(rung: Rung, bending: Bending) -> Rung:
    change = 2 * rung.change + rung.change @ rung.change
    (h, half, error, peak, area, defects, unwrapped), whole = lax.stop_gradient((rung, change))
    eye = jnp.eye(len(half), dtype=half.dtype)
    size = jnp.abs(eye + half)
    defect = product_rounding(half) * (jnp.abs(half) @ jnp.abs(half)) + 2 * eps(half) * jnp.abs(
        half
    )
    wrapped = defect + size @ error + error @ (size + error)

    # Once the fast modes have decayed, the second half is nearly a straight line between its ends.
    bend = jnp.abs((eye + half) @ bending.square) + size @ bending.slack
    ends = jnp.maximum(size, jnp.abs(eye + whole) + wrapped)
    late = jnp.fmin(size @ peak, ends + h * h / 8 * (bend @ peak)) + error @ peak
    area = raised(area + jnp.fmin((size + error) @ area, h * late), half)
    peak = raised(jnp.maximum(peak, late + size @ unwrapped), half)
    defects = raised(2 * defects + defect, half)
    unwrapped = raised(peak @ defects @ peak, half)
    error = jnp.fmin(raised(wrapped, half), unwrapped)
    return Rung(2 * h, change, error, peak, area, defects, unwrapped)


def exponential(rates: Array, rate: Array, length: Array, bending: Bending) -> Rung:
    """The rung of any length, in continuous time. `rate` is the `fastest_rate`."""
    count = halvings(rate, length)
    first = first_rung(rates, length * power_of_two(-count, length), discrete=False)
    return bounded_loop(
        lambda s: s[0] < count, lambda s: (s[0] + 1, doubled(s[1], bending)), (0, first), 100
    )[1]


class Ladder(NamedTuple):
    """Rungs from one *tick* up to `2**top` ticks. The arrays have a first axis of levels.

    Attributes:
        rates: `A`, less the identity in discrete time.
        stray: as `Rung.stray` gives it.
        pushes: `Rung.area` times the sizes of the columns for the inputs.
    """

    rates: Array
    bending: Bending
    tick: Array
    top: Array
    change: Float[Array, "levels n n"]
    stray: Float[Array, "levels n n"]
    peak: Float[Array, "levels n n"]
    pushes: Float[Array, "levels n m"]


def ladder(
    matrix: Enclosed, inputs: slice, horizon: Array, bins: int, levels: int, discrete: bool
) -> Ladder:
    """The top rung is so long that `bins` of them span the horizon."""
    rates, radius, horizon = matrix.center, *lax.stop_gradient((matrix.radius, horizon))
    if discrete:
        rates -= jnp.eye(len(rates), dtype=rates.dtype)
        radius += eps(rates) * jnp.diag(jnp.abs(jnp.diag(lax.stop_gradient(rates))))
        top = jnp.clip(jnp.frexp(horizon / bins)[1], 0, levels - 1)
        tick = jnp.ones((), rates.dtype)
    else:
        rate = fastest_rate(rates)
        width = jnp.where(horizon > 0, horizon, 1 / (1 + rate)) / bins
        # With no fast mode the steps must still be short beside the horizon.
        top = jnp.clip(halvings(rate, width), 10, levels - 1)
        tick = width * power_of_two(-top, rates)
    bending, columns = Bending.of(rates), jnp.abs(lax.stop_gradient(rates[:, inputs]))

    def kept(rung: Rung) -> tuple[Array, ...]:
        return rung.change, rung.stray(radius), rung.peak, raised(rung.area @ columns, rates)

    def climb(rung: Rung, level: Array) -> tuple[Rung, tuple[Array, ...]]:
        blank = jax.tree.map(jnp.zeros_like, (rates, rates, rates, columns))
        return lax.cond(
            level <= top, lambda: (doubled(rung, bending), kept(rung)), lambda: (rung, blank)
        )

    _, rungs = lax.scan(climb, first_rung(rates, tick, discrete), jnp.arange(levels))
    return Ladder(rates, bending, tick, top.astype(jnp.int32), *rungs)
