"""Sensitivities, and each source of bounds on them, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.linalg import expm

import tira_jax as tira
from tests.cases import assert_contains, assert_same, bounds
from tira_jax import GivenSensitivity, Guarantee, Interval, SampledData
from tira_jax.integrator import DEFAULT_INTEGRATOR
from tira_jax.posing import pose

# The flow at time 1 is (x, y + p sin x), so only the slopes of y vary.
SHEAR = tira.ContinuousSystem(
    lambda t, x, p: jnp.array([0, p[0] * jnp.sin(x[0])]), constant_input=True
)
X0, P = Interval([-1, 0], [2, 1]), Interval([1], [2])
SLOPES = np.array([[[1, 0, 0], [2 * np.cos(2), 1, np.sin(-1)]], [[1, 0, 0], [2, 1, 1]]])
ONE_STEP = tira.Integrator(diffrax.Euler(), steps=1)
HULL = ([-1, 2 * np.sin(-1)], [2, 3])


def halves(slopes):
    return Interval(*slopes[..., :2]), Interval(*slopes[..., 2:])


@jax.jit
def _bounds(source, problem):
    return source.bounds(problem)


def slopes_from(source, system=SHEAR, x0=X0, p=P, t1=1.0, integrator=DEFAULT_INTEGRATOR):
    slopes, status, _ = _bounds(source, pose(system, x0, p, 0, t1, (), integrator)[0])
    assert status == tira.Status.OK
    return bounds(slopes)


def test_sensitivity_at_a_batch_of_points():
    x = np.array([[0.3, 0], [1.5, 2]])
    sx, sp = tira.sensitivity(SHEAR, x, [2.0], t0=1, t1=2)
    np.testing.assert_allclose(sx, [[[1, 0], [2 * np.cos(a), 1]] for a in x[:, 0]], atol=1e-8)
    np.testing.assert_allclose(sp, [[[0], [np.sin(a)]] for a in x[:, 0]], atol=1e-8)


def test_sensitivity_at_an_equilibrium_and_beyond_an_escape():
    system = tira.ContinuousSystem(lambda t, x, p: x * (x + 5))
    np.testing.assert_allclose(tira.sensitivity(system, [0.0], t1=2.0)[0], np.exp(10), rtol=1e-7)
    with pytest.raises(tira.ReachError, match="could not be computed"):
        tira.sensitivity(system, [1.0], t1=2.0)
    with pytest.raises(TypeError, match="at a point"):
        tira.sensitivity(SHEAR, X0, P, t1=1)


def test_a_derivative_that_a_symmetry_keeps_at_zero():
    """A body moves in a straight line, however it spins. Its position is integrated twice more."""

    def f(t, x, p):
        angle, spin, u, v = x[:4]
        speed = jnp.cos(angle) * u - jnp.sin(angle) * v
        return jnp.array([spin, 0, spin * v, -spin * u, speed, x[4], x[5]])

    slopes, _ = tira.sensitivity(tira.ContinuousSystem(f), [0, 0, 0.3, 0.7, 0, 0, 0], t1=6.0)
    np.testing.assert_allclose(slopes[4:, 1], 0, atol=1e-10)
    np.testing.assert_allclose(slopes[4:, 2], [6, 18, 36], 1e-8)


def test_interval_bounds_are_exact_on_a_shear():
    np.testing.assert_allclose(slopes_from(tira.IntervalSensitivity(steps=5)), SLOPES, atol=1e-6)


def rotation(t, x, p):
    return jnp.array([x[1], -x[0]])


def test_a_short_series_is_made_sound_by_its_remainder():
    source = tira.IntervalSensitivity(steps=1, order=1)
    lower, upper = slopes_from(source, tira.ContinuousSystem(rotation), p=None, t1=0.2)
    exact = expm(0.2 * np.array([[0, 1], [-1, 0]]))
    assert (lower <= exact).all() and (exact <= upper).all() and (upper - lower).max() < 0.1


def test_a_long_rotation_does_not_wrap():
    source, system = tira.IntervalSensitivity(), tira.ContinuousSystem(rotation)
    exact = expm(60 * np.array([[0, 1], [-1, 0]]))
    np.testing.assert_allclose(slopes_from(source, system, p=None, t1=60.0), [exact] * 2, atol=1e-4)


def test_spans_are_chained_in_order_and_cover_a_jacobian_that_varies_within_them():
    def switched(t, x, p):
        return jnp.where(t < 1, jnp.array([x[1], 0]), jnp.array([0, x[0]]))

    source = tira.IntervalSensitivity(steps=33)
    lower, upper = slopes_from(source, tira.ContinuousSystem(switched), p=None, t1=2.0)
    exact = np.array([[1, 1], [1, 2]])
    assert (lower <= exact).all() and (exact <= upper).all() and (upper - lower).max() < 0.3


def test_second_order_bounds_are_samples_padded_by_the_curvature():
    # The flow is (x, y + x^3 + x^2), whose slope 3 x^2 + 2 x has a derivative of at most 14.
    system = tira.ContinuousSystem(lambda t, x, p: jnp.array([0, x[0] ** 3 + x[0] ** 2]))
    slopes = slopes_from(tira.SecondOrderSensitivity((20, 1)), system, p=None)
    centers = np.linspace(-0.925, 1.925, 20)
    least = (3 * centers**2 + 2 * centers).min() - 14 * 0.075
    np.testing.assert_allclose(slopes[:, 1, 0], [least, 16])


@pytest.mark.slow
def test_second_order_bounds_refuse_a_kink_only_if_it_is_in_the_tube():
    system = tira.ContinuousSystem(lambda t, x, p: -jnp.abs(x))
    method = SampledData(tira.SecondOrderSensitivity(2))
    box = tira.reach(system, Interval([1], [2]), t1=1, method=method).box
    assert_same(box, np.exp(-1) * np.array([[1], [2]]))
    with pytest.raises(tira.NotApplicableError, match=r"kink.*IntervalSensitivity"):
        tira.reach(system, Interval([-1], [2]), t1=1, method=method)


@pytest.mark.slow
def test_falsification_finds_extremes_inside_the_box():
    source = tira.FalsifiedSensitivity(key=0, optimiser=optax.sgd(0.02), samples=12, steps=20)
    np.testing.assert_allclose(slopes_from(source, integrator=ONE_STEP), SLOPES, atol=5e-3)


@pytest.mark.slow
def test_a_search_that_runs_out_of_rounds_says_so():
    method = SampledData(tira.FalsifiedSensitivity(key=0, rounds=1))
    result = tira.reach(SHEAR, X0, P, t1=1, method=method, integrator=ONE_STEP)
    assert result.guarantee == Guarantee.EMPIRICAL and not result.details["converged"]


@pytest.mark.slow
def test_falsify_returns_the_point_that_breaks_bounds():
    assert not tira.falsify(SHEAR, X0, P, halves(SLOPES), t1=1, key=0, integrator=ONE_STEP).found
    narrow = SLOPES.copy()
    narrow[1, 1, 0] *= 0.99
    found = tira.falsify(
        SHEAR, X0, P, GivenSensitivity(*halves(narrow)), t1=1, key=0, integrator=ONE_STEP
    )
    assert found.found and found.entry.tolist() == [1, 0] and X0.contains(found.x0)
    np.testing.assert_allclose(found.violation, found.p[0] * np.cos(found.x0[0]) - 1.98, atol=1e-6)
    assert "broken" in repr(found) and "Sx[1, 0]" in repr(found)


def given(slopes, **options):
    method = SampledData(GivenSensitivity(*halves(slopes)))
    return tira.reach(SHEAR, X0, P, t1=1, method=method, **options)


def test_given_bounds_are_used_named_and_checked():
    result = given(SLOPES)
    assert_contains(result.box, HULL)
    assert result.assumptions == ("the given sensitivity bounds hold",)
    with pytest.raises(ValueError, match=r"S[xp]\[1, 0\].*contradicted.*x0 = "):
        given(np.abs(SLOPES))
    assert given(np.abs(SLOPES), check=False).ok


@pytest.mark.slow
def test_signs_alone_give_the_hull_even_with_a_kink_on_a_face():
    system = tira.ContinuousSystem(lambda t, x, p: jnp.maximum(x, 0))
    method = SampledData(GivenSensitivity(Interval([[2.7]], [[np.inf]])))
    assert_same(tira.reach(system, Interval([0], [1]), t1=1, method=method).box, ([0], [np.e]))


def test_given_bounds_must_fit_the_system_and_hold_at_one_time():
    with pytest.raises(ValueError, match=r"Sp have shape \(2, 0\)"):
        given(SLOPES[..., :2])
    with pytest.raises(ValueError, match="t1 alone"):
        given(SLOPES, ts=[0.5])


def test_a_traced_input_that_may_vary_is_refused_when_it_has_a_width():
    method, system = SampledData(GivenSensitivity(*halves(SLOPES))), tira.ContinuousSystem(SHEAR.f)
    status = jax.jit(lambda p: tira.reach(system, X0, p, t1=1, method=method, throw=False).status)
    assert status(P) == tira.Status.NOT_APPLICABLE
    assert status(Interval([1], [1])) == tira.Status.OK
