"""Right answers for the built-in models, and a simulator that shares no code with the library."""

import itertools
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

from tira_jax import Interval, Status, models

HULLS = {
    "traffic": ([150.0, 158.4981, 67.6162], [247.5480, 266.2260, 198.4981]),
    "unicycle": ([0.514184, -0.350650, 0.087301], [2.190428, 1.868941, 1.112699]),
    "protein": ([0, 0], [1.068746, 1.184115]),
    "time-varying": ([-0.944265, -1.287431, 1.058936], [24.426230, 18.137666, 17.158138]),
    "building": (
        [17.595, 18.155, 18.605, 19.45, 17.31, 18.44],
        [20.224, 20.675, 21.126, 22.026, 20.677, 21.124],
    ),
    "oscillator": ([-1.383093, -0.839072], [0, 0.544021]),
    "van-der-pol": ([1.799978, 0.847974], [1.904171, 1.283937]),
}
"""The hulls of the end states under constant inputs, rounded to the digits shown."""

TRAFFIC_GROWTH_BOUND = ([111.8533, 130.5538, 50.5538], [276.3984, 300.3203, 220.3203])
TRAFFIC_SAMPLED_DATA = ([90.7499, 127.1774, 36.2955], [306.7982, 297.5467, 229.8188])
"""What TIRA's methods give on the three links, from the global Jacobian bounds."""

TRAFFIC_99_START = ([100, 80, 80, 90, 90], [220, 192.5787, 192.5787, 193.1447, 193.1447])
"""The first five states of the hull on 99 links."""

UNDERFLOW = float(np.finfo("float32").tiny / np.finfo("float32").eps)
"""A state of exactly zero may be off by this much."""


def bounds(box):
    """An `Interval`, or a pair of bounds, as one NumPy array with the lower bounds first."""
    return np.array((box.lower, box.upper) if isinstance(box, Interval) else box, float)


def assert_contains(outer, inner, tolerance=1e-6):
    """Up to `tolerance` times each state's own size in `inner`. No other state lends it slack."""
    outer, inner = bounds(outer), bounds(inner)
    assert np.isfinite(outer).all(), f"{outer} is not finite, as a failed box is not"
    assert np.isfinite(inner).all(), f"{inner} is not finite"
    slack = tolerance * np.abs(inner).max(0) + UNDERFLOW
    assert (outer[0] <= inner[0] + slack).all(), f"{outer} misses part of {inner}"
    assert (outer[1] >= inner[1] - slack).all(), f"{outer} misses part of {inner}"


def assert_contains_or_fails_with(result, inner, statuses=(), tolerance=1e-6):
    """A failed box is the whole space and contains anything, so only `statuses` may be failures."""
    if result.ok:
        assert_contains(result.box, inner, tolerance)
    else:
        assert Status(int(result.status)) in statuses
        assert (result.box.lower == -np.inf).all() and (result.box.upper == np.inf).all()


def assert_same(box, expected, tolerance=1e-6):
    assert_contains(box, expected, tolerance)
    assert_contains(expected, box, tolerance)


def looseness(box, hull):
    """The largest ratio of widths, over the states that have one."""
    widths, least = np.diff(bounds(box), axis=0)[0], np.diff(bounds(hull), axis=0)[0]
    return (widths[least > 0] / least[least > 0]).max(initial=1)


@cache
def _on_many(f):
    def field(t, x, p, args):
        return jnp.asarray(f(t, x, p, *args), float).reshape(x.shape)

    return jax.jit(jax.vmap(field, (None, 0, 0, None)))


def simulate(model, states, inputs, solver="DOP853"):
    """The end states from `states`, of shape `(count, n)`, by SciPy.

    `inputs` has shape `(spans, count, m)`, and each row is held for an equal part of the time.
    A map takes the rows in turn, one a step.
    """
    f, x = _on_many(model.system.f), np.array(states, float)
    if model.system.discrete:
        for t, p in zip(range(model.t0, model.t1), itertools.cycle(inputs)):
            x = np.asarray(f(t, x, p, model.args))
        return x
    edges = np.linspace(model.t0, model.t1, len(inputs) + 1)
    size = np.abs(x).max(0)
    atol = np.tile(1e-11 * np.where(size > 0, size, size.max() or 1), len(x))
    for span, p in zip(itertools.pairwise(edges), inputs, strict=True):

        def rate(t, y, p=p, shape=x.shape):
            return np.asarray(f(np.float64(t), y.reshape(shape), p, model.args)).ravel()

        with np.errstate(all="ignore"):  # A step that is then rejected may overflow.
            solution = solve_ivp(rate, span, x.ravel(), solver, rtol=1e-10, atol=atol)
        assert solution.success, solution.message
        x = solution.y[:, -1].reshape(x.shape)
    return x


def simulated_hull(model, switching=False, count=48, **options):
    """The hull of end states from corners and inner points. Every sound box contains it."""
    random = np.random.default_rng(0)
    x0 = bounds(model.x0)
    p = np.zeros((2, 0)) if model.p is None else bounds(model.p)
    n, size = x0.shape[1], x0.shape[1] + p.shape[1]
    if size <= 6:
        corners = np.array(list(itertools.product([0.0, 1.0], repeat=size)))
    else:
        corners = np.vstack([np.zeros(size), np.ones(size), random.integers(2, size=(62, size))])
    fractions = np.vstack([corners, random.uniform(size=(count, size))])
    shares = fractions[None, :, n:]
    if switching:
        shares = random.integers(2, size=(6, *shares.shape[1:]))
    states = x0[0] + fractions[:, :n] * (x0[1] - x0[0])
    ends = simulate(model, states, p[0] + shares * (p[1] - p[0]), **options)
    return np.array([ends.min(0), ends.max(0)])


@cache
def known_states(name, switching=False):
    """The widest box known to be reached by a built-in model."""
    if name in HULLS and not switching:
        return bounds(HULLS[name])
    return simulated_hull(models.get(name), switching)
