"""The drawing functions. Each returns its axes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import PyTree
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import to_rgb, to_rgba
from matplotlib.transforms import ScaledTranslation

from ..checks import Numbers
from ..interval import Interval, lift
from ..jobs.pave import Paving
from ..result import Result
from ..sets.base import AbstractSet
from ..sets.named import NamedSet
from ..settings import usual_promotion
from ..synthesis.controller import Controller
from .planes import Plane, States, corners, flattened

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_DASHES = ("-", "--", "-.", ":")


def boxes(box: PyTree, *, states: States = (0, 1), ax: Axes | None = None, **style: Any) -> Axes:
    """Draw a box or a batch of boxes in the plane of two states, and return the axes.

    Boxes that are not finite are left out. `style` goes to matplotlib's `PolyCollection`. A
    system with one state is drawn as a band.
    """
    flat, plane = _shadow(box, states)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    style = {"facecolor": "none", "edgecolor": _COLOURS[0], **style}
    ax.add_collection(PolyCollection(list(corners(plane.rectangles(flat.box))), **style))
    return _framed(ax, plane)


@usual_promotion()
def outline(
    shape: PyTree, *, states: States = (0, 1), ax: Axes | None = None, **style: Any
) -> Axes:
    """Draw a line around a set's shadow in the plane of two states, and return the axes.

    `shape` is a set, a `Result` for its `set`, or a batch of boxes, such as a tube's `boxes`, for
    their union. A set's line is convex, and holds all of it. `style` goes to `LineCollection`.
    """
    flat, plane = _shadow(shape.set if isinstance(shape, Result) else shape, states)
    ax = ax or pyplot.subplots(layout="constrained")[1]
    style = (
        style if {"color", "colors", "edgecolor"} & set(style) else {"color": _COLOURS[0], **style}
    )
    ax.add_collection(LineCollection(plane.border(flat), **{"capstyle": "round", **style}))
    return _framed(ax, plane)


def _shadow(shape: PyTree, states: States) -> tuple[Interval | AbstractSet, Plane]:
    if isinstance(shape, Result):
        shape = NamedSet(shape.layout.pack_box(shape.box, "box"), shape.layout)
    if isinstance(shape, NamedSet):
        flat, layout = shape.states, shape.layout
    elif isinstance(shape, AbstractSet):
        flat, layout = shape.as_polynomial(), shape.layout
    else:
        flat, layout = flattened(shape, states)
    return flat, Plane.of(layout, flat.box.shape[-1], states)


def _framed(ax: Axes, plane: Plane) -> Axes:
    ax.autoscale_view()
    ax.set(**plane.labels, **({"yticks": [], "ylim": (-3, 3)} if plane.n == 1 else {}))
    return ax


@usual_promotion()
def reach_boxes(
    results: Result | Mapping[str, Any],
    cloud: PyTree = None,
    *,
    states: States = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw results over a cloud of end states, and return the axes.

    `results` is one `Result`, a mapping from labels to results, boxes or sets, or what `compare`
    returns. A result that has a set besides its box gets the outline of that too.
    """
    ax = ax or pyplot.subplots(figsize=(7, 5.5), layout="constrained")[1]
    named = {results.method: results} if isinstance(results, Result) else results
    drawn: dict[str, Any] = {name: getattr(item, "result", item) for name, item in named.items()}
    drawn = {name: item for name, item in drawn.items() if item is not None}
    shadows = [_shadow(item, states) for item in drawn.values()]
    batches = sum(flat.box.ndim > 1 for flat, _ in shadows)
    for k, ((name, item), (flat, plane)) in enumerate(zip(drawn.items(), shadows, strict=True)):
        box, richer = flat.box, item.carried if isinstance(item, Result) else flat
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
        boxes(NamedSet(box, plane.layout), states=states, ax=ax, label=name, **style)
        if isinstance(richer, AbstractSet) and box.ndim == 1:
            ax.add_collection(LineCollection(plane.border(richer), color=colour, linewidth=1))
    if cloud is not None:
        points = (shadows[0][1] if shadows else _shadow(cloud, states)[1]).points(cloud)
        ax.plot(*points.T, ".", color="black", markersize=2, label="simulated end states")
    return _with_legend(ax)


