"""The validated method for one box.

The set is a polynomial in the initial state and the constant inputs, plus a zonotope of errors. A
step is proved when Picard's image of a trial set lies strictly inside it. The errors then move
with the step's linear part, so they do not wrap. An input that varies adds a generator for its mean
over the step, and only its departure from that mean is boxed. Nearly parallel generators are
merged, so their number stays fixed.
"""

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
from ..arithmetic.taylor.model import TaylorArray, dot, ratio, tiny, upward
from ..arithmetic.taylor.space import Space, term_count
from ..checks import positive_integer
from ..fields.dynamics import Dynamics
from ..interval import Interval
from ..limits import Cost, shown
from ..pieces import start_count, variable_count
from ..problem import Problem
from ..program.analysis.affinity import is_affine
from ..program.analysis.layers import hidden_layers
from ..propagation.carrying import carry
from ..propagation.hints import Hints
from ..propagation.modelled import Slots, clock, followed_inputs
from ..propagation.outcome import Outcome, common_part, whole_where_failed
from ..propagation.picard import POWERS_OF_TIME, Previous, mapped, picard_step
from ..propagation.probes import leaves_domain
from ..propagation.taylor_costs import monomial_count, round_seconds, taylor_cost
from ..propagation.taylor_lengths import longer_by
from ..result import Guarantee, NotApplicableError, Status, status_where
from ..sets.images import ModelledStates
from ..sets.polynomial import PolynomialSet
from ..sets.reduction import absorbed
from ..sizes import Size
from .base import attempt
from .stepping import AbstractSteppingMethod, Step
from .validated_embedding import ValidatedEmbedding

_MOST_ENTRIES = 2**20
"""States times terms."""
_CHEAP_TERMS, _AFFORDABLE_TERMS, _HIGHEST_CHOSEN = 64, 400, 5
"""The most terms for a first try and for a second, and the highest order for either."""

_LOOSE = 0.1
"""An error above this part of the polynomial's extent is worth a higher order."""
_GENERATORS_PER_STATE, _MOST_GENERATORS = 48, 512


class TaylorState(NamedTuple):
    set: PolynomialSet
    influence: Array
    """As in `Hints`."""
    previous: Previous
    last_error: Array
    """What the last step added to each state."""
    rounds: Array
    """How often `f` has been evaluated, in refused steps too."""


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
    differentiates = False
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
        if self.order is None and is_linear(problem):
            return [1]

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

    def round_seconds(self, problem: Problem) -> float:
        """About how long one of the few rounds of a step takes."""
        return round_seconds(problem, self.orders(problem)[0])

    def for_pieces(self, problem: Problem) -> TaylorModel:
        return self.of_order(self.orders(problem)[-1])

    def init(self, problem: Problem, box: Interval) -> TaylorState:
        rows, variables = len(box), variable_count(problem) + problem.spare
        start = PolynomialSet.of_box(problem.x0) if problem.initial is None else problem.initial
        count = max(2 * rows, min(_GENERATORS_PER_STATE * rows, _MOST_GENERATORS))
        states = start.in_space(variables, self.orders(problem)[0]).resized(rows, count)
        space, nothing = _space(problem, states, instant=False), jnp.zeros(rows, box.dtype)
        terms = jnp.zeros((rows, space.size, space.times), box.dtype)
        previous = Previous(terms, nothing, jnp.zeros((), box.dtype))
        return TaylorState(states, jnp.zeros(variables, box.dtype), previous, nothing, jnp.int32(0))

    def step(self, problem: Problem, state: TaylorState, t0: Array, t1: Array) -> Step:
        space, h = _space(problem, state.set, instant=False), t1 - t0
        start = state.set.as_model(space)
        models, proved, padding, rounds = picard_step(problem, start, t0, h, state.previous)
        state = state._replace(rounds=state.rounds + rounds)
        after = _after(problem, state, models)
        after = after._replace(
            previous=Previous(models.terms, padding, h), last_error=models.radius
        )
        before = state.previous.length
        usual = jnp.where(
            before > 0, state.last_error * ratio(h, jnp.where(before > 0, before, 1)), jnp.inf
        )
        pace = 1.0 if problem.query.pace is None else problem.query.pace
        return Step(
            after,
            ModelledStates(state.set, clock(t0, h, space), models),
            status_where(~proved, Status.DIVERGED),
            longer_by(
                models, pace, h / (problem.t1 - problem.t0), usual, problem.dynamics.written_in
            ),
            state,
        )

    def apply(self, problem: Problem, state: TaylorState, t: Array) -> Step:
        start = state.set.as_model(_space(problem, state.set, instant=True))
        image, bounded = mapped(problem, start, t, state.set.links)
        # A new control changes the flow so little that the last step is still a good guess.
        forgotten = state.previous._replace(length=state.previous.length * problem.closed_loop)
        after = _after(problem, state, image)._replace(previous=forgotten, rounds=state.rounds + 1)
        return Step(after, status=status_where(~bounded, Status.DIVERGED))

    def as_set(self, problem: Problem, state: TaylorState) -> PolynomialSet:
        return state.set

    def leaves_domain(self, problem: Problem, state: TaylorState, t: Array, failed: Array) -> Array:
        return leaves_domain(problem, state.set, t, failed)

    def solve(self, problem: Problem) -> Outcome:
        orders, n = self.orders(problem), len(problem.x0)

        def run(order: int) -> tuple[Outcome, Array, Array]:
            """The outcome, the time that it reached, and whether it is loose."""
            outcome, (last, influence, *_, rounds), until = carry(self.of_order(order), problem)
            last, status = last[:n], outcome.status[-1]
            if outcome.set is not None:
                outcome = outcome._replace(set=last.in_space(last.space.variables, orders[-1]))
            if problem.query.with_hints:
                outcome = outcome._replace(
                    hints=_hints(last, influence, rounds, status == int(Status.OK))
                )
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
        if _is_network_map(problem):
            # A polynomial overshoots an activation's range, which plain intervals never leave.
            plain = whole_where_failed(attempt(ValidatedEmbedding(), problem))
            outcome = outcome._replace(boxes=common_part(outcome.boxes, plain.boxes))
        until += jnp.asarray(problem.origin, until.dtype)
        return outcome._replace(details={"proved_until": until})

    def of_order(self, order: int) -> TaylorModel:
        other = copy.copy(self)  # A subclass's `__init__` may take no order.
        object.__setattr__(other, "order", order)
        return other


