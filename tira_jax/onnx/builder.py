"""Assembles a `Network` from operations on tensors.

A tensor that depends on the input is stored as a flat vector, and its shape is known only here.
So a reshape costs nothing, and a dense layer is `W @ x + b` whatever axes the exporter added.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .network import Apply, Dense, Layer, Network, Scale, Take


@dataclass(frozen=True)
class Tensor:
    """A value of the network, in C order. What does not depend on the input is a NumPy array."""

    slot: int
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, shape: Sequence[int]) -> Tensor:
        return replace(self, shape=np.empty(self.shape, bool).reshape(shape).shape)


Value = Tensor | np.ndarray

_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1, "max": -np.inf, "min": np.inf}


class Builder:
    def __init__(self, shapes: dict[str, tuple[int, ...]]) -> None:
        self._shapes = shapes
        self._input = Tensor(0, (sum(map(math.prod, shapes.values())),))
        self._steps: dict[int, tuple[Layer, tuple[int, ...]]] = {}

    def inputs(self) -> dict[str, Tensor]:
        """The named parts of the network's input."""
        places = self.positions([Tensor(0, shape) for shape in self._shapes.values()])
        return {k: self._take([self._input], x) for k, x in zip(self._shapes, places, strict=True)}

    def dense(self, x: Tensor, weight: np.ndarray, shape: tuple[int, ...]) -> Tensor:
        if weight.shape != (math.prod(shape), x.size):
            raise ValueError(f"its weights do not fit an input of shape {x.shape}")
        return self._emit(Dense(_parameter(weight), None), [x.slot], shape)

    def scale(self, x: Tensor, weight: np.ndarray) -> Tensor:
        flat = np.broadcast_to(weight, x.shape).ravel()
        return self._emit(Scale(_parameter(flat), None), [x.slot], x.shape)

    def add(self, a: Value, b: Value) -> Tensor:
        """A constant that is added to a layer without a bias becomes its bias."""
        x, other = (a, b) if isinstance(a, Tensor) else (b, a)
        if isinstance(x, Tensor) and isinstance(other, np.ndarray) and x.slot:
            layer, sources = self._steps[x.slot]
            shape = np.broadcast_shapes(x.shape, other.shape)
            lacks_bias = isinstance(layer, Dense | Scale) and layer.bias is None
            if lacks_bias and math.prod(shape) == x.size:
                bias = _parameter(np.broadcast_to(other, shape).ravel())
                return self._emit(replace(layer, bias=bias), sources, shape)
        return self.apply("add", a, b)

    def apply(self, name: str, *operands: Value | float) -> Tensor:
        """One of `FUNCTIONS`, with NumPy's broadcasting."""
        values = [x if isinstance(x, Tensor) else np.asarray(x) for x in operands]
        shape = np.broadcast_shapes(*(x.shape for x in values))
        inputs = [self._broadcast(x, shape) for x in values if isinstance(x, Tensor)]
        constants = tuple(None if isinstance(x, Tensor) else _static(x, shape) for x in values)
        if name in _NEUTRAL and constants == (None, _NEUTRAL[name]):
            return inputs[0]
        return self._emit(Apply(name, constants), [x.slot for x in inputs], shape)

    def positions(self, values: Sequence[Value]) -> list[np.ndarray]:
        """For each entry, its place when the values are laid end to end."""
        ends = np.cumsum([x.size for x in values])
        return [
            np.arange(end - x.size, end).reshape(x.shape)
            for x, end in zip(values, ends, strict=True)
        ]

    def take(self, values: Sequence[Value], positions: np.ndarray) -> Value:
        if not positions.size:
            return np.zeros(positions.shape)
        return self._take([self._tensor(x) for x in values if x.size], positions)

    def network(self, outputs: Sequence[Value]) -> Network:
        """The network that gives `outputs` end to end, without the layers that they do not need."""
        size = sum(x.size for x in outputs)
        last = self._take([self._tensor(x) for x in outputs if x.size], np.arange(size))
        needed = {0, last.slot}
        for slot, (_, sources) in reversed(self._steps.items()):
            needed.update(sources if slot in needed else ())
        renumbered = {slot: k for k, slot in enumerate(sorted(needed))}
        steps = [self._steps[slot] for slot in renumbered if slot]
        return Network(
            tuple(layer for layer, _ in steps),
            tuple(tuple(renumbered[slot] for slot in sources) for _, sources in steps),
            tuple(self._shapes.items()),
            size,
        )

    def _take(self, tensors: Sequence[Tensor], positions: np.ndarray) -> Tensor:
        indices = tuple(positions.ravel().tolist())
        if len(tensors) == 1 and indices == tuple(range(tensors[0].size)):
            return tensors[0].reshape(positions.shape)
        return self._emit(Take(indices), [x.slot for x in tensors], positions.shape)

    def _tensor(self, x: Value) -> Tensor:
        if isinstance(x, Tensor):
            return x
        return self._emit(Apply("constant", (None, _entries(x))), [self._input.slot], x.shape)

    def _broadcast(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        return self._take([x], np.broadcast_to(self.positions([x])[0], shape))

    def _emit(self, layer: Layer, sources: Sequence[int], shape: tuple[int, ...]) -> Tensor:
        slot = len(self._steps) + 1
        self._steps[slot] = layer, tuple(sources)
        return Tensor(slot, shape)


def _parameter(values: np.ndarray) -> Array:
    values = np.ascontiguousarray(values, np.float64)
    if not np.isfinite(values).all():
        raise ValueError("its weights hold NaN or infinity")
    return jnp.asarray(values)


def _entries(values: np.ndarray) -> tuple[float, ...]:
    values = values.astype(np.float64).ravel()
    if np.isnan(values).any():
        raise ValueError("one of its constants is NaN")
    return tuple(values.tolist())


def _static(values: np.ndarray, shape: tuple[int, ...]) -> float | tuple[float, ...]:
    entries = _entries(np.broadcast_to(values, shape))
    return entries[0] if len(set(entries)) == 1 else entries
