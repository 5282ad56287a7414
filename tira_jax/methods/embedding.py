"""The embedding system of the natural enclosure."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import between
from ..arithmetic.rules.bounds import span
from ..problem import Problem
from .base import AbstractStepwiseMethod, Outcome, integrated_bounds


class Embedding(AbstractStepwiseMethod):
    """Move each face of the box at the fastest outward speed found on it.

    A trajectory can leave a box only through a face, so it never does if the lower bound of
    `x[i]` moves at the least `f[i]` on its face and the upper bound at the greatest. This
    is a mixed-monotone embedding system whose decomposition function is the interval
    enclosure of `f[i]` on those faces. In discrete time the box is enclosed step by step.

    Requires: operations that `enclose` supports, and unique solutions. Inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set for a monotone system
    whose components enclose exactly. It grows too fast on a system that rotates.
    """

    takes_lanes: ClassVar[bool] = True

    def solve(self, problem: Problem) -> Outcome:
        start, lanes = jnp.stack([problem.x0.lower, problem.x0.upper]), problem.x0.ndim > 1
        if problem.discrete:
            image = problem.dynamics.over(problem.p)

            def step(t: Any, bounds: Array) -> Array:
                box = problem.confine(image(t, between(*bounds)))
                return jnp.stack([box.lower, box.upper])

            bounds, status = problem.advance(step, start, lanes)
            return Outcome(span(bounds[:, 0], bounds[:, 1]), status)

        on_faces = problem.dynamics.on_faces(problem.p)

        def rate(t: Any, bounds: Array) -> Array:
            pins = problem.confine(between(*bounds))
            pins = bounds if problem.domain is None else jnp.stack([pins.lower, pins.upper])
            # Within a step the bounds of a thin box can cross, and rules need them in order.
            return on_faces(t, span(*pins), pins)

        return integrated_bounds(problem, *problem.advance(rate, start, lanes))
