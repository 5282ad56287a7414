"""The model that the command line names."""

from __future__ import annotations

import argparse
import ast
import inspect
import re
import runpy
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax.numpy as jnp

from .. import models
from ..batch.grid import Grid
from ..interval import Interval
from ..models.reachability import bare_name
from ..sets.named import NamedSet
from ..systems.specification import Always, Eventually, Part
from ..systems.system import AbstractSystem, ContinuousSystem

_SLACKS: dict[type, Any] = {ast.Lt: 1, ast.LtE: 1, ast.Gt: -1, ast.GtE: -1}


def load(options: argparse.Namespace) -> models.Model:
    """The model, with the options that change it applied."""
    changes: dict[str, Any] = {k: v for k in ("t0", "t1") if (v := getattr(options, k)) is not None}
    for name in ("x0", "p"):
        if (ranges := getattr(options, name)) is not None:
            changes[name] = Interval(*zip(*ranges, strict=True))
    is_file = ":" in options.model or options.model.endswith(".py")
    model = _from_file(options.model) if is_file else models.get(options.model)
    if isinstance(model, AbstractSystem):
        if "x0" not in changes:
            raise ValueError(
                f"{options.model} has no initial box. Give one, as in --x0=0:1,0:1, or name a "
                "tira_jax.models.Model(system, x0, p, t1=...)."
            )
        model = models.Model(model, changes["x0"])
    model = replace(model, **changes)
    if model.t1 is None and not model.system.discrete:
        raise ValueError(f"{options.model} has no final time. Give one with --t1.")
    if counts := options.partition:
        box = NamedSet(model.x0.box, model.x0.layout) if isinstance(model.x0, Grid) else model.x0
        model = replace(model, x0=Grid(box, counts[0] if len(counts) == 1 else counts))
    return model


def load_control(text: str) -> models.ControlModel:
    built_in = {bare_name(key): make for key, make in models.CONTROL_MODELS.items()}
    make = built_in.get(bare_name(text))
    if make is None and ":" not in text and not text.endswith(".py"):
        raise ValueError(
            f"There is no control problem '{text}'. Choose from {', '.join(models.CONTROL_MODELS)}."
        )
    found = make or _named(text)
    found = found() if callable(found) else found
    if not isinstance(found, models.ControlModel):
        raise TypeError(
            f"{text} is a {type(found).__name__}. Name a tira_jax.models.ControlModel, or a "
            "function that returns one."
        )
    return found


def load_margin(texts: list[str] | None, model: models.Model) -> Any:
    if not texts:
        if model.margin is None:
            raise ValueError("The model has no property of its own. Give --margin 'x[0] <= 1'.")
        return model.margin
    parts = [_named(text) if ".py:" in text else _expression(text) for text in texts]
    return lambda t, x: jnp.concatenate(
        [jnp.ravel(jnp.asarray(part(t, x), float)) for part in parts]
    )


def load_spec(options: argparse.Namespace, model: models.Model) -> list[Part]:
    """`--margin` is the first part. The model's own is asked only if nothing else is."""
    parts: list[Part] = []
    if options.margin or not options.spec:
        parts.append(Always(load_margin(options.margin, model), options.during))
    elif options.during:
        raise ValueError(
            "--during is for --margin. Write a window as in --always 'x[0] <= 1 @ 0:2'."
        )
    for kind, text, during in options.spec or ():
        margin = load_margin(
            re.split(r"\band\b", text) if ".py:" not in text else [text.strip()], model
        )
        parts.append((Always if kind == "always" else Eventually)(margin, during))
    return parts


def _expression(text: str) -> Callable[[Any, Any], Any]:
    """Python in `t`, `x` and the names of `jax.numpy`. A comparison becomes its slack."""
    try:
        tree = ast.parse(text.strip(), mode="eval").body
    except SyntaxError:
        raise ValueError(f"Cannot read the margin '{text}'. Write it like 'x[0] <= 1'.") from None
    sides = [tree.left, *tree.comparators] if isinstance(tree, ast.Compare) else [tree]
    signs = [_SLACKS.get(type(op)) for op in getattr(tree, "ops", ())]
    if None in signs or any(
        isinstance(node, ast.Compare | ast.BoolOp) for side in sides for node in ast.walk(side)
    ):
        raise ValueError(f"'{text}' must compare with <= or >=. For several, repeat --margin.")
    codes = [compile(ast.Expression(side), "--margin", "eval") for side in sides]

    def margin(t: Any, x: Any) -> Any:
        values = [eval(code, {**vars(jnp), "jnp": jnp, "t": t, "x": x}) for code in codes]
        slacks = [sign * (b - a) for sign, a, b in zip(signs, values, values[1:], strict=False)]
        return jnp.concatenate([jnp.ravel(value) for value in slacks or values])

    return margin


def _named(text: str) -> Any:
    file, _, name = text.rpartition(":")
    if not file or not name.isidentifier():
        raise ValueError(f"Say which object to take from the file: {file or text}:name.")
    path = Path(file)
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    sys.path.insert(0, str(path.resolve().parent))  # As when Python runs it as a script.
    names = runpy.run_path(str(path), run_name=path.stem)
    if name not in names:
        offered = [k for k, v in names.items() if isinstance(v, models.Model | AbstractSystem)]
        hint = f" It has {', '.join(offered)}." if offered else ""
        raise ValueError(f"{path} defines no '{name}'.{hint}")
    return names[name]


def _from_file(text: str) -> models.Model | AbstractSystem:
    found = _named(text)
    if callable(found):
        parameters = inspect.signature(found).parameters.values()
        needs_arguments = any(x.default is x.empty for x in parameters)
        found = ContinuousSystem(found) if needs_arguments else found()
    if not isinstance(found, models.Model | AbstractSystem):
        raise TypeError(
            f"{text} is a {type(found).__name__}. Name a tira_jax.models.Model, a function that "
            "returns one, a system, or a function f(t, x, p)."
        )
    return found
