"""Simulations to draw under the bounds."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.grid import Grid
from ..checks import Numbers
from ..integrator import DEFAULT_INTEGRATOR
from ..pieces import start_at, whole_piece
from ..posing import pose, pose_output
from ..problem import Problem
from ..result import Status
from ..sets.named import NamedSet
from ..sets.sampling import at_fractions, scattered
from ..settings import usual_promotion
from ..stepping import simulation
from ..systems.outputs import Observer
from ..systems.system import AbstractSystem


@usual_promotion()
def trajectories(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    ts: Numbers,
    t0: ArrayLike = 0,
    args: tuple[PyTree, ...] = (),
    output: Observer | Numbers | None = None,
    count: int = 30,
    seed: int = 0,
) -> PyTree[np.ndarray]:
    """Simulations from random points of `x0`, under constant inputs: `(count, len(ts), n)`.

    For named states it is their tree, and with `output` it holds the values of that.
    """
    x0 = NamedSet(x0.box, x0.layout) if isinstance(x0, Grid) else x0
    problem, batch, (layout, _) = pose(
        system, x0, p, t0, None, args, DEFAULT_INTEGRATOR, ts, switching=True
    )
    if batch:
        raise ValueError(f"Simulations start from one box or a Grid, not a batch of shape {batch}.")
    function, layout = (None, layout) if output is None else pose_output(output, problem, layout)
    runs = _simulate(problem.asking(output=function), jax.random.key(seed), count)
    return jax.tree.map(np.asarray, layout.unpack(runs))


@eqx.filter_jit
def _simulate(problem: Problem, key: Array, count: int) -> Array:
    box = whole_piece(problem)
    points = at_fractions(box, scattered(key, count, len(box), box.dtype))
    states, status = simulation.trajectories(
        problem, *jax.vmap(start_at, (None, 0))(problem, points)
    )
    if (output := problem.query.output) is not None:
        states = jax.vmap(jax.vmap(output.at, (None, 0)))(problem.times, states)
    return jnp.where(status[..., None] == int(Status.OK), states, jnp.nan)[:-1].swapaxes(0, 1)


@usual_promotion()
def end_states(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t1: ArrayLike | None = None,
    count: int = 1000,
    **options: Any,
) -> PyTree[np.ndarray]:
    """The states at `t1` of `count` such simulations. `options` are those of `trajectories`."""
    if t1 is None and not system.discrete:
        raise ValueError("A continuous system needs a final time. Pass t1=...")
    ts = [options.get("t0", 0) + 1 if t1 is None else t1]
    runs = trajectories(system, x0, p, ts=ts, count=count, **options)
    return jax.tree.map(lambda leaf: leaf[:, 0], runs)
