"""Bound a system that is linear but for a small part, by taking that part for further inputs.

On a region, `f` is within a box of an affine function. If the tube of that linear system stays
strictly inside the region, no run of `f` can be the first to leave it, so the tube holds them all.
"""

from __future__ import annotations

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.rounded.outward import normal, summing_error
from ..arithmetic.taylor.arithmetic import modelling
from ..arithmetic.taylor.model import TaylorArray, as_model, split
from ..arithmetic.taylor.space import Space
from ..batch.kernel import Rows, solve_rows
from ..compiling import Quick
from ..fields.on_host import on_lanes
from ..integrator import DEFAULT_INTEGRATOR
from ..interval import Interval, between
from ..methods.support_function import SupportFunction
from ..posing import pose
from ..problem import Problem, joined
from ..requirements.conditions import varying_input
from ..systems.linear import LinearSystem

_MOST_STATES = 128
_SLIGHT = 1e-4
"""As a part of how far each rate varies: the most by which it may bend, for this to be tried."""
_PROBES, _TRIES = 16, 3


def as_nearly_linear(problem: Problem, extent: Interval) -> Rows | None:
    """For a problem whose inputs vary, and whose simulations keep to `extent`. None if it fails."""
    plain = problem.schedule is None and not problem.dynamics.program.reads_time
    if not (plain and varying_input(problem) and len(problem.x0) <= _MOST_STATES):
        return None
    region = _doubled(extent, problem)
    if not _is_nearly_linear(problem, region):
        return None
    for _ in range(_TRIES):
        *matrices, rest = jax.device_get(_linearised(problem, region))
        if not all(np.isfinite(x).all() for x in jax.tree.leaves((matrices, rest))):
            return None
        system = LinearSystem(*matrices, discrete=problem.discrete)
        p = jax.tree.map(np.append, problem.p, rest)
        f = pose(system, problem.x0, p, 0, 1, (), DEFAULT_INTEGRATOR).problem.dynamics
        linear = replace(problem, dynamics=f, p=p, coefficients=0).asking(with_hints=False)
        whole = linear.at_times(problem.times[-1:]).asking(
            output=None, throughout=True, with_set=False
        )
        swept = jax.device_get(solve_rows(SupportFunction(), replace(whole, domain=None))).boxes[0]
        if np.all((region.lower < swept.lower) & (swept.upper < region.upper)):
            return jax.device_get(solve_rows(SupportFunction(), linear))
        region = _doubled(swept, problem)
    return None


def _doubled(box: Interval, problem: Problem) -> Interval:
    lower, upper = np.minimum(box.lower, problem.x0.lower), np.maximum(box.upper, problem.x0.upper)
    room = (upper - lower) / 2 + 1e-3 * np.abs(upper) + np.finfo(problem.x0.dtype).tiny ** 0.25
    return between(*(end.astype(problem.x0.dtype) for end in (lower - room, upper + room)))


def _is_nearly_linear(problem: Problem, region: Interval) -> bool:
    """By the values along some diagonals, which compiles nothing new."""
    lower, upper = (
        np.append(*ends) for ends in zip(*map(jax.tree.leaves, (region, problem.p)), strict=True)
    )
    corners = np.random.default_rng(0).integers(2, size=(_PROBES, len(lower)))
    fractions = 0.5 + np.array([-0.5, 0.2, 0.5])[:, None, None] * (2 * corners - 1)
    points, n = (lower + fractions * (upper - lower)).reshape(-1, len(lower)), len(region)
    with np.errstate(all="ignore"):
        values = on_lanes(problem.dynamics)(float(problem.t0), points[:, :n], points[:, n:])
        first, inner, last = values.reshape(3, _PROBES, n)
        bends, changes = (
            np.abs(0.3 * first + 0.7 * last - inner).max(0),
            np.abs(last - first).max(0),
        )
        return bool((bends <= _SLIGHT * changes + 1e-12 * np.abs(first).max(0)).all())


@Quick
def _linearised(problem: Problem, region: Interval) -> tuple[Array, Array, Interval]:
    """`A`, `B` with a further column for each state, and the box of those further inputs."""
    f, (center, radius) = problem.dynamics, split(normal(joined(region, problem.p)))
    space = Space(len(center), 1, 0, 1)
    z = TaylorArray(jnp.column_stack([center, jnp.diag(radius)])[..., None], 0 * center, space)
    inputs = [problem.t0, z[: f.n], z[f.n :], *f.enclosed_parameters()]
    y = as_model(f.program.strict.evaluate(modelling, inputs)[0], space)
    slopes = y.terms[:, 1:, 0] / radius
    constant = y.constant - slopes @ center
    terms = y.size + jnp.abs(slopes) @ jnp.abs(center) + y.radius
    error = y.radius + 2 * summing_error(len(center), y.dtype) * terms
    columns = jnp.hstack([slopes[:, f.n :], jnp.eye(f.n, dtype=y.dtype)])
    return slopes[:, : f.n], columns, between(constant - error, constant + error)
