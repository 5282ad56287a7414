"""Guards and their slopes in rounded intervals: how fast they change, and where they are zero."""

from __future__ import annotations

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PyTree

from ..arithmetic.interval import enclosing
from ..arithmetic.interval.bounds import WHOLE, choose
from ..arithmetic.rounded import outward, rounded
from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, as_model
from ..fusion import once
from ..interval import Interval, between, is_interval, lift
from ..problem import Problem
from ..program import build
from ..program.analysis.derivative import tangents
from ..program.graph import Node, Program
from ..program.operations import MOVES
from ..systems.automaton import Automaton

_SLOPE_RULES = ("kink", "jump", "direction")
"""Operations that only derivatives have."""


def guard_rates(problem: Problem, automaton: Automaton, states: TaylorArray) -> Array:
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
    zero = outward.subtract(center, outward.divide(value, choose(steep, slope, seeds[0][0])))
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
