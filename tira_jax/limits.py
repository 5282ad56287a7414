"""The limits on work and memory, and the refusal of a call that would pass them.

`sizes` and each method's `estimate_cost` say what a call costs. They read sizes alone, so a refusal
comes before anything is compiled.
"""

from __future__ import annotations

import math
import os
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jax

from .result import NotApplicableError

MOST_STEPS = 5 * 10**8
"""From `t0` to `t1`. They cannot be shared between cores, and loops count them in 32 bits."""
MOST_TIMES = 5 * 10**6
"""Output times. Each ends a step, and is a row of the result."""
HOUR = 3600.0
"""The most work for one box, and for each core in a call that shows no progress."""
MONTH = 30 * 24 * HOUR
"""The most work for each core in a sweep or an abstraction, which show their progress."""
_MOST_PREPARATION = 60.0
"""Seconds of Python before XLA starts, which then needs several times as long."""
MEMORY_SHARE = 0.9
"""The rest is left for JAX and the machine."""
_CORES_IN_ACCELERATOR = 100
"""A guess on the high side, so that work which a GPU could do is not refused."""
_SWITCH = "TIRA_JAX_LIMITS"
_BEYOND = 1e30


class TooLargeError(MemoryError, ValueError):
    """The call needs more memory than this machine has, or more work than a limit allows."""


class TooCostlyError(NotApplicableError, TooLargeError):
    """One method is past a limit. Another may still serve."""


@dataclass(frozen=True)
class Cost:
    """What one box needs. Estimates err on the low side, so a refusal can be believed.

    Attributes:
        seconds: on one core.
        memory: bytes at the peak.
        steps: how many follow one another.
        preparation: seconds of Python, for tables and tracing, before compilation.
    """

    seconds: float = 0
    memory: float = 0
    steps: float = 0
    preparation: float = 0

    def __add__(self, later: Cost) -> Cost:
        """One after the other, so the later one can use the same memory."""
        return Cost(
            self.seconds + later.seconds,
            max(self.memory, later.memory),
            max(self.steps, later.steps),
            self.preparation + later.preparation,
        )

    def repeated(self, count: float, at_once: float = 1) -> Cost:
        """`count` times over, with so many of them in memory together."""
        return Cost(self.seconds * count, self.memory * at_once, self.steps, self.preparation)


@dataclass(frozen=True)
class Job:
    """How many boxes a call has, how many advance together, and its seconds for each core."""

    boxes: int = 1
    at_once: int = 1
    allowed: float = HOUR


ONE_BOX = Job()


def require(cost: Cost, what: str, fix: str, job: Job = ONE_BOX) -> None:
    """Raise `TooCostlyError` if `what` is past a limit. `fix` says what to change."""
    if reason := excess(cost, job):
        liftable = f" To run it regardless, set {_SWITCH}=off." * (cost.steps <= MOST_STEPS)
        raise TooCostlyError(f"{what} {reason}. {fix}.{liftable}")


def excess(cost: Cost, job: Job) -> str | None:
    """The limit that a job would pass, with the estimate."""
    if cost.steps > MOST_STEPS:
        return f"would take {shown(cost.steps)} steps, and the limit is {MOST_STEPS:,}"
    if os.environ.get(_SWITCH) == "off":
        return None
    if not _fits(memory := cost.memory * job.at_once):
        return (
            f"is too large for memory: it needs about {shown(memory / 1e9)} GB, and this machine "
            f"has {_capacity() / 1e9:,.1f} GB"
        )
    speed = 1 if jax.default_backend() == "cpu" else _CORES_IN_ACCELERATOR
    if cost.seconds > HOUR * speed:
        return f"would take about {_duration(cost.seconds / speed)}, and the limit is 1 hour"
    workers = (cores() if speed == 1 else speed * jax.local_device_count()) * jax.process_count()
    if (seconds := cost.seconds * number(job.boxes) / workers) > job.allowed:
        instead = " (tira_jax.sweep may take longer)" * (job.allowed < MONTH)
        return (
            f"would take about {_duration(seconds)} for {shown(job.boxes)} boxes, and the limit "
            f"is {_duration(job.allowed)}{instead}"
        )
    if cost.preparation > _MOST_PREPARATION:
        return (
            f"would take about {_duration(cost.preparation)} before it could be compiled, and the "
            f"limit is {_duration(_MOST_PREPARATION)}"
        )
    return None


def require_count(count: float, most: int, what: str, fix: str) -> None:
    if count > most:
        raise TooLargeError(f"{shown(count)} {what} are too many: the limit is {most:,}. {fix}.")


def require_memory(needed: float, what: str, fix: str) -> None:
    """For arrays whose bytes are known, and not estimated."""
    if not _fits(needed):
        gigabytes = f"{needed / 1e9:,.1f}" if needed < 1e20 else shown(needed // 10**9)
        raise TooLargeError(
            f"{what} are too large for memory: they need {gigabytes} GB, and this "
            f"machine has {_capacity() / 1e9:,.1f} GB. {fix}."
        )


def require_room_for_boxes(count: int, bytes_each: int) -> None:
    fix = "Use a coarser grid or fewer ts, or tira_jax.sweep, which writes the boxes to disk"
    require_memory(count * bytes_each, f"{shown(count)} boxes", fix)


def number(count: float) -> float:
    """An option as a float. It is cut off far past every limit, so that no product overflows."""
    return float(min(count, _BEYOND))


def shown(count: float) -> str:
    if count >= _BEYOND:
        return f"more than {_BEYOND:.0e}"
    return f"{count:,.0f}" if count < 1e13 else f"{count:.2g}"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _duration(seconds: float) -> str:
    units = {"year": 365 * 24 * HOUR, "day": 24 * HOUR, "hour": HOUR, "minute": 60}
    name = next((name for name, length in units.items() if seconds >= length), "minute")
    count = seconds / units[name]
    text = f"{count:.2g}" if count < 10 else shown(count)
    return f"{text} {name}{'s' * (text != '1')}"


def _fits(needed: float) -> bool:
    return needed <= MEMORY_SHARE * _capacity()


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
