"""The methods that the default tries on one box, in the order in which they are likely to do."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..methods.base import AbstractMethod
from ..methods.embedding import Embedding
from ..methods.growth_bound import GrowthBound
from ..methods.mixed_monotone import MixedMonotone
from ..methods.sampled_data import SampledData
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..methods.validated_embedding import ValidatedEmbedding
from ..methods.zonotope import Zonotope
from ..problem import Problem
from ..propagation.wide import Widest
from ..requirements.conditions import varying_input
from ..sizes import Size
from ..stepping.rough import Lost
from .default import (
    LONGEST_EMBEDDING,
    LONGEST_ROUND,
    is_smooth,
    may_turn,
    needs_linear_bounds,
    neurons,
)
from .scouting import Scouting, scout

_LITTLE_WRAPPING, _WRAPPING_AT_KINKS = 1.1, 2
"""An embedding goes first below the first, or below the second where `f` is not smooth."""
_STIFF, _STIFF_WITH_INPUTS = 500, 1e4
"""From so many fast time constants on, implicit steps pay. They are looser under varying inputs."""
_MOST_SCOUTED = 32
"""States. With more, an implicit step is too dear to be worth a search's simulations."""
_LONGEST_RUN = 10.0
"""A Taylor model is given up after the steps that it takes in so many estimated seconds."""


def proving(problem: Problem, reduced: Problem, seen: Scouting | None) -> list[AbstractMethod]:
    """The validated methods that can be afforded. Taylor models get the problem as `reduced`."""
    size, embedding = Size.of(problem), ValidatedEmbedding()
    affordable = embedding.estimate_cost(problem, size).seconds <= LONGEST_EMBEDDING
    boxes = [embedding] if affordable else []
    # A box keeps no link: not to a held control, nor through a network, a set or an output.
    linked = problem.schedule or neurons(problem) or problem.initial or problem.query.output
    is_point = not (
        (problem.x0.lower < problem.x0.upper).any() or (problem.p.lower < problem.p.upper).any()
    )
    wrapping = seen.wrapping if seen else math.inf if may_turn(problem) else 1
    limit = _LITTLE_WRAPPING if is_smooth(problem) else _WRAPPING_AT_KINKS
    stiff = seen is not None and _is_stiff(problem, seen)
    models = list(_taylor_models(reduced, stiff, is_point))
    if wrapping <= limit and not (linked or is_point or stiff):
        return [*boxes, *models]
    if wrapping <= _WRAPPING_AT_KINKS:
        return [*models[:1], *boxes, *models[1:]]
    return [*models, *boxes]


def _is_stiff(problem: Problem, seen: Scouting) -> bool:
    return seen.stiffness > (_STIFF_WITH_INPUTS if varying_input(problem) else _STIFF)


def stiff_method(problem: Problem) -> TaylorModel | None:
    """For a search: a method for a plain flow that simulations show to be stiff."""
    small = problem.dynamics.n <= _MOST_SCOUTED and not neurons(problem)
    if problem.discrete or problem.schedule or not small:
        return None
    widest = Widest.of(problem)
    with widest.precision(), np.errstate(invalid="ignore", over="ignore"), suppress(Lost):
        if _is_stiff(problem, scout(widest.problem, problem.x0.dtype, carefully=False)):
            return next(_taylor_models(problem, stiff=True, is_point=False), None)
    return None


def _taylor_models(problem: Problem, stiff: bool, is_point: bool) -> Iterator[TaylorModel]:
    orders = [1] if is_point else TaylorModel().orders(problem)
    if neurons(problem) or not is_smooth(problem):
        orders = [min(orders[0], 2)]
    kind = StiffTaylorModel if stiff else TaylorModel
    for order in orders:
        if (seconds := kind(order).round_seconds(problem)) <= LONGEST_ROUND:
            yield kind(order, max_steps=2 ** int(_LONGEST_RUN / seconds / 2).bit_length())


def unproved(problem: Problem) -> list[AbstractMethod]:
    """The methods that neglect rounding and integration error, for where no proof succeeds."""
    if needs_linear_bounds(problem):
        return [Zonotope(pieces=8), Embedding()]
    return [Embedding(), Zonotope(), MixedMonotone(), SampledData(), GrowthBound()]
