"""A Taylor model on a hybrid system."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval import enclosing
from ..arithmetic.interval.bounds import EMPTY, choose
from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor.space import Space
from ..autodiff.wide import with_x64
from ..checks import is_traced
from ..fields import scalar_programs
from ..hybrid.following import Follower
from ..hybrid.record import Ends, Record
from ..interval import Interval, between, lift
from ..limits import Cost
from ..pieces import variable_count
from ..problem import Problem, joined
from ..propagation.outcome import Outcome
from ..propagation.wide import can_widen, narrowed, narrowed_set, widened
from ..result import Guarantee, status_where
from ..sets.polynomial import PolynomialSet
from ..sizes import Size
from .base import AbstractMethod, AbstractSolvingMethod
from .taylor_model import TaylorModel

_POOL, _POOL_IN_TILE = 32, 6
"""The most branches that wait."""
_ORDERS = {2: 4, 4: 3, 12: 2}
"""By the most variables."""


class Flowpipe(AbstractSolvingMethod):
    """`TaylorModel` or `StiffTaylorModel`, whose steps `hybrid/following.py` takes.

    Attributes:
        wide: the states that get a variable, if not all do. The widths of the others are errors.
    """

    method: TaylorModel
    wide: tuple[int, ...] | None = eqx.field(static=True, default=None)

    guarantee = Guarantee.VALIDATED
    takes_sets = follows_switches = picks_steps = proves_spans = observes = True

    @property
    def name(self) -> str:
        return self.method.name

    def bounds_spans(self, problem: Problem) -> bool:
        return True

    def is_brief(self, problem: Problem) -> bool:
        return type(self.method) is TaylorModel and problem.x0.shape <= (5,) and not problem.tiled

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        assert problem.automaton is not None
        for f in problem.automaton.functions:
            f.require_rules(rounding=True)
        if self.wide is not None or problem.tiled or problem.initial or is_traced(problem.x0):
            return (self,)
        wide = np.flatnonzero(np.less(problem.x0.lower, problem.x0.upper))
        return (Flowpipe(self.method, tuple(wide.tolist()) or (0,)),)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        method = type(self.method)(self.method.order or 2)
        return method.estimate_cost(problem, size).repeated(4)

    def solve(self, problem: Problem) -> Outcome:
        return self.with_ends(problem)[0]

    def with_ends(self, problem: Problem) -> tuple[Outcome, Ends]:
        """The pieces at `t1` are in the variables of `start`."""
        return (
            with_x64(_in_float64, self, problem) if can_widen(problem) else _followed(self, problem)
        )

    def start(self, problem: Problem) -> PolynomialSet:
        """The initial set, with a row for the clock, and a variable for when a transition is taken
        if that is free. An ellipsoid or a polytope counts as the parallelotope around it."""
        assert problem.automaton is not None
        states = problem.initial or PolynomialSet.of_box(problem.x0)
        if problem.initial is None and self.wide is not None:
            states = states.with_variables_for(self.wide)
        polynomial = jnp.pad(states.polynomial, ((0, 1), (0, 0))).at[-1, 0].set(problem.t0)
        generators = jnp.pad(states.generators, ((0, 1), (0, 0)))
        return replace(
            states, polynomial=polynomial, generators=generators, region=None, limits=None
        )

    def order(self, problem: Problem, variables: int) -> int:
        usual = next((order for most, order in _ORDERS.items() if variables <= most), 1)
        return self.method.order or min(usual, 2 if problem.tiled else usual)


def _in_float64(method: Flowpipe, problem: Problem) -> tuple[Outcome, Ends]:
    outcome, ends = _followed(method, widened(problem))
    boxes, modes = (narrowed(x, jnp.float32) for x in (outcome.boxes, outcome.modes))  # pyright: ignore[reportArgumentType]
    outcome = outcome._replace(
        boxes=boxes, modes=modes, set=outcome.set and narrowed_set(outcome.set, jnp.float32)
    )

    def blurred(terms: Array, radius: Array) -> tuple[Array, Array]:
        rounding = 2 * float(jnp.finfo(jnp.float32).eps)
        return terms, (radius + rounding * jnp.abs(terms).sum(-1)) * (1 + rounding) + 1e-36

    terms, radius = blurred(ends.terms, ends.radius)
    ends = ends._replace(terms=terms, radius=radius, cuts=type(ends.cuts)(*blurred(*ends.cuts)))
    return jax.tree.map(
        lambda x: x.astype(x.dtype if x.dtype.itemsize < 8 else f"{x.dtype.kind}4"), (outcome, ends)
    )


def _followed(method: Flowpipe, problem: Problem) -> tuple[Outcome, Ends]:
    automaton, query, n = problem.automaton, problem.query, len(problem.x0)
    assert automaton is not None
    start, p = method.start(problem), problem.p[: len(problem.p) - problem.choices]
    flow = replace(
        problem, x0=joined(problem.x0, lift(problem.t0[None])), p=p, dynamics=automaton.flow,
        initial=start, automaton=None,
    ).asking(with_hints=False)  # fmt: skip
    if automaton.early:
        flow = replace(flow, spare=1)
    stepper = method.method.of_order(method.order(problem, variable_count(flow) + flow.spare))
    pool = max(_POOL_IN_TILE if problem.tiled else _POOL, 2 * len(automaton.names))
    walk = Follower(stepper, flow, automaton).run(
        _armed(flow, problem), pool, 4 * stepper.max_steps
    )

    boxes, ends = walk.record
    active, spans = (boxes.lower <= boxes.upper).all(2, keepdims=True), Record.spans(problem)
    states = choose(active, boxes[..., :n], problem.x0)
    values = states
    if (output := query.output) is not None:
        over = jax.vmap(jax.vmap(partial(output.over, rounding=True), (None, 0)))(spans, states)
        values = between(
            jnp.fmax(over.lower, boxes.lower[..., n:]), jnp.fmin(over.upper, boxes.upper[..., n:])
        )
        if output.modes is not None:
            # In each mode, every entry stands for the least of its part that counts there.
            asked, never = output.applies(len(automaton.names)), jnp.finfo(p.dtype).max ** 0.1
            asked = asked[:, None] & np.equal.outer(output.parts, output.parts)
            values = jax.tree.map(lambda x: jnp.where(asked, x[:, :, None], never).min(3), values)
    whole = between(
        jnp.where(active, values.lower, jnp.inf).min(1),
        jnp.where(active, values.upper, -jnp.inf).max(1),
    )
    status = status_where(spans.upper >= walk.until, walk.status)
    last = None
    if query.with_set:
        rows, space = slice(n, None) if output else slice(n), walk.branch.states.space
        last = PolynomialSet(
            ends.terms[0, rows],
            jnp.diag(ends.radius[0, rows]),
            Space(space.variables, space.order, 0, 1),
            start.starts,
        ).unless(ends.number != 1)
    details = {
        "proved_until": jnp.minimum(jnp.maximum(walk.until, problem.t0), problem.t1),
        "steps": walk.steps,
    }
    return Outcome(whole, status, details, None, last, None, choose(active, values, EMPTY)), ends


def _armed(flow: Problem, problem: Problem) -> Array:
    """The guards that rounding cannot show to be at most zero at the start, though they are."""
    assert problem.automaton is not None
    guards, exact = problem.automaton.guards, np.array(problem.automaton.relations.exact)
    if not exact.any() or scalar_programs.strict_values(guards.program) is None:
        return jnp.zeros(len(exact), bool)
    inputs = [flow.t0, normal(flow.x0), normal(flow.p), *guards.parameters]
    values: Interval = lift(guards.program.strict.evaluate(enclosing, inputs)[0])
    return jnp.asarray(values.upper[: len(exact)] <= 0) & exact
