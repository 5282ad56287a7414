"""Second derivatives, and slopes as `jacobian_bounds` gives them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn

import tira_jax as tira
from tests.arithmetic.sampling import boxes, curvature_bounds, joined, points

KNOTS = np.array([-1.0, 0, 1])


def test_second_derivatives_hold_every_difference_of_the_first():
    functions = {
        "smooth": lambda x: jnp.tanh(x[0] * x[1]) + jnp.sqrt(x[0]) / (1 + x[1] ** 2),
        "norm": jnp.linalg.norm,
        "kinks": lambda x: [jnp.maximum(x[0] ** 2, x[1]), nn.elu(x[0]), jnp.abs(x[0]) * x[1]],
        "sinc": lambda x: jnp.sinc(x[0]),
        "interp": lambda x: jnp.interp(x[0], KNOTS, KNOTS**2),
        "scan": lambda x: lax.fori_loop(0, 400, lambda i, c: c + jnp.tanh(c) * x[1] / 400, x[0]),
    }
    box, u, v = boxes(2), np.array([1, 0.5]), np.array([1.0, 0])
    function, _ = joined(functions, box.lower[0])
    bounds = jax.jit(jax.vmap(lambda x: curvature_bounds(function, x, u, v)))(box)
    slope = jax.jit(jax.vmap(jax.vmap(lambda x: jax.jvp(function, (x,), (u,))[1])))
    x = points(box)
    moved = np.where(v > 0, np.roll(x, 1, axis=1), x)
    step = (moved - x)[..., :1]
    with np.errstate(all="ignore"):
        change = np.asarray(slope(moved)) - np.asarray(slope(x))
        quotient = np.where((abs(step) > 1e-3) & np.isfinite(change), change / step, np.nan)
    lower, upper = np.asarray(bounds.lower)[:, None], np.asarray(bounds.upper)[:, None]
    assert (np.isnan(quotient) | (lower - 1e-8 <= quotient) & (quotient <= upper + 1e-8)).all()


def test_second_derivatives_are_infinite_across_kinks_and_only_there():
    def function(x):
        kinked = [nn.relu(x), jnp.abs(x), jnp.where(x > 0, x, 0), jnp.interp(x, KNOTS, KNOTS**2)]
        return jnp.stack([*kinked, jnp.floor(x), x**3, jnp.where(x > 0, x**2, 0)])

    box = tira.Interval([-0.5, 0.25], [0.5, 0.5])
    found = curvature_bounds(function, box, np.ones(2), np.ones(2))
    np.testing.assert_array_equal(found.lower.T, [[*[-np.inf] * 5, -3, 0], [*[0] * 5, 1.5, 2]])
    np.testing.assert_array_equal(found.upper.T, [[*[np.inf] * 5, 3, 2], [*[0] * 5, 3, 2]])


@pytest.mark.parametrize("n", [3, 40])
def test_jacobian_bounds_of_small_and_large_systems(n):
    def f(t, x, p):
        return jnp.abs(jnp.roll(x, 1)) + t * x**2 + p[0] * jnp.floor(x[0]) * (np.arange(n) == 2)

    x, p = tira.Interval(-np.ones(n), 2 * np.ones(n)), tira.Interval([1], [2])
    for_x, for_p = tira.jacobian_bounds(tira.ContinuousSystem(f), tira.Interval(0, 1), x, p)
    ring = np.roll(np.eye(n), 1, axis=0)
    lower, upper = -ring - 2 * np.eye(n), ring + 4 * np.eye(n)
    lower[2, 0], upper[2, 0] = -np.inf, np.inf
    np.testing.assert_array_equal([for_x.lower, for_x.upper], [lower, upper])
    np.testing.assert_array_equal(
        [for_p.lower, for_p.upper], np.outer([-1, 2], np.arange(n) == 2)[..., None]
    )
