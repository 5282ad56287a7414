"""Judge a specification by any method's boxes at a list of times."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..interval import Interval
from ..methods.base import AbstractMethod
from ..problem import Problem
from .spec import Spec

SPANS = 128
"""Into how many the windows are cut, for simulations and for methods that need short ones."""


def instants(spec: Spec, problem: Problem, count: int = SPANS) -> np.ndarray:
    """Times across the windows, with all their ends. The first comes twice."""
    if problem.discrete:
        times = np.unique(np.concatenate([np.arange(a, b + 1) for a, b in spec.windows]))
        return np.append(times[0], times).astype(spec.windows.dtype)
    ends = np.unique(spec.windows).astype(float)
    lengths = np.diff(ends) * spec.holds(ends[:-1], ends[1:]).any(1)
    # However short a window is, it gets some.
    return spread(spec, ends, lengths + (lengths > 0) * lengths.sum() / 8, count)


def spread(spec: Spec, times: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """The windows' ends, and `count` times that the spans between `times` share by weight."""
    total = np.cumsum([0, *weights])
    inner = np.interp(np.linspace(0, total[-1], count + 1)[1:-1], total, times)
    ends = spec.windows.ravel()
    found = np.clip(inner.astype(ends.dtype), ends.min(), ends.max())
    return np.sort(np.concatenate([found, ends, [ends.min()]]))


def asked(
    spec: Spec, method: AbstractMethod, problem: Problem, times: np.ndarray, refutes: bool = False
) -> Problem:
    """The problem whose boxes `judged` reads. Its shape depends only on the number of `times`.

    One instant can prove an `Eventually`, or show that all runs break an `Always` if it `refutes`.
    """
    by_instants = refutes or any(spec.eventually)
    throughout = not problem.discrete or (method.picks_steps and not by_instants)
    if method.picks_steps and not by_instants:
        # Such a method bounds a whole window as one span.
        times = np.sort(np.append(spec.windows, spec.windows.min()))
    elif by_instants and throughout:
        times = np.repeat(times, 2)
    # As for `tube`, the times end with `t1` once more.
    problem = problem.at_times(np.append(times, times[-1]))
    return problem.asking(output=spec.entries, throughout=throughout, with_ts=True)


def counted(spec: Spec, problem: Problem) -> np.ndarray:
    """For each of the boxes of such a problem, the parts whose windows hold it."""
    times = np.asarray(problem.times)[:-1]
    spans = (times[:-1], times[1:]) if problem.query.throughout else (times, times)
    return spec.holds(*spans)


def by_row(spec: Spec, boxes: Interval) -> tuple[Any, Any]:
    """The lower and upper bounds on each part's least entry. What is undefined is unbounded."""
    ends = (boxes.lower, -np.inf), (boxes.upper, np.inf)
    lower, upper = (spec.by_part(np.where(np.isnan(x), whole, x)) for x, whole in ends)
    return lower, upper


def judged(spec: Spec, problem: Problem, boxes: Interval) -> tuple[Any, Any]:
    """Bounds on the margin of every run, for each part."""
    lower, upper = (spec.over_time(x, counted(spec, problem)) for x in by_row(spec, boxes))
    return lower, upper
