"""Pictures of boxes, tubes and winning sets, with matplotlib."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .batch.grid import Grid
from .interval import Interval
from .posing import DEFAULT_INTEGRATOR, pose
from .problem import Problem
from .result import Result, Status
from .sets.sampling import at_fractions, scattered
from .synthesis.controller import Controller
from .systems.system import AbstractSystem

try:
    from matplotlib import pyplot
    from matplotlib.collections import PolyCollection
    from matplotlib.colors import to_rgb, to_rgba
    from matplotlib.transforms import ScaledTranslation
except ImportError as error:
    raise ImportError(
        "Plots need matplotlib. Install it with: pip install matplotlib "
        "(it is the extra tira-jax[plot])."
    ) from error

__all__ = [
    "boxes",
    "end_states",
    "reach_boxes",
    "trajectories",
    "tube_in_plane",
    "tube_in_time",
    "winning_set",
]

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")
_MOST_BOXES = 20_000


def trajectories(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    ts: Any,
    t0: Any = 0,
    args: tuple[Any, ...] = (),
    count: int = 30,
    seed: int = 0,
) -> np.ndarray:
    """Simulations from random points of the boxes, under constant inputs: `(count, len(ts), n)`."""
    x0 = x0.box if isinstance(x0, Grid) else x0
    problem, batch = pose(system, x0, p, t0, None, args, DEFAULT_INTEGRATOR, ts, switching=True)
    if batch:
        raise ValueError(f"Simulations start from one box or a Grid, not a batch of shape {batch}.")
    return np.asarray(_simulate(problem, jax.random.key(seed), count))


@eqx.filter_jit
def _simulate(problem: Problem, key: Any, count: int) -> Any:
    n, box = len(problem.x0), problem.box
    points = at_fractions(box, scattered(key, count, len(box), box.dtype))
    states, status = problem.trajectories(points[:, :n], points[:, n:])
    return jnp.where(status[..., None] == int(Status.OK), states, jnp.nan)[:-1].swapaxes(0, 1)


def end_states(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    t1: Any = None,
    count: int = 1000,
    **options: Any,
) -> np.ndarray:
    """The states at `t1` of `count` such simulations. `options` are those of `trajectories`."""
    t1 = options.get("t0", 0) + 1 if t1 is None and system.discrete else t1
    return trajectories(system, x0, p, ts=[t1], count=count, **options)[:, 0]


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

    `results` is one `Result`, a mapping from labels to results or boxes, or what `compare` returns.
    """
    ax = ax or pyplot.subplots(figsize=(7, 5.5), layout="constrained")[1]
    named = {results.method: results} if isinstance(results, Result) else results
    drawn: dict[str, Any] = {name: getattr(item, "result", item) for name, item in named.items()}
    drawn = {name: getattr(item, "box", item) for name, item in drawn.items() if item is not None}
    batches = sum(box.ndim > 1 for box in drawn.values())
    for k, (name, box) in enumerate(drawn.items()):
        colour, count = _COLOURS[k % len(_COLOURS)], int(np.isfinite(box.lower).all(-1).sum())
        if box.ndim > 1:
            # Only one batch can be filled, and it lies under the other boxes.
            tint = _tint(colour) if batches == 1 else "none"
            style = {"facecolor": tint, "edgecolor": colour, "linewidth": 0.3, "zorder": 0.9}
            failed = math.prod(box.shape[:-1]) - count
            name = f"{name}: {count:,} boxes" + (f", and {failed:,} that failed" if failed else "")
        else:
            name = name if count else f"{name}: failed"
            # Later boxes are thinner, so that equal ones all show.
            width = 1.5 + 2 * (1 - (k + 1) / len(drawn))
            style = {
                "edgecolor": colour,
                "linestyle": _DASHES[k % len(_DASHES)],
                "linewidth": width,
            }
        boxes(box, states=states, ax=ax, label=name, **style)
    if cloud is not None:
        points = _plane(np.asarray(cloud), states, 0)
        ax.plot(*points.T, ".", color="black", markersize=2, label="simulated end states")
    return _with_legend(ax)


