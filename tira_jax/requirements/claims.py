"""Set what a user stated beside what a simulated run shows."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..interval import Interval, lift
from ..problem import Problem
from ..program.custom import UnsupportedOperationError


class SimulatedRun(NamedTuple):
    """One trajectory under a constant input. Its first state is the initial one."""

    times: Array
    states: Array
    p: Array


Claims = dict[str, tuple[Interval, Interval]]
"""By the name of a quantity: bounds on its value along a run, and the bounds stated for it.

Their first axis follows the run's times, or has length 1 for a claim about the whole run.
"""


def slopes_along(problem: Problem, run: SimulatedRun, p: Array | None = None) -> Interval:
    """`[Jx Jp]` at each point of the run; at a kink, the slopes on both sides."""
    p = run.p if p is None else p

    def by_autodiff(t: Array, x: Array) -> Interval:
        return lift(jnp.hstack(jax.jacfwd(problem.f, (1, 2))(t, x, p)))

    def by_enclosure(t: Array, x: Array) -> Interval:
        return problem.dynamics.jacobian(lift(p))(t, lift(x))

    slopes = by_enclosure
    try:
        problem.dynamics.require_rules(derivatives=1)
    except UnsupportedOperationError:
        slopes = by_autodiff
    return jax.vmap(slopes)(run.times, run.states)


def split_claims(symbol: str, seen: Interval, stated: Interval) -> Claims:
    """Claims on the two halves of a matrix with columns for states and then for inputs."""
    n = seen.shape[-2]
    parts = {f"{symbol}x": slice(n), f"{symbol}p": slice(n, None)}
    return {name: (seen[..., part], stated[..., part]) for name, part in parts.items()}


class UsesJacobianBounds:
    """For a method that takes the system's own Jacobian bounds, if it has any."""

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return () if problem.given_jacobian is None else ("the given Jacobian bounds hold",)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        if problem.given_jacobian is None:
            return {}
        stated = jax.vmap(lambda t, x: problem.slopes(problem.p)(t, lift(x)))(run.times, run.states)
        return split_claims("J", slopes_along(problem, run), stated)
