import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tira_jax as tira
from benchmarks import hard
from tests.cases import assert_contains, looseness, simulated_hull
from tira_jax import ContinuousSystem, Interval, models
from tira_jax.propagation import modes

slow = pytest.mark.slow


@pytest.mark.parametrize("rates", hard.ROBERTSON)
def test_robertson_to_1e_8(rates):
    result = hard.robertson(*rates).reach(method=tira.StiffTaylorModel(1))
    assert_contains(result.box, [hard.ROBERTSON[rates]] * 2, 1e-9)
    assert result.guarantee is tira.Guarantee.VALIDATED and result.box.width.max() < 1e-8


@pytest.mark.parametrize("rate", [1e3, 1e6, 1e10])
def test_the_fast_mode_does_not_limit_the_steps(rate):
    """Explicit steps would number about `rate`."""
    system = ContinuousSystem(lambda t, x, p: jnp.array([rate * (x[1] - x[0]), -x[1]]))
    method = tira.StiffTaylorModel(1, max_steps=400)
    box = tira.reach(system, Interval([5, 1], [6, 2]), t1=2, method=method).box
    hull = np.exp(-2) * np.outer([1, 2], [rate / (rate - 1), 1])
    assert_contains(box, hull, 1e-15)
    assert looseness(box, hull) < 1.01


SYSTEMS = {
    "equal fast rates": (
        lambda t, x, p: jnp.array([1e4 * (x[1] - x[0]), 1e4 * (x[2] - x[1]), -(x[2] ** 2)]),
        3,
    ),
    "a double integrator": (lambda t, x, p: jnp.array([x[1], x[2], 1e4 * (jnp.cos(t) - x[2])]), 3),
    "a fast spiral": (
        lambda t, x, p: jnp.array([1e3 * (x[1] - x[0]), 1e3 * (x[2] - x[0] - x[1]), -x[0] * x[2]]),
        3,
    ),
    "a fast equilibrium": (
        lambda t, x, p: 1e4 * (x[0] ** 2 - x[1]) * jnp.array([-2, 1]) - x * jnp.array([0, 1]),
        2,
    ),
    "an input": (lambda t, x, p: jnp.array([1e4 * (p[0] - x[0]), x[0] - x[1]]), 2),
}


@slow
@pytest.mark.parametrize("name", SYSTEMS)
def test_sets_against_simulations(name):
    f, n = SYSTEMS[name]
    p = Interval([0.9], [1.1]) if name == "an input" else None
    model = models.Model(ContinuousSystem(f), Interval([1] * n, [1.05] * n), p, t1=2.0)
    box, hull = (
        model.reach(method=tira.StiffTaylorModel(3, max_steps=2000)).box,
        simulated_hull(model, solver="LSODA"),
    )
    assert_contains(box, hull, 1e-8)
    assert np.all(box.width < 1.3 * (hull[1] - hull[0]) + 1e-9)


@settings(max_examples=12)
@given(st.integers(0, 2**31), st.sampled_from([1e-3, 1, 30, 1e5]))
def test_the_response_against_mpmath(seed, size):
    rates = size * np.random.default_rng(seed).normal(size=(2, 2))
    rates -= np.eye(2) * max(np.linalg.eigvals(rates).real.max(), 0)
    end, doubt, peak, area = map(np.asarray, modes.response(jnp.asarray(rates)))
    times = np.append(0, np.geomspace(1e-7, 1, 60))
    with mpmath.workdps(40):
        flows = np.array([mpmath.expm(mpmath.matrix(rates) * t).tolist() for t in times], float)
    assert (np.abs(flows[-1] - end) <= doubt + 1e-16 * np.abs(end)).all() and doubt.max() < 1e-3
    assert (np.abs(flows) <= peak).all()
    below = np.minimum(np.abs(flows[1:]), np.abs(flows[:-1])) * np.diff(times)[:, None, None]
    assert (0.9 * below.sum(0) <= area).all()


@slow
def test_searches_take_implicit_steps_unasked():
    """The slow state is 1 / (1 + t) at most, and the fast one follows it within a millionth."""
    with jax.enable_x64(False):
        system = ContinuousSystem(lambda t, x, p: jnp.array([1e6 * (x[1] - x[0]), -(x[1] ** 2)]))
        x0, options = Interval([0.9, 0.9], [1, 1]), dict(t1=9, max_pieces=9, progress=False)
        for level, verdict in ((0.0985, tira.Verdict.SAFE), (0.099, tira.Verdict.UNSAFE)):
            found = tira.verify(system, x0, margin=lambda t, x, y=level: x[0] - y, **options)
            assert found.verdict is verdict
        tight = tira.refine(system, x0, **options)
    assert tight.converged and tight.method == "StiffTaylorModel"
    assert_contains(tight.outer, [[0.9 / 9.1] * 2, [0.1] * 2], 1e-6)
