"""Linear bounds, carried as a zonotope."""

from __future__ import annotations

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from ..arithmetic.affine.arithmetic import LinearBounds
from ..arithmetic.affine.form import dot
from ..arithmetic.interval.directed import around, covering_radius
from ..checks import positive_integer
from ..fields.gauges import CANCELLATION, Ball, lost_on
from ..interval import Interval
from ..limits import Cost, number
from ..pieces import start_count, whole_piece
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.outcome import Outcome
from ..propagation.probes import leaves_domain
from ..propagation.splitting import Judged, with_splitting
from ..result import Guarantee, NotApplicableError, Status
from ..sets.polynomial import PolynomialSet
from ..sizes import MULTIPLY_ADD, OPERATION, STEPS_IN_STRETCH, Size
from ..stepping.solving import solve
from .stepping import AbstractSteppingMethod, Step

_MOST_STATES = 512
_MOST_GENERATORS = 1024
_LOOSE = 0.1
"""An error above this part of the set's extent is worth cutting the set into pieces."""


class Zonotope(AbstractSteppingMethod):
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

    Reference: Althoff, Stursberg and Buss, "Reachability analysis of nonlinear systems with
    uncertain parameters using conservative linearization", CDC 2008.
    """

    pieces: int = eqx.field(static=True)
    stretches: int = eqx.field(static=True)
    generators: int = eqx.field(static=True)

    guarantee = Guarantee.NUMERICAL
    takes_sets, differentiates = True, False
    cost_advice = "Pass fewer pieces, stretches or generators"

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
        problem.require_rules()

    @property
    def parts(self) -> int:
        return self.stretches

    def bounds_spans(self, problem: Problem) -> bool:
        """Otherwise its boxes at the output times serve as well, and with fewer crossings."""
        return problem.schedule is not None or problem.query.output is not None

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        if problem.adapts:
            stretches = max(number(self.stretches), size.switches, size.times)
            size = replace(size, steps=STEPS_IN_STRETCH * stretches)
        generators = size.variables + max(size.n, min(self.generators * size.n, _MOST_GENERATORS))
        # Linear bounds take about 0.2 µs however small the system is, and go over the generators
        # several times.
        moving = 2e-7 + 4 * size.n * generators * (OPERATION + size.variables * MULTIPLY_ADD)
        whole = size.solve(size.variables, 2, moving)
        # Pieces run only if the whole is loose. The few that the default asks for seldom do.
        pieces = number(self.pieces) if self.pieces > 8 else 1
        return whole.repeated(pieces) + Cost(
            memory=pieces * 2 * size.n * size.times * size.itemsize, steps=pieces
        )

    def solve(self, problem: Problem) -> Outcome:
        if self.pieces == 1:
            return super().solve(problem)

        def run(piece: Problem) -> Judged:
            outcome, last, _ = carry(self, piece)
            return outcome, *_blame(piece, last, outcome.status[-1] != int(Status.OK))

        return with_splitting(run, problem, self.pieces.bit_length() - 1)

    def init(self, problem: Problem, box: Interval) -> PolynomialSet:
        """Constant inputs have variables of their own, after those of `x0`."""
        start, x0, n = problem.initial, problem.x0, len(box)
        if start is None:
            start = PolynomialSet.linear(x0.center, jnp.diag(covering_radius(x0)))
        variables = start_count(problem) + problem.constant_input * len(problem.p)
        count = max(n, min(self.generators * n, _MOST_GENERATORS))
        return start.in_space(variables, 1).resized(n, count)

    def step(self, problem: Problem, state: PolynomialSet, t0: Array, t1: Array) -> Step:
        after, status = _integrated(problem.stretch(_box(*_parts(state)), t0, t1), state)
        return Step(after, status=status)

    def apply(self, problem: Problem, state: PolynomialSet, t: Array) -> Step:
        center, generators = _parts(state)
        spread = jnp.vstack([generators, _inputs(problem, state)])
        value, matrix, error = _linear(problem, t, center, spread)
        lost = lost_on(problem.dynamics, t, _box(center, generators), problem.p)
        image = dot(matrix, spread)
        radius = lax.stop_gradient(jnp.abs(image).sum(1) + error)
        lost += CANCELLATION * jnp.finfo(radius.dtype).eps * radius
        return Step(_moved(state, value, image, error + lost))

    def as_set(self, problem: Problem, state: PolynomialSet) -> PolynomialSet:
        return state.within(state.tightened(_box(*_parts(state))))

    def leaves_domain(
        self, problem: Problem, state: PolynomialSet, t: Array, failed: Array
    ) -> Array:
        return leaves_domain(problem, state, t, failed)


def _parts(states: PolynomialSet) -> tuple[Array, Array]:
    """The centre, and all the generators: those of the variables, and then those of the errors."""
    return states.polynomial[:, 0], jnp.hstack([states.polynomial[:, 1:], states.generators])


def _moved(states: PolynomialSet, center: Array, generators: Array, error: Array) -> PolynomialSet:
    """The inverse of `_parts`, with a box of new errors."""
    linear, errors = jnp.split(generators, [states.space.variables], 1)
    return states.moved(jnp.column_stack([center, linear]), errors, error)


def _box(center: Array, generators: Array) -> Interval:
    return around(center, jnp.abs(generators).sum(1))


def _blame(problem: Problem, last: PolynomialSet, failed: Array) -> tuple[Array, Array]:
    """Whether the set is loose, and each variable's share in the states that have much error."""
    last, box = lax.stop_gradient((last[: len(problem.x0)], whole_piece(problem)))
    linear, error = jnp.abs(last.polynomial[:, 1:]), jnp.abs(last.generators).sum(1, keepdims=True)
    extent = linear.sum(1, keepdims=True)
    shares = jnp.nan_to_num(linear / extent * error / (extent + error)).sum(0)
    # An input that may vary cannot be cut.
    blame = jnp.pad(jnp.where(failed, 1, shares + 1e-3), (0, len(box) - len(shares)))
    blame = jnp.where(box.width > 0, blame, 0)
    return (failed | (error > _LOOSE * extent).any()) & blame.any(), blame


