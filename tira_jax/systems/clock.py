"""Put the times that users give on a clock of the problem's dtype.

Floats far from zero are far apart: in float32, a minute after 1,700,000,000 is the same number.
The clock then counts from `t0`, and `f` is given the clock plus that origin.
"""

from __future__ import annotations

from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, DTypeLike

from ..checks import is_traced
from ..fields.dynamics import Dynamics
from ..fields.output import Output
from ..program import build
from ..program.graph import Program

Function = TypeVar("Function", Dynamics, Output)
_ROUNDINGS = 16
"""A time may move by so many `eps` of the horizon, as it would if `t0` were zero."""
_FEWEST_TICKS = 64
"""A function that reads the time must be able to tell so many times of the horizon apart."""
_WIDER = "Count time from nearer t0 or in other units, or use float64 (jax_enable_x64)."


class Times(NamedTuple):
    """On the clock. They stay in NumPy unless they are traced."""

    t0: Any
    times: Any
    """The output times, and then `t1`."""
    origin: np.float64
    """The time at which the clock reads zero."""


def read_times(
    t0: Any, t1: Any, ts: Any, dtype: DTypeLike, switches: Any, timed: bool, may_shift: bool
) -> Times:
    """Check the times, and convert them. An integer `dtype` means discrete time.

    `timed` says whether the system reads the time, and `switches` are any times at which it jumps.
    """
    discrete = np.dtype(dtype).kind == "i"
    t0 = _time(t0, "t0", 0, discrete)
    ts = np.zeros(0, int) if ts is None else _time(ts, "ts", 1, discrete)
    if t1 is None and not len(ts) and not discrete:
        raise ValueError("A continuous system needs a final time. Pass t1=... or ts=[...].")
    t1 = _time(t1, "t1", 0, discrete) if t1 is not None else ts[-1] if len(ts) else t0 + 1
    if not is_traced(t0, t1) and t1 < t0:
        raise ValueError(f"t1={t1} is before t0={t0}. Give t1 >= t0; to go back in time, negate f.")
    origin = np.longdouble(0)
    if not is_traced(t0, t1, ts):
        given = np.append(ts, t1).astype(np.longdouble)
        # Times that are equal but for the rounding to the dtype are in order.
        with np.errstate(over="ignore"):
            rounded = np.append(t0, given).astype(np.longdouble if discrete else dtype)
        if (rounded[1:] < rounded[:-1]).any():
            raise ValueError(
                f"ts must increase and lie between t0={t0} and t1={t1}. Sort or trim it."
            )
        if not discrete and not is_traced(switches):
            origin = _origin(np.longdouble(t0), given, switches, dtype, timed, may_shift)
    t0, t1, ts = (
        on_clock(t, origin, dtype, name) for t, name in ((t0, "t0"), (t1, "t1"), (ts, "ts"))
    )
    numpy: Any = jnp if is_traced(t1, ts) else np
    times = np.maximum.accumulate(np.clip(np.append(ts, t1), t0, t1)) if origin else None
    return Times(t0, numpy.append(ts, t1) if times is None else times, np.float64(origin))


def _time(value: Any, name: str, ndim: int, discrete: bool) -> Any:
    traced = is_traced(value)
    array: Any = jnp.asarray(value) if traced else np.asarray(value)
    if array.dtype == object and all(type(x) in (int, float) for x in array.flat):
        array = array.astype(float)  # Python's integers have no limit.
    if array.ndim != ndim or array.dtype.kind not in "fiu":
        wanted = "a sequence of times" if ndim else "one number (use ts for several times)"
        raise ValueError(f"{name} must be {wanted}, but it is {value!r}.")
    if not traced and not np.isfinite(array).all():
        raise ValueError(f"{name} is NaN or infinite. Give a finite time.")
    if discrete and array.dtype.kind == "f" and (traced or (array % 1).any()):
        raise ValueError(
            f"A discrete system has integer times, but {name} is {value!r}. Count steps: divide "
            "by the sampling period."
        )
    return array


