"""`jacobian_bounds`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..checks import accepts
from ..fields.dynamics import Dynamics, Time
from ..interval import Interval, as_interval, between, lift
from ..layout import Layouts
from ..limits import require_memory
from ..program.reading.frozen import Frozen, freeze
from ..settings import usual_promotion
from .reading import read_system, time_dtype
from .system import AbstractSystem, interval_pair

GivenBounds = tuple[Interval, Interval | None] | Frozen
"""A user's `(Jx, Jp)`, or their function of boxes that returns those."""


@usual_promotion()
def jacobian_bounds(
    system: AbstractSystem, t: Time, x: PyTree, p: PyTree = None, *, args: tuple[PyTree, ...] = ()
) -> tuple[Interval, Interval]:
    """Bounds `(Jx, Jp)` on the slopes of `f`, over all times, states and inputs in the boxes.

    A kink contributes the slopes on both its sides, and a possible jump or pole makes the
    entry the whole line. If the system was given bounds of its own, those are returned.
    `x` and `p` may have leading batch axes, which `Jx` and `Jp` then have too.
    """
    (x, p, batch, layouts, _), dynamics, _ = read_system(system, x, p, args, False, "x")
    count, rows, columns = math.prod(batch), x.shape[-1], x.shape[-1] + p.shape[-1]
    require_memory(
        2 * count * rows * columns * x.dtype.itemsize,
        f"Bounds on {count:,} x {rows:,} x {columns:,} slopes",
        "Pass fewer boxes or states. reach needs no dense Jacobian for a sparse system",
    )
    exact, span = not isinstance(t, Interval), as_interval(t, "t")
    if span.ndim:
        raise ValueError(f"t must be one time or one Interval of times, not of shape {span.shape}.")
    span = jax.tree.map(lambda bound: bound.astype(time_dtype(system, x.dtype)), span)
    x, p = jax.tree.map(lambda bound: jnp.broadcast_to(bound, (*batch, bound.shape[-1])), (x, p))
    both = _bounds(
        dynamics, read_given_bounds(system, x, p, layouts), span.lower if exact else span, x, p
    )
    return both[..., : dynamics.n], both[..., dynamics.n :]


@eqx.filter_jit
def _bounds(
    dynamics: Dynamics, given: GivenBounds | None, t: Time, x: Interval, p: Interval
) -> Interval:
    def one(x: Interval, p: Interval) -> Interval:
        return dynamics.jacobian(p)(t, x) if given is None else given_jacobian(given, t, x, p)

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(x, p)


def read_given_bounds(
    system: AbstractSystem, x: Interval, p: Interval, layouts: Layouts
) -> GivenBounds | None:
    """The system's own Jacobian bounds. A function is taken as what it computes now."""
    given = system.jacobian_bounds
    if not callable(given):
        return given
    time = jax.ShapeDtypeStruct((), time_dtype(system, x.dtype))
    shapes = time, *(jax.ShapeDtypeStruct(box.shape[-1:], x.dtype) for box in (x, p))
    return freeze(
        partial(_call_given, layouts), tuple(between(shape, shape) for shape in shapes), given
    )


def _call_given(
    layouts: Layouts, boxes: tuple[Interval, ...], given: Callable[..., PyTree]
) -> tuple[Interval, Interval | None]:
    if not accepts(given, 3):
        raise TypeError(
            "jacobian_bounds must be a pair (Jx, Jp), or a function (t, x, p) of three boxes."
        )
    return interval_pair(given(boxes[0], layouts.x.unpack(boxes[1]), layouts.p.unpack(boxes[2])))


def given_jacobian(given: GivenBounds, t: Time, x: Interval, p: Interval) -> Interval:
    """The user's bounds on `[Jx Jp]` over these boxes."""
    pair: Any = given(lift(t), x, p) if callable(given) else given
    return side_by_side(pair, len(x), len(p), x.dtype, "J")


def side_by_side(
    pair: tuple[Interval, Interval | None], n: int, m: int, dtype: np.dtype, symbol: str
) -> Interval:
    """Bounds on a matrix for the state and one for the input as one matrix, shapes checked."""
    for_x, for_p = pair
    if m == 0 and (for_p is None or for_p.lower.size == 0):
        for_p = lift(jnp.zeros((n, 0)))
    for name, box, shape in zip("xp", (for_x, for_p), ((n, n), (n, m)), strict=True):
        if box is None or box.shape != shape:
            found = "are missing" if box is None else f"have shape {box.shape}"
            raise ValueError(
                f"The bounds on {symbol}{name} {found}, but {n} states and {m} inputs need "
                f"shape {shape}, with one row for each state."
            )
    return jax.tree.map(lambda *bounds: jnp.hstack(bounds).astype(dtype), for_x, for_p)
