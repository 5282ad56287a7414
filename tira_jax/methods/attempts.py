"""Run a method whose failure another may make up for."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..problem import Problem
from ..result import Status
from .base import AbstractMethod, Outcome, finite


def attempt(method: AbstractMethod, problem: Problem) -> Outcome:
    """The method's outcome, with boxes in the problem's dtype. A failure has no derivative."""
    method, problem = _cut_off_on_failure((method, problem))
    boxes, status, details = finite(method.solve(problem))
    return Outcome(jax.tree.map(lambda b: b.astype(problem.x0.dtype), boxes), status, details)


@eqx.filter_custom_jvp
def _cut_off_on_failure(task: tuple[AbstractMethod, Problem]) -> tuple[AbstractMethod, Problem]:
    """The identity, whose derivative is zero if the method fails.

    Discarding a failed box is not enough: reverse mode multiplies its zero cotangent by the
    infinities met on the way, and the NaN would spoil the gradient of the box that is kept.
    """
    return task


@_cut_off_on_failure.def_jvp
def _masked(primals: Any, tangents: Any) -> Any:
    ((method, problem),), (tangent,) = primals, tangents
    used = (finite(method.solve(problem.frozen())).status == int(Status.OK)).any()
    return (method, problem), jax.tree.map(lambda d: jnp.where(used, d, 0), tangent)
