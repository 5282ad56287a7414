"""Results as JSON and as pictures."""

from __future__ import annotations

import argparse
import dataclasses
import enum
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .. import models
from ..arithmetic.interval import Interval
from ..result import Result, Status
from ..verification.tube import tube
from ..verification.verify import Verification

_SPANS = 100


def as_json(value: Any) -> Any:
    if isinstance(value, Result):
        names = np.array([code.name for code in Status])[np.asarray(value.status)]
        fields = {
            key: getattr(value, key) for key in ("method", "guarantee", "assumptions", "details")
        }
        return {**as_json(fields), "status": names.tolist(), **as_json(value.box)}
    if isinstance(value, Interval):
        return {"lower": as_json(value.lower), "upper": as_json(value.upper)}
    if isinstance(value, Mapping) or dataclasses.is_dataclass(value):
        items = value.items() if isinstance(value, Mapping) else vars(value).items()
        return {key: as_json(item) for key, item in items}
    if isinstance(value, tuple):
        return list(map(as_json, value))
    if value is None or isinstance(value, str | enum.Enum):
        return value.name if isinstance(value, enum.Enum) else value
    # JSON has no infinity, so an absent bound is null.
    return np.where(np.isfinite(value), np.asarray(value).astype(object), np.array(None)).tolist()


def check_plot(options: argparse.Namespace, model: models.Model) -> None:
    """Find out before the work, not after it, that the picture cannot be made."""
    from .. import plot

    plot.pyplot.switch_backend("agg")
    path, formats = Path(options.plot), plot.pyplot.gcf().canvas.get_supported_filetypes()
    if not path.parent.is_dir():
        raise ValueError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.suffix[1:].lower() not in formats:
        raise ValueError(f"Cannot write {path}: end its name with .png, .pdf or .svg.")
    n = np.size(getattr(getattr(model.x0, "box", model.x0), "lower", model.x0), -1)
    if n > 1 and (len(options.states) != 2 or not all(0 <= k < n for k in options.states)):
        raise ValueError(f"--states takes two states from 0 to {n - 1}, such as 0,1.")


def draw(shown: Any, model: models.Model, options: argparse.Namespace) -> None:
    from .. import plot

    end = model.t0 + 1 if model.t1 is None else model.t1
    if isinstance(shown, Verification):
        count = min(_SPANS, int(end - model.t0)) if model.system.discrete else _SPANS
        ts = np.linspace(model.t0, end, max(count, 1) + 1)
        ts = ts.round() if model.system.discrete else ts
        spans = tube(
            model.system, model.x0, model.p, t0=model.t0, ts=ts, args=model.args, throw=False
        )
        runs = plot.trajectories(
            model.system, model.x0, model.p, t0=model.t0, ts=ts, args=model.args
        )
        states = options.states if spans.box.shape[-1] > 1 else [0]
        axes = plot.tube_in_time(spans, ts, runs, states=states)
        for ax, state in zip(axes, states, strict=True):
            if found := shown.counterexample:
                ax.plot(found.t, found.x[state], "X", color="#D55E00", markersize=9)
        ax, title = axes[0], f"{options.model}: {shown.verdict.name}"
    else:
        cloud = plot.end_states(**model.arguments, seed=options.seed)
        if hasattr(shown, "outer"):
            shown = {"outer box": shown.outer, "inner box": shown.inner}
        ax, title = (
            plot.reach_boxes(shown, cloud, states=options.states),
            f"{options.model} at t = {end:g}",
        )
    ax.set_title(title)
    ax.figure.savefig(options.plot, dpi=150)
    plot.pyplot.close("all")
    print(f"wrote {options.plot}", file=sys.stderr)
