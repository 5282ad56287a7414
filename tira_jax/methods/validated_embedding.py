"""The embedding system, with a proof."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.gradients import finite_or_zero
from ..arithmetic.rounded.outward import normal
from ..boxes.costs import embedding_cost
from ..boxes.rates import stacked
from ..fields.proved_faces import face_speeds
from ..interval import Interval, between, lift
from ..limits import Cost
from ..problem import Problem
from ..result import Guarantee, Status, status_where
from ..sizes import Size
from .stepping import AbstractSteppingMethod, Step

_TOLERANCE = 4e-4
"""As a part of a state's width: about what the steps add to it while it changes once over."""
_THIN = 1e-3
"""A box is not resolved more finely than if it were this part of its distance from zero."""
_FEWEST_STEPS, _USUAL_STEPS, _FINEST_STEPS = 256, 2048, 2**15
"""Over the horizon. Steps get shorter than the last only where they cannot be proved otherwise."""
_OUTWARD = np.array([[-1], [1]], np.int8)


class _State(NamedTuple):
    box: Interval
    speeds: Array
    """Of the lower bounds and of the upper, in the last step that was tried."""
    changes: Array
    """By how much the next ones may differ from those."""


class ValidatedEmbedding(AbstractSteppingMethod):
    """`Embedding`, with rounding and integration error enclosed.

    In each step, every face of the box moves at a constant speed. `f` is enclosed on a region
    around all that the face sweeps, and the face moves outward at least as fast. No solution can
    then be the first to leave the box. That needs neither smoothness nor unique solutions.

    The error is of first order in the step, so there are thousands; `integrator` is not used.

    Requires: operations that `enclose` supports. Inputs may vary in time.

    Guarantee: `VALIDATED`. For a monotone system whose components enclose exactly, the box is
    within about 0.05% of the hull. It grows too fast on a system that rotates.

    Reference: Walter, Differential and Integral Inequalities, 1970, section 12.
    """

    guarantee = Guarantee.VALIDATED
    picks_steps = proves_spans = True
    differentiates = False
    most_steps = 8 * _FINEST_STEPS

    def check(self, problem: Problem) -> None:
        problem.require_rules()

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        steps = size.steps if problem.discrete else _USUAL_STEPS
        return embedding_cost(problem, replace(size, steps=steps, stages=2, implicit=False))

    def init(self, problem: Problem, box: Interval) -> _State:
        still = jnp.zeros((2, len(box)), box.dtype)
        return _State(normal(box), still, still)

    def as_set(self, problem: Problem, state: _State) -> Interval:
        return state.box

    def apply(self, problem: Problem, state: _State, t: Array) -> Step:
        after = super().apply(problem, state, t).state
        return Step(after, status=_failure(problem, stacked(after.box), True))

    def step(self, problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
        start, h, limits = stacked(state.box), t1 - t0, jnp.finfo(t0.dtype)
        pace = 1.0 if problem.query.pace is None else problem.query.pace
        scale = state.box.width + _THIN * jnp.abs(start) + float(limits.tiny) ** 0.5

        # Any region is sound, if the faces turn out to stay inside it.
        move = h * state.speeds
        least = _TOLERANCE * pace / 256 * scale + 8 * limits.eps * jnp.abs(start)
        spare = least + jnp.abs(move) / 8 + 2 * h * state.changes
        region = between(start + jnp.minimum(move, 0) - spare, start + jnp.maximum(move, 0) + spare)
        # The speeds at the start, beside those that hold throughout, show what the step loses.
        regions = jax.tree.map(lambda *ends: jnp.stack(ends), region, lift(start))
        speeds, at_start = jax.vmap(partial(_speeds, problem, t0))(jnp.stack([t1, t0]), regions)

        travel = h * finite_or_zero(speeds)
        end = start + travel
        end += _OUTWARD * (limits.eps * (jnp.abs(end) + 2 * jnp.abs(travel)) + 4 * limits.tiny)
        # A face may always move inward more slowly than it could.
        inmost = jnp.where(_OUTWARD < 0, region.upper, region.lower) + _OUTWARD * spare / 2
        end = jnp.where(_OUTWARD * end < _OUTWARD * inmost, inmost, end)
        inside = ((region.lower < end) & (end < region.upper)).all()

        needed = finite_or_zero(jnp.abs(speeds - at_start))
        # If a wider region only asked for a wider one still, the next try starts afresh.
        runaway = ((needed > 2 * state.changes) & (h * state.changes > least)).any()
        retry = _State(state.box, finite_or_zero(at_start), jnp.where(runaway, 0, needed))
        speeds, status = finite_or_zero(speeds), _failure(problem, speeds, inside)
        changes, box = jnp.abs(speeds - state.speeds), between(*end)
        share = h / (problem.t1 - problem.t0)
        scale, start, needed, h, share = lax.stop_gradient((scale, start, needed, h, share))
        # More steps would lose to rounding what they gain.
        allowed = (_TOLERANCE * pace) ** 2 * scale + limits.eps * jnp.abs(start)
        accurate = jnp.sqrt((allowed / (h * needed)).min())
        longer_by = jnp.clip(accurate, pace / _FINEST_STEPS / share, 1 / _FEWEST_STEPS / share)
        return Step(
            _State(box, speeds, changes),
            box.hull(state.box),
            status,
            jnp.nan_to_num(longer_by, nan=2),
            retry,
        )


def _speeds(problem: Problem, t0: Array, t1: Array, faces: Interval) -> Array:
    """While the lower bounds and the upper ones are within `faces`."""
    held = problem.stretch(faces[0], t0, t1).confine(jax.tree.map(jnp.transpose, faces))
    around = between(held.lower.min(1), held.upper.max(1))
    faces = jax.tree.map(jnp.transpose, held)
    return face_speeds(problem.dynamics, between(t0, t1), around, problem.p, faces)


def _failure(problem: Problem, values: Array, inside: Array | bool) -> Array:
    undefined = jnp.isnan(values).any() & problem.dynamics.program.partial
    diverged = status_where(jnp.isfinite(values).all() & inside, Status.OK, Status.DIVERGED)
    return status_where(undefined, Status.OUT_OF_DOMAIN, diverged)
