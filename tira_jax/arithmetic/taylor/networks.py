"""Taylor models through the layers of a network.

As a radius, the error of a neuron grows by the absolute weights of every later layer. As a
variable `w` of its own it passes through their signed product, which is far smaller.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...fusion import once
from ...program.analysis.layers import hidden_layers, layered_nodes
from ...program.build import number
from ...program.graph import Node, Program
from ..rounded import rounded
from ..rounded.outward import summing_error
from . import model, neurons
from .arithmetic import is_model, modelling
from .model import TaylorArray, TaylorValue, as_model, dot, tiny, upward
from .space import Space

_MOST_NEURONS = 512
"""Each such variable adds a term to every later model, so further neurons keep a radius."""


def staged_model(
    program: Program, space: Space, last: Sequence[TaylorValue], links: Array | None = None
) -> Callable[[Sequence[TaylorValue]], TaylorArray]:
    """`program.stage` on models, for a program of `(t, x, p, ...)` with one output.

    With the `links` of a set at an instant, the result holds only for the errors of that set.
    """
    finish = program.stage(Layers(program, space, links), last)
    return lambda first: _in_space(as_model(finish(first)[0], space), space)


class Layers:
    """An arithmetic. A model has the variables of all the neurons that come before it."""

    def __init__(self, program: Program, space: Space, links: Array | None) -> None:
        hidden, self.places, size = hidden_layers(program, program.inputs[1:3]), {}, space.size
        # The error of the last hidden layer meets one matrix only, so it gains nothing.
        for node in hidden[:-1]:
            if size + node.size <= space.size + _MOST_NEURONS:
                self.places[node], size = size, size + node.size
        self.layered = layered_nodes(program, program.inputs[1:3]) if hidden else frozenset()
        self.links = links

    def __call__(self, node: Node, *args: Any) -> Any:
        if node not in self.layered or not any(map(is_model, args)):
            return modelling(node, *_alike(args))
        for rule in (self._activated, self._dense):
            if (found := rule(node, *args)) is not None:
                return found
        return modelling(node, *_alike(list(map(self._named, node.args, args))))

    def _activated(self, node: Node, *args: Any) -> TaylorArray | None:
        """For the activations that have a rule of their own."""
        numbers = [number(arg) for arg in node.args]
        place = int(numbers[0] == 0)
        rectifies = node.op == "max" and 0 in numbers
        if not (rectifies or node.op in ("tanh", "logistic")):
            return None
        x = args[place]
        if x.shape != node.shape or not (rectifies or x.space.order <= neurons.HIGHEST_DEGREE):
            return None
        given = neurons.Inputs.of(x, self.links)
        y = neurons.rectified(given) if rectifies else neurons.squashed(given, node.op != "tanh")
        ranges = (given.values if k == place else arg for k, arg in enumerate(args))
        return model.tighter(y, rounded(node, *ranges))

    def _dense(self, node: Node, *args: Any) -> TaylorArray | None:
        """A matrix times a layer, whose errors then need no product of their own."""
        if node.op != "dot_general" or is_model(args[0]) == is_model(args[1]):
            return None
        side = int(is_model(args[1]))
        x, weights, (axes, batch) = args[side], args[1 - side], node.params["dimension_numbers"]
        plain = (len(x.shape), weights.ndim, len(axes[0]), len(batch[0])) == (1, 2, 1, 0)
        if node.args[side] not in self.places or not plain:
            return None
        center, radius = (a if axes[1 - side][0] else a.T for a in model.split(weights))
        x = once(x)
        finite, count = jnp.isfinite(x.radius), len(x.radius)
        named = once(jnp.where(finite, x.radius, 0))
        doubt = radius + summing_error(count, x.dtype) * jnp.abs(center) + tiny(x)
        error = jnp.where(finite.all(), dot(doubt, x.size + named), jnp.inf)
        terms = jnp.tensordot(center, x.terms, 1, precision="highest")
        y = TaylorArray(terms, upward(error, x.space, count), x.space)
        return once(_extended(y, self.places[node.args[side]], once(center * named)))

    def _named(self, node: Node, x: Any) -> Any:
        """A layer with its errors as variables. Any other value is left as it is."""
        if node not in self.places or not is_model(x):
            return x
        finite = jnp.isfinite(x.radius)
        own = np.eye(node.size, dtype=bool).reshape(*node.shape, -1)
        errors = jnp.where(own & finite[..., None], x.radius[..., None], 0)
        rest = replace(x, radius=jnp.where(finite, 0, x.radius))
        return _extended(rest, self.places[node], errors)


def _padded(x: TaylorArray, size: int) -> TaylorArray:
    pads = [(0, 0)] * len(x.shape) + [(0, size - x.space.size), (0, 0)]
    space = replace(x.space, errors=x.space.errors + size - x.space.size)
    return x if space == x.space else TaylorArray(jnp.pad(x.terms, pads), x.radius, space)


def _extended(x: TaylorArray, place: int, coefficients: Array) -> TaylorArray:
    """With further variables from this place on."""
    x, pads = _padded(x, place), [(0, 0)] * (len(x.shape) + 1) + [(0, x.space.times - 1)]
    terms = jnp.concatenate([x.terms, jnp.pad(coefficients[..., None], pads)], -2)
    space = replace(x.space, errors=x.space.errors + coefficients.shape[-1])
    return TaylorArray(terms, x.radius, space)


def _alike(values: Sequence[Any]) -> list[Any]:
    size = max((x.space.size for x in values if is_model(x)), default=0)
    return [_padded(x, size) if is_model(x) else x for x in values]


def _in_space(y: TaylorArray, space: Space) -> TaylorArray:
    """The errors of neurons vary in time, so they must be a radius before they are integrated."""
    if y.space == space:
        return y
    named = jnp.abs(y.terms[..., space.size :, :]).sum((-2, -1))
    return TaylorArray(y.terms[..., : space.size, :], upward(y.radius + named, y.space), space)
