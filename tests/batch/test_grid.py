import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tira_jax import Grid, Interval

GRID = Grid(Interval([0, -1], [2, 2]), (2, 3))


def test_cells_come_in_c_order():
    corners = np.array(list(itertools.product([0, 1], [-1, 0, 1])))
    assert GRID.size == 6
    assert_allclose(GRID.cells().lower, corners)
    assert_allclose(GRID.cells().upper, corners + 1)


def test_the_top_corner_is_inside_and_the_outside_is_reported():
    points = [[2, 2], [0, -1], [1, 0], [2.001, 0], [1, -1.001], [np.nan, 0]]
    assert GRID.index(points).tolist() == [5, 0, 4, -1, -1, -1]
    assert jax.jit(GRID.index)(np.array([2.0, 2.0])) == 5


@settings(max_examples=25)
@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3))
def test_cells_cover_the_box_exactly_and_agree_with_index(start, length):
    grid = Grid(Interval([start], [start + length]), 37)
    cells = grid.cells()
    assert_array_equal(cells.lower[1:], cells.upper[:-1])
    assert (cells.lower[0], cells.upper[-1]) == (start, start + length)
    assert_array_equal(grid.index(cells.lower), np.arange(37))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid(GRID.box, (2, 3, 4)), "each axis"),
        (lambda: Grid(GRID.box, (2, 0)), "positive integer"),
        (lambda: Grid(Interval([0], [np.inf]), 2), "bounded"),
        (lambda: Grid(GRID.box, 10**7).cells(), "too large for memory"),
        (lambda: GRID.index([1, 2, 3]), "2 axes"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
