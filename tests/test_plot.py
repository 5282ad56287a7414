"""What the pictures show."""

import numpy as np
import pytest
from matplotlib import pyplot

import tira_jax as tira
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
