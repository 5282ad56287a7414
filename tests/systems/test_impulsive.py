"""Jumps at given times, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_contains, assert_same
from tira_jax import Interval

slow = pytest.mark.slow
X0, DOSE = Interval([1.0], [2.0]), Interval([0.5], [0.75])
METHODS = [
    tira.Zonotope(),
    pytest.param(tira.Embedding(), marks=slow),
    pytest.param(tira.TaylorModel(1), marks=slow),
    pytest.param(None, marks=slow),
]


def decay(t, x, p):
    return -x


def dose(t, x, p):
    return x + p


def level(t, period=0.1):
    doses = period * np.arange(1, int(t / period + 1e-9) + 1)
    return np.array([[1], [2]]) * np.exp(-t) + np.array([[0.5], [0.75]]) * np.exp(doses - t).sum()


@pytest.mark.parametrize("method", METHODS)
def test_the_state_at_a_jump_is_the_one_after_it(method):
    # In floating point, 3 * 0.1 is after 0.3.
    ts = [0, 0.05, 0.3, 0.3, 0.75]
    result = tira.reach(
        tira.ImpulsiveSystem(decay, dose, period=0.1), X0, DOSE, ts=ts, method=method
    )
    assert_same(result.boxes, np.stack([level(t) for t in ts], 1))


@slow
@pytest.mark.parametrize("method", [tira.Zonotope(), tira.TaylorModel(1)])
def test_a_tube_holds_both_sides_of_a_jump(method):
    system = tira.ImpulsiveSystem(decay, dose, times=[1.0])
    boxes = tira.tube(system, X0, DOSE, ts=[0.5, 1, 1.5], method=method).boxes
    first, second = [[1 / np.e], level(1, 1)[1]], [level(1.5, 1)[0], level(1, 1)[1]]
    assert_contains(boxes, np.stack([first, second], 1))
    assert_same(boxes, np.stack([first, second], 1), 0.05)


@slow
@pytest.mark.parametrize("method", [tira.Zonotope(), tira.TaylorModel(1)])
@pytest.mark.parametrize("constant", [False, True])
def test_a_jump_shares_only_a_constant_input_with_the_map(method, constant):
    plant = tira.DiscreteSystem(dose, constant_input=constant)
    system = tira.ImpulsiveSystem(plant, lambda t, x, p: x - p, period=1)
    spare = 0 if constant else 0.25
    assert_same(tira.reach(system, X0, DOSE, method=method).box, [[1 - spare], [2 + spare]])


@slow
@pytest.mark.parametrize("method", METHODS)
def test_a_jump_that_is_undefined_fails_alone(method):
    system = tira.ImpulsiveSystem(decay, lambda t, x, p: jnp.sqrt(x), times=[0.5])
    result = tira.reach(system, [[1.0], [-1.0]], t1=1, method=method, throw=False)
    assert result.status.tolist() == [tira.Status.OK, tira.Status.OUT_OF_DOMAIN]
    assert_same(result.box[0], [[np.exp(-0.75)]] * 2)


@slow
def test_the_times_of_the_jumps_have_derivatives():
    def highest(times, t1):
        system = tira.ImpulsiveSystem(decay, dose, times=times)
        return tira.reach(system, X0, DOSE, t1=t1, method=tira.Zonotope(), throw=False).box.upper[0]

    times = np.array([0.2, 0.7])
    both = jax.jit(jax.value_and_grad(highest, (0, 1)))
    value, (by_times, by_horizon) = both(times, 1.0)
    np.testing.assert_allclose(by_times, 0.75 * np.exp(times - 1), 1e-6)
    np.testing.assert_allclose(by_horizon, -value, 1e-6)
    # Times that are traced can be refused only as they run.
    assert both(times[::-1], 1.0)[0] == both(times * np.nan, 1.0)[0] == np.inf


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="Say when"):
        tira.ImpulsiveSystem(decay, dose)
    with pytest.raises(TypeError, match=r"jump\(t, x, p\)"):
        tira.reach(tira.ImpulsiveSystem(decay, lambda x: -x, period=1), X0, t1=1)
    with pytest.raises(ValueError, match="jump returned shape"):
        tira.reach(tira.ImpulsiveSystem(decay, lambda t, x, p: jnp.zeros(2), period=1), X0, t1=1)
