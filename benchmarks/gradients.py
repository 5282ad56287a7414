"""The value and gradient of the total width of 1,024 boxes, beside the value alone and immrax.

The gradient is by the bounds of every cell, and by a gain on each component of `f`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import models

from . import peer
from .batches import STEPS, case
from .report import table
from .timing import duration, fresh, timed, warm

CELLS = 1024


def _case(name):
    if name == "van-der-pol":
        model = models.van_der_pol()
        return model, tira.Grid(model.x0, 32).cells(), 0.5
    model, boxes, t1 = case(name)
    return model, boxes[:: len(boxes) // CELLS], t1


def _scaled(model, gains):
    return lambda t, x, p, *args: gains * model.system.f(t, x, p, *args)


def ours(model, t1, steps):
    options = dict(t1=t1, method=tira.Embedding(), integrator=tira.Integrator(steps=steps))

    def width(boxes, gains):
        system = tira.ContinuousSystem(_scaled(model, gains))
        return tira.reach(system, boxes, args=model.args, throw=False, **options).box.width.sum()

    return width


def theirs(model, t1, steps):
    def width(boxes, gains):
        lower, upper = peer.natural_embedding(model, t1, steps, _scaled(model, gains))(boxes)
        return (upper - lower).sum()

    return width


def _row(name, steps):
    model, boxes, t1 = _case(name)
    inputs = jax.tree.map(jnp.asarray, boxes), jnp.ones(boxes.shape[1])

    def call(function):
        compiled = jax.jit(function)
        return lambda: compiled(*inputs)

    width = ours(model, t1, steps)
    calls = [call(width), call(jax.value_and_grad(width, (0, 1)))]
    first, (_, (_, slopes)) = timed(calls[1])
    value, both = warm(*calls, rounds=15)
    row = name, steps or "adaptive", duration(value), duration(both), duration(first)
    if not (steps and peer.HAS_IMMRAX):
        return *row, ""
    other = call(jax.value_and_grad(theirs(model, t1, steps), (0, 1)))
    (slow,), expected = warm(other, rounds=3), other()[1][1]
    assert np.abs(slopes - expected).max() < 1e-10 * np.abs(expected).max(), "the gradients differ"
    return *row, duration(slow)


def run():
    head = ["system", "steps", "value", "with gradient", "first call", "immrax"]
    cases = [
        (x, steps) for x in ("laub-loomis", "vehicle", "van-der-pol") for steps in (STEPS, None)
    ]
    table("gradients", head, (fresh(_row, *case) for case in cases))