def tube_in_time(
    result: Result, ts: Any, runs: Any = None, *, states: Sequence[int] | None = None
) -> list[Any]:
    """Draw what `tube` gave for `ts` against time, one panel for each state, and return the axes.

    `runs` are trajectories at `ts`, as `trajectories` gives.
    """
    spans = _spans(result)
    if len(ts) != len(spans) + 1:
        raise ValueError(
            f"The tube has {len(spans)} spans, so ts must have {len(spans) + 1} times."
        )
    states = range(min(spans.shape[-1], 6)) if states is None else states
    size = (7, 1.5 + 1.8 * len(states))
    _, grid = pyplot.subplots(
        len(states), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax, k in zip(grid[:, 0], states, strict=True):
        lower, upper = (np.repeat(bound[:, k], 2) for bound in (spans.lower, spans.upper))
        ax.fill_between(np.repeat(ts, 2)[1:-1], lower, upper, label="tube", **_tube_style())
        _draw_runs(ax, [(ts, run[:, k]) for run in ([] if runs is None else runs)])
        ax.set_ylabel(f"x[{k}]")
    grid[-1, 0].set_xlabel("t")
    _with_legend(grid[-1, 0])
    return list(grid[:, 0])


def tube_in_plane(
    result: Result, runs: Any = None, *, states: Sequence[int] = (0, 1), ax: Any = None
) -> Any:
    """Draw what `tube` gave in the plane of two states, under some trajectories."""
    ax = boxes(_spans(result), states=states, ax=ax, label="tube", **_tube_style())
    _draw_runs(ax, [_plane(np.asarray(run), states, 0).T for run in ([] if runs is None else runs)])
    return _with_legend(ax)


def winning_set(
    controller: Controller,
    runs: Any = None,
    *,
    avoid: Any = None,
    states: Sequence[int] = (0, 1),
    ax: Any = None,
) -> Any:
    """Draw the shadow of a winning set in the plane of two states, and return the axes.

    `runs` are states as `Controller.simulate` gives, and `avoid` is the mask of obstacles.
    """
    ax = ax or pyplot.subplots(figsize=(7, 6.5), layout="constrained")[1]
    box, n = controller.grid.box, len(controller.grid.shape)
    low, high = (
        _plane(np.asarray(b)[None], states, k)[0] for b, k in ((box.lower, -1), (box.upper, 1))
    )
    target = None if controller.steps is None else controller.steps == 0
    layers = {
        "winning": (controller.winning, _tint(_COLOURS[0])),
        "obstacles": (avoid, "dimgrey"),
        "target": (target, _COLOURS[4]),
    }
    for label, (mask, colour) in layers.items():
        if mask is not None:
            shadow = (
                np.moveaxis(np.asarray(mask), states, (1, 0)) if n > 1 else np.asarray(mask)[None]
            )
            shadow = shadow.reshape(*shadow.shape[:2], -1).max(-1)
            picture = np.where(shadow[..., None], to_rgba(colour), 0)
            extent = (low[0], high[0], low[1], high[1])
            ax.imshow(
                picture, extent=extent, origin="lower", aspect="auto", interpolation="nearest"
            )
            ax.fill([], [], color=colour, label=label)
    runs = [] if runs is None else np.reshape(runs, (-1, *np.shape(runs)[-2:]))
    _draw_runs(ax, [_plane(run, states, 0).T for run in runs], width=1)
    ax.set(xlabel=f"x[{states[0] if n > 1 else 0}]", ylabel=f"x[{states[1]}]" if n > 1 else "")
    return _with_legend(ax)


def _spans(result: Result) -> Interval:
    if result.boxes is None or result.boxes.ndim != 2:
        raise ValueError("Pass the result of tira_jax.tube for one box.")
    return result.boxes


def _tint(colour: str) -> Any:
    return 1 - (1 - np.array(to_rgb(colour))) / 4


def _tube_style() -> dict[str, Any]:
    return {"facecolor": _tint(_COLOURS[0]), "edgecolor": _COLOURS[0], "linewidth": 0.5}


def _draw_runs(ax: Any, curves: list[Any], width: float = 0.4) -> None:
    for k, curve in enumerate(curves):
        ax.plot(*curve, color="black", linewidth=width, label=None if k else "simulations")


def _with_legend(ax: Any) -> Any:
    """Below the label of the horizontal axis, where it covers nothing in a figure of any size."""
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(**place, ncols=2, frameon=False, fontsize=9)
    return ax
