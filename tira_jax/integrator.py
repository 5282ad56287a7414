"""The options of the numerical integration."""

from __future__ import annotations

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jaxtyping import DTypeLike

from .checks import positive_integer


class Integrator(eqx.Module):
    """How differential equations are solved.

    Args:
        solver: any diffrax solver for ordinary differential equations; `Tsit5()` by default.
        steps: take this many equal steps, with no control of their error. By default steps
            adapt, for each box on its own.
        rtol: the error that a step may make in a state, as a part of that state's own size:
            1e-9 in float64 and 1e-6 in float32. A state that moves little for its size is held
            to a tolerance up to 64 times smaller.
        atol: an error that any state may make besides, in its own units. There is none by
            default. It saves the steps that follow a state through many decades near zero.
        max_steps: the most steps, rejected ones included, from one output time to the next.
    """

    solver: diffrax.AbstractSolver
    steps: int | None = eqx.field(static=True)
    rtol: float | None = eqx.field(static=True)
    atol: float | None = eqx.field(static=True)
    max_steps: int = eqx.field(static=True)

    def __init__(
        self,
        solver: diffrax.AbstractSolver | None = None,
        *,
        steps: int | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int = 16384,
    ) -> None:
        solver = diffrax.Tsit5() if solver is None else solver
        if not isinstance(solver, diffrax.AbstractSolver):
            raise TypeError(
                f"solver must be a diffrax solver such as diffrax.Tsit5(), but it is {solver!r}. "
                "A number of steps goes in steps=."
            )
        if solver.term_structure is not diffrax.AbstractTerm:
            raise ValueError(
                f"{type(solver).__name__} needs an equation split into parts. Use a solver for "
                "one vector field, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
            )
        if steps is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(f"{type(solver).__name__} cannot adapt its steps. Pass steps=N.")
        for name, tolerance in (("rtol", rtol), ("atol", atol)):
            if tolerance is not None and not tolerance >= 0:
                raise ValueError(f"{name} must not be negative, but it is {tolerance}.")
        if rtol == 0 and not atol:
            raise ValueError("No step meets a tolerance of zero. Make rtol or atol positive.")
        self.solver = solver
        self.steps = None if steps is None else positive_integer(steps, "steps")
        self.rtol = None if rtol is None else float(rtol)
        self.atol = None if atol is None else float(atol)
        self.max_steps = positive_integer(max_steps, "max_steps")


DEFAULT_INTEGRATOR = Integrator()


def relative_tolerance(integrator: Integrator, dtype: DTypeLike) -> float:
    default = 1e-9 if jnp.finfo(dtype).bits > 32 else 1e-6
    return default if integrator.rtol is None else integrator.rtol
