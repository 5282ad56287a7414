"""Refuse, before any work, a result that cannot fit in memory."""

from __future__ import annotations

import math
import os
from functools import cache
from pathlib import Path


class TooLargeError(MemoryError, ValueError):
    """The result would not fit in this machine's memory."""


@cache
def _capacity() -> float:
    """Bytes of memory, or a container's limit if that is less. Infinite if unknown."""
    limits = [math.inf]
    if "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ()):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limits.append(int(text))
    return min(limits)


def require_memory(needed: int, what: str, fix: str) -> None:
    if needed > 0.9 * _capacity():
        raise TooLargeError(
            f"{what} are too large for memory: they need {needed / 1e9:,.1f} GB, and this machine "
            f"has {_capacity() / 1e9:,.1f} GB. {fix}."
        )


def require_room_for_boxes(count: int, bytes_each: int) -> None:
    fix = "Use a coarser grid, or tira_jax.sweep, which writes the boxes to disk"
    require_memory(count * bytes_each, f"{count:,} boxes", fix)
