"""`verify`: prove that every run meets a specification, or find one that does not."""

from __future__ import annotations

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.source import Source, gather
from ..checks import Numbers
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval
from ..layout import Layouts
from ..methods.base import AbstractMethod
from ..proving.deciding import Decision, decide
from ..proving.margins import Run
from ..result import Guarantee, describe_guarantee
from ..search.budget import Budget, describe_stop, now
from ..search.searchable import searchable, with_variables
from ..settings import usual_promotion
from ..signals import Signal
from ..stepping.events import Taken, transitions_taken
from ..systems.specification import Margins, Part, read_parts
from ..systems.system import AbstractSystem

_USUAL_PIECES = 1000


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

    If the run breaks an `Eventually`, `t` is when it comes nearest.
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
        failed: unless it is `SAFE`, the place in `spec` of the part that the counterexample
            breaks, or of the first that is not proved.
        notes: what else should be known to read the verdict.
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
    failed: int | None = field(default=None, kw_only=True)
    parts: tuple[str, ...] = field(default=("Always",), kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    def __repr__(self) -> str:
        proved = f"at least {self.margin[0]:.6g}; " if self.margin[0] > -np.inf else ""
        lines = [f"verdict    {self.verdict.name}: {self.verdict.value}"]
        if self.failed is not None and self.parts != ("Always",):
            fate = "broken" if self.counterexample else "not proved"
            lines.append(f"failed     spec[{self.failed}], an {self.parts[self.failed]}, is {fate}")
        meaning = self.counterexample and "the violation " + (
            "is proved"
            if self.guarantee is Guarantee.VALIDATED
            else "is beyond the estimated error of its computation"
        )
        lines += [
            *describe_guarantee(self.method, self.guarantee, self.assumptions, meaning),
            f"margin     {proved}the least simulated is {self.margin[1]:.6g}",
            describe_stop(self.stopped, self.pieces),
            *(f"note       {note}" for note in self.notes),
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
    source: Source, parts: Sequence[Part], found: Decision, pieces: int
) -> Verification:
    plan, run = found.plan, found.violation
    proved = bool((found.lower >= 0).all()) and found.stopped != "contradicted"
    verdict = Verdict.UNSAFE if run else Verdict.SAFE if proved else Verdict.UNKNOWN
    failed = found.part if run or (found.lower >= 0).all() else int((found.lower < 0).argmax())
    simulated = run is not None and not found.is_proved
    return Verification(
        verdict, run and _counterexample(source, run),
        (float(found.lower.min()), run.margin if run else found.simulated), found.stopped, pieces,
        "simulation" if simulated else plan.method.name,
        Guarantee.NUMERICAL if simulated else plan.guarantee,
        () if simulated else plan.assumptions(check=False),
        layouts=source.layouts, failed=None if verdict is Verdict.SAFE else failed,
        parts=tuple(type(part).__name__ for part in parts),
    )  # fmt: skip


@usual_promotion()
def verify(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    t1: ArrayLike,
    margin: Margins | None = None,
    during: Numbers | Interval | None = None,
    spec: Part | Sequence[Part] | None = None,
    t0: ArrayLike = 0,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int | None = None,
    max_seconds: float | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool = True,
) -> Verification:
    """Is `margin(t, x) >= 0` on every trajectory, at every time from `t0` to `t1`? Or does every
    trajectory meet `spec`?

    Simulations come first, and gradient ascent pushes their starts and inputs towards a violation.
    Then bounds that hold between time steps look for a proof, on pieces of the initial box and of
    time that are split where it fails. A linear system needs no pieces.

    Args:
        system: as for `refine`, and so are the arguments not listed.
        margin: a JAX function. If it returns several numbers, all must be at least 0. For a
            hybrid system it may be a dict of them by mode; nothing is asked in a mode left out.
        during: two times: ask only between them.
        spec: in place of those two: an `Always`, an `Eventually`, or a list that must all hold.
        method: for the pieces. If one is named, it also confirms a counterexample.
        max_pieces: the most pieces to bound. By default 1,000, and more while the share of the
            box that is proved keeps growing.
    """
    started, parts = now(), read_parts(margin, during, spec)
    source = searchable("verify", gather(system, with_variables(x0), p, t0, t1, args, integrator))
    pieces = _USUAL_PIECES if max_pieces is None else max_pieces
    budget = Budget(pieces, max_seconds, progress, started, extensible=max_pieces is None)
    with budget.bar:
        found = decide(source, parts, method, budget, seed, check)
    has_output = getattr(system, "output", None) is not None
    notes = ("margins read the states x, and not the model's output C x + D p",) * has_output
    return replace(_verification(source, parts, found, budget.used), notes=notes)
