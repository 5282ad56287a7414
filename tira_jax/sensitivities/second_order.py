"""Guaranteed sensitivity bounds from samples and a bound on the second derivative."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.algebra import add, multiply
from ..arithmetic.interval.bounds import choose, magnitude, span
from ..arithmetic.interval.linear import matmul
from ..boxes.contraction import componentwise
from ..boxes.costs import slope_cost
from ..boxes.rates import face_rates, stacked
from ..interval import Interval, between, lift
from ..limits import Cost
from ..problem import Problem, joined
from ..result import Status, first_failure
from ..sets.sampling import Cuts, cells, checked_cuts, counts
from ..sizes import MULTIPLY_ADD, Size
from ..stepping.solving import move_bounds
from .base import AbstractSensitivity, SensitivityBounds
from .variational import inverse_sizes, variation

_ENTRIES_AT_ONCE = 2**16


class SecondOrderSensitivity(AbstractSensitivity):
    """Sensitivities at the centres of a grid, padded by how far they can vary within a cell.

    The padding is a guaranteed bound on the second-order sensitivity times each axis's
    half-spacing, so it shrinks as the grid is refined. It needs a twice differentiable `f`:
    with a kink in the tube it does not apply.

    Args:
        samples: the points along each axis, of the states and then the inputs, as one count
            or one for each. By default there are up to 256 in all.

    Reference: Meyer and Arcak, "Interval reachability analysis using second-order
    sensitivity", 2020.
    """

    samples: Cuts = eqx.field(static=True)
    cost_advice = "It keeps dense matrices. Pass fewer samples or ts"
    unbounded: ClassVar[str] = (
        "It needs finite second derivatives, and on the way f may have a kink, a jump or a pole. "
        "IntervalSensitivity() allows kinks, and Embedding() jumps too."
    )

    def __init__(self, samples: int | Sequence[int] | None = None) -> None:
        self.samples = checked_cuts(samples)

    def check(self, problem: Problem) -> None:
        counts(self.samples, len(problem.x0) + len(problem.p))
        problem.dynamics.require_rules(derivatives=2)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        count = math.prod(counts(self.samples, len(problem.x0) + len(problem.p)))
        rate = slope_cost(problem, size, dense=True).seconds + 6 * size.variables**3 * MULTIPLY_ADD
        bounds = size.solve(4 * size.variables, 3 * size.variables, rate)
        return bounds + size.variation().repeated(count) + Cost(memory=size.matrices(count))

    def bounds(self, problem: Problem) -> SensitivityBounds:
        box = problem.box
        shape = counts(self.samples, len(box))
        first_order, padding, status = _enclose(problem, box.radius / np.array(shape, box.dtype))
        centers = cells(box, shape).center
        width = max(1, min(len(centers), _ENTRIES_AT_ONCE // len(box) ** 2))

        def sample(center: Array) -> tuple[Array, Array]:
            # A slope that is not finite has already made the padding infinite.
            return variation(problem, center, f=lambda t, x, p: problem.dynamics.at(p)(t, x))

        seen, outcomes = jax.lax.map(sample, centers, batch_size=width)
        lower = jnp.maximum(seen.min(0) - padding, first_order.lower)
        upper = jnp.minimum(seen.max(0) + padding, first_order.upper)
        return SensitivityBounds(span(lower, upper), first_failure(status, outcomes.max()))


def _enclose(problem: Problem, spacing: Array) -> tuple[Interval, Array, Array]:
    """Bounds on `S`, and on how much it changes over `spacing`, with a status.

    Along a displacement `d`, the change `U` obeys `U' = Jx U + H(S, S d)`, where `H` is the
    second derivative of `f`. The box, `S` and the size of `U` are integrated together.
    """
    n, size = len(problem.x0), len(spacing)
    eye = jnp.eye(size, dtype=spacing.dtype)
    box_rates, slopes_over = face_rates(problem), problem.dynamics.jacobian(problem.p)
    diagonal = np.eye(n, size, dtype=bool)

    def unpack(y: Array) -> tuple[Array, Array, Array]:
        return y[:2], y[2 : 2 + 2 * size].reshape(2, size, n).mT, y[2 + 2 * size :].T

    def rate(t: Array, y: Array) -> Array:
        bounds, pins, change = unpack(y)
        box = problem.confine(span(*bounds))
        slopes, full = slopes_over(t, box), joined(span(*pins), lift(eye[n:]))
        # Each entry of `S` is pinned to its own bound, as each state is on its face.
        others = matmul(choose(diagonal, between(0.0, 0.0), slopes), full)
        own = jax.tree.map(lambda m: jnp.diag(m)[:, None], slopes)
        speeds = add(others, multiply(own, pins))

        moved = matmul(full, between(-spacing, spacing))
        curvature = problem.dynamics.curvature(t, box, problem.p)
        bending = magnitude(jax.vmap(curvature, (1, None), 1)(full, moved))
        growth = matmul(componentwise(slopes[:, :n]), lift(change)).upper + bending
        return jnp.vstack([box_rates(t, bounds), speeds.lower[0].T, speeds.upper[1].T, growth.T])

    start = jnp.vstack([stacked(problem.x0), eye[:, :n], eye[:, :n], 0 * eye[:, :n]])
    outward, per_unit = np.repeat([-1, 1, 1], size), jnp.tile(inverse_sizes(problem.box), 3)
    y, status = move_bounds(
        problem, rate, start, Status.NOT_APPLICABLE, outward.tolist(), per_unit[:, None]
    )
    _, pins, change = unpack(y[-1])
    return span(*pins), jnp.abs(change), status[-1]
