"""`reach`: from what a user gives to a `Result`."""

from __future__ import annotations

from collections.abc import Sized
from typing import Any

import numpy as np

from ..batch.chunks import solve_batch
from ..batch.grid import Grid
from ..batch.kernel import solve_one, tile_size
from ..batch.memory import require_room_for_boxes
from ..batch.source import Source
from ..checks import is_traced
from ..integrator import Integrator
from ..jax_internals import is_staging, vmapped_size
from ..limits import HOUR, MONTH, MOST_TIMES, Job, require_count
from ..methods.base import AbstractMethod
from ..methods.combinations import in_one_run
from ..methods.stagewise import across_switches
from ..methods.taylor_model import TaylorModel
from ..planning.costs import affordable, require_room_to_check, without_slow
from ..planning.default import SLOW_SECONDS, default_method
from ..planning.spot_check import spot_check
from ..planning.users import following_changes
from ..posing import DEFAULT_INTEGRATOR, pose
from ..result import Result, Status, raise_on_failure
from ..sizes import require_few_steps
from ..systems.system import AbstractSystem

_CHECKED_POINTS = 72
"""A spot check looks at 8 runs, at 9 times each."""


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
    *earlier, chosen = choose_methods(method, source, in_memory=True)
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
    if isinstance(ts, Sized) and getattr(ts, "ndim", 1):
        require_count(len(ts), MOST_TIMES, "times", "Pass fewer ts; tube covers the time between")
    if not isinstance(x0, Grid):
        return Source(*pose(system, x0, p, t0, t1, args, integrator, ts, switching=True))
    problem, batch = pose(system, x0.box, p, t0, t1, args, integrator, ts, switching=True)
    if batch and batch[-1] not in (1, x0.size):
        raise ValueError(
            f"The grid has {x0.size} cells, but p is a batch of shape {batch}. Give one p for "
            "all cells or one for each; for each of k inputs on each cell, shape (k, 1, m)."
        )
    return Source(problem, (*batch[:-1], x0.size), Grid(problem.x0, x0.shape))


def choose_methods(
    method: AbstractMethod | None, source: Source, *, in_memory: bool = False
) -> tuple[AbstractMethod, ...]:
    """The methods to run in turn until one applies, each within the limits on work and memory.

    A job whose boxes are all kept `in_memory` shows no progress, so it may not run as long.
    """
    problem, copies = source.representative(), vmapped_size(source.problem)
    boxes, named = source.count * copies, method is not None
    if in_memory:
        require_room_for_boxes(boxes, source.bytes_each)
    if not isinstance(method, TaylorModel):  # It picks its own steps.
        require_few_steps(problem)
    if method is None:
        method = default_method(problem, boxes)
    elif not isinstance(method, AbstractMethod):
        raise TypeError(
            f"method must be a method object such as tira_jax.Embedding(), but it is {method!r}."
        )
    method = following_changes(method)
    candidates = (across_switches(method) if problem.schedule else method).candidates(problem)
    if not named:
        candidates = [
            without_slow(one, problem, SLOW_SECONDS / max(boxes, 1)) for one in candidates
        ]
    tile = min(source.count, tile_size(candidates[0], problem)) if source.shape else 1
    job = Job(boxes, tile * copies, HOUR if in_memory else MONTH)
    candidates = affordable(candidates, problem, job)
    if len(candidates) > 1 and (is_traced(method, source.problem) or is_staging()):
        return (in_one_run(candidates),)
    return candidates


def checked_assumptions(method: AbstractMethod, source: Source, check: bool) -> tuple[str, ...]:
    """What the result will rest on, spot-checked if `check`."""
    assumptions = method.assumptions(source.problem.first_box())
    if source.problem.domain is not None:
        assumptions += ("the given domain is invariant",)
    if check and assumptions:
        if not (is_traced(method, source.problem) or is_staging()):
            require_room_to_check(method, source.problem.first_box(), _CHECKED_POINTS)
        spot_check(method, source)
    return assumptions


def run_method(method: AbstractMethod, source: Source, with_ts: bool, check: bool) -> Result:
    assumptions = checked_assumptions(method, source, check)
    if source.shape:
        box, boxes, status, details = solve_batch(method, source, with_ts)
    else:
        box, boxes, status, details = solve_one(method, source.problem, with_ts)
    return Result(box, boxes, status, method.name, method.guarantee, assumptions, details)
