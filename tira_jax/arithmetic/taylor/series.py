"""The Taylor coefficients of elementary functions, and their composition with a model.

Each table entry is a plain JAX function from `x` to the coefficients `f(x), f'(x), ...,
f^(k)(x) / k!`. It is enclosed with rounding, at a point and over a range.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree
from numpy.polynomial import Polynomial

from ...fusion import once
from ...interval import lift
from ...program.reading.expansions import horner
from ..enclosure import enclose
from ..interval.bounds import choose, hull, magnitude
from ..rounded import outward
from . import model
from .model import TaylorArray

LAST = 8
"""The order of the last coefficient. The integers in the formulas are exact in float32."""
_NEGLIGIBLE = 0.02

_K = np.arange(LAST + 1)[:, None]
_SIGNED_K = (-1) ** (_K[1:] - 1) * _K[1:]
_FACTORIALS = np.array([[math.factorial(k)] for k in range(LAST + 1)])


def _over_factorials(derivatives: Array) -> Array:
    derivatives = jnp.asarray(derivatives)
    return derivatives / _FACTORIALS.astype(derivatives.dtype)


def _inverse_powers(x: Array, first: int) -> Array:
    return jnp.cumprod(jnp.broadcast_to(1 / x, (LAST + 1 - first, len(x))), 0)


def _waves(x: Array, shift: int) -> Array:
    sine, cosine = jnp.sin(x), jnp.cos(x)
    cycle = jnp.stack([sine, cosine, -sine, -cosine])
    return _over_factorials(cycle[(_K[:, 0] + shift) % 4])


def _log(x: Array) -> Array:
    return jnp.vstack([jnp.log(x), _inverse_powers(x, 1) / _SIGNED_K.astype(x.dtype)])


def _power(x: Array, y: float) -> Array:
    steps = (jnp.full((), y, x.dtype) - _K[:-1].astype(x.dtype)) / _K[1:].astype(x.dtype)
    return x**y * jnp.vstack([jnp.ones_like(x), jnp.cumprod(steps, 0) * _inverse_powers(x, 1)])


def _polynomials(
    y: Array, first: Polynomial, following: Callable[[Polynomial], Polynomial]
) -> Array:
    """A sequence of polynomials at `y`, by Horner's scheme."""
    table, current = np.zeros((LAST + 2, LAST + 1, 1), y.dtype), first
    for k in range(LAST + 1):
        table[: len(current.coef), k, 0], current = current.coef, following(current)
    return horner(y, *table)


def _riccati(y: Array, sign: int) -> Array:
    """For `y' = 1 + sign * y**2`, each further derivative is that times a polynomial in `y`."""
    slope = Polynomial([1, 0, sign])
    factors = _polynomials(y, Polynomial([1]), lambda q: (q * slope).deriv())
    return _over_factorials(jnp.vstack([y, (1 + sign * y**2) * factors[:-1]]))


def _atan(x: Array) -> Array:
    orders = _K[1:].astype(x.dtype)
    sizes = jnp.cumprod(jnp.broadcast_to(lax.rsqrt(1 + x**2), (LAST, len(x))), 0)
    turns = jnp.sin(orders * jnp.arctan2(jnp.ones_like(x), x))
    return jnp.vstack([jnp.arctan(x), sizes * turns / _SIGNED_K.astype(x.dtype)])


def _erf(x: Array) -> Array:
    hermite = _polynomials(x, Polynomial([1]), lambda q: q.deriv() - Polynomial([0, 2]) * q)
    bell = jnp.exp(-(x**2)) * lax.rsqrt(jnp.arctan(jnp.ones_like(x)))
    return _over_factorials(jnp.vstack([lax.erf(x), bell * hermite[:-1]]))


SERIES: dict[str, Callable[..., Array]] = {
    "exp": lambda x: _over_factorials(jnp.broadcast_to(jnp.exp(x), (LAST + 1, len(x)))),
    "log": _log,
    "reciprocal": lambda x: _inverse_powers(x, 0) * ((-1) ** _K).astype(x.dtype),
    "real_pow": _power,
    "sin": partial(_waves, shift=0),
    "cos": partial(_waves, shift=1),
    "tan": lambda x: _riccati(jnp.tan(x), 1),
    "tanh": lambda x: _riccati(jnp.tanh(x), -1),
    "atan": _atan,
    "erf": _erf,
}


@partial(jax.jit, static_argnums=(0, 2))
def compose(name: str, x: TaylorArray, parameter: float | None = None) -> TaylorArray:
    """A function of a model, by the Taylor polynomial at its constant that errs least.

    On a wide range that may be a short one, or the plain interval.
    """
    center, values = x.constant, once(model.bound(x))
    around = hull(values, lift(center))
    both = jax.tree.map(lambda *ends: jnp.stack(ends).ravel(), lift(center), around, values)
    series = SERIES[name]
    coefficients = enclose(
        series if parameter is None else lambda v: series(v, parameter), rounding=True
    )(both)
    coefficients = jax.tree.map(lambda c: c.reshape(LAST + 1, 3, *x.shape), once(coefficients))
    at_center, anywhere = coefficients[:, 0], coefficients[:, 1]

    # Lagrange's remainder is the last term with its coefficient taken anywhere in the range.
    deviation = model.without_constant(x)
    powers = jnp.cumprod(jnp.broadcast_to(model.reach_of(deviation), (LAST, *x.shape)), 0)
    excess = magnitude(outward.subtract(anywhere[1:], at_center[1:]))
    known = jnp.isfinite(excess) & jnp.isfinite(powers)
    # A power that was flushed to zero may meet a huge coefficient.
    powers = jnp.where(known, powers, 0) + model.tiny(x)
    errors = jnp.where(known, model.upward(jnp.where(known, excess, 0) * powers, x.space), jnp.inf)
    orders = _K.reshape(-1, *[1] * len(x.shape))
    # Each degree costs a product, and none gains much beside what the model cannot hold anyway.
    spread = jnp.abs(deviation.terms[..., 0]).sum(-1)
    beyond = min(x.space.order + 1, LAST)
    lost = magnitude(at_center[beyond]) * spread**beyond + magnitude(at_center[1]) * x.radius
    enough = lax.stop_gradient(errors.min(0) + jnp.nan_to_num(_NEGLIGIBLE * lost, posinf=0))
    degree = jnp.argmax(errors <= enough, 0) + 1
    finite = jnp.isfinite(at_center.width)
    kept = choose(finite, at_center, lift(0.0))

    def horner_step(total: TaylorArray, row: PyTree) -> tuple[TaylorArray, None]:
        coefficient, within = row
        # Above the highest degree of all, there is nothing to multiply.
        product = lax.cond(within.any(), model.multiply, lambda *_: zero, total, deviation)
        return model.add(model.where(within, product, zero), coefficient), None

    zero = model.as_model(jnp.zeros(x.shape, x.dtype), x.space)
    rows = kept[:-1], (orders < degree)[:-1]
    total, _ = lax.scan(horner_step, model.as_model(kept[-1], x.space), rows, reverse=True)
    own = jnp.where(orders[1:] == degree, errors, 0).sum(0)
    error = jnp.where((finite | (orders > degree)).all(0), own, jnp.inf)
    total = TaylorArray(total.terms, model.upward(total.radius + error, x.space), x.space)
    return model.tighter(total, coefficients[0, 2])
