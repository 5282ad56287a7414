"""Single trajectories and `sensitivity`, which go through `diffrax.diffeqsolve`."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tira_jax as tira
from tira_jax import Integrator, Status
from tira_jax.posing import pose
from tira_jax.stepping.simulation import trajectories

A = np.array([[-0.2, 3.0], [-4.0, -0.1]])
ADAPTIVE, NONE = Integrator(), np.zeros(0)


def decay(t, x, p):
    return -p * x


def posed(f, x0, p, times, integrator=ADAPTIVE):
    problem = pose(tira.ContinuousSystem(f), x0, p, 0, times[-1], (), integrator).problem
    return problem.at_times(jnp.asarray(times, problem.t0.dtype))


def simulate(f, x0, times, integrator=ADAPTIVE):
    problem = posed(f, x0, None, times, integrator)
    return jax.jit(lambda x: trajectories(problem, x, NONE))(problem.x0.lower)


@pytest.mark.slow
def test_one_call_of_diffeqsolve_takes_all_the_steps(monkeypatch):
    real, calls = diffrax.diffeqsolve, []

    def spy(*args, **kwargs):
        solved = real(*args, **kwargs)
        steps = solved.stats["num_accepted_steps"]
        jax.debug.callback(lambda count: calls.append(int(count)), steps)
        # Whatever is returned must come from this call, and its derivatives too.
        return replace(solved, ys=jax.tree.map(lambda y: 2 * y, solved.ys))

    monkeypatch.setattr(diffrax, "diffeqsolve", spy)
    problem, one = posed(decay, [1.0], [1.0], [3.0]), jnp.ones(1)
    assert_allclose(problem.flow(one, one), 2 * np.exp(-3), rtol=1e-8)
    sx, _ = tira.sensitivity(tira.ContinuousSystem(decay), one, one, t1=3)
    assert_allclose(sx, 2 * np.exp(-3), rtol=1e-8)
    assert_allclose(replace(problem, tiled=True).flow(one, one), np.exp(-3), rtol=1e-8)
    jax.effects_barrier()
    assert len(calls) == 2
    assert min(calls) > 10


@pytest.mark.parametrize(
    ("integrator", "error"),
    [
        (ADAPTIVE, 1e-8),
        (Integrator(steps=100), 1e-8),
        (Integrator(diffrax.Kvaerno5(), rtol=1e-7), 1e-5),
        (Integrator(diffrax.LeapfrogMidpoint(), steps=2000), 1e-3),
    ],
)
def test_every_output_time(integrator, error):
    times = [0, 0.123, 0.123, 0.1231, 1, 1.5]
    states, status = simulate(lambda t, x, p: A @ x, [1.0, 0.5], times, integrator)
    assert not status.any()
    assert_allclose(states, [expm(A * t) @ [1, 0.5] for t in times], atol=error)


def test_a_narrow_pulse_is_not_stepped_over():
    def f(t, x, p):
        return jnp.where((t > 0.6) & (t < 0.6 + 1e-5), 1e5, 0) + 0 * x

    assert_allclose(simulate(f, [1.0], [1.0])[0], 2, rtol=1e-6)


def test_a_jump_a_few_floats_before_the_end():
    edge = np.float32(1 - 2**-19)
    states, status = simulate(lambda t, x, p: (t > edge) * 2.0**19 + 0 * x, np.float32([1]), [1.0])
    assert not status.any()
    assert_allclose(states, 2, atol=1 / 16)


def test_motion_below_the_resolution_is_kept():
    system, x0 = tira.ContinuousSystem(lambda t, x, p: 2e-5 * x), np.float32([300])
    steps = Integrator(steps=1000)
    assert_allclose(simulate(system.f, x0, [1.0], steps)[0], 300 * np.exp(2e-5), rtol=2e-7)
    assert_allclose(tira.sensitivity(system, x0, t1=1, integrator=steps)[0], np.exp(2e-5), 2e-7)


@pytest.mark.parametrize(
    ("f", "integrator", "failure"),
    [
        (lambda t, x, p: x**2, ADAPTIVE, Status.DIVERGED),
        (lambda t, x, p: x**2, Integrator(steps=50), Status.DIVERGED),
        (lambda t, x, p: jnp.sqrt(1 - t) * x, ADAPTIVE, Status.OUT_OF_DOMAIN),
        (lambda t, x, p: jnp.sqrt(1 - t) * x, Integrator(steps=50), Status.OUT_OF_DOMAIN),
        (lambda t, x, p: -(t**8) * x, Integrator(max_steps=30), Status.MAX_STEPS),
    ],
)
def test_a_failure_marks_the_later_times(f, integrator, failure):
    _, status = simulate(f, [1.0], [0, 0.25, 2, 3], integrator)
    assert status.tolist() == [Status.OK, Status.OK, failure, failure]


@pytest.mark.parametrize(
    ("mode", "integrator"),
    [(jax.jacfwd, ADAPTIVE), (jax.jacrev, ADAPTIVE), (jax.jacfwd, Integrator(steps=60))],
)
@pytest.mark.slow
def test_derivatives_by_state_input_and_times(mode, integrator):
    problem = posed(decay, [1.0], [1.0], [1.0, 2.0], integrator)

    def exact(z):
        return z[0] * jnp.exp(-z[1] * (z[3:] - z[2]))

    def solved(z):
        return trajectories(replace(problem, t0=z[2], times=z[3:]), z[:1], z[1:2])[0][:, 0]

    z = jnp.array([1.5, 0.7, 0.2, 0.9, 2.0])
    assert_allclose(jax.jit(mode(solved))(z), jax.jacfwd(exact)(z), atol=1e-7)


@pytest.mark.slow
def test_a_failed_member_of_a_batch_spoils_no_gradient():
    problem = posed(lambda t, x, p: p * x**2, [1.0], [1.0], [1.0])

    def total(p):
        return jnp.nansum(jax.vmap(problem.flow, (0, None))(jnp.array([[0.5], [3.0]]), p))

    assert_allclose(jax.jit(jax.grad(total))(jnp.ones(1)), 1, rtol=1e-7)


@pytest.mark.parametrize(
    ("dtype", "error"),
    [(np.float64, 1e-8), (np.float32, 2e-5)],
)
def test_sensitivity_at_an_equilibrium_in_odd_units(dtype, error):
    units, second = np.array([1e-6, 1e5]), 1e-4
    matrix = (units[:, None] * A / units / second).astype(dtype)
    system = tira.ContinuousSystem(lambda t, x, p: matrix @ x + p)
    zero = np.zeros(2, dtype)
    sx, sp = tira.sensitivity(system, zero, zero, t1=3 * second)
    assert sx.dtype == dtype
    assert_allclose(sx * units / units[:, None], expm(3 * A), atol=error)
    expected = np.linalg.solve(A, expm(3 * A) - np.eye(2))
    assert_allclose(sp * units / units[:, None] / second, expected, atol=error)


def test_sensitivity_of_a_batch_across_a_kink():
    # From above 1, `x` falls at rate 1 until it is 1, and then decays.
    system, x0 = tira.ContinuousSystem(lambda t, x, p: -jnp.minimum(x, 1)), np.array([0.5, 1.5, 4])
    sx, _ = tira.sensitivity(system, x0[:, None], t1=2)
    assert_allclose(sx.ravel(), [np.exp(-2), np.exp(-1.5), 1], rtol=1e-6)


@pytest.mark.slow
def test_sensitivity_of_a_pendulum():
    def variational(t, y):
        slopes = np.array([[0, 1], [-np.cos(y[0]), 0]]) @ y[2:].reshape(2, 2)
        return [y[1], -np.sin(y[0]), *slopes.ravel()]

    exact = solve_ivp(variational, (0, 8), [2, 0, 1, 0, 0, 1], "DOP853", rtol=1e-12, atol=1e-13)
    system = tira.ContinuousSystem(lambda t, x, p: jnp.array([x[1], -jnp.sin(x[0])]))
    assert_allclose(tira.sensitivity(system, [2.0, 0], t1=8)[0].ravel(), exact.y[2:, -1], atol=1e-7)


def test_sensitivity_of_a_map():
    sx, _ = tira.sensitivity(tira.DiscreteSystem(lambda t, x, p: A @ x), np.zeros(2), t1=3)
    assert_allclose(sx, A @ A @ A)


@pytest.mark.slow
def test_sensitivity_has_a_gradient():
    def slope(z):
        system = tira.ContinuousSystem(lambda t, x, p, rate: -rate * x**2)
        return tira.sensitivity(system, z[:1], t1=z[1], args=(z[2],))[0][0, 0]

    z = jnp.array([0.5, 2.0, 1.5])
    assert_allclose(jax.jit(jax.grad(slope))(z), jax.grad(lambda z: (1 + z.prod()) ** -2)(z), 1e-6)


@pytest.mark.parametrize(
    "method",
    [
        tira.Embedding(),
        pytest.param(tira.GrowthBound(), marks=pytest.mark.slow),
        pytest.param(tira.Zonotope(), marks=pytest.mark.slow),
        pytest.param(tira.MonteCarlo(key=0), marks=pytest.mark.slow),
    ],
)
def test_integrals_of_a_state_that_is_only_rounding(method):
    def f(t, x, p):
        return jnp.array([jnp.cos(t), jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2 - 1, x[1], x[2]])

    box = tira.reach(tira.ContinuousSystem(f), np.array([0.3, 0, 0, 0]), t1=5, method=method).box
    np.testing.assert_allclose([box.lower[0], box.upper[0]], 0.3 + np.sin(5), 1e-6)
    np.testing.assert_allclose([box.lower[1:], box.upper[1:]], 0, atol=1e-10)


def test_a_steep_start_is_not_taken_for_rounding():
    system = tira.ContinuousSystem(lambda t, x, p: jnp.array([jnp.cos(t), jnp.log(x[0])]))
    box = tira.reach(system, np.array([1e-30, 1]), t1=np.pi / 2, method=tira.Embedding()).box
    np.testing.assert_allclose([box.lower[1], box.upper[1]], 1 - np.pi / 2 * np.log(2), atol=1e-6)
