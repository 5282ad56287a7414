"""Any method on a system that switches."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.affine.form import dot
from ..arithmetic.directed import around, covering_radius, moved
from ..arithmetic.interval import Interval, between
from ..problem import Problem
from ..result import Guarantee, NotApplicableError
from ..systems.gauges import lost_on
from .base import AbstractMethod, finite
from .combinations import FirstApplicable, Intersection
from .embedding import Embedding
from .walking import AbstractWalkingMethod


class Stagewise(AbstractWalkingMethod):
    """Run a method from each switch to the next, and enclose the jump.

    Only a box is carried, so the link between the state and a held control is lost.
    """

    method: AbstractMethod

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def guarantee(self) -> Guarantee:
        """Chances of missing a state add up over the stretches, and a jump neglects rounding."""
        proved = self.method.guarantee in (Guarantee.VALIDATED, Guarantee.NUMERICAL)
        return Guarantee.NUMERICAL if proved else Guarantee.EMPIRICAL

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
        return self._posed(problem.stretch(self.start(problem), problem.t0, problem.t1))

    def _posed(self, stretch: Problem) -> Problem:
        """The domain holds the true runs, but not those that pair a state with another's control.

        An embedding needs no more than that. Other methods simulate from such points of the box.
        """
        domain = stretch.domain if isinstance(self.method, Embedding) else None
        return replace(stretch, x0=stretch.confine(stretch.x0), domain=domain)

    def start(self, problem: Problem) -> Interval:
        return problem.with_held(problem.x0)

    def box(self, problem: Problem, states: Interval) -> Interval:
        return states

    def flow(self, stretch: Problem, states: Interval) -> tuple[Interval, Array]:
        boxes, status, _ = finite(self.method.solve(self._posed(stretch)))
        return stretch.confine(boxes[0]), status[0]

    def jump(self, problem: Problem, states: Interval, t: Array) -> Interval:
        assert problem.jump is not None
        plain = problem.jump.over(problem.p)(t, states)
        box = problem.stretch(states, t, t).box
        radius = covering_radius(box)
        value, matrix, error = problem.jump.linear(t, box.center, jnp.diag(radius))
        reach = dot(jnp.abs(matrix), radius) + error
        reach = jnp.where(jnp.isfinite(value + reach), reach, jnp.inf)
        lower, upper = jax.tree.leaves(around(jnp.nan_to_num(value), reach))
        lower, upper = jnp.maximum(lower, plain.lower), jnp.minimum(upper, plain.upper)
        lost = lost_on(problem.jump, t, states, problem.p)
        return moved(between(jnp.minimum(lower, upper), jnp.maximum(lower, upper)), -lost, lost)


def across_switches(method: AbstractMethod) -> AbstractMethod:
    """The method in a form that accepts a problem that switches."""
    if isinstance(method, Intersection | FirstApplicable):
        return type(method)(tuple(map(across_switches, method.methods)))
    return method if method.follows_switches else Stagewise(method)
