"""Generated networks, and a simulator of closed loops that shares no code with the library."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from tests.cases import bounds
from tira_jax import Interval

X0 = Interval([0.5, -0.1], [0.7, 0.1])


def pendulum(t, x, p, u):
    return jnp.array([x[1], jnp.sin(x[0]) + u[0] + p.sum()])


class Stabiliser(eqx.Module):
    """A linear feedback that holds the pendulum up, disturbed by a random network."""

    network: eqx.nn.MLP

    def __init__(self, activation=jax.nn.relu, seed=0, depth=3):
        self.network = eqx.nn.MLP(2, 1, 12, depth, activation, key=jax.random.key(seed))

    def __call__(self, x):
        return 3 * self.network(3 * x) - 4 * x[0] - 2 * x[1]


def starts(box, count=40):
    lower, upper = bounds(box)
    corners = list(itertools.product([0, 1], repeat=len(lower)))
    fractions = np.vstack([corners, np.random.default_rng(0).uniform(size=(count, len(lower)))])
    return lower + fractions * (upper - lower)


def simulate(f, controller, x, times, samples=None, wind=0.0):
    """The states at `times`. The control is held from each of `samples`, or else never.

    The input switches at random between `-wind` and `wind`.
    """
    control = jax.jit(jax.vmap(controller))
    field, random = jax.jit(jax.vmap(f, (None, 0, 0, 0))), np.random.default_rng(0)
    edges, found, held = np.union1d([0, *times], [] if samples is None else samples), {0: x}, None
    steady = wind * np.resize([1.0, -1.0, 0.0], (len(x), 1))
    for start, end in itertools.pairwise(edges):
        held = control(x) if samples is not None and start in samples else held
        p = np.where(steady == 0, wind * random.choice([-1, 1], (len(x), 1)), steady)

        def rate(t, y, held=held, p=p, shape=x.shape):
            y = y.reshape(shape)
            return np.ravel(field(np.float64(t), y, p, control(y) if held is None else held))

        x = solve_ivp(rate, (start, end), x.ravel(), rtol=1e-10, atol=1e-12).y[:, -1]
        found[end] = x = x.reshape(found[0].shape)
    return np.array([found[t] for t in times])


def hull(states):
    """Over the runs, which are the last axis but one."""
    return np.array([states.min(-2), states.max(-2)])
