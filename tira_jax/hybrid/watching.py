"""What one step of a branch shows: where its runs are, and which transitions they may take."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor import model
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import TaylorArray, as_model, tiny
from ..problem import Problem
from ..propagation.modelled import modelled
from ..systems.automaton import Automaton
from .branches import Branch
from .conditions import Curves, cancelling, conditioned, stacked
from .crossing import least_slope
from .guards import guard_rates

WIDEST = 1.5
"""In steps: the longest time over which runs may cross, for the crossing to be taken as a map."""


class Watch(NamedTuple):
    """Rows that are about transitions have one entry for each guard, and then one for each `may`.

    Attributes:
        states: `y` over the step. `values` are `x` and then the query's output.
        conditions: what holds for the runs of the branch: its cuts, its armed guards, and the
            horizon. `valid` says which of them are known.
        lifted: `values`, and then their negatives, conditioned on those.
        above: upper bounds on `guards` at the control points, and `below` on their negatives.
        possible: whether each may be taken, if its source is among the modes.
        rises: whether its polynomial rises throughout the step.
        spread: over how many steps of this length its values lie.
    """

    states: TaylorArray
    values: TaylorArray
    guards: TaylorArray
    conditions: TaylorArray
    valid: Bool[Array, " conditions"]
    lifted: Curves
    above: Array
    below: Array
    armed: Array
    possible: Array
    rises: Array
    spread: Array
    empty: Array

    @property
    def is_square(self) -> Array:
        return self.rises & (self.spread <= WIDEST)


def joined(*parts: TaylorArray) -> TaylorArray:
    return jax.tree.map(lambda *x: jnp.concatenate(x), *parts)


def watch(
    problem: Problem,
    automaton: Automaton,
    branch: Branch,
    modes: Array,
    states: TaylorArray,
    end: Array,
) -> Watch:
    """`problem` is that of the flow in the `modes`, and no run matters after the time `end`."""
    space, count = states.space, len(automaton.sources)
    guards = modelled(replace(problem, dynamics=automaton.guards), space, problem.t0, None)(states)
    guards, values = as_model(guards, space), states[:-1]
    if (output := problem.query.output) is not None:
        inputs = [states[-1], values, *map(normal, output.parameters)]
        values = joined(
            values, as_model(output.program.strict.evaluate(modelling, inputs)[0], space)
        )

    own, from_here = Curves.of(guards), modes[np.array(automaton.sources)]
    armed = branch.armed | (own.upper(space)[:count, 0] <= 0)
    left = model.add(model.negate(states[-1:]), end)
    conditions = joined(branch.cuts.like(states), model.negate(guards[:count]), left)
    # Where fields are blended, a guard limits only the runs that are in its own mode.
    valid = jnp.pad(
        armed & from_here & (modes.sum() == 1), (len(branch.cuts.radius), 1), constant_values=True
    )
    curves, limits, size = Curves.of(values), Curves.of(conditions), 2 * len(values.radius)
    lifted = conditioned(stacked(curves, -curves, own, -own, limits), limits, valid, space)
    upper = lax.stop_gradient(lifted.rows(slice(size, None)).upper(space))
    above, below, limits = jnp.split(upper, [2 * count, 4 * count])
    empty = (valid & (limits.max(1) < 0)).any()

    # A guard that is falling, as just after a bounce, does not rise through zero.
    crosses = (below[:count].max(1) >= 0) & (above[:count].max(1) >= 0) & from_here
    crosses = lax.cond(
        crosses.any(),
        lambda: crosses & ~(guard_rates(problem, automaton, states)[:count] <= 0),
        lambda: crosses,
    )
    possible = (above.max(1) >= 0) & jnp.append(crosses, np.isin(range(count), automaton.early))
    if automaton.early:
        fixed, unwanted = lax.stop_gradient((own.rows(slice(count)), -own.rows(slice(count, None))))
        # A guard adds nothing to a `may` that holds wherever it fires.
        weights = jnp.maximum(cancelling(unwanted, fixed, space), 0)
        excess = unwanted.each().plus(weights, fixed.each()).upper(space).max(-1).min(-1)
        possible &= ~jnp.pad(possible[count:] & (excess <= 0), (0, count))
    fixed = lax.stop_gradient(own)
    centers = fixed.points[..., 0]
    motion = centers.max(1) - centers.min(1) + tiny(centers)
    spread = 2 * (fixed.upper(space) - centers).mean(1) / motion
    return Watch(
        states, values, guards, conditions, valid, lifted.rows(slice(size)), above, below, armed,
        possible & jnp.tile(from_here, 2) & ~empty, least_slope(lax.stop_gradient(guards)) > 0,
        spread, empty,
    )  # fmt: skip
