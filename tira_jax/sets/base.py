"""What every set has in common."""

from __future__ import annotations

import abc
from typing import TYPE_CHECKING

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..checks import Numbers, checked_key, is_traced, positive_integer
from ..interval import Interval, checked_directions, float_dtype, real_array
from ..layout import Layout, is_tree, read_box
from ..settings import usual_promotion

if TYPE_CHECKING:
    from .polynomial import PolynomialSet


class AbstractSet(eqx.Module):
    """A bounded set of states. It can be the `x0` of `reach`, `tube`, `refine` and `verify`."""

    layout: Layout = eqx.field(static=True, default=Layout(), kw_only=True)

    @property
    @usual_promotion()
    def box(self) -> PyTree[Interval]:
        """A box around the set, rounded outward."""
        return self.layout.unpack(self.as_polynomial().box)

    @usual_promotion()
    def support(self, directions: PyTree) -> Float[Array, "*count"]:
        """For each direction `d`, a bound on the greatest `d @ x` in the set, rounded up.

        Directions lie along the last axis. For named states they may be a tree.
        """
        own, directions = self.as_polynomial(), self.layout.pack(directions, "directions")
        return own.furthest(checked_directions(directions, len(own), own.dtype))

    @usual_promotion()
    def sample(self, key: Array | int, count: int) -> PyTree[Array]:
        """Random points of the set, of shape `(count, n)`. They need not be uniform."""
        own = self.as_polynomial()
        if not is_traced(width := own.box.width) and not np.isfinite(width).all():
            raise ValueError("This is the set of a failed result, which is the whole space.")
        return self.layout.unpack(own.drawn(checked_key(key), positive_integer(count, "count")))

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


def read_center(center: PyTree) -> tuple[PyTree, Layout]:
    """The centre as a vector, and the names of its entries."""
    if not is_tree(center):
        return center, Layout()
    box, layout = read_box(center, "center")
    return box.center, layout


def require_single(array: Array, name: str, ndim: int = 1) -> None:
    if array.ndim != ndim or not array.size:
        kind = "vector" if ndim == 1 else "matrix"
        raise ValueError(
            f"{name} has shape {array.shape}, but must be one {kind}. A batch of sets is made and "
            "used inside jax.vmap."
        )
