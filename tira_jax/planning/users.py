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
from jaxtyping import Array

from ..interval import Interval, between
from ..methods.base import AbstractMethod, AbstractSolvingMethod, Outcome
from ..problem import Problem
from ..program import retracing
from ..program.reading.tracing import shared_recording
from ..requirements.claims import Claims, SimulatedRun
from ..result import Guarantee

_PACKAGE = __name__.partition(".")[0] + "."


def following_changes(method: AbstractMethod) -> AbstractMethod:
    """The method, with every part of it that a user wrote set to be traced at each call."""
    if not any(map(_is_users, jax.tree.leaves(method, is_leaf=_is_users))):
        return method
    return jax.tree.map(lambda x: UsersMethod(x) if _is_users(x) else x, method, is_leaf=_is_users)


def _is_users(value: Any) -> bool:
    """A subclass of one of the library's methods is not, as it must be known by its class."""
    return isinstance(value, AbstractMethod) and all(
        kind in (AbstractMethod, AbstractSolvingMethod) or not kind.__module__.startswith(_PACKAGE)
        for kind in type(value).__mro__
    )


class UsersMethod(AbstractMethod):
    """`method`, and the `trace` of what it computed when it was chosen."""

    method: AbstractMethod
    trace: Any = eqx.field(static=True, default=None)

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def guarantee(self) -> Guarantee:
        return self.method.guarantee

    @property
    def takes_lanes(self) -> bool:
        return self.method.takes_lanes

    @property
    def follows_switches(self) -> bool:
        return self.method.follows_switches

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        return tuple(
            UsersMethod(method, _trace(method, problem)) if _is_users(method) else method
            for method in self.method.candidates(problem)
        )

    def explain(self, problem: Problem) -> str | None:
        return self.method.explain(problem)

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return self.method.assumptions(problem)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        return self.method.claims(problem, run)

    def propagate(self, problem: Problem) -> Interval:
        return self.method.propagate(problem)

    def solve(self, problem: Problem) -> Outcome:
        with retracing.forgetting():
            return self.method.solve(problem)


def _trace(method: AbstractMethod, problem: Problem) -> Any:
    outline = _Outline(**_fields(problem), settings=_settings(problem))
    arrays, rest = eqx.partition((method, outline), eqx.is_array)

    def run(arrays: Any) -> Any:
        method, outline = eqx.combine(arrays, rest)
        # The inherited `solve` only calls `propagate`, in a loop that is slow to trace.
        inherited = type(method).solve is AbstractMethod.solve
        return method.propagate(outline) if inherited else method.solve(outline)

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, jax.typeof(x).dtype), arrays)
    try:
        return shared_recording(retracing.make_jaxpr(run, [shapes])[0])
    except Exception:
        # Equal to no other, so the method is traced on the real problem, and raises there.
        return object()


def _fields(problem: Problem) -> dict[str, Any]:
    return {part.name: getattr(problem, part.name) for part in fields(Problem)}


def _settings(problem: Problem) -> Any:
    """All of a problem but its arrays."""
    leaves, tree = jax.tree.flatten(Problem(**_fields(problem)))
    return tree, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _Outline(Problem):
    """A problem whose costly functions only leave a mark of how they were called.

    A mark cannot show the `settings`, so if the method has changed those, the work is done.
    """

    settings: Any = field(default=None, metadata={"static": True})

    def f(self, t: Any, x: Array, p: Array) -> Array:
        if self._is_changed():
            return super().f(t, x, p)
        return self._mark(1, jnp.shape(x), t, x, p)

    def enclose(self, t: Any, x: Any, p: Any) -> Interval:
        if self._is_changed():
            return super().enclose(t, x, p)
        return self._marked_box(2, x.shape, t, x, p)

    def jacobian_bounds(self, t: Any, x: Any, p: Any) -> tuple[Interval, Interval]:
        if self._is_changed():
            return super().jacobian_bounds(t, x, p)
        n = self.dynamics.n
        both = self._marked_box(3, (n, n + len(p), *x.shape[1:]), t, x, p)
        return both[:, :n], both[:, n:]

    def trajectories(self, x0: Array, p: Array) -> tuple[Array, Array]:
        if self._is_changed():
            return super().trajectories(x0, p)
        x0, p = jnp.asarray(x0), jnp.asarray(p)
        batch = jnp.broadcast_shapes(x0.shape[:-1], p.shape[:-1])
        states = self._mark(4, (len(self.times), *batch, x0.shape[-1]), x0, p)
        return states, states[..., 0].astype(jnp.int8)

    def _is_changed(self) -> bool:
        return _settings(self) != self.settings

    def _mark(self, number: int, shape: tuple[int, ...], *args: Any) -> Array:
        """An array whose trace shows the function's number, its arguments and the problem."""
        jax.lax.optimization_barrier(eqx.filter(jax.tree.leaves(self), eqx.is_array))
        total = sum((jnp.sum(leaf) for leaf in jax.tree.leaves(args)), start=number)
        return jnp.full(shape, total, self.x0.dtype)

    def _marked_box(self, number: int, shape: tuple[int, ...], *args: Any) -> Interval:
        mark = self._mark(number, shape, *args)
        return between(mark, -mark)
