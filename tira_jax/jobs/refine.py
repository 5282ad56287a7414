"""`refine`: the reachable box to a tolerance, from outside and from inside.

The box of initial states and constant inputs is split in rounds, only where a piece sticks out, and
across the axis that its looseness is due to. Where a Taylor model's slope keeps its sign, a piece
shrinks to a slab along the face that holds the extreme. A piece's box is cut down to its parent's,
so the outer box never widens.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import diffrax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.kernel import Boxes, solve_one
from ..batch.source import gather
from ..checks import usual_promotion
from ..compiling import Quick
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval, between
from ..layout import Layout
from ..linear.worst_runs import Course, Runs
from ..methods.base import AbstractMethod
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..pieces import on_piece, start_at, starts_at
from ..planning.plan import Plan, make_linear_plan, make_search_plan
from ..problem import Problem
from ..propagation.wide import Widest, narrowed, with_wide_floats
from ..result import Guarantee, Status, aligned, describe_guarantee, show_bounds
from ..search.ascent import Points
from ..search.branch_and_bound import (
    BranchAndBound,
    require_affordable_ascents,
    searchable,
    with_variables,
)
from ..search.branching import Bounds, on_sides, sides
from ..search.budget import Budget, OutOfTime, describe_stop, now
from ..search.simulator import Simulator
from ..search.varying import extreme_runs
from ..signals import Signal
from ..sizes import Size
from ..stepping.rough import Lost
from ..systems.system import AbstractSystem

_SIGNAL_PARTS = 32, 128


@dataclass(frozen=True)
class Refinement:
    """Two boxes, between which lies the smallest box that holds the reachable set.

    Attributes:
        outer: holds every reachable state, as `guarantee` says.
        inner: spanned by simulated end states.
        points: those states, of shape `(2 n, n)`: row `i` attains `inner.lower[i]`, and row
            `n + i` attains `inner.upper[i]`.
        x0: the initial state of each of those simulations.
        p: the input of each at the start. That is all of it, unless its signal has `switches`.
        signals: the input of each, as a `Signal`. It varies only where that reaches further.
        stopped: why it ended: "converged", "budget", "interrupted", "indivisible" if no piece
            can be cut further, or "failed" if a simulation did not reach `t1`.
        pieces: how many pieces were bounded.
    """

    outer: PyTree[Interval]
    inner: PyTree[Interval]
    points: PyTree[Array]
    x0: PyTree[Array]
    p: PyTree[Array]
    stopped: str
    pieces: int
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    layout: Layout = field(default=Layout(), kw_only=True)
    signals: tuple[Signal, ...] = field(default=(), kw_only=True)

    @property
    def converged(self) -> bool:
        return self.stopped == "converged"

    def __repr__(self) -> str:
        lines = describe_guarantee(self.method, self.guarantee, self.assumptions)
        lines.append(describe_stop(self.stopped, self.pieces))
        names = ("outer lower", "inner lower", "inner upper", "outer upper", "gap")
        rows: dict[str, tuple[str, ...]] = {"": names}
        outer, inner = (self.layout.pack_box(box, "") for box in (self.outer, self.inner))
        bounds = (outer.lower, inner.lower, inner.upper, outer.upper)
        for k, (a, b, c, d) in enumerate(np.stack(bounds, 1)[:20].tolist()):
            gap = f"{(d - a) / (c - b) - 1:.2%}" if c > b else "-"
            (a, d), (b, c) = show_bounds(a, d, 7), show_bounds(b, c, 7)
            rows[self.layout.name(k)] = a, b, c, d, gap
        return "\n".join(lines + aligned(rows) + ["..."] * (len(outer) > 20))


def _side(problem: Problem, point: Array, label: Array) -> tuple[Array, Array]:
    end = problem.flow(*start_at(problem, point))
    return jnp.append(-end, end)[label], end


@Quick
def _bound(method: AbstractMethod, problem: Problem, piece: Interval) -> Boxes:
    return solve_one(method, on_piece(problem, piece).asking(with_hints=True))


class _Search(BranchAndBound):
    """Its objectives are the sides of the box."""

    def __init__(self, plan: Plan, rtol: float, budget: Budget) -> None:
        problem = plan.source.problem
        super().__init__(problem, _side, np.arange(2 * len(problem.x0)), budget)
        self.method, self.rtol = plan.method, rtol
        # No split gets a Taylor model below the rounding that it gathers in float32.
        flows = isinstance(plan.method, TaylorModel) and not problem.discrete
        self.widest = Widest.of(problem) if flows else Widest(problem, False)
        if isinstance(plan.method, StiffTaylorModel) and not Size.of(problem).implicit:
            implicit = replace(self.accurate.integrator, solver=diffrax.Kvaerno5())
            self.accurate = replace(self.accurate, integrator=implicit)
        self.simulator = Simulator(problem, budget) if Simulator.suits(problem) else None
        self.varied: Points | None = None
        self.finenesses = list(_SIGNAL_PARTS)

    def tries_harder(self) -> bool:
        """With inputs that vary, and then with finer ones if those gained something."""
        if not (self.simulator and self.best and self.finenesses):
            return False
        before, starts = self.inner, (self.varied or self.best).points
        with contextlib.suppress(Lost):
            found = extreme_runs(self.simulator, starts, self.finenesses.pop(0))
            self.varied = found or self.varied
        if not (self.inner - before > self._allowed() / 2).any():
            self.finenesses.clear()
        return True

    def uses_signal(self) -> np.ndarray:
        """The sides that a varying input takes further than a constant one, beyond their errors."""
        if not (self.varied and self.best):
            return np.zeros(len(self.labels), bool)
        return self.varied.values - self.best.values > 1e-4 * _of_both_sides(self.varied.values)

    @property
    def inner(self) -> np.ndarray:
        """A simulation errs a little, so it is never taken to be outside the outer box."""
        values = self.best.values if self.best else np.nan
        if self.varied:
            values = np.where(self.uses_signal(), self.varied.values, values)
        return np.minimum(values, self.upper)

    def begin(self, seen: Points) -> str | None:
        ends = seen.details
        self.climb(seen.points[np.nan_to_num(np.hstack([-ends, ends]), nan=-np.inf).argmax(0)])
        return "failed" if np.isnan(ends).any() else None

    def compiling(self) -> contextlib.AbstractContextManager[object]:
        with self.widest.precision():
            return self.budget.compiling(*self._bounding(self.whole))

    def _bounding(self, piece: Interval) -> tuple[Quick, *tuple[PyTree, ...]]:
        piece = with_wide_floats(piece) if self.widest.was_narrow else piece
        return _bound, self.method, self.widest.problem, piece

    def bound(self, piece: Interval) -> Bounds:
        with self.widest.precision():
            found = self.budget.call(*self._bounding(piece))
        hints = found.hints and found.hints._replace(box=narrowed(found.hints.box, piece.dtype))
        return on_sides(narrowed(found.box, piece.dtype), hints)

    def unmet(self) -> np.ndarray:
        return ~(_of_both_sides(self.upper - self.inner) <= self._allowed())

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return self.inner, self.inner + self._allowed() / 2

    def describe(self) -> str:
        widths = np.maximum(_of_both_sides(self.inner), self._allowed())
        return f"gap {np.max((_of_both_sides(self.upper - self.inner) / widths)[self.unmet()]):.2%}"

    def conclude(self) -> str:
        return "converged"

    def _allowed(self) -> np.ndarray:
        """For each side, how much wider than the inner box its state's outer one may be."""
        both = self.inner.reshape(2, -1)
        width, size = both.sum(0), np.abs(both).max(0)
        # A state that ends near zero still has the rounding of what it was made from.
        parts = self.slopes[: len(size)] @ np.maximum(-self.whole.lower, self.whole.upper)
        noise = np.finfo(width.dtype).eps ** 0.5 * np.maximum(size, parts / 100)
        noise += np.finfo(width.dtype).tiny ** 0.5
        return np.tile(np.where(width > noise, self.rtol * width, 2 * noise), 2)


