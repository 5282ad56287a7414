"""A user's function of the time and the state, such as an output or a safety margin."""

from __future__ import annotations

from dataclasses import dataclass, field

import jax
from jaxtyping import Array, ArrayLike

from ..arithmetic.enclosure import enclose_program
from ..interval import Interval
from ..program.graph import Program
from ..program.operations import apply
from .dynamics import Time


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Output:
    """The program takes `t`, `x` and the parameters, and gives one vector."""

    program: Program = field(metadata={"static": True})
    parameters: list[Array]

    @property
    def size(self) -> int:
        return self.program.outputs[0].size

    def at(self, t: ArrayLike, x: ArrayLike) -> Array:
        return self.program.evaluate(apply, [t, x, *self.parameters])[0]

    def over(self, t: Time, x: Interval, rounding: bool) -> Interval:
        """Its range over a box. An entry that is undefined on all of the box is NaN."""
        program = self.program.strict if rounding else self.program
        return enclose_program(program, rounding, [t, x, *self.parameters])[0]
