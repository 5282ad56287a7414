"""A user's function that is evaluated and not bounded, such as a growth function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from .tracing import Recording, record


class Frozen(eqx.Module):
    """What a function computed when it was traced, for arguments of fixed shapes.

    Compiled code is looked up by this, and so by what the function computes. By the function
    itself, it would be found again after a value that the function reads has changed.
    """

    recording: Recording = eqx.field(static=True)
    result: Any = eqx.field(static=True)
    parameters: list[Array]

    def __call__(self, *args: PyTree) -> PyTree:
        leaves = self.recording.evaluate([*jax.tree.leaves(args), *self.parameters])
        return jax.tree.unflatten(self.result, leaves)


def freeze(call: Callable[..., PyTree], shapes: tuple[PyTree, ...], function: PyTree) -> Frozen:
    """`call(shapes, function)` as a function of arrays of those shapes."""
    recording, inputs, outputs = record(call, shapes, function, bounded=False)
    parameters = [jnp.asarray(v) for v in inputs[len(jax.tree.leaves(shapes)) :]]
    return Frozen(recording, jax.tree.structure(outputs), parameters)
