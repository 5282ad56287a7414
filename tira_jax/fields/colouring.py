"""Greedy colourings of sparse patterns, in time linear in their entries."""

from __future__ import annotations

from typing import Any

import numpy as np


def _first_free(taken: int) -> int:
    """The lowest bit that is not set."""
    return ~taken & (taken + 1)


def _numbered(bits: list[int]) -> np.ndarray:
    return np.fromiter((bit.bit_length() - 1 for bit in bits), np.int32, len(bits))


def _lists(pattern: Any) -> Any:
    """Each row's columns, as Python integers, which loop far faster than NumPy's."""
    pattern = pattern.tocsr()
    columns, pointers = memoryview(pattern.indices), pattern.indptr.tolist()
    return map(columns.__getitem__, map(slice, pointers[:-1], pointers[1:]))


def colour_neighbours(pattern: Any) -> np.ndarray:
    """Colours for the rows of a square pattern, so that an entry never links two of one colour."""
    bits = [0] * pattern.shape[0]
    for row, neighbours in enumerate(_lists(pattern + pattern.T)):
        taken = 0
        for other in neighbours:
            taken |= bits[other]
        bits[row] = _first_free(taken)
    return _numbered(bits)


def colour_rows(pattern: Any) -> np.ndarray:
    """Colours for the rows, so that two rows of one colour share no column."""
    bits, seen = [], [0] * pattern.shape[1]
    for columns in _lists(pattern):
        taken = 0
        for column in columns:
            taken |= seen[column]
        bit = _first_free(taken)
        for column in columns:
            seen[column] |= bit
        bits.append(bit)
    return _numbered(bits)
