"""Successors of a grid of points, padded by a growth bound."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import equinox as eqx
import jax

from ..arithmetic.interval.bounds import WHOLE, choose
from ..interval import Interval, between
from ..limits import Cost
from ..problem import Problem
from ..propagation.outcome import Outcome, diverged_unless_finite
from ..requirements.claims import Claims, SimulatedRun
from ..result import Status
from ..sets.sampling import Cuts, cell_around, cells, checked_cuts, counts
from ..sizes import Size
from .base import AbstractMethod, AbstractSolvingMethod
from .growth_bound import GrowthBound

_ENTRIES_AT_ONCE = 2**16


class QuasiMonteCarlo(AbstractSolvingMethod):
    """Follow the centre of each cell of a grid, pad it by a growth bound, and take the hull.

    The padding shrinks with the cells, so the box tends to the hull of the reachable set.
    Inputs are sampled too if they are constant; otherwise the padding covers them.

    Args:
        samples: the points along each axis, as one count or one for each. By default there
            are up to 256 in all.
        growth: the bound on how far a cell spreads; by default computed for each cell. In
            discrete time, a contraction matrix bounds `|Jx|` on its diagonal too. A growth
            function must hold around the centre of every cell.

    Requires: finite Jacobian bounds. Time may be continuous or discrete.

    Guarantee: `NUMERICAL`.

    Reference: Meyer, Devonport and Arcak, "Interval Reachability Analysis", Springer 2021.
    """

    samples: Cuts = eqx.field(static=True)
    growth: GrowthBound

    cost_advice = "Pass fewer samples"

    def __init__(
        self, samples: int | Sequence[int] | None = None, *, growth: GrowthBound | None = None
    ) -> None:
        if growth is not None and not isinstance(growth, GrowthBound):
            raise TypeError(f"growth must be a GrowthBound(...), but it is {growth!r}.")
        self.samples = checked_cuts(samples)
        self.growth = GrowthBound() if growth is None else growth

    def check(self, problem: Problem) -> None:
        self._shape(problem)
        self.growth.check_options(problem)

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        self.check(problem)
        if self.growth.growth is None:
            return (self,)
        return (eqx.tree_at(lambda m: m.growth, self, self.growth.as_it_is_now(problem)),)

    def explain(self, problem: Problem) -> str:
        return self.growth.explain(problem)

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return self.growth.assumptions(problem)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        # A growth function is applied around the centre of the run's own cell.
        cell = cell_around(problem.x0, self._shape(problem)[: len(problem.x0)], run.states[0])
        return self.growth.claims(replace(problem, x0=cell), run)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        cuts_inputs = problem.constant_input and not self.growth.is_given
        axes = len(problem.x0) + cuts_inputs * len(problem.p)
        # A held control adds axes to a stretch, and one count for each would not fit.
        count = math.prod(
            self.samples if isinstance(self.samples, tuple) else counts(self.samples, axes)
        )
        boxes = Cost(memory=2 * count * (size.variables + size.n * size.times) * size.itemsize)
        return self.growth.estimate_cost(problem, size).repeated(count) + boxes

    def solve(self, problem: Problem) -> Outcome:
        n = len(problem.x0)

        def spread(cell: Interval) -> Outcome:
            return diverged_unless_finite(
                self.growth.solve(replace(problem, x0=cell[:n], p=cell[n:]))
            )

        grid = cells(problem.box, self._shape(problem))
        width = max(1, min(len(grid), _ENTRIES_AT_ONCE // n**2))
        boxes, status, *_ = jax.lax.map(spread, grid, batch_size=width)
        boxes = choose((status == int(Status.OK))[..., None], boxes, WHOLE)
        return Outcome(between(boxes.lower.min(0), boxes.upper.max(0)), status.max(0))

    def _shape(self, problem: Problem) -> tuple[int, ...]:
        # Given bounds are stated for the centre of the whole input box, so it stays whole.
        inputs = len(problem.p) if problem.constant_input and not self.growth.is_given else 0
        return counts(self.samples, len(problem.x0) + inputs)
