"""Sets on their own: boxes, supports and samples, and what is refused."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial import ConvexHull

from tests.cases import assert_contains, assert_same
from tests.sets.shapes import DIRECTIONS, MAKERS, SHAPE, SUPPORTS, A, B, exact_box, holds
from tira_jax import Interval
from tira_jax.sets import Ellipsoid, Polytope, Zonotope


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-13), ("float32", 1e-5)])
@pytest.mark.parametrize("name", MAKERS)
def test_the_box_and_the_support(name, dtype, tolerance):
    shape = MAKERS[name](dtype)
    assert shape.box.dtype == shape.support(DIRECTIONS).dtype == dtype
    assert_same(shape.box, exact_box(name, np.eye(2)), tolerance)
    assert_allclose(shape.support(DIRECTIONS), SUPPORTS[name](DIRECTIONS), atol=2 * tolerance)
    assert shape.support([1, 0]).shape == ()


@pytest.mark.parametrize("name", MAKERS)
def test_samples_lie_in_the_set_and_spread_over_it(name):
    points = np.asarray(MAKERS[name]().sample(jax.random.key(0), 4000))
    assert points.shape == (4000, 2) and holds(name, points)
    assert_allclose((points @ DIRECTIONS.T).max(0), SUPPORTS[name](DIRECTIONS), atol=0.04)


def test_a_box_is_a_set():
    box = Interval([1, -np.inf], [2, 3])
    assert box.box is box
    assert_array_equal(box.support([[1, 0], [-1, 0], [0, 1], [1, -1]]), [2, -1, 3, np.inf])
    tenth = Interval([0.1, 0.7], [0.1, 0.7])
    assert Fraction(float(tenth.support([1, 1]))) >= Fraction(0.1) + Fraction(0.7)
    batch = Interval(np.zeros((3, 2)), np.arange(6).reshape(3, 2))
    assert_array_equal(batch.support(np.eye(2)), batch.upper)
    assert batch.contains(batch.sample(0, 50)).all()
    with pytest.raises(ValueError, match="unbounded"):
        box.sample(0, 1)


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.sampled_from(["float32", "float64"]))
def test_a_polytope_in_any_units_against_its_vertices(seed, dtype):
    random = np.random.default_rng(seed)
    # Whole numbers and powers of two, so that the rows are exact in float32 too.
    points, units = random.integers(-9, 10, (7, 3)), 2.0 ** random.integers(-30, 30, 3)
    faces = points[ConvexHull(points).simplices]
    normals = np.cross(faces[:, 1] - faces[:, 0], faces[:, 2] - faces[:, 0])
    normals = np.resize(np.vstack([normals, -normals]), (24, 3))
    shape = Polytope((normals / units).astype(dtype), (normals @ points.T).max(1).astype(dtype))
    directions = np.vstack([np.eye(3), -np.eye(3), random.integers(-5, 6, (20, 3))])
    excess = shape.support(directions / units) - (directions @ points.T).max(1)
    assert (excess >= 0).all() and (excess < 2e5 * np.finfo(dtype).eps).all()
    assert_contains(shape.box, [points.min(0) * units, points.max(0) * units], 0)


@settings(max_examples=25)
@given(st.integers(0, 2**32 - 1), st.integers(1, 3), st.sampled_from(["float32", "float64"]))
def test_an_ellipsoid_of_any_rank_and_units(seed, rank, dtype):
    random = np.random.default_rng(seed)
    factor, units = random.integers(-9, 10, (3, rank)), 2.0 ** random.integers(-25, 25, 3)
    shape = (factor @ factor.T * units * units[:, None]).astype(dtype)
    directions = random.integers(-5, 6, (20, 3))
    found = Ellipsoid(np.zeros(3, dtype), shape).support(directions / units)
    excess = found - np.linalg.norm(directions @ factor, axis=1)
    assert (excess >= 0).all() and (excess < 1e-3).all()


def test_a_small_centre_beside_a_large_radius_is_not_rounded_away():
    box = Zonotope(np.float32([2**-30, -(2**-30)]), np.eye(2, dtype="float32")).box
    assert box.upper[0] > 1 and box.lower[1] < -1


def test_an_axis_too_thin_for_a_float32_matrix():
    with jax.enable_x64(False):
        thin = Ellipsoid([0, 0], [[1 + 1e-8, 1 - 1e-8], [1 - 1e-8, 1 + 1e-8]])
        assert 2e-4 <= thin.support([1, -1]) < 2.1e-4
        assert 2e-4 <= jax.jit(lambda shape: shape.support([1, -1]))(thin) < 3e-3


def test_a_batch_of_shapes_says_where_to_use_it():
    batch = jax.vmap(lambda c: Zonotope(c, jnp.eye(2)))(jnp.zeros((3, 2)))
    with pytest.raises(ValueError, match=r"inside jax\.vmap"):
        batch.support([1, 0])


def test_flat_sets():
    segment = Polytope([[1, -1], [-1, 1], [1, 0], [-1, 0]], [0, 0, 2, -1])
    assert_allclose(segment.support([[1, -1], [1, 1], [-1, -1]]), [0, 4, -2], atol=1e-12)
    x, y = np.asarray(segment.sample(0, 200)).T
    assert_allclose(x, y, atol=1e-12)
    assert np.ptp(x) > 0.7
    for point in (Zonotope([1, 2], np.zeros((2, 0))), Ellipsoid([1, 2], np.zeros((2, 2)))):
        assert_same(point.box, [[1, 2], [1, 2]], 0)


@pytest.mark.slow
def test_sets_are_pytrees_with_derivatives():
    d = np.array([1.0, 3.0])
    by_b = jax.jit(jax.grad(lambda b: Polytope(A, b).support(d)))(B)
    assert_allclose(by_b, [0.5, 0, 1.5], atol=1e-9)  # The multipliers of the vertex (1, 0.8).
    by_shape = jax.grad(lambda shape: shape.support(d))(Ellipsoid([0, 0], SHAPE)).shape
    assert_allclose(by_shape, np.outer(d, d) / (2 * np.sqrt(d @ SHAPE @ d)), rtol=1e-6)
    widths = jax.vmap(lambda r: Zonotope([0, 0], r * jnp.ones((2, 2))).box.width)(jnp.arange(2.0))
    assert_allclose(widths, [[0, 0], [4, 4]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Polytope([[1], [-1]], [0, -1]), "empty"),
        (lambda: Polytope([[1e12], [-1e12]], [1, -2]), "empty"),
        (lambda: Polytope([[1, 0], [-1, 0], [0, 1]], [1, 1, 1]), r"x\[1\] has no lower bound"),
        (lambda: Polytope([[1, 1], [-1, -1]], [1, 1]), "unbounded"),
        (lambda: Polytope(A, [1, 2]), r"b has shape \(2,\)"),
        (lambda: Polytope(A, [1, 2, np.nan]), "b holds NaN"),
        (lambda: Ellipsoid([0, 0], [[1, 2], [2, 1]]), "semidefinite: its least eigenvalue is -1"),
        (lambda: Ellipsoid([0, 0], [[1, 0], [0, -1e-30]]), "semidefinite"),
        (lambda: Ellipsoid([0, 0], [[1, 1], [0, 1]]), r"not symmetric: entry \[0, 1\]"),
        (lambda: Ellipsoid([0, 0], [1, 1]), r"diag\(r\*\*2\)"),
        (lambda: Zonotope([0, 0], np.ones((3, 2))), "one generator to a column"),
        (lambda: Zonotope(np.zeros((2, 2)), np.eye(2)), "must be one vector"),
        (lambda: Zonotope([0, 0], np.eye(2)).support([1, 2, 3]), "the set has 2 states"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
