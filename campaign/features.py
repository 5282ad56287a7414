"""Families with a short feature of `f`, in time or in the state, on a flow that is otherwise dull.

`x[0]` is a position that only moves forward, and `x[1]` takes a dose from the feature. Away from
it the flow is constant or linear, so a solver that goes by samples of `f` takes long steps.

A feature is a function of `z`, the distance from its middle in half-widths. A structure has one
with jumps, one with kinks and a smooth one; each system puts one of them on the runs' way.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .terms import Writer

if TYPE_CHECKING:
    from .structures import Structure
    from .systems import System

_JUMPS = (
    "where(abs({z}) < 1, 1, 0)",
    "where(({z} > -1) & ({z} < 1), 1, 0)",
    "(sign({z} + 1) - sign({z} - 1)) / 2",
    "where(floor({z}) == 0, 1, 0)",
)
_KINKS = (
    "interp({z}, [-8, -1, 0, 1, 8], [0, 0, 1, 0, 0])",
    "interp({z}, [-1, -0.5, 0.25, 1], [0, 1, 0.5, 0])",
    "relu(1 - abs({z}))",
    "clip(4 - 4 * abs({z}), 0, 1)",
)
_SMOOTH = (
    "exp(-4 * {z} ** 2)",
    "sigmoid(8 * (1 + {z})) * sigmoid(8 * (1 - {z}))",
    "(1 + tanh(4 - 4 * {z} ** 2)) / 2",
    "exp(-({z} ** 4))",
)
_NARROWEST = {"float64": 14, "float32": 6}
"""A half-width is at least the horizon over 2 to this power. In float32, the rounding of a
narrower feature's place would change its dose by more than the allowance."""


def write(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    s.n, s.m = 2, 1
    s.shapes |= dict.fromkeys(("half_width", "speed", "boost", "dose", "push"), ())
    s.shapes |= {"place": (3,), "decay": (2,)}
    along = "t" if s.family == "time-features" else "x[0]"
    # Where the input is constant, it also shifts the feature.
    distance = f"({along}{' - p[0]' * s.constant_input} - place) / half_width"
    kinds = enumerate((_JUMPS, _KINKS, _SMOOTH))
    shapes = (str(rng.choice(kind)).format(z=f"z[{k}]") for k, kind in kinds)
    s.distances = [f"y = {distance}"]
    s.rate = [
        f"z = {distance}",
        f"feature = {' + '.join(shapes)}",
        "y = stack([speed * (1 + boost * feature), dose * feature + push * p[0]]) - decay * x",
    ]


def fill(s: Structure, system: System, rng: np.random.Generator) -> None:
    k, horizon = system.coefficients, s.slots * system.slot
    kind = rng.integers(3)
    if s.dtype == "float32":
        system.t0 = 0.0  # A late start would round the feature's place too coarsely.
    # A power of two, and a place that is a multiple of it, make the edges exact in any dtype.
    half = 2.0 ** (np.round(np.log2(horizon)) - rng.integers(3, _NARROWEST[s.dtype] + 1))
    start = system.t0 if s.family == "time-features" else 0
    middle = half * np.round((start + horizon * rng.uniform(0.15, 0.7)) / half)
    k["half_width"] = half
    k["place"] = np.where(np.arange(3) == kind, middle, start - 16 * horizon)
    k["speed"], k["boost"] = 1.0, rng.choice([0, -0.5, 1])
    k["dose"] = rng.choice([-1, 1]) * rng.choice([0.5, 0.1, 2e-3]) / half
    k["push"] = rng.choice([0, 0.25]) / horizon
    k["decay"] = rng.choice([0, 0, 1]) * rng.uniform(0, [0.25, 1]) / horizon
    system.p = half * rng.choice([0, 1 / 16, 1 / 2]) * np.array([[-1.0], [1.0]])
    # From zero, a smooth feature's far tail would be the whole state, and that is all rounding.
    # So would a state that a dose had just cancelled, and no dose is as large as 8.
    level = rng.choice([0, 8]) if kind < 2 else 8
    widths = [horizon * rng.choice([0, 1e-3, 0.05]), rng.choice([0, 0.01, 1])]
    system.x0 = np.array([[0, level], np.add([0, level], widths)])
