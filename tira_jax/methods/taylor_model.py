"""The validated method."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from ..arithmetic.interval.bounds import WHOLE, choose
from ..arithmetic.taylor.model import TaylorArray
from ..arithmetic.taylor.space import Space, term_count
from ..checks import positive_integer
from ..interval import Interval
from ..limits import Cost, shown
from ..pieces import start_count, variable_count
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.outcome import Hints, Outcome, common_part, whole_where_failed
from ..propagation.picard import POWERS_OF_TIME, clock, modelled_step
from ..propagation.probes import leaves_domain
from ..propagation.taylor_costs import monomial_count, taylor_cost
from ..propagation.taylor_lengths import longer_by
from ..result import Guarantee, NotApplicableError, Status, status_where
from ..sets.images import ModelledStates
from ..sets.polynomial import PolynomialSet
from ..sizes import Size
from .stepping import AbstractSteppingMethod, Step

_MOST_ENTRIES = 2**20
"""States times terms."""
_CHEAP_TERMS, _AFFORDABLE_TERMS, _HIGHEST_CHOSEN = 64, 400, 5
"""The most terms for a first try and for a second, and the highest order for either."""
_LOOSE = 0.1
"""An error above this part of the polynomial's extent is worth a higher order."""
_GENERATORS_PER_STATE, _MOST_GENERATORS = 48, 512


class _State(NamedTuple):
    set: PolynomialSet
    influence: Array
    """As in `Hints`."""


