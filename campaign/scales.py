"""Families whose numbers are far from 1: other units, small states, and very slow motion.

Each has a function that writes its structure, and one that gives a system its numbers.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .terms import Writer

if TYPE_CHECKING:
    from .structures import Structure
    from .systems import System

OCTAVES = {"float64": 40, "float32": 20}
"""A unit is a power of two, with an exponent of at most this size."""
DECADES = {"float64": 20, "float32": 10}
"""The most by which a small state grows or decays."""
CREEPING_STEPS = 256
"""In each slot. The motion that so many steps can lose is several times the allowance."""


def write_units(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    s.shapes |= {"unit": (s.n,), "input_unit": (s.m,), "pace": ()}
    s.rate = ["t, x, p = t * pace, x / unit, p / input_unit", *s.rate, "y = pace * unit * y"]


def fill_units(s: Structure, system: System, rng: np.random.Generator) -> None:
    k, most = system.coefficients, OCTAVES[s.dtype]
    for name in ("unit", "input_unit", "pace"):
        # The clipping puts a fifth of them at the very ends.
        exponents = np.round(rng.uniform(-1.25 * most, 1.25 * most, s.shapes[name]))
        k[name] = 2.0 ** np.clip(exponents, -most, most)
    # A state with no control of its error goes far wrong only if the first step is too long for it.
    k["A"] -= np.diag(rng.choice([0, 10, 40], s.n)) / (s.slots * system.slot)
    at_zero = rng.random(s.n) < rng.choice([0, 0.5, 0.5, 1])
    system.x0 = np.where(at_zero, 0, k["unit"] * system.x0)
    system.p = k["input_unit"] * system.p
    system.t0, system.slot = float(system.t0 / k["pace"]), float(system.slot / k["pace"])


def write_small_states(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    """`x[0]` stays near 1. `x[1]` grows or decays at a rate of its own, and feeds `x[2]`."""
    s.n, s.m, writer.variables = 3, 1, ["x[0]", "x[0]", "x[1]", "p[0]"]
    source = writer.terms(s.templates)
    s.shapes |= {"growth": (2,), "spread": (), "feed": ()}
    s.rate = [
        f"near_one = 1 - x[0] + p[0] - x[0] * x[1] + {next(source)}",
        f"small = x[1] * (growth[0] + spread * p[0] - x[1] + {next(source)})",
        "y = stack([near_one, small, growth[1] * x[2] + feed * x[1]])",
    ]


def fill_small_states(s: Structure, system: System, rng: np.random.Generator) -> None:
    k, horizon = system.coefficients, s.slots * system.slot
    decades = rng.uniform(0.3, 1) * DECADES[s.dtype]
    rate, tiny = decades * np.log(10) / horizon, 10**-decades
    # It starts tiny and grows, or starts near 1 and decays, or stays tiny all along.
    start, own = [(tiny, rate * rng.uniform(0.4, 1)), (1, -rate), (tiny, 0)][rng.integers(3)]
    k["growth"] = np.array([own, -rate * rng.uniform(0, 1.2)])
    # With a large spread, the two ends of one box come to lie decades apart.
    k["spread"] = rng.choice([0, 1, abs(own) / 4]) / max(np.abs(system.p).max(), 0.25)
    k["feed"] = rng.choice([0, 1, 1]) * rng.uniform(0, 2)
    size = np.array([1, start, rng.choice([0, start])]) * rng.uniform(0.5, 1, 3)
    system.x0 = size * np.stack([1 - rng.choice([0, 0.01, 0.1, 0.5], 3), np.ones(3)])


def write_creeping(s: Structure, rng: np.random.Generator, writer: Writer) -> None:
    """A state far from zero, whose horizon is cut up by equal steps or by idle jumps."""
    s.dtype = "float32"
    if (s.index + s.index // 2 + s.seed // 2) % 2:
        s.steps = CREEPING_STEPS * s.slots
    else:
        s.idle_jumps = CREEPING_STEPS
    s.shapes |= {"origin": (s.n,), "unit": (s.n,), "drift": (s.n,)}
    s.rate = ["x = (x - origin) / unit", *s.rate, "y = unit * (drift + y / 8)"]


def fill_creeping(s: Structure, system: System, rng: np.random.Generator) -> None:
    k, system.t0, system.slot = system.coefficients, 0.0, 1 / 32
    k["origin"] = rng.choice([-1, 1], s.n) * 2 ** rng.uniform(0, 12, s.n)
    # At a rate of one unit, a step moves the state by a quarter of the gap between two floats.
    gap = np.abs(np.spacing(k["origin"].astype(s.dtype))).astype(float)
    k["unit"] = gap / 4 / (system.slot / CREEPING_STEPS)
    k["drift"] = rng.choice([-1, 1], s.n) * rng.uniform(0.5, 3, s.n)
    system.x0 = k["origin"] + k["unit"] * system.x0
