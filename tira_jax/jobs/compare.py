"""`compare`: every method on one problem, side by side."""

from __future__ import annotations

import textwrap
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from ..methods.base import AbstractMethod
from ..methods.embedding import Embedding
from ..methods.expansion import Expansion
from ..methods.growth_bound import GrowthBound
from ..methods.mixed_monotone import MixedMonotone
from ..methods.monotone import Monotone
from ..methods.monte_carlo import MonteCarlo
from ..methods.quasi_monte_carlo import QuasiMonteCarlo
from ..methods.sampled_data import SampledData
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.support_function import SupportFunction
from ..methods.taylor_model import TaylorModel
from ..methods.validated_embedding import ValidatedEmbedding
from ..methods.validated_expansion import ValidatedExpansion
from ..methods.zonotope import Zonotope
from ..program.custom import UnsupportedOperationError
from ..result import ReachError, Result, show_bounds
from ..sensitivities.falsified import FalsifiedSensitivity
from ..sensitivities.second_order import SecondOrderSensitivity
from ..systems.system import AbstractSystem
from .reach import reach


@dataclass(frozen=True)
class Entry:
    """What one method gave.

    Attributes:
        result: its result, or None if it did not give one.
        reason: why not, or None.
        seconds: the time of a second call, which compiles nothing.
        first_seconds: the time of the first call.
    """

    result: Result | None
    reason: str | None = None
    seconds: float | None = None
    first_seconds: float | None = None


class Comparison(Mapping[str, Entry]):
    """An `Entry` for each method, by name. It prints as a table."""

    def __init__(self, entries: Mapping[str, Entry]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, name: str) -> Entry:
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __repr__(self) -> str:
        rows = self._rows()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        notes = [textwrap.fill(note, 100, subsequent_indent="  ") for note in self._notes()]
        return "\n".join([*lines, *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        """For Jupyter, where the lines of the text would wrap and mix the columns."""

        def line(row: list[str], tag: str) -> str:
            cells = (f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row)
            return f"<tr>{''.join(cells)}</tr>"

        head, *rows = self._rows()
        body = "".join(line(row, "td") for row in rows)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self._notes())
        return f"<table><thead>{line(head, 'th')}</thead><tbody>{body}</tbody></table>{notes}"

    def _rows(self) -> list[list[str]]:
        rows = [["method", "guarantee", "time", "first call", "mean width", "box"]]
        for name, entry in self.items():
            if entry.result is None:
                rows.append([name, "-", "-", "-", "-", "none: see below"])
            else:
                times = [f"{1e3 * (entry.seconds or 0):,.1f} ms", f"{entry.first_seconds:.1f} s"]
                width = (
                    f"{np.mean(entry.result.layout.pack_box(entry.result.box, 'box').width):.5g}"
                )
                rows.append([name, entry.result.guarantee.name, *times, width, _box(entry.result)])
        return rows

    def _notes(self) -> list[str]:
        """Why a method gave no box, and what those that gave one assume."""
        notes = []
        for name, entry in self.items():
            if entry.result is not None:
                notes += [f"{name} assumes that {stated}." for stated in entry.result.assumptions]
            elif reason := entry.reason:
                notes.append(reason if reason.startswith(f"{name} ") else f"{name}: {reason}")
        return notes


def _box(result: Result, most: int = 3) -> str:
    """The first sides of the box, or of the hull of a batch."""
    box, layout = result.layout.pack_box(result.box, "box"), result.layout
    n = box.shape[-1]
    lower, upper = (np.reshape(b, (-1, n))[:, :most] for b in (box.lower, box.upper))
    pairs = zip(lower.min(0).tolist(), upper.max(0).tolist(), strict=True)
    sides = ["[{}, {}]".format(*show_bounds(low, high, 5)) for low, high in pairs]
    sides = [f"{layout.name(k)}=" * bool(layout.leaves) + side for k, side in enumerate(sides)]
    return " ".join(sides) + (" ..." if n > most else "")


def all_methods(key: Array | int) -> tuple[AbstractMethod, ...]:
    return (
        Embedding(),
        GrowthBound(),
        Monotone(),
        MixedMonotone(),
        SampledData(),
        SampledData(SecondOrderSensitivity()),
        SampledData(FalsifiedSensitivity(key=key)),
        QuasiMonteCarlo(),
        MonteCarlo(key=key),
        Zonotope(),
        Expansion(),
        TaylorModel(),
        StiffTaylorModel(),
        ValidatedEmbedding(),
        ValidatedExpansion(),
        SupportFunction(),
    )


def compare(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    methods: Sequence[AbstractMethod] | None = None,
    key: Array | int = 0,
    **options: Any,
) -> Comparison:
    """Run methods on one problem, and report each one's box and time, or why it gave none.

    Args:
        system: as for `reach`.
        x0: as for `reach`.
        p: as for `reach`.
        methods: the methods; by default one of each kind in the library, with its default options.
        key: the JAX random key, or seed, for the default methods that sample.
        **options: further arguments of `reach`, such as `t1`.
    """
    if unwanted := {"method", "throw"} & set(options):
        raise TypeError(f"compare takes no {unwanted.pop()}=. Name the methods in methods=[...].")
    methods = all_methods(key) if methods is None else methods
    if not isinstance(methods, Sequence) or not all(isinstance(m, AbstractMethod) for m in methods):
        raise TypeError(f"methods must be a list such as [Embedding()], but it is {methods!r}.")
    entries: dict[str, Entry] = {}
    for method in methods:
        call = partial(reach, system, x0, p, method=method, **options)
        try:
            first_seconds, _ = _timed(call)
            seconds, result = _timed(partial(call, check=False))
            entry = Entry(result, None, seconds, first_seconds)
        except (ReachError, UnsupportedOperationError) as error:
            entry = Entry(None, getattr(error, "reason", str(error)))
        repeats = sum(name.split(" #")[0] == method.name for name in entries)
        entries[method.name + (f" #{repeats + 1}" if repeats else "")] = entry
    return Comparison(entries)


def _timed(call: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result
