"""A problem's `f` on Taylor models, and the variables that a step needs for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal, summing_error
from ..arithmetic.taylor import model
from ..arithmetic.taylor.model import TaylorArray, dot, eps, upward
from ..arithmetic.taylor.networks import staged_model
from ..arithmetic.taylor.rounds import InRounds
from ..arithmetic.taylor.space import Space
from ..fields import scalar_programs
from ..interval import Interval
from ..pieces import start_count, variable_count
from ..problem import Problem
from ..program.analysis.layers import hidden_layers
from ..program.analysis.sums import in_rounds
from ..program.graph import Program
from ..program.operations import BILINEAR

_MOST_FOLLOWED_INPUTS = 16
"""Each input that varies in time adds three variables to a step. Any more stay intervals."""

Field = Callable[..., TaylorArray]
"""`f(x)`, or `f(x, left)` for a matrix times that."""


class Slots(NamedTuple):
    """Where the variables `w` of a step lie among its terms. All but the first have one for each
    input that varies in time, or none, or one for each state."""

    errors: slice
    """For the error that each state had at the start."""
    means: slice
    """For an input's mean over the step."""
    inputs: slice
    """For its value now."""
    swings: slice
    """For twice the integral so far of its departure from the mean."""
    padding: slice

    @staticmethod
    def of(space: Space, n: int, m: int) -> Slots:
        ends = len(space.monomials) + np.cumsum([0, n, m, m, m, n])
        return Slots(*map(slice, ends[:-1].tolist(), ends[1:].tolist()))


def followed_inputs(problem: Problem) -> int:
    """How many inputs vary in time and have variables of their own within a step."""
    varies = variable_count(problem) == start_count(problem)
    return len(problem.p) if varies and len(problem.p) <= _MOST_FOLLOWED_INPUTS else 0


def clock(t: Array, h: Array, space: Space) -> TaylorArray:
    """The time within a step. `h` is a computed difference of two times, so it may be rounded."""
    first, second = (
        np.eye(1, space.size * space.times, k, bool).reshape(space.size, -1) for k in (0, 1)
    )
    terms = jnp.where(first, t, jnp.where(second, h, 0))
    return TaylorArray(terms, upward(eps(h) * h, space), space)


def modelled(
    problem: Problem, space: Space, t: Array | TaylorArray, inputs: slice | None,
    links: Array | None = None,
) -> Field:  # fmt: skip
    """`f` at a time or during a step. `inputs` are the terms for inputs that vary, if any are.

    `links` are those of the set that `f` will get, if they are known.
    """
    program, p, first = problem.dynamics.program, normal(problem.p), 1 + start_count(problem)
    if len(p) and (inputs or space.variables - problem.spare >= first):
        p = _as_variables(p, inputs.start if inputs else first, space)
    parameters = problem.dynamics.enclosed_parameters()
    layered = hidden_layers(program, program.inputs[1:3]) and not _is_coupled(program)
    if not layered and (scalar := scalar_programs.strict_values(program)) is not None:
        n, m = problem.dynamics.n, len(problem.p)
        time, states, others = scalar.inputs[0], scalar.inputs[1 : 1 + n], scalar.inputs[1 + n :]
        fixed, early = dict(zip(others[m:], parameters, strict=True)), {}
        for nodes, value in (((time,), jax.tree.map(lambda x: x[None], t)), (others[:m], p)):
            if isinstance(value, TaylorArray):
                early[nodes] = value
            else:
                fixed |= {node: value[k] for k, node in enumerate(nodes)}
        rounds = in_rounds(scalar, sum(early, ()) + states, states)
        if _is_coupled(program) or rounds.work <= scalar_programs.work(program.strict) + 1:
            known = jax.tree.map(lambda *x: jnp.concatenate(x), *early.values()) if early else None
            return InRounds(rounds, fixed, known, space)
    whole = staged_model(program.strict, space, [p, *parameters], links)
    return lambda x, left=None: whole([t, x]) if left is None else times(left, whole([t, x]))


def times(matrix: Array, x: TaylorArray) -> TaylorArray:
    """An exact matrix times a vector of models."""
    terms = jnp.tensordot(matrix, x.terms, 1, precision="highest")
    error = dot(jnp.abs(matrix), x.radius + summing_error(len(x.radius), x.dtype) * x.size)
    return replace(x, terms=terms, radius=upward(error, x.space, len(x.radius)))


def _as_variables(p: Interval, first: int, space: Space) -> TaylorArray:
    center, radius = (part[:, None, None] for part in model.split(p))
    place = np.arange(space.size * space.times).reshape(space.size, space.times)
    own = place == (first + np.arange(len(p)))[:, None, None] * space.times
    terms = jnp.where(place == 0, center, jnp.where(own, radius, 0))
    return TaylorArray(terms, jnp.zeros(len(p), p.dtype), space)


def _is_coupled(program: Program) -> bool:
    """A matrix product of two models is exact only entry by entry."""
    uncertain = program.downstream(program.inputs[1:3])
    return any(node.op in BILINEAR and uncertain.issuperset(node.args) for node in program.nodes)
