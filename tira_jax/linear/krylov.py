"""Project a large sparse system onto a few hundred states, for one direction at a time.

Arnoldi's iteration from a direction `d` gives rows `V` with `V A = H V + R`, where `H` is small and
only the last row of `R` is more than rounding. So `y = V x` obeys `y' = H y + V B p + R x` exactly,
and `d @ x` is a multiple of `y[0]`. With a bound on a norm of `x`, from the logarithmic norm of
`A`, that is a small system with a bounded disturbance. None of this needs `V` to be orthogonal.

Reference: Bak, Tran and Johnson, "Numerical verification of affine systems with up to a billion
dimensions", HSCC 2019.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .sparse import Sparse

_EPS = float(np.finfo(np.float64).eps)
_SIZES = [int(base * 2**k) for k in range(7) for base in (16, 20, 24, 28)] + [2048]
"""Each size compiles anew, so there are few."""
_CONVERGED = 1e-11
"""The effect of the last residual, as a part of what the largest state could give."""
_MOST_GROWTH = 1e7
"""By how much the bound on the norm may outgrow the system, and still leave rounding small."""
_WINDOW_ENTRIES = 2**26


class Scaled(NamedTuple):
    """A system in units in which `norm(x, order)` grows by no more than `exp(rate * t)`."""

    scales: np.ndarray
    order: float
    rate: float
    states: Any
    """`A`, transposed."""
    inputs: Sparse
    """`[B c]`."""
    sizes: np.ndarray
    doubt: np.ndarray
    """The sums along each row of `abs(A)`, and of its radius."""


class Projection(NamedTuple):
    """For one direction.

    Attributes:
        rows: `[H, V B, V c]`, and `radius` for those beyond `H`.
        residuals: for each row of `R`, the sum of its sizes.
        basis: the columns of `V` that are kept, and `reference` is `V` times a fixed state.
        direction: the multiple of `y[0]`, and the sum of the sizes of what that misses.
        growth: the most that the small system amplifies, or infinity if it has not converged.
    """

    rows: np.ndarray
    radius: np.ndarray
    residuals: np.ndarray
    basis: np.ndarray
    reference: np.ndarray
    reference_error: np.ndarray
    direction: np.ndarray
    growth: float

    def padded(self, size: int) -> Projection:
        own, more = len(self.rows), size - len(self.rows)
        grown = [np.pad(x, [(0, more)] + [(0, 0)] * (x.ndim - 1)) if more else x for x in self[:6]]  # pyright: ignore
        return Projection(np.insert(grown[0], [own] * more, 0, 1), *grown[1:], *self[6:])  # pyright: ignore


def scaled(matrix: Sparse, discrete: bool, horizon: float) -> Scaled:
    """As it is or balanced, and with the norm, whichever gives the slowest growth."""
    n = matrix.center.shape[0]
    best = _in_units(matrix, np.ones(n), discrete)
    if best.rate * horizon <= 1:
        return best
    sizes, scales = abs(matrix.center[:, :n]), np.ones(n)
    sizes.setdiag(0)
    for _ in range(32):
        rows, columns = sizes @ scales / scales, sizes.T @ (1 / scales) * scales
        with np.errstate(all="ignore"):
            scales *= np.where(rows * columns > 0, (rows / columns) ** 0.25, 1)
    return min(best, _in_units(matrix, scales, discrete), key=lambda x: x.rate)


def _in_units(matrix: Sparse, scales: np.ndarray, discrete: bool) -> Scaled:
    n, width = matrix.center.shape
    if (scales != 1).any():
        left, right = (
            sparse.diags_array(x) for x in (1 / scales, np.append(scales, np.ones(width - n)))
        )
        center, radius = (left @ part @ right for part in matrix)
        matrix = Sparse(center.tocsr(), (radius + 4 * _EPS * abs(center)).tocsr() * (1 + 8 * _EPS))
    center, radius = (part[:, :n] for part in matrix)
    states, sizes = center.T.tocsr(), abs(center)
    terms = max(np.diff(center.indptr).max(), np.diff(states.indptr).max())
    slack = (2 * terms + 8) * _EPS
    across, down = ((sizes.sum(k) + radius.sum(k)) * (1 + slack) for k in (1, 0))
    if discrete:
        norms = across.max(), down.max(), np.sqrt(across.max() * down.max())
        rates = [math.log(max(norm, 1)) * (1 + slack) + slack for norm in norms]
    else:
        # Gershgorin's discs, of the matrix and of its symmetric part.
        own = 2 * np.minimum(center.diagonal(), 0)
        mean = abs(center + states).sum(1) + radius.sum(1) + radius.sum(0) + slack * (across + down)
        rates = [max((discs + own).max(), 0) * (1 + slack) for discs in (across, down, mean / 2)]
    rate, order = min(
        zip(rates, (np.inf, 1, 2), strict=True),
        key=lambda pair: pair[0] * (1 + 1e-3 * (pair[1] < 3)),
    )
    inputs = Sparse(*(part[:, n:].T.tocsr() for part in matrix))
    return Scaled(scales, order, rate, states, inputs, slack * across, radius.sum(1) * (1 + slack))


def is_provable(system: Scaled, growth: float, horizon: float) -> bool:
    return system.rate * horizon <= math.log(_MOST_GROWTH * max(growth, 1))


def project(
    system: Scaled, direction: Sparse, reference: np.ndarray, kept: np.ndarray,
    horizon: float, discrete: bool, most: int,
) -> Projection:  # fmt: skip
    """With as few states as make the last residual negligible, and no more than about `most`."""
    n, (inputs, doubt) = len(reference), system.inputs
    row, radius = (part.toarray()[0, :n] * system.scales for part in direction)
    length, reference = float(np.linalg.norm(row)), reference / system.scales
    places = np.flatnonzero(reference)
    # The rounding of products with the columns for the inputs, and with the reference.
    doubt = doubt + sparse.diags_array((np.diff(inputs.indptr) + 4) * _EPS) @ abs(inputs)
    found: list[tuple[Any, ...]] = []
    for vector, weights, residual, last in _arnoldi(system, row / (length or 1)):
        size, part = np.abs(vector), vector[places] * reference[places]
        at_reference = part.sum(), (len(places) + 4) * _EPS * np.abs(part).sum()
        found.append(
            (weights, inputs @ vector, doubt @ size, residual, vector[kept], *at_reference)
        )
        if len(found) in _SIZES:
            small = _square([weights for weights, *_ in found])
            growth, tail = _decay(small, horizon, discrete)
            reach = tail * last * (horizon if discrete or horizon else 1)
            converged = reach <= _CONVERGED * growth or tail <= 4 * _EPS
            if converged or len(found) >= min(most, _SIZES[-1]):
                images, radii, residuals, *others = map(
                    np.array, list(zip(*found, strict=True))[1:]
                )
                residuals[-1] += last
                missed = (radius.sum() + 4 * _EPS * np.abs(row).sum()) * (1 + n * _EPS)
                return Projection(
                    np.hstack([small, images]), radii, residuals, *others,  # pyright: ignore
                    np.array([length, missed]), growth if converged else np.inf,  # pyright: ignore
                )  # fmt: skip
    raise AssertionError


def _arnoldi(system: Scaled, vector: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Each row of `V`; its row of `H`, up to the entry for the next; its residual; and by how
    much that is larger if there is no next row."""
    matrix, n = system.states, len(vector)
    probe = np.cos(np.arange(n) ** 1.5)
    product = matrix @ probe
    mirrored = min(np.abs(product + sign * (matrix.T @ probe)).max() for sign in (1, -1))
    # For a symmetric or a skew matrix, a row is orthogonal to all but the last two anyway.
    short = mirrored <= 1e-6 * np.abs(product).max()
    window = np.zeros((2 if short else min(max(_WINDOW_ENTRIES // n, 2), _SIZES[-1]), n))
    sums: deque[float] = deque(maxlen=len(window))
    for count in range(_SIZES[-1]):
        size = np.abs(vector)
        window[count % len(window)] = vector
        sums.append(size.sum())
        recent, following = window[: len(sums)], matrix @ vector
        weights = np.einsum("ij,j->i", recent, following)
        following -= np.einsum("i,ij->j", weights, recent)
        weights = np.roll(weights, -(count + 1) % len(sums))
        length, last = math.sqrt(np.einsum("i,i", following, following)), np.abs(following).sum()
        rounding = (len(sums) + 4) * _EPS * (np.abs(weights) @ np.array(sums) + last)
        residual = np.einsum("i,i", size, system.sizes + system.doubt) + rounding + n * 1e-300
        if not length > 1e-140:
            residual, length = residual + last, 0.0
        yield vector, np.append(weights, length), residual * (1 + n * _EPS), last * (1 + n * _EPS)
        vector = following / length if length else 0 * vector


def _square(rows: list[np.ndarray]) -> np.ndarray:
    matrix = np.zeros((len(rows), len(rows) + 1))
    for k, row in enumerate(rows):
        matrix[k, k + 2 - len(row) : k + 2] = row
    return matrix[:, :-1]


def _decay(small: np.ndarray, horizon: float, discrete: bool) -> tuple[float, float]:
    """Roughly, over the horizon: the largest first row of the exponential, and its last entry.

    A small system may have decayed long before the first of some equal steps, so times that halve
    are looked at too.
    """
    count, row = 64 if not discrete else min(int(horizon), 2**16), np.eye(1, len(small))[0]
    with np.errstate(all="ignore"):
        early, step = [row], small
        for change in () if discrete else _doublings(small * (horizon / count)):
            step = np.eye(len(small)) + change
            early.append(step[0].copy())
        path = np.array([*early, *(row := row @ step for _ in range(count))])
        growth, tail = np.linalg.norm(path, axis=1).max(), np.abs(path[:, -1]).max()
    return (float(growth), float(tail)) if np.isfinite(growth) else (1.0, np.inf)


def exponential(matrix: np.ndarray) -> np.ndarray:
    return np.eye(len(matrix)) + deque(_doublings(matrix), maxlen=1)[0]


def _doublings(matrix: np.ndarray) -> Iterator[np.ndarray]:
    """The exponentials of ever larger parts of a matrix, less the identity, which would round a
    small part away. Small entries keep their digits."""
    count = int(np.clip(np.frexp(np.abs(matrix).sum(1).max())[1] + 4, 0, 200))
    step, change = matrix / 2.0**count, np.zeros_like(matrix)
    for k in range(9, 0, -1):
        change = (step + change @ step) / k
    yield change
    for _ in range(count):
        yield (change := 2 * change + change @ change)
