"""Abstraction and game on SCOTS's three problems and two more, with closed-loop runs of each."""

import numpy as np

from tests.closed_loop import failures
from tira_jax import Embedding, models

from . import unsymmetric
from .timing import duration, fresh, peak_bytes, table, timed, warm

RUNS = 10_000


def _row(name):
    model = models.CONTROL_MODELS[name]()

    def solve():
        return model.solve(model.abstract())

    first, controller = timed(solve)
    memory = peak_bytes()
    again = timed(solve)[0] if first > 8 else warm(solve, rounds=5)[0]
    goal = "" if model.target is None else f" (target: {np.sum(model.target):,})"
    won, missed = f"{int(controller.winning.sum()):,}{goal}", failures(model, controller, RUNS)
    return name, won, duration(again), duration(first), f"{memory / 1e9:.2f} GB", missed


def _beside_embedding(name):
    model = unsymmetric.MODELS[name]()
    calls = [lambda m=m: model.solve(model.abstract(method=m)) for m in (None, Embedding())]
    ours, plain = (call() for call in calls)
    times = [timed(call)[0] for call in calls]
    won = (f"{int(controller.winning.sum()):,}" for controller in (ours, plain))
    return name, f"{model.grid.size:,}", *won, *map(duration, times), failures(model, ours, RUNS)


def run():
    table(
        "Abstraction plus game",
        ["problem", "winning cells", "warm", "first call", "peak memory", f"failures in {RUNS:,}"],
        (fresh(_row, name) for name in models.CONTROL_MODELS),
    )
    table(
        "With no symmetry, beside Embedding()",
        ["problem", "cells", "won", "Embedding()", "warm", "Embedding()", f"failures in {RUNS:,}"],
        (fresh(_beside_embedding, name) for name in unsymmetric.MODELS),
    )
