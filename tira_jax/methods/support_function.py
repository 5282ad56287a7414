"""The method for linear systems."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose, magnitude
from ..arithmetic.rounded import outward
from ..arithmetic.taylor.model import tiny
from ..autodiff.wide import with_x64
from ..checks import is_traced
from ..fields.output import Output
from ..interval import Interval, between
from ..limits import Cost
from ..linear.adjoint import Task, supports
from ..linear.exponentials import Enclosed
from ..linear.matrices import (
    directions_of,
    inputs_of,
    is_affine_system,
    is_time_invariant,
    matrix_at,
)
from ..linear.projected import Projected, projected
from ..linear.sparse import NotSparseError
from ..linear.start import Start
from ..problem import Problem
from ..program.analysis.affinity import parted
from ..propagation.carrying import carry
from ..propagation.outcome import Outcome
from ..propagation.wide import can_widen, narrowed, narrowed_set, widened, with_wide_floats
from ..result import Guarantee, NotApplicableError, Status, first_failure, status_where
from ..sets.polynomial import PolynomialSet
from ..sizes import MULTIPLY_ADD, Size
from .base import AbstractMethod, AbstractSolvingMethod
from .linear_steps import LinearSteps

FEW_STATES, MOST_DENSE = 400, 2000
"""Up to the first, a dense matrix is quicker than a projection. Past the second it is too dear."""
_MOST_PROJECTED = 64
"""Directions. Each has a projection of its own."""
_GENERATORS_PER_STATE, _MOST_GENERATORS, _MOST_FOR_INPUTS = 48, 512, 2**15


class _Found(NamedTuple):
    """For each time and row: bounds, and about how far beyond the exact ones they lie."""

    boxes: Interval
    excess: Array
    status: Array
    set: PolynomialSet | None


class SupportFunction(AbstractSolvingMethod):
    """The exact box of a linear system, to a tolerance and with a proof.

    Each bound is the support function of the reachable set, which follows from carrying its
    direction backward through the system. So nothing wraps, whatever the initial set and however
    the inputs vary. With an `output`, only its directions are carried, and a large sparse system is
    first projected onto a few hundred states. Steps follow the tolerance, and not the fastest mode;
    `integrator` is not used.

    A system that switches, or depends on the time, is carried forward as a zonotope instead.

    `result.details["looseness"]` estimates how many times too wide the box is, at most.

    Args:
        rtol: as a part of each width: the error in what varying inputs add, and in the bounds
            between times. All else is exact but for rounding.

    Requires: an `f`, and a jump if there is one, that are affine in the state and the input.

    Guarantee: `VALIDATED`. A projection is `NUMERICAL` if no logarithmic norm of the matrix shows
    that the states stay moderate.

    Reference: Le Guernic and Girard, "Reachability analysis of linear systems using support
    functions", Nonlinear Analysis: Hybrid Systems 2010.
    """

    rtol: float = eqx.field(static=True)
    projection: Projected | None

    takes_sets = follows_switches = picks_steps = proves_spans = observes = True
    cost_advice = "Ask for a few outputs with output=, which spares the dense matrix"

    def __init__(self, *, rtol: float = 1e-3) -> None:
        if not (isinstance(rtol, float) and 0 < rtol < 1):
            raise ValueError(f"rtol must be a number between 0 and 1, but it is {rtol!r}.")
        self.rtol, self.projection = rtol, None

    @property
    def guarantee(self) -> Guarantee:  # pyright: ignore[reportIncompatibleVariableOverride]
        proved = self.projection is None or self.projection.proved
        return Guarantee.VALIDATED if proved else Guarantee.NUMERICAL

    def bounds_spans(self, problem: Problem) -> bool:
        return True

    def shares_work(self, problem: Problem) -> bool:
        return is_time_invariant(problem) and not problem.query.throughout

    def is_brief(self, problem: Problem) -> bool:
        output = problem.query.output
        small = problem.dynamics.n <= (8 if output is None else 64)
        return small and problem.x0.ndim == 1 and is_time_invariant(problem)

    def check(self, problem: Problem) -> None:
        if not is_affine_system(problem):
            raise NotApplicableError(
                "SupportFunction is for linear systems, and this one is not affine in x and p. "
                "Leave method out, or use TaylorModel()."
            )

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        self.check(problem)
        n, found = problem.dynamics.n, self.projection
        if found is None and may_project(problem):
            with contextlib.suppress(NotSparseError):
                found = projected(_with_directions(problem), n // 2 if n <= MOST_DENSE else n)
        if found is None or not (found.proved or n > MOST_DENSE // 2):
            for f in filter(None, (problem.dynamics, problem.jump)):
                f.require_rules(rounding=True)
            return (self,)
        return (eqx.tree_at(lambda x: x.projection, self, found, is_leaf=lambda x: x is None),)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        count, n = 1, size.variables - problem.coefficients + 1
        if self.projection is not None:
            count, n = len(self.projection.each[0]), self.projection.size
        if self.shares_work(problem) and problem.tiled:
            return Cost(size.times * n * n * MULTIPLY_ADD, 8 * n * size.times)
        products = 300 if is_time_invariant(problem) else 100 * max(size.switches, size.steps)
        return Cost(count * products * n**3 * MULTIPLY_ADD, 150 * 8 * n * n, size.switches)

    def solve(self, problem: Problem) -> Outcome:
        query, n, dtype = problem.query, len(problem.x0), problem.x0.dtype
        if self.projection is not None and not query.final:
            raise NotApplicableError(
                "On so large a system, SupportFunction bounds an output and no states, so it "
                "cannot be combined with other methods. Use it alone."
            )
        inner = _with_directions(problem)
        if dtype == jnp.float32 and (self.projection is not None or can_widen(inner)):
            found = with_x64(_in_float64, self, inner)
        else:
            found = _bounds(self, inner)
        boxes, status, states, outputs = found.boxes, found.status, found.set, None
        if query.output is not None:
            # All that is not affine in the output is bounded on the box of what is.
            rest = replace(query.output, program=parted(query.output.program)[1])
            times = jnp.append(problem.t0, problem.times)
            spans = between(times[:-1], times[1:]) if query.throughout else times[1:]
            outputs = boxes if query.final else boxes[:, n:]
            bounded = jnp.isfinite(outputs.width).all(1)
            status = first_failure(status, status_where(~bounded, Status.DIVERGED))
            outputs = choose(bounded[:, None], outputs, between(0.0, 0.0))
            outputs = jax.vmap(partial(rest.over, rounding=True))(spans, outputs)
            boxes = outputs if query.final else boxes[:, :n]
            undefined = jnp.isnan(boxes.lower).any(1) & query.final
            status = first_failure(status, status_where(undefined, Status.OUT_OF_DOMAIN))
            states = (
                (states and states[:n])
                if not query.final
                else states
                if query.output.is_plain
                else None
            )
        if states is not None:
            states = _with_room(states, problem)
        good = (status == int(Status.OK)) & jnp.isfinite(boxes.width).all(1)
        until = jnp.where(good, problem.times, problem.t0).max() + jnp.asarray(
            problem.origin, problem.t0.dtype
        )
        details = {"proved_until": until, "looseness": _looseness(found, query.throughout)}
        return Outcome(boxes, status, details, None if query.final else outputs, states)


def may_project(problem: Problem) -> bool:
    """Whether the system is large, and so well known that it can be projected before it is run."""
    output, f = problem.query.output, problem.dynamics
    if f.n <= FEW_STATES or output is None or problem.coefficients or problem.domain is not None:
        return False
    known = not is_traced(f.parameters, output.parameters, problem.t0, problem.times)
    few = parted(output.program)[0].outputs[0].size <= min(_MOST_PROJECTED, (f.n / 256) ** 3)
    return known and few and is_time_invariant(problem) and jax.default_backend() != "tpu"


def _with_directions(problem: Problem) -> Problem:
    """The problem with the affine part of its output in the place of that."""
    if (output := problem.query.output) is None:
        return problem
    feedthrough = output.feedthrough if problem.query.final else None
    return problem.asking(output=Output(parted(output.program)[0], output.parameters, feedthrough))


def _in_float64(method: SupportFunction, problem: Problem) -> _Found:
    wide = widened(problem) if method.projection is None else with_wide_floats(problem)
    boxes, excess, status, states = _bounds(method, wide)
    boxes, states = narrowed(boxes, jnp.float32), states and narrowed_set(states, jnp.float32)
    return _Found(boxes, excess.astype(jnp.float32), status, states)


def _bounds(method: SupportFunction, problem: Problem) -> _Found:
    """The rows are the states, and then any output; or only that, if the query is `final`."""
    query, output, p = problem.query, problem.query.output, inputs_of(problem)
    rtol = method.rtol * (jnp.ones((), p.dtype) if query.pace is None else query.pace**2)
    feedthrough = output and output.feedthrough
    if method.projection is not None:
        levels = method.projection.levels

        def one(matrix: Enclosed, row: Enclosed, start: Start, number: Array) -> _Found:
            own = None if feedthrough is None else feedthrough[number, None]
            return _invariant(problem.asking(with_set=False), matrix, row, own, start, rtol, levels)

        boxes, excess, status, _ = method.projection.map(problem, one)
        boxes, excess = jax.tree.map(lambda x: x[..., 0].T, (boxes, excess))
        return _Found(boxes, excess, status[0], None)
    n, size = len(problem.x0), problem.dynamics.n + len(p) + 1
    rows = output and directions_of(output, size - n - 1)
    if not is_time_invariant(problem):
        return _carried(problem, rows, rtol)
    states = Enclosed(jnp.eye(n, size, dtype=p.dtype), jnp.zeros((n, size), p.dtype))
    if rows is None or not query.final:
        rows = (
            states if rows is None else Enclosed(*map(jnp.vstack, zip(states, rows, strict=True)))
        )
    start = Start.of(
        problem.x0, p, problem.initial, problem.constant_input or problem.signal is not None
    )
    exact = replace(problem, dynamics=replace(problem.dynamics, written_in=None))
    return _invariant(problem, matrix_at(exact, problem.t0), rows, feedthrough, start, rtol, None)


def _invariant(
    problem: Problem, matrix: Enclosed, rows: Enclosed, feedthrough: Array | None, start: Start,
    rtol: Array, levels: int | None,
) -> _Found:  # fmt: skip
    query, n, dtype = problem.query, start.n, matrix.center.dtype
    written_in = None if problem.keeps_digits else problem.dynamics.written_in
    task = Task(
        problem.discrete, query.throughout, query.with_set, problem.coefficients > 0, problem.tiled,
        written_in, levels,
    )  # fmt: skip
    status = jnp.zeros(len(problem.times), jnp.int8)
    if problem.signal is not None:
        boxes = _under_signal(problem, matrix, rows, start, rtol, task)
        return _Found(boxes, jnp.zeros_like(boxes.lower), status, None)
    if feedthrough is not None:
        rows = rows._replace(center=rows.center.at[:, n:-1].set(feedthrough))
    found = supports(matrix, rows, start, (problem.times - problem.t0).astype(dtype), rtol, task)
    if feedthrough is None or not len(start.spread):
        return _Found(found.boxes, found.excess, status, found.set)
    # What an input is at one instant has no effect on the state.
    departure = outward.matmul(feedthrough, between(-start.spread, start.spread)[:, None])[:, 0]
    states = found.set and replace(
        found.set,
        generators=jnp.hstack([found.set.generators, feedthrough * start.spread * (1 + 1e-9)]),
    )
    return _Found(outward.add(found.boxes, departure), found.excess, status, states)


def _under_signal(
    problem: Problem, matrix: Enclosed, rows: Enclosed, start: Start, rtol: Array, task: Task
) -> Interval:
    """The rows' entries for the inputs are step responses, whose differences weigh the signal."""
    assert problem.signal is not None
    lags = (problem.t1 - jnp.append(problem.t0, problem.times[:-1])[::-1]).astype(rtol.dtype)
    found = supports(matrix, rows, start, lags, rtol, task)
    gains = jnp.diff(found.rows[..., start.n : -1], axis=0, prepend=0).swapaxes(0, 1)
    values = problem.signal[::-1, : gains.shape[-1]].reshape(-1, 1)
    added = outward.matmul(gains.reshape(len(gains), -1), values)[:, 0]
    free = start.range(found.rows[-1].at[:, start.n : -1].set(0))
    last = outward.widened(outward.add(free, added), 1, 2 * found.error[-1], 2 * found.error[-1])
    return choose((jnp.arange(len(lags)) == len(lags) - 1)[:, None], last, WHOLE)


