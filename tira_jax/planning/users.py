"""A user's own method, whose code may read values that change between two calls.

Compiled code is looked up by a method's class and fields, which do not show such a change. So the
method is traced at every call, like `f`, and the trace joins what is looked up. To keep that
quick, it is traced on an outline of the problem, whose solvers and enclosures do no work.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..fields.dynamics import Time
from ..interval import Interval, between
from ..methods.base import AbstractMethod
from ..problem import Problem
from ..program import retracing
from ..program.reading.tracing import shared_recording
from ..propagation.outcome import Outcome

_PACKAGE = __name__.partition(".")[0] + "."


def following_changes(method: AbstractMethod) -> AbstractMethod:
    """The method, with every part of it that a user wrote set to be traced at each call."""
    if not any(map(_is_users, jax.tree.leaves(method, is_leaf=_is_users))):
        return method
    return jax.tree.map(lambda x: UsersMethod(x) if _is_users(x) else x, method, is_leaf=_is_users)


def _is_users(value: object) -> bool:
    """A subclass of one of the library's methods is not, as it must be known by its class."""
    return isinstance(value, AbstractMethod) and all(
        kind.__name__.startswith("Abstract") or not kind.__module__.startswith(_PACKAGE)
        for kind in type(value).__mro__
    )


def _own(name: str) -> Any:
    """An attribute that is looked up on the user's method."""
    return property(lambda self: getattr(self.method, name))


class UsersMethod(AbstractMethod):
    """`method`, and the `trace` of what it computed when it was chosen."""

    method: AbstractMethod
    trace: object = eqx.field(static=True, default=None)

    guarantee = _own("guarantee")
    takes_lanes, takes_sets = _own("takes_lanes"), _own("takes_sets")
    follows_switches, picks_steps = _own("follows_switches"), _own("picks_steps")
    proves_spans, bounds_spans = _own("proves_spans"), _own("bounds_spans")
    explain, assumptions, claims = _own("explain"), _own("assumptions"), _own("claims")

    @property
    def name(self) -> str:
        return self.method.name

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        return tuple(
            UsersMethod(method, _trace(method, problem)) if _is_users(method) else method
            for method in self.method.candidates(problem)
        )

    def propagate(self, problem: Problem) -> Interval:
        return self.method.propagate(problem)

    def solve(self, problem: Problem) -> Outcome:
        with retracing.forgetting():
            return self.method.solve(problem)


def _trace(method: AbstractMethod, problem: Problem) -> object:
    outline = _Outline(**_fields(problem), settings=_settings(problem))
    arrays, rest = eqx.partition((method, outline), eqx.is_array)

    def run(arrays: PyTree) -> PyTree:
        method, outline = eqx.combine(arrays, rest)
        return method.rehearse(outline)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype), arrays)
    try:
        return shared_recording(retracing.make_jaxpr(run, [shapes])[0])
    except Exception:
        # Equal to no other, so the method is traced on the real problem, and raises there.
        return object()


def _fields(problem: Problem) -> dict[str, Any]:
    return {part.name: getattr(problem, part.name) for part in fields(Problem)}


def _settings(problem: Problem) -> object:
    """All of a problem but its arrays."""
    leaves, tree = jax.tree.flatten(Problem(**_fields(problem)))
    return tree, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Outline(Problem):
    """A problem whose costly functions only leave a mark of how they were called.

    A mark cannot show the `settings`, so if the method has changed those, the work is done.
    """

    settings: object = field(default=None, metadata={"static": True})

    def f(self, t: ArrayLike, x: Array, p: Array) -> Array:
        if self._is_changed():
            return super().f(t, x, p)
        return self._mark(1, jnp.shape(x), t, x, p)

    def enclose(self, t: Time, x: Interval | Array, p: Interval | Array) -> Interval:
        if self._is_changed():
            return super().enclose(t, x, p)
        return self._marked_box(2, x.shape, t, x, p)

    def jacobian_bounds(
        self, t: Time, x: Interval | Array, p: Interval | Array
    ) -> tuple[Interval, Interval]:
        if self._is_changed():
            return super().jacobian_bounds(t, x, p)
        n = self.dynamics.n
        both = self._marked_box(3, (n, n + len(p), *x.shape[1:]), t, x, p)
        return both[:, :n], both[:, n:]

    def flow(self, x0: Array, p: Array) -> Array:
        if self._is_changed():
            return super().flow(x0, p)
        x0, p = jnp.asarray(x0), jnp.asarray(p)
        batch = jnp.broadcast_shapes(x0.shape[:-1], p.shape[:-1])
        return self._mark(4, (*batch, x0.shape[-1]), x0, p)

    def _is_changed(self) -> bool:
        return _settings(self) != self.settings

    def _mark(self, number: int, shape: tuple[int, ...], *args: PyTree) -> Array:
        """An array whose trace shows the function's number, its arguments and the problem."""
        jax.lax.optimization_barrier(eqx.filter(jax.tree.leaves(self), eqx.is_array))
        total = sum((jnp.sum(leaf) for leaf in jax.tree.leaves(args)), start=number)
        return jnp.full(shape, total, self.x0.dtype)

    def _marked_box(self, number: int, shape: tuple[int, ...], *args: PyTree) -> Interval:
        mark = self._mark(number, shape, *args)
        return between(mark, -mark)
