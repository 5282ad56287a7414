"""Errors are controlled in any units, and for states of any size."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import tira_jax as tira
from tests.cases import bounds
from tira_jax import Interval

slow = pytest.mark.slow
EMBEDDING = tira.Embedding()


def assert_holds(box, truth, rtol, method=EMBEDDING):
    """With no allowance inward, and `rtol` of each bound's own size outward. The default instead
    stops within 2% of the width."""
    box, truth = bounds(box), bounds(truth)
    assert (box[0] <= truth[0]).all() and (box[1] >= truth[1]).all(), f"{box} misses {truth}"
    if method is None:
        assert_allclose(box[1] - box[0], truth[1] - truth[0], rtol=0.02)
    else:
        assert_allclose(box, truth, rtol=rtol)


def natural(t, x, p):
    """One state starts at zero, one starts tiny and grows, and one decays through many decades."""
    return jnp.array([p[0] - 3 * x[0] + x[2], x[1] * (9 + x[0] - x[1]), (x[0] - 21) * x[2]])


def rescaled(t, x, p, states, inputs, time):
    return natural(t / time, x / states, p / inputs) * (states / time)


RESCALED = tira.ContinuousSystem(rescaled, constant_input=True)
NATURAL_X0 = np.array([[0, 2.0**-30, 1], [0, 2.0**-29, 1.125]])


def in_units(method, dtype, powers, integrator):
    states, inputs, time = np.split((2.0 ** np.array(powers)).astype(dtype), [3, 4])
    result = tira.reach(
        RESCALED,
        Interval(*NATURAL_X0.astype(dtype) * states),
        Interval(*np.array([[1], [1.0625]], dtype) * inputs),
        t1=1.5 * time[0],
        args=(states, inputs, time[0]),
        method=method,
        integrator=integrator,
    )
    return bounds(result.box) / states


METHODS = {
    "mixed": tira.MixedMonotone(),
    "monotone": tira.Monotone(),
    "growth": tira.GrowthBound(),
    "sampled": tira.SampledData(),
    "second-order": tira.SampledData(tira.SecondOrderSensitivity(2)),
    "quasi": tira.QuasiMonteCarlo(2),
    "zonotope": tira.Zonotope(),
    "taylor": tira.TaylorModel(2),
}


@pytest.mark.parametrize(("dtype", "most", "rtol"), [("float64", 40, 1e-7), ("float32", 20, 1e-3)])
@pytest.mark.parametrize(
    ("method", "solver"),
    [
        pytest.param(EMBEDDING, None, id="embedding"),
        pytest.param(EMBEDDING, diffrax.Kvaerno5(), id="implicit", marks=slow),
        *(pytest.param(method, None, id=name, marks=slow) for name, method in METHODS.items()),
    ],
)
@settings(max_examples=25)
@given(data=st.data())
def test_other_units_change_a_box_by_their_factors_alone(method, solver, dtype, most, rtol, data):
    power = st.integers(-most, most) | st.sampled_from([-most, most])
    powers, integrator = data.draw(st.tuples(*[power] * 5)), tira.Integrator(solver)
    box, plain = (in_units(method, dtype, k, integrator) for k in (powers, [0] * 5))
    size = np.abs(plain).max(0)
    assert_allclose(box / size, plain / size, atol=rtol)


@slow
@pytest.mark.parametrize(("dtype", "most"), [("float64", 40), ("float32", 20)])
def test_the_default_takes_other_units_too(dtype, most):
    powers = most * np.array([1, -1, 1, -1, 1])
    box, plain = (in_units(None, dtype, k, tira.Integrator()) for k in (powers, 0 * powers))
    assert (np.abs(box - plain) < 1e-3 * (plain[1] - plain[0])).all()


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 1e-3)])
def test_the_box_in_natural_units_is_the_hull(dtype, rtol):
    def end(x0, p):
        run = solve_ivp(
            lambda t, x: natural(t, x, [p]), (0, 1.5), x0, "DOP853", rtol=1e-13, atol=1e-40
        )
        return run.y[:, -1]

    hull = [end(NATURAL_X0[0], 1), end(NATURAL_X0[1], 1.0625)]
    assert_holds(in_units(EMBEDDING, dtype, [0] * 5, tira.Integrator()), hull, rtol)


DEFAULT_TOO = pytest.mark.parametrize("method", [EMBEDDING, pytest.param(None, marks=slow)])


@DEFAULT_TOO
def test_an_epidemic_in_float32(method):
    def epidemic(t, x, p):
        return [-0.5 * x[0] * x[1], 0.5 * x[0] * x[1] - 0.1 * x[1]]

    x0 = Interval(np.float32([1, 1e-8]), np.float32([1, 2e-8]))
    box = tira.reach(tira.ContinuousSystem(epidemic), x0, t1=30, method=method).box
    runs = (solve_ivp(epidemic, (0, 30), x, args=(0,), rtol=1e-12, atol=0) for x in bounds(x0))
    assert_holds(box[1:], [run.y[1:, -1] for run in runs], 3e-3, method)


@DEFAULT_TOO
def test_a_capacitor_in_si_units(method):
    system = tira.ContinuousSystem(lambda t, q, v: (v - q / 1e-12) / 1e3)
    box = tira.reach(system, [0.0], Interval([0.9], [1.1]), t1=2e-8, method=method).box
    assert_holds(box, np.array([[0.9e-12], [1.1e-12]]) * -np.expm1(-20), 1e-7, method)


@pytest.mark.parametrize(
    "method", [EMBEDDING, *(pytest.param(m, marks=slow) for m in (tira.SampledData(), None))]
)
def test_decay_through_many_decades(method):
    system = tira.ContinuousSystem(lambda t, x, p: p * x, constant_input=True)
    for t1, rtol in [(5, 1e-5), (50, 0.2)]:
        box = tira.reach(
            system, Interval([1], [2]), Interval([-11], [-2]), t1=t1, method=method
        ).box
        assert_holds(box, [[np.exp(-11 * t1)], [2 * np.exp(-2 * t1)]], rtol, method)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_a_state_that_underflows_and_returns_is_not_lost(dtype):
    system = tira.ContinuousSystem(lambda t, x, p: p * (t - 1) * x)
    x0, rate = Interval(*np.array([[1], [2]], dtype)), {"float32": 200.0, "float64": 1500.0}[dtype]
    box = tira.reach(system, x0, [rate], t1=2, method=EMBEDDING).box
    assert 0 <= box.lower[0] <= 1 and 2 <= box.upper[0] < np.inf


def test_a_long_chain_that_starts_at_rest():
    system = tira.ContinuousSystem(lambda t, x, p: jnp.append(p, x[:-1]) - x)
    box = tira.reach(system, np.zeros(40), Interval([1], [2]), t1=8, method=EMBEDDING).box
    assert_holds(box, gammainc(np.arange(1, 41), 8) * np.array([[1], [2]]), 1e-4)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_a_state_that_settles_at_the_rounding_of_its_rate(dtype):
    def spring(t, x, p):
        return [x[1], 9.81 - 7 * x[0] - 3 * x[1] - x[1] * abs(x[1]), 1 - jnp.exp(x[2])]

    x0 = np.array([0, 0, 1], dtype)
    box = tira.reach(tira.ContinuousSystem(spring), x0, t1=100, method=EMBEDDING).box
    assert_allclose(bounds(box), [[9.81 / 7, 0, 0]] * 2, atol=np.finfo(dtype).eps ** 0.5)


def test_rounding_that_feeds_back_on_its_state_does_not_widen_the_box():
    system = tira.ContinuousSystem(lambda t, x, p: [1 - jnp.exp(x[0]), x[0] - x[1]])
    x0 = np.array([1, 0], "float32")
    boxes = tira.reach(system, x0, ts=np.arange(100, 200, 20), method=EMBEDDING).boxes
    assert (boxes.lower <= 0).all() and (boxes.upper >= 0).all()
    assert boxes.width.max() < 100 * np.finfo("float32").eps


def test_a_fast_transient_from_rest_keeps_its_accuracy():
    system = tira.ContinuousSystem(lambda t, x, p: [3000 * (p[0] - x[0]), p[0] - x[0]])
    box = tira.reach(system, [0, 0], [1.0], t1=1, method=EMBEDDING).box
    assert_holds(box, [[1, 1 / 3000]] * 2, 1e-4)


@pytest.mark.parametrize("order", [0, *(pytest.param(k, marks=slow) for k in (1, 6))])
def test_a_seed_that_grows_early_in_a_long_horizon(order):
    def seeded(t, x, p):
        return [(p[0] * jnp.tanh(t) ** order + x[0]) * (1 - x[0]), 1 - x[0]]

    run = solve_ivp(seeded, (0, 60), [0, 0], "DOP853", args=([1e-9],), rtol=1e-13, atol=1e-40)
    box = tira.reach(tira.ContinuousSystem(seeded), [0, 0], [1e-9], t1=5000, method=EMBEDDING).box
    assert_holds(box[1:], [run.y[1:, -1]] * 2, 1e-6 if order < 6 else 1e-2)


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_stiff_state_that_has_died_out_does_not_hold_up_an_implicit_solver(dtype):
    system = tira.ContinuousSystem(lambda t, x, p: [-1e6 * x[0], 1e6 * x[0] - x[1]])
    x0, integrator = (
        Interval(*np.array([[1, 0], [2, 0]], dtype)),
        tira.Integrator(diffrax.Kvaerno5()),
    )
    box = tira.reach(system, x0, t1=10, method=EMBEDDING, integrator=integrator).box
    assert_holds(box[1:], np.array([[1], [2]]) * np.exp(-10) / (1 - 1e-6), 1e-3)
