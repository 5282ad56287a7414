"""Where splitting the variables would pay, from a method that knows why its box is loose."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from ..interval import Interval
from ..sets.polynomial import PolynomialSet


class Hints(NamedTuple):
    """What a run leaves behind. A search works out the rest in NumPy, which compiles nothing.

    Attributes:
        influence: for each variable, how much of the error on the way is blamed on it.
        last: the set at `t1`, with one column that bounds its errors in place of the generators.
        box: the bounds of that set, were its variables to range over their whole cube. They are
            infinite if the run failed.
        rounds: how often `f` was evaluated, from which the cost of a piece is judged.
    """

    influence: Float[Array, " variables"]
    last: PolynomialSet
    box: Interval
    rounds: Array

    @property
    def weights(self) -> np.ndarray:
        """For each state, how much each variable adds to its looseness: through the polynomial's
        bends, and through the error picked up on the way."""
        blame = self.influence / (self.influence.sum() + np.finfo(self.influence.dtype).tiny)
        if not self._is_proved:
            return np.tile(blame, (len(self.last), 1))
        return self._bending / 8 + np.asarray(self.last.generators * blame)

    @property
    def slopes(self) -> np.ndarray:
        """For each state, how fast at least its bounds in `box` move inward as a variable leaves
        the end that attains them, per half-width. The sign is that of the derivative."""
        if not self._is_proved:
            return np.zeros_like(self._linear)
        return np.sign(self._linear) * np.maximum(np.abs(self._linear) - 1.01 * self._bending, 0)

    @property
    def attained(self) -> np.ndarray:
        """For each state, values that its negative, and it, get up to: at the corner that the
        linear terms point to, a run comes within the error of the polynomial."""
        terms, powers = self.last.polynomial, self.last.space.exponents
        if not self._is_proved or self.last.region is not None:
            return np.full((2, len(terms)), -np.inf)
        odd = (side @ powers.T % 2 for side in (self._linear > 0, self._linear < 0))
        low, high = (((1 - 2 * flips) * terms).sum(1) for flips in odd)
        return np.stack([-low, high]) - np.asarray(self.last.generators[:, 0])

    @property
    def _is_proved(self) -> bool:
        return bool(np.isfinite([self.box.lower, self.box.upper]).all())

    @property
    def _linear(self) -> np.ndarray:
        return np.asarray(self.last.polynomial[:, 1 : 1 + self.last.space.variables])

    @property
    def _bending(self) -> np.ndarray:
        """The most that the terms of higher degree can change each slope."""
        powers = self.last.space.exponents
        return np.abs(self.last.polynomial) @ (powers * (powers.sum(1) > 1)[:, None])
