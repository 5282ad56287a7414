"""The options of the command."""

from __future__ import annotations

import argparse
import re
import sys
from collections.abc import Callable, Iterable
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any

from .methods import METHODS

_MODEL = """a built-in name such as traffic, traffic-99 or van-der-pol (see `tira-jax models`), or
file.py:name, where name is a tira_jax.models.Model, a function that returns one, a system, or
a function f(t, x, p)"""
_VALIDATED = "prove the box of every cell, with rounding and integration error enclosed"


class _Parser(argparse.ArgumentParser):
    """Lets a value begin with a minus sign, as in `--x0 -1:2` or `--margin -x[0]`.

    argparse takes such a value for an option unless it is a plain number. The only option with
    one dash is `-h`, so any other such word is joined to the option before it.
    """

    def parse_known_args(self, args: Iterable[str] | None = None, namespace: Any = None) -> Any:  # pyright: ignore[reportIncompatibleMethodOverride]
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            is_negative = word != "-h" and re.match("-[^-]", word)
            if is_negative and words and re.fullmatch("--[^=]+", words[-1]):
                words[-1] += f"={word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)


def _listed(kind: Callable[[str], Any], example: str, separators: str = ",") -> Any:
    def parse(text: str) -> list[Any]:
        try:
            return [kind(part) for part in re.split(f"[{separators}]", text)]
        except ValueError:
            raise argparse.ArgumentTypeError(
                f"cannot read '{text}'; write it like {example}"
            ) from None

    return parse


def _range(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    return float(low), float(high if colon else low)


def _method(text: str) -> str:
    """Class names serve too: `GrowthBound` is `growth-bound`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|_", "-", text).lower()


def _add_problem(command: argparse.ArgumentParser) -> None:
    add, box = command.add_argument, _listed(_range, "0:1,-2:2,0.5")
    add("model", metavar="MODEL", help=_MODEL)
    add("--t0", type=float, help="the initial time")
    add("--t1", "--horizon", type=float, help="the final time")
    add("--x0", type=box, metavar="BOX", help="the initial box, such as --x0 -1:1,0:2,0.5")
    add("--p", type=box, metavar="BOX", help="the input box")
    _add_common(command)


def _add_common(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--steps", type=int, help="take this many equal steps, in place of adaptive ones")
    add("--seed", type=int, default=0, help="for methods that sample")
    add("--float32", action="store_true", help="compute in float32, not float64")
    add("--json", action="store_true", help="print JSON in place of a table")
    add("--plot", metavar="FILE", help="draw the boxes over simulations")
    add("--states", type=_listed(int, "0,1"), default=[0, 1], metavar="I,J", help="the two to draw")
    add("--no-cache", action="store_true", help="neither read nor keep compiled code")
    add("--traceback", action="store_true", help="show where an error arose")


def _add_partition(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "--partition", "--grid", type=_listed(int, "20 or 20,20,5", ",x"), metavar="N[,N...]",
        help="cut the initial box into N cells along each axis",
    )  # fmt: skip


def _part(kind: str, text: str) -> tuple[str, str, Any]:
    """The kind, the condition, and the window that follows an `@`, if one does."""
    found = re.fullmatch(r"(.*)@\s*([-+.\de]+\s*[:,]\s*[-+.\de]+)\s*", text, re.DOTALL)
    return (
        (kind, found[1], _listed(float, "0.5:1", ":,")(found[2])) if found else (kind, text, None)
    )


def _add_budget(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--max-pieces", type=int, metavar="N", help="split into at most so many")
    add("--max-seconds", type=float, metavar="S", help="stop after this long")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="tira-jax",
        description="Boxes that hold every state a system can reach.",
        epilog="Compiled code is kept in ~/.cache/tira-jax, so that a second run starts sooner. "
        "Set TIRA_JAX_CACHE to another folder, or to off.",
    )
    try:
        top.add_argument("--version", action="version", version=version("tira-jax"))
    except PackageNotFoundError:
        top.add_argument("--version", action="version", version="not installed")
    top.set_defaults(traceback=False, no_cache=True, float32=False, partition=None)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    method: dict[str, Any] = {"type": _method, "choices": METHODS, "metavar": "METHOD"}

    reach = commands.add_parser("reach", help="bound the states at the final time")
    _add_problem(reach)
    _add_partition(reach)
    reach.add_argument(
        "--rtol", "--tolerance", type=float, help="split until the box is so tight, such as 0.05"
    )
    _add_budget(reach)
    reach.add_argument("--method", **method, help=f"{', '.join(METHODS)}; chosen for you if absent")
    reach.add_argument("--validated", action="store_true", help=_VALIDATED)

    compare = commands.add_parser("compare", help="run every method, side by side")
    _add_problem(compare)
    _add_partition(compare)
    compare.add_argument("--method", **method, action="append", help="only this one; may repeat")

    verify = commands.add_parser("verify", help="prove or refute that a margin stays at least 0")
    _add_problem(verify)
    verify.add_argument(
        "--margin", "--safe", action="append", metavar="CONDITION",
        help="a condition such as 'x[3] <= 4.5', an expression in t and x that must stay at "
        "least 0, or file.py:name of a function (t, x); may repeat; by default the model's own",
    )  # fmt: skip
    window: dict[str, Any] = {"type": _listed(float, "0.5:1", ":,"), "metavar": "A:B"}
    verify.add_argument("--during", **window, help="the window for --margin")
    for name, when in (("always", "every"), ("eventually", "some")):
        verify.add_argument(
            f"--{name}", dest="spec", action="append", type=partial(_part, name),
            metavar="CONDITION[@A:B]",
            help=f"holds at {when} time, or at {when} time from A to B; join conditions that must "
            "hold at once with 'and'; may repeat",
        )  # fmt: skip
    verify.add_argument("--method", **method, help="as for reach")
    _add_budget(verify)

    synthesize = commands.add_parser("synthesize", help="build a controller for a specification")
    synthesize.add_argument(
        "model", metavar="MODEL",
        help="dcdc, vehicle, aircraft, or file.py:name of a tira_jax.models.ControlModel",
    )  # fmt: skip
    synthesize.add_argument("--method", **method, help="as for reach")
    synthesize.add_argument("--validated", action="store_true", help=_VALIDATED)
    synthesize.add_argument("--out", metavar="FILE", help="save the controller")
    _add_common(synthesize)

    commands.add_parser("models", help="list the built-in models")
    return top
