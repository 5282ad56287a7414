"""Try each method's boxes against the furthest runs of each system."""

from __future__ import annotations

import traceback
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .library import Answer, Entry, Posed
from .reference import BLOWN_UP, CONFIRMING, REFERENCE, measured, sizes, start_and_input
from .search import furthest_runs
from .structures import Structure
from .systems import System

SAFETY = 4
"""Every box is allowed this many times the reference's measured error, and its rounding."""
NEGLECTED = 20
"""A `NUMERICAL` box is also allowed this many times `rtol` times the state's size on the run."""
RTOL = {"float64": 1e-9, "float32": 1e-6}
"""The library's default."""
FLOW_ROUNDINGS, MAP_ROUNDINGS = 16, 1000
"""And this many times `eps` times its largest size on any run at that moment: a bound that is a
centre minus a radius has the rounding of both. A map is allowed no more than that."""


@dataclass
class Trial:
    """One method on one system."""

    system: str
    method: str
    status: str
    """The name of a `Status`, or `ERROR` if the library raised what it should not."""
    boxes: int = 0
    """The finite boxes among those returned."""
    sharp: int = 0
    """Those that would have been escaped, had they been 1% narrower."""
    looseness: tuple[float, ...] = ()
    """For each box, its width over that of the runs, as a median over the states."""
    used: float = 0.0
    """The largest part of its allowance that a run took."""
    suspected: bool = False
    escaped: bool = False
    note: str = ""


class Runs(NamedTuple):
    """Of one system, each of shape `(runs, moments, n)`."""

    states: np.ndarray
    errors: np.ndarray


def try_structure(
    s: Structure, systems: Sequence[System], methods: Mapping[str, Entry]
) -> tuple[list[Trial], list[float]]:
    """The trials, and for each system the error of its reference as a part of the state's size."""
    choices = furthest_runs(s, systems)
    runs = [Runs(*pair) for pair in zip(*measured(s, systems, choices, REFERENCE), strict=True)]
    posed, trials, suspects = Posed(s), [], []
    for name, entry in methods.items():
        for system, own, chosen in zip(systems, runs, choices, strict=True):
            try:
                answer = posed.ask(entry, system)
            except Exception:
                trials.append(Trial(system.name, name, "ERROR", note=traceback.format_exc()))
                continue
            trials.append(trial := Trial(system.name, name, answer.status))
            if answer.bounds is not None:
                case = Case(s, system, answer, entry.tube, sizes(own.states).max(0))
                worst = case.score(trial, own)
                if trial.suspected:
                    suspects.append((trial, case, chosen[worst]))
    if suspects:
        _confirm(s, *zip(*suspects, strict=True))
    return trials, [_relative_error(own) for own in runs]


@dataclass
class Case:
    """The boxes of one trial."""

    structure: Structure
    system: System
    answer: Answer
    tube: bool
    largest: np.ndarray
    """The largest size of each state on any run, at each moment."""

    @property
    def moments(self) -> list[slice]:
        """Those at which each box must hold."""
        ends = 2 * self.system.outputs
        pairs = pairwise(ends) if self.tube else zip(ends, ends, strict=True)
        return [slice(first, last + 1) for first, last in pairs]

    def allowance(self, runs: Runs) -> np.ndarray:
        """How far each run may lie outside a box. No state's allowance depends on another."""
        s, floats = self.structure, np.finfo(self.structure.dtype)
        allowance = SAFETY * (runs.errors + np.finfo(float).eps * self.largest)
        if self.answer.validated:
            return allowance
        # Below this, the rounding error of a state is itself too small to be a float.
        underflow = float(floats.tiny / floats.eps)
        roundings = MAP_ROUNDINGS if s.discrete else FLOW_ROUNDINGS
        allowance = allowance + underflow + roundings * float(floats.eps) * self.largest
        if s.discrete:
            return allowance
        # Equal steps have no estimate of their error by which a bound near zero could be moved
        # outward, so it may err as much as the other bound does.
        size = self.largest if s.steps else sizes(runs.states)
        return allowance + NEGLECTED * RTOL[s.dtype] * size

    @np.errstate(all="ignore")
    def excess(self, bounds: np.ndarray, runs: Runs) -> np.ndarray:
        """How far each run is outside each box, in allowances: shape `(boxes, runs, n)`."""
        allowance, rows = self.allowance(runs), []
        for lower, upper, moments in zip(*bounds, self.moments, strict=True):
            states = runs.states[:, moments]
            outside = np.maximum(lower - states, states - upper)
            excess = np.nan_to_num(outside / allowance[:, moments], nan=0, posinf=np.inf)
            # All that is known of a run that blew up is that it left every moderate box.
            moderate = (np.abs([lower, upper]) < BLOWN_UP * self.system.unit).all()
            excess = np.where(np.isinf(states), np.inf if moderate else 0, excess)
            rows.append(np.where(lower <= upper, excess, np.inf).max(1))
        return np.array(rows)

    @np.errstate(all="ignore")
    def score(self, trial: Trial, runs: Runs) -> int:
        """Fill in the trial, and return the run that came out worst."""
        bounds = self.answer.bounds
        excess, widths = self.excess(bounds, runs), bounds[1] - bounds[0]
        # The box at `t0` is tried too, but would flatter the counts.
        counted = np.isfinite(widths).all(1) & [moments.stop > 1 for moments in self.moments]
        narrowed = bounds + 0.005 * np.stack([widths, -widths])
        trial.boxes = int(counted.sum())
        trial.sharp = int((self.excess(narrowed, runs).max((1, 2)) > 1)[counted].sum())
        trial.used = max(float(excess.max()), 0.0)
        trial.suspected = trial.used > 1
        for k in np.flatnonzero(counted):
            spread = np.ptp(runs.states[:, self.moments[k]], axis=(0, 1))
            if (clear := spread > 1e-5 * self.largest[self.moments[k]].max(0)).any():
                trial.looseness += (float(np.median((widths[k] / spread)[clear])),)
        return int(excess.max((0, 2)).argmax())


def _confirm(
    s: Structure, trials: Sequence[Trial], cases: Sequence[Case], choices: Sequence[np.ndarray]
) -> None:
    """Solve each suspect run again, by another formula in extended precision, and let it decide."""
    systems, chosen = [case.system for case in cases], np.array(choices)[:, None]
    again = zip(
        *measured(s, systems, chosen, CONFIRMING), *start_and_input(s, systems, chosen), strict=True
    )
    for trial, case, (states, errors, start, inputs) in zip(trials, cases, again, strict=True):
        excess = case.excess(case.answer.bounds, Runs(states, errors))[:, 0]
        box, state = np.unravel_index(excess.argmax(), excess.shape)
        trial.used = max(float(excess.max()), 0.0)
        trial.escaped = trial.used > 1
        moments = case.moments[box]
        reached = states[0, moments, state]
        trial.note = (
            f"box {box} gives x[{state}] in {case.answer.bounds[:, box, state].tolist()}, and the "
            f"run from {start[0].tolist()} with the input pieces {inputs[0].tolist()} covers "
            f"{[float(reached.min()), float(reached.max())]} with an error of "
            f"{errors[0, moments, state].max():.1e}: {trial.used:.3g} allowances outside"
        )


@np.errstate(all="ignore")
def _relative_error(runs: Runs) -> float:
    errors = runs.errors / sizes(runs.states)
    return float(errors.max(where=np.isfinite(errors), initial=0))
