"""`Zonotope`."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..arithmetic.interval.directed import around
from ..checks import Numbers
from .base import AbstractSet, finite_arrays, read_center, require_single
from .polynomial import PolynomialSet


class Zonotope(AbstractSet):
    """The points `center + generators @ z`, for every `z` with entries in [-1, 1].

    Args:
        center: of shape `(n,)`, or a dict, `NamedTuple` or module that names the states.
        generators: of shape `(n, k)`, one generator to a column.
    """

    center: Float[Array, " n"]
    generators: Float[Array, "n k"]

    def __init__(self, center: PyTree, generators: Numbers) -> None:
        center, self.layout = read_center(center)
        center, generators = finite_arrays(center=center, generators=generators)
        require_single(center, "center")
        if generators.shape[:-1] != (n := len(center),):
            raise ValueError(
                f"generators has shape {generators.shape}, but center has {n} entries. Give a "
                f"matrix with {n} rows, and one generator to a column."
            )
        self.center, self.generators = jnp.asarray(center), jnp.asarray(generators)

    def as_polynomial(self) -> PolynomialSet:
        require_single(self.center, "center")
        return _as_polynomial(self.center, self.generators)


@jax.jit
def _as_polynomial(center: Array, generators: Array) -> PolynomialSet:
    if not generators.size:
        generators = jnp.zeros((len(center), 1), center.dtype)
    additions = jnp.maximum((generators != 0).sum(1) - 1, 0).astype(center.dtype)
    radius = jnp.abs(generators).sum(1) * (1 + additions * jnp.finfo(center.dtype).eps)
    return PolynomialSet.linear(center, generators).within(around(center, radius))
