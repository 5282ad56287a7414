"""The default for a batch of a hybrid system: neighbouring boxes share one Taylor model.

The model of their hull gives each of them its box, by evaluating a polynomial. A group is halved
until the model's error is small beside the boxes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..arithmetic.taylor.space import Space, term_count
from ..batch.chunks import in_threads
from ..batch.source import Source
from ..checks import is_traced
from ..compiling import Quick
from ..hybrid.record import Ends
from ..interval import Interval, between
from ..jax_internals import is_staging
from ..limits import cores, require_room_for_boxes
from ..methods.base import AbstractMethod
from ..methods.flowpipe import Flowpipe
from ..pieces import variable_count
from ..planning.plan import make_plan
from ..problem import Problem
from ..progress import Notice
from ..propagation.outcome import Outcome, diverged_unless_finite
from ..propagation.wide import can_widen, narrowed
from ..result import Guarantee, Result, raise_on_failure
from ..settings import own_settings

_SMALL_ERROR = 0.02
"""As a part of a box's width."""
_GAIN = 0.7
"""Two halvings must cut an error to this part, or it does not come from the size of the group."""
_AT_ONCE = 2**14


def shares_models(source: Source, method: AbstractMethod | None) -> bool:
    problem, query = source.problem, source.problem.query
    if method is not None or problem.automaton is None or is_traced(problem) or is_staging():
        return False
    plain = len(problem.times) == 1 and query.output is None and not query.throughout
    return plain and problem.p.ndim == 1 and source.count > 1


@Quick
def _with_ends(method: Flowpipe, problem: Problem) -> tuple[Outcome, Ends]:
    with own_settings():
        outcome, ends = method.with_ends(problem)
    return diverged_unless_finite(outcome), ends


class _Group(NamedTuple):
    members: np.ndarray
    errors: tuple[Any, Any] = np.inf, np.inf
    """Those of the models of its grandparent and its parent."""


