"""`Problem`: what a method is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .arithmetic.interval.bounds import clipped
from .checks import is_traced
from .fields.dynamics import Dynamics, Time, each_lane
from .fields.output import Output
from .integrator import Integrator
from .interval import Interval, between, lift
from .result import Status
from .sets.polynomial import PolynomialSet
from .systems.automaton import Automaton
from .systems.jacobian import GivenBounds, given_jacobian, side_by_side
from .systems.schedule import Schedule

Rows = TypeVar("Rows", Array, Interval)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Query:
    """What a job wants to know. Left at its defaults, it asks for a box at each time.

    Attributes:
        output: a function of the state, whose bounds are wanted too.
        pace: at most 1. A method that picks its own steps shortens them by this factor.
        throughout: whether each box but the first must hold since the time before its own.
        with_ts: whether the boxes before the last are kept.
        with_set: whether the set at `t1` is wanted.
        with_hints: whether advice on where to split `x0` is wanted.
        final: whether the boxes and the set are to be those of the output, and not of the states.
            Only a method that `observes` is asked that.
    """

    output: Output | None = None
    pace: Array | None = None
    throughout: bool = field(default=False, metadata={"static": True})
    with_ts: bool = field(default=False, metadata={"static": True})
    with_set: bool = field(default=False, metadata={"static": True})
    with_hints: bool = field(default=False, metadata={"static": True})
    final: bool = field(default=False, metadata={"static": True})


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
    given_jacobian: GivenBounds | None
    dynamics: Dynamics
    integrator: Integrator
    discrete: bool = field(metadata={"static": True})
    constant_input: bool = field(metadata={"static": True})
    most_iterations: int = field(metadata={"static": True})
    allowance: Array | None = None
    """In a batch: the steps after which a tile leaves its unfinished lanes `DEFERRED`."""
    schedule: Schedule | None = None
    """When the system switches, if it does. A method is then given one `stretch` at a time,
    unless it `follows_switches`."""
    jump: Dynamics | None = None
    """The map at a switch. Its state, and that of `dynamics`, is `x` and then what is held."""
    closed_loop: bool = field(default=False, metadata={"static": True})
    origin: np.float64 = np.float64(0)  # noqa: RUF009
    """What to add to `t0` and `times` to get the user's times. See `systems/clock.py`."""
    initial: PolynomialSet | None = None
    """The set of initial states, if that is not all of `x0`. Only a method that `takes_sets`
    sees it."""
    query: Query = Query()
    tiled: bool = field(default=False, metadata={"static": True})
    """Whether even one point is simulated in the loop for tiles, as suits many under `vmap`."""
    coefficients: int = field(default=0, metadata={"static": True})
    """How many of the last entries of `p` are uncertain entries of a `LinearSystem`'s matrices."""
    keeps_digits: bool = field(default=False, metadata={"static": True})
    """Whether the numbers of `f` have lost nothing to float32, as those of a `LinearSystem`."""
    automaton: Automaton | None = None
    """For a hybrid system. `dynamics` is then the field of its first mode."""
    spare: int = field(default=0, metadata={"static": True})
    """How many further variables a Taylor model gets, for the caller to use."""
    signal: Array | None = None
    """One input within `p`, as its value before each of `times`. Only the last box counts then,
    and only a method that `picks_steps` is asked."""

    @property
    def t1(self) -> Array:
        return self.times[-1]

    @property
    def box(self) -> Interval:
        """The initial states and then the inputs, as one box."""
        return joined(self.x0, self.p)

    @property
    def choices(self) -> int:
        """How many of the last entries of `p` say when simulations take transitions early."""
        return len(self.automaton.early) if self.automaton else 0

    @property
    def adapts(self) -> bool:
        """Whether a solver's steps are chosen as they go."""
        return not self.discrete and self.integrator.steps is None

    def at_times(self, times: ArrayLike) -> Problem:
        return replace(self, times=times)

    def at_instant(self, t: Array) -> Problem:
        """The problem with the input that its `signal`, if it has one, holds from `t` on."""
        if self.signal is None:
            return self
        return replace(self, p=lift(self.signal[(self.times[:-1] <= t).sum()]))

    def asking(self, **changes: object) -> Problem:
        """The problem with some fields of its query changed."""
        return replace(self, query=replace(self.query, **changes))

    def with_held(self, x: Rows, fill: float = 0) -> Rows:
        """An array or a box of states, with further rows for a control that is held."""
        rows = [(0, self.dynamics.n - len(x))] + [(0, 0)] * (x.ndim - 1)
        return jax.tree.map(lambda bound: jnp.pad(bound, rows, constant_values=fill), x)

    def stretch(self, x0: Interval, start: Array, end: Array) -> Problem:
        """The problem from the box `x0` at `start` to the time `end`, with no switch between.

        In a sampled loop its state, and so `x0`, has further rows for the control that is held.
        """
        domain, equal = self.domain, self.integrator.steps is not None
        if domain is not None:
            domain = between(
                self.with_held(domain.lower, -jnp.inf), self.with_held(domain.upper, jnp.inf)
            )
        return replace(
            self, x0=x0, t0=start, times=end[None], domain=domain, schedule=None, jump=None,
            initial=None, query=Query(),
            integrator=Integrator(self.integrator.solver, steps=1) if equal else self.integrator,
        )  # fmt: skip

    def at_switch(self) -> Problem:
        """The problem whose `f` is the map at a switch."""
        assert self.jump is not None
        return replace(self, dynamics=self.jump, discrete=True)

    def with_error_control(self) -> Problem:
        """The problem with adaptive steps, for work that equal ones could get wrong unseen."""
        return self if self.integrator.steps is None else replace(self, integrator=Integrator())

    def first_box(self) -> Problem:
        """One problem of a batch, or a stand-in if the batch is empty."""
        if self.x0.ndim == self.p.ndim == 1:
            return self

        def first(bound: Array) -> ArrayLike:
            if bound.ndim == 1 or not bound.size:
                return bound if bound.ndim == 1 else np.zeros(bound.shape[-1], bound.dtype)
            return (bound if is_traced(bound) else np.asarray(bound))[(0,) * (bound.ndim - 1)]

        return replace(self, x0=jax.tree.map(first, self.x0), p=jax.tree.map(first, self.p))

    def frozen(self) -> Problem:
        """The problem with no derivatives, for choices that are discrete anyway."""
        return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if eqx.is_array(x) else x, self)

    def f(self, t: ArrayLike, x: Float[Array, " n"], p: Float[Array, " m"]) -> Float[Array, " n"]:
        """The dynamics at a point. Its derivatives are JAX's own, so an undefined branch of a
        `where` makes them NaN. Those of `flow` and `enclose` are finite."""
        return self.dynamics.at(p, true_slopes=True)(self._time(t), x)

    def enclose(self, t: Time, x: Interval | Array, p: Interval | Array) -> Interval:
        """The range of the dynamics over boxes."""
        return self.dynamics.over(lift(p))(self._time(t), lift(x))

    def jacobian_bounds(
        self, t: Time, x: Interval | Array, p: Interval | Array
    ) -> tuple[Interval, Interval]:
        """`(Jx, Jp)` over boxes: the user's bounds if there are any, and otherwise computed."""
        both = self.slopes(lift(p))(self._time(t), lift(x))
        return both[:, : self.dynamics.n], both[:, self.dynamics.n :]

    def slopes(self, p: Interval) -> Callable[[Time, Interval], Interval]:
        """Like `jacobian_bounds`, as one matrix `[Jx Jp]`, and on boxes that may have lanes."""
        if (given := self.given_jacobian) is None:
            return self.dynamics.jacobian(p)
        return lambda t, x: each_lane(partial(given_jacobian, given), t, x, p)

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
        from .stepping.simulation import trajectories  # It works on problems, so it imports this.

        states, status = trajectories(self, x0, p)
        return jnp.where(status[-1, ..., None] == int(Status.OK), states[-1], jnp.nan)

    def confine(self, box: Interval) -> Interval:
        """`box`, whose first axis counts states, moved into the domain."""
        if self.domain is None:
            return box
        domain = self.domain[(..., *[None] * (box.ndim - 1))]
        return clipped(box, domain.lower, domain.upper)

    def _time(self, t: Time) -> Time:
        return jax.tree.map(lambda v: jnp.asarray(v, self.t0.dtype), t)


def joined(x: Interval, p: Interval) -> Interval:
    """States and inputs as one box. Inputs without the states' lanes are repeated along them."""

    def join(states: Array, inputs: Array) -> Array:
        inputs = inputs.reshape(inputs.shape + (1,) * (states.ndim - inputs.ndim))
        return jnp.concatenate([states, jnp.broadcast_to(inputs, (len(inputs), *x.shape[1:]))])

    return jax.tree.map(join, x, p)
