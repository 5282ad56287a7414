"""The default for one box or a few: prove a box, and work on it for as long as that pays.

A few simulations show how wide the exact box is at least. The method most likely to do is run, and
another is compiled only if that one fails or stays loose beside them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ..batch.kernel import Boxes, Rows, as_boxes, solve_rows
from ..batch.source import Source
from ..boxes.conserved import conservation_laws, cut_by_laws
from ..checks import is_traced
from ..interval import Interval, between
from ..jax_internals import is_staging
from ..limits import require_room_for_boxes
from ..methods.base import AbstractMethod
from ..methods.combinations import allowed_gap
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..methods.validated_embedding import ValidatedEmbedding
from ..planning.ladder import proving, unproved
from ..planning.plan import Plan, make_plan
from ..planning.precision import narrowed, narrowed_set, widened
from ..planning.scouting import Scouting, scout
from ..problem import Problem
from ..program.custom import UnsupportedOperationError
from ..progress import Notice
from ..result import Guarantee, NotApplicableError, Result, Status, raise_on_failure
from ..sets.polynomial import PolynomialSet
from ..sizes import Size, require_few_steps
from ..stepping.rough import Lost
from .narrowing import Narrowing, Setting, narrowed_embedding

MOST_BOXES = 16
_GOOD_ENOUGH, _USELESS = 1.04, 2.0
"""The looseness above which another proof is compiled, and that above which a box without a proof
is looked for. That one is taken if it is narrower by the same factor."""
_BEFORE_HIGHER_ORDER = 0.5
"""The estimated seconds for pieces, while a higher order is still to be tried."""
_LONGEST_FALLBACK = 3.0
"""The estimated seconds for any method without a proof but the first."""
_UNSUITED = (NotApplicableError, UnsupportedOperationError)


def is_tuned(source: Source, method: AbstractMethod | None) -> bool:
    """Whether the default can look at values, and has so few boxes that each gets its own work."""
    hidden = is_traced(source.problem) or is_staging()
    return method is None and 0 < source.count <= MOST_BOXES and not hidden


@dataclass
class _Answer:
    """The best that is known of one box, at each of its problem's times."""

    boxes: Interval
    status: Any
    names: list[str] = field(default_factory=list)
    guarantee: Guarantee = Guarantee.VALIDATED
    assumptions: tuple[str, ...] = ()
    set: PolynomialSet | None = None
    proved_until: float = -np.inf
    looseness: float = np.nan
    lost: Lost | None = None
    note: str | None = None

    @property
    def ok(self) -> bool:
        return not self.status.any()

    @property
    def escapes(self) -> bool:
        """Whether a simulation did."""
        return self.lost is not None and self.lost.broke

    def include(self, name: str, boxes: Interval, status: Array) -> None:
        """Meet the boxes with another method's. A failure that names a cause replaces another."""
        lower, upper = (
            np.fmax(self.boxes.lower, boxes.lower),
            np.fmin(self.boxes.upper, boxes.upper),
        )
        if (lower > self.boxes.lower).any() or (upper < self.boxes.upper).any():
            self.names.append(name)
        self.boxes = between(np.minimum(lower, upper), np.maximum(lower, upper))
        vague = np.isin(self.status, [Status.DIVERGED, Status.NOT_APPLICABLE])
        failure = np.where(vague & (status != Status.NOT_APPLICABLE), status, self.status)
        self.status = np.where(np.isfinite(upper - lower).all(1), Status.OK, failure).astype(
            np.int8
        )


def tuned(source: Source, check: bool, throw: bool) -> Result:
    require_room_for_boxes(source.count, source.bytes_each)
    require_few_steps(source.representative())
    with Notice("simulating") as notice, np.errstate(invalid="ignore", over="ignore"):
        problems = [jax.device_get(source.one(k)) for k in range(source.count)]
        widths = np.array([np.subtract(x.x0.upper, x.x0.lower) != 0 for x in problems]).any(0)
        wide = tuple(np.flatnonzero(widths).tolist()) or (0,)
        whole = len(wide) == widths.size or source.problem.initial is not None

        def report(doing: str) -> None:
            notice.doing = doing

        answers = [
            _answer(source, problem, None if whole else wide, check, report) for problem in problems
        ]
    result = _result(source, answers)
    if not throw:
        return result
    return raise_on_failure(result, lambda k, status: _advice(answers[k], status))


