"""The loop that follows every branch of a hybrid system, a step at a time.

A branch is stepped until none of its runs can still be in its mode. Each transition that may be
taken on the way puts a new branch into the pool, unless it is blended (`blending.py`).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..arithmetic.interval.bounds import choose
from ..arithmetic.rounded.outward import widened
from ..arithmetic.taylor.model import eps
from ..autodiff.loop import bounded_loop
from ..interval import Interval, between
from ..problem import Problem
from ..propagation.modelled import followed_inputs
from ..result import Status, status_where
from ..sets.images import ModelledStates
from ..systems.automaton import Automaton
from . import lengths
from .blending import blended_transitions, moved
from .branches import Branch, Cuts, Pool, chosen
from .crossing import lasting
from .events import bounds_at, child, moment
from .record import Record, over_spans
from .watching import WIDEST, Watch, watch

if TYPE_CHECKING:
    from ..methods.taylor_model import TaylorModel

_CUTS = 3
_FIRST_STEP, _SHORTEST, _FOR_MARGINS, _FOR_INPUTS = 1 / 8, 2.0**-40, 2.0**-11, 2.0**-7
"""As parts of the horizon. The last two are how far an unproved margin, and an input that varies,
may shorten a step."""
_DEEPEST = 12
"""How often a branch may be halved where a margin is not yet proved."""
_MOST_STALLED = 16
"""Transitions in a row that take no time."""


class Walk(NamedTuple):
    """`state` is the method's, for `branch`. `modes` are those on trial for the next step.

    Attributes:
        until: no run is known from this time on, for the reason that `status` gives.
    """

    branch: Branch
    alive: Array
    state: PyTree
    modes: Bool[Array, " modes"]
    length: Array
    tries: lengths.Tries
    pool: Pool
    record: Record
    until: Array
    status: Array
    steps: Array

    def failing(self, failed: Array, t: Array, status: Status) -> Walk:
        sooner = failed & (t < self.until)
        return self._replace(
            until=jnp.where(sooner, t, self.until), status=status_where(sooner, status, self.status)
        )


@dataclass(frozen=True)
class Follower:
    """`problem` is that of the flow: its state is `y`, and its query is the caller's."""

    method: TaylorModel
    problem: Problem
    automaton: Automaton

    def run(self, armed: Array, pool: int, most_steps: int) -> Walk:
        problem, zero = self.problem, jnp.zeros((), jnp.int32)
        state = self.method.init(problem, problem.x0)
        t0, length = lax.stop_gradient(jnp.asarray(problem.t0)), _FIRST_STEP * self._horizon
        modes = jnp.arange(len(self.automaton.names)) == self.automaton.start
        first = Branch(
            state.set, Cuts.none(_CUTS, state.set.polynomial), modes, armed,
            taken=zero, stalled=zero, depth=zero, now=t0, entered=t0, length=length,
        )  # fmt: skip
        walk = Walk(
            first, jnp.array(True), state, modes, length, lengths.Tries(zero, jnp.array(False)),
            Pool.empty(first, pool), Record.blank(problem, first),
            until=t0 + jnp.inf, status=jnp.int8(Status.OK), steps=zero,
        )  # fmt: skip
        last = bounded_loop(
            lambda w: self._next(w) <= self._end(w), self._advance, walk, most_steps
        )
        return last.failing(self._next(last) <= self._end(last), self._next(last), Status.MAX_STEPS)

    @property
    def _horizon(self) -> Array:
        t0, t1 = lax.stop_gradient((self.problem.t0, self.problem.t1))
        return jnp.where(t1 > t0, t1 - t0, 1e-6 * (1 + jnp.abs(t0)))

    def _next(self, walk: Walk) -> Array:
        return jnp.minimum(jnp.where(walk.alive, walk.branch.now, jnp.inf), walk.pool.earliest)

    def _end(self, walk: Walk) -> Array:
        """After a failure, only the times before it can still be answered."""
        times = lax.stop_gradient(jnp.asarray(self.problem.times))
        return jnp.where(times < walk.until, times, -jnp.inf).max()

    def _advance(self, walk: Walk) -> Walk:
        walk = self._with_branch(walk)
        branch, end, horizon = walk.branch, self._end(walk), self._horizon
        problem = replace(self.problem, dynamics=self.automaton.in_modes(walk.modes))
        h = jnp.minimum(walk.length, 1.01 * (end - branch.now) + 1e-3 * horizon)
        step = self.method.step(problem.asking(pace=None), walk.state, 0 * h, h)
        assert isinstance(step.swept, ModelledStates)
        own = len(branch.states) + followed_inputs(problem)
        states = lasting(step.swept.states, min(own, step.swept.states.space.errors))
        seen = watch(problem, self.automaton, branch, walk.modes, states, end)
        spans, touched = over_spans(self.problem, seen)

        proved, longer_by = (
            step.status == int(Status.OK),
            lax.stop_gradient(jnp.asarray(step.longer_by)),
        )
        least = jnp.maximum(_SHORTEST * horizon, 4 * eps(h) * jnp.abs(branch.now))
        wanted = jnp.fmin(longer_by, self._for_query(walk, seen, touched, h))
        if followed_inputs(problem):
            for_inputs = lengths.for_inputs(step.swept.states, states)
            wanted = jnp.fmin(wanted, jnp.maximum(for_inputs, _FOR_INPUTS * horizon / h))
        natural = jnp.clip(0.9 * wanted, 0.1, 4)
        too_long = jnp.where(walk.tries.stretched, longer_by < 0.25, natural < 0.45)
        factor, tries = lengths.near_guards(seen, walk.tries, longer_by)
        factor = jnp.where(h < walk.length, jnp.minimum(factor, 1), factor)
        factor = jnp.select(
            [~proved, h <= least, too_long], [lengths.SHORTER, 1.0, natural], factor
        )
        blended = blended_transitions(self.automaton, branch, seen, followed_inputs(problem) > 0)
        cause, halved = lengths.widest_cause(seen, len(branch.states) - 1), jnp.array(False)
        if self._has_margin:
            unproved = (factor == 1) & walk.record.is_safe(problem)
            unproved &= walk.record.breaks(problem, spans, touched.at[0].set(False), walk.modes)
            halved = unproved & (cause < states.space.variables) & (branch.depth < _DEEPEST)
            halved &= ~walk.pool.filled.all()
            factor = jnp.where(
                unproved & ~halved & (h > _FOR_MARGINS * horizon), lengths.SHORTER, factor
            )
        targets = np.eye(len(walk.modes), dtype=bool)[np.array(self.automaton.targets)]
        entered = (blended[:, None] & targets).any(0)
        more = (factor == 1) & (entered & ~walk.modes).any()

        def again() -> Walk:
            # A guard that a new mode has not yet met holds for all its runs, since there are none.
            fresh = (entered & ~walk.modes & more)[np.array(self.automaton.sources)]
            stuck = ~proved & (h <= least / 64)
            return walk._replace(
                branch=branch._replace(armed=branch.armed | fresh), state=step.retry, alive=~stuck,
                modes=walk.modes | (entered & more), length=(factor * h).astype(h.dtype),
                tries=chosen(proved & ~too_long, tries, walk.tries),
            ).failing(stuck, branch.now, Status.DIVERGED)  # fmt: skip

        def kept() -> Walk:
            after = self._with_events(walk, problem, seen, blended, spans, touched, entered)
            # A step that was cut off before a guard says little about longer ones.
            length = jnp.maximum(natural * h, jnp.where(walk.tries.cut > 0, branch.length, least))
            new, endless = moved(self.automaton, branch, seen, blended, entered)
            new = new._replace(states=step.state.set, length=length)
            after = after.failing(endless, branch.now, Status.MAX_TRANSITIONS)
            return after._replace(
                branch=new, alive=new.modes.any() & ~seen.empty & (new.now <= end),
                state=step.state, modes=new.modes, length=length,
                tries=jax.tree.map(jnp.zeros_like, tries),
            )  # fmt: skip

        def in_halves() -> Walk:
            first, second = branch.halves(cause)
            return self._starting(
                walk._replace(pool=walk.pool.beside(second)), first._replace(length=h)
            )

        outcome = jnp.where(halved, 2, (factor == 1) & ~more)
        return lax.switch(outcome, [again, kept, *[in_halves] * self._has_margin])._replace(
            steps=walk.steps + 1
        )

    @property
    def _has_margin(self) -> bool:
        output = self.problem.query.output
        return output is not None and output.modes is not None

    def _with_branch(self, walk: Walk) -> Walk:
        """With the next branch, if the last has ended or must make room for its children.

        One that can have no children goes first, since that frees a place. The rest keep abreast in
        time, so that those which must be merged lie close together.
        """
        pool, end = walk.pool, self._end(walk)
        leavable = np.isin(range(len(walk.modes)), self.automaton.sources)
        urgent = pool.filled & ~(pool.branches.modes & leavable).any(1) & (pool.branches.now <= end)
        crowded = (~pool.filled).sum() <= len(pool.filled) // 2
        crowded &= (walk.modes & leavable).any() & (
            urgent.any() | (pool.earliest < walk.branch.now)
        )
        alive = walk.alive & (walk.branch.now <= end)

        def exchanged() -> Walk:
            rest, branch = pool.exchanged(walk.branch, alive, urgent)
            return self._starting(walk._replace(pool=rest), branch)

        return lax.cond(~alive | crowded, exchanged, lambda: walk)

    def _starting(self, walk: Walk, branch: Branch) -> Walk:
        state, tries = jax.tree.map(jnp.zeros_like, (walk.state, walk.tries))
        return walk._replace(
            branch=branch, alive=jnp.array(True), state=state._replace(set=branch.states),
            modes=branch.modes, length=branch.length, tries=tries,
        )  # fmt: skip

    def _for_query(self, walk: Walk, seen: Watch, touched: Array, h: Array) -> Array:
        """By what factor the step could be longer, for the bounds between times."""
        query, n = self.problem.query, len(walk.branch.states) - 1
        if not query.throughout:
            return jnp.asarray(jnp.inf, h.dtype)
        pace, floor = 1.0 if query.pace is None else query.pace, self._horizon / h
        touched &= np.arange(len(touched)) > 0
        factor = jnp.maximum(
            lengths.for_tube(seen, walk.record.extent[:n], jnp.asarray(pace)), floor / 256
        )
        return lax.stop_gradient(jnp.where(touched.any(), factor, jnp.inf))

    def _with_events(
        self, walk: Walk, problem: Problem, seen: Watch, blended: Array, spans: Interval,
        touched: Array, entered: Array,
    ) -> Walk:  # fmt: skip
        automaton, count, branch = self.automaton, len(blended), walk.branch
        # In a blend, runs may have entered a mode during the step, beyond one of its guards.
        armed = seen.armed & (walk.modes.sum() == 1)
        times, modes = Record.spans(problem), branch.modes | entered
        clock = lax.stop_gradient(seen.states.terms[-1])
        narrow = 2 * jnp.abs(clock[1:]).sum() < 2 * WIDEST * clock[0, 1]
        instants = touched & (times.lower == times.upper) & narrow
        transitions = seen.possible & ~jnp.tile(blended, 2)

        def happen(carry: tuple[Walk, Interval, Array]) -> tuple[Walk, Interval, Array]:
            walk, spans, waiting = carry
            event = waiting.argmax()
            row = jnp.maximum(event - 2 * count, 0)
            at = moment(seen, automaton, _CUTS, event, times.upper[row])

            def transition() -> tuple[Walk, Interval]:
                new = child(problem, automaton, branch, armed, at, event)
                endless = (new.taken > automaton.most) | (new.stalled > _MOST_STALLED)
                bounded = jnp.isfinite(new.states.error + new.states.polynomial.sum(1)).all()
                pool, fitted = lax.cond(
                    bounded & ~endless,
                    walk.pool.including,
                    lambda _: (walk.pool, jnp.array(False)),
                    new,
                )
                after = walk._replace(pool=pool).failing(~bounded, new.now, Status.DIVERGED)
                return after.failing(~fitted, new.now, Status.MAX_TRANSITIONS), spans

            def reading() -> tuple[Walk, Interval]:
                own = bounds_at(at)
                lower, upper = (
                    jnp.fmax(spans.lower[row], own.lower),
                    jnp.fmin(spans.upper[row], own.upper),
                )
                record = walk.record.with_end(
                    at, modes, (row == len(instants) - 1) & (lower <= upper).all()
                )
                return walk._replace(record=record), between(
                    spans.lower.at[row].set(lower), spans.upper.at[row].set(upper)
                )

            def nothing() -> tuple[Walk, Interval]:
                emptied = (event >= 2 * count) & (np.arange(len(instants)) == row)
                return walk, choose(emptied[:, None], between(jnp.inf, -jnp.inf), spans)

            kind = jnp.where(at.empty, 2, event >= 2 * count)
            return *lax.switch(kind, [transition, reading, nothing]), waiting.at[event].set(False)

        waiting = jnp.append(transitions, instants)
        walk, spans, _ = bounded_loop(
            lambda carry: carry[2].any(), happen, (walk, spans, waiting), len(waiting)
        )
        touched &= (spans.lower <= spans.upper).all(1)
        return walk._replace(
            record=walk.record.including(
                widened(spans, 1), touched, modes, touched[-1] & ~instants[-1]
            )
        )
