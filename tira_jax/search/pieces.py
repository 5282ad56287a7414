"""Pieces of the box of initial states and constant inputs, and what bounds them."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from ..batch.chunks import in_threads, with_own_precision
from ..batch.source import Source
from ..checks import is_traced, positive_integer
from ..flowpipe.pipe import variable_count
from ..interval import between
from ..jobs.reach import choose_methods
from ..limits import Cost, TooCostlyError, cores, require
from ..methods.base import AbstractMethod
from ..methods.combinations import in_one_run
from ..methods.zonotope import Zonotope
from ..planning.default import (
    QUICK_TAYLOR_MODEL,
    needs_linear_bounds,
    neurons,
    require_guarantee,
    taylor_model_pays,
)
from ..problem import Problem
from ..requirements.conditions import varying_input
from ..sizes import Size

_GRACE = 1.1
"""Work that has begun is waited for until this multiple of `max_seconds`."""
_GLANCE = 0.02
"""The seconds between looks at the clock while waiting."""


def single_problem(name: str, source: Source) -> Problem:
    """The problem with its boxes in NumPy, if it is one that can be searched."""
    problem = source.problem
    if source.shape:
        raise ValueError(
            f"{name} takes one box, which it splits itself, and not a batch or a Grid."
        )
    if is_traced(problem):
        raise TypeError(f"{name} decides as it goes, so it cannot run under jit, vmap or grad.")
    x0, p = jax.device_get((problem.x0, problem.p))
    if not all(np.isfinite(bound).all() for bound in jax.tree.leaves((x0, p))):
        raise ValueError(f"{name} needs bounded boxes for x0 and p. Give finite bounds.")
    if problem.domain is not None and not problem.domain.contains(x0):
        raise ValueError(
            f"x0 is not inside the system's domain: {x0} against {problem.domain}. "
            "Shrink x0, or widen the domain."
        )
    return replace(problem, x0=x0, p=p)


def proving_method(method: AbstractMethod | None, source: Source) -> AbstractMethod:
    """By default, if the input is constant, the one whose error falls fastest as pieces shrink."""
    problem = source.problem
    if method is None and not varying_input(problem):
        with contextlib.suppress(TooCostlyError):
            if taylor_model_pays(problem) and not neurons(problem):
                return in_one_run(choose_methods(QUICK_TAYLOR_MODEL, source))
            if needs_linear_bounds(problem):
                return in_one_run(choose_methods(Zonotope(), source))
    chosen = in_one_run(choose_methods(method, source))
    require_guarantee(chosen)
    return chosen


def require_affordable_search(name: str, problem: Problem, starts: int) -> None:
    """Refuse if the first simulations alone, with their gradients, are past the limits."""
    size = Size.of(problem.with_error_control())
    # The survey has 8 rounds of `starts` points, and keeps their states and gradients. An ascent
    # follows. A gradient takes at least 3 passes of `f`.
    cost = size.solve(3).repeated(9 * starts, starts)
    cost += Cost(memory=4 * 8 * starts * size.variables * size.itemsize)
    what = f"The search of {name}, from {starts:,} points at a time on {size.n:,} states,"
    require(cost, what, "Shorten the horizon, or use reach or tube, which do not search")


@dataclass(frozen=True, eq=False)
class Piece:
    """A box of states and then inputs."""

    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def whole(cls, problem: Problem) -> Piece:
        return cls(
            np.append(problem.x0.lower, problem.p.lower),
            np.append(problem.x0.upper, problem.p.upper),
        )

    @property
    def center(self) -> np.ndarray:
        return self.lower + (self.upper - self.lower) / 2

    def within(self, problem: Problem) -> Problem:
        n, box = len(problem.x0), between(self.lower, self.upper)
        return replace(problem, x0=box[:n], p=box[n:])

    def share_of(self, other: Piece) -> np.ndarray:
        """Its widths as parts of the other's; 0 where that has none."""
        widths = other.upper - other.lower
        return (self.upper - self.lower) / np.where(widths > 0, widths, 1)

    def halves(self, problem: Problem, weights: np.ndarray) -> list[Piece]:
        """Cut across the weightiest axis that can be cut. An input that may vary cannot."""
        count, middle = variable_count(problem), self.center
        divisible = ((self.lower < middle) & (middle < self.upper))[:count]
        if not divisible.any():
            return []
        axis = np.arange(len(middle)) == np.argmax(np.where(divisible, weights[:count], -1))
        below, above = np.where(axis, middle, self.upper), np.where(axis, middle, self.lower)
        return [Piece(self.lower, below), Piece(above, self.upper)]


