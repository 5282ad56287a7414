"""The terms that a Taylor model has, and the tables for multiplying them."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np


def term_count(variables: int, order: int) -> int:
    return math.comb(variables + order, order)


@dataclass(frozen=True)
class Space:
    """Polynomials in time `s` in [0, 1], and in variables `z` and `w` in [-1, 1].

    There are `variables` of the `z` and `errors` of the `w`. The terms are the monomials in `z` up
    to `order`, by degree, and then each `w` alone: those are small, so only their linear effect is
    kept. Each term is multiplied by the powers of `s` from 0 to `times - 1`.
    """

    variables: int
    order: int
    errors: int
    times: int

    @cached_property
    def monomials(self) -> list[tuple[int, ...]]:
        """Each as the sorted list of its factors."""
        degrees = range(self.order + 1)
        factors = range(self.variables)
        return [m for k in degrees for m in itertools.combinations_with_replacement(factors, k)]

    @property
    def size(self) -> int:
        return len(self.monomials) + self.errors

    @cached_property
    def exponents(self) -> np.ndarray:
        """For each monomial, the power of each variable."""
        table = np.zeros((len(self.monomials), self.variables), int)
        for row, monomial in zip(table, self.monomials, strict=True):
            np.add.at(row, list(monomial), 1)
        return table

    @cached_property
    def even(self) -> np.ndarray:
        """The terms other than the constant that are never negative."""
        even = np.append(~(self.exponents % 2).any(1), np.zeros(self.errors, bool))
        return even & (np.arange(self.size) > 0)

    @cached_property
    def degrees(self) -> np.ndarray:
        """For each term, a row that marks its degree. A `w` counts as of the highest."""
        degrees = np.append(self.exponents.sum(1), np.full(self.errors, self.order)).astype(int)
        return np.eye(self.order + 1)[degrees]

    @cached_property
    def products(self) -> np.ndarray:
        """Three rows: two terms, and the term that is their product, in increasing order."""
        place = {monomial: k for k, monomial in enumerate(self.monomials)}
        pairs = []
        for monomial in self.monomials:
            powers = [(v, len(list(run))) for v, run in itertools.groupby(monomial)]
            splits = []
            for taken in itertools.product(*(range(power + 1) for _, power in powers)):
                shares = list(zip(powers, taken, strict=True))
                left = tuple(v for (v, _), k in shares for _ in range(k))
                right = tuple(v for (v, power), k in shares for _ in range(power - k))
                splits.append((place[left], place[right]))
            pairs.append(splits)
        pairs += [[(0, k), (k, 0)] for k in range(len(self.monomials), self.size)]
        rows = [(*pair, k) for k, splits in enumerate(pairs) for pair in splits]
        return np.array(rows, np.int32).T

    @cached_property
    def bernstein(self) -> np.ndarray:
        """From coefficients of powers of time to Bernstein coefficients, which bound the curve."""
        top = self.times - 1
        weight = [
            [math.comb(j, k) / math.comb(top, k) for j in range(top + 1)] for k in range(top + 1)
        ]
        return np.array(weight)
