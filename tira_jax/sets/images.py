"""Bound a function of the state on a polynomial set, and not on the box around it."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arithmetic.rounded.outward import normal, summing_error, widened
from ..arithmetic.taylor.arithmetic import modelling, ranges
from ..arithmetic.taylor.model import TaylorArray, as_model, bound, close_bound, dot, upward
from ..fields.dynamics import Time
from ..fields.output import Output
from ..interval import Interval, between
from .polynomial import PolynomialSet

_MOST_FOR_SQUARES = 12
"""With up to so many variables, a zonotope gets terms of degree 2, which cost little then."""


class ModelledStates(NamedTuple):
    """Taylor models of some states, at an instant or throughout a step."""

    source: PolynomialSet
    """The set from whose `as_model` they were computed."""
    time: Time | TaylorArray
    states: TaylorArray

    @staticmethod
    def at(t: Time, states: PolynomialSet, output: Output) -> ModelledStates:
        """A set at some time, in models that suit an output."""
        few = states.space.order == 1 and states.space.variables <= _MOST_FOR_SQUARES
        if few and output.is_curved:
            states = states.in_space(states.space.variables, 2)
        return ModelledStates(states, t, states.as_model(replace(states.space, errors=len(states))))

    def first(self, count: int) -> ModelledStates:
        return self._replace(states=self.states[:count])

    @property
    def box(self) -> Interval:
        return bound(self.states) if self.source.region is None else self._range(self.states)

    def range(self, output: Output) -> Interval:
        return ranges(output.program.strict, self._inputs(output), self._range)[0]

    def image(self, output: Output) -> PolynomialSet:
        """The set of the output's values, at an instant."""
        (values,) = output.program.strict.evaluate(modelling, self._inputs(output))
        polynomial, generators, fresh = self.source.mapped(as_model(values, self.states.space))
        generators = jnp.hstack([generators, jnp.diag(upward(fresh, self.states.space))])
        return replace(self.source, polynomial=polynomial, generators=generators, limits=None)

    def _inputs(self, output: Output) -> list[PyTree]:
        return [self.time, self.states, *map(normal, output.parameters)]

    def _range(self, y: TaylorArray) -> Interval:
        """The plain range, narrowed by the source's region and by how its errors are linked.

        Over a step, a model stays in the hull of its values at Bernstein's control points.
        """
        space, (n, count) = y.space, self.source.polynomial.shape
        points: Array = jnp.moveaxis(dot(y.terms, space.bernstein.astype(y.dtype)), -1, 0)
        errors = self.source.unboxed(points[..., count : count + n]), points[..., count + n :]
        each = self.source.bounds(points[..., :count], jnp.concatenate(errors, -1))
        slack = upward(y.radius + summing_error(n + 2 * space.times, y.dtype) * y.size, space)
        linked = widened(between(each.lower.min(0), each.upper.max(0)), 1, slack, slack)
        if space.order == 1:
            return linked
        plain = bound(y) if space.times > 1 else close_bound(y)
        return between(jnp.fmax(linked.lower, plain.lower), jnp.fmin(linked.upper, plain.upper))