class _Cells:
    """The boxes by mode of every cell. Groups share no cell, so threads may settle them at once."""

    def __init__(self, source: Source) -> None:
        problem = jax.device_get(source.take(np.arange(source.count)))
        self.cells, self.whole = problem.x0, replace(problem, x0=_around(problem.x0))
        method = make_plan(replace(source, problem=self.whole, shape=(), grid=None), None).method
        assert isinstance(method, Flowpipe)
        self.method, (count, n) = method, self.cells.shape
        self.lower, self.upper = np.full((2, count, len(source.mode_names), n), np.nan)
        self.status, self.until = np.zeros(count, np.int8), np.zeros(count, problem.t0.dtype)

    def run(self, box: Interval) -> tuple[Outcome, Ends]:
        return jax.device_get(_with_ends(self.method, replace(self.whole, x0=box)))

    @np.errstate(all="ignore")
    def settle(self, group: _Group) -> list[_Group]:
        """Give its cells their boxes, and return the groups of those that need better ones."""
        members, error, hull = group.members, np.inf, _around(self.cells[group.members])
        outcome, ends = self.run(hull)
        assert outcome.modes is not None and outcome.details is not None
        self.status[members], self.until[members] = outcome.status, outcome.details["proved_until"]
        self.lower[members], self.upper[members] = outcome.modes.lower, outcome.modes.upper
        if (self.cells[members].width == hull.width).all():
            return []
        if outcome.status[0]:
            # A failure is sound, and likely for all if it comes from single points too.
            points = map(np.asarray, (hull.lower, hull.center, hull.upper))
            if all(self.run(between(x, x))[0].status[0] for x in points):
                return []
        elif ends.number <= len(ends.radius):
            error = ends.radius.max(0)
            parts = np.array_split(members, -(-len(members) // _AT_ONCE))
            widths = np.concatenate([self._narrowed(part, ends, hull) for part in parts])
            done = (error <= _SMALL_ERROR * widths) | (error > _GAIN * group.errors[0])
            members = members[~done.all(1)]
        return [_Group(half, (group.errors[1], error)) for half in self._halves(members)]

    def _narrowed(self, members: np.ndarray, ends: Ends, hull: Interval) -> np.ndarray:
        """Returns the widths of their new boxes."""
        boxes = _in_cells(self.method, self.whole, ends, hull, self.cells[members])
        lower = self.lower[members] = np.maximum(boxes.lower, self.lower[members])
        upper = self.upper[members] = np.minimum(boxes.upper, self.upper[members])
        return np.fmax.reduce(upper, 1) - np.fmin.reduce(lower, 1)

    def _halves(self, members: np.ndarray) -> list[np.ndarray]:
        if not len(members):
            return []
        sums = self.cells.lower[members] + self.cells.upper[members]
        axis = np.nan_to_num(np.ptp(sums, axis=0) / self.whole.x0.width).argmax()
        order = members[np.argsort(sums[:, axis], stable=True)]
        return [half for half in np.array_split(order, 2) if len(half)]

    def by_mode(self) -> Interval:
        """In the problem's dtype: NaN where a mode is empty, and everything where a cell failed."""
        empty = ~(self.lower <= self.upper).all(2, keepdims=True)
        boxes, failed = (
            narrowed(between(self.lower, self.upper), self.cells.dtype),
            self.status != 0,
        )

        def bound(values: Any, whole: float) -> np.ndarray:
            values = np.where(failed[:, None, None], whole, np.where(empty, np.nan, values))
            return values.astype(self.cells.dtype)

        return between(bound(boxes.lower, -np.inf), bound(boxes.upper, np.inf))


def by_groups(source: Source, throw: bool) -> Result:
    require_room_for_boxes(source.count, source.bytes_each * (len(source.mode_names) + 3))
    cells, groups = _Cells(source), [_Group(np.arange(source.count))]
    with Notice(f"compiling and running {cells.method.name} on {source.count:,} boxes"):
        while groups:
            waiting, groups = groups, []
            in_threads(lambda x, found=groups: found.extend(cells.settle(x)), waiting, cores())
    parts = cells.by_mode()
    whole = between(np.fmin.reduce(parts.lower, 1), np.fmax.reduce(parts.upper, 1))
    found = whole, parts[:, None], cells.status, cells.until
    box, by_mode, status, until = jax.device_put(
        jax.tree.map(lambda x: x.reshape(*source.shape, *x.shape[1:]), found)
    )
    result = Result(
        source.layouts.x.unpack(box), None, status, cells.method.name, Guarantee.VALIDATED, (),
        {"proved_until": until}, layout=source.layouts.x, by_mode=by_mode,
        mode_names=source.mode_names,
    )  # fmt: skip
    return raise_on_failure(result, lambda *_: None) if throw else result


def _around(boxes: Interval) -> Interval:
    return between(np.min(boxes.lower, 0), np.max(boxes.upper, 0))


def _in_cells(
    method: Flowpipe, problem: Problem, ends: Ends, hull: Interval, cells: Interval
) -> Interval:
    """For each cell and mode, the hull of the pieces whose cuts leave some of the cell."""
    assert method.wide is not None and problem.automaton is not None
    wide, others = (
        list(method.wide),
        variable_count(problem) - len(hull) + bool(problem.automaton.early),
    )
    variables = len(wide) + others
    order = next(k for k in range(1, 64) if term_count(variables, k) == ends.terms.shape[-1])
    (lower, upper), (least, most) = (
        np.array([x.lower[..., wide], x.upper[..., wide]], float) for x in (cells, hull)
    )
    middle, half = least / 2 + most / 2, np.maximum(most / 2 - least / 2, 1e-300)
    # The variables were scaled in the dtype of the computation.
    blur = (
        8 * np.finfo(float if can_widen(problem) else hull.dtype).eps * (1 + np.abs(middle) / half)
    )
    center, radius = (lower / 2 + upper / 2 - middle) / half, (upper - lower) / 2 / half + blur
    center, radius = np.where(radius < 1, center, 0), np.minimum(radius, 1)
    center, radius = (
        np.pad(x, ((0, 0), (0, others)), constant_values=v) for x, v in ((center, 0), (radius, 1))
    )

    used = int(ends.number)
    terms, errors = (
        np.concatenate([a[:used], b[:used]], 1, dtype=float)
        for a, b in zip(ends[:2], ends.cuts, strict=True)
    )
    value, reach = _ranges(
        terms.reshape(-1, terms.shape[-1]), Space(variables, order, 0, 1), center, radius
    )
    value, reach = (x.reshape(len(center), *errors.shape) for x in (value, reach))
    reach, n = reach + errors, len(hull)
    # What has overflowed is NaN, and says nothing.
    uncut = np.asarray(~((value + reach)[..., n:] < 0).any(2))
    counts = uncut[:, :, None, None] & ends.modes[:used, :, None]
    ends_of_range = np.fmax(value - reach, -np.inf), np.fmin(value + reach, np.inf)
    below, above = (x[:, :, None, :n] for x in ends_of_range)
    return between(np.where(counts, below, np.inf).min(1), np.where(counts, above, -np.inf).max(1))


def _ranges(
    terms: np.ndarray, space: Space, center: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each polynomial at the centre of each box, and how far it can get from that: by its slopes
    there, and by the sizes of all its higher terms."""

    def monomials(z: np.ndarray) -> np.ndarray:
        found: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(z))}
        for monomial in space.monomials[1:]:
            found[monomial] = found[monomial[:-1]] * z[:, monomial[-1]]
        return np.array(list(found.values()))

    values, place = monomials(center), {monomial: k for k, monomial in enumerate(space.monomials)}
    sizes = np.abs(values)
    reach = np.abs(terms) @ (monomials(np.abs(center) + radius) * (1 + 1e-13) - sizes)
    for k in range(space.variables):
        slopes = np.zeros_like(terms)
        for monomial in (monomial for monomial in space.monomials if k in monomial):
            at = monomial.index(k)
            slopes[:, place[monomial[:at] + monomial[at + 1 :]]] = (
                monomial.count(k) * terms[:, place[monomial]]
            )
        reach -= (np.abs(slopes) @ sizes - np.abs(slopes @ values)) * radius[:, k]
    rounding = (
        16
        * terms.shape[1]
        * space.order
        * np.finfo(float).eps
        * np.abs(terms).sum(1, keepdims=True)
    )
    return (terms @ values).T, (reach + rounding).T
