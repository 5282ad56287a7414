"""What `reach` returns, and how it fails."""

from __future__ import annotations

import enum
import math
from collections.abc import Callable, Iterable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, Int, PyTree

from .interval import Interval, is_interval
from .layout import Layout
from .sets.base import AbstractSet
from .sets.named import NamedSet
from .sets.polynomial import PolynomialSet


class Status(enum.IntEnum):
    """How the computation of one box ended. Any but `OK` leaves the whole space as the box."""

    OK = 0
    DIVERGED = 1
    MAX_STEPS = 2
    OUT_OF_DOMAIN = 3
    NOT_APPLICABLE = 4
    INVALID_INPUT = 5
    INCONSISTENT = 6
    MAX_TRANSITIONS = 7


DEFERRED = -1
"""In place of a status, within a batch: the box was too slow for its tile, and is solved again."""


def status_where(
    condition: ArrayLike, status: ArrayLike, otherwise: ArrayLike = Status.OK
) -> Array:
    """`status` where the condition holds."""
    return jnp.where(condition, jnp.int8(status), jnp.int8(otherwise))


def first_failure(status: ArrayLike, later: ArrayLike) -> Array:
    """`status`, or `later` where that is `OK`."""
    return status_where(status == int(Status.OK), later, status)


_DOUBTFUL = 3
"""A looseness that the printed result warns of."""
_HINT = "Pass throw=False to get a status for each box."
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
        "The method's requirements do not hold on this box. Embedding() has the fewest; "
        "tira_jax.compare shows which methods apply."
    ),
    Status.INVALID_INPUT: (
        "x0, p or a time is NaN, a lower bound is above its upper bound, or the times are not "
        "in increasing order. Check what computed them."
    ),
    Status.INCONSISTENT: (
        "Two methods gave boxes that do not meet, so at least one misses reachable states. Check "
        "any bounds that you gave. With equal steps, take more, or leave steps out."
    ),
    Status.MAX_TRANSITIONS: (
        "Transitions come ever faster there, as when a ball comes to rest or grazes a wall, or a "
        "run takes more than the system's max_transitions. End before that time, or add a mode for "
        "the motion that follows."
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
        box: the box at `t1`, of shape `(*batch, n)`. For named states it is their tree, with an
            `Interval` for each leaf, and so is `boxes`.
        boxes: the boxes at `ts`, of shape `(*batch, len(ts), n)`; None without `ts`.
        status: a `Status` code for each box, of shape `batch`.
        method: the name of the method.
        guarantee: what the boxes promise.
        assumptions: what the user stated and the guarantee rests on.
        details: what else the method reports, as arrays of shape `batch` by name.
        looseness: with no method named, for up to 16 boxes: at most how many times as wide as the
            exact box `box` is, in its worst state, judged by simulations, or for a linear system
            by the method. NaN if those failed. Otherwise None.
        notes: what else the default has to say, such as why it could prove nothing.
    """

    box: PyTree[Interval]
    boxes: PyTree[Interval] | None
    status: Int[Array, "*batch"]
    method: str = eqx.field(static=True)
    guarantee: Guarantee = eqx.field(static=True)
    assumptions: tuple[str, ...] = eqx.field(static=True, default=())
    details: dict[str, Array] = eqx.field(default_factory=dict)
    carried: Interval | PolynomialSet | None = None
    layout: Layout = eqx.field(static=True, default=Layout())
    looseness: Array | None = None
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    by_mode: Interval | None = None
    mode_names: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def modes(self) -> dict[str, PyTree[Interval]]:
        """For a `HybridSystem`: each mode that may be active, with its part of `box`.

        In a batch, a box is NaN where that mode is not active. Under `jit` all modes are listed.
        """
        return self._in_modes(0)

    @property
    def mode_boxes(self) -> dict[str, PyTree[Interval]]:
        """Likewise for `boxes`."""
        return {} if self.boxes is None else self._in_modes(slice(1, None))

    def _in_modes(self, rows: int | slice) -> dict[str, PyTree[Interval]]:
        if self.by_mode is None:
            return {}
        boxes = {name: self.by_mode[..., rows, k, :] for k, name in enumerate(self.mode_names)}
        return {
            name: self.layout.unpack(box)
            for name, box in boxes.items()
            if isinstance(box.lower, Tracer) or not np.isnan(box.lower).all()
        }

    @property
    def set(self) -> Interval | AbstractSet:
        """The tightest set that the method has at `t1`. It can be the `x0` of another call.

        It has `box`, `support` and `sample`. For a batch, and for a method that carries only a
        box, it is the box.
        """
        states = self.layout.pack_box(self.box, "box") if self.carried is None else self.carried
        return NamedSet(states, self.layout) if self.layout.leaves else states

    @property
    def ok(self) -> Bool[Array, "*batch"]:
        return self.status == int(Status.OK)

    def __repr__(self) -> str:
        parts = (self.status, *jax.tree.leaves(self.box), *self.details.values())
        if any(isinstance(part, Tracer) or not eqx.is_array_like(part) for part in parts):
            return f"Result(method={self.method}, {self.guarantee!r}, box={self.box!r})"
        lines = [
            *describe_guarantee(self.method, self.guarantee, self.assumptions),
            *(f"note       {note}" for note in self.notes),
            f"status     {_tally(self.status)}",
            *_describe_looseness(self.looseness, self.ok),
            *(f"detail     {name}: {_summary(value)}" for name, value in self.details.items()),
        ]
        if self.by_mode is not None and np.any(self.ok):
            lines.append(f"modes      {', '.join(map(str, self.modes))}")
        if self.boxes is not None:
            shapes = (box.shape for box in jax.tree.leaves(self.boxes, is_interval))
            lines.append(f"boxes      of shape {', '.join(map(str, shapes))}, not shown")
        good = np.asarray(self.ok)[..., None]
        lower, upper = map(np.asarray, jax.tree.leaves(self.layout.pack(self.box, "box")))
        if lower.ndim > 1:
            if not good.any():
                return "\n".join(lines)
            batch = tuple(range(lower.ndim - 1))
            lower = lower.min(batch, where=good, initial=np.inf)
            upper = upper.max(batch, where=good, initial=-np.inf)
            lines.append("hull of the boxes that are OK:")
        return "\n".join([*lines, *_table(lower, upper, self.layout)])


def describe_guarantee(
    method: str, guarantee: Guarantee, assumptions: Iterable[str], meaning: str | None = None
) -> list[str]:
    return [
        f"method     {method}",
        f"guarantee  {guarantee.name}: {meaning or guarantee.value}",
        *(f"assuming   {assumption}" for assumption in assumptions),
    ]


def _describe_looseness(looseness: Array | None, good: Array) -> list[str]:
    if looseness is None or not np.any(good):
        return []
    worst = float(np.asarray(looseness)[np.asarray(good)].max())
    if math.isnan(worst):
        return ["looseness  unknown: the simulations to compare with could not be finished"]
    # It is a bound, so it is rounded up.
    shown = f"{math.ceil(100 * worst) / 100:.2f}" if worst < 100 else f"{1.05 * worst:.2g}"
    doubt = "; it may be of little use" * (worst > _DOUBTFUL)
    return [f"looseness  at most {shown} times as wide as the exact box{doubt}"]


def _tally(status: Array) -> str:
    codes = np.asarray(status)
    if not codes.ndim:
        return Status(int(codes)).name
    counts = {kind.name: int(np.count_nonzero(codes == kind)) for kind in Status}
    return ", ".join(f"{count:,} {name}" for name, count in counts.items() if count) or "no boxes"


def _summary(detail: Array) -> str:
    value = np.asarray(detail)
    if not value.ndim or not value.size:
        return str(value)
    if value.dtype == bool:
        return f"{np.count_nonzero(value):,} of {value.size:,}"
    return f"{value.min()}" + (f" to {value.max()}" if value.max() > value.min() else "")


def show_bounds(lower: float, upper: float, digits: int) -> tuple[str, str]:
    """Both bounds as text, with more digits if a thin interval would look like a point."""
    if lower < upper and math.isfinite(upper - lower):
        shared = math.log10(max(abs(lower), abs(upper)) / (upper - lower))
        digits = max(digits, min(17, math.ceil(shared) + 2))
    return f"{lower:.{digits}g}", f"{upper:.{digits}g}"


def aligned(rows: Mapping[str, Sequence[str]]) -> list[str]:
    """The lines of a table, from each row's name and cells."""
    size = max(15, *(len(cell) + 2 for row in rows.values() for cell in row))
    first = max(9, *map(len, rows))
    return [
        name.ljust(first) + "".join(cell.rjust(size) for cell in row) for name, row in rows.items()
    ]


def _table(lower: np.ndarray, upper: np.ndarray, layout: Layout, most: int = 20) -> list[str]:
    n = len(lower)
    rows = {"": ("lower", "upper", "width")}
    for k in range(n) if n <= most else (*range(most - 4), *range(n - 3, n)):
        low, high = float(lower[k]), float(upper[k])
        rows[layout.name(k)] = (*show_bounds(low, high, 7), f"{high - low:.7g}")
    lines = aligned(rows)
    return lines if n <= most else [*lines[:-3], "...", *lines[-3:]]


class ReachError(RuntimeError):
    """A box could not be computed.

    Attributes:
        result: all the boxes, the good ones included, if the method ran.
        reason: the cause and what to try, without the advice on `throw`.
    """

    def __init__(self, reason: str, result: Result | None = None) -> None:
        super().__init__(reason if result is None else f"{result.method} failed. {reason} {_HINT}")
        self.reason, self.result = reason, result


class NotApplicableError(ReachError):
    """The method's requirements do not hold for this problem."""


def raise_on_failure(result: Result, explain: Callable[[int, Status], str | None]) -> Result:
    """Raise `ReachError` if a box failed. Under `jit` or `vmap`, JAX raises it at run time.

    `explain` may know better than `ADVICE` why the box with some flat index failed as it did.
    """
    if isinstance(result.status, Tracer):
        messages = [f"{kind.name}: {ADVICE.get(kind)} {_HINT}" for kind in Status]
        worst = result.status.max(initial=0)
        return eqx.branched_error_if(result, worst > 0, worst, messages)
    codes = np.asarray(result.status)
    if not codes.any():
        return result
    first = np.unravel_index(np.argmax(codes != 0), codes.shape)
    kind = Status(int(codes[first]))
    where = ""
    if codes.ndim:
        index = int(first[0]) if codes.ndim == 1 else tuple(map(int, first))
        where = f" on {np.count_nonzero(codes):,} of {codes.size:,} boxes, first at index {index}"
    reason = explain(int(np.argmax(codes != 0)), kind)
    if "proved_until" in result.details and kind != Status.INCONSISTENT:
        where += f" after t = {np.asarray(result.details['proved_until'])[first]:.9g}"
    message = f"{kind.name}{where}: {reason or ADVICE[kind]}"
    raise (NotApplicableError if kind == Status.NOT_APPLICABLE else ReachError)(message, result)
