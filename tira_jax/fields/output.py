"""A user's function of the time and the state, such as an output or a safety margin."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from ..arithmetic.enclosure import enclose_program
from ..interval import Interval
from ..program.analysis.affinity import parted
from ..program.analysis.dependency import dependence
from ..program.analysis.features import is_curved
from ..program.graph import Program
from ..program.operations import apply
from .dynamics import Time


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Output:
    """The program takes `t`, `x` and the parameters, and gives one vector.

    A `feedthrough` times the input is added last, when a result is settled.
    """

    program: Program = field(metadata={"static": True})
    parameters: list[Array]
    feedthrough: Array | None = None
    modes: tuple[int, ...] | None = field(default=None, metadata={"static": True})
    """For the margin of a hybrid system: the mode in which each entry counts, or -1 for all."""
    parts: tuple[int, ...] = field(default=(), metadata={"static": True})
    """For a specification: the part to which each entry belongs."""

    def applies(self, count: int) -> np.ndarray:
        """For each of so many modes, which entries count."""
        own = np.array(self.modes)
        return (own == np.arange(count)[:, None]) | (own < 0)

    @property
    def size(self) -> int:
        return self.program.outputs[0].size

    @property
    def is_curved(self) -> bool:
        """Whether it is more than piecewise affine in the state."""
        return is_curved(self.program, frozenset(self.program.inputs[1:2]))

    @property
    def mixes(self) -> bool:
        """Whether a set may bound it better than its box does, which is not so for `2 - x[0]`."""
        if self.is_curved or self.program.reads_time:
            return True
        found = dependence(self.program, [self.program.inputs[1]])
        return found is None or bool(found.shared) or np.diff(found.pattern.indptr).max() > 1

    @property
    def is_plain(self) -> bool:
        """Whether it is affine in the state, and does not read the time."""
        rest = parted(self.program)[1]
        return rest.outputs[0] is rest.inputs[1]

    @property
    def is_separable(self) -> bool:
        """Whether each entry is piecewise affine in one direction, as `abs(c @ x)` is."""
        return self.is_plain or not replace(self, program=parted(self.program)[1]).mixes

    def at(self, t: ArrayLike, x: ArrayLike) -> Array:
        return self.program.evaluate(apply, [t, x, *self.parameters])[0]

    def over(self, t: Time, x: Interval, rounding: bool) -> Interval:
        """Its range over a box. An entry that is undefined on all of the box is NaN."""
        program = self.program.strict if rounding else self.program
        return enclose_program(program, rounding, [t, x, *self.parameters])[0]
