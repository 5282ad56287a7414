"""Check how a user's function is called, and what it returns."""

from __future__ import annotations

import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..checks import accepts


class ShapeError(ValueError):
    """A function does not fit the shapes of `x` and `p`."""


def as_state(output: Any, x: Array, name: str) -> Array:
    """What the function `name` returned, as a vector like `x`."""
    try:
        value = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        raise ShapeError(
            f"{name} returned {jax.tree.map(jnp.shape, output)} as shapes, which is not one "
            "vector. Return an array, or a list of scalars, with one entry for each state."
        ) from error
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} must return real numbers. Split a complex state into two real ones."
        )
    if value.shape != x.shape and not (value.shape == () and x.shape == (1,)):
        raise ShapeError(
            f"{name} returned shape {value.shape} for a state of shape {x.shape}. Return a flat "
            "vector with one entry for each state, or give an x0 of the right length."
        )
    return value.astype(x.dtype).reshape(x.shape)


def call_dynamics(name: str, data: Any, f: Any) -> Array:
    t, x, p, args = data
    if not accepts(f, 3 + len(args)):
        raise TypeError(
            f"{name} must have the signature {name}(t, x, p{', *args' if args else ''}), even if "
            f"it does not use them all. It takes {inspect.signature(f)}, and is called with "
            f"{3 + len(args)} arguments. Pass any further ones to reach as args=(...)."
        )
    return as_state(f(t, x, p, *args), x, name)


def call_controller(data: tuple[Array, Array], controller: Any) -> Array:
    t, x = data
    output = controller(x) if accepts(controller, 1) else controller(t, x)
    try:
        u = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        raise TypeError(f"controller must return one array, not {output!r}.") from error
    if jnp.iscomplexobj(u):
        raise TypeError("controller must return real numbers.")
    return u.astype(x.dtype) if jnp.issubdtype(u.dtype, jnp.floating) else u


def call_plant(data: Any, f: Any) -> Array:
    t, x, p, u, args = data
    if not accepts(f, 4 + len(args)):
        raise TypeError(
            f"f must have the signature f(t, x, p, u{', *args' if args else ''}) in a ClosedLoop, "
            "where u is the control, even if it does not use them all."
        )
    try:
        output = f(t, x, p, u, *args)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"f was given the control u with the controller's shape, {u.shape}.")
        raise
    return as_state(output, x, "f")
