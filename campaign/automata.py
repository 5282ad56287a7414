"""Random hybrid systems, and their runs from one event to the next, by SciPy alone.

There are four kinds: walls that bounce, a circle with a field on each side, three modes with resets
and a guard on time, and transitions that may be taken early. Guards are placed on the way of a run,
which in a third of the systems just grazes one. A run that chatters, or is all but tangent to a
guard, is left out.

The same formulas serve NumPy and JAX. All numbers are exact in float32, and reach the library as
`args`, so the systems of one kind share one compilation.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

KINDS = ("walls", "surface", "jumps", "early")
"""Two curved walls that bounce; a circle with a field on each side; a cycle of three modes with
resets and a guard on time; and transitions that may be taken early."""
HORIZON, SLOTS = 2.0, 4
"""An input that varies takes a new value in each slot."""
_SAMPLES, _MOST_EVENTS = 256, 40
_UNCLEAR = 1e-9
"""A guard within this of zero at the start is on it. A run with such a peak is left out."""


class Edge(NamedTuple):
    source: int
    target: int
    guard: Callable
    reset: Callable | None = None
    may: Callable | None = None


def field(xp: ModuleType, mode: int) -> Callable:
    def f(t: Any, x: Any, p: Any, k: Any) -> Any:
        bent = xp.stack([xp.sin(x[1] + t), x[0] * x[1]]) * k["bend"][mode]
        return k["A"][mode] @ x + k["b"][mode] + bent + xp.stack([0 * p[0], p[0]])

    return f


def edges(xp: ModuleType, kind: str) -> list[Edge]:
    def curve(j: int) -> Callable:
        return lambda t, x, p, k: k["normal"][j] @ x + k["curve"][j] * x[1] ** 2 - k["level"][j]

    def jump(j: int) -> Callable:
        return lambda t, x, p, k: k["R"][j] @ x + k["shift"][j] + k["bend"][j] * xp.sin(x[::-1])

    def wall(j: int, side: int) -> Edge:
        def bounce(t: Any, x: Any, p: Any, k: Any) -> Any:
            return xp.stack([x[0], -k["bounce"][j] * x[1] * (1 + k["curve"][j] * xp.sin(x[1]))])

        return Edge(0, 0, lambda t, x, p, k: side * x[0] - k["level"][j], bounce)

    def circle(t: Any, x: Any, p: Any, k: Any) -> Any:
        return ((x - k["normal"][0]) ** 2).sum() - k["level"][0]

    def late(by: int) -> Callable:
        return lambda t, x, p, k: t - k["time"] + by * k["slack"]

    def nearly(t: Any, x: Any, p: Any, k: Any) -> Any:
        return curve(0)(t, x, p, k) + k["slack"]

    return {
        "walls": [wall(0, 1), wall(1, -1)],
        "surface": [Edge(0, 1, circle), Edge(1, 0, lambda *given: -circle(*given))],
        "jumps": [
            *(Edge(j, (j + 1) % 3, curve(j), jump(j)) for j in range(3)),
            Edge(0, 2, late(0), jump(1)),
        ],
        "early": [Edge(0, 1, curve(0), jump(0), nearly), Edge(1, 2, late(0), None, late(1))],
    }[kind]


@dataclass
class Automaton:
    kind: str
    k: dict[str, np.ndarray]
    x0: np.ndarray
    """Its lower and upper ends, as for `p`."""
    p: np.ndarray


class Run(NamedTuple):
    """Each is at `times`, and then just before and just after each transition."""

    times: np.ndarray
    states: np.ndarray
    modes: np.ndarray


def draw(kind: str, rng: np.random.Generator) -> Automaton:
    """In a third of them, a run from inside the box just grazes the first guard."""
    k = {
        "A": rng.normal(0, 0.4, (3, 2, 2)) + rng.uniform(0.5, 2) * np.array([[0, 1], [-1, -0.2]]),
        "b": rng.normal(0, 0.5, (3, 2)),
        "bend": rng.normal(0, 0.15, (3, 2)),
        "normal": rng.normal(0, 1, (3, 2)),
        "curve": rng.uniform(-0.2, 0.2, 3),
        "level": np.full(3, 100.0),
        "R": rng.normal(0, 0.6, (3, 2, 2)),
        "shift": rng.normal(0, 0.5, (3, 2)),
        "bounce": rng.uniform(0.5, 0.95, 2),
        "time": np.array(100.0),
        "slack": rng.choice([0.02, 0.2]),
    }
    if kind == "walls":
        k["A"][:, 0], k["b"][:, 0], k["bend"][:, 0] = [0, 1], 0, 0
    if kind == "surface":
        k["level"][0] = -100.0
        for name in ("A", "b", "bend"):
            k[name][1] = k[name][0] + rng.choice([0, 0.3]) * (k[name][1] - k[name][0])
    radius = rng.choice([0, 0.003, 0.03, 0.1], p=[0.1, 0.3, 0.4, 0.2]) * rng.uniform(0.3, 1, 2)
    x0 = rng.normal(0, 0.7, 2) + np.outer([-1, 1], radius)
    system = Automaton(kind, k, x0, rng.choice([0, 0, 0.01]) * np.array([[-1.0], [1.0]]))
    # Each guard is placed on the way of a run that the guards before it have turned.
    times, start = np.linspace(0, HORIZON, 513), x0[0] + 2 * radius * rng.random(2)
    for j, edge in enumerate(edges(np, kind)[: {"walls": 2, "jumps": 3}.get(kind, 1)]):
        run = simulate(system, start, np.zeros((SLOTS, 1)), [np.inf] * 2, times)
        if run is None or not (own := run.modes == edge.source).any():
            break
        values = [edge.guard(0, x, None, k) + k["level"][j] for x in run.states[own]]
        grazes = j == 0 and rng.random() < 1 / 3
        k["level"][j] = max(values) if grazes else np.quantile(values, rng.uniform(0.3, 0.9))
    k["time"] = rng.uniform(0.3, 0.9) * HORIZON
    exact = {name: np.float32(value).astype(float) for name, value in k.items()}
    return Automaton(kind, exact, *(np.float32(box).astype(float) for box in (x0, system.p)))


def simulate(
    system: Automaton, x: np.ndarray, inputs: np.ndarray, eager: list[float], times: np.ndarray
) -> Run | None:
    """`eager` are the times from which each `may` is taken at once. None if the run is unclear:
    it escapes, chatters, or comes too near a guard to tell whether it fires."""
    t, mode, rows, events = 0.0, 0, {}, []
    while t < HORIZON:
        slot = int(t * SLOTS / HORIZON)
        p, end, f = inputs[slot], (slot + 1) * HORIZON / SLOTS, field(np, mode)
        solved = solve_ivp(
            f, (t, end), x, "DOP853", dense_output=True, args=(p, system.k), rtol=1e-12, atol=1e-13
        )
        if not solved.success or np.abs(solved.y).max() > 1e3 or len(events) > 2 * _MOST_EVENTS:
            return None
        path, taken = solved.sol, None
        for j, edge in enumerate(edges(np, system.kind)):
            if edge.source != mode:
                continue
            when = _rising(_along(edge.guard, path, p, system.k), t, end)
            if edge.may and (since := max(t, eager[j])) < end:
                may = _along(edge.may, path, p, system.k)
                when = np.minimum(when, since if may(since) >= 0 else _rising(may, since, end))
            if np.isnan(when):
                return None
            end, taken = (when, edge) if when < end else (end, taken)
        rows |= {s: (s, path(s), mode) for s in times if t <= s <= end}
        t, x = end, path(end)
        if taken:
            events.append((t, x, mode))
            x, mode = taken.reset(t, x, p, system.k) if taken.reset else x, taken.target
            events.append((t, x, mode))
    return Run(*map(np.array, zip(*rows.values(), *events, strict=True)))


def _along(function: Callable, path: Callable, p: np.ndarray, k: dict) -> Callable:
    return lambda t: function(t, path(t), p, k)


def _rising(guard: Callable, start: float, end: float) -> float:
    """When it first goes from at most zero to above: infinite if never, and NaN if unclear."""
    times = np.linspace(start, end, _SAMPLES // SLOTS + 1)
    # Two crossings may lie between two samples, so each turning point is a sample too. One may
    # hide just after the start, where the samples are therefore denser.
    times = np.union1d(times, start + (end - start) * 2.0 ** -np.arange(7, 20))
    values, turns = np.array([guard(t) for t in times]), []
    slopes = np.sign(np.diff(values))
    for j in np.flatnonzero(slopes[:-1] != slopes[1:]):
        bounds, sign = (times[j], times[j + 2]), slopes[j]
        peak = minimize_scalar(lambda t, s=sign: -s * guard(t), bounds=bounds, method="bounded")
        if abs(peak.fun) < _UNCLEAR:
            return np.nan
        turns.append(peak.x)
    times = np.union1d(times, turns)
    values = np.array([guard(t) for t in times])
    values[0] = 0 if abs(values[0]) < _UNCLEAR else values[0]
    for j in np.flatnonzero((values[:-1] <= 0) & (values[1:] > 0))[:1]:
        return brentq(guard, *times[j : j + 2], xtol=1e-14) if values[j] else times[j]
    return np.inf
