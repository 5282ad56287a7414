"""`ImpulsiveSystem`."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ..checks import Numbers
from ..interval import Interval
from .switched import AbstractSwitchedSystem
from .system import AbstractSystem


class ImpulsiveSystem(AbstractSwitchedSystem):
    """A system whose state is replaced by `jump(t, x, p, *args)` at given times.

    The state at such a time is the one after the jump. That holds for `x0` too, so there is
    no jump at `t0`. No solver step crosses a jump.

    Args:
        f: the dynamics between jumps: a function, for continuous time, or a
            `ContinuousSystem` or `DiscreteSystem`.
        jump: a JAX function or callable pytree that returns the new state.
        period: jump at `t0 + period`, `t0 + 2 period` and so on.
        times: or jump at these increasing times.
        constant_input: as for `ContinuousSystem`.
        domain: as for `ContinuousSystem`.
    """

    jump: Callable[..., PyTree] = eqx.field(kw_only=True)

    def __init__(
        self,
        f: Callable[..., PyTree] | AbstractSystem,
        jump: Callable[..., PyTree],
        *,
        period: ArrayLike | None = None,
        times: Numbers | None = None,
        constant_input: bool = False,
        domain: PyTree[Interval] | None = None,
    ) -> None:
        if not callable(jump):
            raise TypeError(f"jump must be a function jump(t, x, p), but it is {jump!r}.")
        if period is None and times is None:
            raise ValueError("Say when the state jumps: pass period=... or times=[...].")
        self._adopt(f, period, times, {"constant_input": constant_input, "domain": domain})
        self.jump = jump
