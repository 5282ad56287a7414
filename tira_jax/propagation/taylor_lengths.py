"""How long a step of a Taylor model should be. No unit of a state enters."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, DTypeLike

from ..arithmetic.interval.gradients import with_finite_slopes
from ..arithmetic.taylor.model import TaylorArray, dot, eps

_TURN = 0.25
"""How far the linear part of a step may be from the identity."""
_GROWTH = 0.05
"""The most error that a step may add, as a part of the set's size."""
_SUDDEN = 1e-3
"""The most beyond twice the usual, as at a kink or a jump, which shorter steps cross with less."""
_TRUNCATION = 1e-4
"""The last term in time, as a part of the set's size."""
_LINKS = 16
"""Through so many states in a row, one that is still at zero learns how large it will be."""


def longer_by(
    step: TaylorArray, pace: ArrayLike, share: Array, usual: Array, written_in: DTypeLike | None
) -> Array:
    """By what factor a step could have been longer. It took this `share` of the horizon.

    `usual` is the error that it would have added at the rate of the step before. The numbers in
    `f` may be `written_in` a narrower dtype, and no shorter step lessens what their rounding adds.
    """
    n, last, first = step.shape[0], step.space.times - 1, len(step.space.monomials)
    errors = slice(first, first + n)
    sizes = jnp.abs(step.terms)
    extent, level = sizes[:, 1:, 0].sum(1) + sizes[:, 1:, 1:].sum((1, 2)), sizes[:, 0].sum(1)
    # The Jacobian times the step: how the variables for the errors enter the first power of time.
    linear = _over(sizes[:, errors, 1], step.terms[:, errors, 0].sum(0))
    turn = with_finite_slopes(jnp.sqrt, {}, ((linear * linear.T).sum(1).max(),))

    # Rounding adds some error however short the step is, also to a state that is near zero.
    units, part = (4096, 1e-2) if step.dtype.itemsize > 4 else (256, 0.1)
    noise = units * eps(step) * (level + part * _driven(linear / jnp.maximum(turn, share), level))
    noise += float(jnp.finfo(step.dtype).tiny) ** 0.5

    truncation = _over(_TRUNCATION * extent + noise, sizes[..., last].sum(1)).min()
    truncation = with_finite_slopes(jnp.power, {}, (truncation, jnp.array(1 / last, step.dtype)))
    if written_in is not None:
        noise += 4 * float(jnp.finfo(written_in).eps) * sizes[:, 0, 1:].sum(1)
    growth = _over(
        jnp.minimum(_GROWTH * extent, _SUDDEN * pace**4 * extent + 2 * usual) + noise, step.radius
    ).min()
    return jnp.nan_to_num(jnp.minimum(jnp.minimum(truncation, _over(_TURN, turn)) * pace, growth))


def _over(a: ArrayLike, b: Array) -> Array:
    return with_finite_slopes(jnp.divide, {}, (jnp.asarray(a, b.dtype), b))


def _driven(gains: Array, level: Array) -> Array:
    """The size of each state, or the one that the others can drive it to if that is larger.

    `gains` is the size of the Jacobian, times the system's own time constant or the horizon.
    """
    gains, level = lax.stop_gradient((jnp.nan_to_num(gains, nan=0, posinf=0), level))

    def link(sizes: Array, count: Array) -> tuple[Array, None]:
        # A drive that has to pass through several states arrives weakened, as `t**k / k!` does.
        return jnp.maximum(sizes, dot(gains, sizes) / count), None

    return lax.scan(link, level, jnp.arange(1, _LINKS + 1, dtype=level.dtype))[0]