def plain_weights(piece: Piece, problem: Problem, slopes: np.ndarray) -> np.ndarray:
    """For a method that does not say where its error comes from: widths, by their effect.

    `slopes` are the typical sizes of the derivatives of what is bounded.
    """
    whole = Piece.whole(problem)
    effects = relative(slopes * (whole.upper - whole.lower)).max(0)
    return piece.share_of(whole) * (0.01 + effects)


def relative(rows: np.ndarray) -> np.ndarray:
    """Each row as parts of its largest entry."""
    return rows / (rows.max(1, keepdims=True) + np.finfo(rows.dtype).tiny)


def describe_stop(reason: str, pieces: int) -> str:
    return f"stopped    {reason}, after {pieces:,} piece{'s' * (pieces != 1)}"


def now() -> float:
    return time.monotonic()


class OutOfTime(Exception):
    """`max_seconds` has passed. A search stays sound wherever this ends it."""


@dataclass
class Budget:
    """Counts the pieces that are bounded, in rounds, keeps to the time, and shows the progress."""

    pieces: int
    seconds: float | None
    progress: bool
    started: float = field(default_factory=now)
    used: int = 0

    def __post_init__(self) -> None:
        self.pieces = positive_integer(self.pieces, "max_pieces")
        if self.seconds is not None and not self.seconds > 0:
            raise ValueError(f"max_seconds must be positive, but it is {self.seconds}.")
        # The budget is seldom spent, so a time left would mislead.
        shown = "{n} of at most {total} pieces [{elapsed}{postfix}]"
        self.bar = tqdm(
            total=self.pieces,
            bar_format=shown,
            disable=None if self.progress else True,
            leave=False,
        )

    @property
    def parents(self) -> int:
        """How many pieces the next round may split. Rounds grow, to keep the cores busy."""
        left = 0 if self.is_late() else (self.pieces - self.used) // 2
        return min(left, max(cores(), min(self.used // 8, 32)))

    def is_late(self, factor: float = 1) -> bool:
        return self.seconds is not None and now() - self.started > factor * self.seconds

    def call(self, function: Any, *arguments: Any) -> Any:
        """The result of a function under `filter_jit`, in NumPy, or `OutOfTime`.

        Compiled code cannot be stopped, and one run of it may outlast the whole budget. So it
        runs in another thread, which is left to finish alone when the time is up. Tracing and
        compiling stay in this one, so that nothing but XLA works on after the search returns.
        """
        if self.seconds is None:
            return jax.device_get(function(*arguments))
        if self.is_late():
            raise OutOfTime
        compiled = function.lower(*arguments).compile()
        if self.is_late():
            raise OutOfTime
        pool = ThreadPoolExecutor(1)
        running = pool.submit(with_own_precision(lambda: jax.device_get(compiled(*arguments))))
        pool.shutdown(wait=False)
        while not wait([running], _GLANCE).done:
            if self.is_late(_GRACE):
                raise OutOfTime
        return running.result()

    def spend(self, work: Callable[[Piece], Any], pieces: Sequence[Piece]) -> list[Any]:
        """The result of `work` on each piece, or None where it ran out of time."""
        results: list[Any] = [None] * len(pieces)

        def one(k: int) -> None:
            with contextlib.suppress(OutOfTime):
                results[k] = work(pieces[k])

        in_threads(one, range(len(pieces)), cores())
        done = sum(result is not None for result in results)
        self.used += done
        self.bar.update(done)
        return results