def is_linear(problem: Problem) -> bool:
    """Whether a polynomial of degree 1 follows the initial set, the flow and any output exactly."""
    functions = [f for f in (problem.dynamics, problem.jump, problem.query.output) if f]
    moving = (f.program.inputs[1 : 3 if isinstance(f, Dynamics) else 2] for f in functions)
    flat = problem.initial is None or problem.initial.space.order == 1
    return flat and all(is_affine(f.program, x) for f, x in zip(functions, moving, strict=True))


def _is_network_map(problem: Problem) -> bool:
    program, plain = problem.dynamics.program, not (problem.schedule or problem.query.throughout)
    return problem.discrete and plain and bool(hidden_layers(program, program.inputs[1:3]))


def _space(problem: Problem, states: PolynomialSet, instant: bool) -> Space:
    """With the variables of `Slots`. A map needs only those for the errors and the means."""
    n, m = len(states), followed_inputs(problem)
    errors, times = (n + m, 1) if instant else (2 * n + 3 * m, POWERS_OF_TIME)
    return replace(states.space, errors=errors, times=times)


def _after(problem: Problem, state: TaylorState, models: TaylorArray) -> TaylorState:
    space = models.space
    polynomial, generators, fresh = state.set.mapped(models)
    if m := followed_inputs(problem):
        added = models.terms[:, Slots.of(space, len(fresh), m).means].sum(-1)
        generators = absorbed(generators, added, upward(fresh, space))
        states = replace(state.set, polynomial=polynomial, generators=generators, limits=None)
    else:
        states = state.set.moved(polynomial, generators, fresh, rounding=space)
    return with_blame(problem, state._replace(set=states), fresh)


def with_blame(problem: Problem, state: TaylorState, fresh: Array) -> TaylorState:
    """The state with the errors of one more step in its `influence`."""
    influence = state.influence
    if problem.query.with_hints:
        states, fresh = lax.stop_gradient((state.set, fresh))
        sizes, powers = (
            jnp.abs(states.polynomial[:, 1:]),
            states.space.exponents[1:].astype(fresh.dtype),
        )
        # An error counts as a part of its state's size, and is blamed on that state's variables.
        harm = fresh / (sizes.sum(1) + states.error)
        shares = dot(sizes / (sizes.sum(1, keepdims=True) + tiny(sizes)), powers)
        influence += jnp.nan_to_num(dot(harm, shares))
    return state._replace(influence=influence)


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


def _hints(states: PolynomialSet, influence: Array, rounds: Array, proved: Array) -> Hints:
    box = choose(proved, replace(states, region=None).box, WHOLE)
    return Hints(influence, replace(states, generators=states.error[:, None]), box, rounds)
