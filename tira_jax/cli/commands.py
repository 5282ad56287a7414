"""What each command does."""

from __future__ import annotations

import argparse
import contextlib
import json
import re
import sys
from dataclasses import replace
from typing import Any, NamedTuple

import jax

from .. import models
from ..integrator import Integrator
from ..jobs.compare import compare
from ..jobs.refine import refine
from ..jobs.verify import Verdict, verify
from ..methods.base import AbstractMethod
from ..program.reading.tracing import user_line
from ..result import ReachError
from .loading import load, load_control, load_spec
from .methods import METHODS
from .output import as_json, check_outputs, draw


class _Answer(NamedTuple):
    shown: Any
    status: int = 0
    complaint: str | None = None


def run(options: argparse.Namespace) -> int:
    """The exit status. An error becomes one line, unless a traceback was asked for."""
    try:
        return _run(options)
    except Exception as error:
        if options.traceback or isinstance(error, BrokenPipeError):
            raise
        print(f"tira-jax: error: {_describe(error)}", file=sys.stderr)
        return 1 if isinstance(error, ReachError) else 2


def _run(options: argparse.Namespace) -> int:
    jax.config.update("jax_enable_x64", not options.float32)
    if options.command == "models":
        for name, make in models.MODELS.items():
            print(f"{name:<21}{(make.__doc__ or '').splitlines()[0]}")
        return 0
    # What a user's file prints must not end up in the JSON.
    aside = contextlib.redirect_stdout(sys.stderr)
    with aside:
        model: Any = (
            load_control(options.model) if options.command == "synthesize" else load(options)
        )
        check_outputs(options, model)
        answer = _COMMANDS[options.command](model, options)
    print(json.dumps(as_json(answer.shown)) if options.json else answer.shown, flush=True)
    if options.plot:
        with aside:
            draw(answer.shown, model, options)
    if answer.complaint:
        print(f"tira-jax: error: {answer.complaint}", file=sys.stderr)
    return answer.status


def _describe(error: Exception) -> str:
    """The message, with the kind and the place of an error that arose in the user's own code."""
    place = user_line(error)
    own = not place or place.startswith(" (<") or place in str(error) or error.__cause__
    return str(error) if own and str(error) else f"{type(error).__name__}{place}: {error}"


def _method(options: argparse.Namespace) -> AbstractMethod | None:
    return METHODS[options.method](options.seed) if options.method else None


def _arguments(model: models.Model, options: argparse.Namespace) -> dict[str, Any]:
    return {**model.arguments, "integrator": Integrator(steps=options.steps)}


def _method_options(options: argparse.Namespace) -> dict[str, Any]:
    integrator = Integrator(steps=options.steps)
    return {"method": _method(options), "integrator": integrator, "validated": options.validated}


def _search_options(options: argparse.Namespace) -> dict[str, Any]:
    names = ("max_pieces", "max_seconds", "seed")
    method = _method(options)
    return {
        **{k: getattr(options, k) for k in names if getattr(options, k) is not None},
        "method": method,
        "progress": sys.stderr.isatty(),
    }


def _reach(model: models.Model, options: argparse.Namespace) -> _Answer:
    if options.rtol is not None:
        if options.validated:
            raise ValueError(
                "--validated does not go with --rtol. Name a method that proves, such as "
                "--method taylor-model."
            )
        found = refine(**_arguments(model, options), **_search_options(options), rtol=options.rtol)
        complaint = f"The tolerance was not met ({found.stopped}). The boxes shown are sound."
        return _Answer(found) if found.converged else _Answer(found, 3, complaint)
    try:
        return _Answer(model.reach(**_method_options(options)))
    except ReachError as error:
        if error.result is None:
            raise
        return _Answer(error.result, 1, error.reason)


def _compare(model: models.Model, options: argparse.Namespace) -> _Answer:
    methods = options.method and [METHODS[name](options.seed) for name in options.method]
    table = compare(**_arguments(model, options), methods=methods, key=options.seed)
    failed = not any(entry.result for entry in table.values())
    return _Answer(table, 1, "No method gave a box.") if failed else _Answer(table)


def _verify(model: models.Model, options: argparse.Namespace) -> _Answer:
    spec = load_spec(options, model)
    found = verify(**_arguments(model, options), **_search_options(options), spec=spec)
    texts = [*(options.margin or ()), *(text for _, text, _ in options.spec or ())]
    strict = any(re.search("[<>](?!=)", text) for text in texts)
    if strict and found.verdict is Verdict.SAFE and found.margin[0] == 0:
        found = replace(found, verdict=Verdict.UNKNOWN, stopped="at the limit of a strict bound")
    return _Answer(found, {Verdict.SAFE: 0, Verdict.UNSAFE: 1, Verdict.UNKNOWN: 3}[found.verdict])


def _synthesize(model: models.ControlModel, options: argparse.Namespace) -> _Answer:
    abstraction = model.abstract(**_method_options(options), progress=True)
    controller = model.solve(abstraction, progress=True)
    if options.out:
        controller.save(options.out)
    return _Answer(controller)


_COMMANDS: dict[str, Any] = {
    "synthesize": _synthesize,
    "reach": _reach,
    "compare": _compare,
    "verify": _verify,
}