def _answer(
    source: Source,
    problem: Problem,
    wide: tuple[int, ...] | None,
    check: bool,
    report: Callable[[str], None],
) -> _Answer:
    if problem.discrete and problem.t1 - problem.t0 == 1 == len(problem.times):
        problem = replace(problem, most_iterations=1)  # In one step, an input cannot vary.
    dtype, output, wider = problem.x0.dtype, problem.query.output, widened(problem)
    own = wider or problem
    shape = len(problem.times), len(problem.x0) if output is None else output.size
    unknown = between(*(np.full(shape, end, own.x0.dtype) for end in (-np.inf, np.inf)))
    answer = _Answer(unknown, np.full(shape[0], Status.NOT_APPLICABLE, np.int8))
    with jax.enable_x64(True) if wider else contextlib.nullcontext():
        laws = conservation_laws(own) if output is None else np.zeros((0, shape[1]))
        setting = Setting(own.asking(with_hints=True), wide, laws, None, 1 / source.count)
        setting = setting._replace(seen=_scouted(answer, own, dtype, carefully=False))
        setting, why = _prove(answer, setting, dtype, report)
    answer.boxes = narrowed(answer.boxes, dtype)
    if problem.domain is not None and output is None:
        ends = problem.domain.lower, problem.domain.upper
        answer.boxes = jax.tree.map(
            lambda x: np.where(np.isfinite(x), np.clip(x, *ends), x), answer.boxes
        )
    answer.set = None if answer.set is None else narrowed_set(answer.set, dtype)
    alone = replace(source, problem=problem, shape=(), grid=None)
    if answer.ok and problem.domain is not None:
        answer.assumptions = Plan(alone, (ValidatedEmbedding(),)).assumptions(check)
    invalid = (answer.status == Status.INVALID_INPUT).any()
    if not invalid and setting.looseness(answer.boxes).max() > _USELESS:
        answer = _or_unproved(answer, alone, setting, check, report)
    if answer.guarantee is not Guarantee.VALIDATED:
        answer.note = f"not validated, because {why}"
    elif answer.escapes:
        answer.note = (
            "a simulation broke off; the box holds only the runs that stay where f is defined"
        )
    if setting.seen and answer.ok and setting.seen.lies_in(answer.boxes):
        answer.looseness = _looseness_of_box(setting.seen, answer.boxes, problem)
    return answer


def _scouted(
    answer: _Answer, problem: Problem, dtype: np.dtype, carefully: bool
) -> Scouting | None:
    try:
        return scout(problem, dtype, carefully)
    except Lost as lost:
        answer.lost = lost
        return None


def _prove(
    answer: _Answer, setting: Setting, dtype: np.dtype, report: Callable[[str], None]
) -> tuple[Setting, str]:
    """Climb the ladder of validated methods, and say why that may not have been enough."""
    problem, why = setting.problem, "a proof for so large a system would take too long"
    methods, careful = proving(problem, setting.reduced, setting.seen), False
    while methods:
        method = methods.pop(0)
        wraps = setting.seen and not isinstance(method, TaylorModel) and setting.seen.wrapping
        if setting.looseness(answer.boxes).max() < min(wraps or 0, _USELESS):
            continue
        report(f"compiling {method.name}")
        try:
            rows, boxes, methods = _run(method, methods, answer, setting, report)
        except _UNSUITED as error:
            why = str(error).partition(". ")[0].replace("The ", "the ", 1)
            continue
        answer.include(method.name, boxes, rows.status)
        answer.proved_until = max(answer.proved_until, float(rows.details["proved_until"]))
        answer.set = _set_of(rows) or answer.set
        why = f"the proofs that were tried {'were far looser' if answer.ok else 'failed'}"
        if setting.seen and not setting.seen.lies_in(rows.boxes):
            # The simulations have stepped over something, and may have ended the work too soon.
            setting = setting._replace(
                seen=None if careful else _scouted(answer, problem, dtype, True)
            )
            methods, careful = [method] * (not careful) + methods, True
            if setting.seen and not setting.seen.lies_in(rows.boxes):
                setting = setting._replace(seen=None)
        invalid = (answer.status == Status.INVALID_INPUT).any()
        if invalid or setting.looseness(answer.boxes).max() <= _GOOD_ENOUGH:
            break
    return setting, why


