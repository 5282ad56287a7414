"""Taylor models for stiff systems."""

from __future__ import annotations

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.taylor.model import TaylorArray, eps, tiny, upward
from ..limits import Cost
from ..problem import Problem
from ..propagation.modelled import clock
from ..propagation.picard import Previous, continued
from ..propagation.stiff import StiffStep, stiff_step
from ..result import Status, status_where
from ..sets.images import ModelledStates
from ..sizes import MULTIPLY_ADD, Size
from .stepping import Step
from .taylor_model import TaylorModel, TaylorState, with_blame

_DEFECT = 1e-4
"""The most that a step's polynomial may miss by, as a part of the set's size."""
_DRIFT = 0.01
"""The most that the Jacobian's change may add in a step, as a part of the error so far."""
_SUDDEN = 1e-3
"""The most that may be added beyond three times what the last step did, as a part of the size."""
_ROUNDINGS = 1024
"""The accuracy for a set of no size, in units of `eps`."""


class StiffTaylorModel(TaylorModel):
    """`TaylorModel`, with steps that the fast modes of a stiff system do not limit.

    Each step fits its polynomial implicitly, and takes the linear part of the error exactly, by a
    matrix exponential. A step costs several explicit ones. Inputs that vary in time are bounded
    mode by mode, which is looser. It takes the arguments of `TaylorModel`.

    Requires: operations that `enclose` supports, and a device on which JAX has `eig`. In float32 it
    gains little; the default runs it in float64.

    Guarantee: `VALIDATED`.
    """

    shortest = 2.0**-60

    def __init__(self, order: int | None = None, *, max_steps: int = 16384) -> None:
        super().__init__(order, max_steps=max_steps)

    def round_seconds(self, problem: Problem) -> float:
        return 1.5 * super().round_seconds(problem) + (7 * problem.dynamics.n) ** 3 * MULTIPLY_ADD

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        explicit, unknowns = super().estimate_cost(problem, size), 7 * size.n
        solving = Cost(explicit.steps * unknowns**3 * MULTIPLY_ADD, 2 * unknowns**2 * size.itemsize)
        return explicit + solving

    def step(self, problem: Problem, state: TaylorState, t0: Array, t1: Array) -> Step:
        h, count = t1 - t0, state.set.polynomial.shape[1]
        guess = continued(state.previous, h)[0][:, :count].at[..., 0].set(state.set.polynomial)
        found = stiff_step(problem, state.set, t0, h, guess)
        terms = jnp.where(found.proved, found.states.terms[:, :count], 0)
        previous = Previous(
            state.previous.terms.at[:, :count].set(terms), state.previous.padding, h
        )
        state = state._replace(rounds=state.rounds + found.rounds)
        after = state._replace(set=found.after, previous=previous, last_error=found.errors.rest)
        pace = 1.0 if problem.query.pace is None else problem.query.pace
        return Step(
            with_blame(problem, after, found.errors.total),
            ModelledStates(state.set, clock(t0, h, found.states.space), _with_radius(found.states)),
            status_where(~found.proved, Status.DIVERGED),
            _longer_by(*lax.stop_gradient((found, state.last_error, pace))),
            state,
        )


def _with_radius(states: TaylorArray) -> TaylorArray:
    """The variables `w` of a stiff step are not the set's own, so they join the radius."""
    count = len(states.space.monomials)
    errors = jnp.abs(states.terms[:, count:]).sum((1, 2))
    terms = states.terms.at[:, count:].set(0)
    return TaylorArray(terms, upward(states.radius + errors, states.space), states.space)


def _longer_by(step: StiffStep, usual: Array, pace: Array | float) -> Array:
    sizes, error, (defect, drift, rest) = (
        jnp.abs(step.after.polynomial),
        step.after.error,
        step.errors,
    )
    extent = sizes[:, 1:].sum(1) + error
    noise = _ROUNDINGS * eps(error) * sizes[:, 0] + 16 * step.noise + tiny(error) ** 0.5
    factors = (
        pace * ((_DEFECT * extent + noise) / defect) ** (1 / 8),
        pace * ((_DRIFT * error + _DEFECT * extent + noise) / drift) ** (1 / 2),
        (_SUDDEN * pace**4 * extent + 3 * usual + noise) / rest,
    )
    # A step that is too long by less than half is kept, and a high power makes that a large error.
    least = jnp.stack(factors).min()
    return jnp.nan_to_num(
        jnp.where(factors[0].min() < 0.75 * pace, jnp.minimum(least, 0.49), least)
    )
