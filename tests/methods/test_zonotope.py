"""`Zonotope` on plain systems."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import HULLS, assert_contains, assert_same, looseness, simulated_hull
from tests.methods import awkward
from tira_jax import Interval, models

slow = pytest.mark.slow


def test_a_rotation_does_not_wrap():
    assert_same(models.get("oscillator").reach(method=tira.Zonotope()).box, HULLS["oscillator"])


@slow
@pytest.mark.parametrize("name", awkward.SYSTEMS)
@pytest.mark.parametrize("varying", [False, True])
def test_awkward_systems(name, varying):
    result = awkward.model(name, not varying).reach(method=tira.Zonotope())
    assert_contains(result.box, awkward.reached(name, varying))


@slow
@pytest.mark.parametrize("name", HULLS)
def test_the_models(name):
    result = models.get(name).reach(method=tira.Zonotope(pieces=16))
    assert_contains(result.box, HULLS[name])


@slow
def test_an_input_that_varies_is_followed_around_a_rotation():
    system = tira.ContinuousSystem(lambda t, x, p: jnp.array([x[1], p[0] - x[0]]))
    result = tira.reach(
        system, [0.0, 0.0], Interval([-1], [1]), t1=2 * np.pi, method=tira.Zonotope()
    )
    # The integral of |sin| over a period.
    assert_contains(result.box, [[-4, -4], [4, 4]])
    assert looseness(result.box, [[-4, -4], [4, 4]]) < 1.1


def test_the_excess_is_of_second_order_and_pieces_cut_it():
    system = tira.DiscreteSystem(lambda t, x, p: x * x - x)
    radii = np.array([[0.02], [0.01], [0.4]])
    x0 = Interval(1 - radii, 1 + radii)
    whole, split = (tira.reach(system, x0, method=tira.Zonotope(pieces=k)).box for k in (1, 4))
    least = x0.lower**2 - x0.lower
    np.testing.assert_allclose(least - whole.lower, radii**2, 1e-9)
    np.testing.assert_allclose(least - split.lower, (radii / np.array([[1], [1], [4]])) ** 2, 1e-9)


@slow
@pytest.mark.parametrize("activation", [jax.nn.relu, jnp.tanh])
@pytest.mark.parametrize("kind", [tira.ContinuousSystem, tira.DiscreteSystem])
def test_neural_dynamics_by_default(activation, kind):
    network = eqx.nn.MLP(2, 2, 48, 2, activation, key=jax.random.key(1))

    def field(t, x, p):
        return network(x) + 0.8 * jnp.array([x[1], -x[0]])

    model = models.Model(kind(field), Interval([0.8, -0.2], [1.2, 0.2]), None, 0, 8)
    box, hull = model.reach().box, simulated_hull(model)
    assert_contains(box, hull)
    assert looseness(box, hull) < 1.3


@slow
def test_leaving_the_domain_is_reported():
    system = tira.ContinuousSystem(lambda t, x, p: p - jnp.sqrt(x))
    result = tira.reach(
        system, [0.01], Interval([-1], [0]), t1=1, method=tira.Zonotope(), throw=False
    )
    assert result.status == tira.Status.OUT_OF_DOMAIN


def test_options_are_checked():
    with pytest.raises(ValueError, match="power of two"):
        tira.Zonotope(pieces=3)
    with pytest.raises(tira.NotApplicableError, match="Embedding"):
        models.traffic(999).reach(method=tira.Zonotope())
