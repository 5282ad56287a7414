"""The validated method."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose
from ..arithmetic.taylor.model import bound
from ..arithmetic.taylor.space import term_count
from ..checks import positive_integer
from ..flowpipe.pipe import Flow, Pipe, variable_count
from ..interval import Interval
from ..limits import number, shown
from ..problem import Problem
from ..result import Guarantee, NotApplicableError, Status, status_where
from .base import AbstractSolvingMethod, Outcome

_MOST_ENTRIES = 2**20
"""States times terms."""
_CHEAP_TERMS, _AFFORDABLE_TERMS, _HIGHEST_CHOSEN = 64, 400, 5
_LOOSE = 0.1
"""An error above this part of the polynomial's extent is worth a higher order."""


def monomial_count(variables: int, order: int) -> float:
    """`term_count`, quickly even for absurd sizes: 64 of both are already past every limit."""
    fewer, more = sorted((variables, order))
    return number(term_count(min(fewer, 64), more))


class TaylorModel(AbstractSolvingMethod):
    """Carry a polynomial in the initial state and the constant inputs, with a proved error.

    The polynomial follows how states depend on one another, so the box does not wrap. What it
    leaves out goes into a zonotope that moves with the flow. Each step is proved by Picard
    iteration and picks its own length; `integrator` is not used. A kink, a jump or an input
    that varies in time costs tightness and never soundness.

    `result.details["proved_until"]` is the time that the proof reached.

    Args:
        order: the degree of the polynomial. By default it is 2, or up to 5 where so few
            variables make that as cheap, or 1 beyond 26 variables. If the error then exceeds
            a tenth of the set, one higher order is tried, where that is affordable.
        max_steps: the most steps, rejected ones included, from one output time to the next.

    Requires: operations that `enclose` supports. Time may be continuous or discrete.

    Guarantee: `VALIDATED`. It fails as `DIVERGED` on a box too wide for its order; `refine`
    then splits the box.
    """

    order: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(self, order: int | None = None, *, max_steps: int = 16384) -> None:
        self.order = None if order is None else positive_integer(order, "order")
        self.max_steps = positive_integer(max_steps, "max_steps")

    @property
    def guarantee(self) -> Guarantee:
        return Guarantee.VALIDATED

    @property
    def follows_switches(self) -> bool:
        return True

    def flows(self, problem: Problem) -> list[Flow]:
        """The problem at each order to try."""
        variables = variable_count(problem)

        def highest(terms: int) -> int:
            return max(k for k in range(_HIGHEST_CHOSEN + 1) if term_count(variables, k) <= terms)

        dear = max(highest(_AFFORDABLE_TERMS), 1)
        chosen = {min(max(highest(_CHEAP_TERMS), 2), dear), dear}
        return [
            Flow(problem, k, self.max_steps) for k in sorted({self.order} if self.order else chosen)
        ]

    def check(self, problem: Problem) -> None:
        problem.require_rules()
        order, variables = self.flows(problem)[-1].order, variable_count(problem)
        if len(problem.x0) * (terms := monomial_count(variables, order)) > _MOST_ENTRIES:
            raise NotApplicableError(
                f"Order {order} in {variables} variables makes {shown(terms)} terms for each "
                "state, which is too many. Lower the order, or use Embedding(), which scales."
            )

    def solve(self, problem: Problem) -> Outcome:
        return self._escalate(problem, lambda pipe: pipe.boxes, None)

    def solve_spans(self, problem: Problem) -> Outcome:
        """For each of the problem's times, a box that holds since the time before it."""
        return self._escalate(problem, lambda pipe: pipe.watched, lambda _, states: bound(states))

    def _escalate(self, problem: Problem, pick: Callable[[Pipe], Interval], watch: Any) -> Outcome:
        def run(flow: Flow) -> tuple[Interval, Array, Array, Array]:
            pipe = flow.run(watch)
            boxes = choose((pipe.status == int(Status.OK))[:, None], pick(pipe), WHOLE)
            error, extent = pipe.last.error(flow.space), jnp.abs(pipe.last.polynomial[:, 1:]).sum(1)
            # A state with no extent of its own has only rounding as its error.
            noise = jnp.finfo(error.dtype).eps ** 0.5 * jnp.abs(pipe.last.polynomial[:, 0]).max()
            loose = (error > _LOOSE * extent + noise).any() | (
                pipe.status[-1] == int(Status.DIVERGED)
            )
            return boxes, pipe.status, pipe.until, loose

        first, *others = self.flows(problem)
        boxes, status, until, loose = found = run(first)
        for flow in others:
            # No order helps with an input that varies in time.
            retry = loose & (problem.p.width[flow.space.variables - len(problem.x0) :] == 0).all()
            second = lax.cond(eqxi.unvmap_any(retry), lambda flow=flow: run(flow), lambda: found)
            boxes = choose(retry, boxes.intersect(second[0]), boxes)
            status = status_where(retry & (second[1] == int(Status.OK)), Status.OK, status)
            until = jnp.where(retry, jnp.maximum(until, second[2]), until)
        return Outcome(
            boxes, status, {"proved_until": until + jnp.asarray(problem.origin, until.dtype)}
        )
