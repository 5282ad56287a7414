"""The default on grids of systems that rotate, and the price of a proof for a batch."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax import models

from . import batches
from .report import table
from .timing import duration, fresh, timed, warm

CELLS, SAMPLED, HORIZON = 100, 37, 2.0
"""The cells along each axis, and one in how many is simulated."""
ROTATING = {
    "van-der-pol": (lambda t, x, p: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], [-2, -2.5], [2, 2.5]),
    "pendulum": (lambda t, x, p: [x[1], -9.81 * jnp.sin(x[0]) - 0.2 * x[1]], [-2, -3], [2, 3]),
    "lotka-volterra": (lambda t, x, p: [x[0] * (1.5 - x[1]), x[1] * (x[0] - 3)], [1, 0.5], [5, 3]),
}


def _hull_widths(f, cells):
    """From a mesh of 5 by 5 runs in each cell."""
    mesh = np.array(list(itertools.product(np.linspace(0, 1, 5), repeat=2)))[:, None]
    starts = np.asarray(cells.lower + mesh * cells.width).T
    rate = jax.jit(lambda t, y: jnp.ravel(jnp.array(f(t, y.reshape(2, -1), None))))
    run = solve_ivp(rate, (0, HORIZON), starts.ravel(), "DOP853", rtol=1e-11, atol=1e-13)
    return np.ptp(run.y[:, -1].reshape(starts.shape), axis=-1).T


def _rotating(name):
    f, *ends = ROTATING[name]
    system, grid = tira.ContinuousSystem(f), tira.Grid(tira.Interval(*ends), CELLS)
    options = {"method": tira.Embedding()}, {}, {"validated": True}
    calls = [lambda o=o: tira.reach(system, grid, t1=HORIZON, **o).box.width for o in options]
    first, widths = zip(*map(timed, calls), strict=True)
    times, hulls = warm(*calls, rounds=4), _hull_widths(f, grid.cells()[::SAMPLED])
    loose = (np.median(np.max(width[::SAMPLED] / hulls, 1)) for width in widths)
    shown = (f"{x:.3g} in {duration(time)}" for x, time in zip(loose, times, strict=True))
    firsts = "; ".join(f"{seconds:.1f}" for seconds in first) + " s"
    return name, *shown, firsts, f"{np.max(widths[1] / widths[0]):.3f}"


def _proved(name):
    if name == "traffic":
        model = models.traffic()
        boxes, t1 = tira.Grid(model.x0, 32), model.t1
    else:
        model, boxes, t1 = batches.case(name)
    calls = [lambda v=v: model.reach(x0=boxes, t1=t1, validated=v) for v in (False, True)]
    (plain, proved), (fast, slow) = (call() for call in calls), warm(*calls, rounds=2)
    wider = f"{np.max(proved.box.width / plain.box.width):.3f}"
    return name, duration(fast), duration(slow), wider


def run():
    head = ["system", "`Embedding()`", "the default", "`validated=True`", "first calls"]
    rows = (fresh(_rotating, name) for name in ROTATING)
    table("rotating", [*head, "widest cell of the default over `Embedding`'s"], rows)
    head = [f"{batches.BOXES:,} boxes", "the default", "`validated=True`", "widest ratio"]
    table("proved", head, (fresh(_proved, x) for x in ("traffic", "vehicle", "laub-loomis")))
