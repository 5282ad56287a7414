"""Systems of more than 32 states, whose sparse evaluation must agree with the dense formulas."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import tira_jax as tira
from tests.cases import assert_contains, assert_same, simulated_hull
from tira_jax import Interval
from tira_jax.models import Model

N = 40
CENTER, P = np.cos(np.arange(N)) / 4, Interval([-0.1], [0.2])
X0 = Interval(CENTER - 0.2, CENTER + 0.2)


def ring(t, x, p):
    return jnp.roll(x, 1) * jnp.roll(x, -1) - jnp.abs(jnp.roll(x, 2)) / 2 - x**3 + p[0] * x


def dense_slopes(t, x, p):
    return tira.jacobian_bounds(tira.ContinuousSystem(ring), 0.0, x, p)


@pytest.mark.parametrize(
    ("kind", "method"),
    [
        (tira.DiscreteSystem, tira.MixedMonotone()),
        pytest.param(tira.ContinuousSystem, tira.MixedMonotone(), marks=pytest.mark.slow),
        (tira.DiscreteSystem, tira.QuasiMonteCarlo(1)),
        pytest.param(tira.ContinuousSystem, tira.GrowthBound(), marks=pytest.mark.slow),
    ],
)
def test_sparse_agrees_with_dense(kind, method):
    model = Model(kind(ring), X0, P, t1=2 if kind.discrete else 0.5)
    box = model.reach(method=method).box
    dense = model.reach(system=kind(ring, jacobian_bounds=dense_slopes), method=method, check=False)
    assert_same(box, dense.box)
    assert_contains(box, simulated_hull(model, switching=True))


def test_growth_bound_on_a_linear_chain():
    a = np.eye(N, k=1) - 2 * np.eye(N, k=-1) - 3 * np.eye(N)

    def chain(t, x, p):
        return jnp.append(x[1:], 0) - 2 * jnp.append(0, x[:-1]) - 3 * x + p[0]

    c, ones = np.where(np.eye(N), a, abs(a)), np.ones(N)
    center, radius = (
        expm(m) @ x + np.linalg.solve(m, (expm(m) - np.eye(N)) @ ones) * p
        for m, x, p in ((a, CENTER, 0.05), (c - 1e-12 * np.eye(N), 0.2 * ones, 0.15))
    )
    box = tira.reach(tira.ContinuousSystem(chain), X0, P, t1=1, method=tira.GrowthBound()).box
    assert_same(box, (center - radius, center + radius))


def mean_field(t, x, p, pull):
    return jnp.roll(x, 1) - 2 * x + pull * x.mean() + p[0]


def affine_hull(n, pull, x0):
    a = np.roll(np.eye(n), 1, 0) - 2 * np.eye(n) + pull / n
    flow = expm(np.block([[a, np.ones((n, 1))], [np.zeros((1, n + 1))]]))[:n]
    center, radius = flow @ np.append(x0.center, 0.05), abs(flow) @ np.append(x0.radius, 0.15)
    return center - radius, center + radius


@pytest.mark.parametrize(
    ("method", "n"),
    [
        (tira.Monotone(), 300),
        *(
            pytest.param(method, n, marks=pytest.mark.slow)
            for method in (tira.Monotone(), tira.MixedMonotone(), tira.GrowthBound())
            for n in (N, 400)
        ),
        pytest.param(tira.SampledData(), N, marks=pytest.mark.slow),
    ],
)
def test_a_mean_field_counts_although_the_pattern_leaves_it_out(method, n):
    center = np.cos(np.arange(n))
    x0, system = Interval(center - 0.2, center + 0.2), tira.ContinuousSystem(mean_field)
    if isinstance(method, tira.SampledData):
        system = tira.ContinuousSystem(mean_field, constant_input=True)
    for pull in (0.8, -0.8):
        args = (jnp.array(pull),)
        result = tira.reach(system, x0, P, t1=1, args=args, method=method, throw=False)
        assert result.ok == (pull > 0 or not isinstance(method, tira.Monotone))
        if not result.ok:
            assert result.status == tira.Status.NOT_APPLICABLE
            continue
        assert_contains(result.box, affine_hull(n, pull, x0))
        if isinstance(method, tira.SampledData) or method.name == "Monotone":
            assert_same(result.box, affine_hull(n, pull, x0))
