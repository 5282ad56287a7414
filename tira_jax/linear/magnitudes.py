"""How large the states can get, and what the errors of a walk therefore add up to.

Take any rows `l(s)` that follow `l' = l A` but for a small residual. Then `l(0) @ z(t)` is
`l(t) @ z(0)`, plus what the inputs add, plus the integral of the residual at `s` times `z(t - s)`.
So an error is a convolution with the sizes of the true states, and never wraps. Rounding, a series
that is cut off and an uncertain matrix all count as residuals.

The horizon is cut into equal *bins* for it, so that the errors of a state decay with the state.
"""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.rounded.outward import summing_error
from .exponentials import Ladder, raised, resolvent

_WORK, _MOST_STEPS = 2**27, 16
"""The multiplications for one pass, and its most steps in a bin. Few steps give a rough bound."""


def magnitudes(
    ladder: Ladder, varying: slice, sizes: Float[Array, "n columns"], bins: int
) -> Float[Array, "bins n columns"]:
    """For each bin, and each column of bounds on `abs(z)` at the start: bounds on it there."""
    ladder, n = lax.stop_gradient(ladder), len(ladder.rates)
    finer = min(max(_WORK // (bins * n**3), 1), _MOST_STEPS).bit_length() - 1
    level = jnp.maximum(ladder.top - finer, 0)
    change, stray, peak, pushes = (rungs[level] for rungs in ladder[-4:])
    h, count = ladder.tick * (1 << level.astype(int)), 1 << (ladder.top - level)
    spread, pushes = peak @ sizes, pushes @ sizes[varying]
    slack, missed = ladder.bending.slack @ spread, stray @ sizes

    def step(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        rows, pushed, most, total = carry
        after, size = rows + rows @ change, jnp.abs(rows)
        ends = jnp.maximum(size, jnp.abs(after)) @ sizes + size @ missed
        bend = jnp.abs(rows @ ladder.bending.square) @ spread + size @ slack
        pushed += size @ pushes
        swept = jnp.fmin(size @ spread, ends + h * h / 8 * bend) + pushed
        return after, pushed, jnp.maximum(most, swept), total + size

    def cross(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        rows, pushed, most, total = lax.fori_loop(
            0, count, step, (*carry, jnp.zeros_like(sizes), jnp.zeros_like(change))
        )
        return (rows, pushed), (most, total)

    start = jnp.eye(n, dtype=sizes.dtype), jnp.zeros_like(sizes)
    nominal, totals = lax.scan(cross, start, None, bins)[1]
    slack = 1 + summing_error(bins * _MOST_STEPS, sizes.dtype)
    # The true sizes are the nominal ones plus errors, which depend on the true sizes so far.
    own = raised(slack * totals[0] @ stray, stray)
    gain, totals = resolvent(own), totals.at[0].set(0)

    def settle(carry: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], Array]:
        strays, before = carry
        earlier = _convolved(totals, strays, index) + own @ before
        now = raised(gain @ (slack * (nominal[index] + earlier)), stray)
        return (strays.at[index].set(stray @ jnp.maximum(now, before)), now), now

    blank = jnp.zeros_like(nominal)
    return lax.scan(settle, (blank, blank[0]), jnp.arange(bins))[1]


def errors(
    residuals: Float[Array, "bins rows n"], sizes: Float[Array, "bins n columns"]
) -> Float[Array, "bins rows columns"]:
    """For each bin, the error of a walk to any time in it.

    A residual is counted in the bin where its steps begin, and they may reach into the next.
    """
    padded = jnp.pad(sizes, ((2, 0), (0, 0), (0, 0)))
    near = jnp.maximum(jnp.maximum(padded[2:], padded[1:-1]), padded[:-2])
    found = lax.map(lambda index: _convolved(residuals, near, index), jnp.arange(len(sizes)))
    return raised(found * (1 + summing_error(len(sizes), sizes.dtype)), residuals)


def _convolved(weights: Array, sizes: Array, index: Array) -> Array:
    """Bins after the one at `index` are left out, since they may have overflowed."""
    lags = index - jnp.arange(len(sizes))
    terms = weights @ sizes[jnp.maximum(lags, 0)]
    return jnp.where((lags >= 0)[:, None, None], terms, 0).sum(0)
