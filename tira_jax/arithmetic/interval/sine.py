"""A float64 sine and cosine that vectorise.

XLA calls the C library for each entry, which would take most of the time on a vehicle
model. These agree with it to a few units in the last place for arguments up to 1e8, and
beyond that err by no more than the rounding of the argument.
"""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ...fusion import once
from ...interval import Interval, between, is_interval
from ...program.graph import Arithmetic, Node
from .bounds import Value, span
from .gradients import finite_or_zero

# Pi in three parts (Cody and Waite). The first two have 25 bits, so their multiples are exact.
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_SERIES = [(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 11)]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _wave(shift: float, x: Array) -> tuple[Array, Array, Array]:
    """`sin(x + shift * pi)`, the number of the half-period it lies in, and whether that rises."""
    turn = jnp.floor(x * (1 / np.pi) + (shift + 0.5))
    rest = x
    for part in _PI:
        rest = rest - (turn - shift) * part
    # Estrin's scheme has shorter chains of dependent operations than Horner's.
    square = power = rest * rest
    terms: list[Any] = _SERIES
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        terms, power = [a + b * power for a, b in pairs] + terms[len(terms) // 2 * 2 :], power**2
    rising = jnp.floor(turn / 2) * 2 == turn
    value = rest + rest * square * terms[0]
    value = jnp.where(value > 1, 1, jnp.where(value < -1, -1, value))
    return once(jnp.where(rising, value, -value)), turn, rising


@_wave.defjvp
def _wave_tangent(shift: float, values: tuple[Array], tangents: tuple[Array]) -> PyTree:
    """The slope is the other wave, which a system often computes anyway."""
    result, other = _wave(shift, *values), _wave(0.5 - shift, *values)[0]
    change = finite_or_zero(-other if shift else other) * tangents[0]
    return result, (change, jnp.zeros_like(change), np.zeros(change.shape, jax.dtypes.float0))


def _range(shift: float, x: Interval) -> Interval:
    (start, first, rising), (end, last, _) = _wave(shift, x.lower), _wave(shift, x.upper)
    edge, turns = span(start, end), last - first
    both = (turns > 1) | (jnp.maximum(-x.lower, x.upper) > 1e15)
    return between(
        jnp.where(both | (turns == 1) & ~rising, -1, edge.lower),
        jnp.where(both | (turns == 1) & rising, 1, edge.upper),
    )


def _value(shift: float, x: Array) -> Array:
    return _wave(shift, x)[0]


_RULES = {
    (op, boxed): jax.jit(partial(_range if boxed else _value, shift))
    for op, shift in (("sin", 0.0), ("cos", 0.5))
    for boxed in (False, True)
}


def with_fast_sine(arithmetic: Arithmetic) -> Arithmetic:
    """The arithmetic of numbers or of intervals, with this sine and cosine."""

    def fast(node: Node, *args: Value) -> Value:
        if node.op not in ("sin", "cos") or node.dtype != np.float64:
            return arithmetic(node, *args)
        return _RULES[node.op, is_interval(args[0])](*args)

    return fast
