"""One run of a hybrid system, from one of diffrax's events to the next. It has no derivative."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from ..compiling import Quick
from ..fields.dynamics import Dynamics
from ..problem import Problem
from ..program.analysis.noise import noise
from ..program.operations import apply
from ..result import Status, first_failure, status_where
from ..systems.automaton import Automaton

_FEWEST_STEPS = 256
"""An event shows only in the signs at the ends of a step, so steps are kept short."""
_MOST_STEPS, _MOST_STALLED = 2**17, 16
_STALL = 2.0**-20
"""As a part of the horizon: a transition so soon after the last has taken no time."""
_ROUNDINGS = 4
"""By so many a guard may differ between two places, since XLA fuses products in only some."""


class HybridRun(NamedTuple):
    """At each of the problem's times, and then the transitions in the order in which they came.

    Attributes:
        taken: the numbers of the transitions, and -1 after the last. `when` has their times.
    """

    states: Float[Array, "times n"]
    modes: Int[Array, " times"]
    status: Array
    taken: Array
    when: Array


class Taken(NamedTuple):
    """A transition of one run."""

    source: str
    target: str
    t: float


class _Place(NamedTuple):
    """`levels` are where the events fire: zero, but for the error of the last root."""

    y: Array
    mode: Array
    taken: Array
    stalled: Array
    levels: Array
    status: Array
    done: Array
    run: HybridRun


def hybrid_run(problem: Problem, x0: Array, p: Array) -> HybridRun:
    """The last entries of `p` are the times from which each `may` is taken at once."""
    problem, (x0, p) = problem.frozen(), lax.stop_gradient((x0, p))
    automaton, times, dtype = problem.automaton, jnp.asarray(problem.times), x0.dtype
    assert automaton is not None
    count, eps, t1 = len(automaton.sources), float(jnp.finfo(dtype).eps), times[-1]
    p, choices = jnp.split(p, [len(p) - len(automaton.early)])
    choices = jnp.full(count, jnp.inf, dtype).at[np.array(automaton.early, int)].set(choices)
    horizon, sources = t1 - problem.t0, np.tile(automaton.sources, 2)

    def value(f: Dynamics, y: Array) -> Array:
        return jnp.asarray(f.program.evaluate(apply, [y[-1], y, p, *f.parameters])[0])

    def events(y: Array, mode: Array) -> Array:
        guards, mays = jnp.split(value(automaton.guards, y), 2)
        return jnp.where(
            sources == mode, jnp.append(guards, jnp.minimum(mays, y[-1] - choices)), -1
        )

    def segment(at: _Place) -> _Place:
        start, before = at.y[-1], events(at.y, at.mode) - at.levels
        at_once = (before >= 0) & (np.arange(2 * count) >= count)

        def heights(y: Array) -> Array:
            """A guard that is positive must first come back to zero, which is an event too."""
            return jnp.where(before > 0, -1, 1) * (events(y, at.mode) - at.levels)

        end = jnp.where(at_once.any(), start, t1)
        saved, t, y, fired, status = _solved(
            problem, automaton, at, end, value, lambda y: heights(y).max()
        )
        fired, event = (
            fired | at_once.any(),
            jnp.where(at_once.any(), at_once.argmax(), heights(y).argmax()),
        )
        moves = fired & (at_once.any() | ~(before[event] > 0)) & (status == int(Status.OK))
        k = event % count
        after = jnp.where(moves, value(automaton.resets, y).reshape(count, -1)[k], y)
        mode = jnp.where(moves, jnp.asarray(automaton.targets, jnp.int32)[k], at.mode)
        # A guard that is exactly zero now must not seem to be beyond that.
        zeroes = jnp.pad(jnp.asarray(automaton.relations.zeroes)[k] & (event < count), (0, count))
        zeroes = jnp.where(moves, zeroes, np.arange(2 * count) == event)
        inputs = [after[-1], after, p, *automaton.guards.parameters]
        errors = jnp.asarray(noise(automaton.guards.program, 2).evaluate(apply, inputs)[0])
        room = _ROUNDINGS * jnp.nan_to_num(errors, posinf=0)
        levels = jnp.where(zeroes, jnp.maximum(events(after, mode), 0) + room, 0)

        within = (times >= start) & (times <= t) & (status == int(Status.OK))
        place = jnp.where(moves, at.taken, automaton.most)
        states = jnp.where(jnp.isfinite(saved), saved, y)[:, :-1]
        run = at.run._replace(
            states=jnp.where(within[:, None], states, at.run.states),
            modes=jnp.where(within, at.mode, at.run.modes),
            taken=at.run.taken.at[place].set(k.astype(jnp.int32), mode="drop"),
            when=at.run.when.at[place].set(t, mode="drop"),
        )
        stalled = jnp.where(
            t - start <= jnp.maximum(_STALL * horizon, 16 * eps * jnp.abs(t)), at.stalled + 1, 0
        )
        endless = (stalled > _MOST_STALLED) | (moves & (at.taken >= automaton.most))
        status = first_failure(status, status_where(endless, Status.MAX_TRANSITIONS))
        done = ~fired | (status != int(Status.OK))
        return _Place(after, mode, at.taken + moves, stalled, levels, status, done, run)

    blank = HybridRun(
        jnp.full((len(times), len(x0)), jnp.nan, dtype), jnp.zeros(len(times), jnp.int32),
        jnp.int8(Status.OK), jnp.full(automaton.most, -1, jnp.int32),
        jnp.zeros(automaton.most, dtype),
    )  # fmt: skip
    first = _Place(
        jnp.append(x0, problem.t0), jnp.int32(automaton.start), jnp.int32(0), jnp.int32(0),
        jnp.zeros(2 * count, dtype), blank.status, jnp.array(False), blank,
    )  # fmt: skip
    last = lax.while_loop(lambda at: ~at.done, segment, first)
    lost = ~jnp.isfinite(last.run.states).all(1)
    return last.run._replace(status=status_where(lost, first_failure(last.status, Status.DIVERGED)))


def transitions_taken(problem: Problem, x0: ArrayLike, p: ArrayLike) -> tuple[Taken, ...]:
    automaton, run = (
        problem.automaton,
        jax.device_get(_run(problem, jnp.asarray(x0), jnp.asarray(p))),
    )
    assert automaton is not None
    ends = [
        (automaton.names[a], automaton.names[b])
        for a, b in zip(automaton.sources, automaton.targets, strict=True)
    ]
    return tuple(
        Taken(ends[k][0], ends[k][1], float(t))
        for k, t in zip(run.taken, run.when, strict=True)
        if k >= 0
    )


_run = Quick(hybrid_run)


def _solved(
    problem: Problem, automaton: Automaton, at: _Place, end: Array,
    value: Callable[[Dynamics, Array], Array], height: Callable[[Array], Array],
) -> tuple[Array, ...]:  # fmt: skip
    """`y` at the problem's times, the time and `y` where it stopped, whether the
    `height` rose through zero, and a status."""
    flow, start = automaton.in_modes(np.arange(len(automaton.names)) == at.mode), at.y[-1]
    horizon, limits = problem.t1 - problem.t0, jnp.finfo(start.dtype)
    rtol = max(1e-10, 16 * float(limits.eps))
    sizes = jnp.maximum(jnp.abs(at.y), 1e-3 * horizon * jnp.abs(value(flow, at.y)))

    def clocked(t: ArrayLike, y: Array) -> Array:
        return y.at[-1].set(t)

    def condition(t: Array, y: Array, args: None, **_: object) -> Array:
        # The end is an event too: under `vmap`, diffrax seeks a root on every run if on any.
        # It sets this value beside a Python float, so they must have one dtype.
        return jnp.where(t >= end, 1, height(clocked(t, y))).astype(float)

    atol = rtol * (1e-3 * sizes + 1e-6 * sizes[:-1].max()) + float(limits.tiny) ** 0.5
    longest = horizon / _FEWEST_STEPS + limits.tiny
    control = diffrax.PIDController(rtol, atol, dtmax=longest)  # pyright: ignore[reportArgumentType]
    saved = [diffrax.SubSaveAt(ts=jnp.clip(problem.times, start, end)), diffrax.SubSaveAt(t1=True)]
    bisection = optimistix.Bisection(0, float(limits.tiny), flip=False)  # pyright: ignore[reportCallIssue]
    # Steps between events always adapt, which needs a solver that estimates its error.
    solver = problem.integrator.solver
    solver = solver if isinstance(solver, diffrax.AbstractAdaptiveSolver) else diffrax.Tsit5()
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: value(flow, clocked(t, y))), solver,
        start, end, jnp.maximum(_STALL * horizon, 8 * limits.eps * jnp.abs(start)), at.y,
        stepsize_controller=control, saveat=diffrax.SaveAt(subs=saved),
        event=diffrax.Event(condition, bisection, direction=True),
        adjoint=diffrax.ForwardMode(), max_steps=_MOST_STEPS, throw=False,
    )  # fmt: skip
    assert solution.ts is not None and solution.ys is not None
    t, y, fired = solution.ts[1][0], solution.ys[1][0], jnp.asarray(solution.event_mask)
    arrived = (start >= end) | fired & (end - t <= 4 * limits.eps * (jnp.abs(end) + horizon))
    t, fired = jnp.where(arrived, end, t), fired & ~arrived
    status = status_where(~fired & ~arrived, Status.MAX_STEPS)
    status = status_where(jnp.isfinite(y).all(), status, Status.DIVERGED)
    return solution.ys[0], t, clocked(t, y), fired, status
