"""Guaranteed sensitivity bounds from an interval Taylor series."""

from __future__ import annotations

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval import Interval, between, lift
from ..arithmetic.rules.algebra import add
from ..arithmetic.rules.bounds import choose, rising
from ..arithmetic.rules.linear import matmul
from ..bounding.claims import Claims, Run, jacobian_claims
from ..bounding.contraction import magnitude
from ..bounding.requirements import jacobian_assumption
from ..bounding.spans import enclose_spans
from ..integrate.drivers import bounded_loop
from ..integrate.integrator import positive_integer
from ..problem import Problem
from ..result import Status, code, first_failure
from .base import AbstractSensitivity, SensitivityBounds

_SMALL = 16
_SERIES_NORM = 1 / 4
"""A span is halved until its matrix has at most this norm."""
_MOST_HALVINGS = 64
_ZERO = between(0.0, 0.0)


class IntervalSensitivity(AbstractSensitivity):
    """Enclose the solution of `S' = Jx S + [0 Jp]` for every way the Jacobians can vary.

    Time is cut into spans, each with Jacobian bounds from its own part of the tube. On a
    span, the `k`-th term of the Peano-Baker series is `h^k / k!` times an average of products
    of `k` Jacobians, so it lies in the `k`-th interval power. No shortcut for the
    exponential of a constant matrix is used, because the Jacobian is not constant.

    Args:
        steps: the number of spans: by default 64, or 8 for more than 16 states.
        order: the last term of the series. The rest is bounded.
    """

    steps: int | None = eqx.field(static=True)
    order: int = eqx.field(static=True)

    def __init__(self, *, steps: int | None = None, order: int = 7) -> None:
        self.steps = None if steps is None else positive_integer(steps, "steps")
        self.order = positive_integer(order, "order")

    def check(self, problem: Problem) -> None:
        problem.require_slopes()

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return jacobian_assumption(problem)

    def claims(self, problem: Problem, run: Run) -> Claims:
        return jacobian_claims(problem, run)

    def bounds(self, problem: Problem) -> SensitivityBounds:
        n, size = len(problem.x0), len(problem.box)
        spans = enclose_spans(problem, self.steps or (64 if n <= _SMALL else 8))
        # Inputs are states that do not move. One that is exact needs no sensitivity.
        needed = jnp.append(jnp.ones(n, bool), problem.p.width > 0)
        eye = jnp.eye(size, dtype=problem.x0.dtype)

        def step(carry: tuple[Interval, Array], span: Any) -> tuple[tuple[Interval, Array], None]:
            times, box = span
            slopes = choose(needed, problem.slopes(problem.p)(times, box), _ZERO)
            bounded = jnp.isfinite(slopes.width).all()
            slopes = rising(lambda m: times.width * jnp.pad(m, ((0, size - n), (0, 0))))(
                choose(bounded, slopes, _ZERO)
            )
            transition = choose(
                (np.arange(size) < n)[:, None], _transition(slopes, self.order), lift(eye)
            )
            return (_product(transition, carry[0]), carry[1] & bounded), None

        start = (lift(eye), jnp.array(True))
        total, bounded = lax.scan(jax.checkpoint(step), start, (spans.times, spans.boxes))[0]
        status = code(bounded, Status.OK, first_failure(spans.status, Status.NOT_APPLICABLE))
        status = first_failure(status, code(~jnp.isfinite(total.width).all(), Status.DIVERGED))
        return SensitivityBounds(total[:n], status)


def _product(a: Interval, b: Interval) -> Interval:
    """A product of finite matrices.

    Large ones take five ordinary products, by Nguyen and Revol's formula, which is exact
    unless both factors of a term straddle zero.
    """
    if len(a) <= _SMALL:
        return matmul(a, b)
    dot = partial(jnp.matmul, precision="highest")
    (ca, ra), (cb, rb) = (((x.lower + x.upper) / 2, (x.upper - x.lower) / 2) for x in (a, b))
    ga, gb = jnp.clip(ca, -ra, ra), jnp.clip(cb, -rb, rb)
    center = dot(ca, cb) + dot(ga, gb)
    radius = dot(magnitude(a), magnitude(b)) - dot(abs(ca), abs(cb)) - dot(abs(ga), abs(gb))
    radius = jnp.maximum(radius, 0)
    return between(center - radius, center + radius)


def _weights(sizes: Array) -> Array:
    """Positive weights in whose norm a matrix is not much above its spectral radius.

    A plain norm would depend on the units of the states.
    """
    vector, growth = jnp.ones(len(sizes), sizes.dtype), 0.0
    for _ in range(8):
        vector = sizes @ vector
        scale = jnp.maximum(vector.max(), jnp.finfo(sizes.dtype).tiny ** 0.5)
        vector, growth = vector / scale, growth + jnp.log(scale) / 8
    weights, rate = jnp.ones_like(vector), jnp.maximum(jnp.exp(growth), _SERIES_NORM / 2)
    for _ in range(8):
        weights = 1 + sizes @ weights / rate
    return weights


def _transition(matrix: Interval, order: int) -> Interval:
    """Every transition matrix over unit time of `y' = A(t) y`, with `A(t)` in `matrix`."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    # Moving the least diagonal entry out as a scalar factor leaves a cooperative system with
    # no negative entry, so its series has no cancellation to overestimate.
    shift = jnp.maximum(-jnp.diag(matrix.lower).min(), 0)
    matrix = add(matrix, lift(shift * eye))
    sizes = lax.stop_gradient(magnitude(matrix))
    weights = _weights(sizes)
    norm = (sizes @ weights / weights).max()
    halvings = jnp.clip(jnp.ceil(jnp.log2(norm / _SERIES_NORM)), 0, _MOST_HALVINGS).astype(int)
    part = jnp.ldexp(jnp.ones((), matrix.dtype), -halvings)
    matrix = rising(lambda m: m * part)(matrix)

    def next_term(carry: tuple[Interval, Interval], k: Array) -> tuple[Any, None]:
        term = rising(lambda m: m / k)(_product(carry[0], matrix))
        return (term, add(carry[1], term)), None

    counts = jnp.arange(2, order + 1, dtype=matrix.dtype)
    (term, total), _ = lax.scan(next_term, (matrix, add(lift(eye), matrix)), counts)
    # In the weighted norm, each further term is at most `ratio` times the one before.
    ratio = norm * part / (order + 1)
    rest = jnp.where(ratio < 1, ratio / (1 - ratio), jnp.inf)
    rest = rest * jnp.outer(magnitude(term) @ weights, 1 / weights)
    total = add(total, between(jnp.where((matrix.lower >= 0).all(), 0, -rest), rest))
    total = rising(lambda m: m * jnp.exp(-shift * part))(total)

    def square(state: tuple[Interval, Array]) -> tuple[Interval, Array]:
        return _product(state[0], state[0]), state[1] - 1

    return bounded_loop(lambda state: state[1] > 0, square, (total, halvings), _MOST_HALVINGS)[0]
