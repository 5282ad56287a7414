"""The `Interval` type."""

import pickle

import jax
import numpy as np
import pytest
from numpy import inf, nan
from numpy.testing import assert_array_equal

from tira_jax import Interval

BOX = Interval([0, -1], (2, 3))


def test_measures():
    assert_array_equal([BOX.center, BOX.radius, BOX.width], [[1, 1], [1, 2], [2, 4]])
    assert_array_equal(Interval([-inf, -1e308], [inf, 1e308]).center, [0, 0])


def test_conversion():
    assert BOX.dtype == np.float64
    assert Interval(np.float32([0]), np.float32([1])).dtype == np.float32
    assert Interval(0.0, np.float32([1])).dtype == np.float32
    assert Interval(np.float32([0]), np.float64([1])).dtype == np.float64
    assert Interval(0, np.ones((3, 2))).lower.shape == (3, 2)


def test_sets():
    assert_array_equal(BOX.contains([[2, 3], [2, 3.1], [nan, 0]]), [True, False, False])
    assert BOX.contains(BOX) and not BOX.contains(Interval([0, 0], [3, 1]))
    assert_array_equal(jax.tree.leaves(BOX.hull([5, 0])), [[0, -1], [5, 3]])
    common = BOX.intersect(Interval([1, 4], [5, 5]))
    assert_array_equal(jax.tree.leaves(common), [[1, nan], [2, nan]])


def test_behaves_as_a_value():
    assert [repr(entry) for entry in BOX] == ["Interval(0., 2.)", "Interval(-1., 3.)"]
    assert repr(pickle.loads(pickle.dumps(BOX))) == repr(jax.jit(lambda x: x)(BOX)) == repr(BOX)
    with pytest.raises(AttributeError, match="cannot be changed"):
        BOX.lower = 0


@pytest.mark.parametrize(
    ("lower", "upper", "error", "message"),
    [
        ([0, 2], [1, 1], ValueError, "above the upper bound 1 at index 1"),
        ([0, nan], [1, 1], ValueError, "NaN at index 1"),
        ([0, 0], [1, 1, 1], ValueError, r"shape \(2,\) but upper has shape \(3,\)"),
        ([[0], [0]], [1, 1], ValueError, "shape"),
        ([[0], [0, 1]], 1, ValueError, "rectangular"),
        ("0", "1", TypeError, "real numbers"),
        (None, 1, TypeError, "real numbers"),
        (0, 1j, TypeError, "real numbers"),
    ],
)
def test_bad_bounds(lower, upper, error, message):
    with pytest.raises(error, match=message):
        Interval(lower, upper)


def test_boxes_of_different_lengths_do_not_combine():
    with pytest.raises(ValueError, match="same length"):
        BOX.hull([1, 2, 3])
