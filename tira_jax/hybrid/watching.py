"""What one step of a branch shows: where its runs are, and which transitions they may take."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree

from ..arithmetic.interval import enclosing
from ..arithmetic.interval.bounds import WHOLE, choose
from ..arithmetic.rounded import rounded
from ..arithmetic.rounded.outward import normal, widened
from ..arithmetic.taylor import model
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import TaylorArray, as_model, tiny
from ..fusion import once
from ..interval import Interval, between, is_interval, lift
from ..problem import Problem
from ..program import build
from ..program.analysis.derivative import tangents
from ..program.graph import Node, Program
from ..program.operations import MOVES
from ..propagation.modelled import modelled
from ..systems.automaton import Automaton
from .branches import Branch
from .conditions import Curves, cancelling, conditioned, stacked
from .crossing import least_slope

WIDEST = 1.5
"""In steps: the longest time over which runs may cross, for the crossing to be taken as a map."""
_SLOPE_RULES = ("kink", "jump", "direction")
"""Operations that only derivatives have."""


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
        lambda: crosses & ~(_rates(problem, automaton, states)[:count] <= 0),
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


def _rates(problem: Problem, automaton: Automaton, states: TaylorArray) -> Array:
    """Upper bounds on how fast the guards change along the flow. An input that varies may jump."""
    flow, guards, t = problem.frozen().dynamics, lax.stop_gradient(automaton.guards), problem.t0
    box, p = once(lax.stop_gradient((model.bound(states), normal(problem.p))))
    (speeds,) = flow.program.strict.evaluate(_apart, [t, box, p, *flow.enclosed_parameters()])
    still = problem.constant_input | (problem.p.lower == problem.p.upper)
    jumps = choose(still, lift(jnp.zeros_like(p.lower)), WHOLE)
    inputs = [lift(speeds), jumps, t, box, p, *guards.enclosed_parameters()]
    return jnp.asarray(lift(_slopes(guards.program).evaluate(_apart, inputs)[0]).upper)


def on_guard(
    problem: Problem, automaton: Automaton, states: TaylorArray, event: Array
) -> TaylorArray:
    """The states at an event. If that is a guard on one entry, the entry is at the guard's zero.

    A step of Newton's method in intervals encloses that zero. It replaces the entry's model if it
    is narrower than that one's errors, which would otherwise grow from one crossing to the next.
    """
    guards, count, p = automaton.guards, len(automaton.sources), normal(problem.p)
    box, parameters = once(lax.stop_gradient(model.bound(states))), guards.enclosed_parameters()
    k, center = event % count, normal(box.center)
    value = lift(
        guards.program.strict.evaluate(_apart, [problem.t0, lift(center), p, *parameters])[0]
    )[k]
    seeds = lift(jnp.ones_like(box.lower)), lift(jnp.zeros_like(p.lower))
    inputs = lax.stop_gradient([*seeds, problem.t0, box.hull(lift(center)), p, *parameters])
    slope = lift(_slopes(guards.program).evaluate(_apart, inputs)[0])[k]
    steep = ((slope.lower > 0) | (slope.upper < 0)) & jnp.isfinite(slope.width)
    slopes = jnp.where(steep, jnp.stack([slope.lower, slope.upper]), 1)
    ratios = jnp.stack([value.lower, value.upper])[:, None] / slopes
    away = widened(between(ratios.min(), ratios.max()), 4)
    zero = widened(between(lift(center).lower - away.upper, lift(center).upper - away.lower), 2)
    errors = states.radius + jnp.abs(states.terms[:, len(states.space.monomials) :]).sum((1, 2))
    own = np.arange(len(errors)) == jnp.asarray(automaton.relations.sole)[k]
    own &= (event < count) & steep & (zero.radius < errors)
    return model.where(own, as_model(choose(own, zero, lift(center)), states.space), states)


def _apart(node: Node, *args: PyTree) -> PyTree:
    """Rounded arithmetic. XLA would take minutes over one kernel for a whole chain of it."""
    value = _slope_rule(node, *args) if node.op in _SLOPE_RULES else rounded(node, *args)
    return once(value) if is_interval(value) and node.op not in MOVES else value


def _slope_rule(node: Node, *args: PyTree) -> Interval:
    """These pick among their arguments, or take one quotient by a norm. Zeros stay exact."""
    found = lift(enclosing(node, *map(lift, args)))
    slack = 64 * model.eps(found) * (node.op == "direction")
    return between(found.lower - slack, found.upper + slack)


@lru_cache(maxsize=64)
def _slopes(program: Program) -> Program:
    program = program.strict
    seeds = {x: build.variable(x.shape, x.dtype) for x in program.inputs[1:3]}
    with build.strictly():
        (slope,), (output,) = tangents(program.outputs, seeds), program.outputs
        slope = slope or build.constant(0, output.dtype, output.shape)
    return Program((*seeds.values(), *program.inputs), (slope,))
