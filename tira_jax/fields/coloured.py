"""Evaluate a large system's faces and Jacobian with one pass of `f` for each colour."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval import enclosing
from ..arithmetic.interval.bounds import choose
from ..arithmetic.interval.sine import with_fast_sine
from ..interval import Interval, between, lift
from ..program.analysis.derivative import tangent_program
from ..program.graph import Arithmetic, Program
from .structure import Structure

_ENTRIES_AT_ONCE = 2**15
_ENCLOSING = with_fast_sine(enclosing)


def table(array: np.ndarray) -> Array:
    """A large constant, hidden from XLA, which is very slow to fold expressions in one."""
    return lax.optimization_barrier(jnp.asarray(array))


def for_each(function: Callable[[Array], Any], count: int, size: int) -> Any:
    """`vmap` over `range(count)`, in pieces if arrays of `size` entries each would be too many."""
    width = max(1, min(count, _ENTRIES_AT_ONCE // size))
    if width == count:
        return jax.vmap(function)(jnp.arange(count))
    if width == 1:
        return lax.map(function, jnp.arange(count))
    indices = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    stacked = lax.map(jax.vmap(function), indices)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], stacked)


def by_colour(function: Callable[[Array], Array], colours: np.ndarray) -> Array:
    """Entry `i` of `function(colours[i])`, for every `i`."""
    count, n, own = int(colours.max()) + 1, len(colours), table(colours)
    width = max(1, min(count, _ENTRIES_AT_ONCE // n))

    def fill(total: Array, first: Array) -> tuple[Array, None]:
        if width == 1:
            return jnp.where(own == first, function(first), total), None
        group = first + jnp.arange(width)
        values = jax.vmap(function)(jnp.minimum(group, count - 1))
        return total + jnp.where(own == group[:, None], values, 0).sum(0), None

    dtype = jax.eval_shape(function, jnp.int32(0)).dtype
    return lax.scan(fill, jnp.zeros(n, dtype), jnp.arange(0, count, width, dtype=np.int32))[0]


@lru_cache(maxsize=64)
def _with_first(program: Program, positions: tuple[int, ...]) -> Program:
    first = [program.inputs[k] for k in positions]
    return Program((*first, *(x for x in program.inputs if x not in first)), program.outputs)


class Coloured(NamedTuple):
    """A large system at one time and on one box, with its mean fields enclosed."""

    structure: Structure
    inputs: list[Any]
    """Those of `structure.local`."""
    arithmetic: Arithmetic

    @classmethod
    def on(
        cls, structure: Structure, inputs: Sequence[Any], arithmetic: Arithmetic = _ENCLOSING
    ) -> Coloured:
        return cls(structure, [*inputs, *structure.shared.evaluate(arithmetic, inputs)], arithmetic)

    def function_of(self, *positions: int) -> Callable[..., Interval]:
        """The enclosure of `f` as a function of some inputs: 1 is `x`, and 2 is `p`."""
        rest = [x for k, x in enumerate(self.inputs) if k not in positions]
        finish = _with_first(self.structure.local, positions).stage(self.arithmetic, rest)
        return lambda *values: lift(jax.tree.map(jnp.asarray, finish(values)[0]))

    def faces(self, pins: Array | Interval) -> Array:
        """The least `f[i]` where `x[i] = pins[0, i]`, and the greatest where it is `pins[1, i]`."""
        f, x, colours = self.function_of(1), self.inputs[1], self.structure.face_colours
        own = table(colours)

        def on_face(pin: Array | Interval, colour: Array) -> Interval:
            return f(choose(own == colour, lift(pin), x))

        lower = by_colour(lambda colour: on_face(pins[0], colour).lower, colours)
        return jnp.stack([lower, by_colour(lambda colour: on_face(pins[1], colour).upper, colours)])

    def slopes(self) -> Interval:
        """Bounds on the Jacobian in the structure's layout, with the mean fields held."""
        layout = self.structure.layout
        slopes = layered_slopes(self.structure.local, self.inputs, layout.colours)
        return choose(table(layout.columns) >= 0, slopes, between(0.0, 0.0))


def layered_slopes(program: Program, inputs: Sequence[Any], colours: np.ndarray) -> Interval:
    """For each colour, bounds on the derivative along all the states and inputs of that colour."""
    finish = tangent_program(program, (1, 2)).stage(_ENCLOSING, inputs)
    x, own = program.inputs[1], table(colours)

    def layer(colour: Array) -> Interval:
        direction = (own == colour).astype(x.dtype)
        return lift(
            jax.tree.map(jnp.asarray, finish([direction[: x.size], direction[x.size :]])[0])
        )

    return for_each(layer, max(int(colours.max()) + 1, 1), x.size)
