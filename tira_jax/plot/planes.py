"""The shadows of points, boxes and sets in the plane of two states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from ..interval import Interval, as_interval
from ..layout import Layout, is_tree, read_tree
from ..sets.base import AbstractSet

_MOST_BOXES = 20_000
"""More than a picture can tell apart."""
_DIRECTIONS = 720
_MOST_LINES = 1500
"""Along each axis, for the outline of many boxes. That is finer than the picture's pixels."""

States = Sequence[int | str]


class Plane(NamedTuple):
    """Two of `n` states. A system with one state is drawn as a band."""

    layout: Layout
    n: int
    states: tuple[int, ...]

    @staticmethod
    def of(layout: Layout, n: int, states: States) -> Plane:
        places = tuple(layout.places(tuple(states), n)) if n > 1 else (0,)
        if n > 1 and (len(places) != 2 or not all(0 <= k < n for k in places)):
            raise ValueError(f"Name two states from 0 to {n - 1} to plot, not {tuple(states)}.")
        return Plane(layout, n, places)

    @property
    def labels(self) -> dict[str, str]:
        names = [*map(self.layout.name, self.states), ""]
        return {"xlabel": names[0], "ylabel": names[1]}

    def points(self, values: PyTree, height: float = 0) -> np.ndarray:
        """With the plane's two coordinates along the last axis."""
        rows = np.asarray(self.layout.pack(values, "The states to draw"))[..., list(self.states)]
        return rows if self.n > 1 else np.concatenate([rows, np.full_like(rows, height)], -1)

    def rectangles(self, box: Interval) -> np.ndarray:
        """The lower and upper corner of each finite shadow, of shape `(count, 2, 2)`."""
        sides = np.stack([self.points(box.lower, -1), self.points(box.upper, 1)], -2).reshape(
            -1, 2, 2
        )
        # Many cells have one shadow. Beyond what a picture can show, neighbours are merged.
        sides = np.unique(sides[np.isfinite(sides).all((1, 2))], axis=0)
        return _merged(sides) if len(sides) > _MOST_BOXES else sides

    def border(self, states: Interval | AbstractSet) -> list[np.ndarray]:
        """Lines around the shadow of a set, or of all the boxes of a batch together."""
        sides = self.rectangles(states.box)
        if isinstance(states, Interval) or self.n == 1 or not len(sides):
            return _around_all(sides)
        # Directions that are evenly spread in the picture, whatever the units of its axes.
        angles, widths = np.linspace(0, 2 * np.pi, _DIRECTIONS, endpoint=False), np.diff(sides[0].T)
        flat = np.stack([np.cos(angles), np.sin(angles)], 1) / np.where(widths > 0, widths, 1).T
        directions = np.zeros((_DIRECTIONS, self.n))
        directions[:, list(self.states)] = flat
        polygon = corners(sides)[0].astype(float)
        for direction, limit in zip(flat, np.asarray(states.support(directions)), strict=True):
            polygon = _cut(polygon, polygon @ direction - limit)
        return [np.vstack([polygon, polygon[:1]])]


def flattened(box: PyTree, states: States) -> tuple[Interval, Layout]:
    """A box of vectors and its layout, from one that may be a tree.

    The leading axes that all its leaves share are a batch, unless `states` names one of their
    entries.
    """
    if not is_tree(box):
        return as_interval(box), Layout()
    _, layout = read_tree(box, "The box", "x")
    if not any(isinstance(state, str) and state not in layout.leaves for state in states):
        shared = [len(set(sizes)) == 1 for sizes in zip(*layout.shapes, strict=False)]
        first = (0,) * [*shared, False].index(False) * (len(layout.leaves) > 1)
        _, layout = read_tree(
            jax.tree.map(lambda leaf: np.asarray(leaf)[first], box), "The box", "x"
        )
    return layout.pack_box(box, "The box"), layout


def corners(sides: np.ndarray) -> np.ndarray:
    return np.stack([sides[:, [0, 1, 1, 0], 0], sides[:, [0, 0, 1, 1], 1]], -1)


def _merged(sides: np.ndarray) -> np.ndarray:
    """The hull of the boxes whose centres fall in each square of a coarse raster."""
    centers, across = sides.mean(1), int(_MOST_BOXES**0.5)
    shares = (centers - centers.min(0)) / (np.ptp(centers, 0) + 1e-300)
    groups = np.unique((shares * (across - 1)).astype(int) @ [across, 1], return_inverse=True)[1]
    lower, upper = np.full((2, groups.max() + 1, 2), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(lower, groups, sides[:, 0])
    np.maximum.at(upper, groups, sides[:, 1])
    return np.stack([lower, upper], 1)


def _cut(polygon: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """The part of a convex polygon where an affine function, given at its corners, is at most 0."""
    following, after = np.roll(polygon, -1, 0), np.roll(excess, -1)
    crosses = (excess > 0) != (after > 0)
    share = excess / np.where(crosses, excess - after, 1)
    points = np.stack([polygon, polygon + share[:, None] * (following - polygon)], 1)
    kept = points[np.stack([excess <= 0, crosses], 1)]
    return kept if len(kept) else polygon


def _around_all(sides: np.ndarray) -> list[np.ndarray]:
    """The edges of the union of some rectangles, from the cells between all their sides."""
    if not len(sides):
        return []
    lines = [np.unique(sides[..., axis]) for axis in (0, 1)]
    lines = [x if len(x) <= _MOST_LINES else np.linspace(x[0], x[-1], _MOST_LINES) for x in lines]
    first = [np.searchsorted(x, sides[:, 0, k], "right") for k, x in enumerate(lines)]
    last = [np.searchsorted(x, sides[:, 1, k]) + 1 for k, x in enumerate(lines)]
    # Cell `i` lies between the lines `i - 1` and `i`. Sums of these marks count the rectangles.
    marks = np.zeros([len(x) + 2 for x in lines], int)
    for i, j, sign in ((first, first, 1), (last, first, -1), (first, last, -1), (last, last, 1)):
        np.add.at(marks, (i[0], j[1]), sign)
    covered, (x, y) = marks.cumsum(0).cumsum(1) > 0, lines
    edges = [[(x[i], y[j - 1]), (x[i], y[j])] for i, j in np.argwhere(np.diff(covered, axis=0))]
    edges += [[(x[i - 1], y[j]), (x[i], y[j])] for i, j in np.argwhere(np.diff(covered, axis=1))]
    # A rectangle with no area covers no cell, and is its own outline.
    return [*map(np.array, edges), *sides[(sides[:, 0] == sides[:, 1]).any(1)]]
