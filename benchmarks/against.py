"""This checkout beside an earlier commit: `python -m benchmarks.against [COMMIT]`.

Each runs in a process of its own, and they take turns. `--only` picks the rows whose names hold a
word, and `--controllers` names the folder of the networks, as for `benchmarks.controllers`.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np

from .report import table
from .timing import timed

RELEASE = "b7ca6ea"
ROOT = Path(__file__).parent.parent
ROUNDS, SECONDS = 9, 10
"""Warm calls are repeated so often, or until they have taken so long."""
ROWS = [
    *(f"batch {name} 10" for name in ("laub-loomis", "vehicle", "quadrotor")),
    *(f"batch {name} adaptive" for name in ("laub-loomis", "vehicle", "quadrotor")),
    *(f"Embedding {name}" for name in ("oscillator", "van-der-pol", "unicycle", "traffic")),
    *(f"default {name}" for name in "oscillator van-der-pol unicycle traffic protein".split()),
    *(f"default {name}" for name in "time-varying building laub-loomis tunnel-diode".split()),
    *(f"default {name}" for name in "quadrotor vehicle dcdc aircraft".split()),
    *(f"{method} van-der-pol" for method in ("TaylorModel", "tube", "refine", "verify")),
    *(f"{method} laub-loomis" for method in ("TaylorModel", "Zonotope", "refine", "verify")),
    *(f"{method} traffic 99" for method in ("MixedMonotone", "GrowthBound", "SampledData")),
    *("Embedding traffic 10001", "falsification traffic", "falsification traffic 99",
    "refine coupled-van-der-pol", "gradient van-der-pol", "training pendulum",
    *(f"synthesis {name}" for name in ("dcdc", "vehicle", "aircraft"))),
]  # fmt: skip
IN_THE_MANUAL = (
    "default", "batch laub-loomis", "batch vehicle", "falsification traffic 99", "refine coupled",
    "SampledData traffic 99", "training", "synthesis",
)  # fmt: skip
LOOPS = [f"{job} {name}" for job in ("loop", "proof") for name in ("pendulum", "acc", "tora")]
MARGINS = {"van-der-pol": lambda t, x: 2.75 - x[1], "laub-loomis": lambda t, x: 4.5 - x[3]}


@cache
def _call(row, folder):
    """A function that does a row's work, and returns the widths of its boxes if it has any.

    A controller counts as narrower the more cells it wins.
    """
    # The library is imported here, after the worker has chosen which.
    import equinox as eqx
    import jax

    import tira_jax as tira

    from . import batches, competition_loops

    job, name, *size = row.split()
    if job in ("loop", "proof"):
        given = competition_loops.arguments(folder, name)
        if job == "loop":
            return lambda: tira.reach(**given).box.width
        ((margin, during),) = competition_loops.CASES[name].margins
        options = dict(margin=margin, during=during, progress=False)
        return lambda: np.diff(tira.verify(**given, **options).margin)
    if job == "synthesis":
        model = tira.models.CONTROL_MODELS[name]()
        return lambda: 1 / model.solve(model.abstract()).winning.sum()
    if job == "training":
        from examples import pendulum

        network = pendulum.network(0)
        state = pendulum.OPTIMISER.init(eqx.filter(network, eqx.is_array))
        arguments = network, state, *pendulum.partition(None)
        return lambda: jax.block_until_ready(pendulum.update(*arguments)) and None
    if job == "batch":
        (model, x0, t1), steps = batches.case(name), None if size == ["adaptive"] else int(*size)
        options = dict(
            x0=x0, t1=t1, method=tira.Embedding(), integrator=tira.Integrator(steps=steps)
        )
        return lambda: model.reach(throw=False, **options).box.width
    model = tira.models.traffic(int(*size)) if size else tira.models.get(name)
    if job == "gradient":

        def width(x0):
            return model.reach(x0=x0, t1=0.5, method=tira.Embedding()).box.width.sum()

        gradient, cells = jax.jit(jax.grad(width)), tira.Grid(model.x0, 32).cells()
        return lambda: gradient(cells).upper
    if job == "tube":
        ts = np.linspace(0, model.t1, 21)
        return lambda: tira.tube(model.system, model.x0, ts=ts).boxes.width
    if job == "refine":
        return lambda: tira.refine(**model.arguments, progress=False).outer.width
    if job == "verify":
        options = dict(margin=MARGINS[name], progress=False)
        return lambda: np.diff(tira.verify(**model.arguments, **options).margin)
    method = getattr(tira, job, lambda: None)()
    if job == "falsification":
        method = tira.SampledData(tira.FalsifiedSensitivity(key=0))
    return lambda: model.reach(method=method, throw=False).box.width


def _measure(row, folder):
    seconds, widths = timed(_call(row, folder))
    return seconds, None if widths is None else np.asarray(widths)


def _import_from(folder):
    sys.path.insert(0, folder)
    import tira_jax

    assert Path(tira_jax.__file__).is_relative_to(folder), "the library was imported too early"


def _side_by_side(workers, row, folder):
    def both():
        return zip(*(w.submit(_measure, row, folder).result() for w in workers), strict=True)

    (first, (ours, theirs)), warm = both(), []
    while len(warm) < 2 or (len(warm) < ROUNDS and np.sum(warm) < SECONDS):
        warm.append(next(both()))
    now, then = np.min(warm, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        # A proof gives a state that never moves the width of an underflow.
        same = ours is not None and (ours == theirs) | (theirs == 0) & (ours < 1e-100)
        wider = "" if ours is None else f"{np.where(same, 1, ours / theirs).max():.3f}"
    return row, wider, f"{now / then:.2f}", f"{first[0] / first[1]:.2f}"


def run(commit=RELEASE, only=IN_THE_MANUAL, networks=None):
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.check_output(
            ["git", "archive", commit, "tira_jax", "examples"], cwd=ROOT
        )
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        spawn = multiprocessing.get_context("spawn")
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, spawn, _import_from, (str(path),)))
            for path in (ROOT, folder)
        ]
        rows = [row for row in ROWS + LOOPS * bool(networks) if any(word in row for word in only)]
        head = ["work", "widest state", "warm", "first call"]
        table("against", head, (_side_by_side(workers, row, networks) for row in rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit", nargs="?", default=RELEASE)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--controllers")
    options = parser.parse_args()
    run(options.commit, options.only, options.controllers)
