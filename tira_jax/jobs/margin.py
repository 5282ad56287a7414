"""A safety margin: its value along simulations, and its bounds over a piece."""

from __future__ import annotations

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..arithmetic.interval.bounds import clipped, magnitude
from ..arithmetic.interval.directed import around
from ..batch.kernel import solve_one
from ..compiling import Quick
from ..fields.output import Output
from ..interval import Interval, between, lift
from ..methods.base import AbstractMethod
from ..pieces import on_piece, start_at
from ..problem import Problem
from ..program.analysis.noise import noise
from ..program.operations import apply
from ..result import Status
from ..stepping.events import hybrid_run
from ..stepping.simulation import trajectories

ROUNDINGS = 64
"""How many roundings of its terms a margin may have gathered along a run."""


class Margin(eqx.Module):
    """The smallest entry of `margin(t, x)`. Calling it makes it an objective for the ascent."""

    entries: Output

    def __call__(self, problem: Problem, point: Array, _: Array) -> tuple[Array, Array]:
        """The worst violation at the problem's times, with its details: that time's index,
        the status of the run, and the state."""
        if problem.automaton is None:
            (states, status), counts = trajectories(problem, *start_at(problem, point)), True
        else:
            run = hybrid_run(problem, *start_at(problem, point))
            states, status = run.states, run.status
            counts = jnp.asarray(self.entries.applies(len(problem.automaton.names)))[run.modes]
        values = jnp.where(counts, jax.vmap(self.entries.at)(problem.times, states), jnp.inf).min(1)
        values = jnp.where(status == int(Status.OK), values, jnp.inf)
        # Just before a run fails its states are unreliable, so its first violation is taken.
        worst = jnp.where(status.any() & (values < 0).any(), (values < 0).argmax(), values.argmin())
        details = jnp.append(jnp.array([worst, status[-1]], states.dtype), states[worst])
        return -values[worst], details

    @eqx.filter_jit
    def rounding(self, t: ArrayLike, x: ArrayLike) -> Array:
        """How far below zero rounding alone may put the margin at a point."""
        inputs = [t, x, *self.entries.parameters]
        errors = jnp.asarray(noise(self.entries.program, 2).evaluate(apply, inputs)[0])
        return ROUNDINGS * jnp.nan_to_num(errors[jnp.argmin(self.entries.at(t, x))], posinf=0)


def near_start(problem: Problem, x0: ArrayLike) -> Interval:
    """A point on a set's boundary may lie just outside it, so all that are near must fail."""
    if problem.initial is None:
        return lift(x0)
    box, region = problem.x0, problem.initial.region
    rounding = ROUNDINGS * np.finfo(box.dtype).eps * magnitude(box)
    near = around(jnp.asarray(x0), rounding + (region.doubt if region else 0) * box.radius)
    return jax.device_get(clipped(near, box.lower, box.upper))


@Quick
def bound_margin(
    method: AbstractMethod, problem: Problem, piece: Interval
) -> tuple[Interval, Array | None]:
    """Bounds on the least entry of the query's output, from the problem's first time to its last,
    and each variable's influence if the method knows it."""
    found = solve_one(method, on_piece(problem, piece))
    rows = found.box[None] if found.boxes is None or problem.query.throughout else found.boxes
    return between(rows.lower.min(), rows.upper.min(1).max()), found.hints and found.hints.influence
