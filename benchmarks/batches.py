"""`reach` on 32,768 boxes beside immrax and C, and the memory of a large grid."""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import models

from . import in_c, peer
from .timing import duration, fresh, peak_bytes, table, timed, warm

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
        return name, duration(*warm(ours(name))), "", "", first, "", ""
    mine, other = ours(name), theirs(name)
    fast, slow = warm(mine, other, rounds=2 if name == "quadrotor" else 7)
    box, (lower, upper) = mine(), other()
    wider = float(np.max(box.width - (upper - lower)))
    other_first = duration(fresh(_first_call, theirs, name))
    return (
        name,
        duration(fast),
        duration(slow),
        f"{slow / fast:.1f}",
        first,
        other_first,
        f"{wider:.0e}",
    )


def _memory():
    model = models.traffic()
    grid = tira.Grid(model.x0, (250, 200, 200))
    seconds, result = timed(lambda: model.reach(x0=grid, integrator=tira.Integrator(steps=STEPS)))
    size = sum(leaf.nbytes for leaf in jax.tree.leaves(result))
    beyond = peak_bytes() - size
    return f"{grid.size:,}", duration(seconds), f"{size / 1e6:.0f} MB", f"{beyond / 1e6:.0f} MB"


def _baseline():
    model, boxes, t1 = case("laub-loomis")
    options = dict(t1=t1, method=tira.Embedding(), integrator=tira.Integrator(steps=STEPS))
    staged = jax.jit(lambda x0: model.reach(x0=x0, throw=False, **options).box)
    mine, other = ours("laub-loomis"), lambda: in_c.laub_loomis(boxes, t1, STEPS)
    fast, fastest, jitted = warm(mine, other, lambda: staged(boxes), rounds=25)
    gap = float(np.max(np.abs(mine().upper - other()[1])))
    return (
        duration(fast),
        duration(fastest),
        f"{fast / fastest:.2f}",
        f"{gap:.0e}",
        duration(jitted),
    )


def _forced(t, x, p):
    """Smooth and quick, but stiff where `p[0]` is large and escaping where `p[1]` is."""
    return [-p[0] * (x[0] - jnp.cos(x[1])), 1 + p[1] * x[1] ** 2, x[0] - x[2]]


def _stragglers():
    system, boxes = tira.ContinuousSystem(_forced), _scattered(np.zeros(3), 0.5, 0.01)
    inputs = np.tile([1.0, 0.0], (3, BOXES, 1))
    inputs[1, BOXES // 2, 0], inputs[2, ::100, 1] = 5000, 10
    options = dict(t1=1.0, method=tira.Embedding(), throw=False)
    calls = [lambda p=p: tira.reach(system, boxes, p, **options) for p in inputs]
    alone = warm(lambda: tira.reach(system, boxes[BOXES // 2], inputs[1, BOXES // 2], **options))
    return map(duration, warm(*calls) + alone)


def run():
    table(
        f"{BOXES:,} boxes, {STEPS} Tsit5 steps",
        ["system", "warm", "immrax", "ratio", "first call", "immrax", "most added width"],
        map(_speed, ["laub-loomis", "vehicle", "quadrotor"]),
    )
    if in_c.COMPILER:
        head = ["warm", "in C", "ratio", "largest difference", "under jit"]
        table("laub-loomis beside plain C", head, [_baseline()])
    table(
        f"{BOXES:,} boxes, adaptive steps",
        ["all easy", "one stiff", "one in 100 escapes", "the stiff box alone"],
        [_stragglers()],
    )
    table(
        "A grid on traffic-3",
        ["cells", "first call", "result", "peak of the process beyond it"],
        [fresh(_memory)],
    )
