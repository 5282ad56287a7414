"""Linear bounds hold at every sampled point of a zonotope, and are as narrow as theory says."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import nn

from tests.arithmetic.differential import BOUNDS, linear_bounds
from tests.arithmetic.sampling import program_of
from tests.arithmetic.test_compositions import OPERATIONS, STEP, composition, defined
from tira_jax import Interval


def bounds_of(function, centers, generators):
    program = program_of(function, jax.ShapeDtypeStruct(centers.shape[1:], centers.dtype))
    bounds = jax.vmap(lambda c, g: linear_bounds(program, c, g))
    return jax.device_get(jax.jit(bounds)(centers, generators))


def check(function, seed=0, keep=lambda y: y):
    random = np.random.default_rng(seed)
    centers = random.normal(size=(60, 3)) * 1.5
    centers[::3], centers[1::6] = abs(centers[::3]), np.round(centers[1::6])
    generators = random.normal(size=(60, 3, 4)) * random.choice([0, 1e-7, 0.01, 0.2, 1], (60, 1, 1))
    weights = np.clip(random.uniform(-1.5, 1.5, (200, 4)), -1, 1)
    offsets = weights @ generators.transpose(0, 2, 1)

    def flat(x):
        return function(x).ravel()

    value, matrix, error = bounds_of(flat, centers, generators)
    y = keep(np.asarray(jax.jit(jax.vmap(jax.vmap(flat)))(centers[:, None] + offsets)))
    with np.errstate(invalid="ignore"):
        line = value[:, None] + offsets @ matrix.transpose(0, 2, 1)
        outside = abs(y - line) > error[:, None] + 1e-8 * (1 + abs(y))
    assert not (outside & np.isfinite(y)).any(), np.argwhere(outside & np.isfinite(y))[:3]
    return error


def check_composition(steps, seed):
    check(composition(steps), seed, defined)


@settings(max_examples=2, phases=[Phase.generate])
@given(st.lists(STEP, min_size=5, max_size=5), st.integers(0, 999))
def test_random_compositions(steps, seed):
    check_composition(steps, seed)


@pytest.mark.slow
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_on_arguments_that_have_errors(name):
    check_composition([("sin", 0, 0, 0), ("abs", 2, 0, 0), ("affine", 1, 0, 0), (name, 0, 1, 3)], 0)


def test_a_deep_network_of_every_activation():
    random = np.random.default_rng(0)
    activations = [nn.relu, jnp.tanh, nn.leaky_relu, nn.sigmoid, nn.elu, nn.hard_tanh]
    layers = [random.normal(size=(6, 6 if k else 3)) / 2 for k in range(len(activations))]

    def network(x):
        for weights, activation in zip(layers, activations, strict=True):
            x = activation(weights @ x + 0.1)
        return x

    assert np.isfinite(check(network)).all()


def test_taylor_models_at_an_index_that_the_box_decides_or_not():
    def picked(x):
        return x[x[:2].argmax()][None] * 3

    program = program_of(picked, jax.ShapeDtypeStruct((3,), float))
    for lower, hull in (([2.5, 1, 0], [7.5, 9]), ([1.5, 1, 0], [3, 9])):
        box = BOUNDS["taylor"](picked, program, Interval(lower, [3, 2, 1]))
        assert box.lower[0] <= max(hull[0], 4.5) and hull[1] <= box.upper[0]
        assert hull[0] - 1e-9 < box.lower[0] and box.upper[0] < hull[1] + 1e-9


def test_the_bands_are_the_narrowest():
    def functions(x):
        kinks = [nn.relu(x), abs(x), nn.leaky_relu(x, 0.25), jnp.where(x < 0, 0, x)]
        return jnp.concatenate([*kinks, x**2, jnp.tanh(x), nn.sigmoid(x), 3 * x - x])

    _, matrix, error = bounds_of(functions, np.array([[0.5]]), np.array([[[1.5]]]))
    x = np.linspace(-1, 2, 30001)
    y = np.asarray(jax.vmap(functions)(x[:, None]))
    chords = (y[-1] - y[0]) / 3
    np.testing.assert_allclose(matrix.ravel(), chords, atol=1e-12)
    np.testing.assert_allclose(error[0], np.ptp(y - chords * x[:, None], axis=0) / 2, atol=1e-8)


def test_the_errors_of_a_layer_cancel_in_later_ones():
    def network(x):
        twice = np.ones((2, 1)) @ nn.relu(x)
        return np.array([[1.0, -1.0]]) @ twice

    assert bounds_of(network, np.zeros((1, 1)), np.ones((1, 1, 1))).error == 0
