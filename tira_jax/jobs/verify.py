"""`verify`: prove that a margin stays non-negative, or find a trajectory on which it does not."""

from __future__ import annotations

import enum
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.source import Source, gather
from ..checks import Numbers
from ..compiling import Quick
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval, lift
from ..layout import Layouts
from ..limits import MOST_TIMES, ONE_BOX, require_count
from ..methods.base import AbstractMethod
from ..pieces import starts_at
from ..planning.plan import Plan, make_linear_plan, make_plan, make_search_plan
from ..posing import pose_margin
from ..problem import Problem, joined
from ..result import Guarantee, Status, describe_guarantee
from ..search.ascent import Points, probe
from ..search.branch_and_bound import (
    BranchAndBound,
    require_affordable_ascents,
    searchable,
    with_variables,
)
from ..search.branching import Bounds
from ..search.budget import Budget, describe_stop, now
from ..signals import Signal
from ..stepping.events import Taken, transitions_taken
from ..systems.clock import reads_time
from ..systems.outputs import Observer
from ..systems.system import AbstractSystem
from .linear_margin import LinearSearch, Run
from .margin import ROUNDINGS, Margin, bound_margin, near_start

_INSTANTS = 128
"""The spans into which the window is cut, for simulations and for methods that bound instants."""
_LINEAR_SPANS = 32
"""For a linear system they only show where the margin is least, unless it reads the time."""
_STARTS = 8
"""The ascents that run at once."""
_HOPELESS = {Status.OUT_OF_DOMAIN: "undefined", Status.MAX_TRANSITIONS: "endless transitions"}
"""No proof is sought if a simulation ends so."""
_MOST_SPLIT = 32
"""The states of a linear system up to which pieces are tried, if supports decide nothing."""


class Verdict(enum.Enum):
    """What `verify` found. It has no truth value: test `verdict is Verdict.SAFE`."""

    SAFE = "the margin is never negative"
    UNSAFE = "a trajectory makes the margin negative"
    UNKNOWN = "neither a proof nor a counterexample was found"

    def __repr__(self) -> str:
        return f"Verdict.{self.name}"

    def __bool__(self) -> bool:
        raise TypeError("A verdict has three values. Test `verdict is Verdict.SAFE`.")


@dataclass(frozen=True)
class Counterexample:
    """From `x0` under the input `signal`, the state at time `t` is `x`, with this margin.

    `p` is the signal's first value. That is all of it, unless `signal.switches` lists some times.
    For a hybrid system, `transitions` has the `source`, `target` and time `t` of each on the way.
    """

    x0: PyTree[Array]
    p: PyTree[Array]
    t: float
    x: PyTree[Array]
    margin: float
    signal: Signal | None = None
    transitions: tuple[Taken, ...] = ()


@dataclass(frozen=True)
class Verification:
    """The outcome of `verify`.

    Attributes:
        verdict: `SAFE`, `UNSAFE` or `UNKNOWN`.
        counterexample: for `UNSAFE`; otherwise None.
        margin: two numbers around the smallest margin of any trajectory: what was proved,
            and the smallest that was simulated.
        stopped: "decided", or why not: "budget", "interrupted", "indivisible", "undefined"
            if a simulation left the domain of `f`, "endless transitions" if one took those, or
            "contradicted" if one breaks the proof.
        pieces: how many pieces of the initial box were bounded.
        guarantee: what the verdict, `SAFE` or `UNSAFE`, and the proved margin rest on.
    """

    verdict: Verdict
    counterexample: Counterexample | None
    margin: tuple[float, float]
    stopped: str
    pieces: int
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]
    layouts: Layouts = field(default=Layouts(), kw_only=True)

    def __repr__(self) -> str:
        proved = f"at least {self.margin[0]:.6g}; " if self.margin[0] > -np.inf else ""
        lines = [
            f"verdict    {self.verdict.name}: {self.verdict.value}",
            *describe_guarantee(self.method, self.guarantee, self.assumptions),
            f"margin     {proved}the least simulated is {self.margin[1]:.6g}",
            describe_stop(self.stopped, self.pieces),
        ]
        if found := self.counterexample:
            states, inputs = self.layouts
            p = inputs.show(found.p)
            lines.append(f"from       x0 = {states.show(found.x0)}" + f", p = {p}" * (p != "[]"))
            if found.signal is not None and (count := len(found.signal.switches)):
                lines[-1] += f", which switches {count:,} time{'s' * (count > 1)}: see .signal"
            steps = (f"{x.source} to {x.target} at {x.t:.6g}" for x in found.transitions[:8])
            lines += [
                f"by way of  {', '.join(steps)}{' ...' * (len(found.transitions) > 8)}"
            ] * bool(found.transitions)
            x = states.show(found.x) if states.leaves else np.asarray(found.x)
            lines.append(f"at         t = {found.t:.9g}, x = {x}")
        return "\n".join(lines)


