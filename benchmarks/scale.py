"""How time and memory grow with the states of a sparse system."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import models

from . import peer
from .report import table
from .timing import duration, fresh, peak_bytes, timed, warm

STEPS = 30
METHODS = ["Embedding", "MixedMonotone", "GrowthBound"]


def lattice(n):
    """Reaction and diffusion on a square torus."""
    side = math.isqrt(n)

    def f(t, x, p):
        u = x.reshape(side, side)
        around = sum(jnp.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return (0.2 * (around - 4 * u) + u * (1 - u) + p[0]).ravel()

    start = np.random.default_rng(0).uniform(0.2, 0.8, side**2)
    x0, p = tira.Interval(start, start + 0.05), tira.Interval([-0.01], [0.01])
    return models.Model(tira.ContinuousSystem(f), x0, p, t1=1.0)


def graph(n):
    """Neurons on a random graph with three edges for each, which are an argument."""
    rng = np.random.default_rng(0)

    def f(t, x, p, sources, targets, weights):
        return jax.ops.segment_sum(weights * jnp.tanh(x[sources]), targets, len(x)) - x

    start, edges = rng.uniform(-1, 1, n), rng.integers(0, n, (2, 3 * n))
    args = (*edges, rng.uniform(-0.3, 0.3, 3 * n))
    return models.Model(
        tira.ContinuousSystem(f), tira.Interval(start, start + 0.1), t1=1.0, args=args
    )


def mean_field(n):
    """Oscillators that each feel the mean of all the others."""

    def f(t, x, p):
        return jnp.mean(jnp.sin(x)) * jnp.cos(x) - jnp.mean(jnp.cos(x)) * jnp.sin(x) + p[0]

    start = np.random.default_rng(0).uniform(-1, 1, n)
    x0, p = tira.Interval(start, start + 0.05), tira.Interval([0.9], [1.1])
    return models.Model(tira.ContinuousSystem(f), x0, p, t1=1.0)


SYSTEMS = {
    "traffic": (models.traffic, 6),
    "lattice": (lattice, 5),
    "random graph": (graph, 5),
    "mean field": (mean_field, 5),
}


def measure(name, n, method):
    """The first call, a warm one, and the peak memory of the process."""
    model = SYSTEMS[name][0](n)
    options = dict(method=getattr(tira, method)(), integrator=tira.Integrator(steps=STEPS))
    first, _ = timed(lambda: model.reach(**options))
    again = min(timed(lambda: model.reach(**options))[0] for _ in range(1 if first > 8 else 3))
    return first, again, peak_bytes()


def _row(name, method):
    """The warm time at each size. The first call and the memory are of the largest."""
    powers = range(4, SYSTEMS[name][1] + 1)
    found = [fresh(measure, name, 10**power, method) for power in powers]
    times, (first, _, memory) = [duration(again) for _, again, _ in found], found[-1]
    return name, method, *[*times, ""][:3], duration(first), f"{memory / 1e9:.2f} GB"


def _beside_immrax():
    model = models.traffic(999)
    options = dict(method=tira.Embedding(), integrator=tira.Integrator(steps=STEPS))
    solve = peer.natural_embedding(model, model.t1, STEPS)
    times, box = (
        warm(lambda: model.reach(**options), lambda: solve(model.x0)),
        model.reach(**options).box,
    )
    np.testing.assert_allclose([box.lower, box.upper], solve(model.x0), 1e-10)
    return 999, "Embedding", *map(duration, times)


def run():
    if peer.HAS_IMMRAX:
        table("traffic", ["links", "method", "warm", "immrax"], [_beside_immrax()])
    head = ["system", "method", "10⁴ states", "10⁵", "10⁶", "first call", "memory"]
    table("scale", head, (_row(name, method) for name in SYSTEMS for method in METHODS))
