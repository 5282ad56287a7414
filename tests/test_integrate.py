import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tira_jax import Integrator, Interval, Status

LOGISTIC = tira.ContinuousSystem(lambda t, x, p: jnp.cos(t) * x * (1 - x))


def logistic(x0, t):
    return 1 / (1 + (1 / x0 - 1) * np.exp(-np.sin(t)))


def embed(*args, **options):
    return tira.reach(*args, method=tira.Embedding(), **options)


@pytest.mark.parametrize("solver", [diffrax.Euler(), diffrax.Heun(), diffrax.Tsit5()])
def test_equal_steps_are_those_of_diffrax(solver):
    term = diffrax.ODETerm(lambda t, y, _: LOGISTIC.f(t, y, None))
    theirs = diffrax.diffeqsolve(term, solver, 0.5, 2.5, 0.5, jnp.array([0.2, 0.3])).ys[0]
    integrator = Integrator(solver, steps=4)
    box = embed(LOGISTIC, Interval([0.2], [0.3]), t0=0.5, t1=2.5, integrator=integrator).box
    assert_allclose([box.lower[0], box.upper[0]], theirs, rtol=1e-13)


@pytest.mark.parametrize(
    "integrator",
    [
        Integrator(steps=37),
        Integrator(diffrax.Dopri8()),
        Integrator(diffrax.Kvaerno5()),
        Integrator(diffrax.ReversibleHeun(), steps=4000),
    ],
)
@pytest.mark.slow
def test_solvers_at_output_times_on_a_batch(integrator):
    ts, x0 = np.array([0, 0.01, 0.02, 1.7, 1.7, 3]), np.array([[0.2], [0.6]])
    boxes = embed(LOGISTIC, x0, ts=ts, integrator=integrator).boxes
    assert boxes.shape == (2, 6, 1)
    assert_allclose(boxes.lower[..., 0], logistic(x0, ts), rtol=1e-6)


def test_no_time_passes():
    for integrator in (Integrator(), Integrator(steps=37)):
        assert embed(LOGISTIC, [0.2], t0=1, t1=1, integrator=integrator).box.upper == 0.2


@pytest.mark.parametrize(
    ("pulse", "area"),
    [
        (lambda t: jnp.where((t > 61.3) & (t < 61.4), 1, 0), 0.1),
        (lambda t: jnp.exp(-(((t - 61.3) / 0.05) ** 2)), 0.05 * np.sqrt(np.pi)),
    ],
)
def test_a_short_pulse_is_not_stepped_over(pulse, area):
    system = tira.ContinuousSystem(lambda t, x, p: [pulse(t)])
    assert_allclose(embed(system, [0], t1=100).box.upper, area, rtol=1e-5)


def test_tiny_units_keep_their_accuracy():
    system = tira.ContinuousSystem(lambda t, x, p: 5e9 * x * jnp.cos(x * 1e13))
    small = embed(system, [1e-15], t1=1e-9).box.upper
    plain = embed(tira.ContinuousSystem(lambda t, x, p: 5 * x * jnp.cos(x)), [1e-2], t1=1).box.upper
    assert_allclose(small * 1e13, plain, rtol=1e-7)


@pytest.mark.slow
def test_an_implicit_solver_finds_its_roots_to_the_tolerances_given():
    integrator = Integrator(diffrax.Kvaerno3(), rtol=0, atol=1e-8)
    box = embed(LOGISTIC, [0.2], t1=3, integrator=integrator).box
    assert_allclose(box.center, logistic(0.2, 3), atol=1e-6)
    assert box.contains([logistic(0.2, 3)]) and box.width < 1e-5


def test_running_out_of_steps():
    result = embed(LOGISTIC, [0.2], t1=100, integrator=Integrator(max_steps=10), throw=False)
    assert result.status == Status.MAX_STEPS and result.box.upper == np.inf


def test_steps_so_long_that_the_bounds_cross():
    system, integrator = (
        tira.ContinuousSystem(lambda t, x, p: -10 * x),
        Integrator(diffrax.Euler(), steps=1),
    )
    result = embed(system, Interval([1], [2]), t1=1, integrator=integrator, throw=False)
    assert result.status == Status.DIVERGED


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(solver=10), "steps="),
        (dict(solver=diffrax.Euler()), "steps=N"),
        (dict(solver=diffrax.SemiImplicitEuler(), steps=1), "one vector field"),
        (dict(steps=0), "positive integer"),
        (dict(steps=2.5), "positive integer"),
        (dict(rtol=-1), "negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Integrator(**options)
