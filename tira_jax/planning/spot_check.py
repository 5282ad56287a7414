"""Try what the user stated against a few simulated trajectories."""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..batch.source import Source
from ..checks import is_traced
from ..compiling import Quick
from ..interval import Interval, lift
from ..jax_internals import is_staging
from ..limits import Cost, require
from ..methods.base import AbstractMethod
from ..methods.growth_bound import GrowthBound
from ..problem import Problem
from ..requirements.claims import SimulatedRun
from ..result import Status
from ..sets.sampling import at_fractions, seeded_fractions
from ..sizes import Size
from ..stepping.simulation import trajectories

_RUNS, _TIMES = 8, 9


def spot_check(method: AbstractMethod, source: Source) -> None:
    """Raise `ValueError`, with the point, if a statement is contradicted.

    Traced values cannot be looked at, so under `jit`, `vmap` and `grad` this does nothing.
    """
    problem = source.problem
    if not source.count or is_traced(method, problem) or is_staging():
        return
    _require_room(method, problem.first_box())
    size = problem.x0.shape[-1] + problem.p.shape[-1]
    fractions = seeded_fractions(0, _RUNS, size)
    fractions[0], fractions[1] = 0, 1
    if source.shape:
        problem = source.take(np.linspace(0, source.count - 1, _RUNS).astype(int))
    runs, worst = jax.device_get(_try(method, problem, jnp.asarray(fractions, problem.x0.dtype)))
    for name, (gaps, indices, values) in worst.items():
        if gaps.max() > 0:
            k = gaps.argmax()
            (time, *entry), (seen, low, high) = indices[k], values[k]
            when = float(runs.times[k, time]) + problem.origin
            raise ValueError(
                f"The given bounds on {name}{[int(i) for i in entry]}, [{low:.6g}, {high:.6g}], "
                f"are contradicted: it is {seen:.6g} at t = {when:.6g}, "
                f"x = {_short(runs.states[k, time])}, on the trajectory from "
                f"x0 = {_short(runs.states[k, 0])} with p = {_short(runs.p[k])}. Correct them, or "
                "leave them out. Pass check=False to skip this check."
            )


def _require_room(method: AbstractMethod, problem: Problem) -> None:
    """Stated slopes are compared with a dense Jacobian at each time of each run."""
    parts = jax.tree.leaves(method, lambda part: isinstance(part, GrowthBound))
    contracts = any(isinstance(m, GrowthBound) and m.contraction is not None for m in parts)
    if contracts or (problem.given_jacobian is not None and method.assumptions(problem)):
        cost = Cost(memory=Size.of(problem).matrices(_RUNS * _TIMES))
        require(cost, "The check of the given bounds", "Pass check=False")


def _short(vector: np.ndarray) -> str:
    return np.array2string(vector, precision=6, separator=", ", threshold=12)


@Quick
def _try(method: AbstractMethod, problem: Problem, fractions: Array) -> PyTree:
    """Some runs, and for each claim on each the worst gap, its index, and the numbers there."""
    n = problem.x0.shape[-1]
    times = jnp.linspace(problem.t0, problem.t1, _TIMES, dtype=problem.x0.dtype)
    times = (times.round() if problem.discrete else times).astype(problem.t0.dtype)

    def one(x0: Interval, p: Interval, fractions: Array) -> PyTree:
        own = replace(problem, x0=x0, p=p, tiled=True)
        point = at_fractions(own.box, fractions)
        states, status = trajectories(own.at_times(times), point[:n], point[n:])
        run, known, worst = SimulatedRun(times, states, point[n:]), status == int(Status.OK), {}
        if own.domain is not None:
            # A box that starts outside the domain gets a status of its own.
            known &= own.domain.contains(x0)
            worst["the domain of x"] = _worst(lift(states), own.domain, known)
        # A map is not evaluated at its last state.
        known &= times < own.t1 if own.discrete else True
        for name, (seen, stated) in method.claims(own, run).items():
            if seen.lower.size:
                worst[name] = _worst(seen, stated, known[: len(seen)])
        return run, worst

    axes = [0 if box.ndim > 1 else None for box in (problem.x0, problem.p)]
    return jax.vmap(one, (*axes, 0))(problem.x0, problem.p, fractions)


def _worst(seen: Interval, stated: Interval, known: Array) -> tuple[Array, Array, Array]:
    numbers = jnp.stack(jnp.broadcast_arrays(seen.center, stated.lower, stated.upper))
    size = jnp.nan_to_num(jnp.abs(numbers[0]), nan=0, posinf=0)
    allowance = (1e-4 if size.dtype.itemsize > 4 else 1e-3) * (size + size.max(0) / 10)
    gap = jnp.maximum(seen.lower - stated.upper, stated.lower - seen.upper) - allowance
    gap = jnp.where(known.reshape(-1, *[1] * (gap.ndim - 1)) & ~jnp.isnan(gap), gap, -jnp.inf)
    index = jnp.unravel_index(gap.argmax(), gap.shape)
    return gap.max(), jnp.stack(index), numbers[:, *index]
