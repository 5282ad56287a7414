"""`reach`: from what a user gives to a `Result`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arithmetic.interval import Interval, between
from .batch.chunks import solve_batch
from .batch.grid import Grid
from .batch.kernel import solve_one
from .integrate.integrator import Integrator
from .methods.base import AbstractMethod
from .methods.embedding import Embedding
from .problem import Problem
from .result import Result, raise_on_failure
from .systems.inputs import is_traced, state_and_input, times
from .systems.reading import read_dynamics, time_dtype
from .systems.system import AbstractSystem

DEFAULT_INTEGRATOR = Integrator()


def reach(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    t0: Any = 0,
    t1: Any = None,
    args: tuple[Any, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    ts: Any = None,
    throw: bool = True,
) -> Result:
    """A box that holds every state the system can reach at `t1`.

    Args:
        system: a `ContinuousSystem` or a `DiscreteSystem`.
        x0: the initial states: an `Interval`, a point, a batch of either along leading
            axes, or a `Grid`, which is a batch of its cells.
        p: the inputs, likewise; its batch axes broadcast against those of `x0`. With None,
            `f` gets an empty array.
        t0: the initial time.
        t1: the final time. It defaults to the last of `ts`, or in discrete time to `t0 + 1`.
        args: exact values that `f` gets after `p`.
        method: how to compute the box. By default the library chooses.
        integrator: how to solve differential equations.
        ts: increasing times at which boxes are wanted too.
        throw: whether a failed box raises `ReachError`. Otherwise it is the whole space, and
            its status says why.
    """
    method = Embedding() if method is None else method
    if not isinstance(method, AbstractMethod):
        raise TypeError(
            f"method must be a method object such as tira_jax.Embedding(), but it is {method!r}."
        )
    problem, x0, p, batch = pose(system, x0, p, t0, t1, args, integrator, ts)
    method.check(problem)
    if batch:
        boxes = solve_batch(method, problem, x0, p, batch, ts is not None)
    else:
        boxes = solve_one(method, problem, ts is not None)
    assumptions = method.assumptions(problem)
    if problem.domain is not None:
        assumptions += ("the given domain is invariant",)
    result = Result(*boxes, method.name, method.guarantee, assumptions)
    return raise_on_failure(result) if throw else result


def pose(
    system: AbstractSystem,
    x0: Any,
    p: Any,
    t0: Any,
    t1: Any,
    args: tuple[Any, ...],
    integrator: Integrator,
    ts: Any,
) -> tuple[Problem, Interval | Grid, Interval, tuple[int, ...]]:
    """Check the arguments of `reach`: the problem, `x0`, `p` and the shape of their batch.

    For a batch, the problem's own boxes only show the shapes of one `x0` and `p`.
    """
    if not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an Integrator(solver, ...), but it is {integrator!r}.")
    if isinstance(x0, Grid):
        box, p, batch = state_and_input(x0.box, p)
        if batch and batch[-1] not in (1, x0.size):
            raise ValueError(
                f"The grid has {x0.size} cells, but p is a batch of shape {batch}. Give one p for "
                "all cells or one for each; for each of k inputs on each cell, shape (k, 1, m)."
            )
        x0, batch = Grid(box, x0.shape), (*batch[:-1], x0.size)
    else:
        x0, p, batch = state_and_input(x0, p)
        box = x0
    dynamics = read_dynamics(system, box.shape, p.shape, box.dtype, args)
    most = None if t1 is not None or ts is not None else 1
    t0, t1, ts = times(t0, t1, ts, system.discrete, time_dtype(system, box.dtype))
    numpy: Any = jnp if is_traced(t1, ts) else np
    problem = Problem(
        x0=_template(box) if batch else box,
        p=_template(p) if batch else p,
        t0=t0,
        times=numpy.asarray(t1)[None] if ts is None else numpy.append(ts, t1),
        domain=_domain(system, box),
        given_jacobian=system.jacobian_bounds,
        dynamics=jax.tree.map(jnp.asarray, dynamics),
        integrator=integrator,
        discrete=system.discrete,
        constant_input=system.constant_input,
        most_iterations=(most or _iterations(t0, t1, integrator)) if system.discrete else 0,
    )
    return problem, x0, p, batch


def _template(box: Interval) -> Interval:
    return between(*[np.zeros(box.shape[-1], box.dtype)] * 2)


def _domain(system: AbstractSystem, x0: Interval) -> Interval | None:
    domain, n = system.domain, x0.shape[-1]
    if domain is None:
        return None
    if domain.shape not in ((), (n,)):
        raise ValueError(f"The domain has {len(domain)} entries but x0 has {n}. Make them match.")
    return jax.tree.map(lambda bound: jnp.broadcast_to(bound, (n,)).astype(x0.dtype), domain)


def _iterations(t0: Any, t1: Any, integrator: Integrator) -> int:
    """A bound on the steps of a map. It seldom changes, so new horizons compile nothing."""
    most = integrator.max_steps
    while not is_traced(t0, t1) and most < t1 - t0:
        most *= 16
    return most
