"""Join a plant and a controller, each traced once, into the programs that methods evaluate.

A plant's inputs are `t, x, p, u` and its parameters, and a controller's are `t, x` and its
parameters. In a sampled loop the control joins the state, as `z = (x, u)`: it stands still
between samples, and jumps at them.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..program.build import constant, variable
from ..program.graph import Node, Program
from ..program.reading.importer import inline
from ..program.reading.tracing import Recording, program_of


@lru_cache(maxsize=256)
def closed(plant: Recording, controller: Recording) -> Program:
    """`f(t, x, p, controller(x))`, with the plant's parameters and then the controller's."""
    t, x, p, _, *own = plant.variables()

    def outputs(inputs: Sequence[Node]) -> list[Node]:
        (u,) = controller.nodes([t, x, *inputs[3 + len(own) :]])
        return plant.nodes([t, x, p, u, *own])

    return program_of(outputs, (t, x, p, *own, *controller.variables()[2:]))


@lru_cache(maxsize=256)
def holding(plant: Recording, discrete: bool) -> Program:
    """The dynamics of `z` between two samples, with the plant's parameters."""
    t, x, p, u, *own = plant.variables()
    z = variable((x.size + u.size,), x.dtype)

    def outputs(_: Sequence[Node]) -> list[Node]:
        state, held = inline(_rows, z, stop=x.size), inline(_rows, z, start=x.size)
        control = inline(_as_control, held, shape=u.shape, dtype=u.dtype)
        (rate,) = plant.nodes([t, state, p, control, *own])
        return [inline(_joined, rate, held if discrete else constant(0, z.dtype, held.shape))]

    return program_of(outputs, (t, z, p, *own))


@lru_cache(maxsize=256)
def sampling(controller: Recording, held: int, inputs: int) -> Program:
    """The jump of `z` at a sample, with the controller's parameters."""
    t, x, *own = controller.variables()
    z, p = variable((x.size + held,), x.dtype), variable((inputs,), x.dtype)

    def outputs(_: Sequence[Node]) -> list[Node]:
        state = inline(_rows, z, stop=x.size)
        return [inline(_joined, state, *controller.nodes([t, state, *own]))]

    return program_of(outputs, (t, z, p, *own))


def _rows(z: Array, start: int | None = None, stop: int | None = None) -> Array:
    return z[start:stop]


def _as_control(held: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """A control that is an integer or a truth value is held as a float."""
    u = held if jnp.issubdtype(dtype, jnp.floating) else jnp.round(held)
    return u.astype(dtype).reshape(shape)


def _joined(x: Array, u: Array) -> Array:
    return jnp.concatenate([x, u.astype(x.dtype).ravel()])
