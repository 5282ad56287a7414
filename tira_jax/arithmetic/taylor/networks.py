"""Taylor models through the layers of a network.

As a radius, the error of a neuron grows by the absolute weights of every later layer. As a
variable `w` of its own it passes through their signed product, which is far smaller.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ...program.analysis.layers import hidden_layers
from ...program.graph import Node, Program
from .arithmetic import is_model, modelling
from .model import TaylorArray, TaylorValue, as_model, upward
from .space import Space

_MOST_NEURONS = 512
"""Each such variable adds a term to every model, so further neurons keep a radius."""


def staged_model(
    program: Program, space: Space, last: Sequence[TaylorValue]
) -> Callable[[Sequence[TaylorValue]], TaylorArray]:
    """`program.stage` on models, for a program of `(t, x, p, ...)` with one output."""
    # The error of the last hidden layer meets one matrix only, so it gains nothing.
    places, size = {}, space.size
    for node in hidden_layers(program, program.inputs[1:3])[:-1]:
        if size + node.size <= space.size + _MOST_NEURONS:
            places[node], size = size, size + node.size
    wide = replace(space, errors=space.errors + size - space.size)

    def widened(x: TaylorValue) -> TaylorValue:
        if not isinstance(x, TaylorArray) or not places:
            return x
        pads = [(0, 0)] * len(x.shape) + [(0, size - space.size), (0, 0)]
        return TaylorArray(jnp.pad(x.terms, pads), x.radius, wide)

    def with_error_variables(node: Node, *args: TaylorValue) -> TaylorValue:
        x = modelling(node, *args)
        if node not in places or not is_model(x):
            return x
        own = np.zeros((node.size, size, space.times), bool)
        own[np.arange(node.size), places[node] + np.arange(node.size), 0] = True
        finite = jnp.isfinite(x.radius)
        moved = jnp.where(finite, x.radius, 0)[..., None, None]
        terms = jnp.where(own.reshape(x.terms.shape), moved, x.terms)
        return TaylorArray(terms, jnp.where(finite, 0, x.radius), wide)

    finish = program.stage(with_error_variables, list(map(widened, last)))

    def evaluate(first: Sequence[TaylorValue]) -> TaylorArray:
        y = as_model(finish(list(map(widened, first)))[0], wide)
        if not places:
            return y
        # These errors vary in time, so they must be a radius again before they are integrated.
        named = jnp.abs(y.terms[..., space.size :, :]).sum((-2, -1))
        return TaylorArray(y.terms[..., : space.size, :], upward(y.radius + named, wide), space)

    return evaluate
