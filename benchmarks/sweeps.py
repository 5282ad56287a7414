"""A sweep of 10^8 cells to disk, beside `reach` in memory. It needs 5 GB of temporary space."""

import tempfile

import tira_jax as tira
from tira_jax import models

from .report import table
from .timing import duration, fresh, peak_bytes, timed

OPTIONS = dict(t1=30.0, method=tira.Embedding(), integrator=tira.Integrator(steps=3))


def _in_memory():
    model = models.traffic()
    grid = tira.Grid(model.x0, (250, 200, 200))
    seconds = min(
        timed(lambda: tira.reach(model.system, grid, model.p, **OPTIONS))[0] for _ in "abc"
    )
    return grid.size, seconds, peak_bytes()


def _on_disk():
    model = models.traffic()
    grid = tira.Grid(model.x0, (500, 500, 400))
    with tempfile.TemporaryDirectory() as out:
        seconds, _ = timed(
            lambda: (
                tira.sweep(model.system, grid, model.p, out=out, progress=False, **OPTIONS).method
            )
        )
    return grid.size, seconds, peak_bytes()


def _row(name, measure):
    cells, seconds, memory = fresh(measure)
    rate = f"{cells / seconds / 1e6:.1f} million a second"
    return (
        f"{name}, {cells:,} cells, 3 steps",
        f"{duration(seconds)}: {rate}, in {memory / 1e9:.2f} GB",
    )


def run():
    cases = ("a warm `reach`", _in_memory), ("a first `sweep`", _on_disk)
    table("throughput", ["work", "time"], (_row(*case) for case in cases))
