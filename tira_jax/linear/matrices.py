"""The matrix of an affine function, enclosed: `[A B c]`, with a column for each entry of `z`."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arithmetic.rounded import rounded
from ..arithmetic.rounded.outward import normal
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import as_model, split
from ..arithmetic.taylor.space import Space
from ..fields.dynamics import Dynamics
from ..fields.output import Output
from ..interval import Interval, lift
from ..problem import Problem, joined
from ..program.analysis.affinity import affine_part, homogeneous
from ..program.graph import Arithmetic, Node, Program
from ..propagation.modelled import clock
from .exponentials import Enclosed

_IN_TIME = Space(0, 1, 0, 8)


@lru_cache(maxsize=256)
def affine_nodes(program: Program, coefficients: int) -> frozenset[Node] | None:
    """The nodes of the strict form of a system's `f` that move with `z`. None if it is not affine.

    The last so many inputs are coefficients, which `f` must cut from `p` in one slice.
    """
    x, p = program.inputs[1:3]

    def is_coefficient(node: Node) -> bool:
        cut = node.op == "slice" and node.args[0] is p
        return cut and node.params["start_indices"][0] >= p.size - coefficients

    variables = [x, p] if p.size > coefficients else [x]
    found = affine_part(program.strict, variables, is_coefficient)
    return frozenset(found) if all(found.values()) else None


def is_affine_system(problem: Problem) -> bool:
    functions = filter(None, (problem.dynamics, problem.jump))
    return all(affine_nodes(f.program, problem.coefficients) is not None for f in functions)


def is_time_invariant(problem: Problem) -> bool:
    return problem.schedule is None and not problem.dynamics.program.reads_time


def inputs_of(problem: Problem) -> Interval:
    """`p`, without the uncertain entries of the matrices."""
    return problem.p[: len(problem.p) - problem.coefficients]


def matrix_at(problem: Problem, t: Array) -> Enclosed:
    """The square matrix of `z`, for the `f` of a problem."""
    found = Enclosed(*split(lift(_of_system(problem, t, rounded, lift))))
    return _square(Enclosed(found.center.T, found.radius.T), problem.discrete)


def matrix_during(problem: Problem, t: Array, h: Array) -> tuple[Array, Array, Array]:
    """In continuous time, and with `s` from 0 to 1 over a step: the square matrices for the powers
    of `s`, along a first axis; a bound on what they leave out; and that bound at an end alone."""

    def during(t: Array, h: Array) -> Enclosed:
        found = _of_system(
            problem, clock(t, h, _IN_TIME), modelling, lambda y: as_model(y, _IN_TIME)
        )
        return _square(Enclosed(found.terms[:, :, 0].T, found.radius.T), discrete=False)

    terms, radii = jax.vmap(during)(jnp.stack([t, t, t + h]), jnp.stack([h, 0 * h, 0 * h]))
    return terms[0], radii[0], radii[1:].min(0)


def directions_of(output: Output, inputs: int) -> Enclosed:
    """The rows of `z` for an affine output that does not read the time, without its feedthrough."""
    program, n = _linear_output(output.program), output.program.inputs[1].size
    t, parameters = jnp.zeros((), program.inputs[0].dtype), list(map(normal, output.parameters))

    def column(unit: Array) -> Interval:
        (y,) = program.evaluate(rounded, [t, unit[:n], *parameters, unit[n]])
        return jax.tree.map(jnp.asarray, lift(y))

    found = split(jax.vmap(column, out_axes=1)(jnp.eye(n + 1, dtype=program.inputs[1].dtype)))
    blank = jnp.zeros((output.size, inputs), found[0].dtype)
    return Enclosed(*(jnp.hstack([part[:, :n], blank, part[:, n:]]) for part in found))


def _of_system(problem: Problem, t: PyTree, arithmetic: Arithmetic, uniform: Any) -> Any:
    """The columns, along the first axis."""
    f: Dynamics = problem.dynamics
    n, m = f.n, len(inputs_of(problem))
    program, parameters = _linear_system(f.program, problem.coefficients), f.enclosed_parameters()

    def column(unit: Array) -> Any:
        p = joined(lift(unit[n:-1]), normal(problem.p[m:])) if problem.coefficients else unit[n:-1]
        (y,) = program.evaluate(arithmetic, [t, unit[:n], p, *parameters, unit[-1]])
        return jax.tree.map(jnp.asarray, uniform(y))

    return jax.vmap(column)(jnp.eye(n + m + 1, dtype=problem.x0.dtype))


def _square(rows: Enclosed, discrete: bool) -> Enclosed:
    """With rows that keep the inputs, and the 1, as they are."""
    n, size = rows.radius.shape
    center, radius = (jnp.pad(x, [(0, 0)] * (x.ndim - 2) + [(0, size - n), (0, 0)]) for x in rows)
    kept = jnp.diag((jnp.arange(size) >= n).astype(radius.dtype))
    return Enclosed(center + kept if discrete else center, radius)


@lru_cache(maxsize=256)
def _linear_system(program: Program, coefficients: int) -> Program:
    return homogeneous(program.strict, affine_nodes(program, coefficients) or ())


@lru_cache(maxsize=256)
def _linear_output(program: Program) -> Program:
    return homogeneous(program.strict, affine_part(program.strict, program.inputs[1:2]))
