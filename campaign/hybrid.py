"""The hybrid family: try the boxes of each mode against the runs of `automata.py`."""

from __future__ import annotations

import traceback
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira

from .automata import HORIZON, KINDS, SLOTS, Automaton, Run, draw, edges, field, simulate
from .judging import Trial
from .structures import generator

FAMILY = "hybrid"
METHODS = ("default", "TaylorModel", "tube", "cells")
ALLOWANCE = 1e-7
"""Runs are solved at 1e-12, and a crossing that nearly grazes magnifies that."""
_TIMES, _EVERY, _RUNS = np.linspace(0, HORIZON, 65), 16, 16
_NAMES = ("a", "b", "c")


class Structure(NamedTuple):
    seed: int
    index: int

    @property
    def name(self) -> str:
        return f"{FAMILY}/{self.index}"

    @property
    def kind(self) -> str:
        return KINDS[(self.index + self.seed) % len(KINDS)]

    @property
    def dtype(self) -> str:
        return ("float64", "float32")[(self.index + self.index // 4) % 2]

    @property
    def constant_input(self) -> bool:
        return bool(generator(self.seed, self.name, "input").integers(2))

    def system(self, index: int) -> Automaton:
        return draw(self.kind, generator(self.seed, self.name, str(index)))


def try_structure(s: Structure, systems: Sequence[int], methods: Sequence[str]) -> list[Trial]:
    transitions = [
        tira.Transition(_NAMES[x.source], _NAMES[x.target], x.guard, reset=x.reset, may=x.may)
        for x in edges(jnp, s.kind)
    ]
    used = {name for x in transitions for name in (x.source, x.target)}
    modes = {name: field(jnp, k) for k, name in enumerate(_NAMES) if name in used}
    options = {"start": "a", "constant_input": s.constant_input, "max_transitions": 50}
    hybrid, trials = tira.HybridSystem(modes, transitions, **options), []
    for index in systems:
        system = s.system(index)
        runs = _runs(system, s.constant_input, generator(s.seed, s.name, f"runs {index}"))
        for method in methods:
            trials.append(trial := Trial(f"{s.name}/{index}", f"hybrid {method}", "ERROR"))
            try:
                with jax.enable_x64(s.dtype == "float64"):
                    result = jax.device_get(_ask(hybrid, system, method, s.dtype))
            except Exception:
                trial.note = traceback.format_exc()
                continue
            _score(trial, result, method, system, runs)
    return trials


def _runs(system: Automaton, constant_input: bool, rng: np.random.Generator) -> list[Run]:
    """From the corners, and then from random points, under inputs at the ends of their range."""
    shares = np.vstack([[[0, 0], [0, 1], [1, 0], [1, 1]] * 2, rng.random((_RUNS - 8, 2))])
    runs = []
    for start in system.x0[0] + shares * np.diff(system.x0, axis=0):
        ends = rng.integers(2, size=1 if constant_input or rng.random() < 0.5 else SLOTS)
        inputs = np.broadcast_to(system.p[ends], (SLOTS, 1))
        eager = [rng.choice([0, np.inf, rng.uniform(0, HORIZON)]) for _ in range(2)]
        runs.append(simulate(system, start, inputs, eager, _TIMES))
    return [run for run in runs if run is not None]


def _ask(hybrid: tira.HybridSystem, system: Automaton, method: str, dtype: str) -> tira.Result:
    x0, p = (tira.Interval(*box.astype(dtype)) for box in (system.x0, system.p))
    options = {"args": ({name: v.astype(dtype) for name, v in system.k.items()},), "throw": False}
    if method == "cells":
        return tira.reach(hybrid, _halves(system, dtype), p, t1=HORIZON, **options)
    options["method"] = None if method == "default" else tira.TaylorModel(max_steps=512)
    if method == "tube":
        return tira.tube(hybrid, x0, p, ts=_TIMES[::_EVERY], **options)
    return tira.reach(hybrid, x0, p, ts=_TIMES[_EVERY::_EVERY], **options)


def _halves(system: Automaton, dtype: str) -> tira.Interval:
    lower, upper = np.stack([system.x0] * 2, 1).astype(dtype)
    lower[1, 0] = upper[0, 0] = system.x0[:, 0].mean()
    return tira.Interval(lower, upper)


def _score(
    trial: Trial, result: tira.Result, method: str, system: Automaton, runs: list[Run]
) -> None:
    trial.status, ends = tira.Status(int(np.max(result.status))).name, _TIMES[::_EVERY]
    by_mode = result.modes if method == "cells" else result.mode_boxes
    whole = result.box if method == "cells" else result.boxes
    for row in range(len(whole) if runs else 0):
        span = ends[row : row + 2] if method == "tube" else ends[[row + 1] * 2]
        own = runs
        if method == "cells":
            cell, span = _halves(system, result.box.dtype)[row], ends[[-1, -1]]
            own = [run for run in runs if cell.lower[0] <= run.states[0, 0] <= cell.upper[0]]
        if not own or not np.isfinite(whole[row].width).all():
            continue
        times, states, modes = map(np.concatenate, zip(*own, strict=True))
        within = (span[0] <= times) & (times <= span[1])
        states, modes, box = states[within], modes[within], whole[row]
        bounds = np.full((2, len(_NAMES), 2), np.nan)
        for name, part in by_mode.items():
            bounds[:, _NAMES.index(name)] = part.lower[row], part.upper[row]
        lower = np.maximum(bounds[0, modes], box.lower)
        upper = np.minimum(bounds[1, modes], box.upper)
        outside = np.nan_to_num(np.maximum(lower - states, states - upper), nan=np.inf)
        trial.used = max(trial.used, float(outside.max()) / ALLOWANCE)
        trial.boxes += 1
        trial.sharp += bool((outside + 0.005 * box.width > ALLOWANCE).any())
        if (spread := np.ptp(states, axis=0)).min() > 1e-5:
            trial.looseness += (float(np.median(box.width / spread)),)
        if outside.max() > ALLOWANCE:
            trial.suspected = trial.escaped = True
            k = outside.max(1).argmax()
            trial.note = (
                f"box {row} gives {lower[k].tolist()} to {upper[k].tolist()} in mode "
                f"{_NAMES[modes[k]]}, and a run is at {states[k].tolist()} at {times[within][k]}"
            )
