import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tira_jax import Interval
from tira_jax.sensitivities.optimisers import on_unit_cube

LOOKAHEAD = optax.lookahead(optax.sgd(0.25), sync_period=2, slow_step_size=0.5)


def descend(optimiser, dtype, steps):
    """The points on the way from (0, 0) to the least distance from (0.4, 0.8)."""

    def loss(z):
        return jnp.sum((z - np.array([0.4, 0.8], dtype)) ** 2)

    def step(carry, _):
        carry = descent.step(*carry, *jax.value_and_grad(loss)(carry[0]), loss)
        return carry, carry[0]

    descent = on_unit_cube(optimiser, origin := jnp.zeros(2, dtype))
    return jax.lax.scan(step, (origin, descent.start), length=steps)[1]


def test_a_line_search_on_float32_points_under_x64():
    points = descend(optax.lbfgs(), np.float32, 3)
    assert points.dtype == np.float32
    assert_allclose(points[-1], [0.4, 0.8], rtol=1e-5)


@pytest.mark.parametrize("optimiser", [LOOKAHEAD, optax.chain(optax.clip(10), LOOKAHEAD)])
def test_lookahead_falls_back_to_its_slow_point(optimiser):
    # Each step halves the distance, and every second one ends halfway from the slow point.
    shares = np.array([1 / 2, 3 / 8, 11 / 16, 39 / 64])
    assert_allclose(descend(optimiser, np.float64, 4), np.outer(shares, [0.4, 0.8]))


def test_an_optimiser_that_needs_more_is_refused():
    with pytest.raises(TypeError, match="cannot take a step.*optax.adam"):
        descend(optax.lookahead(optax.lbfgs(), 2, 0.5), np.float64, 1)


@pytest.mark.slow
@pytest.mark.parametrize("optimiser", [optax.lbfgs(), LOOKAHEAD])
def test_falsify_in_float32(optimiser):
    system, box = tira.DiscreteSystem(lambda t, x, p: jnp.sin(x)), np.float32([[-1], [2]])
    bounds = Interval([[-1.0]], [[0.5]]), None
    found = tira.falsify(system, Interval(*box), None, bounds, key=0, optimiser=optimiser)
    assert found.found and found.sx.dtype == np.float32
    assert_allclose([found.sx[0, 0], np.cos(found.x0[0])], 1, atol=1e-2)
