"""`Ellipsoid`."""

from __future__ import annotations

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..arithmetic.interval.directed import around
from ..checks import Numbers, is_traced
from ..interval import real_array
from .base import AbstractSet, finite_arrays, read_center, require_single
from .polynomial import PolynomialSet
from .regions import Ball

_ROUNDINGS = 16
"""In units of `eps` for each state: how far from symmetric and semidefinite the rounding of a
product such as `R @ D @ R.T` may have left a matrix."""


class Ellipsoid(AbstractSet):
    """The points `x` with `(x - center) @ inverse(shape) @ (x - center) <= 1`.

    Args:
        center: of shape `(n,)`, or a dict, `NamedTuple` or module that names the states.
        shape: a symmetric, positive semidefinite matrix of shape `(n, n)`. Its eigenvalues are the
            squares of the half-axes. If it is singular, the ellipsoid is flat.
    """

    center: Float[Array, " n"]
    shape: Float[Array, "n n"]
    remainder: Float[Array, "n n"]
    """What rounding took off the given matrix. A thin axis may be no larger than its root."""

    def __init__(self, center: PyTree, shape: Numbers) -> None:
        (center, self.layout), given = read_center(center), real_array(shape, "shape")
        center, shape = finite_arrays(center=center, shape=shape)
        require_single(center, "center")
        n = len(center)
        if shape.shape != (n, n):
            raise ValueError(
                f"The shape matrix has shape {shape.shape}, but center has {n} entries. Give a "
                f"({n}, {n}) matrix; for half-axes r along the states, that is diag(r**2)."
            )
        self.center, self.shape = jnp.asarray(center), jnp.asarray(shape)
        self.remainder = jnp.zeros_like(shape)
        if not is_traced(shape):
            # A matrix that was computed in float32 has that rounding, whatever it is stored in.
            exact, dtype = (
                np.asarray(given, float),
                "float32" if given.dtype == "float32" else shape.dtype,
            )
            _require_semidefinite(exact, _ROUNDINGS * n * float(np.finfo(dtype).eps))
            self.remainder = jnp.asarray(exact - shape, shape.dtype)

    def as_polynomial(self) -> PolynomialSet:
        require_single(self.center, "center")
        if is_traced(self.shape, self.remainder):
            return _as_polynomial(self.center, *_factor(self.shape, jnp))
        # In float64, since a flat ellipsoid thickens by the root of the rounding.
        found = _factor(np.asarray(self.shape, float) + np.asarray(self.remainder, float), np)
        return _as_polynomial(self.center, *(part.astype(self.center.dtype) for part in found))


def _correlations(shape: Array, numpy: ModuleType) -> tuple[Array, Array]:
    """The matrix scaled to a unit diagonal, so that no state's units matter, and the scales."""
    positive = numpy.diag(shape) > 0
    scales = numpy.sqrt(numpy.where(positive, numpy.diag(shape), 1))
    return shape / scales / scales[:, None], numpy.where(positive, scales, 0)


def _require_semidefinite(shape: np.ndarray, tolerance: float) -> None:
    scaled, scales = map(np.asarray, _correlations(shape, np))  # pyright: ignore[reportArgumentType]
    if (skew := np.abs(scaled - scaled.T)).max() > tolerance:
        i, j = np.unravel_index(skew.argmax(), skew.shape)
        raise ValueError(
            f"The shape matrix is not symmetric: entry [{i}, {j}] is {shape[i, j]:.6g} and entry "
            f"[{j}, {i}] is {shape[j, i]:.6g}. For the image L @ ball, pass L @ L.T."
        )
    if shape[scales == 0].any() or np.linalg.eigvalsh(scaled)[0] < -tolerance:
        raise ValueError(
            "The shape matrix is not positive semidefinite: its least eigenvalue is "
            f"{np.linalg.eigvalsh(shape)[0]:.6g}. Its eigenvalues are the squares of the "
            "half-axes. For the image L @ ball, pass L @ L.T."
        )


def _factor(shape: Array | np.ndarray, numpy: ModuleType) -> tuple[Array, Array]:
    """A matrix that maps the unit ball onto no less than the ellipsoid, and the half-widths.

    Cholesky's computed factor is the exact one of a matrix within `n (n + 1) eps` of the given one
    (Higham, Accuracy and Stability of Numerical Algorithms, theorem 10.3). So more than that is
    added first, and also what rounding has left the matrix short of semidefinite.
    """
    n, eps = len(shape), jnp.finfo(shape.dtype).eps
    scaled, scales = _correlations((shape + shape.T) / 2, numpy)  # pyright: ignore[reportArgumentType]
    fixed = scaled if numpy is np else jax.lax.stop_gradient(scaled)
    short = numpy.maximum(-numpy.linalg.eigvalsh(fixed)[0], 0)
    shift = 2 * n * (n + 2) * eps + short
    factor = scales[:, None] * numpy.linalg.cholesky(scaled + shift * numpy.eye(n, dtype=eps.dtype))
    # A traced matrix could not be checked. NaN makes its box an invalid input.
    invalid = (short > np.finfo(np.float32).eps * _ROUNDINGS * n) | (numpy.diag(shape) < 0).any()
    return factor, numpy.where(invalid, np.nan, scales)


@jax.jit
def _as_polynomial(center: Array, factor: Array, half_widths: Array) -> PolynomialSet:
    eps = jnp.finfo(center.dtype).eps
    rounding = jnp.diag(2 * eps * jnp.abs(factor).sum(1))
    ball = Ball(jnp.zeros_like(center), jnp.ones_like(center))
    box = around(center, half_widths * (1 + 2 * eps))
    return PolynomialSet.linear(center, factor, rounding, ball).within(box)
