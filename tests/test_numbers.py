"""The numbers in `f` are inputs of the compiled code, and analyses that read them are exact."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.cases import bounds
from tests.compiles import nothing_compiled
from tira_jax import ContinuousSystem, DiscreteSystem, Integrator, Interval
from tira_jax.boxes.conserved import conservation_laws
from tira_jax.posing import pose

FUNCTIONS = {
    "scalars": lambda a, b: lambda t, x, p: jnp.array([a * x[1] - b, x[0] / a + jnp.sin(b * x[1])]),
    "a matrix": lambda a, b: lambda t, x, p: jnp.array([[0, 1], [-a, -b]]) @ x + jnp.array([a, 0]),
    "kinks": lambda a, b: lambda t, x, p: jnp.clip(x, -a, b) + jnp.where(x[::-1] > b, a * x, -b),
    "a table": lambda a, b: lambda t, x, p: jnp.interp(x, jnp.arange(3.0), jnp.array([a, b, a])),
    "folded": lambda a, b: lambda t, x, p: jnp.sqrt(a) * x**2 / (jnp.exp(b) + x**2),
}
POINTS = np.array([[0.25, 1.5], [2.0, -3.0], [0.75, 0.5]])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_edit_compiles_nothing_and_is_seen(name):
    def image(a, b):
        system = DiscreteSystem(FUNCTIONS[name](a, b))
        return tira.reach(system, POINTS, method=tira.Embedding()).box

    expected = [FUNCTIONS[name](0.7, 1.3)(0, jnp.array(x), None) for x in POINTS]
    image(0.4, 0.9)
    with nothing_compiled():
        box = image(0.7, 1.3)
    assert_allclose(bounds(box), [expected] * 2, rtol=1e-12)


def test_an_edit_of_a_sign_or_a_zero_is_seen():
    for a in (0.5, -0.5, 0.0, 1.0):
        system = DiscreteSystem(lambda t, x, p, a=a: a * x)
        box = tira.reach(system, Interval([1], [2]), method=tira.Embedding()).box
        assert_allclose(bounds(box).ravel(), sorted([a, 2 * a]))


def laws(f, n, kind=ContinuousSystem, args=()):
    problem = pose(kind(f), np.ones(n), np.ones(1), 0, 1, args, Integrator()).problem
    return [(law / law[np.nonzero(law)][0]).tolist() for law in conservation_laws(problem)]


def test_conserved_sums_are_found_however_they_are_written():
    def epidemic(t, x, p, k):
        s, i, _ = x
        return [-k[0] * s * i, (k[0] * s - p[0]) * i, i * p[0]]

    def enzyme(t, x, p):
        return [-0.3 * x[0] / (x[0] + 2), 2 * 0.3 * x[0] / (2 + x[0]), -x[2]]

    assert laws(epidemic, 3, args=(np.array([0.1, 2.0]),)) == [[1, 1, 1]]
    assert laws(enzyme, 3) == [[1, 0.5, 0]]
    assert laws(lambda t, x, p: jnp.array([[0.75, 0.5], [0.25, 0.5]]) @ x, 2, DiscreteSystem) == [
        [1, 1]
    ]


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, p: [-0.1 * x[0] - x[1], np.nextafter(0.1, 1) * x[0] + x[1]],
        lambda t, x, p: [-x[0], x[0] + 1e-300],
        lambda t, x, p: [-jnp.exp(0.5 * x[0]), jnp.exp(0.25 * x[0])],
        lambda t, x, p: [-x[0] * t, x[0] * p[0]],
    ],
)
def test_a_sum_that_is_nearly_conserved_is_not(f):
    assert laws(f, 2) == []


@pytest.mark.parametrize("rounding", [False, True])
@pytest.mark.parametrize(
    "sinc",
    [
        lambda x: jnp.where(jnp.abs(x) < 1e-3, 1, jnp.sin(x) / x),
        lambda x: jnp.where(x * x > 1e-6, jnp.sin(x) * x**-1, 1),
    ],
)
def test_a_branch_is_bounded_only_where_it_is_taken(sinc, rounding):
    for ends in [(-1, 1), (-1, -0.5), (-1e-4, 2e-3), (-3, 1e-5)]:
        box, values = (
            tira.enclose(sinc, rounding=rounding)(Interval(*ends)),
            np.sinc(np.linspace(*ends) / np.pi),
        )
        assert np.isfinite(box.width) and box.lower <= values.min() and values.max() <= box.upper
