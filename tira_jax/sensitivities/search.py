"""Search a box for points whose sensitivities lie outside some bounds."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, PyTree

from ..checks import positive_integer
from ..compiling import differentiating
from ..integrator import Integrator
from ..interval import Interval
from ..limits import Cost, number
from ..problem import Problem
from ..program.analysis.features import is_curved
from ..sets.sampling import just_inside, scattered
from ..sizes import Size
from .optimisers import on_unit_cube
from .variational import variation

_DEFAULT_OPTIMISER = optax.adam(0.1)
_ENTRIES_AT_ONCE = 2**15


class Findings(NamedTuple):
    fractions: Array
    """Points, as parts of the way through the box."""
    slopes: Array
    """`[Sx Sp]` at each; NaN where the solve failed."""
    status: Array


class Search(eqx.Module):
    """One round of sampling, and of projected gradient ascent from the most promising samples."""

    optimiser: optax.GradientTransformation = eqx.field(static=True)
    samples: int = eqx.field(static=True)
    starts: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    rounds: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(
        self,
        optimiser: optax.GradientTransformation | None,
        samples: int,
        starts: int,
        steps: int,
        rounds: int,
        tolerance: float,
    ) -> None:
        if optimiser is not None and not isinstance(optimiser, optax.GradientTransformation):
            raise TypeError(
                f"optimiser must be one of optax's, such as optax.adam(0.1): {optimiser!r}."
            )
        if not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative, but it is {tolerance}.")
        self.optimiser = _DEFAULT_OPTIMISER if optimiser is None else optimiser
        self.samples = positive_integer(samples, "samples")
        self.starts = positive_integer(starts, "starts")
        self.steps = positive_integer(steps, "steps")
        # Rounds are counted in 32 bits, and no search lasts so long.
        self.rounds = min(positive_integer(rounds, "rounds"), 2**31 - 1)
        self.tolerance = float(tolerance)

    def cost(self, size: Size) -> Cost:
        """That of one round."""
        samples, starts, steps = map(number, (self.samples, self.starts, self.steps))
        # A step of an ascent solves for a state and one tangent, forward and then backward.
        ascents = size.at_last_time().solve(6, 2).repeated(starts * steps, starts)
        # The slopes and their escapes, each start's ranking of the samples, and its random keys.
        memory = size.matrices(3 * (samples + starts)) + 8 * starts * (samples + steps)
        return size.variation().repeated(samples + starts) + ascents + Cost(memory=memory)

    def prepared(self, problem: Problem) -> Problem:
        """The problem with no derivatives, and by default only the accuracy the search needs."""
        given = problem.integrator
        rtol = max(self.tolerance / 100, 1e-8 if problem.x0.dtype.itemsize > 4 else 1e-5)
        if given.rtol is None and given.atol is None:
            given = Integrator(
                given.solver, steps=given.steps, rtol=rtol, max_steps=given.max_steps
            )
        return replace(problem.frozen(), integrator=given)

    def escape(self, problem: Problem, slopes: Array, bounds: Interval) -> Array:
        """How far each entry is above and below its bounds, of shape `(..., 2, n, n + m)`.

        It is weighed by the width of its variable, as a part of what all the variables
        contribute to its state's width, so it does not depend on units.
        """
        box, widths = problem.box, _widths(problem.box)
        sizes = jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0).max(0)
        scale = jnp.maximum(sizes @ widths, jnp.finfo(box.dtype).tiny ** 0.5)[:, None]
        beyond = jnp.stack([slopes - bounds.upper, bounds.lower - slopes], -3) * widths / scale
        return jnp.where(jnp.isnan(beyond), -jnp.inf, beyond)

    def round(
        self, problem: Problem, bounds: Callable[[Findings], Interval], key: Array
    ) -> Findings:
        """The samples, and then the ends of the ascents against the `bounds` that those give.

        They are two turns of a loop, so that the solver for all the slopes is compiled once.
        """
        (drawing, attacking), size, count = jax.random.split(key), len(problem.box), self.samples
        fractions = jnp.pad(
            scattered(drawing, count, size, problem.x0.dtype), ((0, self.starts), (0, 0))
        )
        slopes = jnp.zeros((len(fractions), len(problem.x0), size), fractions.dtype)
        width = math.gcd(count, self.starts)
        width = max(
            k
            for k in range(1, width + 1)
            if width % k == 0 and (k == 1 or k * size**2 <= _ENTRIES_AT_ONCE)
        )

        def with_ascents(found: Findings) -> Findings:
            seen = jax.tree.map(lambda rows: rows[:count], found)
            ends = self._attack(problem, seen, bounds(seen), attacking)
            return found._replace(fractions=found.fractions.at[count:].set(ends))

        def evaluate(found: Findings, first: Array) -> tuple[Findings, None]:
            found = lax.cond(first == count, with_ascents, lambda found: found, found)
            some = lax.dynamic_slice_in_dim(found.fractions, first, width)
            rows = Findings(
                some,
                *jax.vmap(partial(variation, problem, widths=_widths(problem.box)))(
                    point_at(problem.box, some)
                ),
            )
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, first, 0), found, rows
            ), None

        blank = Findings(fractions, slopes, jnp.zeros(len(fractions), jnp.int8))
        return lax.scan(evaluate, blank, jnp.arange(0, len(fractions), width))[0]

    def _attack(self, problem: Problem, seen: Findings, bounds: Interval, key: Array) -> Array:
        """Push outward the entries that the samples bring nearest to their bounds."""
        escape = self.escape(problem, seen.slopes, bounds).reshape(len(seen.slopes), -1)
        choice, walk = jax.random.split(key)
        # Entries that never vary are tried last, and ties are broken at random.
        spread = jnp.nan_to_num(escape.max(0) - escape.min(0), nan=0, posinf=0)
        noise = jax.random.uniform(choice, spread.shape, spread.dtype)
        promise = jnp.where(spread > 0, escape.max(0) + spread * noise, escape.max(0) - 1)
        count = min(self.starts, len(promise))
        turn = jnp.arange(self.starts)
        targets = lax.top_k(promise, count)[1][turn % count]
        ranking = jnp.argsort(-escape[:, targets], 0)
        origins = seen.fractions[ranking[jnp.minimum(turn // count, len(escape) - 1), turn]]
        keys = jax.random.split(walk, self.starts)
        return jax.vmap(partial(self._ascend, problem))(origins, targets, keys)

    def _ascend(self, problem: Problem, origin: Array, target: Array, key: Array) -> Array:
        """The best point found for one side of one entry."""
        box = problem.box
        side, row, column = jnp.unravel_index(target, (2, len(problem.x0), len(box)))
        direction = (jnp.arange(len(box)) == column).astype(box.dtype)[:, None]
        optimiser, program = on_unit_cube(self.optimiser, origin), problem.dynamics.program
        # The slopes of a piecewise affine system change only by jumps, so they have no gradient.
        curved = is_curved(program, frozenset(program.inputs[1:3]))

        def loss(fractions: Array) -> Array:
            # The slope is taken as that of the fractions, so that an ascent can leave a face.
            point = box.lower + fractions * box.width
            point += lax.stop_gradient(point_at(box, fractions) - point)
            # This only guides the ascent, whose end is solved for again with every check.
            slopes, _ = variation(problem, point, direction, watched=False)
            return jnp.where(side == 0, -1, 1) * slopes[row, 0]

        def step(carry: PyTree, key: Array) -> tuple[PyTree, None]:
            point, state, best, least = carry
            with differentiating(curved):
                value, gradient = (
                    jax.value_and_grad(loss)(point) if curved else (loss(point), 0 * point)
                )
            best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
            gradient = jnp.nan_to_num(gradient, nan=0, posinf=0, neginf=0)
            # Scaled, so that the optimiser's step sizes are parts of the box.
            steepest = jnp.abs(gradient).max()
            scale = 1 / jnp.where(steepest > 0, steepest, 1)
            moved = point
            if curved:
                with differentiating(True):
                    moved, state = optimiser.step(
                        point, state, value * scale, gradient * scale, lambda z: loss(z) * scale
                    )
            # Where the slope is flat or points out of the box, or the sensitivity jumped the
            # wrong way, redraw some coordinates of the best point instead.
            where, which = jax.random.split(key)
            redrawn = jax.random.uniform(which, point.shape) < max(0.3, 1.5 / len(point))
            fresh = scattered(where, 2, len(point), point.dtype)[1]
            stalled = (steepest == 0) | (moved == point).all() | ~(value <= least)
            point = jnp.where(stalled, jnp.where(redrawn, fresh, best), moved)
            return (point, state, best, least), None

        start = (origin, optimiser.start, origin, jnp.array(jnp.inf, box.dtype))
        return lax.scan(step, start, jax.random.split(key, self.steps))[0][2]


def _widths(box: Interval) -> Array:
    return jnp.where(box.width > 0, box.width, jnp.maximum(jnp.abs(box.lower), 1) * 1e-3)


def point_at(box: Interval, fractions: Array) -> Array:
    return just_inside(box, box.lower + fractions * box.width)
