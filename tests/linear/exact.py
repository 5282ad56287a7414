"""Reachable boxes of linear systems from matrix exponentials, with no code of the library."""

import mpmath
import numpy as np
from scipy.linalg import expm

from tests.cases import bounds


def precise_expm(a):
    with mpmath.workdps(60):
        return np.array(mpmath.expm(mpmath.matrix(a.tolist())).tolist(), float)


def augmented(a, b):
    return np.block([[a, b], [np.zeros((b.shape[1], len(a) + b.shape[1]))]])


def hull(moves, x0, p, constant=False, rows=None):
    """What inputs attain that are constant in each move, a matrix that acts on `(x, p)`."""
    (lower, upper), (least, most) = bounds(x0), bounds(p)
    n, m = len(moves[0]) - len(least), len(least)
    rows = np.eye(len(lower)) if rows is None else np.atleast_2d(rows)
    rows, gains = np.pad(rows, ((0, 0), (0, n - rows.shape[1]))), []
    for move in moves[::-1]:
        gains.append(rows @ move[:n, n:])
        rows = rows @ move[:n, :n]
    gains, rows = np.reshape(gains, (len(moves), len(rows), m)), rows[:, : len(lower)]
    gains = gains.sum(0, keepdims=True) if constant else gains
    center = rows @ (lower + upper) / 2 + gains.sum(0) @ (least + most) / 2
    radius = np.abs(rows) @ (upper - lower) / 2 + np.abs(gains).sum(0) @ (most - least) / 2
    return np.array([center - radius, center + radius])


def flow(a, b, t, count=2000, exponential=expm):
    return [exponential(augmented(a, b) * (t / count))] * count


def swept(moves, x0, p, rows=None, every=1):
    """The hull over time."""
    boxes = [hull(moves[:k], x0, p, rows=rows) for k in range(1, len(moves) + 1, every)]
    boxes.append(hull([np.eye(len(moves[0]))], x0, p, rows=rows))
    return np.array([np.min(boxes, 0)[0], np.max(boxes, 0)[1]])
