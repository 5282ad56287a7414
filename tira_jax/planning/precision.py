"""Prove a float32 problem in float64, and round the answer outward.

For one box that costs nothing, and rounding would otherwise be the largest error of a thin set.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import DTypeLike, PyTree

from ..interval import Interval, between
from ..problem import Problem
from ..program.analysis.widening import in_float64
from ..sets.polynomial import PolynomialSet

_ROUNDINGS = 4
"""A bound moves out by so many `eps`, which covers the rounding of `x0` and the times as well."""


def widened(problem: Problem) -> Problem | None:
    """The problem in float64, with its arrays in NumPy. None if it is to stay as it is.

    A map stays, since its own rounding may be meant. So does a set that is cut from a cube.
    """
    dtype, functions = problem.x0.dtype, (problem.dynamics, problem.jump, problem.query.output)
    programs = [f and in_float64(f.program) for f in functions] if dtype == np.float32 else [None]
    cut = problem.initial is not None and problem.initial.region is not None
    if programs.count(None) != functions.count(None) or len(programs) < len(functions):
        return None
    if problem.discrete or cut or jax.default_backend() == "tpu":
        return None

    def wide(x: Any) -> Any:
        return np.asarray(x).astype(np.float64) if getattr(x, "dtype", None) == dtype else x

    problem = jax.tree.map(wide, replace(problem, given_jacobian=None))
    flow, jump, output = programs
    query = problem.query
    return replace(
        problem,
        dynamics=replace(problem.dynamics, program=flow, written_in=dtype),
        jump=problem.jump and replace(problem.jump, program=jump, written_in=dtype),
        schedule=problem.schedule and replace(problem.schedule, written_in=dtype),
        query=replace(query, output=query.output and replace(query.output, program=output)),
    )


def narrowed(box: Interval, dtype: DTypeLike) -> Interval:
    """A box in NumPy, rounded outward to a narrower dtype. No bound is subnormal."""
    if box.dtype == dtype:
        return box
    limits = np.finfo(dtype)

    def outward(bound: PyTree) -> np.ndarray:
        inside = np.maximum(bound, float(limits.min) / 2)
        moved = inside + _ROUNDINGS * float(limits.eps) * np.abs(inside)
        moved = np.where(np.abs(moved) < 2 * limits.tiny, 2 * float(limits.tiny), moved)
        with np.errstate(over="ignore"):
            return moved.astype(dtype)

    return between(-outward(-box.lower), outward(box.upper))


def narrowed_set(states: PolynomialSet, dtype: DTypeLike) -> PolynomialSet:
    """Likewise for a set, which gets a further generator for each state."""
    if states.dtype == dtype:
        return states
    sizes = np.abs(states.polynomial).sum(1) + np.abs(states.generators).sum(1)
    limits, count = np.finfo(dtype), states.polynomial.shape[1] + states.generators.shape[1]
    rounding = _ROUNDINGS * float(limits.eps) * sizes + 2 * count * float(limits.tiny)
    with np.errstate(over="ignore"):
        return replace(
            states,
            polynomial=states.polynomial.astype(dtype),
            generators=np.hstack([states.generators, np.diag(rounding)]).astype(dtype),
            limits=states.limits and narrowed(states.limits, dtype),
        )
