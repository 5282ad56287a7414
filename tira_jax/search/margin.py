"""A user's safety margin: its value along simulations, and its bounds over a piece."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..arithmetic.interval import enclosing
from ..arithmetic.rounded import normal
from ..arithmetic.taylor.arithmetic import ranges
from ..arithmetic.taylor.model import TaylorArray
from ..checks import accepts
from ..fields.dynamics import Dynamics
from ..interval import Interval, between, lift
from ..methods.base import AbstractMethod, diverged_unless_finite
from ..methods.taylor_model import TaylorModel
from ..problem import Problem
from ..program.analysis.noise import noise
from ..program.graph import Program
from ..program.operations import apply
from ..program.reading.tracing import trace
from ..result import Status
from ..systems.clock import from_origin
from ..systems.reading import check_indices

ROUNDINGS = 64
"""How many roundings of its terms a margin may have gathered along a run."""


def _call(data: Any, margin: Any) -> Any:
    if not accepts(margin, 2):
        raise TypeError("margin must be a function margin(t, x), even if it does not use t.")
    value = jnp.concatenate(
        [jnp.ravel(part) for part in jax.tree.leaves(margin(*data))] or [jnp.zeros(0)]
    )
    if not jnp.issubdtype(value.dtype, jnp.floating) or not value.size:
        raise TypeError(
            f"margin must return numbers that are at least 0 where the state is safe, not "
            f"{value.dtype}{list(value.shape)}. For x[0] <= 2, return 2 - x[0]."
        )
    # A margin that is undefined is not at least 0, and clipping to its domain would hide that.
    return jnp.where(jnp.isnan(value), -jnp.inf, value).astype(data[1].dtype)


def _least(box: Any) -> Interval:
    """Bounds on the smallest entry. Where one is undefined, nothing is known."""
    box = lift(box)
    lower = jnp.where(jnp.isnan(box.lower), -jnp.inf, box.lower)
    return between(lower.min(), jnp.where(jnp.isnan(box.upper), jnp.inf, box.upper).min())


class Margin(eqx.Module):
    """The smallest entry of `margin(t, x)`. Calling it makes it an objective for the ascent."""

    program: Program = eqx.field(static=True)
    parameters: list[Any]

    @classmethod
    def read(cls, margin: Callable[..., Any], problem: Problem) -> Margin:
        if not callable(margin):
            raise TypeError(f"margin must be a function margin(t, x), but it is {margin!r}.")
        shapes = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in (problem.t0, problem.x0))
        program, inputs, _ = trace(_call, shapes, margin)
        check_indices(program, "margin", "x")
        timed = from_origin(Dynamics(program, [jnp.asarray(v) for v in inputs[2:]]), problem.origin)
        return cls(timed.program, timed.parameters)

    def __call__(self, problem: Problem, point: Array, _: Array) -> tuple[Array, Array]:
        """The worst violation at the problem's times, with its details: that time's index,
        whether the run left the domain of `f`, and the state."""
        n = len(problem.x0)
        states, status = problem.trajectories(point[:n], point[n:])

        def at(t: Array, x: Array) -> Array:
            return self.program.evaluate(apply, [t, x, *self.parameters])[0].min()

        values = jax.vmap(at)(problem.times, states)
        values = jnp.where(status == int(Status.OK), values, jnp.inf)
        # Just before a run fails its states are unreliable, so its first violation is taken.
        worst = jnp.where(status.any() & (values < 0).any(), (values < 0).argmax(), values.argmin())
        undefined = (status == int(Status.OUT_OF_DOMAIN)).any()
        return -values[worst], jnp.append(
            jnp.array([worst, undefined], states.dtype), states[worst]
        )

    @eqx.filter_jit
    def rounding(self, t: Any, x: Any) -> Array:
        """How far below zero rounding alone may put the margin at a point."""
        inputs = [t, x, *self.parameters]
        (values,), (errors,) = (
            p.evaluate(apply, inputs) for p in (self.program, noise(self.program, 2))
        )
        return ROUNDINGS * jnp.nan_to_num(jnp.asarray(errors)[jnp.argmin(values)], posinf=0)

    def over(self, method: AbstractMethod, problem: Problem, pace: Any) -> tuple[Interval, Any]:
        """Bounds on the margin from the problem's first time to its last, and a Taylor model's
        weights for splitting. Any other method is one for spans, in continuous time."""
        if isinstance(method, TaylorModel):

            def watch(t: Any, x: TaylorArray) -> Interval:
                inputs = [t, x, *map(normal, self.parameters)]
                return _least(ranges(self.program.strict, inputs)[0])

            pipe = method.flows(problem.at_times(problem.times[:: len(problem.times) - 1]))[-1].run(
                watch, pace
            )
            margins, status, weights = pipe.watched[1:], pipe.status, pipe.influence
        else:
            boxes, status, _ = diverged_unless_finite(method.solve(problem))
            times = jnp.asarray(problem.times)
            spans = times[1:] if problem.discrete else between(times[:-1], times[1:])

            def enclosed(t: Any, x: Interval) -> Interval:
                return _least(self.program.evaluate(enclosing, [t, x, *self.parameters])[0])

            margins, weights = jax.vmap(enclosed)(spans, boxes[1:]), None
        proved = (status == int(Status.OK)).all()
        lower = jnp.where(proved, margins.lower.min(), -jnp.inf)
        return between(lower, jnp.where(proved, margins.upper.max(), jnp.inf)), weights
