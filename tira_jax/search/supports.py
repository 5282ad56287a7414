"""Bracket the reachable box of a linear system, with no pieces."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..batch.kernel import solve_one
from ..linear.worst_runs import Course, Runs
from ..planning.plan import Plan
from ..result import Status
from .bracketing import Bracket, of_both_sides
from .branching import sides
from .budget import Budget


def by_supports(plan: Plan, rtol: float, budget: Budget) -> Bracket | None:
    """Its worst runs are known. Constant inputs are used if they will do."""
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

    def bracket(runs: Runs) -> Bracket:
        ends = runs.ends.astype(dtype)
        inner = np.minimum((directions * ends).sum(1).astype(dtype), outer)
        least = 2 * noise * np.maximum(np.abs(inner), runs.terms / 100)
        allowed = np.maximum(rtol * of_both_sides(inner), least + np.finfo(dtype).tiny ** 0.4)
        stopped = "converged" if (of_both_sides(outer - inner) <= allowed).all() else "indivisible"
        signals = [runs.signal(k) for k in range(len(ends))]
        return Bracket(outer, inner, ends, runs.x0, signals, stopped, 1)

    unknown, m = np.full(directions.shape, np.nan, dtype), len(problem.p) - problem.choices
    signals = [(problem.t0[None], np.full((1, m), np.nan, dtype))] * len(outer)
    best = Bracket(outer, unknown[:, 0], unknown, unknown, signals, "interrupted", 1)
    try:
        for best in map(bracket, attempts()):
            if best.stopped == "converged" or budget.is_late():
                break
    except KeyboardInterrupt:
        return best._replace(stopped="interrupted")
    return best
