"""The neural controllers of ARCH-COMP: `reach` with no method named, and `verify`.

The networks are not part of this project. `--controllers` names a folder with `pendulum.onnx`,
`acc.onnx` and `tora.onnx`.
"""

from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp

import tira_jax as tira

from .timing import duration, fresh, table, timed


class Case(NamedTuple):
    plant: Any
    x0: tuple
    period: float
    t1: float
    margin: Any
    hull: dict
    """The widths of the hull of simulated end states, by state."""
    during: Any = None
    observe: Any = jnp.asarray


def _pendulum(t, x, p, u):
    return [x[1], 2 * jnp.sin(x[0]) + 8 * u[0]]


def _cruise(t, x, p, u):
    lead = [x[1], x[2], -2 * x[2] - 4 - 1e-4 * x[1] ** 2]
    return [*lead, x[4], x[5], -2 * x[5] + 2 * u[0] - 1e-4 * x[4] ** 2]


def _tora(t, x, p, u):
    return [x[1], -x[0] + 0.1 * jnp.sin(x[2]), x[3], u[0] - 10]


CASES = {
    "pendulum": Case(
        _pendulum,
        ([1, 0], [1.175, 0.2]),
        period=0.05,
        t1=1.0,
        margin=lambda t, x: [x[0], 1 - x[0]],
        during=(0.5, 1.0),
        hull={0: 0.11683, 1: 0.09377},
    ),
    "acc": Case(
        _cruise,
        ([90, 32, 0, 10, 30, 0], [110, 32.2, 0, 11, 30.2, 0]),
        period=0.1,
        t1=5.0,
        margin=lambda t, x: x[0] - x[3] - 10 - 1.4 * x[4],
        hull={3: 2.891, 4: 0.896},
        observe=lambda x: jnp.array([30, 1.4, x[4], x[0] - x[3], x[1] - x[4]]),
    ),
    "tora": Case(
        _tora,
        ([0.6, -0.7, -0.4, 0.5], [0.7, -0.6, -0.3, 0.6]),
        period=1.0,
        t1=20.0,
        margin=lambda t, x: 2 - jnp.abs(x),
        hull={0: 0.03563, 2: 0.10621},
    ),
}


def loop(folder, name):
    case, network = CASES[name], tira.load_onnx(Path(folder) / f"{name}.onnx")
    system = tira.ClosedLoop(case.plant, lambda x: network(case.observe(x)), period=case.period)
    return case, system, tira.Interval(*case.x0)


def _twice(call):
    first, result = timed(call)
    return result, duration(min(timed(call)[0] for _ in range(3))), duration(first)


def _reach(folder, name):
    case, system, x0 = loop(folder, name)
    result, *times = _twice(lambda: tira.reach(system, x0, t1=case.t1))
    return name, f"{max(result.box.width[k] / w for k, w in case.hull.items()):.3f}", *times


def _verify(folder, name, method):
    case, system, x0 = loop(folder, name)
    options = dict(t1=case.t1, margin=case.margin, during=case.during, method=method)
    found, *times = _twice(lambda: tira.verify(system, x0, **options, progress=False))
    margins = "{:.3g} of {:.3g}".format(*found.margin)
    return name, found.guarantee.name, found.verdict.name, margins, found.pieces, *times


def run(folder):
    if folder is None:
        print("\nThe neural controllers are skipped. Give their folder with --controllers.")
        return
    times = ["warm", "first call"]
    rows = (fresh(_reach, folder, name) for name in CASES)
    table("Neural controllers: reach", ["system", "looseness", *times], rows)
    methods = (None, tira.TaylorModel(2))
    rows = (fresh(_verify, folder, name, method) for method in methods for name in CASES)
    head = ["system", "guarantee", "verdict", "margin proved", "pieces", *times]
    table("Neural controllers: verify", head, rows)
