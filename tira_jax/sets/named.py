"""A set of named states."""

from __future__ import annotations

from jaxtyping import Array, PyTree

from ..interval import Interval
from ..layout import Layout
from .base import AbstractSet
from .polynomial import PolynomialSet


class NamedSet(AbstractSet):
    """A box, a batch of boxes or a computed set, with names for its states."""

    states: Interval | PolynomialSet

    def __init__(self, states: Interval | PolynomialSet, layout: Layout) -> None:
        self.states, self.layout = states, layout

    @property
    def box(self) -> PyTree:
        return self.layout.unpack(self.states.box)

    def support(self, directions: PyTree) -> Array:
        return self.states.support(self.layout.pack(directions, "directions"))  # pyright: ignore[reportArgumentType]

    def sample(self, key: Array | int, count: int) -> PyTree:
        return self.layout.unpack(self.states.sample(key, count))

    def as_polynomial(self) -> PolynomialSet:
        box = self.states
        return PolynomialSet.of_box(box).within(box) if isinstance(box, Interval) else box
