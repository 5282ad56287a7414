"""The embedding system, with a proof."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.enclosure import enclose_program
from ..arithmetic.interval.bounds import choose, clipped, magnitude
from ..arithmetic.interval.gradients import finite_or_zero
from ..arithmetic.rounded.outward import normal, widened
from ..autodiff.isolation import by_lane
from ..autodiff.rows import largest_row
from ..boxes.costs import embedding_cost
from ..boxes.rates import stacked
from ..fields.dynamics import each_lane
from ..fields.proved_faces import face_speeds
from ..fusion import once
from ..interval import Interval, between, lift
from ..limits import Cost
from ..problem import Problem, joined
from ..propagation.carrying import carry
from ..propagation.outcome import Outcome
from ..result import Guarantee, Status, status_where
from ..sets.sampling import cells
from ..sizes import Size
from .stepping import AbstractSteppingMethod, Step

_RTOL = 4e-4
"""The default. The numbers of steps below are for this, and fall as it rises."""
_THIN = 1e-3
"""A box is not resolved more finely than if it were this part of its distance from zero."""
_FEWEST_STEPS, _USUAL_STEPS, _FINEST_STEPS = 256, 2048, 2**15
"""Over the horizon. Only where a step would lose much, as at a jump, may it be shorter than the
finest; and there are as many of those at most, for a face that slides along the jump."""
_CELLS, _MOST_CUT = 1024, 3


class _State(NamedTuple):
    box: Interval
    speeds: Array
    """Of the lower bounds and of the upper, in the last step."""
    changes: Array
    """By how much the next ones may differ from those."""
    short_steps: Array


class ValidatedEmbedding(AbstractSteppingMethod):
    """`Embedding`, with rounding and integration error enclosed.

    In each step, every face of the box moves at a constant speed. `f` is enclosed on a region
    around all that the face sweeps, and the face moves outward at least as fast. No solution can
    then be the first to leave the box. That needs neither smoothness nor unique solutions.

    The error is of first order in the step, so there are thousands; `integrator` is not used.

    Args:
        rtol: about what the steps add to a state's width, as a part of it, while the state changes
            once over. Their number goes with its inverse.

    Requires: operations that `enclose` supports. Inputs may vary in time.

    Guarantee: `VALIDATED`. For a monotone system whose components enclose exactly, the box is
    within about `rtol` of the hull. It grows too fast on a system that rotates.

    Reference: Walter, Differential and Integral Inequalities, 1970, section 12.
    """

    rtol: float = eqx.field(static=True)

    guarantee = Guarantee.VALIDATED
    takes_lanes = picks_steps = proves_spans = True
    differentiates = False

    def __init__(self, *, rtol: float = _RTOL) -> None:
        if not isinstance(rtol, int | float) or not 1e-6 <= rtol <= 0.1:
            raise ValueError(f"rtol must be a number from 1e-6 to 0.1, but it is {rtol!r}.")
        self.rtol = float(rtol)

    def check(self, problem: Problem) -> None:
        problem.require_rules()

    @property
    def most_steps(self) -> int:
        return int(32 * _FINEST_STEPS * max(_RTOL / self.rtol, 1 / 8))

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        steps = size.steps if problem.discrete else _USUAL_STEPS * _RTOL / self.rtol
        stages = _CELLS // 8 if problem.discrete and size.variables <= _MOST_CUT else 2
        return embedding_cost(problem, replace(size, steps=steps, stages=stages, implicit=False))

    def init(self, problem: Problem, box: Interval) -> _State:
        still = jnp.zeros((2, *box.shape), box.dtype)
        return _State(normal(box), still, still, jnp.zeros(box.shape[1:], jnp.int32))

    def solve(self, problem: Problem) -> Outcome:
        outcome, _, until = carry(self, problem)
        return outcome._replace(
            details={"proved_until": until + jnp.asarray(problem.origin, until.dtype)}
        )

    def as_set(self, problem: Problem, state: _State) -> Interval:
        return state.box

    def apply(self, problem: Problem, state: _State, t: Array) -> Step:
        box = each_lane(partial(self._image, problem), t, state.box, normal(problem.p))
        return Step(self.init(problem, box), status=_failure(problem, stacked(box), True))

    def _image(self, problem: Problem, t: Array, x: Interval, p: Interval) -> Interval:
        """A map of few variables is enclosed on many cells, since it may use each of them twice."""
        f, whole = problem.dynamics, joined(x, p)
        count = int(_CELLS ** (1 / len(whole))) if len(whole) <= _MOST_CUT else 1
        parts = whole[None]
        if count > 1:
            # Neighbours overlap by more than the rounding of their common edge.
            overlap = 4 * jnp.finfo(whole.dtype).eps * lax.stop_gradient(magnitude(whole))
            parts = widened(cells(whole, [count] * len(whole)), 1, overlap, overlap)
            parts = choose(
                jnp.isfinite(whole.width), clipped(parts, whole.lower, whole.upper), whole
            )

        def image(cell: Interval) -> Interval:
            inputs = [t, cell[: f.n], cell[f.n :], *f.enclosed_parameters()]
            return enclose_program(f.program.strict, True, inputs)[0]

        images = jax.vmap(image)(parts)
        return between(images.lower.min(0), images.upper.max(0))

    def step(self, problem: Problem, state: _State, t0: Array, t1: Array) -> Step:
        state, t0, t1 = by_lane((state, t0, t1))
        start, h, limits = stacked(state.box), t1 - t0, jnp.finfo(t0.dtype)
        pace = self.rtol / _RTOL * (1.0 if problem.query.pace is None else problem.query.pace)
        outward = np.array([-1, 1], np.int8).reshape(2, *[1] * state.box.ndim)
        scale = state.box.width + _THIN * jnp.abs(start) + float(limits.tiny) ** 0.5

        # Any region is sound, if the faces turn out to stay inside it.
        move = h * state.speeds
        least = _RTOL * pace / 256 * scale + 8 * limits.eps * jnp.abs(start)
        spare = least + jnp.abs(move) / 8 + 2 * h * state.changes
        region = between(start + jnp.minimum(move, 0) - spare, start + jnp.maximum(move, 0) + spare)
        # The speeds at either end, beside those that hold throughout, show what the step loses.
        regions = jax.tree.map(lambda *ends: jnp.stack(ends), region, lift(start + move))
        speeds, at_end = once(jax.vmap(partial(_speeds, problem, t1))(jnp.stack([t0, t1]), regions))

        travel = h * finite_or_zero(speeds)
        end = start + travel
        end += outward * (limits.eps * (jnp.abs(end) + 2 * jnp.abs(travel)) + 4 * limits.tiny)
        # A face may always move inward more slowly than it could.
        inmost = jnp.where(outward < 0, region.upper, region.lower) + outward * spare / 2
        end = jnp.where(outward * end < outward * inmost, inmost, end)
        inside = (region.lower < end) & (end < region.upper)

        at_end, status = finite_or_zero(at_end), _failure(problem, speeds, inside)
        speeds, box = finite_or_zero(speeds), between(*end)
        needed = jnp.abs(speeds - state.speeds)
        # If a wider region only asked for a wider one still, the next try starts afresh.
        runaway = _largest(
            (needed > 2 * state.changes) & (h * state.changes > least) & (start != 0)
        )
        retry = state._replace(changes=jnp.where(runaway, 0, needed))
        share = h / (problem.t1 - problem.t0)
        short_steps = state.short_steps + (share * _FINEST_STEPS < pace / 2)
        missed = jnp.abs(end - start - h * at_end) - 4 * limits.eps * jnp.abs(end)
        lost = jnp.maximum(h * needed, missed)
        judged = lax.stop_gradient((lost, scale, start, share, pace))
        return Step(
            _State(box, speeds, needed, short_steps),
            box.hull(state.box),
            status,
            _longer_by(*judged, short_steps * jnp.maximum(pace, 1) < _FINEST_STEPS),
            retry,
        )


def _longer_by(
    lost: Array, scale: Array, start: Array, share: Array, pace: Array | float, may_be_short: Array
) -> Array:
    # More steps would lose to rounding what they gain.
    rounding, tolerance = jnp.finfo(lost.dtype).eps * jnp.abs(start), _RTOL * pace
    accurate = jnp.sqrt(1 / _largest(lost / (tolerance**2 * scale + rounding)))
    bearable = jnp.where(may_be_short, 1 / _largest(lost / (tolerance * scale + rounding)), jnp.inf)
    finest = jnp.minimum(pace / _FINEST_STEPS / share, bearable)
    return jnp.nan_to_num(
        jnp.clip(accurate, finest, jnp.maximum(pace, 1) / _FEWEST_STEPS / share), nan=2
    )


def _speeds(problem: Problem, t1: Array, t0: Array, faces: Interval) -> Array:
    """While the lower bounds and the upper ones are within `faces`."""
    held = problem.stretch(faces[0], t0, t1).confine(_swapped(faces))
    around = between(jnp.minimum(*_swapped(held).lower), jnp.maximum(*_swapped(held).upper))
    return face_speeds(problem.dynamics, between(t0, t1), around, problem.p, _swapped(held))


def _swapped(box: Interval) -> Interval:
    return jax.tree.map(lambda bound: jnp.swapaxes(bound, 0, 1), box)


def _largest(values: Array) -> Array:
    """Over both bounds of all the states, for each lane."""
    return largest_row(values.reshape(-1, *values.shape[2:]))


def _failure(problem: Problem, values: Array, inside: Array | bool) -> Array:
    undefined = _largest(jnp.isnan(values)) & problem.dynamics.program.partial
    diverged = status_where(_largest(~(jnp.isfinite(values) & inside)), Status.DIVERGED)
    return status_where(undefined, Status.OUT_OF_DOMAIN, diverged)
