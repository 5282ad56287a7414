"""How much of a step is free of the features of `f`.

A feature is a kink, a jump, a pole or a pulse: a place where `f` can change between a solver's
stages unseen. Each has an argument, such as `x[0] - 1` in `abs(x[0] - 1)`. A rule here gives two
parts of the step: one that stays clear of the feature, and one that just passes it.

Each bound of each feature's argument moves along some path during a step. Its range comes from an
enclosure over all that the step sweeps. Where the argument is affine, its values at the control
points of the step's cubic already span that range.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import enclosing
from ..autodiff.rows import largest_row
from ..interval import Interval, lift
from ..program.analysis.features import Feature, Kind, features, operands
from ..program.custom import UnsupportedOperationError
from ..program.graph import Node, Program
from .paths import first_tangent, least, most

_BENDS = 16
"""An enclosure cannot tell that `x[0] ** 2 - x[1] ** 2` stays small while both move. The parts of
an argument are smooth once they are clear themselves, so it is not taken to stray further from its
chord than so many times what the control points show."""
_BLUR = 4
"""In units of `eps`: two moving values that are so near are a tie, and not a crossing."""
_LEAST_GAP = 2.0**-10, 2.0**-14
"""In float32 and float64, as a part of a step: how far before a switch the next try ends, at least.
A long step must not start or end on it, where rounding may put a stage on the wrong side."""
_TANGENT_DOUBT = 1 / 64
"""As a part of the way: how far a switch may be from where the tangent meets it."""


class _Group(NamedTuple):
    """Features that are judged together."""

    kind: Kind
    extreme: bool
    straight: bool
    may_tie: bool
    timed: bool
    """Whether they depend on no state."""
    knots: Node | None


class Lookout(NamedTuple):
    """`program` has the inputs of the one that it came from, and the operands as its outputs."""

    program: Program
    groups: dict[_Group, list[Feature]]

    @property
    def needs_enclosure(self) -> bool:
        return not all(group.straight for group in self.groups)

    @property
    def knots(self) -> int:
        return sum(group.knots.size for group in self.groups if group.knots)

    def clearance(self, values: Sequence[Interval], faces: bool) -> tuple[Array, Array]:
        """A part of the step that is free of features, and one that passes the first of them.

        `values` has the shape `(samples, entries, *lanes)` for each operand. The samples are
        the four control points and then, if it is needed, all that the step sweeps.
        """
        known = dict(zip(self.program.outputs, values, strict=True))

        def joined(nodes: Sequence[Node | None]) -> Interval:
            parts = (known[node] for node in nodes if node)
            return jax.tree.map(lambda *rows: jnp.concatenate(rows, 1), *parts)

        found = []
        for group, members in self.groups.items():
            argument = joined([f.argument for f in members])
            path = _Path.of(argument, group)
            if group.knots:
                found.append(_between_knots(path, known[group.knots][0]))
            elif group.kind in (Kind.KINK, Kind.JUMP):
                level = _Path.of(joined([f.level for f in members]), group)
                level = level if group.extreme and faces else level.swapped()
                found.append(_beside_level(path.minus(level, group), group))
            else:
                found.append(_RULES[group.kind](path, argument))
        clear, beyond = (
            -largest_row(-jnp.concatenate(parts)) for parts in zip(*found, strict=True)
        )
        return clear, beyond


@lru_cache(maxsize=256)
def lookout(program: Program, moving: int) -> Lookout | None:
    """For a program whose first `moving` inputs are the time and then states."""
    found = features(program, frozenset(program.inputs[:moving]))
    if not can_enclose(Program(program.inputs, operands(found)), moving):
        found = [f for f in found if can_enclose(Program(program.inputs, operands([f])), moving)]
    watched = Program(program.inputs, operands(found))
    of_state, groups = watched.downstream(program.inputs[1:moving]), defaultdict(list)
    for f in found:
        timed, knots = of_state.isdisjoint(operands([f])), f.level if f.kind is Kind.TABLE else None
        groups[
            _Group(f.kind, f.extreme, f.straight, f.may_tie, timed and not f.straight, knots)
        ].append(f)
    return Lookout(watched, dict(groups)) if found else None


@lru_cache(maxsize=256)
def can_enclose(program: Program, moving: int) -> bool:
    def attempt(*values: Array) -> list[Interval]:
        return program.evaluate(enclosing, [*map(lift, values[:moving]), *values[moving:]])

    try:
        jax.eval_shape(attempt, *(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in program.inputs))
    except UnsupportedOperationError:
        return False
    return True


class _Path(NamedTuple):
    """The lower bounds of some arguments and then the upper ones, during a step."""

    points: Array
    low: Array
    high: Array
    size: Array
    """Of the terms, for the rounding."""

    @staticmethod
    def of(values: Interval, group: _Group) -> _Path:
        points = jnp.concatenate([values.lower[:4], values.upper[:4]], 1)
        path = _Path(points, least(points), most(points), least(jnp.abs(points)))
        if group.straight:
            return path
        # A bound that retreats unseen only makes the enclosure of `f` narrower than assumed.
        count = values.shape[1]
        low = jnp.concatenate([values.lower[4], path.low[count:]])
        high = jnp.concatenate([path.high[:count], values.upper[4]])
        return path._within(jnp.fmin(low, path.low), jnp.fmax(high, path.high), group)

    def swapped(self) -> _Path:
        """With the upper bounds first, as they enter a difference."""
        half = len(self.low) // 2
        return _Path(jnp.roll(self.points, half, 1), *(jnp.roll(x, half, 0) for x in self[1:]))

    def minus(self, other: _Path, group: _Group) -> _Path:
        points = self.points - other.points
        path = _Path(points, least(points), most(points), self.size + other.size)
        if group.straight:
            return path
        return path._within(self.low - other.high, self.high - other.low, group)

    def _within(self, low: Array, high: Array, group: _Group) -> _Path:
        if not group.timed and group.kind not in (Kind.PEAK, Kind.OPAQUE):
            low = jnp.fmax(low, self.low - _BENDS * self.bend)
            high = jnp.fmin(high, self.high + _BENDS * self.bend)
        return self._replace(low=low, high=high)

    @property
    def bend(self) -> Array:
        """How far the inner control points are from the chord."""
        a, b, c, d = self.points
        return jnp.maximum(jnp.abs(b - (2 * a + d) / 3), jnp.abs(c - (a + 2 * d) / 3))

    def share(self, down: Array | float, up: Array | float) -> Array:
        """The part of the step in which it falls by at most `down` and rises by at most `up`."""
        fall, rise = self.points[0] - self.low, self.high - self.points[0]
        return jnp.minimum(
            jnp.where(fall > 0, down / fall, jnp.inf), jnp.where(rise > 0, up / rise, jnp.inf)
        )


def _switching(path: _Path, crosses: Array, down: Array, up: Array) -> tuple[Array, Array]:
    """Aim just before a switch that lies `down` or `up` from the start, and just after it."""
    gap = _LEAST_GAP[path.low.dtype.itemsize > 4]
    doubt = jnp.clip(3 * path.bend / (path.high - path.low), gap, 0.5)
    # Past a jump in its own speed the chord is far off, but the tangent at the start is not.
    speed = first_tangent(path.points)
    ahead = jnp.where(speed < 0, down, up) / jnp.abs(speed)
    tangent = (doubt > _TANGENT_DOUBT) & (ahead < 1)
    share = jnp.where(tangent, ahead, path.share(down, up))
    doubt = jnp.where(tangent, _TANGENT_DOUBT, doubt)
    before = jnp.where(share * (1 - doubt) < 1 - gap, share * (1 - doubt), 1 - gap)
    return jnp.where(crosses, before, jnp.inf), jnp.where(crosses, share * (1 + doubt), jnp.inf)


def _beside_level(path: _Path, group: _Group) -> tuple[Array, Array]:
    start, blur = path.points[0], _BLUR * jnp.finfo(path.size.dtype).eps * path.size * group.may_tie
    if group.kind is Kind.JUMP:
        crosses = (path.low <= 0) & (path.high >= 0) & (path.high - path.low > 2 * blur)
    else:
        crosses = (path.low < -blur) & (path.high > blur)
    down, up = jnp.where(start < 0, jnp.inf, start), jnp.where(start > 0, jnp.inf, -start)
    return _switching(path, crosses, down, up)


def _between_steps(path: _Path, _: Interval) -> tuple[Array, Array]:
    start = path.points[0]
    crosses = (jnp.ceil(path.low) <= path.high) & (path.high > path.low)
    return _switching(path, crosses, start - jnp.floor(start), jnp.ceil(start) - start)


def _between_knots(path: _Path, knots: Interval) -> tuple[Array, Array]:
    start = path.points[0]

    def neighbours(knots: Array, x: Array) -> tuple[Array, Array]:
        padded = jnp.pad(knots, 1, constant_values=(-jnp.inf, jnp.inf))
        return padded[jnp.searchsorted(knots, x)], padded[jnp.searchsorted(knots, x, "right") + 1]

    find = jax.vmap(neighbours, -1, -1) if start.ndim > 1 else neighbours
    below, above = jax.vmap(find, (0, None))(jnp.stack([knots.lower, knots.upper]), start)
    below, above = jnp.maximum(*below), jnp.minimum(*above)
    crosses = (path.low < below) | (path.high > above)
    return _switching(path, crosses, start - below, above - start)


def _smoothly(share: Array) -> tuple[Array, Array]:
    """A smooth feature has no point to cross. Aim a fifth short, so that the next try is good."""
    share = jnp.where(share < 1, 0.8 * share, jnp.where(jnp.isnan(share), jnp.inf, share))
    return share, share


def _wave(path: _Path, values: Interval) -> tuple[Array, Array]:
    """A sine is resolved while its argument moves by at most 2 radians in a step."""
    # An interval that holds a whole turn has the same range wherever it is.
    full = least(values.width) > 2 * math.pi
    return _smoothly(jnp.where(jnp.concatenate([full, full]), jnp.inf, 2 / (path.high - path.low)))


def _tail(path: _Path, _: Interval) -> tuple[Array, Array]:
    """The argument may move by 1 near zero, where the function turns, and by more far from it."""
    return _smoothly((1 + jnp.abs(path.points[0]) / 3) / (path.high - path.low))


def _pole(path: _Path, _: Interval) -> tuple[Array, Array]:
    """The distance to the pole may at most halve, or double."""
    start = path.points[0]
    return _smoothly(path.share(jnp.maximum(start / 2, -start), jnp.maximum(start, -start / 2)))


def _peak(path: _Path, _: Interval) -> tuple[Array, Array]:
    """Halve a step on which the value may be far larger than at its ends."""
    # Of the control points, only the ends are sure to be stages of the solver.
    seen = jnp.maximum(jnp.abs(path.points[0]), jnp.abs(path.points[3]))
    return _smoothly(jnp.where(jnp.maximum(-path.low, path.high) > 4 * seen, 0.5, jnp.inf))


def _opaque(path: _Path, _: Interval) -> tuple[Array, Array]:
    """For a loop or a user's rule, whose inside is not known: judge by its value alone."""
    a, b, c, d = path.points
    # Some overestimation is the enclosure's own, and no shorter step would end it.
    moved, slight = jnp.abs(d - a), jnp.abs(a) / 1024
    hidden = path.high - path.low > 4 * moved + slight
    # A solver's estimate can vanish across a kink. One in the middle of the step bends the path,
    # and one near an end bends it unevenly.
    kinked = jnp.maximum(8 * path.bend, 64 * jnp.abs(d - a - 3 * (c - b))) > moved + 8 * slight
    return _smoothly(jnp.where(hidden | kinked, 0.5, jnp.inf))


_RULES: dict[Kind, Callable[[_Path, Interval], tuple[Array, Array]]] = {
    Kind.STAIRS: _between_steps,
    Kind.WAVE: _wave,
    Kind.TAIL: _tail,
    Kind.POLE: _pole,
    Kind.PEAK: _peak,
    Kind.OPAQUE: _opaque,
}
