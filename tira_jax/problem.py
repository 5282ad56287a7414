"""`Problem`: what a method is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arithmetic.interval import Interval, lift
from .arithmetic.rules.bounds import clipped
from .integrate.drivers import integrate, iterate
from .integrate.integrator import Integrator
from .integrate.steppers import Equation, is_explicit
from .result import Status
from .systems.dynamics import Dynamics, each_lane
from .systems.inputs import is_traced
from .systems.jacobian import given_jacobian, side_by_side
from .systems.pulses import pulse_detector


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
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
    discrete: bool = field(metadata={"static": True})
    constant_input: bool = field(metadata={"static": True})
    most_iterations: int = field(metadata={"static": True})
    allowance: Any = None
    """In a batch: the steps after which a tile leaves its unfinished lanes `DEFERRED`."""

    @property
    def t1(self) -> Array:
        return self.times[-1]

    @property
    def box(self) -> Interval:
        """The initial states and then the inputs, as one box."""
        return joined(self.x0, self.p)

    @property
    def allows_lanes(self) -> bool:
        return self.discrete or is_explicit(self.integrator.solver)

    def at_times(self, times: Any) -> Problem:
        return replace(self, times=times)

    def with_error_control(self) -> Problem:
        """The problem with adaptive steps, for work that equal ones could get wrong unseen."""
        return self if self.integrator.steps is None else replace(self, integrator=Integrator())

    def first_box(self) -> Problem:
        """One problem of a batch, or a stand-in if the batch is empty."""
        if self.x0.ndim == self.p.ndim == 1:
            return self

        def first(bound: Any) -> Any:
            if bound.ndim == 1 or not bound.size:
                return bound if bound.ndim == 1 else np.zeros(bound.shape[-1], bound.dtype)
            return (bound if is_traced(bound) else np.asarray(bound))[(0,) * (bound.ndim - 1)]

        return replace(self, x0=jax.tree.map(first, self.x0), p=jax.tree.map(first, self.p))

    def frozen(self) -> Problem:
        """The problem with no derivatives, for choices that are discrete anyway."""
        return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, self)

    def f(self, t: Any, x: Float[Array, " n"], p: Float[Array, " m"]) -> Float[Array, " n"]:
        """The dynamics at a point."""
        return self.dynamics.at(p)(self._time(t), x)

    def enclose(self, t: Any, x: Any, p: Any) -> Interval:
        """The range of the dynamics over boxes."""
        return self.dynamics.over(lift(p))(self._time(t), lift(x))

    def jacobian_bounds(self, t: Any, x: Any, p: Any) -> tuple[Interval, Interval]:
        """`(Jx, Jp)` over boxes: the user's bounds if there are any, and otherwise computed."""
        both = self.slopes(lift(p))(self._time(t), lift(x))
        return both[:, : self.dynamics.n], both[:, self.dynamics.n :]

    def slopes(self, p: Interval) -> Callable[[Any, Interval], Interval]:
        """Like `jacobian_bounds`, as one matrix `[Jx Jp]`, and on boxes that may have lanes."""
        if self.given_jacobian is None:
            return self.dynamics.jacobian(p)
        return lambda t, x: each_lane(partial(given_jacobian, self.given_jacobian), t, x, p)

    def require_slopes(self) -> None:
        """Raise unless there are Jacobian bounds: given ones of the right shapes, or rules."""
        if self.given_jacobian is None:
            self.dynamics.require_rules(derivatives=1)
        elif not callable(self.given_jacobian):
            side_by_side(self.given_jacobian, len(self.x0), len(self.p), self.x0.dtype, "J")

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
        self,
        rate: Callable[[Any, Array], Array],
        y0: Array,
        lanes: bool = False,
        unbounded: Status = Status.OK,
    ) -> tuple[Array, Array]:
        """Solve `y' = rate(t, y)`, or iterate it in discrete time: `y` and a status at `times`.

        `unbounded` is the status to give if `rate` is infinite while `y` is not.
        """
        lanes |= self.x0.ndim > 1
        undefined = self.dynamics.program.partial
        allowance = self.allowance if self.x0.ndim > 1 else None
        equation = Equation(rate, lanes, undefined, None, unbounded, allowance)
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


def joined(x: Interval, p: Interval) -> Interval:
    """States and inputs as one box. Inputs without the states' lanes are repeated along them."""

    def join(states: Array, inputs: Array) -> Array:
        inputs = inputs.reshape(inputs.shape + (1,) * (states.ndim - inputs.ndim))
        return jnp.concatenate([states, jnp.broadcast_to(inputs, (len(inputs), *x.shape[1:]))])

    return jax.tree.map(join, x, p)