class _Search(BranchAndBound):
    """Its one objective is the worst violation: minus the least margin.

    Args:
        plan: for the problem at the instants of the window.
        fallback: whether the default method may take the plan's place.
    """

    def __init__(self, plan: Plan, margin: Margin, fallback: bool, budget: Budget) -> None:
        super().__init__(plan.source.problem, margin, np.zeros(_STARTS, int), budget)
        self.margin, self.fallback, self.size = margin, fallback, 0.0
        self.counterexample: Counterexample | None = None
        self.use(plan)

    def use(self, plan: Plan) -> None:
        problem, alone = self.problem, plan.method.picks_steps
        # A method that picks its steps bounds the whole window as one span.
        problem = problem.at_times(problem.times[[0, -1]]) if alone else problem
        if throughout := alone or not problem.discrete:
            problem.require_rules()
        # As for `tube`, the times end with `t1` once more.
        problem = problem.at_times(np.append(problem.times, problem.times[-1])).asking(
            output=self.margin.entries, throughout=throughout, with_ts=True, with_hints=True
        )
        self.plan = replace(plan, source=replace(plan.source, problem=problem))

    @property
    def proved(self) -> float:
        return 0 - float(self.upper[0])

    @property
    def simulated(self) -> float:
        return -float(self.best.values.max()) if self.best else np.inf

    def begin(self, seen: Points) -> str | None:
        self.climb(seen.points[np.argsort(-seen.values)[:_STARTS]])
        self.size = np.abs(seen.values[np.isfinite(seen.values)]).max(initial=0)
        if self.counterexample:
            return "decided"
        for status, reason in _HOPELESS.items():
            if (seen.details[:, 1] == status).any():
                return reason
        if self.fallback and abs(self.simulated) <= 1e-6 * self.size:
            # Enclosed rounding can never prove a margin that touches zero.
            self.use(
                make_plan(
                    replace(self.plan.source, problem=self.problem), None, linear=False
                ).guaranteed()
            )
        return None

    def bounding(self, piece: Interval) -> tuple[Quick, *tuple[PyTree, ...]]:
        # Smaller pieces get shorter steps, or the error in time would never fall.
        shares = piece.width / np.where(self.whole.width > 0, self.whole.width, 1)
        share = np.max(shares[: len(shares) - self.problem.choices])
        return self._over(self.plan.source.problem, piece, np.sqrt(share))

    def bound(self, piece: Interval) -> Bounds:
        margin, influence = self.budget.call(*self.bounding(piece))
        return Bounds(-np.ravel(margin.lower), None if influence is None else influence[None])

    def unmet(self) -> np.ndarray:
        return np.array([self.proved < 0 and not self.counterexample])

    def levels(self) -> tuple[np.ndarray, np.ndarray]:
        return np.full_like(self.settled, -np.inf), np.zeros_like(self.settled)

    def describe(self) -> str:
        return f"margin from {self.proved:.3g} to {self.simulated:.3g}"

    def conclude(self) -> str:
        if self.counterexample or not self.best or not -np.inf < self.simulated < 0:
            return "decided"
        at, _, *x = self.best.details[self.best.values.argmax()]
        noise = self._noise(self.problem.times[int(at)], np.array(x))
        return "contradicted" if self.simulated < -noise else "decided"

    def _noise(self, t: ArrayLike, x: ArrayLike) -> float:
        """A simulation errs too, by some tolerances of the terms that make up the margin."""
        eps = np.finfo(self.whole.dtype).eps
        return float(
            max(1e-6, eps**0.5) * (self.size + self.margin.rounding(t, x) / (ROUNDINGS * eps))
        )

    def climb(self, starts: np.ndarray) -> Points:
        """Look for a violation, and keep it if the method confirms it at that one point."""
        found = best = super().climb(starts)
        k, times = int(best.values.argmax()), self.problem.times
        points = np.tile(best.points[k], (_STARTS, 1))
        # Twice, the instants are put between the neighbours of the worst one.
        for _ in range(0 if self.problem.discrete or np.isinf(best.values[k]) else 2):
            at = int(found.details[k, 0])
            ends = times[max(at - 1, 0)], times[min(at + 1, len(times) - 1)]
            times = np.linspace(*ends, len(times), dtype=times.dtype)
            problem = self.accurate.at_times(times)
            found = probe(self.margin, problem, points, self.labels, self.budget)
        value, t, x = -float(found.values[k]), times[int(found.details[k, 0])], found.details[k, 2:]
        if value < 0:
            x0, p = (rows[0] for rows in starts_at(self.problem, points))
            if self._is_violated(x0, p, t, x, value):
                run = Run(x0, self.problem.t0[None], np.asarray(p)[None], t, x, value)
                self.counterexample = _counterexample(self.plan.source, run)
        return best

    def _is_violated(self, x0: Array, p: Array, t: ArrayLike, x: ArrayLike, value: float) -> bool:
        problem, start = self.plan.source.problem, near_start(self.problem, x0)
        if problem.choices:
            # The method follows all the choices at once, so only the simulation can show this one.
            return value < -self._noise(t, x)
        problem = replace(problem, initial=None, times=np.full_like(problem.times, t))
        margin, _ = self.budget.call(
            *self._over(problem, jax.device_get(joined(start, lift(p))), 0.0)
        )
        validated = self.plan.guarantee is Guarantee.VALIDATED
        return bool(margin.upper < (0 if validated else -self.margin.rounding(t, x)))

    def _over(
        self, problem: Problem, piece: Interval, pace: float
    ) -> tuple[Quick, *tuple[PyTree, ...]]:
        problem = problem.asking(pace=np.asarray(np.clip(pace, 0.25, 1), piece.dtype))
        return bound_margin, self.plan.method, problem, piece


