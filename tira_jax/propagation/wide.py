"""A float32 problem as a float64 one, and its answer rounded outward again."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike, PyTree

from ..checks import is_traced
from ..fields.dynamics import Dynamics
from ..fields.output import Output
from ..interval import Interval, between
from ..problem import Problem
from ..program.analysis.widening import in_float64
from ..program.graph import Program
from ..sets.polynomial import PolynomialSet

_ROUNDINGS = 4
"""A bound moves out by so many `eps`. One would do; the rest is room for numbers as typed."""


def can_widen(problem: Problem) -> bool:
    if problem.x0.dtype != np.float32 or jax.default_backend() == "tpu":
        return False
    functions = filter(None, (problem.dynamics, problem.jump, problem.query.output))
    others = problem.automaton.functions if problem.automaton else ()
    return all(map(_wide_program, (*functions, *others)))


def _wide_program(function: Dynamics | Output) -> Program | None:
    is_margin = isinstance(function, Output) and function.parts
    return in_float64(function.program, True) if is_margin else in_float64(function.program)


def with_wide_floats(tree: PyTree) -> PyTree:
    """Arrays in NumPy stay there."""
    return jax.tree.map(
        lambda x: x.astype(np.float64) if getattr(x, "dtype", None) == np.float32 else x, tree
    )


def widened(problem: Problem) -> Problem:
    dtype, problem = problem.x0.dtype, with_wide_floats(replace(problem, given_jacobian=None))

    def wide(function: Any, **changes: object) -> Any:
        return function and replace(function, program=_wide_program(function), **changes)

    return replace(
        problem,
        dynamics=wide(problem.dynamics, written_in=dtype),
        jump=wide(problem.jump, written_in=dtype),
        automaton=problem.automaton
        and problem.automaton.with_each(partial(wide, written_in=dtype)),
        schedule=problem.schedule and replace(problem.schedule, written_in=dtype),
        query=replace(problem.query, output=wide(problem.query.output)),
    )


class Widest(NamedTuple):
    """For work that is steered from Python: a problem in NumPy, and in float64 if it can be."""

    problem: Problem
    was_narrow: bool

    @staticmethod
    def of(problem: Problem) -> Widest:
        problem, narrow = jax.device_get(problem), can_widen(problem)
        return Widest(widened(problem) if narrow else problem, narrow)

    def precision(self) -> contextlib.AbstractContextManager[Any]:
        return jax.enable_x64(True) if self.was_narrow else contextlib.nullcontext()


def narrowed(box: Interval, dtype: DTypeLike) -> Interval:
    """A box rounded outward to a narrower dtype. No bound is subnormal."""
    if box.dtype == dtype:
        return box
    limits, numpy = np.finfo(dtype), jnp if is_traced(box) else np

    def outward(bound: PyTree) -> Any:
        inside = numpy.maximum(bound, float(limits.min) / 2)
        moved = inside + _ROUNDINGS * float(limits.eps) * numpy.abs(inside)
        least = 2 * float(limits.tiny)
        with np.errstate(over="ignore"):
            return (moved + numpy.where(numpy.abs(moved) < 2 * least, 3 * least, 0)).astype(dtype)

    return between(-outward(-box.lower), outward(box.upper))


def narrowed_set(states: PolynomialSet, dtype: DTypeLike) -> PolynomialSet:
    """Likewise for a set, which gets a further generator for each state. Its region, if it has
    one, must have been in that dtype before."""
    if states.dtype == dtype:
        return states
    numpy: Any = jnp if is_traced(states) else np
    sizes = numpy.abs(states.polynomial).sum(1) + numpy.abs(states.generators).sum(1)
    limits, count = np.finfo(dtype), states.polynomial.shape[1] + states.generators.shape[1]
    rounding = _ROUNDINGS * float(limits.eps) * sizes + 2 * count * float(limits.tiny)
    with np.errstate(over="ignore"):
        return replace(
            states,
            polynomial=states.polynomial.astype(dtype),
            generators=numpy.hstack([states.generators, numpy.diag(rounding)]).astype(dtype),
            region=jax.tree.map(lambda x: x.astype(dtype), states.region),
            limits=states.limits and narrowed(states.limits, dtype),
        )
