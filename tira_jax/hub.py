"""`reach`: from what a user gives to a `Result`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arithmetic.jax_internals import is_staging, vmapped_size
from .batch.chunks import solve_batch
from .batch.grid import Grid
from .batch.kernel import solve_one
from .batch.source import Source
from .batch.spot_check import spot_check
from .integrate.integrator import Integrator
from .methods.base import AbstractMethod
from .methods.combinations import in_one_run
from .methods.default import default_method
from .methods.stagewise import across_switches
from .posing import DEFAULT_INTEGRATOR, pose
from .result import Result, Status, raise_on_failure
from .systems.inputs import is_traced
from .systems.system import AbstractSystem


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
    check: bool = True,
) -> Result:
    """A box that holds every state the system can reach at `t1`.

    Args:
        system: a `ContinuousSystem`, `DiscreteSystem`, `ClosedLoop` or `ImpulsiveSystem`.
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
        check: whether to try bounds and a domain that you gave against a few simulations.
            It is skipped under `jit`, `vmap` and `grad`.
    """
    source = gather(system, x0, p, t0, t1, args, integrator, ts)
    *earlier, chosen = choose_methods(method, source)
    for candidate in earlier:
        result = run_method(candidate, source, ts is not None, check)
        if not np.any(np.asarray(result.status) == Status.NOT_APPLICABLE):
            chosen = candidate
            break
    else:
        result = run_method(chosen, source, ts is not None, check)
    return raise_on_failure(result, lambda k: chosen.explain(source.one(k))) if throw else result


def gather(
    system: AbstractSystem,
    x0: Any,
    p: Any,
    t0: Any,
    t1: Any,
    args: tuple[Any, ...],
    integrator: Integrator,
    ts: Any = None,
) -> Source:
    """The checked arguments of `reach`, as the source of its boxes."""
    if not isinstance(x0, Grid):
        return Source(*pose(system, x0, p, t0, t1, args, integrator, ts, switching=True))
    problem, batch = pose(system, x0.box, p, t0, t1, args, integrator, ts, switching=True)
    if batch and batch[-1] not in (1, x0.size):
        raise ValueError(
            f"The grid has {x0.size} cells, but p is a batch of shape {batch}. Give one p for "
            "all cells or one for each; for each of k inputs on each cell, shape (k, 1, m)."
        )
    return Source(problem, (*batch[:-1], x0.size), Grid(problem.x0, x0.shape))


def choose_methods(method: AbstractMethod | None, source: Source) -> tuple[AbstractMethod, ...]:
    """The methods to run in turn until one applies."""
    problem = source.representative()
    if method is None:
        method = default_method(problem, source.count * vmapped_size(source.problem))
    elif not isinstance(method, AbstractMethod):
        raise TypeError(
            f"method must be a method object such as tira_jax.Embedding(), but it is {method!r}."
        )
    candidates = (across_switches(method) if problem.schedule else method).candidates(problem)
    if len(candidates) > 1 and (is_traced(method, source.problem) or is_staging()):
        return (in_one_run(candidates),)
    return candidates


def stated(method: AbstractMethod, source: Source, check: bool) -> tuple[str, ...]:
    """What the result will rest on, spot-checked if `check`."""
    assumptions = method.assumptions(source.problem.first_box())
    if source.problem.domain is not None:
        assumptions += ("the given domain is invariant",)
    if check and assumptions:
        spot_check(method, source)
    return assumptions


def run_method(method: AbstractMethod, source: Source, with_ts: bool, check: bool) -> Result:
    assumptions = stated(method, source, check)
    if source.shape:
        box, boxes, status, details = solve_batch(method, source, with_ts)
    else:
        box, boxes, status, details = solve_one(method, source.problem, with_ts)
    return Result(box, boxes, status, method.name, method.guarantee, assumptions, details)