def _counterexample(source: Source, run: Run) -> Counterexample:
    (states, inputs), origin = source.layouts, float(source.problem.origin) or 0
    values, taken = run.values[:, : len(source.problem.p) - source.problem.choices], ()
    if source.problem.automaton is not None:
        taken = transitions_taken(source.problem.at_times(run.t[None]), run.x0, run.values[0])
    x0, p, x = (jnp.asarray(v, source.problem.x0.dtype) for v in (run.x0, values[0], run.x))
    signal = Signal.on_clock(run.times, values, origin, inputs)
    return Counterexample(
        states.unpack(x0),
        inputs.unpack(p),
        run.t.item() + origin,
        states.unpack(x),
        run.margin,
        signal,
        taken,
    )


def _verification(
    plan: Plan, found: Counterexample | None, search: _Search | LinearSearch, stopped: str
) -> Verification:
    proved = search.proved >= 0 and stopped != "contradicted"
    verdict = Verdict.UNSAFE if found else Verdict.SAFE if proved else Verdict.UNKNOWN
    simulated = found is not None and plan.source.problem.choices
    return Verification(
        verdict, found, (search.proved, found.margin if found else search.simulated), stopped,
        search.budget.used, plan.method.name, Guarantee.NUMERICAL if simulated else plan.guarantee,
        plan.assumptions(check=False),
        layouts=plan.source.layouts,
    )  # fmt: skip


