"""The bounds that the branches of a hybrid system have given so far, mode by mode."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..arithmetic.taylor.model import eps, upward
from ..interval import Interval, between
from ..problem import Problem
from .branches import Branch, Cuts
from .conditions import Curves, cancelling, stacked
from .events import Moment
from .watching import Watch

_MOST_ENDS = 8


class Ends(NamedTuple):
    """The pieces of the set at `t1`: the states, and then the output, as polynomials with errors.

    If `number` is more than there is room for, they are not all.
    """

    terms: Float[Array, "pieces rows monomials"]
    radius: Float[Array, "pieces rows"]
    cuts: Cuts
    modes: Bool[Array, "pieces modes"]
    number: Array


class Record(NamedTuple):
    """`boxes` has an axis for the query's times, one for the modes, and one for the states and then
    the output. The box of a mode that no run is in has its bounds the wrong way round."""

    boxes: Interval
    ends: Ends

    @staticmethod
    def blank(problem: Problem, branch: Branch) -> Record:
        output, terms = problem.query.output, branch.states.polynomial
        size, count = len(terms) - 1 + (output.size if output else 0), len(branch.modes)
        shape = len(problem.times), count, size
        boxes = between(*(jnp.full(shape, end, terms.dtype) for end in (jnp.inf, -jnp.inf)))
        one = (
            jnp.zeros((size, terms.shape[1]), terms.dtype),
            jnp.zeros(size, terms.dtype),
            branch.cuts,
            branch.modes,
        )
        pieces = jax.tree.map(lambda x: jnp.zeros((_MOST_ENDS, *x.shape), x.dtype), one)
        return Record(boxes, Ends(pieces[0], pieces[1], pieces[2], pieces[3], branch.taken))

    @staticmethod
    def spans(problem: Problem) -> Interval:
        """The times that each row is for."""
        times = jnp.append(problem.t0, problem.times)
        return between(times[:-1] if problem.query.throughout else times[1:], times[1:])

    @property
    def extent(self) -> Array:
        boxes = lax.stop_gradient(self.boxes)
        return boxes.upper.max((0, 1)) - boxes.lower.min((0, 1))

    def including(self, spans: Interval, touched: Array, modes: Array, vague: Array) -> Record:
        """With the bounds from a step. If `vague`, it has runs at `t1` but no piece for them."""
        new = (touched[:, None] & modes)[..., None]
        lower = jnp.minimum(self.boxes.lower, jnp.where(new, spans.lower[:, None], jnp.inf))
        upper = jnp.maximum(self.boxes.upper, jnp.where(new, spans.upper[:, None], -jnp.inf))
        count = jnp.where(vague, _MOST_ENDS + 1, self.ends.number)
        return Record(between(lower, upper), self.ends._replace(number=count))

    def with_end(self, at: Moment, modes: Array, wanted: Array) -> Record:
        values, ends = at.values, self.ends
        first = len(values.space.monomials)
        radius = upward(values.radius + jnp.abs(values.terms[:, first:]).sum((1, 2)), values.space)
        place = jnp.where(wanted, ends.number, _MOST_ENDS)
        new = values.terms[:, :first, 0], radius, at.cuts, modes
        pieces = jax.tree.map(lambda x, y: x.at[place].set(y, mode="drop"), tuple(ends[:4]), new)
        return self._replace(
            ends=Ends(pieces[0], pieces[1], pieces[2], pieces[3], ends.number + wanted)
        )

    def is_safe(self, problem: Problem) -> Array:
        """For a margin: whether it is proved so far. The first row is from before the window."""
        asked = _asked(problem, self.boxes.shape[1])
        return ~jnp.any(asked & (self.boxes.lower[1:, :, -asked.shape[1] :] < 0))

    def breaks(self, problem: Problem, spans: Interval, touched: Array, modes: Array) -> Array:
        """Whether the bounds from a step would leave a margin unproved."""
        asked = jnp.any(_asked(problem, len(modes)) & modes[:, None], 0)
        return (asked & touched[:, None] & (spans.lower[:, -len(asked) :] < 0)).any()


def over_spans(problem: Problem, seen: Watch) -> tuple[Interval, Array]:
    """Bounds on the values in each of the query's spans of time, and whether the step meets it.

    The ends of a span are two more conditions, which all the spans share but for a constant.
    """
    space, spans = seen.states.space, Record.spans(problem)
    clock, own = Curves.of(seen.states[-1]), Curves.of(seen.values)
    # A guard that limits a state at the end of a step hides how it moves before that.
    curves = stacked(seen.lifted, own, -own)
    weights = cancelling(curves, clock, space)
    upper = curves.each().plus(weights, clock).upper(space).max(-1)
    shift = weights * jnp.where(weights > 0, spans.lower[:, None, None], spans.upper[:, None, None])
    slack = lax.stop_gradient(4 * eps(upper) * (jnp.abs(shift) + jnp.abs(upper)))
    upper = jnp.nan_to_num(upper - shift + slack, nan=jnp.inf, posinf=jnp.inf).min(-1)
    above, below = jnp.split(jnp.minimum(*jnp.split(upper, 2, 1)), 2, 1)
    meets = (clock.upper(space).max() >= spans.lower) & (
        -(-clock).upper(space).max() <= spans.upper
    )
    return between(-below, above), meets & (-below <= above).all(1) & ~seen.empty


def _asked(problem: Problem, count: int) -> np.ndarray:
    assert problem.query.output is not None
    return problem.query.output.applies(count)
