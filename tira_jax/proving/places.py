"""Where a piece's forebears were at some times, so that its set can be cut where it stands.

A piece goes on from the last such place at which the error was still small beside its own size. As
pieces shrink, that is ever earlier, so what they inherit never stands in the way of a proof.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..interval import Interval, between
from .marching import Place
from .spec import Spec

_SMALL = 0.02
"""The error that a piece may inherit, as a part of its polynomial's extent."""
_ROUNDINGS = 16


class Frame(NamedTuple):
    """The starts that a set's variables span: `center + radius * z`, to within `doubt`. The
    variables for `inputs` stay as they are, since `f` reads those from its own box."""

    center: np.ndarray
    radius: np.ndarray
    doubt: np.ndarray
    inputs: Interval

    @staticmethod
    def of(box: Interval, starts: int) -> Frame:
        lower, upper = np.asarray(box.lower[:starts]), np.asarray(box.upper[:starts])
        center, radius = lower / 2 + upper / 2, upper / 2 - lower / 2
        return Frame(center, radius, _rounding(center, radius), box[starts:])

    def part(self, box: Interval, variables: int) -> Interval:
        """The values of the variables that hold all of a box."""
        starts, wide = len(self.center), self.radius > 0
        ends = np.array([box.lower[:starts] - self.doubt, box.upper[:starts] + self.doubt])
        ends = np.clip((ends - self.center) / np.where(wide, self.radius, 1), -1, 1)
        whole = np.outer([-1, 1], np.ones(variables)).astype(box.dtype)
        whole[:, :starts] = np.where(wide, ends, whole[:, :starts])
        return between(*whole)

    def cut(self, box: Interval) -> Frame:
        """That of the set's `part` for a box."""
        own = Frame.of(self.part(box, len(self.center)), len(self.center))
        doubt = self.doubt + _rounding(self.center, self.radius)
        return Frame(
            self.center + self.radius * own.center, self.radius * own.radius, doubt, self.inputs
        )

    def suits(self, box: Interval) -> bool:
        starts, inputs = box[: len(self.center)], box[len(self.center) :]
        same = (inputs.lower == self.inputs.lower) & (inputs.upper == self.inputs.upper)
        return bool(same.all() and ((64 * self.doubt <= starts.width) | (self.radius == 0)).all())


def _rounding(center: np.ndarray, radius: np.ndarray) -> np.ndarray:
    limits = np.finfo(center.dtype)
    return _ROUNDINGS * (limits.eps * (np.abs(center) + radius) + limits.tiny)


Saved = tuple[tuple[Place, Frame], ...]


def usable(saved: Saved, box: Interval, spec: Spec, needed: np.ndarray) -> Saved:
    """The places up to the last from which a piece can go on, to prove the `needed` parts."""
    for count, (place, frame) in enumerate(saved):
        n, variables = len(place.extent), place.set.space.variables
        sizes, errors = np.abs(place.set.polynomial[:n]), np.abs(place.set.generators[:n]).sum(1)
        extent = sizes[:, 1 : 1 + variables] @ (frame.part(box, variables).width / 2)
        small = errors <= _SMALL * extent + np.finfo(sizes.dtype).eps ** 0.75 * sizes[:, 0].max()
        # What was unclear before that time would stay so.
        clear = np.where(spec.signs > 0, place.lower >= 0, place.upper < 0) | ~needed
        if not (small.all() and clear.all() and frame.suits(box)):
            return saved[:count]
    return saved
