"""What the pictures show."""

import numpy as np
import pytest
from matplotlib import pyplot

import tira_jax as tira
from tests.sets.shapes import DIRECTIONS, MAKERS, SUPPORTS, holds
from tira_jax import plot

pyplot.switch_backend("agg")

BOX = tira.Interval([0, 0], [2, 1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("size", [(4, 2.5), (7, 9)])
def test_the_legend_covers_nothing_at_any_size(size):
    figure, ax = pyplot.subplots(figsize=size, layout="constrained")
    plot.reach_boxes({"one": BOX, "other": BOX}, np.ones((3, 2)), ax=ax)
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert legend.y0 >= 0 and legend.y1 <= ax.xaxis.label.get_window_extent().y0


def test_the_legend_owns_up_to_boxes_that_failed():
    cells = tira.Interval([[0, 0], [1, 1], [-np.inf] * 2], [[1, 1], [2, 2], [np.inf] * 2])
    ax = plot.reach_boxes({"cells": cells, "whole": cells[2]})
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["cells: 2 boxes, and 1 that failed", "whole: failed"]
    assert [len(drawn.get_paths()) for drawn in ax.collections] == [2, 0]


def drawn_lines(ax):
    return [path.vertices for path in ax.collections[-1].get_paths()]


@pytest.mark.parametrize("name", MAKERS)
def test_the_outline_of_a_set(name):
    (line,) = drawn_lines(plot.outline(MAKERS[name]()))
    excess = (line @ DIRECTIONS.T).max(0) - SUPPORTS[name](DIRECTIONS)
    assert excess.min() > -1e-9 and excess.max() < 2e-3


def test_an_outline_in_a_plane_of_very_different_units():
    flat = tira.sets.Zonotope([5, 0, 0], [[1, 0], [1e-9, 1e-9], [1e6, -1e6]])
    (line,) = drawn_lines(plot.outline(flat, states=(2, 1)))
    np.testing.assert_allclose(np.abs(line / [2e6, 2e-9]).sum(1), 1, atol=1e-6)


def test_a_result_is_drawn_with_its_set():
    system = tira.DiscreteSystem(lambda t, x, p: np.array([[1.0, 1.0], [1.0, -1.0]]) @ x)
    result = tira.reach(system, tira.Interval([-1, -1], [1, 1]), method=tira.Zonotope())
    for ax in (plot.reach_boxes(result), plot.outline(result)):
        np.testing.assert_allclose(np.abs(drawn_lines(ax)[0]).sum(1), 2)


def test_the_outline_of_a_tube_has_no_inner_edges():
    spans = tira.Interval([[0, 0], [1, 1], [2, 1]], [[2, 2], [3, 3], [3, 2]])
    edges = np.array(drawn_lines(plot.outline(spans)))
    assert np.abs(np.diff(edges, axis=1)).sum() == 12
    assert not tira.Interval([1.1, 1.1], [2.9, 2.9]).contains(edges.mean(1)).any()


def test_simulations_start_in_the_set():
    still = tira.DiscreteSystem(lambda t, x, p: x)
    assert holds("triangle", plot.end_states(still, MAKERS["triangle"](), count=50))
    sums = plot.end_states(still, MAKERS["triangle"](), count=50, output=[1, 2])
    assert sums.shape == (50, 1) and sums.min() >= 2 - 1e-9 and 2.5 < sums.max() <= 2.6 + 1e-9
