"""What `reach` returns, and how it fails."""

from __future__ import annotations

import enum
from typing import Any

import equinox as eqx
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Bool, Int

from .arithmetic.interval import Interval


class Status(enum.IntEnum):
    """How the computation of one box ended. Any but `OK` leaves the whole space as the box."""

    OK = 0
    DIVERGED = 1
    MAX_STEPS = 2
    OUT_OF_DOMAIN = 3
    NOT_APPLICABLE = 4
    INVALID_INPUT = 5


ADVICE = {
    Status.DIVERGED: (
        "The bounds did not stay finite and in order: the system escapes, the box grew too "
        "loose, or fixed steps were too long. Try a shorter horizon, smaller boxes (a Grid), "
        "a domain for the system, or more steps."
    ),
    Status.MAX_STEPS: (
        "The integrator ran out of steps. Raise Integrator(max_steps=...), loosen its "
        "tolerances, or use an implicit solver if the system is stiff."
    ),
    Status.OUT_OF_DOMAIN: (
        "The box left the set where f is defined, as with the root of a negative number, or "
        "did not start inside the system's domain. Guard that step (jnp.maximum(x, 0)), or "
        "check x0 and the domain."
    ),
    Status.NOT_APPLICABLE: (
        "The method's requirements do not hold on this box. Try another method, or a smaller box."
    ),
    Status.INVALID_INPUT: (
        "x0, p or a time is NaN, a lower bound is above its upper bound, or the times are not "
        "in increasing order. Check what computed them."
    ),
}


class Guarantee(enum.Enum):
    """What a box promises, from the strongest to the weakest."""

    VALIDATED = "holds every reachable state, with rounding and integration error enclosed"
    NUMERICAL = "holds every reachable state, up to rounding and integration error"
    PROBABILISTIC = "holds most reachable states, with high probability"
    EMPIRICAL = "rests on samples or on unproved steps, and may miss reachable states"

    def __repr__(self) -> str:
        return f"Guarantee.{self.name}"


class Result(eqx.Module):
    """The boxes that `reach` computed, and what they guarantee.

    Attributes:
        box: the box at `t1`, of shape `(*batch, n)`.
        boxes: the boxes at `ts`, of shape `(*batch, len(ts), n)`; None without `ts`.
        status: a `Status` code for each box, of shape `batch`.
        method: the name of the method.
        guarantee: what the boxes promise.
        assumptions: what the user stated and the guarantee rests on.
    """

    box: Interval
    boxes: Interval | None
    status: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    guarantee: Guarantee = eqx.field(static=True)
    assumptions: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == int(Status.OK)

    def __repr__(self) -> str:
        if isinstance(self.status, Tracer) or isinstance(self.box.lower, Tracer):
            return f"Result(method={self.method}, {self.guarantee!r}, box={self.box!r})"
        lines = [
            f"method     {self.method}",
            f"guarantee  {self.guarantee.name}: {self.guarantee.value}",
            *(f"assuming   {assumption}" for assumption in self.assumptions),
            f"status     {_tally(self.status)}",
        ]
        good = np.asarray(self.ok)[..., None]
        lower, upper = np.asarray(self.box.lower), np.asarray(self.box.upper)
        if lower.ndim > 1:
            if not good.any():
                return "\n".join(lines)
            batch = tuple(range(lower.ndim - 1))
            lower = lower.min(batch, where=good, initial=np.inf)
            upper = upper.max(batch, where=good, initial=-np.inf)
            lines.append("hull of the boxes that are OK:")
        return "\n".join([*lines, *_table(lower, upper)])


def _tally(status: Any) -> str:
    codes = np.asarray(status)
    if not codes.ndim:
        return Status(int(codes)).name
    counts = {code.name: int(np.count_nonzero(codes == code)) for code in Status}
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "no boxes"


def _table(lower: np.ndarray, upper: np.ndarray, most: int = 20) -> list[str]:
    def row(k: int) -> str:
        return f"{f'x[{k}]':<9}{lower[k]:>15.7g}{upper[k]:>15.7g}{upper[k] - lower[k]:>15.7g}"

    n = len(lower)
    head = f"{'':<9}{'lower':>15}{'upper':>15}{'width':>15}"
    if n <= most:
        return [head, *map(row, range(n))]
    return [head, *map(row, range(most - 4)), "...", *map(row, range(n - 3, n))]


class ReachError(RuntimeError):
    """A box could not be computed. `result` holds all the boxes, the good ones included."""

    def __init__(self, message: str, result: Result | None = None) -> None:
        super().__init__(message)
        self.result = result


class NotApplicableError(ReachError):
    """The method's requirements do not hold for this problem."""


def raise_on_failure(result: Result) -> Result:
    """Raise `ReachError` if a box failed. Under `jit` or `vmap`, JAX raises it at run time."""
    hint = "Pass throw=False to get a status for each box."
    if isinstance(result.status, Tracer):
        messages = [f"{code.name}: {ADVICE.get(code)} {hint}" for code in Status]
        worst = result.status.max(initial=0)
        return eqx.branched_error_if(result, worst > 0, worst, messages)
    codes = np.asarray(result.status)
    if not codes.any():
        return result
    first = np.unravel_index(np.argmax(codes != 0), codes.shape)
    code = Status(int(codes[first]))
    where = ""
    if codes.ndim:
        index = int(first[0]) if codes.ndim == 1 else tuple(map(int, first))
        where = f" on {np.count_nonzero(codes):,} of {codes.size:,} boxes, first at index {index}"
    message = f"{result.method} failed{where}: {code.name}. {ADVICE[code]} {hint}"
    raise (NotApplicableError if code == Status.NOT_APPLICABLE else ReachError)(message, result)
