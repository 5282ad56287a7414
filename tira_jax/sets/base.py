"""What every set has in common."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..checks import Numbers, checked_key, is_traced, positive_integer
from ..interval import Interval, checked_directions, float_dtype, real_array

if TYPE_CHECKING:
    from .polynomial import PolynomialSet


class AbstractSet(eqx.Module):
    """A bounded set of states. It can be the `x0` of `reach`, `tube`, `refine` and `verify`."""

    @property
    def box(self) -> Interval:
        """A box around the set, rounded outward."""
        return self.as_polynomial().box

    def support(self, directions: Numbers) -> Float[Array, "*count"]:
        """For each direction `d`, a bound on the greatest `d @ x` in the set, rounded up."""
        own = self.as_polynomial()
        return own.furthest(checked_directions(directions, len(own), own.dtype))

    def sample(self, key: Array | int, count: int) -> Float[Array, "count n"]:
        """Random points of the set. They spread over all of it, but need not be uniform."""
        return self.as_polynomial().drawn(checked_key(key), positive_integer(count, "count"))

    @abc.abstractmethod
    def as_polynomial(self) -> PolynomialSet:
        """The set in the one form that methods compute with."""


def finite_arrays(**values: Numbers) -> list[Array]:
    """A user's arguments as arrays of one floating type. They stay in NumPy unless traced."""
    arrays = {name: real_array(value, name) for name, value in values.items()}
    typed = (arrays[name].dtype for name, value in values.items() if hasattr(value, "dtype"))
    dtype, found = float_dtype(*typed), []
    for name, array in arrays.items():
        with np.errstate(over="ignore"):
            found.append(array.astype(dtype) if is_traced(array) else np.asarray(array, dtype))
        if not is_traced(array) and not np.isfinite(found[-1]).all():
            raise ValueError(
                f"{name} holds NaN, or a number that is infinite in {dtype}. A set must be "
                "bounded: give finite numbers."
            )
    return found


def require_vector(center: Array) -> int:
    if center.ndim != 1 or not center.size:
        raise ValueError(
            f"center must be one vector with an entry for each state, but its shape is "
            f"{center.shape}. For a batch of sets, use jax.vmap."
        )
    return len(center)
