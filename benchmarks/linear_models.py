"""The linear problems of ARCH-COMP, with the ranges that support functions attain in SciPy."""

import math
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import tira_jax as tira
from tira_jax import Interval

from .hard import MOTOR, MOTOR_WIDTHS


class Linear(NamedTuple):
    """`holds` and `fails` are margins of the output, each with the window in which it is asked."""

    system: object
    x0: Interval
    p: Interval | None
    t1: float
    output: np.ndarray
    ever: tuple | None
    at_end: tuple | None
    holds: tuple = ()
    fails: tuple = ()

    def verify(self, margin, during):
        def of_state(t, x):
            return margin(self.output @ x)

        return tira.verify(self.system, self.x0, self.p, t1=self.t1, margin=of_state, during=during)


def _system(a, b, constant, plain):
    if not plain:
        return tira.LinearSystem(a, b, constant_input=constant)
    f = (lambda t, x, p: a @ x) if b is None else (lambda t, x, p: a @ x + b @ p)
    return tira.ContinuousSystem(f, constant_input=constant)


def motor(plain=False):
    system = _system(MOTOR, -np.eye(4)[:, 3:], False, plain)
    x0 = Interval([0.002, 0, 0, 0], [0.0025, 0, 0, 0])
    ends = 0.23 - MOTOR_WIDTHS[0] / 2, 0.23 + MOTOR_WIDTHS[0] / 2
    holds, fails = (((lambda y, top=top: top - y, (20, 20)),) for top in (0.305, 0.302))
    return Linear(system, x0, Interval([0.16], [0.3]), 20.0, np.eye(4)[0], None, ends, holds, fails)


def hospital(folder, constant, plain=False):
    data, (lower, upper) = np.load(Path(folder, "building.npz")), np.zeros((2, 48))
    lower[:10], upper[:10], lower[24], upper[24] = 2e-4, 2.5e-4, -1e-4, 1e-4
    at_end = (-1.85588e-6, 4.40069e-7) if constant else (-7.9947e-4, 7.9805e-4)
    last = ((lambda y: y + 0.78e-3, (20, 20)),)
    return Linear(
        _system(data["A"], data["B"], constant, plain), Interval(lower, upper),
        Interval([0.8], [1]), 20.0, np.eye(48)[24], (-6.5686e-3, 4.4548e-3), at_end,
        ((lambda y: 5.1e-3 - y, None), *last * constant),
        ((lambda y: 4e-3 - y, None), *last * (not constant)),
    )  # fmt: skip


def space_station(folder, constant, plain=False):
    data, ones = np.load(Path(folder, "iss.npz")), np.full(270, 1e-4)
    ever = (-1.7111e-4, 1.5558e-4) if constant else (-5.960e-4, 5.988e-4)
    at_end = (3.58882e-5, 4.33502e-5) if constant else (-5.158e-4, 5.950e-4)
    safe, unsafe = (5e-4, 1.7e-4) if constant else (7e-4, 5e-4)
    return Linear(
        _system(data["A"], data["B"], constant, plain), Interval(-ones, ones),
        Interval([0, 0.8, 0.9], [0.1, 1, 1]), 20.0, data["C"][2], ever, at_end,
        ((lambda y: safe - jnp.abs(y), None),), ((lambda y: unsafe - jnp.abs(y), None),),
    )  # fmt: skip


def heat_matrix(m):
    h = 1 / (m + 1)
    line = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(m, m)).tolil()
    line[0, 0] = line[-1, -1] = -1
    cooled = line.copy()
    cooled[-1, -1] -= 1 - 1 / (1 + 0.5 * h)
    return (0.01 / h**2 * sparse.kronsum(sparse.kronsum(line, line), cooled)).tocsr()


def heat_peak(m, matrix, start, cell):
    """The modes of a Kronecker sum are products, so the top corner's run has a closed form."""
    times, value = np.linspace(0, 40, 4001), 1.1
    for axis, stride in enumerate((m * m, m, 1)):
        line = matrix[: m * stride : stride, : m * stride : stride].toarray()
        line -= np.eye(m) * (line[0].sum())
        rates, modes = np.linalg.eigh(line)
        value = value * (
            np.exp(np.outer(times, rates)) @ (modes[cell] * modes[: start[axis]].sum(0))
        )
    return value.max()


def heat(m, plain=False):
    matrix, warm = heat_matrix(m), np.zeros((m, m, m))
    start = [math.ceil(round(share * m, 9)) + 1 for share in (0.4, 0.2, 0.1)]
    warm[: start[0], : start[1], : start[2]] = 1
    output = np.zeros((m, m, m))
    output[m // 2, m // 2, m // 2] = 1
    peak = heat_peak(m, matrix, start, m // 2)
    return Linear(
        _system(matrix, None, False, plain), Interval(0.9 * warm.ravel(), 1.1 * warm.ravel()), None,
        40.0, output.ravel(), (0, peak), None,
        ((lambda y: peak + 1e-4 - y, None),), ((lambda y: peak - 1e-4 - y, None),) * (m <= 20),
    )  # fmt: skip


def platoon_matrices():
    """With the radio on, and off."""
    on = np.zeros((9, 9))
    on[[0, 3, 4, 6, 7], [1, 4, 2, 7, 5]], on[[1, 4, 7], [2, 5, 8]] = 1, -1
    on[2::3] = [
        [1.6050, 4.8680, -3.5754, -0.8198, 0.4270, -0.0450, -0.1942, 0.3626, -0.0946],
        [0.8718, 3.8140, -0.0754, 1.1936, 3.6258, -3.2396, -0.5950, 0.1294, -0.0796],
        [0.7132, 3.5730, -0.0964, 0.8472, 3.2568, -0.0876, 1.2726, 3.0720, -3.1356],
    ]
    off = on.copy()
    off[2, 3:] = off[5, :3] = off[5, 6:] = 0
    return on, off


def platoon():
    on, off = platoon_matrices()

    def f(t, x, p):
        silent = ((t >= 5) & (t < 10)) | (t >= 15)
        return jnp.where(silent, off @ x, on @ x).at[1].add(p[0])

    return Linear(
        tira.ContinuousSystem(f), Interval(np.zeros(9), np.zeros(9)), Interval([-9], [1]), 20.0,
        np.eye(9)[0], (-26.846, 2.983), (-20.934, 2.326),
        ((lambda y: y + 30, None),), ((lambda y: y + 26.5, None),),
    )  # fmt: skip


def brake():
    def f(t, x, p):
        return jnp.array([-504 * x[0] + 1e7 * x[2] + 1e6 * x[3], 0.02 * x[0] / 11.31167, 0, 0])

    def sample(t, x, p):
        return jnp.array([x[0], x[1], 0.05 - x[1], x[3] + 1e-4 * (0.05 - x[1])])

    return Linear(
        tira.ImpulsiveSystem(f, sample, period=1e-4), Interval(np.zeros(4), np.zeros(4)), None, 0.1,
        np.eye(4)[1], (0, 0.04890478782), (0.04890478782, 0.04890478782),
        ((lambda y: 0.05 - y, None),), ((lambda y: 0.0488 - y, None),),
    )  # fmt: skip
