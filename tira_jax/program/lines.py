"""The line of the user's code to quote for a node.

Two functions that compute the same thing share one program, whose nodes record the lines of
the first. A message has to quote the one that was traced last.
"""

from __future__ import annotations

import weakref
from collections.abc import Sequence

from ..jax_internals import Source, source_line

_all: weakref.WeakSet[Lines] = weakref.WeakSet()


class Lines:
    """The source of each operation of a jaxpr, in its `first` trace and in its `latest`."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self.first = self.latest = sources
        _all.add(self)


def line_of(source: Source) -> str:
    """`file:line`, or "" if it is unknown."""
    for lines in list(_all):
        for first, latest in zip(lines.first, lines.latest, strict=True):
            if first is source:
                return source_line(latest)
    return source_line(source)
