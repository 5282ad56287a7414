"""A specification as one function of the problem's clock, and what bounds on that say of it.

A run's *margin* for a part is the least entry of that part, at the worst time of the window for
`Always` and at the best for `Eventually`. The run meets the part if that is at least 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..checks import is_traced
from ..fields.output import Output
from ..interval import Interval
from ..layout import Layout
from ..limits import MOST_TIMES, require_count
from ..posing import pose_margin
from ..problem import Problem
from ..systems.specification import Eventually, Margins, Part


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Spec:
    """`entries.parts` says to which part each entry belongs. `windows` has a row for each part."""

    entries: Output
    windows: Any
    eventually: tuple[bool, ...] = field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.eventually)

    @property
    def signs(self) -> np.ndarray:
        """Times these, every part looks for its least value in time."""
        return np.where(self.eventually, -1, 1).astype(np.int8)

    def by_part(self, values: Any) -> Any:
        """The least entry of each part, along the last axis."""
        numpy: Any = jnp if is_traced(values) else np
        members = np.arange(len(self))[:, None] == np.array(self.entries.parts)
        return numpy.where(members, values[..., None, :], np.inf).min(-1)

    def holds(self, starts: Any, ends: Any) -> Any:
        """Which windows hold these spans of time, along a last axis."""
        return (self.windows[:, 0] <= starts[..., None]) & (ends[..., None] <= self.windows[:, 1])

    def over_time(self, values: Any, counts: Any) -> Any:
        """From values by part, with times along the axis before: the margin of each part."""
        numpy: Any = jnp if is_traced(values, counts) else np
        return self.signs * numpy.where(counts, self.signs * values, np.inf).min(-2)


class _Joined(eqx.Module):
    """Several margins as one. Those that are pytrees keep their fields as parameters."""

    margins: tuple[Any, ...]

    def __call__(self, t: Array, x: PyTree) -> list[PyTree]:
        return [margin(t, x) for margin in self.margins]


def pose_spec(parts: Sequence[Part], problem: Problem, layout: Layout) -> Spec:
    windows = np.array([_window(part.during, problem) for part in parts])
    own = problem.at_times(np.array([windows.min(), windows.max()]))
    margins = [_in_every_mode(part, problem) for part in parts]
    each = [pose_margin(margin, own, layout) for margin in margins]
    entries = each[0]
    if len(parts) > 1:
        functions = (f for x in margins for f in (x.values() if isinstance(x, Mapping) else [x]))
        entries = pose_margin(_Joined(tuple(functions)), own, layout)
        entries = replace(entries, modes=entries.modes and sum((x.modes or () for x in each), ()))
    owners = np.repeat(np.arange(len(parts)), [x.size for x in each])
    eventually = tuple(isinstance(part, Eventually) for part in parts)
    return Spec(replace(entries, parts=tuple(owners.tolist())), windows, eventually)


def _in_every_mode(part: Part, problem: Problem) -> Margins:
    margin, automaton = part.margin, problem.automaton
    if not (isinstance(part, Eventually) and isinstance(margin, Mapping) and margin and automaton):
        return margin
    return {**dict.fromkeys(automaton.names, _never), **margin}


def _never(t: Array, x: PyTree) -> float:
    return -1.0


def _window(during: PyTree, problem: Problem) -> np.ndarray:
    ends = (during.lower, during.upper) if isinstance(during, Interval) else during
    ends = np.ravel((problem.t0, problem.t1) if during is None else ends)
    pair = ends.shape == (2,) and ends.dtype.kind in "fiu" and np.isfinite(ends).all()
    origin = float(problem.origin) or 0
    ends = ends.astype(float) - origin if pair and origin and during is not None else ends
    if not pair or (np.diff([problem.t0, *ends.astype(problem.t0.dtype), problem.t1]) < 0).any():
        raise ValueError(
            f"during must be two times in order, between t0={problem.t0.item() + origin} and "
            f"t1={problem.t1.item() + origin}, but it is {during!r}."
        )
    if problem.discrete:
        if (ends % 1).any():
            raise ValueError(f"A discrete system has integer times, but during is {during!r}.")
        fix = "The state of a map is kept at each. Shorten t1, or ask about a part with during="
        require_count(float(ends[1]) - float(ends[0]), MOST_TIMES, "times", fix)
    return ends.astype(problem.t0.dtype)
