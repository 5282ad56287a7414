"""From the arguments of a public function to a `Problem`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .checks import is_traced
from .integrator import Integrator
from .interval import Interval
from .problem import Problem
from .stepping.driver import Schedule
from .systems.clock import from_origin, on_clock, read_times, reads_time
from .systems.closed_loop import ClosedLoop
from .systems.inputs import state_and_input
from .systems.jacobian import read_given_bounds
from .systems.reading import read_dynamics, read_switched, time_dtype
from .systems.switched import AbstractSwitchedSystem
from .systems.system import AbstractSystem

DEFAULT_INTEGRATOR = Integrator()
_FEW_SWITCHES, _MOST_SWITCHES = 128, 10**8


def pose(
    system: AbstractSystem,
    x0: Any,
    p: Any,
    t0: Any,
    t1: Any,
    args: tuple[Any, ...],
    integrator: Integrator,
    ts: Any = None,
    *,
    switching: bool = False,
) -> tuple[Problem, tuple[int, ...]]:
    """The checked problem, whose boxes still have their batch axes, and the batch's shape.

    A system that switches is refused, unless the caller says that it can follow `switching`.
    """
    if not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an Integrator(solver, ...), but it is {integrator!r}.")
    x0, p, batch = state_and_input(x0, p)
    switched = switching and isinstance(system, AbstractSwitchedSystem) and system.switches
    read: Any = read_switched if switched else lambda *a: (read_dynamics(*a), None)
    dynamics, jump = read(system, x0.shape, p.shape, x0.dtype, args)
    single_step = t1 is None and ts is None
    t0, times, origin = read_times(
        t0, t1, ts, time_dtype(system, x0.dtype), getattr(system, "times", None),
        timed=any(reads_time(f.program) for f in (dynamics, jump) if f),
        may_shift=not callable(system.jacobian_bounds),
    )  # fmt: skip
    t1 = times[-1] if t1 is None or is_traced(t1) else on_clock(t1, origin, t0.dtype, "t1")
    problem = Problem(
        x0=x0,
        p=p,
        t0=t0,
        times=times,
        domain=_domain(system, x0),
        given_jacobian=read_given_bounds(system, x0, p),
        dynamics=from_origin(dynamics, origin),
        integrator=integrator,
        discrete=system.discrete,
        constant_input=system.constant_input,
        most_iterations=_iterations(t0, t1, integrator)
        if system.discrete and not single_step
        else 1,
        jump=jump and from_origin(jump, origin),
        schedule=_schedule(system, t0, t1, origin, integrator) if switched else None,
        closed_loop=isinstance(system, ClosedLoop),
        origin=origin,
    )
    return problem, batch


def _schedule(system: Any, t0: Any, t1: Any, origin: float, integrator: Integrator) -> Schedule:
    period, times = (
        v if v is None else _switch_time(v, start, t0.dtype)
        for v, start in ((system.period, 0), (system.times, origin))
    )
    if times is not None:
        most = len(times) + 2
    elif is_traced(t0, t1, period):
        most = integrator.max_steps
    else:
        count = (float(t1) - float(t0)) / float(system.period)
        if count > _MOST_SWITCHES:
            raise ValueError(
                f"period={system.period} makes {count:.3g} switches from t0 to t1, and at most "
                f"{_MOST_SWITCHES:,} can be followed. Check the period and the horizon."
            )
        # The bound seldom changes, so new horizons compile nothing.
        most = _FEW_SWITCHES
        while most < count + 3:
            most *= 16
    return Schedule(period, times, isinstance(system, ClosedLoop), most)


def _switch_time(value: Any, origin: float, dtype: Any) -> Any:
    if not is_traced(value):
        # One that lies beyond the clock never comes.
        most = np.iinfo(dtype).max // 2 if dtype.kind == "i" else np.finfo(dtype).max / 2
        exact = np.asarray(value).astype(np.longdouble) - origin
        return np.asarray(np.clip(exact, -most, most).astype(dtype))
    if jnp.issubdtype(dtype, jnp.integer) and not jnp.issubdtype(value.dtype, jnp.integer):
        raise TypeError(
            f"A discrete system has integer times, but its traced period or times are "
            f"{value.dtype}. Pass integers."
        )
    return value.astype(dtype)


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
