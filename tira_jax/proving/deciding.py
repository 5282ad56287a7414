"""Which searches a specification gets, and in what order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..batch.source import Source
from ..limits import ONE_BOX
from ..methods.base import AbstractMethod
from ..planning.plan import Plan, make_linear_plan, make_plan, make_search_plan
from ..result import Guarantee
from ..search.budget import Budget, OutOfTime
from ..search.searchable import require_affordable_ascents
from ..systems.specification import Part
from . import rows
from .linear import LinearSearch
from .margins import Run
from .provers import RowProver
from .refuting import STARTS, Refuter
from .resuming import ResumingProver, can_resume
from .search import ProofSearch
from .spec import Spec, pose_spec

_LINEAR_SPANS = 32
"""For a linear system they only show where the margin is least, unless it reads the time."""
_MOST_SPLIT = 32
"""The states of a linear system up to which pieces are tried, if supports decide nothing."""


@dataclass
class Decision:
    """What is known of a specification.

    Attributes:
        lower: for each part, a margin that every run has.
        simulated: the least margin of any simulation, which is that of the part numbered `part`.
        is_proved: whether the plan's method has confirmed the `violation`.
    """

    plan: Plan
    lower: np.ndarray
    stopped: str = "decided"
    simulated: float = np.inf
    part: int = 0
    violation: Run | None = None
    is_proved: bool = True


def decide(
    source: Source, parts: Sequence[Part], method: AbstractMethod | None, budget: Budget, seed: int,
    check: bool,
) -> Decision:  # fmt: skip
    """Each `Always` of a linear system is walked on its own. What is left is searched together."""
    specs = [pose_spec([part], source.problem, source.layouts.x) for part in parts]
    plans = [_linear_plan(source, spec, method) for spec in specs]
    found, left = [], list(range(len(parts)))
    for k, (spec, plan) in enumerate(zip(specs, plans, strict=True)):
        if plan is None or spec.eventually[0]:
            continue
        plan.assumptions(check)
        walk = LinearSearch(plan, spec.entries, budget)
        stopped = walk.run()
        # Pieces may still decide a margin that is not linear, or that touches zero.
        if stopped != "indivisible" or source.problem.dynamics.n > _MOST_SPLIT:
            lower = np.array([walk.proved])
            found.append(([k], Decision(plan, lower, stopped, walk.simulated, 0, walk.violation)))
            left.remove(k)
            if walk.violation or stopped in ("budget", "interrupted"):
                return _together(len(parts), found)
    if left:
        spec, budget.used = specs[left[0]], 0
        if len(left) > 1:
            spec = pose_spec([parts[k] for k in left], source.problem, source.layouts.x)
        linear = _linear_plan(source, spec, method) if all(spec.eventually) else None
        search = _Search(source, spec, method, linear, budget)
        search.plan.assumptions(check)
        found.append((left, search.run(seed)))
    return _together(len(parts), found)


def _linear_plan(source: Source, spec: Spec, method: AbstractMethod | None) -> Plan | None:
    problem = source.problem
    if not problem.discrete and len(spec) == 1:
        count = rows.SPANS if spec.entries.program.reads_time else _LINEAR_SPANS
        times = np.linspace(spec.windows[0, 0], spec.windows[0, 1], count + 1).astype(
            problem.t0.dtype
        )
    else:
        times = rows.instants(spec, problem)
    problem = problem.at_times(times).asking(output=spec.entries, throughout=not problem.discrete)
    return make_linear_plan(replace(source, problem=problem), method)


def _together(count: int, found: list[tuple[list[int], Decision]]) -> Decision:
    """From decisions on some of the parts each."""
    lower = np.full(count, -np.inf)
    for places, own in found:
        lower[places] = own.lower
    places, worst = min(found, key=lambda entry: (entry[1].violation is None, entry[1].simulated))
    if worst.violation is not None:
        return replace(worst, lower=lower, part=places[worst.part])
    # The weakest guarantee is that of the whole.
    plan = max(
        (own.plan for _, own in reversed(found)), key=lambda x: list(Guarantee).index(x.guarantee)
    )
    stopped = next(
        (own.stopped for _, own in reversed(found) if own.stopped != "decided"), "decided"
    )
    return Decision(plan, lower, stopped, worst.simulated, places[worst.part])


class _Search:
    """Simulations, and then pieces. Without a `linear` plan, it chooses its own."""

    def __init__(
        self, source: Source, spec: Spec, method: AbstractMethod | None, linear: Plan | None,
        budget: Budget,
    ) -> None:  # fmt: skip
        problem = source.problem
        require_affordable_ascents("verify", problem, STARTS)
        plan = linear or make_search_plan(source, method, proof=True)
        self.source = replace(source, problem=problem.at_times(rows.instants(spec, problem)))
        self.spec, self.budget = spec, budget
        # Only a method that picks its steps is spared a box at each of the instants.
        self.use(plan if plan.method.picks_steps else plan.for_work(self.source, ONE_BOX))
        self.may_change = method is None and problem.automaton is None
        self.refuter = Refuter(problem, spec, budget, self.confirms, insists=method is not None)

    def use(self, plan: Plan) -> None:
        problem = self.source.problem
        asked = rows.asked(self.spec, plan.method, problem, np.asarray(problem.times))
        if asked.query.throughout:
            problem.require_rules()
        self.plan = replace(plan, source=replace(self.source, problem=asked))

    def confirms(self, run: Run, part: int) -> bool:
        prover = RowProver(self.plan.method, self.source.problem, self.spec, self.budget)
        validated = self.plan.guarantee is Guarantee.VALIDATED
        return prover.upper_bound(run, part) < (0 if validated else -self.refuter.rounding())

    def run(self, seed: int) -> Decision:
        refuter, search = self.refuter, None
        try:
            if (stopped := refuter.begin(seed)) is None:
                search = self._proof_search()
                stopped = search.run()
        except OutOfTime:
            stopped = "budget"
        except KeyboardInterrupt:
            stopped = "interrupted"
        lower = search.lower if search else np.full(len(self.spec), -np.inf)
        if refuter.violation is None and (lower >= 0).all():
            wrong = -np.inf < refuter.least < 0 and refuter.least < -refuter.noise()
            stopped = "contradicted" if wrong and refuter.sees_all() else "decided"
            refuter.least = refuter.least if refuter.sees_all() else max(refuter.least, lower.min())
        part = refuter.worst.part if refuter.worst else 0
        return Decision(
            self.plan, lower, stopped, refuter.least, part, refuter.violation, refuter.is_proved
        )

    def _proof_search(self) -> ProofSearch:
        if self.may_change and abs(self.refuter.least) <= 1e-6 * self.refuter.size:
            # Enclosed rounding can never prove a margin that touches zero.
            self.use(make_plan(self.source, None, linear=False).guaranteed())
        method, problem = self.plan.method, self.source.problem
        kind = ResumingProver if can_resume(method, problem) else RowProver
        return ProofSearch(kind(method, problem, self.spec, self.budget), self.refuter, self.budget)
