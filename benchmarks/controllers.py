"""`verify` on the neural controllers of ARCH-COMP, with no method named, in float32.

A unit is as in `default.py`, for the plant alone. In a false variant every margin is lessened so
that one random start in ten breaks it. Some proofs are also run on the release, from git.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira

from .competition_loops import CASES, arguments, specification
from .report import Entry, enter, table
from .timing import duration, fresh, timed

RELEASE, ROOT = "b7ca6ea", Path(__file__).parents[1]
BESIDE_THE_RELEASE = "nav", "double-pendulum", "cartpole"
_SUBSTEPS = 20


def _started(folder, name):
    jax.config.update("jax_enable_x64", False)
    jnp.ones(1).block_until_ready()
    assert tira.verify
    return arguments(folder, name)


def _spent(call):
    start = time.process_time()
    seconds, found = timed(call)
    return seconds, time.process_time() - start, found


def _unit_and_tenth(folder, name):
    """Also the margin that one random start in ten falls below, by Runge and Kutta's method."""
    case, given, h = CASES[name], _started(folder, name), CASES[name].period / _SUBSTEPS
    control, x0 = given["system"].controller, given["x0"]

    def rate(x, u):
        return jnp.array(case.plant(0, x, jnp.zeros(1), u))

    term = diffrax.ODETerm(lambda t, x, u: rate(x, u))
    solve = partial(diffrax.diffeqsolve, term, diffrax.Tsit5(), 0, case.period, None, x0.center)
    options = dict(args=control(x0.center), stepsize_controller=diffrax.PIDController(1e-5, 1e-8))
    unit = timed(lambda: solve(**options).ys)[0]

    def substep(u, x, _):
        a = rate(x, u)
        b = rate(x + h / 2 * a, u)
        c = rate(x + h / 2 * b, u)
        return (x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c, u)),) * 2

    def period(x, _):
        return jax.lax.scan(partial(substep, control(x)), x, length=_SUBSTEPS)

    def least(x):
        states = jax.lax.scan(period, x, length=round(case.t1 / case.period))[1]
        states, found = jnp.vstack([x, states.reshape(-1, len(x))]), []
        for margin, during in case.margins:
            first, last = (round(t / h) for t in during or (0, case.t1))
            values = jax.vmap(lambda x, g=margin: jnp.asarray(g(0, x)))(states[first : last + 1])
            found.append(values.min())
        return jnp.array(found).min()

    starts = np.random.default_rng(1).uniform(x0.lower, x0.upper, (1000, len(x0)))
    margins = np.asarray(jax.jit(jax.vmap(least))(starts))
    # Runs that all settle at one point have one margin, and lessening it by that breaks nothing.
    return unit, float(max(np.quantile(margins, 0.1), 1.01 * margins.min()))


def _verified(folder, name):
    call = partial(tira.verify, **_started(folder, name), spec=specification(name), progress=False)
    first, cpu, found = _spent(call)
    told = found.verdict.name, found.guarantee.name, duration(first), duration(timed(call)[0])
    return Entry(name, *told, CASES[name].peers), found.pieces, first, cpu


def _refuted(folder, name, less):
    given, spec = _started(folder, name), specification(name, less)
    seconds, found = timed(partial(tira.verify, **given, spec=spec, progress=False))
    assert found.verdict is tira.Verdict.UNSAFE, found
    return seconds


def _as_released(folder, name):
    """In a process that has the release, which took one margin at a time."""
    given, method = _started(folder, name), tira.TaylorModel(2) if name == "nav" else None
    verify = partial(tira.verify, **given, method=method, progress=False)
    runs = [_spent(partial(verify, margin=g, during=window)) for g, window in CASES[name].margins]
    verdicts = " and ".join(dict.fromkeys(found.verdict.name for *_, found in runs))
    print(json.dumps([f"{verdicts}, {runs[0][2].guarantee.name}", sum(run[1] for run in runs)]))


def _beside_the_release(folder, spent):
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE, "tira_jax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for name in filter(spent.__contains__, BESIDE_THE_RELEASE):
            command = [sys.executable, "-m", __spec__.name, str(Path(folder).resolve()), name]
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            told, cpu = json.loads(subprocess.check_output(command, cwd=release, env=environment))
            yield name, duration(spent[name]), told, duration(cpu), f"{spent[name] / cpu:.2f}"


def run(folder):
    spent, entries = {}, []

    def row(name):
        unit, less = fresh(_unit_and_tenth, folder, name)
        entry, pieces, first, spent[name] = fresh(_verified, folder, name)
        entries.append(entry)
        seconds = fresh(_refuted, folder, name, less)
        return name, f"{pieces:,}", f"{first / unit:.1f}", f"{seconds / unit:.1f}"

    head = ["problem", "pieces", "first call, in units", "a false variant, in units"]
    table("controllers", head, map(row, CASES if folder else ()))
    head = ["problem", "CPU time", "the release's verdict", "its CPU time", "ratio"]
    table("controllers-released", head, _beside_the_release(folder, spent))
    enter(entries)


if __name__ == "__main__":
    _as_released(*sys.argv[1:])
