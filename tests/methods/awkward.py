"""Planar systems that have tripped methods up. They share one `f`, so a method compiles once."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tests.cases import bounds, simulated_hull
from tira_jax.models import Model

# For each: the field, x0's bounds, the input's radius and the horizon.
SYSTEMS = {
    "time-varying": (
        lambda t, x, y, p: (jnp.sin(3 * t) * y + p, t * x * y),
        ([0.5, -0.2], [0.8, 0.3], 0.1, 1.5),
    ),
    "kinks": (
        lambda t, x, y, p: (p - abs(y), jnp.maximum(x, 0) - y),
        ([-0.3, -0.2], [0.8, 0.3], 0.1, 2),
    ),
    "jump": (
        lambda t, x, y, p: (1 + p, jnp.where((x > 1) & (y > 0.9), 1.0, 0)),
        ([0, 0], [0.01, 1], 0, 2),
    ),
    "jump-on-the-diagonal": (
        lambda t, x, y, p: (jnp.where(x > 1, 3.0, 1) + p, -y),
        ([0, 0], [0.01, 0.1], 0, 2),
    ),
    "pulse": (
        lambda t, x, y, p: (0.0, jnp.where(abs(t - 1.3) < 0.01, 50 * x * y, 0)),
        ([-1, -1], [1, 2], 0, 2),
    ),
    "near-a-pole": (lambda t, x, y, p: (1 / y + p, y / 10), ([0, 0.05], [0.1, 1], 0.1, 1)),
    "badly-scaled": (
        lambda t, x, y, p: (1e-15 * y - x, 1e6 * p - 5e14 * x - y),
        ([1e-9, 1e6], [2e-9, 2e6], 0.1, 2),
    ),
    "stiff": (lambda t, x, y, p: (200 * (y - x) + p, -x), ([0, 0], [1, 0.2], 0.1, 0.5)),
    "reversed-axes": (
        lambda t, x, y, p: (-x - y**3 - p, -x / 2 - y),
        ([0, -0.5], [1, 0.2], 0.3, 1),
    ),
    "bilinear": (lambda t, x, y, p: (p * y - x, p * p - x * y), ([-0.5, -0.5], [1, 0.2], 1, 0.5)),
    "one-point": (lambda t, x, y, p: (y, p - x * x), ([0.3, 0.1], [0.3, 0.1], 0, 1)),
    "no-time": (lambda t, x, y, p: (y, p), ([0.3, 0.1], [0.5, 0.2], 0.1, 0)),
}


def _chosen(t, x, p, number):
    value = jnp.zeros(2)
    for k, (field, _) in enumerate(SYSTEMS.values()):
        value = jnp.where(number == k, jnp.array(field(t, x[0], x[1], p[0])), value)
    return value


def model(name, constant_input=False):
    lower, upper, radius, horizon = SYSTEMS[name][1]
    system = tira.ContinuousSystem(_chosen, constant_input=constant_input)
    x0, p = tira.Interval(lower, upper), tira.Interval([-radius], [radius])
    return Model(system, x0, p, 0.0, float(horizon), (jnp.array(list(SYSTEMS).index(name)),))


@cache
def reached(name, switching):
    """A box of states that are reached, with constant inputs or with switching ones too."""
    if name == "pulse":  # SciPy steps over it.
        return np.array([[-1, -np.e], [1, 2 * np.e]])
    if name == "no-time":
        return bounds(model(name).x0)
    hull = simulated_hull(model(name), switching, count=8)
    both = np.vstack([hull, reached(name, False)]) if switching else hull
    return np.array([both.min(0), both.max(0)])
