"""Results as JSON and as pictures."""

from __future__ import annotations

import argparse
import dataclasses
import enum
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from .. import models
from ..batch.grid import Grid, cells_at
from ..interval import Interval
from ..jobs.refine import Refinement
from ..jobs.tube import tube
from ..jobs.verify import Verification
from ..layout import Layout, Layouts
from ..result import Result, Status
from ..sets.named import NamedSet
from ..synthesis.controller import Controller
from ..systems.inputs import state_and_input

_SPANS = 100


def as_json(value: Any) -> Any:
    if isinstance(value, Result):
        names = np.array([code.name for code in Status])[np.asarray(value.status)]
        keys = ("method", "guarantee", "assumptions", "notes", "looseness", "details")
        fields = {key: getattr(value, key) for key in keys}
        box = as_json(value.layout.pack(value.box, "box"))
        if value.by_mode is not None:
            fields["modes"] = {k: value.layout.pack(v, k) for k, v in value.modes.items()}
        return {**as_json(fields), "status": names.tolist(), **box, **value.layout.header()}
    if isinstance(value, Controller):
        most = None if value.steps is None else int(value.steps.max())
        return {**value.header(), "winning": int(value.winning.sum()), "steps": most}
    if isinstance(value, Interval):
        return {"lower": as_json(value.lower), "upper": as_json(value.upper)}
    if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
        items = value.items() if isinstance(value, Mapping) else vars(value).items()
        return {key: as_json(item) for key, item in items if not isinstance(item, Layout | Layouts)}
    if hasattr(value, "_asdict"):
        return as_json(value._asdict())
    if isinstance(value, tuple | list):
        return list(map(as_json, value))
    if value is None or isinstance(value, str | enum.Enum):
        return value.name if isinstance(value, enum.Enum) else value
    # JSON has no infinity, so an absent bound is null.
    return np.where(np.isfinite(value), np.asarray(value).astype(object), np.array(None)).tolist()


def check_outputs(options: argparse.Namespace, model: Any) -> None:
    """Find out before the work, not after it, that a file cannot be made."""
    for path in map(Path, filter(None, (options.plot, getattr(options, "out", None)))):
        if not path.parent.is_dir():
            raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
    if not options.plot:
        return
    from .. import plot

    plot.pyplot.switch_backend("agg")
    if (
        Path(options.plot).suffix[1:].lower()
        not in plot.pyplot.gcf().canvas.get_supported_filetypes()
    ):
        raise ValueError(f"Cannot write {options.plot}: end its name with .png, .pdf or .svg.")
    region = model.grid if isinstance(model, models.ControlModel) else model.x0
    n = state_and_input(region.box if isinstance(region, Grid) else region, None).x.shape[-1]
    if n > 1 and (len(options.states) != 2 or not all(0 <= k < n for k in options.states)):
        raise ValueError(f"--states takes two states from 0 to {n - 1}, such as 0,1.")


def draw(shown: Any, model: Any, options: argparse.Namespace) -> None:
    from .. import plot

    painter = {Verification: _draw_verification, Controller: _draw_controller}
    ax = painter.get(type(shown), _draw_boxes)(plot, shown, model, options)
    ax.figure.savefig(options.plot, dpi=150)
    plot.pyplot.close("all")
    print(f"wrote {options.plot}", file=sys.stderr)


def _draw_boxes(
    plot: ModuleType, shown: Any, model: models.Model, options: argparse.Namespace
) -> Any:
    if isinstance(shown, Refinement):
        boxes = {"outer box": shown.outer, "inner box": shown.inner}
        shown = {k: NamedSet(shown.layout.pack_box(v, k), shown.layout) for k, v in boxes.items()}
    cloud = plot.end_states(**model.arguments, seed=options.seed)
    ax = plot.reach_boxes(shown, cloud, states=options.states)
    ax.set_title(f"{options.model} at t = {model.t0 + 1 if model.t1 is None else model.t1:g}")
    return ax


def _draw_verification(
    plot: ModuleType, shown: Verification, model: models.Model, options: argparse.Namespace
) -> Any:
    ts = np.linspace(model.t0, model.t0 + 1 if model.t1 is None else model.t1, _SPANS + 1)
    ts = np.unique(ts.round()) if model.system.discrete else ts
    problem = {**{k: v for k, v in model.arguments.items() if k != "t1"}, "ts": ts}
    spans = tube(**problem, throw=False)
    states = options.states if spans.layout.pack_box(spans.box, "box").shape[-1] > 1 else [0]
    axes = plot.tube_in_time(spans, ts, plot.trajectories(**problem), states=states)
    for ax, state in zip(axes, states, strict=True):
        if found := shown.counterexample:
            x = spans.layout.pack(found.x, "x")
            ax.plot(found.t, x[state], "X", color="#D55E00", markersize=9)
    note = ", with the violation marked" if shown.counterexample else ""
    axes[0].set_title(f"{options.model}: {shown.verdict.name}{note}")
    return axes[0]


def _draw_controller(
    plot: ModuleType, shown: Controller, model: models.ControlModel, options: argparse.Namespace
) -> Any:
    """With runs from a few random winning cells and from the one furthest from the target."""
    cells, runs = np.flatnonzero(shown.winning), None
    if len(cells):
        chosen = np.random.default_rng(options.seed).choice(cells, 3)
        steps = 50 if shown.steps is None else int(shown.steps.max()) + 1
        chosen = chosen if shown.steps is None else np.append(chosen, np.argmax(shown.steps))
        starts = cells_at(shown.grid.edges(), chosen).center
        runs, _ = shown.simulate(model.system, starts, model.p, steps=steps, key=options.seed)
    ax = plot.winning_set(shown, runs, avoid=model.avoid, states=options.states)
    ax.set_title(options.model)
    return ax
