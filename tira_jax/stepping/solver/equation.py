"""What a solver is given, and what it returns."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from ...arithmetic.interval.directed import moved
from ...autodiff.rows import largest_row
from ...interval import Interval, lift
from ...result import Status, first_failure, status_where

Rate = Callable[[Array, Array], Array]


class Gauge(Protocol):
    """What the rows of `y` mean, as far as the control of errors must know.

    `y` has rows, then an axis of states, and then perhaps one of lanes. A `path` is the four
    control points of the cubic that `y` follows over a step, and `times` are theirs. Nothing
    here has a derivative.
    """

    @property
    def switches(self) -> int | None:
        """How many places `f` is known to switch at. None if it has no feature to step over."""
        ...

    @property
    def slides(self) -> bool:
        """Whether `y` can absorb the errors of crossing a feature again and again."""
        ...

    def sizes(self, magnitudes: Array) -> Array:
        """What each entry's error is measured against, from the magnitudes of the entries."""
        ...

    def noise(self, t: Array, y: Array) -> Array:
        """The rounding error of each entry's rate."""
        ...

    def inherited(self, t: Array, y: Array, h: Array, noise: Array) -> Array:
        """What an explicit step takes up from entries that are little more than their `noise`."""
        ...

    def clearance(self, times: Array, path: Array) -> tuple[Array, Array]:
        """Two parts of the step: one that is free of features, and one that passes the first."""
        ...

    def strays(self, times: Array, path: Array, slope: Array) -> tuple[Array, Array]:
        """Bounds on how far the true rate is from `slope` anywhere on the step: on the side
        that would lose a state, and on either side."""
        ...

    def absorb(
        self, y: Array, after: Array, errors: Array, always: ArrayLike = False
    ) -> tuple[Array, Array]:
        """The shift that makes a step's result cover these errors, and those that it cannot.

        A point stays one, unless they are to be absorbed `always`.
        """
        ...

    def lost(self, t: Array, y: Array, after: Array) -> Array | None:
        """For a map: the errors of its result through motion below the resolution."""
        ...


class Equation(NamedTuple):
    """`y' = rate(t, y)`, or in discrete time `y+ = rate(t, y)`."""

    rate: Rate
    lanes: bool = False
    """Whether the last axis of `y` counts independent problems, each with its own steps."""
    partial: bool = True
    """Whether `rate` can be undefined at a finite `y`."""
    unbounded: Status = Status.OK
    """The failure to report if `rate` is infinite at a moderate `y`; by default it diverged."""
    allowance: Array | None = None
    """If given, lanes that take more steps than this, or far more than the others, are left
    `DEFERRED` for the caller to solve apart."""
    cuts: tuple[int, ...] = ()
    """If `rate` is a concatenation, where its parts begin among the entries of a lane. A stage
    then writes each part straight to its place."""
    wary: bool = False
    """Whether steps are so long that they need the estimates of `null_rules.py` too."""

    def lane_shape(self, y: Array) -> tuple[int, ...]:
        return y.shape[-1:] if self.lanes else ()

    def largest(self, values: Array) -> Array:
        """The greatest of each problem's values; for Booleans, whether any is true."""
        return largest_row(values.reshape(-1, *self.lane_shape(values)))

    def fault(self, y: Array, value: Array) -> Array:
        """The status that says why `value` is not finite, if that is not through overflow."""
        moderate = jnp.abs(y) < float(jnp.finfo(y.dtype).max) ** 0.25
        # Ranked, so that one reduction finds the cause that takes precedence.
        worst = self.largest(
            status_where(
                moderate, status_where(jnp.isnan(value) & self.partial, 2, jnp.isinf(value)), 3
            )
        )
        return status_where(
            worst == 2, Status.OUT_OF_DOMAIN, status_where(worst == 1, self.unbounded)
        )

    def verdict(self, y: Array, fault: Array) -> Array:
        """`OK` if `y` is finite, and otherwise the `fault` that explains it, if there is one."""
        return status_where(self.largest(~jnp.isfinite(y)), first_failure(fault, Status.DIVERGED))


class Solution(NamedTuple):
    """Each has a first axis for the output times."""

    y: Array
    rest: Array
    """Motion too small to have changed `y` so far: the solution is `y + rest`."""
    error: Array
    """An estimate of the integration error that `y` does not cover already."""
    status: Array

    @property
    def box(self) -> Interval:
        """Each entry, with its error."""
        return moved(lift(self.y), self.rest - self.error, self.rest + self.error)


def compensated(y: Array, change: Array, rest: Array | float = 0.0) -> tuple[Array, Array]:
    """`y + change + rest`, and the part that its rounding left out (Kahan's summation)."""
    total = y + (change + rest)
    return total, lax.stop_gradient(change - (total - y) + rest)
