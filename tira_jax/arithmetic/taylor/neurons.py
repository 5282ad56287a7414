"""The activations of a layer, by polynomials that are close to them over each neuron's whole range.

A Taylor polynomial is close at the centre only, and a chord across a kink errs four times as much
as the best parabola. Each neuron takes a line or a curve, whichever leaves the smaller error.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...fusion import once
from ...interval import Interval, between
from ..rounded.outward import summing_error, widened
from ..rounded.ulps import ulp_margin
from . import model
from .model import TaylorArray, dot, eps, ratio, tiny, upward

HIGHEST_DEGREE = 3
_CELLS, _MORE_CELLS, _FEW_NEURONS = 16, 128, 16
"""Of the grid on which a smooth activation is fitted. A small layer can afford a finer one."""


class Inputs(NamedTuple):
    """What goes into a layer's activations.

    Attributes:
        deviation: `x - x.constant` in the monomials alone, with all errors as its radius.
        values: the range of `x`.
    """

    x: TaylorArray
    deviation: TaylorArray
    values: Interval

    @staticmethod
    def of(x: TaylorArray, links: Array | None) -> Inputs:
        """The first variables `w` are `links` times others, so they are not all extreme at once."""
        count, space = len(x.space.monomials), replace(x.space, errors=0)
        rest = x.terms[..., count:, :]
        if links is None:
            errors = upward(x.radius + jnp.abs(rest).sum((-2, -1)), x.space)
        else:
            tied, free = rest[..., : len(links), 0], rest[..., len(links) :, 0]
            errors = jnp.abs(dot(tied, links)).sum(-1) + jnp.abs(free).sum(-1)
            errors += summing_error(len(links) + 2, x.dtype) * jnp.abs(tied).sum(-1)
            errors = upward(x.radius + errors, x.space, links.shape[1])
        deviation = model.without_constant(
            TaylorArray(x.terms[..., :count, :], once(errors), space)
        )
        spread = model.bound(deviation)
        values = widened(between(x.constant + spread.lower, x.constant + spread.upper), 1)
        return Inputs(x, deviation, once(values))

    @property
    def size(self) -> Array:
        """A bound on the deviation."""
        return jnp.maximum(self.values.upper - self.x.constant, self.x.constant - self.values.lower)


class _Fit(NamedTuple):
    """On its range, a function is within `error` of this polynomial in `x - x.constant`."""

    coefficients: list[Array]
    error: Array


@jax.jit
def rectified(given: Inputs) -> TaylorArray:
    """`max(x, 0)`."""
    x, values, c = given.x, given.values, given.x.constant
    known = jnp.isfinite(values.width)
    low, high = (jnp.maximum(jnp.where(known, end, 0), 0) for end in (-values.lower, values.upper))
    rounding = jnp.where(known, 32 * eps(x) * (low + high + jnp.abs(c)) * (high > 0), jnp.inf)

    # With any slope from 0 to 1, the line errs least at the kink and most at an end.
    slope = jnp.where(low > 0, jnp.minimum(ratio(high, high + low + tiny(x)), 1), high > 0)
    gap = jnp.maximum(slope * low, (1 - slope) * high)
    line = _Fit([slope * c + gap / 2, slope], gap / 2 + rounding)
    if x.space.order == 1:
        return _better(given, line, line)

    # The best parabola meets the function at the kink and at the far end. It lies below it, by at
    # most its depth halfway between those.
    longer = jnp.maximum(jnp.maximum(low, high), tiny(x) ** 0.25)
    share = jnp.minimum(ratio(jnp.minimum(low, high), longer), 0.5)
    curve = ratio(4 * share, (1 + 2 * share) ** 2 * longer)
    slope, depth = jnp.where(high > low, 1 - curve * longer, curve * longer), curve * longer**2 / 4
    rounding += 32 * eps(x) * curve * (longer + jnp.abs(c)) ** 2
    bent = [(slope + curve * c) * c + depth / 2, slope + 2 * curve * c, curve]
    return _better(given, line, _Fit(bent, depth / 2 + rounding))


@partial(jax.jit, static_argnums=1)
def squashed(given: Inputs, logistic: bool) -> TaylorArray:
    """`tanh(x)`, or the logistic function, which is `(1 + tanh(x / 2)) / 2`.

    A fit's error is computed on a grid. Between two points it leaves its chord by at most an eighth
    of its second derivative, in units of a cell. That equals a second difference within two cells
    of any point, and the third derivative bounds how far it can get from that.
    """
    x, scale = given.x, 0.5 if logistic else 1.0
    cells = _MORE_CELLS if x.radius.size <= _FEW_NEURONS else _CELLS
    middle, radius = model.split(given.values)
    known = radius < tiny(x) ** -0.125
    # On a narrower range, rounding would swamp the slope.
    radius = jnp.where(known, jnp.maximum(radius, eps(x) ** (1 / 3)), 1)
    middle, grid = jnp.where(known, middle, 0), np.linspace(-1, 1, cells + 1, dtype=x.dtype)
    values = jnp.tanh(scale * (middle[..., None] + radius[..., None] * grid))
    nearest = jnp.maximum(jnp.abs(middle) * (1 - 4 * eps(x)) - radius * (1 + 4 * eps(x)), 0)
    # The slope is below `4 exp(-2 |x|)`, and the third derivative below four times that.
    third = jnp.minimum(16.01 * jnp.exp(-2 * scale * nearest), 2) + tiny(x)
    furthest = jnp.abs(middle) + radius
    noise = ulp_margin("tanh", x.dtype) * jnp.minimum(furthest, 1) + 2 * third * furthest
    offset = ratio(x.constant - middle, radius)
    extent = jnp.abs(offset) + 1 + ratio(given.size, radius)

    def fitted(degree: int) -> _Fit:
        fit, powers = (np.asarray(a, x.dtype) for a in _least_squares(cells, degree))
        found = dot(values, fit)
        errors, a = values - dot(found, powers), list(jnp.moveaxis(found, -1, 0))
        bend = jnp.abs(errors[..., 2:] - 2 * errors[..., 1:-1] + errors[..., :-2]).max(-1)
        bend += (
            2 * (2 / cells) ** 3 * (third * (scale * radius) ** 3 + 6 * sum(map(jnp.abs, a[3:])))
        )
        least, most = errors.min(-1), errors.max(-1)
        bulk = sum(jnp.abs(one) * extent**k for k, one in enumerate(a))
        error = (most - least) / 2 + bend / 8 + eps(x) * (2 * noise + 16 * bulk) + tiny(x) ** 0.5
        # From powers of the place within the range, to powers of the deviation.
        a[0] += (least + most) / 2
        for first in range(degree):
            for k in reversed(range(first, degree)):
                a[k] += offset * a[k + 1]
        a = [scale * ratio(one, radius**k) for k, one in enumerate(a)]
        error = jnp.where(known, scale * error + logistic * eps(x), jnp.inf)
        return _Fit([a[0] + logistic / 2, *a[1:]], error)

    line = fitted(1)
    return _better(
        given, line, line if x.space.order == 1 else fitted(min(x.space.order, HIGHEST_DEGREE))
    )


@cache
def _least_squares(cells: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The maps from values on a grid to a polynomial's coefficients, and back. Chebyshev's weights
    make its largest error nearly the least."""
    grid = np.linspace(-1, 1, cells + 1)
    weights = np.sqrt(np.diff(np.arcsin([-1, *(grid[1:] + grid[:-1]) / 2, 1])))
    powers = np.vander(grid, degree + 1, increasing=True)
    return (np.linalg.pinv(powers * weights[:, None]) * weights).T, powers.T


