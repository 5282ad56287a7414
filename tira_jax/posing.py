"""From the arguments of a public function to a `Problem`."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .arithmetic.interval import Interval
from .integrate.integrator import Integrator
from .integrate.stretches import Schedule
from .problem import Problem
from .systems.closed_loop import ClosedLoop
from .systems.inputs import is_traced, state_and_input, times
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
    t0, t1, ts = times(t0, t1, ts, system.discrete, time_dtype(system, x0.dtype))
    numpy: Any = jnp if is_traced(t1, ts) else np
    problem = Problem(
        x0=x0,
        p=p,
        t0=t0,
        times=numpy.asarray(t1)[None] if ts is None else numpy.append(ts, t1),
        domain=_domain(system, x0),
        given_jacobian=read_given_bounds(system, x0, p),
        dynamics=dynamics,
        integrator=integrator,
        discrete=system.discrete,
        constant_input=system.constant_input,
        most_iterations=_iterations(t0, t1, integrator)
        if system.discrete and not single_step
        else 1,
        jump=jump,
        schedule=_schedule(system, t0, t1, integrator) if switched else None,
        closed_loop=isinstance(system, ClosedLoop),
    )
    return problem, batch


def _schedule(system: Any, t0: Any, t1: Any, integrator: Integrator) -> Schedule:
    period, times = (
        v if v is None else _on_clock(v, t0.dtype) for v in (system.period, system.times)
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


def _on_clock(value: Any, dtype: Any) -> Any:
    if not is_traced(value):
        with np.errstate(over="ignore"):
            return np.asarray(value).astype(dtype)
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
