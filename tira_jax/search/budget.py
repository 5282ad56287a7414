"""How many pieces a search may bound, and for how long."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree
from tqdm import tqdm

from ..batch.chunks import in_threads
from ..checks import positive_integer
from ..compiling import Quick
from ..limits import cores
from ..progress import is_watched
from ..settings import for_another_thread

T = TypeVar("T")
_GRACE = 1.1
"""Work that has begun is waited for until this multiple of `max_seconds`."""
_GLANCE = 0.02
"""The seconds between looks at the clock while waiting."""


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
    extensible: bool = False
    """Whether `pieces` is only a first allowance."""

    def __post_init__(self) -> None:
        self.pieces = positive_integer(self.pieces, "max_pieces")
        if self.seconds is not None and not self.seconds > 0:
            raise ValueError(f"max_seconds must be positive, but it is {self.seconds}.")
        # The budget is seldom spent, so a time left would mislead.
        shown = "{n} of at most {total} pieces [{elapsed}{postfix}]"
        self.bar = tqdm(
            total=self.pieces,
            bar_format=shown,
            disable=not (self.progress and is_watched()),
            postfix="compiling",
            leave=False,
        )

    @property
    def parents(self) -> int:
        """How many pieces the next round may split. Rounds grow, to keep the cores busy."""
        left = 0 if self.is_late() else (self.pieces - self.used) // 2
        return min(left, max(cores(), min(self.used // 8, 256)))

    def is_late(self, factor: float = 1) -> bool:
        return self.seconds is not None and now() - self.started > factor * self.seconds

    def extend(self, factor: int) -> None:
        self.pieces = self.bar.total = factor * self.pieces

    @contextlib.contextmanager
    def compiling(self, function: Quick, *arguments: PyTree) -> Iterator[None]:
        """Trace a function for arguments like these. Within this, another thread compiles it."""
        if self.is_late():
            raise OutOfTime
        with ThreadPoolExecutor(1) as pool:
            pool.submit(for_another_thread(function.lower(*arguments)))
            yield

    def call(self, function: Quick, *arguments: PyTree) -> PyTree:
        """The result of a function, in NumPy, or `OutOfTime`.

        Compiled code cannot be stopped, and one run of it may outlast the whole budget. So it
        runs in another thread, which is left to finish alone when the time is up. Tracing and
        compiling stay in this one, so that nothing but XLA works on after the search returns.
        """
        if self.seconds is None:
            return jax.device_get(function(*arguments))
        if self.is_late():
            raise OutOfTime
        compiled = function.lower(*arguments)()
        if self.is_late():
            raise OutOfTime
        pool = ThreadPoolExecutor(1)
        running = pool.submit(for_another_thread(lambda: jax.device_get(compiled(*arguments))))
        pool.shutdown(wait=False)
        while not wait([running], _GLANCE).done:
            if self.is_late(_GRACE):
                raise OutOfTime
        return running.result()

    def spend(self, work: Callable[[Any], T], pieces: Sequence[Any]) -> list[T | None]:
        """The result of `work` on each piece, or None where it ran out of time."""
        results: list[T | None] = [None] * len(pieces)

        def one(k: int) -> None:
            with contextlib.suppress(OutOfTime):
                results[k] = work(pieces[k])

        in_threads(one, range(len(pieces)), cores())
        done = sum(result is not None for result in results)
        self.used += done
        self.bar.update(done)
        return results
