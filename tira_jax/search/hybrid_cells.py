"""The default for a batch of a hybrid system: neighbouring boxes share one Taylor model.

The model of their hull gives each of them its box, by evaluating a polynomial. A group is halved
until the model's error is small beside the boxes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from ..arithmetic.taylor.space import Space, term_count
from ..batch.source import Source
from ..checks import is_traced
from ..compiling import Quick
from ..hybrid.record import Ends
from ..interval import Interval, between
from ..jax_internals import is_staging
from ..limits import require_room_for_boxes
from ..methods.base import AbstractMethod
from ..methods.flowpipe import Flowpipe
from ..pieces import variable_count
from ..planning.plan import make_plan
from ..problem import Problem
from ..program.products import highest_precision
from ..progress import Notice
from ..propagation.outcome import Outcome, diverged_unless_finite
from ..propagation.wide import can_widen, narrowed
from ..result import Guarantee, Result, raise_on_failure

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
    with highest_precision():
        outcome, ends = method.with_ends(problem)
    return diverged_unless_finite(outcome), ends


def by_groups(source: Source, throw: bool) -> Result:
    count, modes, n = source.count, len(source.mode_names), source.problem.x0.shape[-1]
    require_room_for_boxes(count, source.bytes_each * (modes + 3))
    problem = jax.device_get(source.take(np.arange(count)))
    cells, dtype = problem.x0, problem.x0.dtype
    whole = replace(problem, x0=_around(cells))
    method = make_plan(replace(source, problem=whole, shape=(), grid=None), None).method
    assert isinstance(method, Flowpipe)
    lower, upper = np.full((2, count, modes, n), np.nan)
    status, until = np.zeros(count, np.int8), np.zeros(count, problem.t0.dtype)

    def run(box: Interval) -> tuple[Outcome, Ends]:
        return jax.device_get(_with_ends(method, replace(problem, x0=box)))

    groups: list[tuple[np.ndarray, tuple[Any, Any]]] = [(np.arange(count), (np.inf, np.inf))]
    with (
        Notice(f"compiling and running {method.name} on {count:,} boxes"),
        np.errstate(all="ignore"),
    ):
        while groups:
            (members, before), error = groups.pop(), np.inf
            hull = _around(cells[members])
            (outcome, ends), alone = run(hull), not (cells[members].width != hull.width).any()
            assert outcome.modes is not None and outcome.details is not None
            status[members], until[members] = outcome.status[0], outcome.details["proved_until"]
            lower[members], upper[members] = outcome.modes.lower[0], outcome.modes.upper[0]
            done = np.full(len(members), alone)
            if outcome.status[0]:
                # A failure is sound, and likely for all if it comes from single points too.
                points = hull.lower, hull.center, hull.upper
                done |= alone or all(
                    run(between(*[np.asarray(x)] * 2))[0].status[0] for x in points
                )
            elif ends.count <= len(ends.radius) and not alone:
                error = ends.radius.max(0)
                for some in np.array_split(np.arange(len(members)), -(-len(members) // _AT_ONCE)):
                    own = members[some]
                    boxes = _in_cells(method, whole, ends, hull, cells[own])
                    lower[own], upper[own] = (
                        np.maximum(boxes.lower, lower[own]),
                        np.minimum(boxes.upper, upper[own]),
                    )
                    width = np.fmax.reduce(upper[own], 1) - np.fmin.reduce(lower[own], 1)
                    done[some] = (
                        (error <= _SMALL_ERROR * width) | (error > _GAIN * before[0])
                    ).all(1)
            if len(rest := members[~done]):
                shares = np.ptp(cells[rest].lower, axis=0) + np.ptp(cells[rest].upper, axis=0)
                axis = np.nan_to_num(shares / whole.x0.width).argmax()
                order = rest[
                    np.argsort(cells.lower[rest, axis] + cells.upper[rest, axis], stable=True)
                ]
                groups += [(x, (before[1], error)) for x in np.array_split(order, 2) if len(x)]
    empty, failed = ~(lower <= upper).all(2, keepdims=True), status[:, None, None] != 0
    by_mode = narrowed(between(lower, upper), dtype)
    lower, upper = (
        np.where(failed, end, np.where(empty, np.nan, x)).astype(dtype)
        for x, end in ((by_mode.lower, -np.inf), (by_mode.upper, np.inf))
    )
    found = (
        between(np.fmin.reduce(lower, 1), np.fmax.reduce(upper, 1)),
        between(lower[:, None], upper[:, None]),
        status,
        until,
    )
    box, by_mode, status, until = jax.device_put(
        jax.tree.map(lambda x: x.reshape(*source.shape, *x.shape[1:]), found)
    )
    result = Result(
        source.layouts.x.unpack(box), None, status, method.name, Guarantee.VALIDATED, (),
        {"proved_until": until}, layout=source.layouts.x, by_mode=by_mode, mode_names=source.mode_names,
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

    used = int(ends.count)
    terms, errors = (
        np.concatenate([a[:used], b[:used]], 1, dtype=float)
        for a, b in zip(ends[:2], ends.cuts, strict=True)
    )
    value, reach = _ranges(
        terms.reshape(-1, terms.shape[-1]), Space(variables, order, 0, 1), center, radius
    )
    value, reach = (x.reshape(len(center), *errors.shape) for x in (value, reach))
    reach, n = reach + errors, len(hull)
    counts = ((value + reach)[..., n:] >= 0).all(2)[:, :, None, None] & ends.modes[:used, :, None]
    below, above = (x[:, :, None, :n] for x in (value - reach, value + reach))
    return between(np.where(counts, below, np.inf).min(1), np.where(counts, above, -np.inf).max(1))


def _ranges(
    terms: np.ndarray, space: Space, center: np.ndarray, radius: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each polynomial at the centre of each box, and how far it can get from that: by its slopes
    there, and by the sizes of all its higher terms."""

    def monomials(z: np.ndarray) -> np.ndarray:
        found = {(): np.ones(len(z))}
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