def on_clock(time: Any, origin: Any, dtype: DTypeLike, name: str) -> Any:
    if is_traced(time):
        return (time - float(origin) if origin else time).astype(dtype)
    exact = np.asarray(time).astype(np.longdouble) - origin
    # A horizon is the difference of two times, and that must fit too.
    most = np.iinfo(dtype).max // 2 if np.dtype(dtype).kind == "i" else np.finfo(dtype).max / 2
    if (np.abs(exact) > most).any():
        raise ValueError(
            f"{name} reaches {float(np.abs(exact).max()):.10g}, and times in {np.dtype(dtype)} go "
            f"up to {most:.10g}. Count time from a later start, or turn on jax_enable_x64."
        )
    return np.asarray(exact.astype(dtype))


def _origin(
    t0: Any, given: np.ndarray, switches: Any, dtype: DTypeLike, timed: bool, may_shift: bool
) -> np.longdouble:
    horizon, limits = given[-1] - t0, np.finfo(dtype)
    if 0 < horizon < limits.tiny / limits.eps:
        raise ValueError(
            f"A horizon of {float(horizon):.3g} is too short for {limits.dtype}. {_WIDER}"
        )
    if switches is not None:
        given = np.append(given, [t for t in switches if t0 < t < given[-1]])
    with np.errstate(all="ignore"):
        elapsed = given.astype(dtype).astype(np.longdouble) - np.longdouble(t0.astype(dtype))
        blurred = not np.abs(elapsed - (given - t0)).max() <= _ROUNDINGS * limits.eps * horizon
    coarse = _is_coarse(t0, horizon, dtype)
    if blurred and coarse and (timed or not may_shift):
        raise _too_coarse(t0, horizon, dtype, "the system")
    return t0 if may_shift and (blurred or (coarse and not timed)) else np.longdouble(0)


def _is_coarse(t0: float, horizon: float, dtype: DTypeLike) -> bool:
    return bool(0 < horizon < _FEWEST_TICKS * np.finfo(dtype).eps * abs(t0))


def _too_coarse(t0: float, horizon: float, dtype: DTypeLike, reader: str) -> ValueError:
    return ValueError(
        f"Near t0={float(t0):.12g}, times in {np.dtype(dtype)} are about "
        f"{float(np.finfo(dtype).eps * abs(t0)):.3g} apart, which is too coarse for a horizon of "
        f"{float(horizon):.6g} when {reader} depends on t. {_WIDER}"
    )


def observing(function: Output, name: str, origin: np.float64, times: Array) -> Output:
    """An output or a margin as a function of the clock, if it can tell these times apart."""
    if origin and function.program.reads_time:
        true = origin + np.append(0, times)
        if (
            _is_coarse(origin, float(times[-1]), times.dtype)
            and (true.astype(times.dtype) != true).any()
        ):
            raise _too_coarse(origin, float(times[-1]), times.dtype, name)
    return from_origin(function, origin)


def from_origin(function: Function, origin: np.float64) -> Function:
    """A function of the time as one of the clock. The origin is its last parameter."""
    if not origin or not function.program.reads_time:
        return function
    start = jnp.asarray(origin, function.program.inputs[0].dtype)
    return type(function)(_delayed(function.program), [*function.parameters, start])


@lru_cache(maxsize=64)
def _delayed(program: Program) -> Program:
    clock, *others = program.inputs
    origin = build.variable((), clock.dtype)

    def spliced(source: Program) -> tuple[Any, ...]:
        return tuple(build.splice(source, [build.elementwise("add", clock, origin), *others]))

    def make_strict() -> Program:
        with build.strictly():
            return Program((*program.inputs, origin), spliced(program.strict))

    return Program((*program.inputs, origin), spliced(program), make_strict)
