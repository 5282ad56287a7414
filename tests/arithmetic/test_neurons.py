"""Taylor models through networks, against their values in long doubles."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tira_jax.arithmetic.taylor import neurons
from tira_jax.arithmetic.taylor.model import TaylorArray
from tira_jax.arithmetic.taylor.space import Space

RULES = {
    "relu": (neurons.rectified, lambda x: np.maximum(x, 0)),
    "tanh": (lambda given: neurons.squashed(given, False), np.tanh),
    "logistic": (lambda given: neurons.squashed(given, True), lambda x: (1 + np.tanh(x / 2)) / 2),
}


def _values(x, z, w):
    monomials = np.prod(z[:, None] ** x.space.exponents, -1)
    return np.hstack([monomials, w]).astype(np.longdouble) @ np.asarray(x.terms)[..., 0].T


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize(
    ("order", "dtype"),
    [(2, "float64")]
    + [pytest.param(k, x, marks=pytest.mark.slow) for k, x in [(1, "f4"), (2, "f4"), (3, "f8")]],
)
def test_an_activation_is_enclosed_on_ranges_of_every_size(name, order, dtype):
    random, space, count = np.random.default_rng(0), Space(2, order, 2, 1), 4000
    terms = random.normal(size=(count, space.size)) * 10 ** random.uniform(-9, 2, (count, 1))
    terms[:, 3:] *= 10 ** random.uniform(-4, 0, (count, 1))
    terms[:, 0] += random.normal(size=count) * 10 ** random.uniform(-6, 1.5, count)
    radius = np.abs(terms[:, 1]) * 10 ** random.uniform(-6, -1, count)
    x = TaylorArray(jnp.asarray(terms[..., None], dtype), jnp.asarray(radius, dtype), space)
    links = np.array([[0.5, 0.25, -0.25], [0.5, -0.125, 0.375]], dtype)
    rule, exact = RULES[name]
    y = jax.jit(lambda x: rule(neurons.Inputs.of(x, links)))(x)
    z, v, own = (np.clip(random.uniform(-1.5, 1.5, (300, k)), -1, 1) for k in (2, 3, 1))
    true = exact(_values(x, z, v @ links.T) + own * np.asarray(x.radius))
    errors = np.abs(true - _values(y, z, v @ links.T)).max(0)
    assert (errors <= np.asarray(y.radius)).all()
    plain = errors > 1e4 * np.finfo(dtype).eps * (1 + np.abs(terms).sum(1))
    assert np.median(errors[plain] / np.asarray(y.radius)[plain]) > 0.4


def test_a_parabola_errs_a_quarter_as_much_as_a_chord():
    def error(order):
        space = Space(1, order, 0, 1)
        x = TaylorArray(jnp.eye(1, space.size, 1)[..., None], jnp.zeros(1), space)
        return neurons.rectified(neurons.Inputs.of(x, None)).radius[0]

    assert (error(1), error(2)) == pytest.approx((1 / 4, 1 / 16))


@pytest.mark.slow
@pytest.mark.parametrize("activation", [jax.nn.relu, jnp.tanh, jax.nn.sigmoid, jax.nn.softplus])
def test_a_network_is_never_wider_than_plain_intervals(activation):
    random = np.random.default_rng(1)
    first, second, third, last = (random.normal(size=s) for s in [(9, 2), (9, 9), (9, 9), (2, 9)])

    def network(x):
        hidden = activation(first @ x + 0.3)
        # A matrix from the right, and a connection that skips a layer.
        return jnp.tanh(last @ (activation(third @ activation(hidden @ second)) + hidden) / 9)

    system = tira.DiscreteSystem(lambda t, x, p: network(x))
    for radius in (1e-3, 0.1, 1, 30):
        box = tira.Interval([0.2 - radius] * 2, [0.2 + radius] * 2)
        found, plain = (
            tira.reach(system, box, method=tira.TaylorModel(2)).box,
            tira.enclose(network)(box),
        )
        values = jax.vmap(network)(random.uniform(box.lower, box.upper, (2000, 2)))
        assert (found.lower <= values).all() and (values <= found.upper).all()
        assert (found.width <= plain.width + 1e-9).all()
        assert radius > 0.01 or (found.width < 1.1 * np.ptp(values, axis=0)).all()