def _carried(problem: Problem, rows: Enclosed | None, rtol: Array) -> _Found:
    query, n = problem.query, len(problem.x0)
    steps = LinearSteps.of(problem, rows, rtol)
    outcome, last, _ = carry(steps, problem.asking(with_set=False))
    states, doubt = last.set, last.set.doubt()[:n]
    whole = (
        steps.start.image(states.transition[:n], states.generators[:n], doubt)
        if query.with_set
        else None
    )
    boxes = outcome.boxes
    if rows is not None and outcome.outputs is not None:
        own = states.doubt(rows.center[:, : len(last.box)])
        if query.final:
            boxes, doubt = outcome.outputs, own
            whole = whole and _mapped(whole, rows)
        else:
            boxes = jax.tree.map(lambda *x: jnp.hstack(x), boxes, outcome.outputs)
            doubt = jnp.append(doubt, own)
    excess = doubt + 4 * rtol * lax.stop_gradient(boxes.radius) * (
        query.throughout or states.generators.size > 0
    )
    return _Found(boxes, excess, outcome.status, whole)


def _mapped(states: PolynomialSet, rows: Enclosed) -> PolynomialSet:
    start = Start.of(states.box, states.box[:0], states, constant=True)
    center, radius = (jnp.hstack([x[:, : len(states)], x[:, -1:]]) for x in rows)
    return start.image(center, center[:, :0], 2 * lax.stop_gradient(radius) @ start.size)


def _with_room(states: PolynomialSet, problem: Problem) -> PolynomialSet:
    """With a fixed number of generators, unless inputs vary, so a chain of calls compiles once."""
    n, count = states.generators.shape
    if len(inputs_of(problem)) and not problem.constant_input:
        return states.resized(n, max(n, min(count, _MOST_FOR_INPUTS)))
    return states.resized(n, max(2 * n, min(_GENERATORS_PER_STATE * n, _MOST_GENERATORS)))


def _looseness(found: _Found, throughout: bool) -> Array:
    """That of the last box, or for a tube that of the hull."""
    boxes, excess = lax.stop_gradient((found.boxes, found.excess))
    first = 1 if throughout and len(excess) > 1 else -1
    box = between(boxes.lower[first:].min(0), boxes.upper[first:].max(0))
    resolution = (1e-5 if box.dtype == jnp.float32 else 1e-6) * magnitude(box) + tiny(box) ** 0.4
    exact = jnp.maximum(box.width - 2 * excess[first:].max(0), 0)
    return jnp.nan_to_num(
        jnp.maximum(box.width / (exact + resolution), 1).max(), nan=jnp.inf, posinf=jnp.inf
    )
