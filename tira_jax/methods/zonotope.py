"""Linear bounds, carried as a zonotope."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ..arithmetic.affine.arithmetic import LinearBounds
from ..arithmetic.affine.form import dot
from ..arithmetic.interval.directed import around, covering_radius
from ..arithmetic.taylor.space import Space
from ..checks import positive_integer
from ..fields.dynamics import Dynamics
from ..fields.gauges import CANCELLATION, Ball, lost_on
from ..flowpipe.probes import leaves_domain
from ..interval import Interval
from ..problem import Problem
from ..result import NotApplicableError, Status, first_failure, status_where
from ..sets.polynomial import StateSet, least_useful
from .base import Outcome
from .splitting import with_splitting
from .stepping import AbstractWalkingMethod, Crossing

_MOST_STATES = 512
_MOST_GENERATORS = 1024
_LOOSE = 0.1


class Zonotope(AbstractWalkingMethod):
    """Carry the set as a linear image of the initial box, plus a zonotope of errors.

    On the set, `f` lies within an error of a linear function. The set moves with that
    function, and the error widens it. Each neuron of a network is bounded between two parallel
    lines, so a control stays linked to the state that it answers, also while it is held.

    Args:
        pieces: if the error exceeds a tenth of the set, the initial box is cut into so many
            pieces, a power of two, and each is followed too.
        stretches: how often the error that has built up joins the zonotope, at equal steps.
            Until then it is a box, which wraps. With `Integrator(steps=N)`, and in discrete
            time, it joins after every step.
        generators: how many directions of error are kept for each state.

    Requires: operations that `enclose` supports, unique solutions, and at most 512 states.
    Time may be continuous or discrete, and inputs may vary in time.

    Guarantee: `NUMERICAL`. The box is the hull of the reachable set for a linear system with
    constant inputs. Otherwise its excess falls with the square of the box's width where `f` is
    smooth, and it fails as `DIVERGED` on a box that is too wide.
    """

    pieces: int = eqx.field(static=True)
    stretches: int = eqx.field(static=True)
    generators: int = eqx.field(static=True)

    def __init__(self, *, pieces: int = 1, stretches: int = 64, generators: int = 32) -> None:
        self.pieces = positive_integer(pieces, "pieces")
        if self.pieces.bit_count() != 1:
            raise ValueError(f"pieces must be a power of two, such as 8, but it is {pieces}.")
        self.stretches = positive_integer(stretches, "stretches")
        self.generators = positive_integer(generators, "generators")

    def check(self, problem: Problem) -> None:
        if problem.dynamics.n + len(problem.p) > _MOST_STATES:
            raise NotApplicableError(
                f"Zonotope keeps dense matrices, for at most {_MOST_STATES} states and inputs. "
                "Use Embedding(), which scales."
            )
        problem.require_restarts()
        problem.require_rules()

    @property
    def parts(self) -> int:
        return self.stretches

    def solve(self, problem: Problem, cross: Crossing | None = None) -> Outcome:
        if self.pieces == 1:
            return super().solve(problem, cross)

        def run(piece: Problem) -> tuple[Outcome, Array, Array]:
            last, outcome = self.walk(piece, cross)
            return outcome, *_blame(piece, last, outcome.status[-1] != int(Status.OK))

        return with_splitting(run, problem, self.pieces.bit_length() - 1)

    def start(self, problem: Problem) -> StateSet:
        """Constant inputs have generators of their own, after those of `x0`."""
        n, box = problem.dynamics.n, problem.with_held(problem.x0)
        variables = len(problem.x0) + problem.constant_input * len(problem.p)
        linear = jnp.eye(n, variables, dtype=box.dtype) * covering_radius(box)[:, None]
        count = max(n, min(self.generators * n, _MOST_GENERATORS))
        return StateSet(jnp.column_stack([box.center, linear]), jnp.zeros((n, count), box.dtype))

    def box(self, problem: Problem, states: StateSet) -> Interval:
        return _box(*_parts(states))

    def jump(self, problem: Problem, states: StateSet, t: Array) -> StateSet:
        assert problem.jump is not None
        return _image(problem, problem.jump, t, states)

    def flow(self, stretch: Problem, states: StateSet) -> tuple[StateSet, Array]:
        if stretch.discrete:
            after, status = _image(stretch, stretch.dynamics, stretch.t0, states), Status.OK
        else:
            after, status = _integrated(stretch, states)
        width = self.box(stretch, after).width
        undefined = jnp.isnan(width).any() & stretch.dynamics.program.partial
        status = first_failure(status, status_where(undefined, Status.OUT_OF_DOMAIN))
        status = first_failure(status, status_where(~jnp.isfinite(width).all(), Status.DIVERGED))
        space = Space(states.polynomial.shape[1] - 1, 1, 0, 1)
        stuck = status != int(Status.OK)
        outside = leaves_domain(stretch, space, stretch.t0, states, stuck, stretch.constant_input)
        return after, status_where(outside, Status.OUT_OF_DOMAIN, status)


def _parts(states: StateSet) -> tuple[Array, Array]:
    return states.polynomial[:, 0], jnp.hstack([states.polynomial[:, 1:], states.generators])


def _box(center: Array, generators: Array) -> Interval:
    return around(center, jnp.abs(generators).sum(1))


def _blame(problem: Problem, last: StateSet, failed: Array) -> tuple[Array, Array]:
    """Whether the set is loose, and each axis's share in the states that have much error."""
    n, box = len(problem.x0), lax.stop_gradient(problem.box)
    polynomial, generators = (jnp.abs(lax.stop_gradient(part[:n])) for part in last)
    linear, error = polynomial[:, 1:], generators.sum(1, keepdims=True)
    extent = linear.sum(1, keepdims=True)
    shares = jnp.nan_to_num(linear / extent * error / (extent + error)).sum(0)
    # An input that may vary cannot be cut.
    blame = jnp.pad(jnp.where(failed, 1, shares + 1e-3), (0, len(box) - len(shares)))
    blame = jnp.where(box.width > 0, blame, 0)
    return (failed | (error > _LOOSE * extent).any()) & blame.any(), blame


