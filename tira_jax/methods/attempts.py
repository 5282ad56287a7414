"""Run a method whose failure another may make up for."""

from __future__ import annotations

import jax

from ..autodiff.isolation import isolated
from ..problem import Problem
from ..program.products import highest_precision
from .base import AbstractMethod, Outcome, diverged_unless_finite


def attempt(method: AbstractMethod, problem: Problem) -> Outcome:
    """The method's outcome, with boxes in the problem's dtype. A failure spoils no gradient."""
    with highest_precision():
        boxes, status, details = isolated(lambda: diverged_unless_finite(method.solve(problem)))
    return Outcome(jax.tree.map(lambda b: b.astype(problem.x0.dtype), boxes), status, details)
