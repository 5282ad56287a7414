"""Requirements that several methods have, with what to tell a user who does not meet them."""

from __future__ import annotations

import numpy as np
from jaxtyping import Array

from ..checks import is_traced
from ..problem import Problem
from ..result import NotApplicableError, Status, status_where

UNBOUNDED_SLOPES = (
    "It needs finite Jacobian bounds, and on the way they are infinite: f may jump or have a "
    "pole there, or is as steep as a root at zero, or the bounds given are infinite. "
    "Embedding() needs no Jacobian."
)

_CONSTANT_INPUTS = (
    "Sensitivities cover constant inputs only, and p has a width. If p is constant, pass "
    "constant_input=True to the system. Embedding(), MixedMonotone() and GrowthBound() allow "
    "inputs that vary."
)


def require_continuous(name: str, problem: Problem) -> None:
    if problem.discrete:
        raise NotApplicableError(
            f"{name} is for continuous time, and the system is discrete. "
            "MixedMonotone() and Embedding() apply."
        )


def varying_input(problem: Problem) -> str | None:
    """The objection to an input that is known to have a width and may vary."""
    if problem.constant_input or is_traced(problem.p):
        return None
    return _CONSTANT_INPUTS if np.any(np.less(problem.p.lower, problem.p.upper)) else None


def input_status(problem: Problem) -> Array:
    """The same objection as a status, for inputs known only when the method runs."""
    return status_where(
        (problem.p.width > 0).any() & (not problem.constant_input), Status.NOT_APPLICABLE
    )
