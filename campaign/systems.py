"""The numbers that make a system of a structure: coefficients, boxes and times."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from . import features, scales, statements
from .structures import Structure, generator

OUTPUTS, EVENTS = 3, 3


@dataclass
class System:
    """All numbers are exact in the structure's dtype, and so are the edges of the slots."""

    name: str
    coefficients: dict[str, np.ndarray]
    x0: np.ndarray
    """Lower and upper bounds, along the first axis."""
    p: np.ndarray
    t0: float
    slot: float
    outputs: np.ndarray
    """The edges of slots at which boxes are wanted."""
    events: np.ndarray
    """The edges at which the control is sampled or the state jumps, after `t0`."""

    def time(self, edges: np.ndarray) -> np.ndarray:
        return self.t0 + self.slot * edges

    @property
    def unit(self) -> np.ndarray:
        """The size that each state is expected to have."""
        return self.coefficients.get("unit", np.ones(self.x0.shape[1]))


def draw_system(s: Structure, index: int) -> System:
    rng = generator(s.seed, s.name, index)
    k = _coefficients(s, rng)
    x0, p = _box(rng, s.n, 1.0), _box(rng, s.m, 0.3, exact=0.3)
    t0 = float(rng.choice([0, 0, rng.integers(-3, 9) / (1 if s.discrete else 4)]))
    slot = 1.0 if s.discrete else float(rng.choice([1, 2, 3, 4, 6, 8, 12, 24])) / 128
    if s.family == "stiff":
        fast = rng.permutation(s.n)[: max(s.n - 1, 1)]
        k["A"][fast] *= 10 ** rng.uniform(0, 1)
        k["A"][fast, fast] = -rng.uniform(50, 500, len(fast)) / (slot * s.slots)
    if s.family == "badly-scaled":
        x0, p = k["origin"] + k["unit"] * x0, k["input_unit"] * p
        slot /= k["pace"]
        t0 = float(slot * rng.choice([0, 2**10, 2**20]))

    edges = np.arange(s.slots + 1)
    outputs = np.sort(rng.choice(edges[:-1], OUTPUTS - 1, replace=False))
    last = rng.integers(outputs[-1] + 1, s.slots + 1) if s.discrete else s.slots
    events = edges[:0]
    if s.timing == "period":
        period = rng.choice([1, 2, 3] if s.discrete else [2, 3, 4, 5, 7, 12, 24])
        events = edges[period::period]
    if s.timing == "times":
        events = np.sort(rng.choice(edges[1:], EVENTS, replace=False))

    system = System(f"{s.name}/{index}", k, x0, p, t0, slot, np.append(outputs, last), events)
    if s.family in _FILLERS:
        _FILLERS[s.family](s, system, rng)

    def exact(values: np.ndarray) -> np.ndarray:
        return np.asarray(values, s.dtype).astype(float)

    k = {name: exact(values) for name, values in k.items()}
    x0, p = exact(system.x0), exact(system.p)
    return replace(system, coefficients=k, x0=x0, p=p, slot=float(system.slot))


def _fill_equal_steps(s: Structure, system: System, rng: np.random.Generator) -> None:
    """The number of steps is fixed, so the horizon must be short for them to be short."""
    system.slot = min(system.slot, 1 / 32)


def _fill_mutated(s: Structure, system: System, rng: np.random.Generator) -> None:
    """Two values make at most two programs to compile, however many systems there are."""
    system.coefficients["direction"] = rng.choice([-1.0, 1.0])


_FILLERS = {
    "units": scales.fill_units,
    "small-states": scales.fill_small_states,
    "time-features": features.fill,
    "state-features": features.fill,
    "creeping": scales.fill_creeping,
    "equal-steps": _fill_equal_steps,
    "domain": statements.fill_domain,
    "given-bounds": statements.fill_given_bounds,
    "mutated": _fill_mutated,
}


def _box(rng: np.random.Generator, size: int, scale: float, exact: float = 0.1) -> np.ndarray:
    """A point, or a box from thin to wide. Some have a flat side, or an edge or centre at zero."""
    radius = 10 ** rng.choice([-4, -2, -1.5, -1, -1, -0.5, 0]) * rng.uniform(0.3, 1.2, size)
    radius *= (rng.random() > exact) * (rng.random(size) > 0.1)
    where = rng.choice(4, size, p=[0.7, 0.1, 0.1, 0.1])
    center = np.choose(where, [rng.uniform(-1.2, 1.2, size), 0 * radius, radius, -radius])
    return scale * np.stack([center - radius, center + radius])


def _coefficients(s: Structure, rng: np.random.Generator) -> dict[str, np.ndarray]:
    k = {name: rng.uniform(-1, 1, shape) for name, shape in s.shapes.items()}
    # Weak terms keep boxes tight, where a small fault shows. Strong ones test the rules.
    k["c"] *= rng.choice([0.05, 0.3, 1, 1, 2]) * (rng.random(k["c"].shape) > 0.25)
    k["d"] *= rng.random(k["d"].shape) > 0.1
    kind = rng.choice(["monotone", "monotone", "rotating", "any"])
    if kind == "monotone" and "B" in k:
        signs = rng.choice([-1, 1], s.n)
        k["B"] = signs[:, None] * np.abs(k["B"])
        if "A" in k:
            k["A"] = np.outer(signs, signs) * np.abs(k["A"])
        else:
            k["next"] = signs * np.roll(signs, 1) * np.abs(k["next"])
    if "A" in k:
        if kind == "rotating":
            k["A"] = 2 * (k["A"] - k["A"].T)
        k["A"] = k["A"] - rng.choice([0, 0.5, 2]) * np.eye(s.n) * (not s.discrete)
        if s.discrete and (radius := np.abs(np.linalg.eigvals(k["A"])).max()) > 0:
            k["A"] *= rng.uniform(0.3, 1.1) / radius
    elif "own" in k:
        k["own"] = 0.5 * k["own"] - (not s.discrete)
    for name in k:
        if name.startswith("W"):
            k[name] *= rng.choice([1, 2, 4]) / np.sqrt(k[name].shape[1])
    if "J" in k:
        k["J"] += rng.choice([0, 1]) * np.eye(s.n)
    if s.family == "badly-scaled":
        k["unit"], k["input_unit"] = 10 ** (8 * k["unit"]), 10 ** (8 * k["input_unit"])
        k["origin"] *= k["unit"] * rng.choice([0, 0, 1000], s.n)
        k["pace"] = 2.0 ** np.round(20 * k["pace"])
    return k
