"""`QuasiMonteCarlo` and `MonteCarlo`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import binom

import tira_jax as tira
from tests.cases import assert_contains, assert_same
from tira_jax import GrowthBound, Guarantee, Interval, MonteCarlo, QuasiMonteCarlo

A, B = np.array([[-0.5, 1.0], [-0.8, 0.2]]), np.array([0.0, 1.0])
X0, P = Interval([0, 1], [1, 3]), Interval([-1], [0.5])


def linear(t, x, p):
    return A @ x + B * p[0]


def flow(matrix):
    """The matrix that takes the initial state and a constant input to the state at time 1."""
    return expm(np.vstack([np.column_stack([matrix, B]), np.zeros(3)]))[:2]


@pytest.mark.parametrize(("constant", "samples"), [(True, (4, 2, 5)), (False, (4, 2))])
def test_the_grid_is_padded_by_the_growth_of_one_cell(constant, samples):
    system = tira.ContinuousSystem(linear, constant_input=constant)
    box = tira.reach(system, X0, P, t1=1, method=QuasiMonteCarlo(samples)).box
    whole = np.append(X0.radius, P.radius)
    cell = whole / (*samples, 1)[:3]
    center = flow(A) @ np.append(X0.center, P.center)
    radius = abs(flow(A)) @ (whole - cell) + flow(np.where(np.eye(2), A, abs(A))) @ cell
    assert_same(box, (center - radius, center + radius))


def test_in_discrete_time_the_diagonal_counts_by_its_size():
    box = tira.reach(tira.DiscreteSystem(linear), X0, P, method=QuasiMonteCarlo(3)).box
    center, radius = linear(0, X0.center, P.center), abs(A) @ X0.radius + B * P.radius
    assert_same(box, (center - radius, center + radius))
    with pytest.raises(ValueError, match="In discrete time"):
        method = QuasiMonteCarlo(growth=GrowthBound(np.where(np.eye(2), A, abs(A))))
        tira.reach(tira.DiscreteSystem(linear), X0, P, method=method)


def test_a_growth_function_is_checked_around_the_centres_of_the_cells():
    system, x0 = tira.DiscreteSystem(lambda t, x, p: x**3), Interval([-1], [1])
    growth = GrowthBound(growth=lambda t, radius, _: radius)  # It holds around 0 alone.
    with pytest.raises(ValueError, match="contradicted"):
        tira.reach(system, x0, t1=2, method=QuasiMonteCarlo(4, growth=growth))


@pytest.mark.parametrize(
    ("samples", "message"), [(0, "positive"), ((2, 2, 2), "2 axes"), (10**4, "points")]
)
def test_bad_sample_counts(samples, message):
    with pytest.raises(ValueError, match=message):
        tira.reach(tira.DiscreteSystem(linear), X0, P, method=QuasiMonteCarlo(samples))


def test_the_sample_count_is_the_least_that_keeps_the_promise():
    assert MonteCarlo(key=0).sample_count(3) == 660
    for n, epsilon, delta in [(1, 0.5, 0.9), (2, 0.01, 1e-3), (99, 0.05, 1e-9)]:
        count = MonteCarlo(key=0, epsilon=epsilon, delta=delta).sample_count(n)
        assert binom.cdf(2 * n - 1, count, epsilon) <= delta
        assert binom.cdf(2 * n - 1, count - 1, epsilon) > delta


def test_monte_carlo_fills_the_hull_from_inside():
    system = tira.ContinuousSystem(lambda t, x, p: -x)
    hull = np.exp(-1) * np.array([X0.lower, X0.upper])
    first, second = (
        tira.reach(system, X0, t1=1, method=MonteCarlo(key=key, epsilon=0.005))
        for key in (jax.random.key(0), jax.random.PRNGKey(1))
    )
    assert first.guarantee == Guarantee.PROBABILISTIC
    assert first.details["samples"] == MonteCarlo(key=0, epsilon=0.005).sample_count(2)
    assert_contains(hull, first.box)
    assert np.prod(first.box.width / np.diff(hull, axis=0)) >= 1 - 0.005
    assert not jnp.array_equal(first.box.lower, second.box.lower)


@pytest.mark.parametrize("options", [{"epsilon": 0}, {"delta": 1}, {"key": "seed"}])
def test_bad_monte_carlo_options(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        MonteCarlo(**{"key": 0, **options})
