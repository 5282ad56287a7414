"""Any optax optimiser, as steps that stay in the unit cube."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree

Loss = Callable[[Array], Array]


class Descent(NamedTuple):
    start: PyTree
    """The optimiser's first state."""
    step: Callable[[Array, Any, Array, Array, Loss], tuple[Array, Any]]
    """From a point, the state, the loss there, its gradient, and the loss as a function for line
    searches: the next point and state."""


def on_unit_cube(optimiser: optax.GradientTransformation, origin: Array) -> Descent:
    """Raises `TypeError` if the optimiser needs more than a loss and its gradient."""
    try:
        descent = _descent(optax.with_extra_args_support(optimiser), origin)
        jax.eval_shape(lambda: descent.step(origin, descent.start, origin.sum(), origin, jnp.sum))
    except (AttributeError, TypeError, ValueError) as error:
        raise TypeError(
            f"This optimiser cannot take a step from a loss and its gradient on one vector "
            f"({error}). Use one that can, such as optax.adam(0.1) or optax.lbfgs()."
        ) from error
    return descent


def _descent(optimiser: optax.GradientTransformationExtraArgs, origin: Array) -> Descent:
    def wide(x: Array) -> Array:
        """Line searches keep their numbers in JAX's default float, whatever that of the point."""
        return x.astype(float)

    # `optax.lookahead` moves a pair of points, a fast and a slow one. The slow one is kept here.
    pair = optax.LookaheadParams.init_synced(wide(origin))
    paired = _looks_ahead(jax.eval_shape(optimiser.init, pair))

    def step(point: Array, state: PyTree, value: Array, gradient: Array, loss: Loss) -> Any:
        own, slow = state
        points: Any = optax.LookaheadParams(wide(point), slow) if paired else wide(point)
        updates, own = optimiser.update(
            wide(gradient), own, points, value=wide(value), grad=wide(gradient),
            value_fn=lambda z: wide(loss(z.astype(point.dtype))),
        )  # fmt: skip
        moved = jax.tree.map(lambda z, change: jnp.clip(z + change, 0, 1), points, updates)
        fast, slow = moved if paired else (moved, None)
        return fast.astype(point.dtype), (own, slow)

    start = (optimiser.init(pair), pair.slow) if paired else (optimiser.init(pair.fast), None)
    return Descent(start, step)


def _looks_ahead(state: PyTree) -> bool:
    def is_lookahead(part: object) -> bool:
        return isinstance(part, optax.LookaheadState)

    return any(map(is_lookahead, jax.tree.leaves(state, is_lookahead)))
