"""The three ways in which methods lay out what they integrate, as the control of errors sees them.

Each is a `Gauge`, whose protocol in `stepping/solver/equation.py` says what the methods are for.
`y` has rows, then an axis of states, and then perhaps one of lanes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from ..arithmetic.affine.form import total
from ..arithmetic.interval.bounds import span
from ..autodiff.rows import largest_row
from ..interval import Interval, between
from ..program.analysis.noise import carried, lost_terms, noise
from .dynamics import Dynamics
from .paths import swept
from .views import Faces, Values, View, Watch

CANCELLATION = 4
"""In units of `eps` times a radius: the rounding of a bound far smaller than that radius."""
_GENERATIONS = 3
"""Each integration smooths noise, so after so many it no longer shortens the steps."""


class _Gauge:
    slides = False

    def __init__(self, dynamics: Dynamics, p: Values, views: Sequence[View]) -> None:
        self.dynamics, self.p = dynamics, p
        self.watches: list[Watch] = [watch for view in views if (watch := view.watch())]

    @property
    def switches(self) -> int | None:
        return sum(watch.lookout.knots for watch in self.watches) if self.watches else None

    def sizes(self, magnitudes: Array) -> Array:
        return magnitudes

    def inherited(self, t: Array, y: Array, h: Array, noise: Array) -> Array:
        # Tiles are spared the time to compile it: a box with a width outgrows such noise.
        if y.ndim > 2 and isinstance(self.p, Interval):
            return jnp.zeros_like(y)
        drowned = jnp.where(noise > jnp.finfo(y.dtype).eps ** 0.5 * jnp.abs(y), noise, 0)
        still = jnp.zeros((len(y), *self.p.shape), y.dtype)

        def onward(generation: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            found = h * self._carried(t, y[0], drowned + sums[1], still)
            return jnp.where(generation < _GENERATIONS, found, sums[0]), found

        found, later = lax.fori_loop(0, 2 * _GENERATIONS, onward, (jnp.zeros_like(y),) * 2)
        # Noise that keeps growing goes round a loop, and a shorter step would damp it.
        return jnp.where((later <= 2 * found) & (later < jnp.inf), found, 0)

    def _carried(self, t: Array, x: Array, in_x: Array, in_p: Array) -> Array:
        """What each row of errors in `x` and `p` can add to `f`."""
        view = View(self.dynamics, jax.tree.leaves(self.p)[0])
        count = len(view.program.inputs) - len(self.dynamics.parameters) - 1
        errors = view.vector(carried(view.program, count, view.moving))
        found = jax.vmap(lambda dx, dp: errors(t, x, dx, dp).upper)(in_x, in_p)
        return jnp.nan_to_num(found, nan=0, posinf=0)

    def _at_corners(self, lost: bool, t: Array, corners: Array) -> Array:
        """The noise of `f`, or the terms that it loses, at the lowest corner and the highest."""

        def at(x: Array, p: Array) -> Array:
            return rounding_at(self.dynamics, t, x, p, lost)

        return jax.vmap(at)(corners, jnp.stack(jax.tree.leaves(self.p)))


def rounding_at(dynamics: Dynamics, t: Array, x: Array, p: Array, lost: bool) -> Array:
    """How much `f` flickers at a point, or with `lost` how much its sums may have swallowed."""
    view = View(dynamics, p)
    program = lost_terms(view.program) if lost else noise(view.program, view.moving)
    return jnp.nan_to_num(view.vector(program)(t, x).upper, nan=0, posinf=0)


def lost_on(dynamics: Dynamics, t: Array, x: Interval, p: Interval) -> Array:
    """For a map on a box: how far each next state may be off through motion that is too small."""
    dynamics, t, x, p = lax.stop_gradient((dynamics, t, x, p))
    corners = jnp.stack([x.lower, x.upper])
    return largest_row(_Gauge(dynamics, p, ())._at_corners(True, t, corners))


def in_row(k: int, row: Array, like: Array) -> Array:
    """Zeros, but for one row."""
    return jnp.where((np.arange(len(like)) == k).reshape(-1, *[1] * (like.ndim - 1)), row, 0)


def _beyond(ranges: Interval | None, slope: Array) -> Array:
    if ranges is None:
        return jnp.full_like(slope, jnp.inf)
    return jnp.maximum(slope - ranges.lower, ranges.upper - slope)


class Trajectory(_Gauge):
    """Row 0 is a state under the exact input `p`. Any other rows are its derivatives.

    Args:
        per_unit: for each row, what turns the units of a state into its own; 0 if that is unknown.
        seeds: for each derivative, that of `p`.
        widths: for each derivative, the width of its variable, if its error need only be small
            beside what all the variables add to the width of the state.
        watched: whether steps must not jump over a feature of `f`.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        p: Array,
        per_unit: Array | float = 1.0,
        seeds: Array | None = None,
        widths: Array | None = None,
        *,
        watched: bool = True,
    ) -> None:
        self.view = View(dynamics, p)
        self.per_unit, self.seeds, self.widths = per_unit, seeds, widths
        super().__init__(dynamics, p, [self.view] * watched)

    def sizes(self, magnitudes: Array) -> Array:
        if self.widths is None:
            return magnitudes
        widths = self.widths[:, None]
        return jnp.vstack([magnitudes[:1], (widths * magnitudes[1:]).sum(0) / widths])

    def noise(self, t: Array, y: Array) -> Array:
        own = rounding_at(self.dynamics, t, y[0], self.view.p, False)  # pyright: ignore[reportArgumentType]
        found = jnp.broadcast_to(self.per_unit * own, y.shape)
        if self.seeds is None:
            return found
        # A symmetry can keep a derivative at zero, so that it is only the rounding of its terms.
        terms = self._carried(t, y[0], jnp.abs(y[1:]), jnp.abs(self.seeds))
        return found.at[1:].add(CANCELLATION * jnp.finfo(y.dtype).eps * terms)

    def clearance(self, times: Array, path: Array) -> tuple[Array, Array]:
        return self.watches[0].clearance(times, path[:, 0])

    def strays(self, times: Array, path: Array, slope: Array) -> tuple[Array, Array]:
        ranges = self.view.ranges(swept(times), swept(path[:, 0]), None)
        bound = in_row(0, _beyond(ranges, slope[0]), slope)
        return bound, bound

    def absorb(
        self, y: Array, after: Array, errors: Array, always: ArrayLike = False
    ) -> tuple[Array, Array]:
        return jnp.zeros_like(y), errors

    def lost(self, t: Array, y: Array, after: Array) -> None:
        return None


