"""Check how a user's function is called, and what it returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..checks import accepts
from ..layout import Layout, Layouts, ShapeError

_Function = Callable[..., PyTree]


def as_state(output: PyTree, x: Array, layout: Layout, name: str) -> Array:
    """What the function `name` returned, as a vector like `x`."""
    if layout.tree is not None:
        output = layout.pack_exactly(output, f"What {name} returned")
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


def call_dynamics(name: str, layouts: Layouts, data: PyTree, f: _Function) -> Array:
    t, x, p, args = data
    if not accepts(f, 3 + len(args)):
        raise TypeError(
            f"{name} must have the signature {name}(t, x, p{', *args' if args else ''}), even if "
            f"it does not use them all. It takes {inspect.signature(f)}, and is called with "
            f"{3 + len(args)} arguments. Pass any further ones to reach as args=(...)."
        )
    return as_state(f(t, layouts.x.unpack(x), layouts.p.unpack(p), *args), x, layouts.x, name)


def call_controller(layouts: Layouts, data: tuple[Array, Array], controller: _Function) -> Array:
    (t, x), state = data, layouts.x.unpack(data[1])
    output = controller(state) if accepts(controller, 1) else controller(t, state)
    try:
        u = jnp.asarray(output)
    except (TypeError, ValueError) as error:
        raise TypeError(f"controller must return one array, not {output!r}.") from error
    if jnp.iscomplexobj(u):
        raise TypeError("controller must return real numbers.")
    return u.astype(x.dtype) if jnp.issubdtype(u.dtype, jnp.floating) else u


def call_plant(layouts: Layouts, data: PyTree, f: _Function) -> Array:
    t, x, p, u, args = data
    if not accepts(f, 4 + len(args)):
        raise TypeError(
            f"f must have the signature f(t, x, p, u{', *args' if args else ''}) in a ClosedLoop, "
            "where u is the control, even if it does not use them all."
        )
    try:
        output = f(t, layouts.x.unpack(x), layouts.p.unpack(p), u, *args)
    except (TypeError, ValueError, IndexError) as error:
        error.add_note(f"f was given the control u with the controller's shape, {u.shape}.")
        raise
    return as_state(output, x, layouts.x, "f")
