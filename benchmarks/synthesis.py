"""Abstraction and game on SCOTS's three problems and two more, with closed-loop runs of each."""

import numpy as np

from tests.closed_loop import failures
from tira_jax import Embedding, models

from . import unsymmetric
from .report import table
from .timing import duration, fresh, peak_bytes, timed, warm

RUNS = 10_000
SCOTS = {
    "dcdc": ("593,089", "0.31 s"),
    "vehicle": ("48,018", "3.1 s"),
    "aircraft": ("2,135,056", "244 s, in 22 GB"),
}
"""Version 0.2, built with `-O3 -march=native`, on one thread of another machine."""


def _row(name):
    model = models.CONTROL_MODELS[name]()

    def solve():
        return model.solve(model.abstract())

    first, controller = timed(solve)
    memory = peak_bytes()
    again = timed(solve)[0] if first > 8 else warm(solve, rounds=5)[0]
    won = int(controller.winning.sum()) - (0 if model.target is None else np.sum(model.target))
    assert not failures(model, controller, RUNS)
    times = duration(again), duration(first), f"{memory / 1e9:.2f} GB"
    return name, f"{won:,}", *times, *SCOTS[name]


def _beside_embedding(name):
    model = unsymmetric.MODELS[name]()
    calls = [lambda m=m: model.solve(model.abstract(method=m)) for m in (None, Embedding())]
    ours, plain = (call() for call in calls)
    times = [timed(call)[0] for call in calls]
    won = (f"{int(controller.winning.sum()):,}" for controller in (ours, plain))
    assert not failures(model, ours, RUNS)
    return name, f"{model.grid.size:,}", *won, *map(duration, times)


def run():
    head = ["problem", "cells won", "warm", "first call", "memory", "SCOTS: cells", "SCOTS: time"]
    table("synthesis", head, (fresh(_row, name) for name in models.CONTROL_MODELS))
    head = ["problem", "cells", "won", "by `Embedding()`", "warm", "`Embedding()`"]
    table("unsymmetric", head, (fresh(_beside_embedding, name) for name in unsymmetric.MODELS))