def _run(
    method: AbstractMethod,
    later: list[AbstractMethod],
    answer: _Answer,
    setting: Setting,
    report: Callable[[str], None],
) -> tuple[Rows, Interval, list[AbstractMethod]]:
    """The rows for the whole set, the narrowest boxes, and the methods still worth trying."""
    problem, others = setting.problem, [m for m in later if not isinstance(m, TaylorModel)]
    if not isinstance(method, TaylorModel):
        seconds = 10 * method.estimate_cost(problem, Size.of(problem)).seconds
        rows = narrowed_embedding(setting, method, seconds)
        return rows, rows.boxes, later
    narrowing = Narrowing(setting, method, answer.boxes, report)
    rows = narrowing.run(_BEFORE_HIGHER_ORDER if len(others) < len(later) else np.inf)
    too_long = (rows.status == Status.MAX_STEPS).any()
    if too_long and type(method) is TaylorModel and not problem.discrete:
        later = [*others, StiffTaylorModel(method.order, max_steps=method.max_steps // 4)]
    elif too_long or answer.escapes or narrowing.is_stuck:
        later = others  # No order gets past a solution that escapes, or a pole of `f`.
    return rows, narrowing.boxes, later


def _or_unproved(
    proved: _Answer, source: Source, setting: Setting, check: bool, report: Callable[[str], None]
) -> _Answer:
    """The proved answer, or if they do far better that of methods without a proof."""
    answer = replace(proved, names=list(proved.names), guarantee=Guarantee.NUMERICAL)
    before, size, ran = setting.looseness(proved.boxes).max(), Size.of(source.problem), False
    # These are of first order at best, so where a proof holds, only the first two may beat it.
    for method in unproved(source.problem)[: 2 if proved.ok or proved.escapes else None]:
        if proved.ok and any(name.endswith(method.name) for name in proved.names):
            continue
        report(f"compiling {method.name}")
        try:
            plan = make_plan(source, method, in_memory=True).guaranteed()
            if ran and plan.method.estimate_cost(source.problem, size).seconds > _LONGEST_FALLBACK:
                continue
            assumptions = plan.assumptions(check)
            rows = jax.device_get(solve_rows(plan.method, source.problem))
        except _UNSUITED:
            continue
        ran, boxes = True, cut_by_laws(rows.boxes, source.problem.x0, setting.laws)
        if _are_apart(answer.boxes, boxes, source.problem):
            return replace(answer, status=np.full_like(answer.status, Status.INCONSISTENT))
        answer.include(plan.method.name, boxes, rows.status)
        answer.assumptions = tuple(
            dict.fromkeys(answer.assumptions + assumptions * (not rows.status.all()))
        )
        answer.set = answer.set or _set_of(rows)
        if setting.looseness(answer.boxes).max() <= _GOOD_ENOUGH:
            break
    if not ran and (proved.status == Status.NOT_APPLICABLE).all():
        make_plan(source, None, in_memory=True)  # It says why nothing applies.
    after = setting.looseness(answer.boxes).max()
    return proved if proved.ok and not _USELESS * after < before else answer


def _set_of(rows: Rows) -> PolynomialSet | None:
    usable = not rows.status.any() and all(np.isfinite(x).all() for x in jax.tree.leaves(rows.set))
    return rows.set if usable else None


def _are_apart(a: Interval, b: Interval, problem: Problem) -> bool:
    """Whether two sound boxes miss each other by more than a method without a proof neglects."""
    lower, upper = np.maximum(a.lower, b.lower), np.minimum(a.upper, b.upper)
    size = np.maximum(np.abs(lower), np.abs(upper))
    if problem.query.output is None:
        size = np.maximum(size, np.maximum(np.abs(problem.x0.lower), np.abs(problem.x0.upper)))
    return bool((lower - upper > allowed_gap(problem) * size).any())


def _looseness_of_box(seen: Scouting, boxes: Interval, problem: Problem) -> float:
    """That of the last box, or for a tube that of the hull."""
    if not problem.query.throughout:
        return float(seen.most_looseness(boxes)[-1].max())
    reached, boxes = (
        between(x.lower[1:].min(0), x.upper[1:].max(0)) for x in (seen.reached, boxes)
    )
    return float(
        seen._replace(reached=reached, resolution=seen.resolution.max(0))
        .most_looseness(boxes)
        .max()
    )


def _result(source: Source, answers: list[_Answer]) -> Result:
    problem, layout = source.problem, source.result_layout
    dtype, end = problem.x0.dtype, float(problem.t1) + problem.origin

    def arrays(answer: _Answer) -> tuple[Boxes, np.ndarray]:
        good = (answer.status == Status.OK)[:, None]
        boxes = between(
            np.where(good, answer.boxes.lower, -np.inf), np.where(good, answer.boxes.upper, np.inf)
        )
        states = answer.set if answer.ok else None
        until = (
            end if answer.ok and answer.guarantee is Guarantee.VALIDATED else answer.proved_until
        )
        until = max(until, float(problem.t0) + problem.origin)
        details: dict[str, Any] = {"proved_until": np.asarray(until, problem.t0.dtype)}
        found = as_boxes(problem, Rows(boxes, answer.status, details, states, None))
        return found._replace(set=None) if source.shape else found, np.asarray(
            answer.looseness, dtype
        )

    def stacked(*parts: np.ndarray) -> np.ndarray:
        return np.reshape(parts, source.shape + np.shape(parts[0]))

    found, looseness = jax.device_put(jax.tree.map(stacked, *map(arrays, answers)))
    names = list(dict.fromkeys(name for answer in answers for name in answer.names))
    name = f"Intersection({', '.join(names)})" if len(names) > 1 else [*names, "The default"][0]
    return Result(
        layout.unpack(found.box), layout.unpack(found.boxes), found.status,
        name,
        max((answer.guarantee for answer in answers), key=list(Guarantee).index),
        tuple(dict.fromkeys(stated for answer in answers for stated in answer.assumptions)),
        found.details, found.set, layout, looseness,
        tuple(dict.fromkeys(answer.note for answer in answers if answer.note and answer.ok)),
    )  # fmt: skip


def _advice(answer: _Answer, status: Status) -> str | None:
    if status not in (Status.DIVERGED, Status.MAX_STEPS):
        return None
    if answer.escapes:
        return (
            "A simulation from the initial box escapes too, or meets a point where f is undefined, "
            "so there is no finite box. End before that time, or check f and x0."
        )
    return (
        "No method kept the bounds finite within the default's budget. Any t1 before that time "
        "gives a box. To get further, start from a smaller box."
    )
