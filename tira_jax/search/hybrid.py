"""The default for a hybrid system: split the initial set for as long as that pays.

Runs of the method from single points show how wide the exact box is. They use the code that is
compiled already, where a simulation with events would take as long again to compile.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

import jax
import numpy as np

from ..batch.kernel import Rows
from ..batch.source import Source
from ..interval import Interval, between
from ..pieces import halves, middle, variable_count, whole_piece
from ..planning.plan import make_plan
from ..requirements.conditions import varying_input
from ..result import Status
from .answers import Answer
from .narrowing import bound_piece

_GOALS = ((1.03, 1500), (1.35, 20_000))
"""A looseness, and the steps that may be spent while the box is looser than that."""
_EARLIER = 1.5
"""Boxes before the last, and the spans of a tube, may seem looser by this factor."""
_MOST_CORNERS, _DEEPEST = 8, 24


class _Piece(NamedTuple):
    box: Interval
    rows: Rows
    depth: int


def split_hybrid(source: Source, share: float, report: Callable[[str], None]) -> Answer:
    """For one box, which gets this share of the work."""
    plan = make_plan(source, None, in_memory=True)
    problem, method, spent = source.problem, plan.method, [0]
    whole = whole_piece(problem)
    free = (np.arange(len(whole)) < variable_count(problem)) & (whole.lower < whole.upper)
    report(f"compiling {method.name}")

    def run(box: Interval, depth: int = 0) -> _Piece:
        rows = jax.device_get(bound_piece(method, problem, box, None))
        spent[0] += int(rows.details["steps"])
        return _Piece(box, rows, depth)

    def from_point(point: np.ndarray) -> Rows:
        ends = (
            np.where(free, point, end).astype(whole.dtype) for end in (whole.lower, whole.upper)
        )
        return run(between(*ends)).rows

    first = run(whole)
    pieces, points = [first], []
    if free.any() and not (first.rows.status == Status.INVALID_INPUT).any():
        # A corner of a set's variables may lie outside the set.
        starts = [middle(whole), *_corners(whole, free)[: None if problem.initial is None else 0]]
        for point in starts:
            points.append(from_point(point))
            if points[-1].status.any() or spent[0] > share * _GOALS[-1][1] / 2:
                break
    while points and not any(x.status.any() for x in points):
        reached = _hull([x.boxes for x in points])
        excess = [_excess(x.rows.boxes, reached, problem.query.throughout) for x in pieces]
        worst = int(np.argmax(excess))
        looseness = 1 + 2 * excess[worst]
        allowed = max((steps for goal, steps in _GOALS if looseness > goal), default=0)
        if spent[0] >= share * allowed or pieces[worst].depth >= _DEEPEST:
            break
        report(f"{method.name} on {len(pieces)} pieces, looseness {looseness:.3g}")
        box, _, depth = pieces.pop(worst)
        parts = halves(box, np.where(free, box.width / np.where(free, whole.width, 1), -1))
        inside = [
            x
            for x in parts
            if not (problem.initial and problem.initial.misses(x[: problem.initial.starts]))
        ]
        pieces += [run(part, depth + 1) for part in inside]
        if problem.initial is None or problem.initial.region is None:
            points.append(from_point(np.asarray(middle(box))))
    answer = _joined(method.name, first.rows, [x.rows for x in pieces], source)
    # Where runs have a choice, the box from one point is not within the exact box.
    assert problem.automaton is not None
    if problem.automaton.early or varying_input(problem) or not points:
        answer.looseness = None
    elif answer.ok:
        answer.looseness = _looseness(
            answer.boxes, [x.boxes for x in points], problem.query.throughout
        )
    return answer


def _corners(box: Interval, free: np.ndarray) -> list[np.ndarray]:
    count = int(np.count_nonzero(free))
    ends = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, count))
    ends = (
        np.array(list(itertools.product((0, 1), repeat=count))) if 2**count <= len(ends) else ends
    )
    upper = np.zeros((len(ends), len(free)), bool)
    upper[:, free] = ends
    return list(np.where(upper, box.upper, box.lower))


def _hull(boxes: Sequence[Interval]) -> Interval:
    """A box that is NaN is empty."""
    return between(
        reduce(np.fmin, (x.lower for x in boxes)), reduce(np.fmax, (x.upper for x in boxes))
    )


def _resolution(box: Interval) -> np.ndarray:
    """A state that ends at zero is judged by the sizes that it had at the other times."""
    sizes = np.maximum(np.abs(box.lower), np.abs(box.upper))
    return 1e-4 * (sizes + 1e-2 * sizes.max(0)) + np.finfo(box.dtype).tiny ** 0.4


def _excess(boxes: Interval, reached: Interval, throughout: bool) -> float:
    """How far the boxes stick out at most, as a part of the widths."""
    beyond = np.maximum(boxes.upper - reached.upper, reached.lower - boxes.lower)
    shares = np.nan_to_num(
        beyond / (reached.width + _resolution(reached)), nan=np.inf, posinf=np.inf
    )
    allowance = np.full((len(shares), 1), (_EARLIER - 1) / 2)
    allowance[-1] = 0
    return float((shares - allowance)[int(throughout) :].max())


def _looseness(boxes: Interval, points: list[Interval], throughout: bool) -> float:
    """That of the last box, or for a tube about that of the hull."""
    rows = slice(1, None) if throughout else slice(-1, None)
    reached = _hull(points)
    if not throughout:
        # Each point's run is somewhere in its box.
        reached = _hull([between(x.upper, x.lower) for x in points])
    outer, inner = (x.upper[rows].max(0) - x.lower[rows].min(0) for x in (boxes, reached))
    return float(np.maximum(outer / np.maximum(inner, _resolution(boxes)[rows].max(0)), 1).max())


def _joined(name: str, whole: Rows, parts: list[Rows], source: Source) -> Answer:
    """The hull of the parts, cut to the box of the whole."""
    answer = Answer.unknown(source.problem)
    answer.include(name, whole)
    status = np.max([x.status for x in parts], 0)
    answer.include(
        name, whole._replace(boxes=_hull([x.boxes for x in parts]), status=status, set=None)
    )
    modes = _hull([x.modes for x in parts if x.modes is not None])
    assert whole.modes is not None
    answer.modes = between(
        np.maximum(modes.lower, whole.modes.lower), np.minimum(modes.upper, whole.modes.upper)
    )
    empty = ~(answer.modes.lower <= answer.modes.upper).all(2, keepdims=True)
    answer.modes = jax.tree.map(lambda x: np.where(empty, np.nan, x), answer.modes)
    ends = whole.details["proved_until"], min(x.details["proved_until"] for x in parts)
    answer.names, answer.proved_until = (name,), float(max(ends))
    return answer
