"""From the arguments of a public function to a `Problem`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from .arithmetic.interval.bounds import clipped, magnitude
from .checks import Numbers, is_traced
from .fields.output import Output
from .integrator import Integrator
from .interval import Interval, between
from .layout import Layout, Layouts
from .problem import Problem
from .program.analysis.numbers import lifted
from .systems.automaton import read_automaton
from .systems.clock import Function, from_origin, observing, on_clock, read_times
from .systems.closed_loop import ClosedLoop
from .systems.hybrid import HybridSystem
from .systems.jacobian import read_given_bounds
from .systems.linear import LinearSystem, StateSpaceOutput
from .systems.outputs import Observer, by_mode, read_margin, read_output
from .systems.reading import read_system, time_dtype
from .systems.schedule import Schedule
from .systems.switch_times import guarding_switch_times
from .systems.system import AbstractSystem

_SET_ROUNDINGS = 256
"""In units of `eps`: how far the box around a set may have been rounded outward."""
_FEW_SWITCHES, _MOST_SWITCHES = 128, 10**8


class Posed(NamedTuple):
    problem: Problem
    """Its boxes still have their batch axes."""
    batch: tuple[int, ...]
    layouts: Layouts


def pose(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree,
    t0: ArrayLike,
    t1: ArrayLike | None,
    args: tuple[PyTree, ...],
    integrator: Integrator,
    ts: Numbers | None = None,
    *,
    switching: bool = False,
    literal: bool = False,
) -> Posed:
    """The checked problem.

    A system that switches is refused, unless the caller says that it can follow `switching`.
    Unless it is to stay `literal`, the numbers written in `f` become parameters.
    """
    if not isinstance(integrator, Integrator):
        raise TypeError(f"integrator must be an Integrator(solver, ...), but it is {integrator!r}.")
    (x0, p, batch, layouts, initial), dynamics, jump = read_system(system, x0, p, args, switching)
    if not system.discrete:
        dynamics, p = guarding_switch_times(dynamics, p)
    if not literal:
        dynamics, jump = _with_numbers(dynamics), jump and _with_numbers(jump)
    automaton = None
    if isinstance(system, HybridSystem):
        automaton = read_automaton(system, x0.shape[-1], p.shape[-1], x0.dtype, layouts, args)
        automaton = automaton if literal else automaton.with_each(_with_numbers)
    domain = _domain(system, x0, layouts.x)
    if initial is not None and domain is not None:
        # A set that touches the domain's edge does not start outside it.
        slack = _SET_ROUNDINGS * jnp.finfo(x0.dtype).eps * magnitude(x0)
        limits = domain.hull(between(x0.lower + slack, x0.upper - slack))
        x0 = clipped(x0, limits.lower, limits.upper)
        initial = initial.within(x0)
    single_step = t1 is None and ts is None
    start, times, origin = read_times(
        t0, t1, ts, time_dtype(system, x0.dtype), getattr(system, "times", None),
        timed=bool(automaton) or any(f.program.reads_time for f in (dynamics, jump) if f),
        may_shift=not (automaton or callable(system.jacobian_bounds)),
    )  # fmt: skip
    end = times[-1] if t1 is None or is_traced(t1) else on_clock(t1, origin, start.dtype, "t1")
    if automaton and automaton.early:
        p = _with_choices(p, start, end, len(automaton.early))
    problem = Problem(
        x0=x0,
        p=p,
        t0=start,
        times=times,
        domain=domain,
        given_jacobian=read_given_bounds(system, x0, p, layouts),
        dynamics=from_origin(dynamics, origin),
        integrator=integrator,
        discrete=system.discrete,
        constant_input=system.constant_input,
        most_iterations=_iterations(start, end, integrator)
        if system.discrete and not single_step
        else 1,
        jump=jump and from_origin(jump, origin),
        schedule=_schedule(system, start, end, origin, integrator) if jump else None,
        closed_loop=isinstance(system, ClosedLoop),
        origin=origin,
        initial=initial,
        automaton=automaton,
        keeps_digits=isinstance(system, LinearSystem),
        coefficients=len(system.entries or ()) if isinstance(system, LinearSystem) else 0,
    )
    return Posed(problem, batch, layouts)


def _with_choices(p: Interval, t0: Array, t1: Array, count: int) -> Interval:
    """With an entry for each transition that may be taken early: a time within the horizon."""
    numpy: Any = jnp if is_traced(p, t0, t1) else np

    def longer(bound: Array, t: Array) -> Array:
        return numpy.concatenate([bound, numpy.full((*bound.shape[:-1], count), t, p.dtype)], -1)

    return jax.tree.map(longer, p, between(t0, t1))


def pose_output(output: Observer | Numbers, problem: Problem, x: Layout) -> tuple[Output, Layout]:
    """A user's output as a function of the problem's clock, and the layout of its values."""
    output, through = output if isinstance(output, StateSpaceOutput) else (output, None)
    function, layout = read_output(output, _shapes(problem), x)
    function = observing(_with_numbers(function), "output", problem.origin, problem.times)
    through = None if through is None else jnp.asarray(through, problem.x0.dtype)
    return replace(function, feedthrough=through), layout


def pose_margin(margin: Observer | Mapping[str, Observer], problem: Problem, x: Layout) -> Output:
    shapes, modes = _shapes(problem), None
    if problem.automaton is not None:
        margin, modes = by_mode(margin, problem.automaton.names, shapes, x)
    function = _with_numbers(read_margin(margin, shapes, x))
    return replace(observing(function, "margin", problem.origin, problem.times), modes=modes)


def _with_numbers(function: Function) -> Function:
    program, numbers = lifted(function.program)
    parameters: list[Any] = [*function.parameters, numbers]
    return function if numbers is None else type(function)(program, parameters)


def _shapes(problem: Problem) -> tuple[jax.ShapeDtypeStruct, jax.ShapeDtypeStruct]:
    t, x = problem.t0, problem.x0
    return jax.ShapeDtypeStruct((), t.dtype), jax.ShapeDtypeStruct(x.shape[-1:], x.dtype)


def _schedule(system: Any, t0: Array, t1: Array, origin: float, integrator: Integrator) -> Schedule:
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


def _switch_time(value: Any, origin: float, dtype: np.dtype) -> Any:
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


def _domain(system: AbstractSystem, x0: Interval, layout: Layout) -> Interval | None:
    domain, n = system.domain, x0.shape[-1]
    if domain is None:
        return None
    domain = layout.pack_each(domain, "The domain")
    if not isinstance(domain, Interval):
        raise TypeError("The domain has names but x0 has none. Give both names, or neither.")
    if domain.shape not in ((), (n,)):
        raise ValueError(f"The domain has {len(domain)} entries but x0 has {n}. Make them match.")
    return jax.tree.map(lambda bound: jnp.broadcast_to(bound, (n,)).astype(x0.dtype), domain)


def _iterations(t0: Array, t1: Array, integrator: Integrator) -> int:
    """A bound on the steps of a map. It seldom changes, so new horizons compile nothing."""
    most = integrator.max_steps
    while not is_traced(t0, t1) and most < t1 - t0:
        most *= 16
    return most