def _better(given: Inputs, line: _Fit, curve: _Fit) -> TaylorArray:
    """The models of one of two fits."""
    x, powers, (line, curve) = given.x, [given.deviation], once((line, curve))
    for _ in curve.coefficients[2:]:
        powers.append(model.multiply(powers[-1], given.deviation))
    rounding, higher = summing_error(len(powers) + 2, x.dtype), curve.coefficients[2:]
    error = curve.error
    for factor, power in zip(higher, powers[1:], strict=True):
        error += (jnp.abs(factor) + tiny(x)) * (power.radius + rounding * power.size)
    error = once(error)
    bends = error < line.error
    value, slope = map(partial(jnp.where, bends), curve.coefficients[:2], line.coefficients)
    first = np.arange(np.prod(x.terms.shape[-2:])).reshape(x.terms.shape[-2:]) == 0
    terms = jnp.where(first, value[..., None, None], slope[..., None, None] * x.terms)
    for factor, power in zip(higher, powers[1:], strict=True):
        bent = jnp.where(bends[..., None, None], factor[..., None, None] * power.terms, 0)
        terms += jnp.pad(bent, [(0, 0)] * len(x.shape) + [(0, x.space.errors), (0, 0)])
    radius = jnp.where(bends, error, line.error) + rounding * jnp.abs(value)
    radius += (jnp.abs(slope) + tiny(x)) * (x.radius + rounding * x.size)
    radius = jnp.where(jnp.isnan(radius), x.radius + jnp.inf, radius)
    return TaylorArray(terms, once(upward(radius, x.space)), x.space)