class TaylorModel(AbstractSteppingMethod):
    """Carry a polynomial in the initial state and the constant inputs, with a proved error.

    The polynomial follows how states depend on one another, so the box does not wrap. What it
    leaves out goes into a zonotope that moves with the flow. Each step is proved by Picard
    iteration and picks its own length; `integrator` is not used. A kink, a jump or an input
    that varies in time costs tightness and never soundness.

    `result.details["proved_until"]` is the time that the proof reached.

    Args:
        order: the degree of the polynomial. By default it is 2, or up to 5 where so few
            variables make that as cheap, or 1 beyond 26 variables. If the error then exceeds
            a tenth of the set, one higher order is tried, where that is affordable.
        max_steps: the most steps, rejected ones included, from one output time to the next.

    Requires: operations that `enclose` supports. Time may be continuous or discrete.

    Guarantee: `VALIDATED`. It fails as `DIVERGED` on a box too wide for its order; `refine`
    then splits the box.

    Reference: Berz and Makino, "Verified integration of ODEs and flows using differential
    algebraic methods on high-order Taylor models", Reliable Computing 1998.
    """

    order: int | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    guarantee = Guarantee.VALIDATED
    takes_sets = picks_steps = proves_spans = True
    cost_advice = "Lower the order"

    def __init__(self, order: int | None = None, *, max_steps: int = 16384) -> None:
        self.order = None if order is None else positive_integer(order, "order")
        self.max_steps = positive_integer(max_steps, "max_steps")

    @property
    def most_steps(self) -> int:
        return self.max_steps

    def orders(self, problem: Problem) -> list[int]:
        """Those to try, the lower first."""
        variables = variable_count(problem)

        def highest(terms: int) -> int:
            return max(k for k in range(_HIGHEST_CHOSEN + 1) if term_count(variables, k) <= terms)

        dear = max(highest(_AFFORDABLE_TERMS), 1)
        chosen = {min(max(highest(_CHEAP_TERMS), 2), dear), dear}
        return sorted({self.order} if self.order else chosen)

    def check(self, problem: Problem) -> None:
        problem.require_rules()
        order, variables = self.orders(problem)[-1], variable_count(problem)
        if len(problem.x0) * (terms := monomial_count(variables, order)) > _MOST_ENTRIES:
            raise NotApplicableError(
                f"Order {order} in {variables} variables makes {shown(terms)} terms for each "
                "state, which is too many. Lower the order, or use Embedding(), which scales."
            )

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return taylor_cost(problem, size, self.orders(problem)[0])

    def for_pieces(self, problem: Problem) -> TaylorModel:
        return self._of_order(self.orders(problem)[-1])

    def init(self, problem: Problem, box: Interval) -> _State:
        rows, variables = len(box), variable_count(problem)
        start = PolynomialSet.of_box(problem.x0) if problem.initial is None else problem.initial
        count = max(2 * rows, min(_GENERATORS_PER_STATE * rows, _MOST_GENERATORS))
        states = start.in_space(variables, self.orders(problem)[0]).resized(rows, count)
        return _State(states, jnp.zeros(variables, box.dtype))

    def step(self, problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
        space, h = _space(state.set, instant=False), t1 - t0
        models, proved = modelled_step(problem, state.set.as_model(space), t0, h)
        pace = 1.0 if problem.query.pace is None else problem.query.pace
        return Step(
            _after(state, models, lax.stop_gradient(h)),
            ModelledStates(state.set, clock(t0, h, space), models),
            status_where(~proved, Status.DIVERGED),
            longer_by(models, pace, h / (problem.t1 - problem.t0)),
        )

    def apply(self, problem: Problem, state: _State, t: Array) -> Step:
        start = state.set.as_model(_space(state.set, instant=True))
        image, bounded = modelled_step(problem, start, t, None)
        duration = jnp.array(jnp.issubdtype(t.dtype, jnp.integer), start.dtype)
        return Step(_after(state, image, duration), status=status_where(~bounded, Status.DIVERGED))

    def as_set(self, problem: Problem, state: _State) -> PolynomialSet:
        return state.set

    def leaves_domain(self, problem: Problem, state: _State, t: Array, failed: Array) -> Array:
        return leaves_domain(problem, state.set, t, failed)

    def solve(self, problem: Problem) -> Outcome:
        orders, n = self.orders(problem), len(problem.x0)

        def run(order: int) -> tuple[Outcome, Array, Array]:
            """The outcome, the time that it reached, and whether it is loose."""
            outcome, (last, influence), until = carry(self._of_order(order), problem)
            last, status = last[:n], outcome.status[-1]
            if outcome.set is not None:
                outcome = outcome._replace(set=last.in_space(last.space.variables, orders[-1]))
            if problem.query.with_hints:
                outcome = outcome._replace(hints=_hints(last, influence, status == int(Status.OK)))
            loose = _is_loose(last) | (status == int(Status.DIVERGED))
            return whole_where_failed(outcome), until, loose

        outcome, until, loose = first = run(orders[0])
        if len(orders) > 1:
            # No order helps with an input that varies in time.
            varying = problem.p[variable_count(problem) - start_count(problem) :]
            retry = loose & (varying.width == 0).all()
            second = lax.cond(eqxi.unvmap_any(retry), lambda: run(orders[1]), lambda: first)
            both = _both(outcome, second[0]), jnp.maximum(until, second[1])
            outcome, until = _either(retry, both, (outcome, until))
        until += jnp.asarray(problem.origin, until.dtype)
        return outcome._replace(details={"proved_until": until})

    def _of_order(self, order: int) -> TaylorModel:
        other = copy.copy(self)  # A subclass's `__init__` may take no order.
        object.__setattr__(other, "order", order)
        return other


def _space(states: PolynomialSet, instant: bool) -> Space:
    """A step has a variable for each state's error so far, and another for Picard's padding."""
    errors, times = (len(states), 1) if instant else (2 * len(states), POWERS_OF_TIME)
    return replace(states.space, errors=errors, times=times)


def _after(state: _State, models: TaylorArray, duration: Array) -> _State:
    sizes = jnp.abs(lax.stop_gradient(models.terms[:, 1 : len(models.space.monomials), 0]))
    shares = (sizes / (sizes.sum(1, keepdims=True) + jnp.finfo(sizes.dtype).tiny)).sum(0)
    influence = jnp.nan_to_num(shares @ models.space.exponents[1:].astype(sizes.dtype))
    states = state.set.moved(*state.set.mapped(models), rounding=models.space)
    return _State(states, state.influence + duration * influence)


def _is_loose(states: PolynomialSet) -> Array:
    sizes = jnp.abs(states.polynomial)
    # A state with no extent of its own has only rounding as its error.
    noise = jnp.finfo(sizes.dtype).eps ** 0.5 * sizes[:, 0].max()
    return (states.error > _LOOSE * sizes[:, 1:].sum(1) + noise).any()


def _either(condition: Array, yes: tuple[Outcome, Array], no: tuple[Outcome, Array]) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _both(first: Outcome, second: Outcome) -> Outcome:
    """What two orders prove together."""
    proved = second.status == int(Status.OK)
    return first._replace(
        boxes=first.boxes.intersect(second.boxes),
        outputs=None if first.outputs is None else common_part(first.outputs, second.outputs),
        status=status_where(proved, Status.OK, first.status),
        set=jax.tree.map(lambda a, b: jnp.where(proved[-1], b, a), first.set, second.set),
    )


def _hints(states: PolynomialSet, influence: Array, proved: Array) -> Hints:
    terms, powers = states.polynomial, states.space.exponents
    linear = terms[:, 1 : 1 + states.space.variables]
    # The most that the terms of higher degree can change each slope.
    bending = jnp.abs(terms) @ (powers * (powers.sum(1) > 1)[:, None]).astype(terms.dtype)
    slopes = jnp.sign(linear) * jnp.maximum(jnp.abs(linear) - 1.01 * bending, 0)
    # A state is loose through its polynomial's bends, and through the error picked up on the way.
    blame = influence / (influence.sum() + jnp.finfo(terms.dtype).tiny)
    weights = jnp.where(proved, bending / 8 + states.error[:, None] * blame, blame)
    box = choose(proved, replace(states, region=None).box, WHOLE)
    return Hints(influence, weights, jnp.where(proved, slopes, 0), box)
