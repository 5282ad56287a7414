"""`f` on a box or on its faces, in a form from which further programs can be made and run."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import enclosing
from ..arithmetic.interval.bounds import choose
from ..arithmetic.interval.sine import with_fast_sine
from ..interval import Interval, between, lift
from ..program import build
from ..program.graph import Program
from ..program.lanes import in_lanes
from . import scalar_programs
from .clearance import can_enclose, lookout
from .coloured import for_each, table
from .dynamics import Dynamics
from .paths import swept
from .structure import structure

T = TypeVar("T")
Values = Interval | Array
_ARITHMETIC = in_lanes(with_fast_sine(enclosing))


class View:
    """`f` on the whole of a box, or at a point. Arrays of states may have lanes.

    `program` takes the time and some states, which are its `moving` inputs, and then `p` and the
    parameters. A program made from it has the same inputs.
    """

    on_faces = False

    def __init__(self, dynamics: Dynamics, p: Values) -> None:
        self.dynamics, self.p = dynamics, p
        self.program, self.scalar = self._program_for(dynamics.program)
        inputs = list(p) if self.scalar else [jax.tree.map(jnp.transpose, p)]
        self.fixed = [*inputs, *dynamics.parameters]
        self.moving = len(self.program.inputs) - len(self.fixed)

    def _program_for(self, program: Program) -> tuple[Program, bool]:
        scalar = scalar_programs.values(program)
        return scalar or program, scalar is not None

    def staged(self, program: Program) -> Callable[..., list[Interval]]:
        """A function of the time and the states. Each result has the shape `(entries, *lanes)`."""
        finish = program.stage(_ARITHMETIC, self.fixed)

        def evaluate(t: Values, *states: Values) -> list[Interval]:
            lanes = states[0].shape[1:]
            if self.scalar:
                inputs = [row for x in states for row in x]
            else:
                inputs = [jax.tree.map(jnp.transpose, x) for x in states]

            def entries_first(shape: tuple[int, ...], bound: Any) -> Array:
                return jnp.broadcast_to(bound, (*lanes, *shape)).reshape(*lanes, -1).T

            results = zip(program.outputs, finish([t, *inputs]), strict=True)
            return [
                between(*(entries_first(node.shape, bound) for bound in (y.lower, y.upper)))
                for node, y in ((node, lift(y)) for node, y in results)
            ]

        return evaluate

    def vector(self, program: Program) -> Callable[..., Interval]:
        """Like `staged`, for a program whose outputs are like those of `f`."""
        evaluate = self.staged(program)
        return lambda *inputs: jax.tree.map(lambda *rows: jnp.concatenate(rows), *evaluate(*inputs))

    def watch(self) -> Watch | None:
        """None if `f` has no feature."""
        return Watch(self) if lookout(self.program, self.moving) else None

    def ranges(self, t: Interval, x: Interval, pins: Interval | None) -> Interval | None:
        """The range of `f`, or on faces that of each component, if it has one."""
        if not can_enclose(self.program, self.moving):
            return None
        return self.vector(self.program)(t, x) if pins is None else self._on_faces(t, x, pins)

    def least(self, function: Callable[..., T], x: Values, pins: Values | None) -> T:
        """The least of `function(*states)` over the evaluations that make up this view. The
        states have a leading axis of samples."""
        return function(x)

    def _on_faces(self, t: Interval, x: Interval, pins: Interval) -> Interval:
        raise NotImplementedError("only a view of faces has pins")


class Faces(View):
    """Each `f[i]` with `x[i]` pinned to `pins[0, i]`, and then to `pins[1, i]`."""

    on_faces = True

    def _program_for(self, program: Program) -> tuple[Program, bool]:
        scalar = scalar_programs.faces(program)
        return scalar or _on_one_colour(program), scalar is not None

    def least(self, function: Callable[..., T], x: Values, pins: Values | None) -> T:
        if self.scalar:
            return function(x, jax.tree.map(lambda b: b.reshape(len(b), -1, *b.shape[3:]), pins))
        found = self._each_colour(lambda face: function(face, x), lift(x), lift(pins), axis=1)
        return jax.tree.map(lambda rows: rows.min(0), found)

    def _on_faces(self, t: Interval, x: Interval, pins: Interval) -> Interval:
        f = self.vector(self.program)
        if self.scalar:
            flat = jax.tree.map(lambda bound: bound.reshape(-1, *x.shape[1:]), pins)
            return jax.tree.map(lambda bound: bound.reshape(pins.shape), f(t, x, flat))
        colours = table(self.dynamics.structure.face_colours)
        found = self._each_colour(lambda face: f(t, face, x), x, pins, axis=0)
        own = 2 * colours + jnp.arange(2)[:, None]
        return found[own, jnp.arange(len(colours))]

    def _each_colour(
        self, function: Callable[[Interval], T], x: Interval, pins: Interval, axis: int
    ) -> T:
        """`function` of the lower face of each colour, and of the upper. `axis` counts states."""
        colours = self.dynamics.structure.face_colours
        own = table(colours).reshape(-1, *[1] * (x.ndim - axis - 1))

        def one(k: Array) -> T:
            side = jax.tree.map(lambda bound: jnp.take(bound, k % 2, axis), pins)
            return function(choose(own == k // 2, side, x))

        return for_each(one, 2 * (int(colours.max()) + 1), x.lower.size)


@lru_cache(maxsize=32)
def _on_one_colour(program: Program) -> Program:
    """`f` of a face and of the whole box, from which alone its mean fields are enclosed."""
    (t, x, *fixed), parts = program.inputs, structure(program)
    whole = build.variable(x.shape, x.dtype)
    shared = build.splice(parts.shared, [t, whole, *fixed])
    return Program((t, x, whole, *fixed), tuple(build.splice(parts.local, [t, x, *fixed, *shared])))


class Watch:
    """Looks for the features of `f` that a step meets, in one view."""

    def __init__(self, view: View) -> None:
        found = lookout(view.program, view.moving)
        assert found is not None
        self.view, self.lookout, self.operands = view, found, view.staged(found.program)

    def clearance(self, times: Array, x: Values, pins: Array | None = None) -> tuple[Array, Array]:
        """As `Lookout.clearance`, from the times and states of the four control points."""
        samples: Any = times, x, pins
        if self.lookout.needs_enclosure:
            samples = jax.tree.map(_with_hull, samples, is_leaf=lambda v: isinstance(v, Interval))

        def judge(*states: Values) -> tuple[Array, Array]:
            values = jax.vmap(self.operands)(samples[0], *states)
            return self.lookout.clearance(values, self.view.on_faces)

        clear, beyond = self.view.least(judge, *samples[1:])
        return clear.astype(times.dtype), beyond.astype(times.dtype)


def _with_hull(samples: Values) -> Interval:
    return jax.tree.map(
        lambda rows, row: jnp.append(rows, row[None], 0), lift(samples), swept(samples)
    )
