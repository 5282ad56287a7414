"""What each command does."""

from __future__ import annotations

import argparse
import contextlib
import json
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import models
from ..arithmetic.tracing import user_line
from ..comparison import all_methods, compare
from ..integrate.integrator import Integrator
from ..methods.base import AbstractMethod
from ..methods.combinations import FirstApplicable
from ..result import ReachError, Result, Status
from .arguments import METHODS
from .loading import load


def run(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", not options.float32)
    if options.command == "models":
        for name, make in models.MODELS.items():
            print(f"{name:<21}{(make.__doc__ or '').splitlines()[0]}")
        return 0
    # What a user's file prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr):
        model = load(options)
        if options.plot:
            _check_plot(options, model)
        shown, failure = (_reach if options.command == "reach" else _compare)(model, options)
    print(json.dumps(_as_json(shown)) if options.json else shown, flush=True)
    if options.plot:
        _plot(shown, model, options)
    if failure:
        print(f"tira-jax: error: {failure}", file=sys.stderr)
    return 1 if failure else 0


def describe(error: Exception) -> str:
    """The message, with the kind and the place of an error that arose in the user's own code."""
    place = user_line(error)
    own = not place or place.startswith(" (<") or place in str(error) or error.__cause__
    return str(error) if own and str(error) else f"{type(error).__name__}{place}: {error}"


def _method(name: str, seed: int) -> AbstractMethod:
    return (*all_methods(seed), FirstApplicable())[METHODS.index(name)]


def _reach(model: models.Model, options: argparse.Namespace) -> tuple[Any, str | None]:
    method = options.method and _method(options.method, options.seed)
    try:
        return model.reach(method=method, integrator=Integrator(steps=options.steps)), None
    except ReachError as error:
        if error.result is None:
            raise
        return error.result, error.reason


def _compare(model: models.Model, options: argparse.Namespace) -> tuple[Any, str | None]:
    methods = options.method and [_method(name, options.seed) for name in options.method]
    integrator = Integrator(steps=options.steps)
    table = compare(**vars(model), methods=methods, key=options.seed, integrator=integrator)
    return table, None if any(entry.result for entry in table.values()) else "No method gave a box."


def _as_json(shown: Any) -> Any:
    if not isinstance(shown, Result):
        return {
            name: {**vars(entry), "result": entry.result and _as_json(entry.result)}
            for name, entry in shown.items()
        }

    def numbers(bound: Any) -> Any:
        """JSON has no infinity, so an absent bound is null."""
        return np.where(np.isfinite(bound), np.asarray(bound, object), np.array(None)).tolist()

    return {
        "method": shown.method,
        "guarantee": shown.guarantee.name,
        "assumptions": shown.assumptions,
        "status": np.array([code.name for code in Status])[np.asarray(shown.status)].tolist(),
        "lower": numbers(shown.box.lower),
        "upper": numbers(shown.box.upper),
        "details": {name: value.tolist() for name, value in shown.details.items()},
    }


def _check_plot(options: argparse.Namespace, model: models.Model) -> None:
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


def _plot(shown: Any, model: models.Model, options: argparse.Namespace) -> None:
    from .. import plot

    with contextlib.redirect_stdout(sys.stderr):
        cloud = plot.end_states(**vars(model), seed=options.seed)
    ax = plot.reach_boxes(shown, cloud, states=options.states)
    end = model.t0 + 1 if model.t1 is None else model.t1
    ax.set_title(f"{options.model} at t = {end:g}")
    ax.figure.savefig(options.plot, dpi=150)
    plot.pyplot.close("all")
    print(f"wrote {options.plot}", file=sys.stderr)
