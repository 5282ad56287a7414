"""Matrix products, convolutions and linear systems."""

import itertools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
import pytest
from numpy import inf

import tira_jax as tira
from tests.arithmetic.sampling import check
from tira_jax.arithmetic.interval import linear

RNG = np.random.default_rng(0)


def random_box(*shape):
    return tira.Interval(*np.sort(RNG.normal(size=(2, *shape)), axis=0))


def exact_product(a, b):
    """The hull of a matrix product: each term is extreme at a corner, and `0 * inf = 0`."""
    with np.errstate(invalid="ignore"):
        terms = np.array([np.asarray(u)[:, :, None] * np.asarray(v) for u in a for v in b])
    terms[np.isnan(terms)] = 0
    return terms.min(0).sum(1), terms.max(0).sum(1)


@pytest.mark.parametrize("n", [3, 40])
def test_products_are_exact_also_with_infinite_bounds(n):
    weights = RNG.normal(size=(n, n)) * (RNG.uniform(size=(n, n)) < 0.6)
    enclosure = tira.enclose(lambda a, x: (weights @ x, jnp.einsum("ji,jk->ik", a.T, x)))
    a, x = random_box(n, n), random_box(n, 2)
    for box in (x, tira.Interval(x.lower, np.where(np.arange(n)[:, None] == 1, inf, x.upper))):
        for found, left in zip(enclosure(a, box), ([weights], [a.lower, a.upper]), strict=True):
            expected = exact_product(left, (box.lower, box.upper))
            np.testing.assert_allclose([found.lower, found.upper], expected, atol=1e-12)


def test_the_largest_products_are_exact_unless_both_factors_straddle_zero():
    a, b = random_box(4, 5), random_box(5, 3)
    product = jax.jit(lambda a, b: linear.bilinear(jnp.matmul, a, b))
    found, (lower, upper) = product(a, b), exact_product((a.lower, a.upper), (b.lower, b.upper))
    assert (np.asarray(found.lower) <= lower + 1e-12).all()
    assert (np.asarray(found.upper) >= upper - 1e-12).all()
    a = tira.Interval(np.asarray(a.lower) + 9, np.asarray(a.upper) + 9)
    found, expected = product(a, b), exact_product((a.lower, a.upper), (b.lower, b.upper))
    np.testing.assert_allclose([found.lower, found.upper], expected)


def test_convolution_is_exact():
    kernel, x = np.array([1.0, -2, 0, 3]), random_box(6)
    found = tira.enclose(lambda x: jnp.convolve(x, kernel))(x)
    center = np.convolve(np.asarray(x.center), kernel)
    radius = np.convolve(np.asarray(x.radius), abs(kernel))
    np.testing.assert_allclose([found.lower, found.upper], [center - radius, center + radius])


def mass(x):
    coupling = 0.2 + 0.5 * jnp.tanh(x[1])
    return jnp.array([[3 + jnp.tanh(x[0]), coupling], [coupling, 1.5]])


@pytest.mark.slow
def test_mass_matrices_and_norms():
    functions = {
        "solve": lambda x: jnp.linalg.solve(mass(x), x[1:]),
        "inv": lambda x: jnp.linalg.inv(mass(x)),
        "det": lambda x: jnp.linalg.det(jnp.stack([x, x[::-1] + 1, x * np.array([1, 2, -1])])),
        "cholesky": lambda x: jnp.linalg.cholesky(mass(x)),
        "triangular": lambda x: jsl.solve_triangular(mass(x), x[1:], trans=1),
        "norms": lambda x: [jnp.linalg.norm(x, order) for order in (1, 2, inf)],
    }
    found, _ = check(functions)
    assert np.isfinite(found.slopes.upper - found.slopes.lower).all()


def test_solve_is_exact_around_the_identity_and_infinite_if_singular():
    radius, b = np.array([[0.1, 0.3], [0.2, 0.25]]), np.array([[1.0, -2], [2, 0.5]])
    solve = tira.enclose(jnp.linalg.solve)
    found = solve(tira.Interval(np.eye(2) - radius, np.eye(2) + radius), tira.Interval(*b))
    corners = [
        np.linalg.solve(np.eye(2) + radius * np.reshape(signs, (2, 2)), right)
        for signs in itertools.product([-1, 1], repeat=4)
        for right in itertools.product(*b.T)
    ]
    np.testing.assert_allclose([found.lower, found.upper], [np.min(corners, 0), np.max(corners, 0)])
    found = solve(tira.Interval(np.eye(2) - 1, np.eye(2) + 1), tira.Interval(*b))
    np.testing.assert_array_equal([found.lower, found.upper], [[-inf] * 2, [inf] * 2])