def _inputs(problem: Problem, states: PolynomialSet) -> Array:
    """The constant part of the inputs along the set's generators: all of them, or none."""
    m, variables = len(problem.p), states.space.variables
    own = jnp.eye(m, variables + states.generators.shape[1], variables - m, problem.p.dtype)
    return own * problem.p.radius[:, None] * problem.constant_input


def _linear(problem: Problem, t: Array, center: Array, spread: Array) -> LinearBounds:
    """Bounds on `f` over a zonotope of states and inputs. What inputs that vary add is error."""
    n, p, f = len(center), problem.p, problem.dynamics
    center = jnp.append(center, p.center)
    if problem.constant_input:
        return f.linear(t, center, spread)
    value, matrix, error = f.linear(t, center, block_diag(spread[:n], jnp.diag(p.radius)))
    return LinearBounds(value, matrix, error + dot(jnp.abs(matrix[:, n:]), p.radius))


def _integrated(stretch: Problem, states: PolynomialSet) -> tuple[PolynomialSet, Array]:
    """Integrate the centre, the linear map of the stretch, and a box of errors.

    The gap between a trajectory and its linear image obeys `d' = A d + w` with `|w|` at most
    the error, so it stays in the box whose faces move at the greatest outward speed.
    """
    center, generators = _parts(states)
    n, inputs = len(center), _inputs(stretch, states)
    columns = n + len(inputs) * stretch.constant_input
    spread = jnp.vstack([generators, inputs])[:columns]
    eye = jnp.eye(columns, dtype=center.dtype)

    def rate(t: Array, y: Array) -> Array:
        center, errors, linear = y[0], jnp.maximum(y[1], 0), y[2:].T
        now = jnp.block(
            [
                [dot(linear, spread), jnp.diag(errors)],
                [inputs, jnp.zeros((len(inputs), n), y.dtype)],
            ]
        )
        value, matrix, error = _linear(stretch, t, center, now)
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
    y, rest, _, status = (part[0] for part in solve(stretch, rate, start, gauge, False))
    errors = jnp.abs(y[1]) + (jnp.abs(rest) * weights).sum(0)
    return _moved(states, y[0], dot(y[2:].T, spread), errors), status
