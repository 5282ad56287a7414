"""`jacobian_bounds`."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from ..arithmetic.interval import Interval, as_interval, lift
from .dynamics import Dynamics
from .inputs import state_and_input
from .reading import read_dynamics, time_dtype
from .system import AbstractSystem, interval_pair


def jacobian_bounds(
    system: AbstractSystem, t: Any, x: Any, p: Any = None, *, args: tuple[Any, ...] = ()
) -> tuple[Interval, Interval]:
    """Bounds `(Jx, Jp)` on the slopes of `f`, over all times, states and inputs in the boxes.

    A kink contributes the slopes on both its sides, and a possible jump or pole makes the
    entry the whole line. If the system was given bounds of its own, those are returned.
    `x` and `p` may have leading batch axes, which `Jx` and `Jp` then have too.
    """
    x, p, batch = state_and_input(x, p, "x")
    dynamics = read_dynamics(system, x.shape, p.shape, x.dtype, args)
    exact, t = not isinstance(t, Interval), as_interval(t, "t")
    if t.ndim:
        raise ValueError(f"t must be one time or one Interval of times, not of shape {t.shape}.")
    t = jax.tree.map(lambda bound: bound.astype(time_dtype(system, x.dtype)), t)
    x, p = jax.tree.map(lambda bound: jnp.broadcast_to(bound, (*batch, bound.shape[-1])), (x, p))
    dynamics = jax.tree.map(jnp.asarray, dynamics)
    return _bounds(dynamics, system.jacobian_bounds, t.lower if exact else t, x, p)


@eqx.filter_jit
def _bounds(dynamics: Dynamics, given: Any, t: Any, x: Interval, p: Interval) -> Any:
    def one(x: Interval, p: Interval) -> Any:
        return dynamics.jacobian(p)(t, x) if given is None else given_jacobian(given, t, x, p)

    for _ in x.shape[:-1]:
        one = jax.vmap(one)
    return one(x, p)


def given_jacobian(given: Any, t: Any, x: Interval, p: Interval) -> tuple[Interval, Interval]:
    """The user's bounds on these boxes, with their shapes checked."""
    pair = interval_pair(given(lift(t), x, p)) if callable(given) else given
    return checked_pair(pair, len(x), len(p), x.dtype, ("Jx", "Jp"))


def checked_pair(
    pair: tuple[Interval, Interval | None], n: int, m: int, dtype: Any, names: tuple[str, str]
) -> tuple[Interval, Interval]:
    for_x, for_p = pair
    if m == 0 and (for_p is None or for_p.lower.size == 0):
        for_p = lift(jnp.zeros((n, 0)))
    for name, box, shape in zip(names, (for_x, for_p), ((n, n), (n, m)), strict=True):
        if box is None or box.shape != shape:
            raise ValueError(
                f"The bounds on {name} {'are missing' if box is None else f'have shape {box.shape}'}"
                f", but {n} states and {m} inputs need shape {shape}: one row for each state."
            )
    return jax.tree.map(lambda bound: bound.astype(dtype), (for_x, for_p))
