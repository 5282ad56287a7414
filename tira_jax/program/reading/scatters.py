"""Scatters that neither copy nor add, written in terms of those that do."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ...jax_internals import ClosedJaxpr, Equation, call_jaxpr
from .. import build, indexing
from ..graph import Node
from . import expansions
from .expansions import Binary

_COMBINATIONS = {"scatter-mul": lax.mul, "scatter-max": lax.max, "scatter-min": lax.min}
_MOST_TURNS = 32
"""Updates that may collide are made one by one, and each adds a scatter to the program."""


def operation(eqn: Equation) -> str:
    """The name of a primitive, except that `.at[].apply` is told from `.at[].set`."""
    name = eqn.primitive.name
    applies = name == "scatter" and eqn.params["update_jaxpr"] is not None
    return "scatter-apply" if applies else name


def expansion(eqn: Equation, args: Sequence[Node]) -> Callable[..., Any] | None:
    """A function to import in place of the equation, if it is such a scatter."""
    name = operation(eqn)
    if name == "scatter-apply":
        return _apply
    if name not in _COMBINATIONS:
        return None
    combine, (operand, indices, updates) = _COMBINATIONS[name], args
    if (known := build.value_of(indices)) is None:
        return partial(_combine_in_turn, combine)
    places = indexing.destinations(operand.shape, known, updates.shape, eqn.params)
    table = indexing.grouped(places, operand.size).reshape(-1, *operand.shape)
    neutral = expansions.neutral(combine, operand.dtype)
    return lambda x, _, u, **__: combine(
        x, expansions.reduce(combine, jnp.append(u.ravel(), neutral)[table], axes=[0])
    )


def _turns(indices: Array, params: Mapping[str, Any]) -> Iterator[Binary] | None:
    """Plain scatters that between them make every update, and never two in one place."""
    count, mode = math.prod(indices.shape[:-1]), params["mode"]

    def scatter(places: Array, x: Array, updates: Array) -> Array:
        return lax.scatter(x, places, updates, params["dimension_numbers"], mode=mode)

    if params["unique_indices"] or count == 1:
        return iter([partial(scatter, indices)])
    if count > _MOST_TURNS or indexing.clips(params) or indices.dtype.kind == "u":
        return None
    # An update at -1 is dropped.
    mode, turns = "drop", np.arange(count).reshape(*indices.shape[:-1], 1)
    return (partial(scatter, jnp.where(turns == k, indices, -1)) for k in range(count))


def _combine_in_turn(
    combine: Binary, x: Array, indices: Array, updates: Array, **params: Any
) -> Array | None:
    if (turns := _turns(indices, params)) is None:
        return None
    for scatter in turns:
        x = combine(x, scatter(jnp.full_like(x, expansions.neutral(combine, x.dtype)), updates))
    return x


def _apply(x: Array, indices: Array, updates: Array, **params: Any) -> Array | None:
    if (turns := _turns(indices, params)) is None:
        return None
    update = partial(call_jaxpr, ClosedJaxpr(params["update_jaxpr"], params["update_consts"]))
    for scatter in turns:
        hit = scatter(jnp.zeros(x.shape, bool), jnp.ones(updates.shape, bool))
        (new,) = jax.vmap(update)(x.ravel(), scatter(x, updates).ravel())
        x = jnp.where(hit, new.reshape(x.shape), x)
    return x
