"""Pictures of boxes, with matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .arithmetic.interval import Interval
from .batch.grid import Grid
from .bounding.sampling import at_fractions, scattered
from .posing import DEFAULT_INTEGRATOR, pose
from .problem import Problem
from .result import Result
from .systems.system import AbstractSystem

try:
    from matplotlib import pyplot
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgb
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install the extra, pip install '.[plot]', or matplotlib itself."
    ) from error

__all__ = ["boxes", "end_states", "reach_boxes"]

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MOST_BOXES = 20_000


def end_states(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    t0: Any = 0,
    t1: Any = None,
    args: tuple[Any, ...] = (),
    count: int = 1000,
    seed: int = 0,
) -> np.ndarray:
    """Simulated states at `t1`, from random points of the boxes and under constant inputs."""
    x0 = x0.box if isinstance(x0, Grid) else x0
    problem, batch = pose(system, x0, p, t0, t1, args, DEFAULT_INTEGRATOR)
    if batch:
        raise ValueError(f"end_states takes one box or a Grid, not a batch of shape {batch}.")
    return np.asarray(_simulate(problem, jax.random.key(seed), count))


@eqx.filter_jit
def _simulate(problem: Problem, key: Any, count: int) -> Any:
    n, box = len(problem.x0), problem.box
    points = at_fractions(box, scattered(key, count, len(box), box.dtype))
    return problem.flow(points[:, :n], points[:, n:])


def boxes(box: Interval, *, states: Sequence[int] = (0, 1), ax: Any = None, **style: Any) -> Any:
    """Draw a box or a batch of boxes in the plane of two states, and return the axes.

    Boxes that are not finite are left out. `style` goes to matplotlib's `PolyCollection`. A
    system with one state is drawn as a band.
    """
    ax = ax or pyplot.subplots(layout="constrained")[1]
    n = box.shape[-1]
    lower, upper = (np.reshape(bound, (-1, n)) for bound in (box.lower, box.upper))
    lower, upper = _plane(lower, states, -1), _plane(upper, states, 1)
    finite = np.isfinite(upper - lower).all(1)
    sides = np.stack([lower[finite], upper[finite]], 1)
    # Many cells have one shadow in the plane. Beyond what a picture can show, merge neighbours.
    sides = np.unique(sides, axis=0)
    if len(sides) > _MOST_BOXES:
        sides = _merged(sides)
    corners = np.stack([sides[:, [0, 1, 1, 0], 0], sides[:, [0, 0, 1, 1], 1]], -1)
    ax.add_collection(
        PolyCollection(list(corners), **{"facecolor": "none", "edgecolor": _COLOURS[0], **style})
    )
    ax.autoscale_view()
    ax.set(xlabel=f"x[{states[0] if n > 1 else 0}]", ylabel=f"x[{states[1]}]" if n > 1 else "")
    if n == 1:
        ax.set(yticks=[], ylim=(-3, 3))
    return ax


def _merged(sides: np.ndarray) -> np.ndarray:
    """The hull of the boxes whose centres fall in each square of a coarse raster."""
    centers, across = sides.mean(1), int(_MOST_BOXES**0.5)
    squares = ((centers - centers.min(0)) / (np.ptp(centers, 0) + 1e-300) * (across - 1)).astype(
        int
    )
    groups = np.unique(squares @ [across, 1], return_inverse=True)[1]
    lower, upper = np.full((2, groups.max() + 1, 2), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(lower, groups, sides[:, 0])
    np.maximum.at(upper, groups, sides[:, 1])
    return np.stack([lower, upper], 1)


def _plane(rows: np.ndarray, states: Sequence[int], height: float) -> np.ndarray:
    n = rows.shape[-1]
    if n == 1:
        return np.column_stack([rows, np.full(len(rows), height)])
    if len(states) != 2 or not all(0 <= k < n for k in states):
        raise ValueError(f"Name two states from 0 to {n - 1} to plot, not {tuple(states)}.")
    return rows[:, list(states)]


def reach_boxes(
    results: Result | Mapping[str, Any],
    cloud: Any = None,
    *,
    states: Sequence[int] = (0, 1),
    ax: Any = None,
) -> Any:
    """Draw results over a cloud of end states, and return the axes.

    `results` is one `Result`, a mapping from labels to results, or what `compare` returns.
    """
    ax = ax or pyplot.subplots(figsize=(7, 5.5), layout="constrained")[1]
    named = {results.method: results} if isinstance(results, Result) else results
    drawn = {name: getattr(item, "result", item) for name, item in named.items()}
    drawn = {name: result for name, result in drawn.items() if result is not None}
    for k, (name, result) in enumerate(drawn.items()):
        colour, count = _COLOURS[k % len(_COLOURS)], int(np.sum(result.ok))
        if result.box.ndim > 1:
            tint = 1 - (1 - np.array(to_rgb(colour))) / 4 if len(drawn) == 1 else "none"
            style = {"facecolor": tint, "edgecolor": colour, "linewidth": 0.3}
            name = f"{name}: {count:,} boxes"
        else:
            # Later boxes are thinner, so that equal ones all show.
            width = 1.5 + 2 * (1 - (k + 1) / len(drawn))
            style = {
                "edgecolor": colour,
                "linestyle": _DASHES[k % len(_DASHES)],
                "linewidth": width,
            }
        boxes(result.box, states=states, ax=ax, label=name, **style)
    if cloud is not None:
        points = _plane(np.asarray(cloud), states, 0)
        ax.plot(*points.T, ".", color="black", markersize=2, label="simulated end states")
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, frameon=False, fontsize=9)
    return ax