@usual_promotion()
def tube_in_time(
    result: Result, ts: Numbers, runs: PyTree = None, *, states: States | None = None
) -> list[Axes]:
    """Draw what `tube` gave for `ts` against time, one panel for each state, and return the axes.

    `runs` are trajectories at `ts`, as `trajectories` gives. A hybrid system's tube is coloured by
    mode, here and in `tube_in_plane`.
    """
    spans, layout, times = _spans(result), result.layout, np.asarray(ts)
    if len(times) != len(spans) + 1:
        raise ValueError(
            f"The tube has {len(spans)} spans, so ts must have {len(spans) + 1} times."
        )
    n, runs = spans.shape[-1], [] if runs is None else np.asarray(layout.pack(runs, "runs"))
    places = range(min(n, 6)) if states is None else layout.places(tuple(states), n)
    size = (7, 1.5 + 1.8 * len(places))
    _, grid = pyplot.subplots(
        len(places), sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    for ax, k in zip(grid[:, 0], places, strict=True):
        for label, part, style in _parts(result):
            lower, upper = (np.repeat(bound[:, k], 2) for bound in (part.lower, part.upper))
            ax.fill_between(np.repeat(times, 2)[1:-1], lower, upper, label=label, **style)
        _draw_runs(ax, (np.stack([times, run[:, k]], 1) for run in runs))
        ax.set_ylabel(layout.name(k))
    grid[-1, 0].set_xlabel("t")
    _with_legend(grid[-1, 0])
    return list(grid[:, 0])


@usual_promotion()
def tube_in_plane(
    result: Result, runs: PyTree = None, *, states: States = (0, 1), ax: Axes | None = None
) -> Axes:
    """Draw what `tube` gave in the plane of two states, outlined, under some trajectories."""
    spans = NamedSet(_spans(result), result.layout)
    for label, part, style in _parts(result):
        own = NamedSet(part, result.layout)
        ax = boxes(own, states=states, ax=ax, label=label, **{**style, "linewidth": 0.2})
    assert ax is not None
    outline(spans, states=states, ax=ax, linewidth=1)
    _draw_runs(ax, _curves(_shadow(spans, states)[1], runs))
    return _with_legend(ax)


@usual_promotion()
def winning_set(
    controller: Controller,
    runs: PyTree = None,
    *,
    avoid: np.ndarray | None = None,
    states: States = (0, 1),
    ax: Axes | None = None,
) -> Axes:
    """Draw the shadow of a winning set in the plane of two states, and return the axes.

    `runs` are states as `Controller.simulate` gives, and `avoid` is the mask of obstacles.
    """
    ax = ax or pyplot.subplots(figsize=(7, 6.5), layout="constrained")[1]
    box, n = controller.grid.box, len(controller.grid.shape)
    plane = Plane.of(controller.grid.layout, n, states)
    low, high = plane.rectangles(box)[0]
    target = None if controller.steps is None else controller.steps == 0
    layers = {
        "winning": (controller.winning, _tint(_COLOURS[0])),
        "obstacles": (avoid, "dimgrey"),
        "target": (target, _COLOURS[4]),
    }
    for label, (mask, colour) in layers.items():
        if mask is not None:
            mask = np.asarray(mask)
            shadow = np.moveaxis(mask, plane.states, (1, 0)) if n > 1 else mask[None]
            shadow = shadow.reshape(*shadow.shape[:2], -1).max(-1)
            picture = np.where(shadow[..., None], to_rgba(colour), 0)
            extent = (low[0], high[0], low[1], high[1])
            ax.imshow(
                picture, extent=extent, origin="lower", aspect="auto", interpolation="nearest"
            )
            ax.fill([], [], color=colour, label=label)
    _draw_runs(ax, _curves(plane, runs), width=1)
    ax.set(**plane.labels)
    return _with_legend(ax)


@usual_promotion()
def paving(found: Paving, *, states: States = (0, 1), ax: Axes | None = None) -> Axes:
    """Draw what `pave` gave in the plane of two states or parameters, and return the axes.

    With further ones, the shadow of what is inside covers the others.
    """
    ax = ax or pyplot.subplots(figsize=(7, 6.5), layout="constrained")[1]
    colours = {"outside": _tint(_COLOURS[1]), "undecided": "dimgrey", "inside": _COLOURS[5]}
    plane = Plane.of(found.layout, found.layout.pack_box(found.inside, "inside").shape[-1], states)
    for name, colour in colours.items():
        batch = found.layout.pack_box(getattr(found, name), name)
        # Merging small boxes, as for other pictures, would draw them larger than they are.
        sides = np.stack([plane.points(batch.lower, -1), plane.points(batch.upper, 1)], -2)
        shapes = PolyCollection(corners(sides), facecolor=colour, linewidth=0, antialiased=False)  # pyright: ignore[reportArgumentType]
        ax.add_collection(shapes)
        ax.fill([], [], color=colour, label=name)
    ax.margins(0)
    return _with_legend(_framed(ax, plane))


def _spans(result: Result) -> Interval:
    spans = result.layout.pack(result.boxes, "boxes")
    if not isinstance(spans, Interval) or spans.ndim != 2:
        raise ValueError("Pass the result of tira_jax.tube for one box.")
    return spans


def _curves(plane: Plane, runs: PyTree) -> list[np.ndarray]:
    """From one run, a batch of them, or a list of runs of any lengths."""
    if runs is None:
        return []
    found = map(
        plane.points, runs if type(runs) in (list, tuple) and np.ndim(runs[:1]) != 2 else [runs]
    )
    return [curve for points in found for curve in points.reshape(-1, *points.shape[-2:])]


def _tint(colour: str) -> np.ndarray:
    return 1 - (1 - np.array(to_rgb(colour))) / 4


def _parts(result: Result) -> Iterator[tuple[str, Interval, dict[str, Any]]]:
    """The label, the spans and the style of a tube, or of each mode of a hybrid system's."""
    parts = result.mode_boxes or {"tube": _spans(result)}
    for k, (label, spans) in enumerate(parts.items()):
        colour = _COLOURS[k % len(_COLOURS)]
        # Modes may overlap.
        face = to_rgba(colour, 0.25) if len(parts) > 1 else _tint(colour)
        style = {"facecolor": face, "edgecolor": colour, "linewidth": 0.5}
        yield label, lift(result.layout.pack(spans, "boxes")), style


def _draw_runs(ax: Axes, curves: Iterable[np.ndarray], width: float = 0.4) -> None:
    for k, curve in enumerate(curves):
        ax.plot(*curve.T, color="black", linewidth=width, label=None if k else "simulations")


def _with_legend(ax: Axes) -> Axes:
    """Below the label of the horizontal axis, where it covers nothing in a figure of any size."""
    below = ax.transAxes + ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    ax.legend(**place, ncols=2, frameon=False, fontsize=9)
    return ax
