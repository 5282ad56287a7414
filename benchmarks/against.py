"""This checkout beside an earlier commit: `python -m benchmarks.against [COMMIT]`.

Each runs in a process of its own, and they take turns.
"""

import multiprocessing
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from .timing import duration, table, timed

RELEASE = "b7ca6ea"
ROOT = Path(__file__).parent.parent
ROUNDS = 9


@cache
def _call(name, boxes, steps, default):
    # The library is imported here, after the worker has chosen which.
    import tira_jax as tira

    from .batches import case

    options = {"integrator": tira.Integrator(steps=steps)}
    options["method"] = None if default else tira.Embedding()
    if boxes:
        model, options["x0"], options["t1"] = case(name)
    else:
        model = tira.models.get(name)
    return lambda: model.reach(throw=False, **options).box


def _seconds(*problem):
    return timed(_call(*problem))[0]


def _import_from(folder):
    sys.path.insert(0, folder)
    import tira_jax

    assert Path(tira_jax.__file__).is_relative_to(folder), "the library was imported too early"


def _side_by_side(workers, *problem):
    first, *warm = (
        [worker.submit(_seconds, *problem).result() for worker in workers]
        for _ in range(1 + (3 if problem[:3] == ("quadrotor", True, None) else ROUNDS))
    )
    now, then = (min(column) for column in zip(*warm, strict=True))
    gain = f"{now / then:.2f}" if problem[1] else f"{(now - then) * 1e3:.1f} ms"
    return duration(now), duration(then), gain, *map(duration, first)


def run(commit=RELEASE):
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        archive = subprocess.check_output(["git", "archive", commit, "tira_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        spawn = multiprocessing.get_context("spawn")
        workers = [
            stack.enter_context(ProcessPoolExecutor(1, spawn, _import_from, (str(path),)))
            for path in (ROOT, folder)
        ]
        table(
            f"32,768 boxes, beside {commit}",
            ["system", "steps", "warm", commit, "ratio", "first call", commit],
            (
                (name, steps or "adaptive", *_side_by_side(workers, name, True, steps, False))
                for name in ("laub-loomis", "vehicle", "quadrotor")
                for steps in (10, None)
            ),
        )
        table(
            f"One box, beside {commit}",
            ["system", "method", "warm", commit, "gain", "first call", commit],
            (
                (name, method, *_side_by_side(workers, name, False, None, method == "default"))
                for name in ("oscillator", "van-der-pol", "unicycle", "traffic")
                for method in ("Embedding", "default")
            ),
        )


if __name__ == "__main__":
    run(*sys.argv[1:])
