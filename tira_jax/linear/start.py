"""The augmented state at the initial time."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..arithmetic.rounded.outward import normal, summing_error, widened
from ..arithmetic.taylor.model import split
from ..interval import Interval, between
from ..problem import joined
from ..sets.polynomial import PolynomialSet
from .exponentials import product_rounding, raised


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Start:
    """A box of `z = (x, p, 1)`, in which an input that varies is at its centre.

    Attributes:
        spread: how far each input may move from that centre in time. Empty if they are constant.
        size: a bound on each entry, whatever the inputs do.
        states: the set of `x`, if that is not all of its box.
        n: the number of states.
    """

    center: Array
    radius: Array
    spread: Array
    size: Array
    states: PolynomialSet | None
    n: int = field(metadata={"static": True})

    @staticmethod
    def of(x0: Interval, p: Interval, states: PolynomialSet | None, constant: bool) -> Start:
        (center, radius), n = split(normal(joined(x0, p))), len(x0)
        center, radius = jnp.append(center, 1), jnp.append(radius, 0)
        size = lax.stop_gradient(raised(jnp.abs(center) + radius, center))
        if constant:
            return Start(center, radius, radius[:0], size, states, n)
        return Start(center, radius.at[n:].set(0), radius[n:-1], size, states, n)

    @property
    def varying(self) -> slice:
        """The places in `z` of the inputs that vary."""
        return slice(-1 - len(self.spread), -1)

    def range(self, rows: Float[Array, "*count n"]) -> Interval:
        """The least and the greatest of each `row @ z`, rounded outward."""
        states, n = self.states, self.n
        center, radius = rows @ self.center, jnp.abs(rows) @ self.radius
        box, sizes = between(center - radius, center + radius), self.size
        if states is not None:
            own, others = rows[..., :n], rows[..., n:]
            if states.space.order > 1:
                below, above = states.furthest(jnp.stack([-own, own]))
                inner = between(-below, above)
            else:
                inner = states.bounds(own @ states.polynomial, own @ states.generators)
            center, radius = others @ self.center[n:], jnp.abs(others) @ self.radius[n:]
            box = between(
                jnp.fmax(box.lower, inner.lower + (center - radius)),
                jnp.fmin(box.upper, inner.upper + (center + radius)),
            )
            sizes = sizes.at[:n].add(_extent(states))
        slack = lax.stop_gradient(2 * product_rounding(rows) * (jnp.abs(rows) @ sizes))
        return widened(box, 1, slack, slack)

    def image(self, rows: Array, generators: Array, error: Array) -> PolynomialSet:
        """The set of `rows @ z`, plus a zonotope and a box."""
        states, n = self.states, self.n
        if states is None:
            states = PolynomialSet.linear(self.center[:n], jnp.diag(self.radius[:n]))
        own, others = rows[:, :n], rows[:, n:]
        sizes = self.size.at[:n].add(_extent(states))
        rounding = 2 * product_rounding(rows) * (jnp.abs(rows) @ sizes)
        error = raised(error + lax.stop_gradient(rounding), rows)
        parts = own @ states.generators, (others * self.radius[n:])[:, :-1], generators
        return PolynomialSet(
            (own @ states.polynomial).at[:, 0].add(others @ self.center[n:]),
            jnp.hstack([*parts, jnp.diag(error)]),
            states.space,
            states.starts,
            states.region,
        )


def _extent(states: PolynomialSet) -> Array:
    """The sum of the sizes of each state's terms, on which their rounding depends."""
    terms = jnp.abs(lax.stop_gradient(jnp.hstack([states.polynomial, states.generators])))
    return terms.sum(1) * (1 + summing_error(terms.shape[1], terms.dtype))