def _inputs(problem: Problem, states: StateSet) -> Array:
    """The constant part of the inputs along the set's generators: all of them, or none."""
    m, variables = len(problem.p), states.polynomial.shape[1] - 1
    own = jnp.eye(m, variables + states.generators.shape[1], variables - m, problem.p.dtype)
    return own * problem.p.radius[:, None] * problem.constant_input


def _linear(problem: Problem, f: Dynamics, t: Any, center: Array, spread: Array) -> LinearBounds:
    """Bounds on `f` over a zonotope of states and inputs. What inputs that vary add is error."""
    n, p = len(center), problem.p
    center = jnp.append(center, p.center)
    if problem.constant_input:
        return f.linear(t, center, spread)
    value, matrix, error = f.linear(t, center, block_diag(spread[:n], jnp.diag(p.radius)))
    return LinearBounds(value, matrix, error + dot(jnp.abs(matrix[:, n:]), p.radius))


def _moved(states: StateSet, center: Array, generators: Array, error: Array) -> StateSet:
    """The set with these generators, a few of which are boxed to make room for `error`."""
    variables = states.polynomial.shape[1] - 1
    linear, generators = generators[:, :variables], generators[:, variables:]
    boxed = least_useful(generators)
    error += jnp.abs(generators[:, boxed]).sum(1)
    return StateSet(
        jnp.column_stack([center, linear]), generators.at[:, boxed].set(jnp.diag(error))
    )


def _image(problem: Problem, f: Dynamics, t: Any, states: StateSet) -> StateSet:
    center, generators = _parts(states)
    spread = jnp.vstack([generators, _inputs(problem, states)])
    value, matrix, error = _linear(problem, f, t, center, spread)
    lost = lost_on(f, t, _box(center, generators), problem.p)
    image = dot(matrix, spread)
    radius = lax.stop_gradient(jnp.abs(image).sum(1) + error)
    lost += CANCELLATION * jnp.finfo(radius.dtype).eps * radius
    return _moved(states, value, image, error + lost)


def _integrated(stretch: Problem, states: StateSet) -> tuple[StateSet, Array]:
    """Integrate the centre, the linear map of the stretch, and a box of errors.

    The gap between a trajectory and its linear image obeys `d' = A d + w` with `|w|` at most
    the error, so it stays in the box whose faces move at the greatest outward speed.
    """
    center, generators = _parts(states)
    n, inputs = len(center), _inputs(stretch, states)
    columns = n + len(inputs) * stretch.constant_input
    spread = jnp.vstack([generators, inputs])[:columns]
    eye = jnp.eye(columns, dtype=center.dtype)

    def rate(t: Any, y: Array) -> Array:
        center, errors, linear = y[0], jnp.maximum(y[1], 0), y[2:].T
        now = jnp.block(
            [
                [dot(linear, spread), jnp.diag(errors)],
                [inputs, jnp.zeros((len(inputs), n), y.dtype)],
            ]
        )
        value, matrix, error = _linear(stretch, stretch.dynamics, t, center, now)
        outward = jnp.where(eye[:n, :n] > 0, matrix[:, :n], jnp.abs(matrix[:, :n]))
        turning = dot(matrix[:, :columns], jnp.vstack([linear, eye[n:]]))
        return jnp.vstack([value, dot(outward, y[1]) + error, turning.T])

    fixed, directions = stretch.frozen(), lax.stop_gradient(spread)
    # An error in a column of the map moves the edge of the set by so much of itself.
    weights = jnp.append(jnp.ones(2, center.dtype), jnp.abs(directions).sum(1))[:, None]

    def box(y: Array) -> Interval:
        return _box(y[0], jnp.column_stack([y[1], dot(y[2:].T, directions)]))

    gauge = Ball(fixed.dynamics, fixed.p, box, weights=weights, watched=stretch.adapts)
    start = jnp.vstack([center, jnp.zeros_like(center), eye[:, :n]])
    y, rest, _, status = (part[0] for part in stretch.solve(rate, start, gauge, False))
    errors = jnp.abs(y[1]) + (jnp.abs(rest) * weights).sum(0)
    return _moved(states, y[0], dot(y[2:].T, spread), errors), status
