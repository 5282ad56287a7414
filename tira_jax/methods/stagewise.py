"""Any method on a system that switches."""

from __future__ import annotations

import enum
from dataclasses import replace
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import choose
from ..arithmetic.interval.directed import moved
from ..interval import Interval, between
from ..limits import Cost
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.outcome import Outcome, diverged_unless_finite
from ..result import Guarantee, NotApplicableError, first_failure
from ..sizes import Size
from .base import AbstractMethod
from .combinations import AbstractCombination
from .embedding import Embedding
from .stepping import AbstractSteppingMethod, Step


class _Ends(enum.IntEnum):
    WHOLE = 0
    MIDDLE = 1
    AHEAD = 2
    """The end towards which each state moves."""
    UPPER = 3


class Stagewise(AbstractSteppingMethod):
    """Run a method from each switch to the next, and enclose the jump.

    Only a box is carried, so the link between the state and a held control is lost.
    """

    method: AbstractMethod
    end: Array | None = None
    """For a run from a point: which point of each small box it goes on from, as `_Ends` has it."""

    parts = None

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def guarantee(self) -> Guarantee:
        """Chances of missing a state add up over the stretches, and a jump neglects rounding."""
        proved = self.method.guarantee in (Guarantee.VALIDATED, Guarantee.NUMERICAL)
        return Guarantee.NUMERICAL if proved else Guarantee.EMPIRICAL

    @property
    def differentiates(self) -> bool:
        return self.method.differentiates

    @property
    def cost_advice(self) -> str | None:
        return self.method.cost_advice

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        stretches = max(size.switches, size.times)
        stretch = replace(size, times=1, switches=0, steps=size.steps / stretches)
        return self.method.estimate_cost(problem, stretch).repeated(stretches) + size.solve()

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        whole = self._whole(problem)
        if stated := self.method.assumptions(whole):
            raise NotApplicableError(
                f"It would assume that {stated[0]}, on each stretch between switches and for "
                "the held control too. Leave the given bounds out: they are computed."
            )
        problem.require_rules()
        return tuple(map(Stagewise, self.method.candidates(whole)))

    def explain(self, problem: Problem) -> str | None:
        return self.method.explain(self._whole(problem))

    def _whole(self, problem: Problem) -> Problem:
        return self._posed(problem.stretch(problem.with_held(problem.x0), problem.t0, problem.t1))

    def _posed(self, stretch: Problem) -> Problem:
        """The domain holds the true runs, but not those that pair a state with another's control.

        An embedding needs no more than that. Other methods simulate from such points of the box.
        """
        domain = stretch.domain if isinstance(self.method, Embedding) else None
        return replace(stretch, x0=stretch.confine(stretch.x0), domain=domain)

    def solve(self, problem: Problem) -> Outcome:
        """A box around a point would wrap. So a point goes on from the middle of each stretch's
        error, and twice more from its ends, and is widened by the gaps between those runs."""
        point = (lax.stop_gradient(problem.box.width) == 0).all()

        def run(end: Array) -> Outcome:
            times = jnp.where(point | (end == _Ends.MIDDLE), problem.times, problem.t0)
            chosen = replace(self, end=jnp.where(point, end, _Ends.WHOLE))
            return carry(chosen, problem.at_times(times))[0]

        boxes, status, *_ = lax.map(run, jnp.array([_Ends.MIDDLE, _Ends.AHEAD, _Ends.UPPER]))
        gaps = (jnp.abs(bound[1:] - bound[0]).max(0) for bound in jax.tree.leaves(boxes))
        gap = jnp.where(point, lax.stop_gradient(jnp.maximum(*gaps)), 0)
        return Outcome(
            moved(boxes[0], -gap, gap), reduce(first_failure, status[1:] * point, status[0])
        )

    def _going_on(self, before: Interval, box: Interval) -> Interval:
        old, (lower, upper) = lax.stop_gradient((before.lower, (box.lower, box.upper)))
        sinks = (self.end == _Ends.AHEAD) & (old - lower > upper - old)
        target = jnp.where(
            self.end == _Ends.MIDDLE, lower + (upper - lower) / 2, jnp.where(sinks, lower, upper)
        )
        # The bounds keep their own derivatives, so that a box of no width can grow.
        point = between(*(target + (b - lax.stop_gradient(b)) for b in (box.lower, box.upper)))
        return choose(self.end == _Ends.WHOLE, box, point)

    def step(self, problem: Problem, state: Interval, t0: Array, t1: Array) -> Step:
        stretch = problem.stretch(state, t0, t1)
        boxes, status, *_ = diverged_unless_finite(self.method.solve(self._posed(stretch)))
        return Step(self._going_on(state, stretch.confine(boxes[0])), status=status[0])

    def apply(self, problem: Problem, state: Interval, t: Array) -> Step:
        return Step(self._going_on(state, super().apply(problem, state, t).state))


def across_switches(method: AbstractMethod) -> AbstractMethod:
    """The method in a form that accepts a problem that switches."""
    if isinstance(method, AbstractCombination):
        return type(method)(tuple(map(across_switches, method.methods)))
    return method if method.follows_switches else Stagewise(method)
