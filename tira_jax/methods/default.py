"""What `reach` uses when no method is named."""

from __future__ import annotations

from ..problem import Problem
from .base import AbstractMethod
from .combinations import FirstApplicable, Intersection
from .embedding import Embedding
from .growth_bound import GrowthBound
from .mixed_monotone import MixedMonotone
from .sampled_data import SampledData

_MOST_STATES = 128
_MOST_BOXES = 256


def default_method(problem: Problem, boxes: int) -> AbstractMethod:
    """Every quick guaranteed method for a small problem, and one that scales for a large one."""
    if boxes <= _MOST_BOXES and boxes * problem.dynamics.n**2 <= _MOST_STATES**2:
        return Intersection([Embedding(), MixedMonotone(), GrowthBound(), SampledData()])
    if problem.given_jacobian is None:
        return Embedding()
    # Given bounds still serve where `f` cannot be enclosed.
    return FirstApplicable([Embedding(), MixedMonotone()]).candidates(problem)[0]