def _of_both_sides(values: np.ndarray) -> np.ndarray:
    """For each side, the sum over the two sides of its state."""
    return np.tile(values.reshape(2, -1).sum(0), 2)


@usual_promotion()
def refine(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    rtol: float = 0.05,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int = 1000,
    max_seconds: float | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool = True,
) -> Refinement:
    """Bracket the reachable box at `t1` until each outer width is within `rtol` of the inner.

    The inner box comes from simulations whose starts and inputs are pushed outward. For the outer
    one, the box of initial states and constant inputs is split where that narrows the gap,
    and what cannot hold an extreme is dropped. When the budget ends, or on Ctrl-C, it
    returns the bracket so far, and `stopped` says so.

    Args:
        system: as for `reach`, and so are `x0`, which is one box or set, `p`, `t0`, `t1`, `args`,
            `integrator` and `check`.
        rtol: the gap to reach, as a part of each state's inner width.
        method: a guaranteed method for the pieces: by default `SupportFunction` on a linear
            system, which needs no pieces; `StiffTaylorModel` on a stiff one; with constant inputs,
            `TaylorModel` on a small smooth system, or else `Zonotope` on a closed loop or a
            network; otherwise what `reach` would use under `jit`, if that proves.
        max_pieces: the most pieces to bound.
        max_seconds: the time, from the call on, after which it returns what it has. Only a
            compilation in progress is waited for.
        seed: for the points from which the ascent starts.
        progress: whether to show a progress bar.
    """
    if not rtol >= 0:
        raise ValueError(f"rtol must not be negative, but it is {rtol}. For 5%, pass 0.05.")
    started, source = now(), gather(system, with_variables(x0), p, t0, t1, args, integrator)
    source, budget = (
        searchable("refine", source),
        Budget(max_pieces, max_seconds, progress, started),
    )
    n, stopped = len(source.problem.x0), None
    if plan := make_linear_plan(source, method):
        plan.assumptions(check)
        try:
            found = _by_supports(plan, rtol, budget)
            # Pieces may still close the gap of uncertain matrices, or of a set that is curved.
            if found and (
                found.converged or not (source.problem.coefficients or source.problem.initial)
            ):
                budget.bar.close()
                return found
        except OutOfTime:
            pass
        except KeyboardInterrupt:
            stopped = "interrupted"
    require_affordable_ascents("refine", source.problem, 2 * n)
    plan = make_search_plan(source, method)
    plan.assumptions(check)
    search = _Search(plan, rtol, budget)
    stopped, best = stopped or search.run(seed), search.best

    def unknown(size: int) -> np.ndarray:
        return np.full((2 * n, size), np.nan, source.problem.x0.dtype)

    points, ends = best[::2] if best else (unknown(len(search.whole)), unknown(n))
    x0, p = starts_at(search.problem, points)
    signals: list[tuple[Any, Any]] = [
        (source.problem.t0[None], row[None])
        for row in np.asarray(p)[:, : p.shape[1] - source.problem.choices]
    ]
    if search.varied and search.simulator:
        x0, ends = np.array(x0), np.array(ends)
        for k in np.flatnonzero(search.uses_signal()):
            point, ends[k] = search.varied.points[k], search.varied.details[k]
            x0[k], signals[k] = (
                search.simulator.starts(point[None])[0],
                search.simulator.signal(point),
            )
    return _refinement(
        plan, (search.upper, search.inner), (ends, x0, signals), stopped, budget.used
    )


