"""`Problem`: what a method is given."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arithmetic.interval import Interval, lift
from .arithmetic.rules.bounds import clipped
from .integrate.drivers import integrate, iterate
from .integrate.integrator import Integrator
from .integrate.steppers import Equation, is_explicit
from .result import Status
from .systems.dynamics import Dynamics
from .systems.jacobian import given_jacobian
from .systems.pulses import pulse_detector


class Problem(eqx.Module):
    """One reachability problem, checked and in one dtype.

    Attributes:
        x0: the box of initial states, of shape `(n,)`.
        p: the box of inputs, of shape `(m,)`.
        t0: the initial time.
        times: the times at which boxes are wanted. The last is `t1`.
        discrete: whether time is discrete.
        constant_input: whether `p` is constant in time.
        domain: the box that the user states is invariant, or None.
    """

    x0: Interval
    p: Interval
    t0: Array
    times: Array
    domain: Interval | None
    given_jacobian: Any
    dynamics: Dynamics
    integrator: Integrator
    discrete: bool = eqx.field(static=True)
    constant_input: bool = eqx.field(static=True)
    most_iterations: int = eqx.field(static=True)

    @property
    def t1(self) -> Array:
        return self.times[-1]

    @property
    def allows_lanes(self) -> bool:
        return self.discrete or is_explicit(self.integrator.solver)

    def f(self, t: Any, x: Float[Array, " n"], p: Float[Array, " m"]) -> Float[Array, " n"]:
        """The dynamics at a point."""
        return self.dynamics.at(p)(self._time(t), x)

    def enclose(self, t: Any, x: Any, p: Any) -> Interval:
        """The range of the dynamics over boxes."""
        return self.dynamics.over(lift(p))(self._time(t), lift(x))

    def jacobian_bounds(self, t: Any, x: Any, p: Any) -> tuple[Interval, Interval]:
        """`(Jx, Jp)` over boxes: the user's bounds if there are any, and otherwise computed."""
        if self.given_jacobian is not None:
            return given_jacobian(self.given_jacobian, self._time(t), lift(x), lift(p))
        return self.dynamics.jacobian(lift(p))(self._time(t), lift(x))

    def flow(self, x0: Float[Array, "*batch n"], p: Float[Array, "*batch m"]) -> Array:
        """The state at `t1` from `x0` under the constant input `p`; NaN if the solver fails."""
        states, status = self.trajectories(x0, p)
        return jnp.where(status[-1, ..., None] == int(Status.OK), states[-1], jnp.nan)

    def trajectories(self, x0: Array, p: Array) -> tuple[Array, Array]:
        """The states at `times`, of shape `(len(times), *batch, n)`, and their statuses."""
        x0, p = jnp.asarray(x0, self.x0.dtype), jnp.asarray(p, self.x0.dtype)
        batch = jnp.broadcast_shapes(x0.shape[:-1], p.shape[:-1])
        if not batch:
            return self.advance(self.dynamics.at(p), x0)
        x0, p = (jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in (x0, p))
        x0 = x0.reshape(-1, x0.shape[-1])
        p = p.reshape(len(x0), p.shape[-1])
        if self.allows_lanes:
            states, status = self.advance(self.dynamics.at(p.T), x0.T, lanes=True)
            states = states.mT
        else:
            states, status = jax.vmap(self.trajectories, out_axes=1)(x0, p)
        return states.reshape(-1, *batch, x0.shape[-1]), status.reshape(-1, *batch)

    def advance(
        self, rate: Callable[[Any, Array], Array], y0: Array, lanes: bool = False
    ) -> tuple[Array, Array]:
        """Solve `y' = rate(t, y)`, or iterate it in discrete time: `y` and a status at `times`."""
        equation = Equation(rate, lanes, self.dynamics.program.partial)
        if self.discrete:
            return iterate(equation, y0, self.t0, self.times, self.most_iterations)
        if self.integrator.steps is None:
            equation = equation._replace(pulses=pulse_detector(self.dynamics))
        return integrate(equation, y0, self.t0, self.times, self.integrator)

    def confine(self, box: Interval) -> Interval:
        """`box`, whose first axis counts states, moved into the domain."""
        if self.domain is None:
            return box
        domain = self.domain[(..., *[None] * (box.ndim - 1))]
        return clipped(box, domain.lower, domain.upper)

    def _time(self, t: Any) -> Any:
        return jax.tree.map(lambda v: jnp.asarray(v, self.t0.dtype), t)
