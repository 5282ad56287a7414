"""The default of `reach`, in float32, on textbook models that it was not developed on.

The reference is the hull of runs by SciPy in float64. It lies inside the exact box, so the
looseness beside it can only be too large. A row for each goes to standard output, and what each
result that misses the mark printed goes to standard error.
"""

import argparse
import itertools
import sys
import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

from docs.pages import line
from tira_jax import ClosedLoop, DiscreteSystem, Status

from .report import table
from .textbook_models import MODELS
from .timing import duration

TIGHT, SLOW, THIN, SEGMENTS = 1.5, 20, 1e-5, 64


class Simulator:
    """Many runs in one solve. A run is a row in [0, 1]: its start, then each segment's input."""

    def __init__(self, model):
        system = model.system
        self.discrete, self.sampled = (isinstance(system, k) for k in (DiscreteSystem, ClosedLoop))
        self.f = jax.jit(jax.vmap(system.f, (None, 0, 0, 0)[: 3 + self.sampled]))
        self.control = jax.jit(jax.vmap(system.controller)) if self.sampled else None
        self.n, self.m = len(model.x0.lower), 0 if model.p is None else len(model.p.lower)
        self.varying = self.m > 0 and not system.constant_input
        if self.discrete:
            self.hold, segments = 1, int(model.t1)
        elif self.sampled:
            self.hold = 4 if self.varying else 1
            segments = self.hold * round(model.t1 / float(system.period))
        else:
            self.hold, segments = 1, SEGMENTS if self.varying else 1
        self.times = np.linspace(0, model.t1, segments + 1)
        boxes = [model.x0] + [model.p] * (segments if self.varying else self.m > 0)
        self.lower = np.concatenate([box.lower for box in boxes])
        self.upper = np.concatenate([box.upper for box in boxes])

    def __call__(self, runs, rtol, atol):
        points = self.lower + runs * (self.upper - self.lower)
        x, held = points[:, : self.n], ()
        for k, span in enumerate(itertools.pairwise(self.times)):
            p = points[:, self.n + k * self.varying * self.m :][:, : self.m]
            if self.sampled and k % self.hold == 0:
                held = (self.control(x),)
            if self.discrete:
                x = np.asarray(self.f(k, x, p))
            else:
                x = self.flow(span, x, (jax.device_put(p), *held), rtol, atol)
        return x

    def flow(self, span, x, inputs, rtol, atol):
        length = span[1] - span[0]

        def slope(s, y):
            return length * np.ravel(self.f(span[0] + s * length, y.reshape(x.shape), *inputs))

        # LSODA bounds the error of the worst run, and the runs make a banded Jacobian.
        options = {"lband": self.n - 1, "uband": self.n - 1, "rtol": rtol, "t_eval": [1]}
        atol = np.broadcast_to(atol, x.shape).ravel()
        solution = solve_ivp(slope, (0, 1), x.ravel(), "LSODA", atol=atol, **options)
        if not solution.success:
            raise RuntimeError(f"the reference failed: {solution.message}")
        return solution.y.reshape(x.shape)


def reference(model, rtol=1e-10):
    """The lower and upper ends of the hull of simulated end states."""
    simulate, rng = Simulator(model), np.random.default_rng(0)
    n, free = simulate.n, simulate.n + simulate.m
    corners = np.array(list(itertools.product([0.0, 1.0], repeat=free)))
    edges = corners[rng.integers(len(corners), size=200)]
    edges[np.arange(200), rng.integers(free, size=200)] = rng.random(200)
    runs = np.concatenate([corners, edges, rng.random((50, free))])
    if simulate.varying:
        runs = np.hstack([runs[:, :n], np.tile(runs[:, n:], len(simulate.times) - 1)])
    atol = rtol / 10 * np.abs(simulate(runs[-4:], 1e-6, 1e-15)).max(0)
    ends = simulate(runs, rtol, atol)
    if simulate.varying:
        # From the best run for each face, go to the corner that finite differences point to.
        states, signs = np.tile(np.arange(n), 2), np.repeat([-1, 1], n)
        best, size = runs[(signs * ends[:, states]).argmax(0)], runs.shape[1]
        for _ in range(3):
            nudged = best[:, None] + 1e-3 * np.eye(size + 1, size, -1)
            moved = simulate(nudged.reshape(-1, size), 100 * rtol, 100 * atol)
            moved = moved.reshape(2 * n, size + 1, n)[np.arange(2 * n), :, states]
            last, best = best, (signs[:, None] * (moved[:, 1:] - moved[:, :1]) > 0).astype(float)
            if (last == best).all():
                break
            ends = np.concatenate([ends, simulate(best, rtol, atol)])
    return ends.min(0), ends.max(0)


def measure(name):
    """A row of the table, whether the box is validated, tight and sound, and the seconds."""
    with jax.enable_x64(True):
        lower, upper = reference(MODELS[name]())
    with jax.enable_x64(False):
        model, start = MODELS[name](), time.perf_counter()
        try:
            result = jax.block_until_ready(model.reach(throw=False))
        except Exception as error:
            seconds = time.perf_counter() - start
            print(f"{name}: {error!r}\n", file=sys.stderr)
            row = [name, len(lower), "", f"**{type(error).__name__}**", "", "", duration(seconds)]
            return row, False, seconds
        seconds, printed = time.perf_counter() - start, str(result)
    low, high = np.asarray(result.box.lower, float), np.asarray(result.box.upper, float)
    size = np.maximum(np.abs(lower), np.abs(upper))
    wide = upper - lower >= THIN * size
    sound = np.all((low <= lower + THIN * size) & (high >= upper - THIN * size))
    looseness = ((high - low)[wide] / (upper - lower)[wide]).max() if wide.any() else None
    status = Status(int(result.status))
    guarantee = result.guarantee.name if status == Status.OK else f"failed: {status.name}"
    # If every state is left out, the box must be as thin as they are.
    tight = np.all(high - low < THIN * size) if looseness is None else looseness <= TIGHT
    good = sound and tight and guarantee == "VALIDATED"
    if not good or seconds > SLOW:
        print(f"{name}:\n{printed}\nreference  {lower} to {upper}\n", file=sys.stderr)
    if not sound:
        guarantee += ", **UNSOUND: THE BOX MISSES A SIMULATED RUN**"
    figures = ["none" if x is None else f"{float(x):.3g}" for x in (looseness, result.looseness)]
    return [name, len(lower), result.method, guarantee, *figures, duration(seconds)], good, seconds


def run(names=()):
    names, rest, seconds = names or list(MODELS), [], []
    for name in names:
        row, good, spent = measure(name)
        print(line(row), flush=True)
        (seconds if good else rest).append(spent if good else [name, *row[3:5], row[-1]])
    times = (
        f"median {duration(np.median(seconds))}, most {duration(max(seconds))}" if seconds else ""
    )
    passed = [f"{len(seconds)} of {len(names)}", "VALIDATED", f"at most {TIGHT}", times]
    table("textbook", ["models", "result", "looseness", "first call"], [passed, *rest])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.textbook", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(MODELS))
    names = parser.parse_args().names
    if unknown := set(names) - set(MODELS):
        parser.error(f"no model {', '.join(sorted(unknown))}; choose from {', '.join(MODELS)}")
    run(names)


if __name__ == "__main__":
    main()
