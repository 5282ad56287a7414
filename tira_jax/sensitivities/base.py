"""What every source of sensitivity bounds has in common, and the user's own bounds."""

from __future__ import annotations

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..checks import Numbers
from ..interval import Interval, lift
from ..limits import Cost
from ..problem import Problem
from ..requirements.claims import Claims, SimulatedRun, split_claims
from ..requirements.conditions import UNBOUNDED_SLOPES
from ..result import Guarantee
from ..sets.sampling import just_inside
from ..sizes import Size
from ..systems.jacobian import side_by_side
from ..systems.system import interval_pair
from .variational import variation


class SensitivityBounds(NamedTuple):
    slopes: Interval
    """`[Sx Sp]` at `t1`, for every initial state and constant input in the boxes."""
    status: Array
    details: dict[str, Array] | None = None


class AbstractSensitivity(eqx.Module):
    """A source of sensitivity bounds. Its hooks are those of `AbstractMethod`."""

    guarantee: ClassVar[Guarantee] = Guarantee.NUMERICAL
    unbounded: ClassVar[str] = UNBOUNDED_SLOPES
    """Why the bounds came out infinite."""
    cost_advice: ClassVar[str | None] = None

    def check(self, problem: Problem) -> None:
        """Raise if the source is known not to apply."""

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return ()

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        return {}

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return Cost()

    @abc.abstractmethod
    def bounds(self, problem: Problem) -> SensitivityBounds: ...


class GivenSensitivity(AbstractSensitivity):
    """Your own bounds on the sensitivities at `t1`, over all initial states and inputs.

    Args:
        sx: an `Interval` of shape `(n, n)` around the derivative by the initial state.
        sp: one of shape `(n, m)` around that by the input. It may be left out with no input.

    Signs alone, as `[0, inf]`, are enough. The bounds speak of one time, so `ts` is refused.
    """

    sx: Interval
    sp: Interval | None
    unbounded: ClassVar[str] = "Each given sensitivity must be bounded on at least one side."

    def __init__(self, sx: Interval | Numbers, sp: Interval | Numbers | None = None) -> None:
        self.sx, self.sp = interval_pair((sx, sp))

    def check(self, problem: Problem) -> None:
        self.slopes(problem)
        if len(problem.times) > 1:
            raise ValueError(
                "Given sensitivity bounds hold at t1 alone. Leave out ts, or call reach for each "
                "time with the bounds for it."
            )

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return ("the given sensitivity bounds hold",)

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        seen, _ = variation(problem, just_inside(problem.box, jnp.append(run.states[0], run.p)))
        return split_claims("S", lift(seen[None]), self.slopes(problem)[None])

    def bounds(self, problem: Problem) -> SensitivityBounds:
        return SensitivityBounds(self.slopes(problem), jnp.zeros((), jnp.int8))

    def slopes(self, problem: Problem) -> Interval:
        n, m = len(problem.x0), len(problem.p)
        return side_by_side((self.sx, self.sp), n, m, problem.x0.dtype, "S")
