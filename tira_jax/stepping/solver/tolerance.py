"""Judge one adaptive step: whether it is good, and by how much it may have erred.

Each entry of the state answers to its own size alone, so no unit enters. A step that is free of
features of `f` is judged by the solver's estimate. One that meets a feature is judged by an
enclosure of `f` over all that it sweeps, which holds however `f` behaves there.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ...fields.paths import control_points
from ...fusion import once
from .equation import Equation, Gauge
from .tableau import Estimate

_DEEP_BELOW_START, _DEEP_FROM_ZERO, _DEEP_RTOL = 2.0**-150, 2.0**-100, 1e-4
"""A state 45 decades below its start, or below 1e-30 if it starts at zero, is followed to this
`rtol` only. Full accuracy all the way to underflow would take ten thousand steps."""
_BIRTH_STEP, _FORMING_STEP, _FORMING_GROWTH = 2.0**-20, 2.0**-10, 1.125
"""A state that leaves zero like `t**6` has the same relative error on a step of any length, but
its growth soon dwarfs that. So its error is let pass on a step of the first part of the horizon,
and on steps that then grow by that factor, up to the second part."""
_HIGHEST_POWER = 256
"""Growth that looks like a higher power of time is exponential, and keeps its relative errors."""
SUBMERGED = 256
"""Below so many times the `underflow`, a state is widened by that and not followed."""
_CREEPING = 2.0**-14
"""As a part of the horizon: about where a bound starts to do for a step across a kink."""
_FAR_OFF = 64
"""A step so many tolerances off is suspected of more than being a little too long."""
_CROSSING = 16
"""The tolerances that a step across a feature may use. Such steps are few, and the bound on their
error is far above the error."""
_ERROR_CONSTANT = 5e-4
"""The error estimate of a fifth-order formula, over the fifth derivative times `h**5`."""


class Attempt(NamedTuple):
    """A step that was tried. It has no derivatives."""

    t: Array
    h: Array
    y: Array
    change: Array
    estimate: Estimate
    usual: Array
    """The step that accuracy alone would allow here."""
    shortest: Array
    """Whether the clock has no shorter step."""
    forming: Array
    """The entries that have not been followed to the tolerance since they were zero."""
    needy: Array
    """Whether to look for errors that no shorter step would mend, which takes time."""
    least: Array
    """A step so short may cross features with any error that can be bounded."""


class Verdict(NamedTuple):
    good: Array
    excess: Array
    """The solver's estimate over the tolerance; infinite if the step failed outright."""
    errors: Array
    """For each entry, an estimate or a bound."""
    forming: Array
    needy: Array
    blocked: Array
    """Whether the step meets a feature."""
    clear: Array
    """The part of the step to try instead, if it is blocked, and otherwise the most it may grow."""
    across: Array
    """The part of the step which, taken after that, should just cross the feature."""


def _expected_error(step: Attempt) -> Array:
    """What the solver's estimate would be if the derivatives of the path fell off evenly.

    The estimate is one derivative at one place, so it passes through zero where the error does not.
    """
    _, first, last = step.estimate
    second, third = step.h * (last - first), 6 * step.h * (first + last) - 12 * step.change
    leading = jnp.maximum(jnp.maximum(jnp.abs(step.change), jnp.abs(second)), jnp.abs(third))
    return jnp.where(leading > 0, _ERROR_CONSTANT * third * (third / leading), 0)


def _least_at_ends(function: Callable[[Array, Array], Array], step: Attempt) -> Array:
    """One end alone may lie on a steep flank."""
    ends = jnp.stack([step.t, step.t + step.h]), jnp.stack([step.y, step.y + step.change])
    return jnp.minimum(*jax.vmap(function)(*ends))


