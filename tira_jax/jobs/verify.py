"""`verify`: prove that a margin stays non-negative, or find a trajectory on which it does not."""

from __future__ import annotations

import enum
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batch.source import Source
from ..integrator import Integrator
from ..interval import Interval
from ..limits import MOST_TIMES, ONE_BOX, require_count
from ..methods.base import AbstractMethod
from ..methods.taylor_model import TaylorModel
from ..planning.costs import affordable
from ..posing import DEFAULT_INTEGRATOR
from ..problem import Problem
from ..result import Guarantee, describe_guarantee
from ..search.ascent import Points, ascend, probe, survey
from ..search.margin import ROUNDINGS, Margin
from ..search.pieces import (
    Budget,
    OutOfTime,
    Piece,
    describe_stop,
    now,
    plain_weights,
    proving_method,
    require_affordable_search,
    single_problem,
)
from ..systems.system import AbstractSystem
from .reach import checked_assumptions, choose_methods, gather
from .tube import throughout

_INSTANTS = 128
_STARTS = 8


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
    """From `x0` under the constant input `p`, the state at time `t` is `x`, with this margin."""

    x0: Array
    p: Array
    t: float
    x: Array
    margin: float


@dataclass(frozen=True)
class Verification:
    """The outcome of `verify`.

    Attributes:
        verdict: `SAFE`, `UNSAFE` or `UNKNOWN`.
        counterexample: for `UNSAFE`; otherwise None.
        margin: two numbers around the smallest margin of any trajectory: what was proved,
            and the smallest that was simulated.
        stopped: "decided", or why not: "budget", "interrupted", "indivisible", "undefined"
            if a simulation left the domain of `f`, or "contradicted" if one breaks the proof.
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

    def __repr__(self) -> str:
        proved = f"at least {self.margin[0]:.6g}; " if self.margin[0] > -np.inf else ""
        lines = [
            f"verdict    {self.verdict.name}: {self.verdict.value}",
            *describe_guarantee(self.method, self.guarantee, self.assumptions),
            f"margin     {proved}the least simulated is {self.margin[1]:.6g}",
            describe_stop(self.stopped, self.pieces),
        ]
        if found := self.counterexample:
            inputs = f", p = {found.p.tolist()}" if len(found.p) else ""
            lines.append(f"from       x0 = {found.x0.tolist()}{inputs}")
            lines.append(f"at         t = {found.t:.9g}, x = {np.asarray(found.x)}")
        return "\n".join(lines)


_bound = eqx.filter_jit(Margin.over)


class _Search:
    def __init__(
        self, margin: Margin, method: AbstractMethod, problem: Problem, budget: Budget
    ) -> None:
        self.margin, self.problem, self.budget = margin, problem, budget
        self.accurate = problem.with_error_control()
        self.use(method)
        self.labels = np.zeros(_STARTS, int)
        # Each piece with its proved margin and its weights for splitting.
        self.pieces: list[tuple[Piece, float, Any]] = [(Piece.whole(problem), -np.inf, None)]
        self.worst: Points | None = None
        self.counterexample: Counterexample | None = None

    def use(self, method: AbstractMethod) -> None:
        as_it_is = isinstance(method, TaylorModel) or self.problem.discrete
        self.method, self.prover = method, method if as_it_is else throughout(method, self.problem)

    @property
    def proved(self) -> float:
        return min(least for _, least, _ in self.pieces)

    @property
    def simulated(self) -> float:
        return -float(self.worst.values.max()) if self.worst else np.inf

    def bound(self, piece: Piece, problem: Problem) -> Any:
        # Smaller pieces get shorter steps, or the error in time would never fall.
        pace = np.clip(np.sqrt(piece.share_of(Piece.whole(problem)).max()), 0.25, 1)
        return self.budget.call(
            _bound,
            self.margin,
            self.prover,
            piece.within(problem),
            np.asarray(pace, problem.x0.dtype),
        )

    def replace(self, parents: list[Any], children: list[tuple[Piece, float]]) -> None:
        found = self.budget.spend(
            lambda piece: self.bound(piece, self.problem), [c[0] for c in children]
        )
        # A piece that there was no time for keeps its parent's margin.
        new = [
            (piece, max(old, float(bound[0].lower)), bound[1]) if bound else (piece, old, None)
            for (piece, old), bound in zip(children, found, strict=True)
        ]
        gone = set(map(id, parents))
        self.pieces = [item for item in self.pieces if id(item) not in gone] + new

    def attack(self, starts: np.ndarray) -> None:
        """Look for a violation, and keep it if the method confirms it at that one point."""
        problem = self.accurate
        found = ascend(self.margin, problem, starts, self.labels, self.budget)
        self.worst = found = self.worst.improved_by(found) if self.worst else found
        k = int(found.values.argmax())
        point, times = found.points[k], problem.times
        for _ in range(0 if problem.discrete or np.isinf(found.values[k]) else 2):
            at = int(found.details[k, 0])
            ends = times[max(at - 1, 0)], times[min(at + 1, len(times) - 1)]
            times = np.linspace(*ends, len(times), dtype=times.dtype)
            found = probe(
                self.margin,
                problem.at_times(times),
                np.tile(point, (_STARTS, 1)),
                self.labels,
                self.budget,
            )
        value, t, x = -float(found.values[k]), times[int(found.details[k, 0])], found.details[k, 2:]
        if value < 0:
            box, _ = self.bound(Piece(point, point), problem.at_times(np.full_like(times, t)))
            validated = self.prover.guarantee is Guarantee.VALIDATED
            noise = 0 if validated else self.margin.rounding(t, x)
            if box.upper < -noise:
                start, n = jnp.asarray(point), len(x)
                self.counterexample = Counterexample(
                    start[:n],
                    start[n:],
                    t.item() + (float(problem.origin) or 0),
                    jnp.asarray(x),
                    value,
                )

    def run(self, seed: int, fallback: Callable[[], AbstractMethod] | None) -> str:
        points, values, details, slopes = survey(
            self.margin, self.accurate, self.labels, seed, self.budget
        )
        self.slopes = np.abs(slopes).mean(0, keepdims=True)
        self.attack(points[np.argsort(-values)[:_STARTS]])
        size = np.abs(values[np.isfinite(values)]).max(initial=0)
        touches = abs(self.simulated) <= 1e-6 * size
        if self.counterexample:
            return "decided"
        if details[:, 1].any():
            return "undefined"
        if touches and fallback:
            # Enclosed rounding can never prove a margin of exactly zero.
            self.use(fallback())
        self.replace(self.pieces, [item[:2] for item in self.pieces])
        while self.proved < 0 and not self.counterexample:
            self.budget.bar.set_postfix_str(
                f"margin from {self.proved:.3g} to {self.simulated:.3g}"
            )
            if not self.budget.parents:
                return "budget"
            doubtful = sorted(
                (item for item in self.pieces if item[1] < 0), key=lambda item: item[1]
            )
            parents, children = doubtful[: self.budget.parents], []
            for piece, least, weights in parents:
                if weights is None:
                    weights = plain_weights(piece, self.problem, self.slopes)
                if not (halves := piece.halves(self.problem, weights)):
                    return "indivisible"
                children += [(half, least) for half in halves]
            self.replace(parents, children)
            if self.proved < 0:
                centers = [piece.center for piece, _ in children]
                self.attack(np.stack([centers[k % len(centers)] for k in range(_STARTS)]))
        if self.counterexample or not self.worst or not -np.inf < self.simulated < 0:
            return "decided"
        at, _, *x = self.worst.details[self.worst.values.argmax()]
        rounding, eps = (
            self.margin.rounding(self.problem.times[int(at)], np.array(x)),
            np.finfo(values.dtype).eps,
        )
        # The simulation errs too, by some tolerances of the terms that make up the margin.
        noise = max(1e-6, eps**0.5) * (size + rounding / (ROUNDINGS * eps))
        return "contradicted" if self.simulated < -noise else "decided"


def _instants(during: Any, problem: Problem) -> np.ndarray:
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
    x0: Any,
    p: Any = None,
    *,
    t1: Any,
    margin: Callable[[Array, Array], Any],
    during: Any = None,
    t0: Any = 0,
    args: tuple[Any, ...] = (),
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
        margin: a JAX function. If it returns several numbers, all must be at least 0.
        during: two times: ask only between them.

    Counterexamples have constant inputs, so a violation that needs a varying one is `UNKNOWN`.
    """
    started = now()
    source = gather(system, x0, p, t0, t1, args, integrator)
    problem = single_problem("verify", source)
    problem, chosen = problem.at_times(_instants(during, problem)), proving_method(method, source)
    if not isinstance(chosen, TaylorModel):  # Any other gives a box at each of the instants.
        (chosen,) = affordable([chosen], problem, ONE_BOX)
    require_affordable_search("verify", problem, _STARTS)
    checked_assumptions(chosen, source, check)
    search = _Search(
        Margin.read(margin, problem),
        chosen,
        problem,
        Budget(max_pieces, max_seconds, progress, started),
    )
    try:
        with search.budget.bar:
            stopped = search.run(
                seed, None if method else lambda: choose_methods(None, Source(problem, ()))[0]
            )
    except OutOfTime:
        stopped = "budget"
    except KeyboardInterrupt:
        stopped = "interrupted"
    found = search.counterexample
    proved = search.proved >= 0 and stopped != "contradicted"
    verdict = Verdict.UNSAFE if found else Verdict.SAFE if proved else Verdict.UNKNOWN
    return Verification(
        verdict, found, (search.proved, found.margin if found else search.simulated), stopped,
        search.budget.used, search.method.name, search.prover.guarantee,
        checked_assumptions(search.method, source, False),
    )  # fmt: skip
