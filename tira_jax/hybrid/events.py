"""What happens within a step that is kept: transitions, and the times that are asked for."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, as_model, upward
from ..interval import Interval, between
from ..problem import Problem
from ..propagation.modelled import followed_inputs, modelled
from ..sets.polynomial import PolynomialSet
from ..systems.automaton import Automaton
from .branches import Branch, Cuts
from .conditions import Curves, conditioned, stacked, window
from .crossing import at_time, freed, meeting_time
from .guards import on_guard
from .watching import Watch, joined

_STALL = 2.0**-20
"""As a part of the horizon: a transition so soon after the last has taken no time."""


class Moment(NamedTuple):
    """The runs of a step at an event: their `y`, their `values`, and what is known of them."""

    states: TaylorArray
    values: TaylorArray
    cuts: Cuts
    empty: Array


def moment(seen: Watch, automaton: Automaton, cuts: int, event: Array, time: Array) -> Moment:
    """An event is the number of a guard or a `may`, or beyond those it is the given `time`.

    Runs that meet a guard squarely do so at one time each. So do those that meet one level of a
    `may` which rises, and that level is a new variable. For any other transition the time is one,
    and ranges over the part of the step in which it can be taken.
    """
    count, space = len(automaton.sources), seen.states.space
    row, is_time = jnp.minimum(event, 2 * count - 1), event >= 2 * count
    parts = seen.states, seen.values, seen.conditions, seen.guards[row, None]
    rows, square = joined(*parts), is_time | seen.is_square[row]
    spare = ~is_time & ((event >= count) | ~square)

    def ranging(lower: Array, upper: Array) -> TaylorArray:
        """By the last variable, which is kept for this if any transition may be taken early."""
        x = as_model(between(lower, jnp.maximum(lower, upper)), replace(space, times=1))
        if not automaton.early:
            return x
        varied = TaylorArray(x.terms.at[space.variables, 0].set(x.radius), 0 * x.radius, x.space)
        return model.where(spare, varied, x)

    surface = model.where(is_time, model.add(seen.states[-1], -time), rows[-1])
    if automaton.early:
        rows = model.where(jnp.broadcast_to(spare, rows.shape), freed(rows), rows)
        level = ranging(jnp.maximum(-seen.below[row].max(), 0), seen.above[row].max())
        level = TaylorArray(
            jnp.pad(level.terms, ((0, 0), (0, space.times - 1))), level.radius, space
        )
        surface = model.where(spare, model.add(rows[-1], model.negate(level)), surface)
    s = meeting_time(surface)
    free = ~is_time & ~(square & (s.radius < 1))

    sources = jnp.asarray(automaton.sources)
    holding = seen.valid[cuts:-1] & (sources == sources[event % count])
    first, last = window(jnp.vstack([seen.above[row], seen.below[:count]]))
    needed = jnp.append(True, holding | (np.arange(count) == event))
    first, last = jnp.where(needed, first, 0).max(), jnp.where(needed, last, 1).min()
    s = model.where(free, ranging(first, last), s)
    rows, ends = at_time(rows, s), np.cumsum([len(part.radius) for part in parts])

    within = joined(s[None], model.add(model.negate(s), jnp.ones((), s.dtype))[None])
    conditions = joined(rows[ends[1] :], within)
    valid = jnp.concatenate([seen.valid, jnp.stack([free, ~free, ~free])])
    empty = (valid & (Curves.of(conditions).upper(s.space)[:, 0] < 0)).any() | (
        free & (first > last)
    )
    return Moment(
        rows[: ends[0]], rows[ends[0] : ends[1]], Cuts.deepest(conditions, valid, cuts), empty
    )


def bounds_at(at: Moment) -> Interval:
    space, own = at.values.space, Curves.of(at.values)
    cuts = Curves.of(at.cuts.like(at.values))
    lifted = conditioned(stacked(own, -own), cuts, jnp.ones(len(cuts.radius), bool), space)
    upper = model.close_bound(TaylorArray(lifted.points.mT, lifted.radius, space)).upper
    above, below = jnp.split(upper, 2)
    return between(-below, above)


def child(
    problem: Problem, automaton: Automaton, parent: Branch, armed: Array, at: Moment, event: Array
) -> Branch:
    """The branch of the runs that take a transition. `armed` is the parent's, during the step."""
    count, space, source = len(automaton.sources), at.states.space, parent.states
    k, size = event % count, len(source)
    resets = modelled(replace(problem, dynamics=automaton.resets), space, problem.t0, None)
    # An input that varies spreads a crossing over many steps, whose branches are then merged.
    spread = followed_inputs(problem) and max(automaton.relations.sole) >= 0
    before = on_guard(problem, automaton, at.states, event) if spread else at.states
    after = as_model(resets(before), space)
    after = jax.tree.map(lambda x: x.reshape(count, size, *x.shape[1:])[k], after)
    polynomial, generators, fresh = source.mapped(after)
    others = after.terms[:, len(space.monomials) + size :, 0]
    generators = jnp.hstack([generators, others, jnp.diag(upward(fresh, space))])
    states: PolynomialSet = replace(source, polynomial=polynomial, generators=generators)

    relations, sources = automaton.relations, jnp.asarray(automaton.sources)
    known = armed & (sources == sources[k])
    armed = (jnp.asarray(relations.inherits)[k] & known).any(1)
    armed |= jnp.asarray(relations.zeroes)[k] & (event < count)
    now = lax.stop_gradient(jnp.maximum(model.bound(at.states[-1]).lower, parent.now))
    stalled = now - parent.entered < _STALL * (problem.t1 - problem.t0)
    return Branch(
        states.resized(size, source.generators.shape[1]), at.cuts,
        np.arange(len(automaton.names)) == jnp.asarray(automaton.targets)[k], armed,
        taken=parent.taken + 1, stalled=jnp.where(stalled, parent.stalled + 1, 0),
        depth=0 * parent.depth, now=now, entered=now, length=parent.length,
    )  # fmt: skip