@dataclass(frozen=True)
class Judge:
    equation: Equation
    gauge: Gauge
    y0: Array
    horizon: Array
    rtol: float
    atol: float
    explicit: bool

    def __call__(self, step: Attempt, active: Array) -> Verdict:
        largest, floor = self.equation.largest, underflow(step.h)
        y1, errors = step.y + step.change, jnp.abs(step.estimate.error)
        errors = jnp.where(jnp.isfinite(y1) & ~jnp.isnan(errors), errors, jnp.inf)
        submerged = jnp.maximum(jnp.abs(step.y), jnp.abs(y1)) < SUBMERGED * floor
        errors = jnp.where(submerged, 0, errors)
        size = self.gauge.sizes(self._relevant_size(step.y, y1))
        tolerance = once(self._tolerance(size) + floor)
        ratios = jnp.where((errors < jnp.inf) & (tolerance > 0), errors / tolerance, jnp.inf)
        strict = largest(ratios)

        plain = strict, errors, step.forming

        def lenient() -> tuple[Array, Array, Array]:
            return jax.tree.map(
                partial(jnp.where, step.needy), self._lenient(step, errors, ratios), plain
            )

        excess, errors, forming = lax.cond(
            eqxi.unvmap_any(step.needy & active), lenient, lambda: plain
        )
        errors = jnp.maximum(errors, jnp.minimum(_expected_error(step), tolerance / 2))
        needy = (excess < 1) & (strict > 1) | (strict > _FAR_OFF)
        free = jnp.full_like(excess, jnp.inf)
        verdict = Verdict(excess <= 1, excess, errors, forming, needy, free < 0, free, 0 * step.h)
        if self.gauge.switches is None:
            return verdict
        return self._features(step, verdict, size, active)

    def _lenient(self, step: Attempt, errors: Array, ratios: Array) -> tuple[Array, Array, Array]:
        """`excess`, `errors` and `forming`, excusing errors that no shorter step would mend."""
        _, h, y, change, (_, first, last) = step[:5]
        deep = jnp.maximum(jnp.abs(y), jnp.abs(y + change)) < _DEEP_FROM_ZERO
        born = (y == 0) & ((h <= _BIRTH_STEP * self.horizon) | deep & (first == 0))
        born |= deep & (y != 0) & (self.y0 == 0)
        # A power speeds up. A fast transient slows down, and a step too long for it turns back.
        power = born | step.forming & (jnp.sign(change) * last > jnp.abs(first))
        # For `t**k`, the state over its slope is `t / k`.
        before, after = y / first, (y + change) / last
        power &= ~((before > 0) & (jnp.abs(after - before) < h / _HIGHEST_POWER))
        # Report the excess from which `Pace` lengthens the next step by just what is allowed.
        pace = jnp.maximum(0.9 / _FORMING_GROWTH, 0.87 * h / (_FORMING_STEP * self.horizon)) ** 5
        eased = jnp.where(power, jnp.minimum(ratios, pace), ratios)

        noise = self._noise(step)
        if self.explicit:
            noise += _least_at_ends(lambda t, y: self.gauge.inherited(t, y, h, noise), step)
        noisy = (errors <= noise) & (ratios < jnp.inf)
        excess = self.equation.largest(
            jnp.where(noisy, 0, jnp.where(ratios < jnp.inf, eased, jnp.inf))
        )
        # The estimate shows only a part of the noise that the step has taken up.
        errors = jnp.where(noisy & (ratios > 1), noise, errors)
        return excess, errors, power & (ratios > 1)

    def _features(self, step: Attempt, smooth: Verdict, size: Array, active: Array) -> Verdict:
        t, h, y, change, (_, first, last) = step[:5]
        times = jnp.stack([t + h * share for share in (0, 1 / 3, 2 / 3, 1)])
        path = control_points(y, change, h * first, h * last)
        clear, beyond = self.gauge.clearance(times, path)
        clear = jnp.where((smooth.excess < jnp.inf) & ~jnp.isnan(clear), clear, jnp.inf)
        blocked = clear < 1
        forced = step.shortest | (h <= step.least)
        doubtful = blocked | forced & (smooth.excess > 1) & (smooth.excess < jnp.inf)

        def crossing() -> tuple[Array, Array]:
            """A bound on the error of each entry, and the largest in tolerances."""
            losing, either = self.gauge.strays(times, path, change / h)
            errors = jnp.maximum(h * jnp.maximum(losing, jnp.abs(last - first)), smooth.errors)
            # A state that is near zero at the feature counts as being a usual step away.
            speed = jnp.minimum(jnp.abs(first), jnp.abs(last))
            sizes = jnp.maximum(size, self.gauge.sizes(step.usual * speed))
            allowed = self._tolerance(sizes) + underflow(h) + self._noise(step)
            # An error that points outward only loosens the box, so more of it is allowed.
            ratios = jnp.maximum(errors / _CROSSING, h * either * self.rtol**0.5) / allowed
            return errors, self.equation.largest(jnp.where(jnp.isnan(ratios), jnp.inf, ratios))

        errors, excess = lax.cond(
            eqxi.unvmap_any(doubtful & active), crossing, lambda: (smooth.errors, smooth.excess)
        )
        bounded = doubtful & ((excess <= 1) | forced & (excess < jnp.inf))
        # Where `f` has no enclosure, the estimate of the shortest step is all that there is.
        good = bounded | smooth.good & (~blocked | step.shortest)
        shorter = jnp.maximum(clear, 0.5 / jnp.maximum(excess, 1))
        # Steps that creep up to a pole may grow freely, so that one can cross it with a bound.
        room = jnp.where(h < _CREEPING * self.horizon, jnp.inf, clear)
        return smooth._replace(
            good=good,
            errors=jnp.where(bounded, errors, smooth.errors),
            # A state that a feature of `f` brings to life is not growing like a power.
            forming=smooth.forming & ((clear > 4) | (y == 0)),
            blocked=blocked | bounded,
            clear=jnp.where(blocked, shorter, room),
            across=jnp.where(
                blocked & (beyond > clear) & (step.least == 0), jnp.minimum(beyond - clear, 1), 0
            ),
        )

    def _noise(self, step: Attempt) -> Array:
        """What rounding in the rate adds over a step."""
        return step.h * _least_at_ends(self.gauge.noise, step)

    def _relevant_size(self, y: Array, y1: Array) -> Array:
        """What the error of a step from `y` to `y1` is measured against.

        The size of a state that lies far from zero and moves little says nothing of how much its
        error matters to the others. So a multiple of how far it has moved counts, if that is less.
        """
        size, noise = jnp.maximum(jnp.abs(y), jnp.abs(y1)), 16 * float(jnp.finfo(y.dtype).eps)
        if self.rtol <= noise:
            return size
        return jnp.clip(32 * jnp.abs(y1 - self.y0), max(noise / self.rtol, 1 / 64) * size, size)

    def _tolerance(self, size: Array) -> Array:
        tolerance = self.rtol * size if self.rtol else jnp.where(size < jnp.inf, 0, size)
        if size.dtype.itemsize > 4 and 0 < self.rtol < _DEEP_RTOL:
            start = self.gauge.sizes(jnp.abs(self.y0))
            deep = jnp.where(start > 0, _DEEP_BELOW_START * start, _DEEP_FROM_ZERO)
            tolerance = jnp.maximum(tolerance, jnp.minimum(self.rtol * deep, _DEEP_RTOL * size))
        return tolerance + self.atol


def underflow(h: Array) -> Array:
    """What a step can lose because XLA flushes subnormal states and rates to zero."""
    return 32 * jnp.finfo(h.dtype).tiny * (1 + h)
