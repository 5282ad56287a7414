"""`Problem`: what a method is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .arithmetic.interval.bounds import clipped
from .checks import is_traced
from .fields.dynamics import Dynamics, each_lane
from .fields.gauges import Bounds, Trajectory
from .integrator import Integrator
from .interval import Interval, between, lift
from .result import NotApplicableError, Status
from .stepping.driver import Schedule, Walker, walk
from .stepping.solver.adaptive import adaptively
from .stepping.solver.equation import Equation, Gauge, Solution, compensated
from .stepping.solver.fixed import in_equal_steps, iterate
from .stepping.solver.steps import has_memory, is_explicit, make_stepper
from .systems.jacobian import given_jacobian, side_by_side

Rate = Callable[[Any, Array], Array]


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
    schedule: Schedule | None = None
    """When the system switches, if it does. A method is then given one `stretch` at a time,
    unless it `follows_switches`."""
    jump: Dynamics | None = None
    """The map at a switch. Its state, and that of `dynamics`, is `x` and then what is held."""
    closed_loop: bool = field(default=False, metadata={"static": True})
    origin: Any = np.float64(0)  # noqa: RUF009
    """What to add to `t0` and `times` to get the user's times. See `systems/clock.py`."""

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

    def with_held(self, x: Any, fill: Any = 0) -> Any:
        """An array or a box of states, with rows for what is held."""
        rows = [(0, self.dynamics.n - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jax.tree.map(lambda bound: jnp.pad(bound, rows, constant_values=fill), x)

    def stretch(self, x0: Interval, start: Array, end: Array) -> Problem:
        """The problem from one time to another with no switch, on a state with what is held."""
        domain, equal = self.domain, self.integrator.steps is not None
        if domain is not None:
            domain = between(
                self.with_held(domain.lower, -jnp.inf), self.with_held(domain.upper, jnp.inf)
            )
        return replace(
            self, x0=x0, t0=start, times=end[None], domain=domain, schedule=None, jump=None,
            integrator=Integrator(self.integrator.solver, steps=1) if equal else self.integrator,
        )  # fmt: skip

    def walk(self, walker: Walker, start: tuple[Any, Array], parts: int | None = None) -> Any:
        """Go through `times` in stretches, which also end at each of `parts` equal steps.

        The integrator's equal steps take the place of those. In discrete time, any `parts`
        makes each step a stretch.
        """
        self.require_restarts()
        if self.discrete:
            strides = (1, self.most_iterations) if parts else (None, 0)
        else:
            parts = self.integrator.steps or parts
            strides = ((self.t1 - self.t0) / parts, parts) if parts else (None, 0)
        return walk(walker, start, self.t0, self.times, self.schedule, *strides)

    def require_restarts(self) -> None:
        """Raise unless the solver gives the same when it is started anew at every equal step."""
        solver = self.integrator.solver
        if not self.discrete and self.integrator.steps and has_memory(solver):
            raise NotApplicableError(
                f"{type(solver).__name__} builds on its earlier steps, and here every step starts "
                "anew, as it does for Zonotope and between switches. Use a one-step solver, such "
                "as the default Tsit5()."
            )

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
        return self.dynamics.at(p, true_slopes=True)(self._time(t), x)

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

    def require_rules(self) -> None:
        """Raise unless `f`, and the map at a switch, can be enclosed."""
        for dynamics in filter(None, (self.dynamics, self.jump)):
            dynamics.require_rules()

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
        solution = self._simulated(x0, p, with_error=False)
        return solution.y, solution.status

    def trajectory_boxes(self, x0: Array, p: Array) -> tuple[Interval, Array]:
        """Like `trajectories`, with each state widened by its estimated error."""
        solution = self._simulated(x0, p, with_error=True)
        return solution.box, solution.status

    def _simulated(self, x0: Array, p: Array, with_error: bool) -> Solution:
        x0, p = jnp.asarray(x0, self.x0.dtype), jnp.asarray(p, self.x0.dtype)
        batch, n = jnp.broadcast_shapes(x0.shape[:-1], p.shape[:-1]), x0.shape[-1]
        simulate = partial(self._simulate, with_error=with_error)
        if not batch:
            return simulate(x0, p)
        x0, p = (jnp.broadcast_to(v, (*batch, v.shape[-1])) for v in (x0, p))
        x0 = x0.reshape(-1, n)
        p = p.reshape(len(x0), p.shape[-1])
        if self.allows_lanes:
            *states, status = simulate(x0.T, p.T)
            states = [part.mT for part in states]
        else:
            *states, status = jax.vmap(simulate, out_axes=1)(x0, p)
        y, rest, error = (part.reshape(-1, *batch, n) for part in states)
        return Solution(y, rest, error, status.reshape(-1, *batch))

    def _simulate(self, x0: Array, p: Array, with_error: bool) -> Solution:
        rate = self.dynamics.at(p)
        if self.jump is None:
            return self._follow(rate, x0, p, with_error)
        assert not with_error, "a method that needs errors is given one stretch at a time"
        jump, box = self.jump.at(p), self.with_held(self.x0)
        at_switch = Equation(jump, x0.ndim > 1, self.jump.program.partial)

        # Motion below a float's resolution is kept from one stretch to the next, as `rest`.
        def flow(state: Any, start: Array, end: Array) -> tuple[Any, Array]:
            found = self.stretch(box, start, end)._follow(rate, state[0], p, False)
            return compensated(found.y[0], found.rest[0] + state[1]), found.status[0]

        def switch(state: Any, t: Array) -> tuple[Any, Array]:
            (z, rest), after = state, jump(t, state[0])
            kept = jnp.where(after == z, rest, 0)
            return (after, kept), at_switch.verdict(after, at_switch.fault(z, after))

        z = self.with_held(x0)
        start = (z, jnp.zeros_like(z)), jnp.zeros(x0.shape[1:], jnp.int8)
        _, y, status = self.walk(Walker(flow, switch, lambda s, _: (s, s[0][: len(x0)])), start)
        return Solution(y, jnp.zeros_like(y), jnp.zeros_like(y), status)

    def _follow(self, rate: Rate, x0: Array, p: Array, with_error: bool) -> Solution:
        gauge = Trajectory(*lax.stop_gradient((self.dynamics, p)))
        *rows, status = self.solve(lambda t, y: rate(t, y[0])[None], x0[None], gauge, with_error)
        y, rest, error = (part[:, 0] for part in rows)
        return Solution(y, rest, error, status)

    def advance(self, rate: Rate, x0: Array) -> tuple[Array, Array]:
        """The states and statuses at `times`, for a rate with the features of `f`."""
        solution = self._follow(rate, x0, self.p.center, False)
        return solution.y, solution.status

    def move_bounds(
        self,
        rate: Rate,
        y0: Array,
        unbounded: Status = Status.OK,
        outward: Sequence[int] = (),
        per_unit: Array | float = 1.0,
    ) -> tuple[Array, Array]:
        """Rows that move at `rate`, each pushed outward by its error, and a status at `times`.

        Rows 0 and 1 are the bounds of a box. The other arguments are those of `Bounds`.
        """
        fixed = self.frozen()
        gauge = Bounds(
            fixed.dynamics, fixed.p, fixed.domain, outward, lax.stop_gradient(per_unit),
            watched=self.adapts,
        )  # fmt: skip
        solution = self.solve(rate, y0, gauge, unbounded=unbounded)
        box = solution.box
        return jnp.where(gauge.signs(y0) < 0, box.lower, box.upper), solution.status

    @property
    def adapts(self) -> bool:
        """Whether the steps are chosen as they go."""
        return not self.discrete and self.integrator.steps is None

    def solve(
        self,
        rate: Rate,
        y0: Array,
        gauge: Gauge,
        with_error: bool = True,
        unbounded: Status = Status.OK,
    ) -> Solution:
        """Solve `y' = rate(t, y)` up to each of `times`, or iterate it in discrete time.

        `unbounded` is the status to give if `rate` is infinite while `y` is not.
        """
        assert self.schedule is None, "a problem that switches is solved in stretches"
        allowance = self.allowance if self.x0.ndim > 1 else None
        equation = Equation(rate, y0.ndim > 2, self.dynamics.program.partial, unbounded, allowance)
        options, span = self.integrator, (self.t0, self.times)
        if self.discrete:
            return iterate(equation, gauge, y0, *span, self.most_iterations)
        stepper = make_stepper(equation, gauge, options)
        if options.steps is not None:
            return in_equal_steps(equation, stepper, y0, *span, options.steps)
        return adaptively(equation, gauge, stepper, y0, *span, options, with_error)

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