def _by_supports(plan: Plan, rtol: float, budget: Budget) -> Refinement | None:
    """For a linear system, whose worst runs are known. Constant inputs are used if they will do."""
    problem, dtype = plan.source.problem, plan.source.problem.x0.dtype
    pace = np.asarray(np.sqrt(np.clip(rtol / 8e-3, 1e-4, 1)), dtype)
    found = budget.call(solve_one, plan.method, problem.asking(pace=pace))
    if found.status != Status.OK:
        return None
    outer, eye = sides(found.box), np.eye(len(problem.x0))
    directions, noise = np.vstack([-eye, eye]), np.finfo(dtype).eps ** 0.5

    def attempts() -> Iterator[Runs]:
        course = Course(problem, problem.t1)
        yield course.worst(directions, constant=True)
        if course.varies:
            yield course.worst(directions)
            yield Course(problem, problem.t1, fineness=8).worst(directions)

    for runs in attempts():
        ends = runs.ends.astype(dtype)
        inner = np.minimum((directions * ends).sum(1).astype(dtype), outer)
        least = (
            2 * noise * np.maximum(np.abs(inner), runs.terms / 100) + np.finfo(dtype).tiny ** 0.4
        )
        closed = (
            _of_both_sides(outer - inner) <= np.maximum(rtol * _of_both_sides(inner), least)
        ).all()
        simulated = ends, runs.x0, [runs.signal(k) for k in range(len(ends))]
        found = _refinement(
            plan, (outer, inner), simulated, "converged" if closed else "indivisible", 1
        )
        if closed or budget.is_late():
            break
    return found


def _refinement(
    plan: Plan,
    bounds: tuple[np.ndarray, np.ndarray],
    runs: tuple[Any, ...],
    stopped: str,
    pieces: int,
) -> Refinement:
    """From the outer and the inner sides, and the runs' ends, starts and signals."""
    (states, inputs), origin = plan.source.layouts, float(plan.source.problem.origin)
    ends, x0, signals = runs
    outer, inner = (
        states.unpack(
            between(*map(jnp.asarray, side.reshape(2, -1) * np.array([[-1], [1]], np.int8)))
        )
        for side in bounds
    )
    p = np.stack([values[0] for _, values in signals])
    return Refinement(
        outer, inner, states.unpack(jnp.asarray(ends)), states.unpack(jnp.asarray(x0)),
        inputs.unpack(jnp.asarray(p)), stopped, pieces, plan.method.name, plan.guarantee,
        plan.assumptions(check=False), layout=states,
        signals=tuple(Signal.on_clock(t, x, origin, inputs) for t, x in signals),
    )  # fmt: skip
