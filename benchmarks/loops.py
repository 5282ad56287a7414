"""The library's own loop beside `jax.vmap(diffeqsolve)` with plain Tsit5, on laub-loomis.

A single trajectory goes through `diffeqsolve` here too, with the library's rules for its steps.
With adaptive steps, diffrax gets the loosest tolerance at which it errs no more than we do.
"""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax.posing import pose

from .batches import case
from .report import table
from .timing import warm

COUNT, T1, STEPS = 1024, 2.0, 40
TILE, BOXES, ONE = f"{COUNT:,} trajectories", f"{COUNT:,} boxes", "one trajectory"


def _faces(own, other, extreme):
    """One bound's speeds. `extreme` picks the product that pushes it outward."""

    def times(i, j):
        return extreme(own[i] * own[j], own[i] * other[j])

    return [
        1.4 * own[2] - 0.9 * own[0],
        2.5 * own[4] - 1.5 * own[1],
        0.6 * own[6] - 0.8 * times(2, 1),
        2 - 1.3 * times(3, 2),
        0.7 * own[0] - times(4, 3),
        0.3 * own[0] - 3.1 * own[5],
        1.8 * own[5] - 1.5 * times(6, 1),
    ]


def _embedding(y):
    """Of laub-loomis: the speeds of the lower bounds and then the upper ones."""
    return jnp.stack(_faces(y[:7], y[7:], jnp.maximum) + _faces(y[7:], y[:7], jnp.minimum))


def ours(what, steps):
    model, boxes, _ = case("laub-loomis")
    boxes, integrator = boxes[:COUNT], tira.Integrator(steps=steps)
    if what == BOXES:

        def bounds():
            box = model.reach(x0=boxes, t1=T1, method=tira.Embedding(), integrator=integrator).box
            return np.hstack([box.lower, box.upper])

        return bounds
    problem = pose(model.system, model.x0, None, 0, T1, model.args, integrator).problem
    flow = jax.jit(lambda x: replace(problem, tiled=what == TILE).flow(x, problem.p.center))
    starts = boxes.center if what == TILE else boxes.center[0]
    return lambda: flow(starts)


def plain(what, steps, rtol):
    model, boxes, _ = case("laub-loomis")
    boxes = boxes[:COUNT]

    def rate(t, y, _):
        if what == BOXES:
            return _embedding(y)
        return model.system.f(t, y, None, *model.args)

    def solve(y0):
        pid = diffrax.PIDController(rtol=rtol, atol=rtol / 1000)
        return diffrax.diffeqsolve(
            diffrax.ODETerm(rate), diffrax.Tsit5(), 0.0, T1, T1 / steps if steps else None, y0,
            stepsize_controller=diffrax.ConstantStepSize() if steps else pid, throw=False,
        ).ys[0]  # fmt: skip

    starts = jnp.hstack([boxes.lower, boxes.upper]) if what == BOXES else boxes.center
    run, starts = (jax.jit(solve), starts[0]) if what == ONE else (jax.jit(jax.vmap(solve)), starts)
    return lambda: run(starts)


def _ratio(what, steps):
    exact = plain(what, None, 1e-14)()

    def error(call):
        return float(np.max(np.abs(call() - exact)) / np.max(np.abs(exact)))

    own = ours(what, steps)
    for rtol in 10.0 ** -np.arange(6, 13.5, 0.5):
        other = plain(what, steps, rtol)
        if steps or error(other) <= error(own):
            break
    fast, slow = warm(own, other)
    return f"{slow / fast:.1f}"


def run():
    rows = ((what, _ratio(what, STEPS), _ratio(what, None)) for what in (TILE, BOXES, ONE))
    table("loops", ["work", f"{STEPS} equal steps", "adaptive"], rows)