def _instants(during: PyTree, problem: Problem) -> np.ndarray:
    """Times from the start of the window to its end. In discrete time the first is doubled."""
    ends = (during.lower, during.upper) if isinstance(during, Interval) else during
    ends = np.ravel((problem.t0, problem.t1) if during is None else ends)
    pair = ends.shape == (2,) and ends.dtype.kind in "fiu" and np.isfinite(ends).all()
    origin = float(problem.origin) or 0
    ends = ends.astype(float) - origin if pair and origin and during is not None else ends
    if not pair or (np.diff([problem.t0, *ends.astype(problem.t0.dtype), problem.t1]) < 0).any():
        raise ValueError(
            f"during must be two times in order, between t0={problem.t0.item() + origin} and "
            f"t1={problem.t1.item() + origin}, but it is {during!r}."
        )
    if not problem.discrete:
        return np.linspace(ends[0], ends[1], _INSTANTS + 1).astype(problem.t0.dtype)
    if (ends % 1).any():
        raise ValueError(f"A discrete system has integer times, but during is {during!r}.")
    fix = "verify keeps the state of a map at each. Shorten t1, or ask about a part with during="
    require_count(float(ends[1]) - float(ends[0]), MOST_TIMES, "times", fix)
    return np.append(ends[0], np.arange(ends[0], ends[1] + 1)).astype(problem.t0.dtype)


def verify(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t1: ArrayLike,
    margin: Observer | Mapping[str, Observer],
    during: Numbers | Interval | None = None,
    t0: ArrayLike = 0,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int = 1000,
    max_seconds: float | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool = True,
) -> Verification:
    """Is `margin(t, x) >= 0` on every trajectory, at every time from `t0` to `t1`?

    Simulations, pushed by gradient ascent, look for a violation. Bounds that hold between
    time steps look for a proof, on pieces of the initial box that are split where it fails.

    Args:
        system: as for `refine`, and so are the arguments not listed.
        margin: a JAX function. If it returns several numbers, all must be at least 0. For a
            hybrid system it may be a dict of them by mode; nothing is asked in a mode left out.
        during: two times: ask only between them.

    A linear system is decided without pieces, and refuted with the worst input, which may vary in
    time. For any other, a violation that needs a varying input is `UNKNOWN`.
    """
    started, source = now(), gather(system, with_variables(x0), p, t0, t1, args, integrator)
    source, budget = (
        searchable("verify", source),
        Budget(max_pieces, max_seconds, progress, started),
    )
    problem = source.problem.at_times(_instants(during, source.problem))
    entries = Margin(
        pose_margin(margin, problem.at_times(problem.times[[0, -1]]), source.layouts.x)
    )
    observed = problem.asking(output=entries.entries, throughout=not problem.discrete)
    if not (problem.discrete or reads_time(entries.entries.program)):
        observed = observed.at_times(problem.times[:: _INSTANTS // _LINEAR_SPANS])
    if plan := make_linear_plan(replace(source, problem=observed), method):
        plan.assumptions(check)
        walk = LinearSearch(plan, entries, budget)
        stopped = walk.run()
        # Pieces may still decide a margin that is not linear, or that touches zero.
        if stopped != "indivisible" or problem.dynamics.n > _MOST_SPLIT:
            budget.bar.close()
            return _verification(
                plan, walk.violation and _counterexample(source, walk.violation), walk, stopped
            )
        budget.used = 0
    require_affordable_ascents("verify", source.problem, _STARTS)
    plan, source = make_search_plan(source, method), replace(source, problem=problem)
    plan.assumptions(check)
    # Only a method that picks its steps is spared a box at each of the instants.
    plan = (
        replace(plan, source=source) if plan.method.picks_steps else plan.for_work(source, ONE_BOX)
    )
    search = _Search(plan, entries, method is None and problem.automaton is None, budget)
    stopped = search.run(seed)
    return _verification(search.plan, search.counterexample, search, stopped)
