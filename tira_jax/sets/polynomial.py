"""The set of states at one time: a polynomial in the initial box, plus a zonotope of errors.

Errors are carried through each step by its linear part alone, as generators, so that they
turn with the flow and are not boxed again and again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal, summing_error
from ..arithmetic.taylor.model import TaylorArray, close_bound, dot, eps, ratio, split, tiny, upward
from ..arithmetic.taylor.space import Space
from ..interval import Interval


class StateSet(NamedTuple):
    polynomial: Array
    """For each state, the coefficient of each monomial."""
    generators: Array
    """The error is this matrix times some vector with entries in [-1, 1]."""

    def error(self, space: Space) -> Array:
        """A bound on each state's error. It and its reciprocal are normal, or it is infinite."""
        total = upward(jnp.abs(self.generators).sum(1), space, self.generators.shape[1])
        return jnp.where(total * tiny(total) > 0.5, jnp.inf, total + tiny(total) ** 0.75)

    def as_model(self, space: Space) -> TaylorArray:
        """The set with its error boxed, one variable `w` for each state, constant in time."""
        terms = jnp.hstack([self.polynomial, jnp.diag(self.error(space))])[..., None]
        terms = jnp.pad(terms, ((0, 0), (0, space.size - terms.shape[1]), (0, space.times - 1)))
        return TaylorArray(terms, jnp.zeros(len(terms), terms.dtype), space)

    def box(self, space: Space) -> Interval:
        still = replace(space, errors=0, times=1)
        return close_bound(TaylorArray(self.polynomial[..., None], self.error(space), still))

    def after(self, step: TaylorArray) -> StateSet:
        """The set at the end of a step that began with `as_model`."""
        space, (n, count) = step.space, self.polynomial.shape
        terms, scale = step.terms.sum(-1), self.error(space)
        polynomial, linear = terms[:, :count], terms[:, count : count + n]
        # Each row of the quotient has a sum of sizes of at most 1.
        generators = dot(linear, ratio(self.generators, scale[:, None]))
        rounding = summing_error(n + 2, terms.dtype) * jnp.abs(linear).sum(1)
        fresh = step.radius + rounding + (space.times - 1) * eps(step) * step.size

        boxed = least_useful(generators)
        fresh = upward(fresh + jnp.abs(generators[:, boxed]).sum(1), space, generators.shape[1])
        return StateSet(polynomial, generators.at[:, boxed].set(jnp.diag(fresh)))


def least_useful(generators: Array) -> Array:
    """The generators that lose least by being boxed (Girard's measure), one for each state."""
    sizes = lax.stop_gradient(jnp.abs(generators))
    sizes = sizes / (sizes.sum(1, keepdims=True) + jnp.finfo(sizes.dtype).tiny)
    return lax.top_k((sizes.max(0) - sizes.sum(0)).astype("float32"), len(generators))[1]


def linear_terms(box: Interval, first: int, space: Space) -> Array:
    """The coefficients that spread a box over the variables from `first` on."""
    center, radius = split(normal(box))
    own = np.eye(len(box), len(space.monomials), 1 + first, dtype=bool)
    return jnp.where(own, radius[:, None], 0).at[:, 0].set(center)


def initial_set(x0: Interval, space: Space, generators: int) -> StateSet:
    return StateSet(linear_terms(x0, 0, space), jnp.zeros((len(x0), generators), x0.dtype))
