"""The neural controllers of ARCH-COMP: their plants and properties.

The networks are not part of this project. A folder holds one ONNX file for each name.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import tira_jax as tira


class Case(NamedTuple):
    plant: Any
    x0: tuple
    period: float
    t1: float
    margins: list
    """Pairs of a margin and its window, which may be None."""
    peers: str = ""
    """The seconds that other tools report, on other machines."""
    observe: Any = jnp.asarray
    p: Any = None
    network: str | None = None


def _pendulum(t, x, p, u):
    return [x[1], 2 * jnp.sin(x[0]) + 8 * u[0]]


def _cruise(t, x, p, u):
    lead = [x[1], x[2], -2 * x[2] - 4 - 1e-4 * x[1] ** 2]
    return [*lead, x[4], x[5], -2 * x[5] + 2 * u[0] - 1e-4 * x[4] ** 2]


def _tora(t, x, p, u):
    return [x[1], -x[0] + 0.1 * jnp.sin(x[2]), x[3], u[0] - 10]


def _unicycle(t, x, p, u):
    return [x[3] * jnp.cos(x[2]), x[3] * jnp.sin(x[2]), u[1] - 20, u[0] - 20 + p[0]]


def _robot(t, x, p, u):
    return [x[2] * jnp.cos(x[3]), x[2] * jnp.sin(x[3]), u[0], u[1]]


def _double_pendulum(t, x, p, u):
    s, c = jnp.sin(x[0] - x[1]), jnp.cos(x[0] - x[1])
    a = 4 * u[0] + 2 * jnp.sin(x[0]) - s * x[3] ** 2 / 2
    b = (s * x[2] ** 2 + 8 * u[1] + 2 * jnp.sin(x[1]) - c * a) / (1 - c**2 / 2)
    return [x[2], x[3], a - c * b / 2, b]


def _cartpole(t, x, p, u):
    torque = 0.0328 * (9.8 * jnp.sin(x[2]) - 2 * u[0] * jnp.cos(x[2])) - 0.0021 * x[3]
    return [x[1], 2 * u[0], x[3], torque / 0.0105]


_ORBIT = 0.001027


def _spacecraft(t, x, p, u):
    radial = 2 * _ORBIT * x[3] + 3 * _ORBIT**2 * x[0] + u[0] / 12
    return [x[2], x[3], radial, -2 * _ORBIT * x[2] + u[1] / 12]


def _slow_enough(t, x):
    return 0.2 + 2 * _ORBIT * jnp.linalg.norm(x[:2]) - jnp.linalg.norm(x[2:])


def _docking(speed, peers):
    x0 = [70, 70, -speed, -speed], [106, 106, speed, speed]
    return Case(_spacecraft, x0, 1.0, 40.0, [(_slow_enough, None)], peers, network="docking")


CASES = {
    "pendulum": Case(
        _pendulum, ([1, 0], [1.175, 0.2]), 0.05, 1.0, [(lambda t, x: [x[0], 1 - x[0]], (0.5, 1))]
    ),
    "acc": Case(
        _cruise, ([90, 32, 0, 10, 30, 0], [110, 32.2, 0, 11, 30.2, 0]), 0.1, 5.0,
        [(lambda t, x: x[0] - x[3] - 10 - 1.4 * x[4], None)],
        observe=lambda x: jnp.array([30, 1.4, x[4], x[0] - x[3], x[1] - x[4]]),
    ),
    "tora": Case(
        _tora, ([0.6, -0.7, -0.4, 0.5], [0.7, -0.6, -0.3, 0.6]), 1.0, 20.0,
        [(lambda t, x: 2 - jnp.abs(x), None)],
    ),
    "unicycle": Case(
        _unicycle, ([9.5, -4.5, 2.1, 1.5], [9.55, -4.45, 2.11, 1.51]), 0.2, 10.0,
        [(lambda t, x: np.array([0.6, 0.2, 0.06, 0.3]) - jnp.abs(x), (10, 10))],
        "JuliaReach 7.1 s, CORA.cpp 0.45 s", p=([-1e-4], [1e-4]),
    ),
    "nav": Case(
        _robot, ([2.9, 2.9, 0, 0], [3.1, 3.1, 0, 0]), 0.2, 6.0,
        [
            (lambda t, x: jnp.max(jnp.abs(x[:2] - 1.5)) - 0.5, None),
            (lambda t, x: 0.5 - jnp.abs(x[:2]), (6, 6)),
        ],
        "CROWN-Reach 135 s",
    ),
    "double-pendulum": Case(
        _double_pendulum, ([1] * 4, [1.3] * 4), 0.05, 1.0,
        [(lambda t, x: [x + 1.7, 2 - x], None)], "CROWN-Reach 67 s",
    ),
    "cartpole": Case(
        _cartpole, ([-0.1, -0.05, -0.1, -0.05], [0.1, 0.05, 0.1, 0.05]), 0.02, 10.0,
        [(lambda t, x: 0.001 - jnp.abs(x[np.array([0, 2, 3])]), (8, 10))],
        "CORA.cpp 37 s on 8 threads",
    ),
    "docking-small": _docking(0.14, "JuliaReach 7 s"),
    "docking": _docking(0.28, "CORA.cpp 157 s on 8 threads"),
}  # fmt: skip


def arguments(folder, name):
    """Those of `reach` and `verify`."""
    case = CASES[name]
    network = tira.load_onnx(Path(folder) / f"{case.network or name}.onnx")
    system = tira.ClosedLoop(case.plant, lambda x: network(case.observe(x)), period=case.period)
    p = case.p and tira.Interval(*case.p)
    return dict(system=system, x0=tira.Interval(*case.x0), p=p, t1=case.t1)


def specification(name, less=0.0):
    """The property, with every margin made so much `less`."""

    def lessened(margin):
        return lambda t, x: jnp.asarray(margin(t, x)) - less

    pairs = CASES[name].margins
    return [tira.Always(lessened(margin) if less else margin, during) for margin, during in pairs]
