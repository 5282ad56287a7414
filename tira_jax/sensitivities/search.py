"""Search a box for points whose sensitivities lie outside some bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, PyTree

from ..checks import positive_integer
from ..integrator import Integrator
from ..interval import Interval
from ..limits import Cost, number
from ..problem import Problem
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
        box = problem.box
        widths = jnp.where(box.width > 0, box.width, jnp.maximum(jnp.abs(box.lower), 1) * 1e-3)
        sizes = jnp.where(jnp.isfinite(slopes), jnp.abs(slopes), 0).max(0)
        scale = jnp.maximum(sizes @ widths, jnp.finfo(box.dtype).tiny ** 0.5)[:, None]
        beyond = jnp.stack([slopes - bounds.upper, bounds.lower - slopes], -3) * widths / scale
        return jnp.where(jnp.isnan(beyond), -jnp.inf, beyond)

    def sample(self, problem: Problem, key: Array) -> Findings:
        fractions = scattered(key, self.samples, len(problem.box), problem.x0.dtype)
        return _evaluate(problem, fractions)

    def attack(self, problem: Problem, seen: Findings, bounds: Interval, key: Array) -> Findings:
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
        ends = jax.vmap(lambda *start: self._ascend(problem, *start))(origins, targets, keys)
        return _evaluate(problem, ends)

    def _ascend(self, problem: Problem, origin: Array, target: Array, key: Array) -> Array:
        """The best point found for one side of one entry."""
        box = problem.box
        side, row, column = jnp.unravel_index(target, (2, len(problem.x0), len(box)))
        direction = (jnp.arange(len(box)) == column).astype(box.dtype)[:, None]
        optimiser = on_unit_cube(self.optimiser, origin)

        def loss(fractions: Array) -> Array:
            # The slope is taken as that of the fractions, so that an ascent can leave a face.
            point = box.lower + fractions * box.width
            point += lax.stop_gradient(point_at(box, fractions) - point)
            return jnp.where(side == 0, -1, 1) * variation(problem, point, direction)[0][row, 0]

        def step(carry: PyTree, key: Array) -> tuple[PyTree, None]:
            point, state, best, least = carry
            value, gradient = jax.value_and_grad(loss)(point)
            best, least = jnp.where(value < least, point, best), jnp.fmin(value, least)
            gradient = jnp.nan_to_num(gradient, nan=0, posinf=0, neginf=0)
            # Scaled, so that the optimiser's step sizes are parts of the box.
            steepest = jnp.abs(gradient).max()
            scale = 1 / jnp.where(steepest > 0, steepest, 1)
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


def point_at(box: Interval, fractions: Array) -> Array:
    return just_inside(box, box.lower + fractions * box.width)


def _evaluate(problem: Problem, fractions: Array) -> Findings:
    width = max(1, min(len(fractions), _ENTRIES_AT_ONCE // fractions.shape[1] ** 2))
    while len(fractions) % width:
        width -= 1
    points = point_at(problem.box, fractions)
    return Findings(fractions, *lax.map(lambda z: variation(problem, z), points, batch_size=width))