class Bounds(_Gauge):
    """Rows 0 and 1 are the lower and the upper bounds of a box. Others may bound other things.

    Args:
        outward: for each further row, -1 if it is a lower bound and 1 if it is an upper one.
        per_unit: for each further row, as for `Trajectory`.
    """

    slides = True

    def __init__(
        self,
        dynamics: Dynamics,
        p: Interval,
        domain: Interval | None,
        outward: Sequence[int] = (),
        per_unit: Array | float = 1.0,
        *,
        watched: bool = True,
    ) -> None:
        self.view = Faces(dynamics, p) if watched else None
        self.domain, self.outward, self.per_unit = domain, np.array([-1, 1, *outward]), per_unit
        super().__init__(dynamics, p, [self.view] if self.view else [])

    def _pins(self, bounds: Array, axis: int) -> Array:
        """The bounds as `f` sees them. `axis` counts states."""
        if self.domain is None:
            return bounds
        domain = self.domain[(..., *[None] * (bounds.ndim - axis - 1))]
        return jnp.clip(bounds, domain.lower, domain.upper)

    def signs(self, y: Array) -> np.ndarray:
        return self.outward.reshape(-1, *[1] * (y.ndim - 1)).astype(y.dtype)

    def noise(self, t: Array, y: Array) -> Array:
        own = self._at_corners(False, t, self._pins(y[:2], 1))
        return jnp.concatenate(
            [own, jnp.broadcast_to(self.per_unit * largest_row(own), y[2:].shape)]
        )

    def clearance(self, times: Array, path: Array) -> tuple[Array, Array]:
        pins = self._pins(path[:, :2], 2)
        return self.watches[0].clearance(times, span(pins[:, 0], pins[:, 1]), pins)

    def strays(self, times: Array, path: Array, slope: Array) -> tuple[Array, Array]:
        assert self.view is not None
        pins = swept(self._pins(path[:, :2], 2))
        ranges = self.view.ranges(swept(times), pins[0].hull(pins[1]), pins)
        if ranges is None:
            return jnp.full_like(slope, jnp.inf), slope
        losing = jnp.stack([slope[0] - ranges.lower[0], ranges.upper[1] - slope[1]])
        rest = jnp.zeros_like(slope[2:])
        return jnp.concatenate([losing, rest]), jnp.concatenate([ranges.width, rest])

    def absorb(
        self, y: Array, after: Array, errors: Array, always: ArrayLike = False
    ) -> tuple[Array, Array]:
        # Bounds that only rounding keeps apart are a point.
        first, last = (
            z[1] - z[0] <= 4 * jnp.finfo(y.dtype).eps * jnp.abs(z[1]) for z in (y, after)
        )
        thin = first & last & ~jnp.asarray(always)
        thin &= (np.arange(len(y)) < 2).reshape(self.signs(y).shape)
        left = jnp.where(thin, jnp.maximum(errors[0], errors[1]), 0)
        return jnp.where(thin, 0, self.signs(y) * errors), left

    def lost(self, t: Array, y: Array, after: Array) -> Array:
        own = self._at_corners(True, t, self._pins(y[:2], 1))
        # A face is not evaluated at a corner, so what either corner loses, both faces may.
        spacing = jnp.where(largest_row(own) > 0, jnp.finfo(y.dtype).eps * jnp.abs(after[:2]), 0)
        lost = jnp.nan_to_num(jnp.maximum(own, spacing), posinf=0)
        return jnp.concatenate([lost] * (len(y) // 2))


class Ball(_Gauge):
    """Row 0 is the centre of a set, and row 1 a radius around it. Others may shape the set too.

    Args:
        box: the box around the set that `y` stands for.
        weights: for each row, by how much a change of 1 in it can move the edge of the set.
        measure: the radius that covers so much in each state, if that is not the same.
        keeps_points: whether a radius of zero stays so, since any other would wrap.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        p: Interval,
        box: Callable[[Array], Interval],
        *,
        weights: Array | float = 1.0,
        measure: Callable[[Array], Array] = lambda sizes: sizes,
        keeps_points: bool = False,
        watched: bool = True,
    ) -> None:
        self.view = View(dynamics, p)
        self.box, self.weights, self.measure = box, weights, measure
        self.keeps_points = keeps_points
        super().__init__(dynamics, p, [self.view, View(dynamics, p.center)] if watched else [])

    def _in_rows(self, sizes: Array, y: Array) -> Array:
        return jnp.broadcast_to(jnp.where(self.weights > 0, sizes / self.weights, jnp.inf), y.shape)

    def sizes(self, magnitudes: Array) -> Array:
        return self._in_rows(largest_row(magnitudes * self.weights), magnitudes)

    def noise(self, t: Array, y: Array) -> Array:
        box = self.box(y)
        own = largest_row(self._at_corners(False, t, jnp.stack([box.lower, box.upper])))
        return jnp.nan_to_num(self._in_rows(own, y), posinf=0)

    def clearance(self, times: Array, path: Array) -> tuple[Array, Array]:
        # An edge that rests at zero is the difference of a centre and a radius, and flickers.
        box = jax.vmap(self.box)(path)
        spare = 64 * jnp.finfo(path.dtype).eps * box.radius
        states = between(box.lower - spare, box.upper + spare), path[:, 0]
        found = (watch.clearance(times, x) for watch, x in zip(self.watches, states, strict=True))
        clear, beyond = map(jnp.minimum, *found)
        return clear, beyond

    def strays(self, times: Array, path: Array, slope: Array) -> tuple[Array, Array]:
        ranges = self.view.ranges(swept(times), swept(jax.vmap(self.box)(path)), None)
        bound = in_row(0, _beyond(ranges, slope[0]), slope)
        return bound, bound

    def absorb(
        self, y: Array, after: Array, errors: Array, always: ArrayLike = False
    ) -> tuple[Array, Array]:
        thin = (y[1] == 0) & (after[1] == 0) & self.keeps_points
        grown = self.measure(jnp.where(thin, 0, total(errors * self.weights, y.ndim > 2)))
        return in_row(1, grown, y), in_row(0, jnp.where(thin, errors[0], 0), y)

    def lost(self, t: Array, y: Array, after: Array) -> Array:
        box = self.box(y)
        own = largest_row(self._at_corners(True, t, jnp.stack([box.lower, box.upper])))
        return in_row(0, own + CANCELLATION * jnp.finfo(y.dtype).eps * after[1], y)
