"""The sensitivity of one trajectory."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..arithmetic.interval.bounds import magnitude
from ..checks import is_traced
from ..fields.gauges import Trajectory
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval, lift
from ..limits import Job, require
from ..posing import pose
from ..problem import Problem
from ..result import ADVICE, ReachError, Status, first_failure, status_where
from ..sets.base import AbstractSet
from ..settings import usual_promotion
from ..sizes import Size, require_few_steps
from ..stepping.single import Watched, solve_single
from ..stepping.solving import solve
from ..systems.system import AbstractSystem

Field = Callable[[Array, Array, Array], Array]


def variation(
    problem: Problem,
    point: Array,
    directions: Array | None = None,
    f: Field | None = None,
    **control: Any,
) -> tuple[Array, Array]:
    """`[Sx Sp] @ directions` at `t1` from a point of states and inputs, and a status.

    It solves the variational equation in the library's own loop, which suits many points at
    once. `f` may stand in for `problem.f`, and `control` has options of `Trajectory`.
    """
    equation = _variational_equation(problem, point, directions, f, **control)
    y, _, _, status = solve(problem.at_times(problem.times[-1:]), *equation, with_error=False)
    return jnp.where(status[0] == int(Status.OK), y[0, 1:].T, jnp.nan), status[0]


def _differentiated(problem: Problem, point: Array) -> tuple[Array, Array]:
    """Like `variation`, as `jax.jacfwd` through `diffeqsolve`.

    Adaptive steps are chosen for the variational equation. From an equilibrium, steps chosen for
    the state alone would be far too long for the tangents.
    """
    n, watched = len(problem.x0), _variational_equation(problem.frozen(), lax.stop_gradient(point))

    def end(z: Array) -> tuple[Array, Array]:
        gauge = Trajectory(*lax.stop_gradient((problem.dynamics, point[n:])))
        solved = solve_single(
            problem, lambda t, y: problem.f(t, y[0], z[n:])[None], z[None, :n], gauge, watched
        )
        return solved.y[-1, 0], solved.status[-1]

    slopes, status = jax.jacfwd(end, has_aux=True)(point)
    status = first_failure(status, status_where(~jnp.isfinite(slopes).all(), Status.DIVERGED))
    return jnp.where(status == int(Status.OK), slopes, jnp.nan), status


def _variational_equation(
    problem: Problem,
    point: Array,
    directions: Array | None = None,
    f: Field | None = None,
    **control: Any,
) -> Watched:
    """Row 0 is the state, and each further row its derivative in one of the directions."""
    n, f = len(problem.x0), f or problem.f
    directions = jnp.eye(len(point), dtype=point.dtype) if directions is None else directions

    def rate(t: Array, y: Array) -> Array:
        value, linear = jax.linearize(lambda x, p: f(t, x, p), y[0], point[n:])
        return jnp.vstack([value, jax.vmap(linear)(y[1:], directions[n:].T)])

    start = jnp.vstack([point[:n], directions[:n].T])
    per_unit = jnp.append(1, jnp.abs(directions).T @ inverse_sizes(lift(point)))[:, None]
    fixed = lax.stop_gradient((problem.dynamics, point[n:], per_unit, directions[n:].T))
    return Watched(rate, start, Trajectory(*fixed, **control))


def inverse_sizes(box: Interval) -> Array:
    """One over the magnitude of each variable, or 0 if it has none."""
    size = lax.stop_gradient(magnitude(box))
    return jnp.where(size > 0, 1 / size, 0)


@usual_promotion()
def sensitivity(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    args: tuple[PyTree, ...] = (),
    integrator: Integrator = DEFAULT_INTEGRATOR,
) -> tuple[Array, Array]:
    """`(Sx, Sp)`: the derivatives of the state at `t1` by the point `x0` and the constant `p`.

    `x0` and `p` may have batch axes. A failed solve raises `ReachError`, or under `jit` gives
    NaN. Where `f` jumps, the effect of moving the jump is left out. For named states, rows and
    columns follow the order of the leaves.
    """
    parts = jax.tree.leaves((x0, p), lambda x: isinstance(x, Interval | AbstractSet))
    if any(isinstance(part, Interval | AbstractSet) for part in parts):
        raise TypeError("sensitivity is taken at a point. Pass arrays, such as box.center.")
    problem, batch, _ = pose(system, x0, p, t0, t1, args, integrator)
    require_few_steps(problem)
    count, fix = math.prod(batch), "Pass fewer points, or take one direction at a time by jax.jvp"
    require(Size.of(problem).variation(), "sensitivity", fix, Job(count, count))
    points = jnp.concatenate(
        [jnp.broadcast_to(v.lower, (*batch, v.shape[-1])) for v in (problem.x0, problem.p)], -1
    )
    slopes, status = _at_points(problem.first_box(), points)
    if not is_traced(status) and (worst := Status(int(np.max(status, initial=0)))):
        raise ReachError(f"The sensitivity could not be computed: {worst.name}. {ADVICE[worst]}")
    return slopes[..., : problem.dynamics.n], slopes[..., problem.dynamics.n :]


@eqx.filter_jit
def _at_points(problem: Problem, points: Array) -> tuple[Array, Array]:
    at_point = variation if problem.discrete or points.ndim > 1 else _differentiated
    return jnp.vectorize(lambda z: at_point(problem, z), signature="(d)->(n,d),()")(points)
