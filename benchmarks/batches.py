"""`reach` on 32,768 boxes beside immrax and C, and the memory of a large grid."""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import models

from . import in_c, peer
from .report import table
from .timing import duration, fresh, peak_bytes, timed, warm

BOXES, STEPS = 32_768, 10


def _scattered(center, spread, radius):
    centers = center + spread * np.random.default_rng(0).uniform(-1, 1, (BOXES, len(center)))
    return tira.Interval(centers - radius, centers + radius)


def case(name):
    """The model, its boxes and the horizon."""
    model = models.get(name)
    if name == "laub-loomis":
        return model, _scattered(np.asarray(model.x0.center), 0.05, 0.01), 0.5
    if name == "vehicle":
        return model, tira.Grid(model.x0, 32).cells(), 0.3
    return model, _scattered(np.zeros(12), 0.3, 0.01), 0.1


def ours(name):
    model, boxes, t1 = case(name)
    options = dict(
        x0=boxes, t1=t1, method=tira.Embedding(), integrator=tira.Integrator(steps=STEPS)
    )
    return lambda: model.reach(**options).box


def theirs(name):
    model, boxes, t1 = case(name)
    solve = peer.natural_embedding(model, t1, STEPS)
    return lambda: solve(boxes)


def _first_call(make, name):
    return timed(make(name))[0]


def _speed(name):
    first = duration(fresh(_first_call, ours, name))
    if not peer.HAS_IMMRAX:
        return name, duration(*warm(ours(name))), "", "", first, ""
    mine, other = ours(name), theirs(name)
    other_first, (lower, upper) = timed(other)
    assert np.max(mine().width - (upper - lower)) < 1e-12, "the boxes are not as tight"
    fast, slow = warm(mine, other, rounds=1 if name == "quadrotor" else 7)
    return name, duration(fast), duration(slow), f"{slow / fast:.1f}", first, duration(other_first)


def _memory():
    model = models.traffic()
    grid = tira.Grid(model.x0, (250, 200, 200))
    seconds, result = timed(lambda: model.reach(x0=grid, integrator=tira.Integrator(steps=STEPS)))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    beyond = peak_bytes() - size
    memory = f"{beyond / 1e6:.0f} MB for the process beyond the result's {size / 1e6:.0f}"
    return f"{grid.size:,} cells of traffic", f"{duration(seconds)}, and {memory}"


def _baseline():
    model, boxes, t1 = case("laub-loomis")
    options = dict(t1=t1, method=tira.Embedding(), integrator=tira.Integrator(steps=STEPS))
    staged = jax.jit(lambda x0: model.reach(x0=x0, throw=False, **options).box)
    mine, other = ours("laub-loomis"), lambda: in_c.laub_loomis(boxes, t1, STEPS)
    fast, fastest, jitted = warm(mine, other, lambda: staged(boxes), rounds=25)
    assert np.max(np.abs(mine().upper - other()[1])) < 1e-12, "the boxes differ"
    ratio = f"{fast / fastest:.1f} times as long"
    yield "laub-loomis; in plain C", f"{duration(fast)}; {duration(fastest)}: {ratio}"
    yield "laub-loomis under `jit`", duration(jitted)


def _forced(t, x, p):
    """Smooth and quick, but stiff where `p[0]` is large and escaping where `p[1]` is."""
    return [-p[0] * (x[0] - jnp.cos(x[1])), 1 + p[1] * x[1] ** 2, x[0] - x[2]]


def _stragglers():
    system, boxes = tira.ContinuousSystem(_forced), _scattered(np.zeros(3), 0.5, 0.01)
    inputs = np.tile([1.0, 0.0], (3, BOXES, 1))
    inputs[1, BOXES // 2, 0], inputs[2, ::100, 1] = 5000, 10
    options = dict(t1=1.0, method=tira.Embedding(), throw=False)
    calls = [lambda p=p: tira.reach(system, boxes, p, **options) for p in inputs]
    times = "; ".join(map(duration, warm(*calls)))
    return "adaptive steps: all easy; one stiff; one in 100 escapes", times


def run():
    head = ["system", "warm", "immrax", "ratio", "first call", "immrax's"]
    table("batches", head, (fresh(_speed, x) for x in ("laub-loomis", "vehicle", "quadrotor")))
    rows = [*(_baseline() if in_c.COMPILER else ()), _stragglers(), fresh(_memory)]
    table("throughput", ["work", "time"], rows)
