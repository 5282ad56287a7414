"""A system's `f` as a program, with the ways in which methods evaluate it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.derivative import tangent_program
from ..arithmetic.graph import Arithmetic, Program
from ..arithmetic.interval import Interval, between, lift
from ..arithmetic.lanes import in_lanes
from ..arithmetic.operations import apply
from ..arithmetic.rules import enclosing
from . import forms

_ENTRIES_AT_ONCE = 2**18


class Dynamics(eqx.Module):
    """`f(t, x, p)` with its extra arguments bound.

    Each method here takes `p` and returns a function of `t` and `x`, having done once the
    work that depends on neither. `x` and `p` may have a trailing axis of lanes, each a
    problem of its own, and `t` may then have one value for each lane.
    """

    program: Program = eqx.field(static=True)
    parameters: list[Any]

    @property
    def n(self) -> int:
        return self.program.inputs[1].size

    @property
    def is_small(self) -> bool:
        return forms.faces(self.program) is not None

    def at(self, p: Array) -> Callable[[Any, Array], Array]:
        """The value at a point."""
        return self._values(apply, p)

    def over(self, p: Interval) -> Callable[[Any, Interval], Interval]:
        """The range over a box."""
        values = self._values(enclosing, p)
        return lambda t, x: lift(values(t, x))

    def on_faces(self, p: Interval) -> Callable[[Any, Interval, Array], Array]:
        """The least `f[i]` where `x[i] = pins[0, i]`, and the greatest where it is `pins[1, i]`."""
        scalar = forms.faces(self.program)
        if scalar is None:
            return lambda t, x, pins: _each_lane(self._dense_faces, t, x, p, pins)
        finish = self._stage(scalar, enclosing, _rows(p))

        def rates(t: Any, x: Interval, pins: Array) -> Array:
            out = [lift(y) for y in finish([t, *_rows(x), *_rows(pins[0]), *_rows(pins[1])])]
            bounds = [y.lower for y in out[: self.n]] + [y.upper for y in out[self.n :]]
            return _stack(bounds, x.shape[1:]).reshape(pins.shape)

        return rates

    def jacobian(self, p: Interval) -> Callable[[Any, Interval], tuple[Interval, Interval]]:
        """Bounds on `(Jx, Jp)` over a box."""
        scalar = forms.jacobian(self.program)
        finish = None if scalar is None else self._stage(scalar, enclosing, _rows(p))

        def bounds(t: Any, x: Interval) -> tuple[Interval, Interval]:
            if finish is None:
                both = _each_lane(self._dense_jacobian, t, x, p)
            else:
                both = _stack([lift(y) for y in finish([t, *_rows(x)])], x.shape[1:])
                both = jax.tree.map(lambda y: y.reshape(self.n, -1, *x.shape[1:]), both)
            return both[:, : self.n], both[:, self.n :]

        return bounds

    def _stage(self, program: Program, arithmetic: Arithmetic, p: Sequence[Any]) -> Any:
        return program.stage(in_lanes(arithmetic), [*p, *map(jnp.asarray, self.parameters)])

    def _values(self, arithmetic: Arithmetic, p: Any) -> Callable[[Any, Any], Any]:
        scalar = forms.values(self.program)
        if scalar is not None:
            finish = self._stage(scalar, arithmetic, _rows(p))
            wrap = lift if arithmetic is enclosing else lambda y: y
            return lambda t, x: _stack([wrap(y) for y in finish([t, *_rows(x)])], x.shape[1:])
        whole = self._stage(self.program, arithmetic, [_transposed(p)])

        def values(t: Any, x: Any) -> Any:
            (y,) = whole([t, _transposed(x)])
            return jax.tree.map(lambda y: jnp.broadcast_to(y, x.shape[::-1]).T, y)

        return values

    def _dense_faces(self, t: Any, x: Interval, p: Interval, pins: Array) -> Array:
        finish = self._stage(self.program, enclosing, [p])

        def face(k: Array) -> Array:
            side, i = jnp.divmod(k, self.n)
            box = jax.tree.map(lambda b: jnp.where(jnp.arange(self.n) == i, pins[side, i], b), x)
            y = lift(jax.tree.map(jnp.asarray, finish([t, box])[0]))
            return jnp.where(side == 0, y.lower[i], y.upper[i])

        return _map(face, 2 * self.n, self.n).reshape(pins.shape)

    def _dense_jacobian(self, t: Any, x: Interval, p: Interval) -> Interval:
        finish = self._stage(tangent_program(self.program, (1, 2)), enclosing, [t, x, p])
        count = self.n + len(p)

        def column(k: Array) -> Interval:
            direction = (jnp.arange(count) == k).astype(x.dtype)
            return lift(finish([direction[: self.n], direction[self.n :]])[0])

        return _transposed(_map(column, count, self.n))


def _rows(x: Any) -> list[Any]:
    if isinstance(x, Interval):
        return list(map(between, _rows(x.lower), _rows(x.upper)))
    return [lax.index_in_dim(x, k, keepdims=False) for k in range(len(x))]


def _stack(rows: Sequence[Any], lanes: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda *ys: jnp.stack([jnp.broadcast_to(y, lanes) for y in ys]), *rows)


def _transposed(x: Any) -> Any:
    return jax.tree.map(jnp.transpose, x)


def _map(function: Callable[[Array], Any], count: int, size: int) -> Any:
    """`vmap` over `range(count)`, in pieces if the arrays of `size` entries would be too many."""
    pieces = -(-count * size // _ENTRIES_AT_ONCE)
    if pieces <= 1:
        return jax.vmap(function)(jnp.arange(count))
    width = -(-count // min(pieces, count))
    indices = jnp.minimum(jnp.arange(-(-count // width) * width), count - 1).reshape(-1, width)
    stacked = lax.map(jax.vmap(function), indices)
    return jax.tree.map(lambda y: y.reshape(-1, *y.shape[2:])[:count], stacked)


def _each_lane(function: Callable[..., Any], t: Any, x: Any, p: Any, *rest: Any) -> Any:
    if x.ndim == 1:
        return function(t, x, p, *rest)
    axes = (0 if jnp.ndim(t) else None, -1, -1 if p.ndim > 1 else None, *[-1] * len(rest))
    return jax.vmap(function, axes, -1)(t, x, p, *rest)
