"""Say what long work is doing, where somebody is watching: on a terminal, or in Jupyter."""

from __future__ import annotations

import sys
import threading
import time
from types import TracebackType

_PATIENCE, _TICK = 3.0, 0.5
"""The seconds before anything is shown, and between updates."""


def is_watched() -> bool:
    in_jupyter = type(sys.stderr).__module__.startswith("ipykernel")
    return in_jupyter or bool(getattr(sys.stderr, "isatty", bool)())


class Notice:
    """One line that shows `doing` and the time so far, and is wiped when the work ends.

    A thread writes it, since XLA does not return to Python while it compiles or runs.
    """

    def __init__(self, doing: str) -> None:
        self.doing, self._done = doing, threading.Event()
        self._thread = threading.Thread(target=self._show, daemon=True) if is_watched() else None

    def __enter__(self) -> Notice:
        if self._thread:
            self._thread.start()
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._done.set()
        if self._thread:
            self._thread.join()

    def _show(self) -> None:
        started, width = time.monotonic(), 0
        while not self._done.wait(_TICK if width else _PATIENCE):
            line = f"tira_jax: {self.doing} [{time.monotonic() - started:.0f} s]"
            width = max(width, len(line))
            print("\r" + line.ljust(width), end="", file=sys.stderr, flush=True)
        if width:
            print("\r" + " " * width, end="\r", file=sys.stderr, flush=True)
