"""Systems whose state jumps at known times."""

from __future__ import annotations

from typing import Any

import equinox as eqx
import jax
import numpy as np

from ..checks import is_traced
from .system import AbstractPlainSystem, AbstractSystem, ContinuousSystem


class AbstractSwitchedSystem(AbstractSystem):
    """A plant, and the times at which something acts on it."""

    period: Any = eqx.field(default=None, kw_only=True)
    times: Any = eqx.field(default=None, kw_only=True)
    discrete: bool = eqx.field(static=True, default=False, kw_only=True)  # pyright: ignore[reportIncompatibleVariableOverride]

    def _adopt(self, f: Any, period: Any, times: Any, options: dict[str, Any]) -> None:
        if isinstance(f, AbstractSystem) and not isinstance(f, AbstractPlainSystem):
            raise TypeError(f"f must be a function or a plain system, not a {type(f).__name__}.")
        if isinstance(f, AbstractSystem) and (
            options["constant_input"] or options["domain"] is not None
        ):
            raise TypeError("f is a system already. Give constant_input and domain to it.")
        plant = f if isinstance(f, AbstractSystem) else ContinuousSystem(f, **options)
        if plant.jacobian_bounds is not None:
            raise ValueError(
                f"Jacobian bounds of the plant do not hold for a {type(self).__name__}. Leave "
                "jacobian_bounds out: they are computed."
            )
        if getattr(plant, "entries", None) is not None:
            raise ValueError(
                f"A {type(self).__name__} takes no matrices that are Intervals. Write f with the "
                "uncertain entries in p."
            )
        if period is not None and times is not None:
            raise ValueError("Give period or times, and not both.")
        self.f, self.constant_input, self.domain = plant.f, plant.constant_input, plant.domain
        self.jacobian_bounds, self.discrete = None, plant.discrete  # pyright: ignore[reportIncompatibleVariableOverride]
        self.period = None if period is None else _period(period, plant.discrete)
        self.times = None if times is None else _times(times, plant.discrete)

    @property
    def switches(self) -> bool:
        return self.period is not None or self.times is not None


def _period(period: Any, discrete: bool) -> Any:
    if is_traced(period) and not period.ndim:
        return period
    value: Any = np.asarray(period).item() if np.ndim(period) == 0 else None
    if type(value) not in (int, float) or not 0 < value < np.inf or (discrete and value % 1):
        wanted = "whole number of steps" if discrete else "time"
        raise ValueError(f"period must be one positive {wanted}, but it is {period!r}.")
    return int(value) if discrete else float(value)


def _times(times: Any, discrete: bool) -> Any:
    if is_traced(times):
        return jax.numpy.asarray(times).reshape(-1)
    array = np.asarray(times)
    if array.ndim != 1 or array.dtype.kind not in "fiu" or not np.isfinite(array).all():
        raise ValueError(f"times must be a sequence of finite times, but it is {times!r}.")
    if (array[1:] <= array[:-1]).any():
        raise ValueError("times must increase, with none repeated. Sort them.")
    if discrete and (array % 1).any():
        raise ValueError(f"A discrete system has integer times, but times is {times!r}.")
    # As Python numbers, they are not taken for weights to train.
    return tuple(array.astype(int if discrete else float).tolist())
