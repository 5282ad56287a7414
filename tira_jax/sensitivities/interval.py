"""Guaranteed sensitivity bounds from an interval Taylor series."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.algebra import add
from ..arithmetic.interval.bounds import choose, magnitude, rising
from ..arithmetic.interval.linear import matmul
from ..autodiff.loop import bounded_loop
from ..boxes.costs import embedding_cost, slope_cost
from ..boxes.spans import enclose_spans
from ..checks import positive_integer
from ..interval import Interval, between, lift
from ..limits import Cost, number
from ..problem import Problem
from ..requirements.claims import UsesJacobianBounds
from ..result import Status, first_failure, status_where
from ..sizes import MULTIPLY_ADD, Size
from .base import AbstractSensitivity, SensitivityBounds

_SMALL = 16
_SERIES_NORM = 1 / 4
"""A span is halved until its matrix has at most this norm."""
_MOST_HALVINGS = 64
_ZERO = between(0.0, 0.0)


class IntervalSensitivity(UsesJacobianBounds, AbstractSensitivity):
    """Enclose the solution of `S' = Jx S + [0 Jp]` for every way the Jacobians can vary.

    Time is cut into spans, each with Jacobian bounds from its own part of the tube. On a
    span, the `k`-th term of the Peano-Baker series is `h^k / k!` times an average of products
    of `k` Jacobians, so it lies in the `k`-th interval power. No shortcut for the
    exponential of a constant matrix is used, because the Jacobian is not constant.

    Args:
        steps: the number of spans: by default 64, or 4 for more than 16 states, whose
            matrix products cost far more.
        order: the last term of the series: by default 7, or 5 for those. The rest is bounded.

    Reference: Meyer, Coogan and Arcak, "Sampled-data reachability analysis using sensitivity and
    mixed-monotonicity", IEEE Control Systems Letters 2018.
    """

    steps: int | None = eqx.field(static=True)
    order: int | None = eqx.field(static=True)

    cost_advice = (
        "It multiplies dense matrices, anew for each of ts. Lower its steps or its order, pass "
        "fewer ts"
    )

    def __init__(self, *, steps: int | None = None, order: int | None = None) -> None:
        self.steps = None if steps is None else positive_integer(steps, "steps")
        self.order = None if order is None else positive_integer(order, "order")

    def check(self, problem: Problem) -> None:
        problem.require_slopes()

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        spans, order = (
            number(self.steps or (64 if size.n <= _SMALL else 4)),
            number(self.order or 5),
        )
        # A term of the series takes about 0.1 µs however small the matrix is.
        term = 1e-7 + 3 * size.variables**3 * MULTIPLY_ADD
        seconds = spans * (slope_cost(problem, size, dense=True).seconds + order * term)
        memory = (2 * spans + 16) * size.variables**2 * size.itemsize + order * size.itemsize
        series = Cost(seconds, memory, max(spans, order), preparation=1e-6 * spans)
        return embedding_cost(problem, replace(size, times=spans)) + series

    def bounds(self, problem: Problem) -> SensitivityBounds:
        n, size = len(problem.x0), len(problem.box)
        steps, order = (64, 7) if n <= _SMALL else (4, 5)
        spans, order = enclose_spans(problem, self.steps or steps), self.order or order
        # Inputs are states that do not move. One that is exact needs no sensitivity.
        needed = jnp.append(jnp.ones(n, bool), problem.p.width > 0)
        eye, units = jnp.eye(size, dtype=problem.x0.dtype), _units(problem.box)

        def across(span: tuple[Interval, Interval]) -> tuple[Interval, Array]:
            times, box = span
            slopes = choose(needed, problem.slopes(problem.p)(times, box), _ZERO)
            bounded = jnp.isfinite(slopes.width).all()
            square = rising(lambda m: times.width * jnp.pad(m, ((0, size - n), (0, 0))))
            transition = _transition(square(choose(bounded, slopes, _ZERO)), order, units)
            return choose((np.arange(size) < n)[:, None], transition, lift(eye)), bounded

        transitions, bounded = lax.map(jax.checkpoint(across), (spans.times, spans.boxes))
        total, bounded = _chained(transitions), bounded.all()
        status = status_where(
            bounded, Status.OK, first_failure(spans.status, Status.NOT_APPLICABLE)
        )
        status = first_failure(
            status, status_where(~jnp.isfinite(total.width).all(), Status.DIVERGED)
        )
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


def _chained(factors: Interval) -> Interval:
    """The product of a stack of matrices, the last leftmost.

    It multiplies neighbours, then neighbouring products, and so on. A width is then wrapped
    once for each level, and not once for each later factor.
    """
    count = len(factors)
    # Each product takes the place of its left child in a tree whose leaves are the factors.
    strides = [2**level for level in range((count - 1).bit_length())]
    pairs = [(k, k + stride) for stride in strides for k in range(0, count - stride, 2 * stride)]

    def merge(factors: Interval, pair: Array) -> tuple[Interval, None]:
        product = _product(factors[pair[1]], factors[pair[0]])
        return jax.tree.map(lambda stack, new: stack.at[pair[0]].set(new), factors, product), None

    return lax.scan(merge, factors, jnp.array(pairs, np.int32).reshape(-1, 2))[0][0]


def _units(box: Interval) -> Array:
    """A positive scale for each variable, at most 1: its width, or else the least width."""
    width = lax.stop_gradient(box.width)
    usable = (width > 0) & jnp.isfinite(width)
    largest = jnp.where(usable.any(), width.max(where=usable, initial=0), 1)
    units = jnp.where(usable, width, width.min(where=usable, initial=largest)) / largest
    return jnp.maximum(units, jnp.finfo(box.dtype).tiny ** 0.25)


def _weights(sizes: Array, units: Array) -> Array:
    """Positive weights in whose norm a matrix is not much above its spectral radius.

    A plain norm would depend on the units of the states.
    """
    vector, growth = units, 0.0
    for _ in range(8):
        vector = sizes @ vector
        scale = jnp.maximum(vector.max(), jnp.finfo(sizes.dtype).tiny ** 0.5)
        vector, growth = vector / scale, growth + jnp.log(scale) / 8
    weights, rate = units, jnp.maximum(jnp.exp(growth), _SERIES_NORM / 2)
    for _ in range(8):
        weights = units + sizes @ weights / rate
    return weights


def _transition(matrix: Interval, order: int, units: Array) -> Interval:
    """Every transition matrix over unit time of `y' = A(t) y`, with `A(t)` in `matrix`."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    # Moving the least diagonal entry out as a scalar factor leaves a cooperative system with
    # no negative entry, so its series has no cancellation to overestimate.
    shift = jnp.maximum(-jnp.diag(matrix.lower).min(), 0)
    matrix = add(matrix, lift(shift * eye))
    sizes = lax.stop_gradient(magnitude(matrix))
    weights = _weights(sizes, units)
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
