"""The support function of the reachable set of `z' = A z`, in some directions.

With `l(s) = d @ exp(A s)`, the greatest `d @ z(t)` is the greatest `l(t) @ z(0)`, plus the integral
up to `t` of `abs(l(s) @ B)` times the radii of the inputs that vary. One walk along `s` gives it
for every `t`, and carries nothing but the directions.

Between two steps `l` stays near a straight line, by a bound on `l'' = l A A`. Once the fast modes
have decayed that bound is small, so the steps grow however stiff the system is.

Reference: Le Guernic and Girard, "Reachability analysis of linear systems using support
functions", Nonlinear Analysis: Hybrid Systems 2010.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.interval.bounds import magnitude
from ..arithmetic.rounded.outward import as_typed, summing_error, widened
from ..arithmetic.taylor.model import eps, tiny
from ..autodiff.loop import bounded_loop
from ..interval import Interval, between, lift
from ..sets.polynomial import PolynomialSet
from .exponentials import Enclosed, Ladder, ladder, power_of_two, product_rounding, series
from .magnitudes import errors, magnitudes
from .start import Start

_LONGEST_BLOCK, _BLOCK_WORK = 16, 2**21
"""The most steps, and the most multiplications, that are judged together."""
_WORK, _FEWEST_STEPS, _MOST_STEPS = 2**37, 2**11, 2**19
"""The multiplications that the tolerance may ask for while the time doubles, and limits on the
steps that makes. Beyond that the bounds are looser."""
_MOST_BLOCKS = 2**24
_NEGLIGIBLE = 1e-3
"""A value that cancels to less than this part of its terms is not resolved any further."""
_KEPT_STEPS, _KEPT_ENTRIES = 4096, 2**20
"""For the set at the end. What the inputs add in any further steps is boxed."""


class Task(NamedTuple):
    """What a walk is asked for. None of it is traced.

    Attributes:
        throughout: whether each bound must hold since the time before its own.
        uncertain: whether the matrix has more doubt than rounding, which finer bins then pay for.
        shared: whether many starts share the work, under `vmap`.
        written_in: a narrower dtype to which the entries of the matrix were rounded. The bounds
            make room for what was written too.
        levels: the most rungs, if that is known.
    """

    discrete: bool
    throughout: bool = False
    with_set: bool = False
    uncertain: bool = False
    shared: bool = False
    written_in: np.dtype | None = None
    levels: int | None = None


class Supports(NamedTuple):
    """For each time and direction.

    Attributes:
        excess: about how far each bound lies beyond the exact one, at most.
        rows: the computed `l` at that time.
        error: how far `rows @ z(0)` and what the inputs add may be from the true value.
    """

    boxes: Interval
    excess: Float[Array, "times k"]
    rows: Float[Array, "times k n"]
    error: Float[Array, "times k"]
    set: PolynomialSet | None


class _Kept(NamedTuple):
    """The zonotope that the inputs have added, for a radius of 1 in each."""

    generators: Float[Array, "steps k m"]
    used: Array
    boxed: Float[Array, "k m"]


class _Place(NamedTuple):
    """Where a walk stands. Times are in ticks.

    Attributes:
        left: the time to the next one that is asked for.
        level: that of the steps which the tolerance allows.
        pushed: a bound on the integral of `abs(l @ B)`.
        bent: the part of that which allows for `l` between the steps.
        seen: the bounds since the last time that was asked for, and `between_steps` their slack.
    """

    rows: Array
    elapsed: Array
    left: Array
    arrived: Array
    level: Array
    blocks: Array
    pushed: Float[Array, "k m"]
    bent: Float[Array, "k m"]
    seen: Interval
    between_steps: Float[Array, " k"]


class _Block(NamedTuple):
    """Equal steps. Those beyond the last that is taken have a length of zero.

    Attributes:
        path: the rows before each step, and after the last.
        sizes: their absolute values, before each step that is taken.
        bends: likewise for their second derivatives.
    """

    level: Array
    lengths: Float[Array, "steps 1 1"]
    path: Array
    sizes: Array
    bends: Array


class _Gauge(NamedTuple):
    """For each rung, what turns the sizes of a block into bounds for some vectors `v`."""

    spread: Array
    slack: Array
    missed: Array

    @staticmethod
    def of(ladder: Ladder, sizes: Array) -> _Gauge:
        """`sizes` bounds those vectors."""
        sizes = lax.stop_gradient(sizes)
        spread = ladder.peak @ sizes
        rounding = 4 * product_rounding(ladder.rates) * (spread + sizes)
        slack = jnp.einsum("ab,lb...->la...", ladder.bending.slack, spread)
        return _Gauge(spread, slack, ladder.stray @ sizes + rounding)

    def __call__(self, block: _Block) -> tuple[Array, Array]:
        """In each step: a bound on the second derivative of `l @ v`, and one on how far its
        computed ends are from those of the exact `l` from that step on."""
        spread, slack, missed = (rungs[block.level] for rungs in self)
        return block.bends @ spread + block.sizes @ slack, block.sizes @ missed


def supports(
    matrix: Enclosed, directions: Enclosed, start: Start, times: Array, rtol: Array, task: Task
) -> Supports:
    """Bounds on `direction @ z` at times that are counted from the start, and increase."""
    n = len(matrix.center)
    bins = 256 if task.uncertain and n <= 32 else 64 if n <= 128 else 32
    levels = task.levels or (44 if n <= 64 else 32)
    rungs = ladder(matrix, start.varying, times[-1], bins, levels, task.discrete)
    # With a column for each entry of the start, only the last product is not shared.
    by_entry = task.shared and n <= 64
    sizes = jnp.eye(n, dtype=times.dtype) if by_entry else start.size[:, None]
    sizes = magnitudes(rungs, start.varying, sizes, bins)
    scales = jnp.abs(lax.stop_gradient(directions.center)) @ sizes
    scales = scales @ start.size if by_entry else scales[..., 0]
    columns = rungs.rates[:, start.varying]
    entries = lax.stop_gradient(matrix.center)
    speeds = jnp.abs(entries), lift(as_typed(entries, task.written_in or entries.dtype)).radius
    gauges = _Gauge.of(rungs, jnp.abs(columns)), _Gauge.of(rungs, start.size)
    walk = _Walk(rungs, columns, start, rtol, task, scales, speeds, *gauges)
    found, residuals, kept = walk.run(directions.center, times)
    rows, pushed, bent, seen, between_steps, blocks = found

    table, k = errors(residuals, sizes), len(directions.center)
    table = table.at[:, :k].add(2 * lax.stop_gradient(directions.radius) @ sizes)
    ends = lax.stop_gradient(times) / (rungs.tick * power_of_two(rungs.top, times))
    firsts = jnp.append(0, ends[:-1]) if task.throughout else ends
    index = jnp.arange(bins)
    within = (index <= ends[:, None] + 0.01) & (index + 1 >= firsts[:, None] - 0.01)
    error = lax.map(lambda within: jnp.where(within[:, None, None], table, 0).max(0), within)
    error = error @ start.size if by_entry else error[..., 0]
    error, doubt = error[:, :k], error[:, k:]
    # Sums over the steps are rounded too.
    growth = 4 * eps(times) * (blocks[:, None].astype(times.dtype) + _LONGEST_BLOCK + n)
    error = (1 + growth) * error + growth * lax.stop_gradient(pushed @ start.spread)

    assert isinstance(seen, Interval)
    if not task.throughout:
        box, reach = start.range(rows), pushed @ start.spread
        seen = between(box.lower - reach, box.upper + reach)
    if task.written_in:
        # This takes each entry to err for the worst at every time, which is far beyond the truth.
        # So it counts in full only where the box might really have moved.
        box = lax.stop_gradient(seen)
        small = jnp.fmin(doubt, rtol * box.width + _NEGLIGIBLE / 16 * magnitude(box))
        error += jnp.where(doubt > box.width / 8, doubt, small)
    last = None
    if task.with_set:
        generators = (kept.generators * start.spread).swapaxes(0, 1).reshape(len(rows[-1]), -1)
        last = start.image(rows[-1], generators, error[-1] + (bent[-1] + kept.boxed) @ start.spread)
    # The trapezoids err by about as much as is allowed for bending.
    excess = 2 * (error + between_steps) + 4 * bent @ start.spread
    return Supports(widened(seen, 2, error, error), excess, rows, error, last)


@dataclass(frozen=True)
class _Walk:
    ladder: Ladder
    columns: Float[Array, "n m"]
    """Those of the matrix for the inputs that vary."""
    start: Start
    rtol: Array
    task: Task
    scales: Float[Array, "bins k"]
    """Roughly, how large each direction's value can be in each bin."""
    speeds: tuple[Array, Array]
    """The sizes of the entries of the matrix, and of their rounding when they were written."""
    of_inputs: _Gauge
    of_start: _Gauge

    def run(self, rows: Array, times: Array) -> tuple[tuple[Array, ...], Array, _Kept]:
        """What was found at each time, the residuals by bin, and the inputs' zonotope."""
        (k, n), m, zero = rows.shape, self.columns.shape[1], jnp.zeros((), rows.dtype)
        nothing = between(*(jnp.full(k, end, rows.dtype) for end in (jnp.inf, -jnp.inf)))
        pushed, count = jnp.zeros((k, m), rows.dtype), jnp.zeros((), jnp.int32)
        first = _Place(
            rows, zero, zero, jnp.array(False), count, count, pushed, pushed, nothing, pushed.sum(1)
        )
        room = min(_KEPT_STEPS, _KEPT_ENTRIES // max(k * m, 1)) * self.task.with_set
        kept = _Kept(jnp.zeros((room, k, m), rows.dtype), count, pushed)

        def to_next(carry: tuple[_Place, Array, _Kept], span: Array) -> tuple[tuple, tuple]:
            at = carry[0]._replace(
                left=span / self.ladder.tick, arrived=first.arrived, seen=nothing,
                between_steps=first.between_steps,
            )  # fmt: skip
            at, *others = bounded_loop(
                lambda carry: ~carry[0].arrived, lambda carry: self._advance(*carry),
                (at, *carry[1:]), _MOST_BLOCKS, keep=len(times) == 1,
            )  # fmt: skip
            rows = jnp.where(at.arrived, at.rows, jnp.nan)
            return (at, *others), (rows, at.pushed, at.bent, at.seen, at.between_steps, at.blocks)

        residuals = jnp.zeros(
            (len(self.scales), k * (1 + bool(self.task.written_in)), n), rows.dtype
        )
        last, found = lax.scan(to_next, (first, residuals, kept), jnp.diff(times, prepend=0))
        return found, *last[1:]

    def _advance(self, at: _Place, residuals: Array, kept: _Kept) -> tuple[_Place, Array, _Kept]:
        """Try one block. The last to a time covers less than a tick, or nothing."""
        ladder, (k, n) = self.ladder, at.rows.shape
        steps = 1 << (min(max(_BLOCK_WORK // (k * n * n), 1), _LONGEST_BLOCK).bit_length() - 1)
        affordable = min(max(_WORK // (k * n * n), _FEWEST_STEPS), _MOST_STEPS)
        lowest = jnp.maximum(_exponent(at.elapsed / affordable), 0)
        highest = jnp.maximum(ladder.top - steps.bit_length() + 1, 0)
        fitting = _exponent(at.left) - max(steps.bit_length() - 2, 0)
        judged = self.task.throughout or len(self.start.spread)
        level = jnp.maximum(at.level, lowest) if judged else highest
        level = jnp.maximum(jnp.minimum(jnp.minimum(level, highest), fitting), 0)
        landing, length = ~(at.left >= 1), power_of_two(level, at.left)
        count = jnp.minimum(jnp.floor(at.left / length), power_of_two(ladder.top - level, length))
        count = jnp.where(landing, 1, jnp.minimum(lax.stop_gradient(count), steps))
        length = jnp.where(landing, at.left, length)
        block = self._block(
            at.rows, level, length * ladder.tick, jnp.arange(steps) < count, landing
        )

        after = at._replace(
            rows=block.path[-1], elapsed=at.elapsed + lax.stop_gradient(count * length),
            left=at.left - count * length, arrived=landing, blocks=at.blocks + 1,
        )  # fmt: skip
        values = block.path @ self.columns
        after, roughness = self._with_inputs(after, block, values)
        if self.task.throughout:
            after, own = self._with_spans(at, after, block, values)
            roughness = jnp.fmax(roughness, own)
        # Errors go with the square of the length. All the starts that share a walk must be content.
        shorter = jnp.clip(jnp.nan_to_num(jnp.ceil(jnp.log2(roughness) / 2), nan=-3), -3, 3)
        shorter = eqxi.unvmap_max(shorter.astype(jnp.int32)) if judged else 0
        refused = (shorter > 1) & (level > lowest) & ~landing
        # Steps that were cut short before a time say little about longer ones.
        level = jnp.where((shorter <= 0) & (level < at.level), at.level, level - shorter)
        after = jax.tree.map(partial(jnp.where, refused), at, after) if judged else after

        total = block.sizes.sum(0)
        # A difference of times is rounded, so the walk may have gone too far or not far enough.
        mistimed = jnp.where(landing, 16 * eps(total) * after.elapsed * ladder.tick, 0)
        residual = total @ ladder.stray[block.level]
        residual += mistimed * (total @ self.speeds[0]) * (not self.task.discrete)
        if self.task.written_in:
            elapsed = lax.stop_gradient(length * ladder.tick)
            residual = jnp.vstack([residual, elapsed * (total @ self.speeds[1])])
        residuals = residuals.at[self._bin(at)].add(jnp.where(refused, 0, residual))
        kept = self._keep(kept, block, values, refused) if kept.generators.size else kept
        return after._replace(level=level.astype(jnp.int32)), residuals, kept

    def _block(self, rows: Array, level: Array, h: Array, taken: Array, landing: Array) -> _Block:
        def whole_steps() -> Array:
            change = self.ladder.change[level]

            def step(rows: Array, taken: Array) -> tuple[Array, Array]:
                rows = jnp.where(taken, rows + rows @ change, rows)
                return rows, rows

            return lax.scan(step, rows, taken)[1]

        def part_of_one() -> Array:
            return jnp.broadcast_to(
                rows + series(rows, self.ladder.rates * h), (len(taken), *rows.shape)
            )

        path = jnp.concatenate([rows[None], lax.cond(landing, part_of_one, whole_steps)])
        before = jnp.where(taken[:, None, None], lax.stop_gradient(path[:-1]), 0)
        bends = jnp.abs(before @ self.ladder.bending.square)
        return _Block(level, jnp.where(taken, h, 0)[:, None, None], path, jnp.abs(before), bends)

    def _bin(self, at: _Place) -> Array:
        index = at.elapsed * power_of_two(-self.ladder.top, at.elapsed) - 1e-3
        return jnp.clip(index, 0, len(self.scales) - 1).astype(jnp.int32)

    def _halves(self, block: _Block) -> tuple[Array, Array]:
        """The weights of the two ends of each step. A map sums all its values but the last."""
        unit = self.task.discrete * jnp.sign(block.lengths)
        return (block.lengths + unit) / 2, (block.lengths - unit) / 2

    def _with_inputs(self, at: _Place, block: _Block, values: Array) -> tuple[_Place, Array]:
        """Also by what factor the error exceeds the tolerance."""
        if not (spread := lax.stop_gradient(self.start.spread)).size:
            return at, jnp.zeros((), values.dtype)
        (first, second), h = self._halves(block), lax.stop_gradient(block.lengths)
        bend, missed = self.of_inputs(block)
        bend = (lax.stop_gradient(first * second) * h / 3 * bend).sum(0)
        bent = bend + (h * missed).sum(0)
        added = (first * jnp.abs(values[:-1]) + second * jnp.abs(values[1:])).sum(0)
        after = at._replace(pushed=at.pushed + added + bent, bent=at.bent + bent)
        # Where little is added any more, each doubling of the time may cost a part of the total.
        share = h.sum() / (8 * at.elapsed * self.ladder.tick + tiny(h))
        terms = (h * block.sizes).sum(0) @ jnp.abs(self.columns)
        allowed = self.rtol * (added + share * at.pushed + _NEGLIGIBLE * terms) @ spread
        return after, lax.stop_gradient(bend @ spread / (allowed + tiny(h) ** 0.5)).max()

    def _with_spans(
        self, before: _Place, at: _Place, block: _Block, values: Array
    ) -> tuple[_Place, Array]:
        """A support function is convex, so on a straight line it is greatest at an end."""
        start, h = self.start, lax.stop_gradient(block.lengths[..., 0])
        first, second = self._halves(block)
        inner = lax.stop_gradient(second[..., 0]) > 0
        values, box = jnp.abs(values) @ start.spread, start.range(block.path)
        added = jnp.cumsum(first[..., 0] * values[:-1] + second[..., 0] * values[1:], 0)
        reach = (before.pushed + at.bent - before.bent) @ start.spread + jnp.pad(
            added, ((1, 0), (0, 0))
        )
        lower, upper = box.lower - reach, box.upper + reach
        bend, missed = self.of_start(block)
        bend = jnp.where(inner, h * h / 8 * bend + h / 8 * jnp.abs(jnp.diff(values, axis=0)), 0)
        slack = lax.stop_gradient((bend + missed) * (1 + summing_error(32, h.dtype)))
        slack += 2 * eps(h) * lax.stop_gradient(jnp.abs(at.bent) @ start.spread)
        seen = between(
            jnp.minimum(at.seen.lower, (jnp.minimum(lower[:-1], lower[1:]) - slack).min(0)),
            jnp.maximum(at.seen.upper, (jnp.maximum(upper[:-1], upper[1:]) + slack).max(0)),
        )
        width = jnp.maximum(at.seen.upper, upper.max(0)) - jnp.minimum(at.seen.lower, lower.min(0))
        allowed = self.rtol * (width / 2 + _NEGLIGIBLE * self.scales[self._bin(before)])
        roughness = lax.stop_gradient(bend.max(0) / (allowed + tiny(h) ** 0.5)).max()
        return at._replace(
            seen=seen, between_steps=jnp.maximum(at.between_steps, slack.max(0))
        ), roughness

    def _keep(self, kept: _Kept, block: _Block, values: Array, refused: Array) -> _Kept:
        first, second = self._halves(block)
        edge = jnp.zeros_like(first[:1])
        weights = jnp.concatenate([first, edge]) + jnp.concatenate([edge, second])
        added = jnp.where(refused, 0, weights * values)
        # One that was not taken is written over by the next block.
        count = jnp.where(refused, 0, (weights != 0).sum()).astype(jnp.int32)
        fits = kept.used + len(added) <= len(kept.generators)
        places = jnp.where(fits, kept.used, len(kept.generators)) + jnp.arange(len(added))
        return _Kept(
            kept.generators.at[places].set(added, mode="drop"),
            kept.used + count * fits,
            kept.boxed + jnp.where(fits, 0, jnp.abs(added).sum(0)),
        )


def _exponent(x: Array) -> Array:
    """The logarithm to base 2, rounded down."""
    return jnp.frexp(jnp.maximum(lax.stop_gradient(x), 0.5))[1] - 1
