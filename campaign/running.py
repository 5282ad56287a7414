"""Share the structures between processes, and gather their trials."""

from __future__ import annotations

import multiprocessing
import sys
import time
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from typing import NamedTuple

import jax

from . import hybrid
from .judging import Trial, try_structure
from .library import METHODS
from .report import describe
from .structures import Structure, generator
from .systems import draw_system


class Task(NamedTuple):
    structure: Structure | hybrid.Structure
    systems: Sequence[int]
    methods: Sequence[str] | None
    """By default, those whose turn it is."""
    most_methods: int | None = None


def run(tasks: Sequence[Task], jobs: int) -> tuple[list[Trial], list[float]]:
    trials, errors = [], []
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(jobs, spawn) if jobs > 1 else nullcontext() as pool:
        for found, own_errors in (pool.map if pool else map)(_perform, tasks):
            trials += found
            errors += own_errors
    return trials, errors


def _methods(task: Task) -> list[str]:
    s = task.structure
    names = task.methods or [name for name, entry in METHODS.items() if entry.takes_turn(s)]
    names = [name for name in names if name in METHODS and METHODS[name].can_run(s)]
    # The first stays: it is `Embedding`, which applies to everything and compiles soonest.
    others = generator(s.seed, s.name, "methods").permutation(names[1:]).tolist()
    return [*names[:1], *others][: task.most_methods]


def _perform(task: Task) -> tuple[list[Trial], list[float]]:
    s, started = task.structure, time.process_time()
    if isinstance(s, hybrid.Structure):
        named = [name for name in hybrid.METHODS if name in (task.methods or hybrid.METHODS)]
        trials, errors = hybrid.try_structure(s, task.systems, named[: task.most_methods]), []
    else:
        systems = [draw_system(s, index) for index in task.systems]
        with jax.enable_x64():
            trials, errors = try_structure(s, systems, {k: METHODS[k] for k in _methods(task)})
    # Nothing that was compiled for one structure serves the next.
    jax.clear_caches()
    lines = [
        f"{s.name}: {len(task.systems)} systems, {sum(trial.boxes for trial in trials)} boxes, "
        f"{sum(trial.escaped for trial in trials)} escapes, "
        f"{time.process_time() - started:.0f} CPU seconds",
        *(f"  {describe(trial)}" for trial in trials if trial.note),
    ]
    print("\n".join(lines), file=sys.stderr, flush=True)
    return trials, errors
