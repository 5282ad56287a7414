"""The default for one box or a few: prove a box, and work on it for as long as that pays.

A few simulations show how wide the exact box is at least. The method most likely to do is run, and
another is compiled only if that one fails or stays loose beside them.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from ..batch.kernel import Rows, solve_rows
from ..batch.source import Source
from ..boxes.conserved import conservation_laws, cut_by_laws
from ..checks import is_traced
from ..interval import Interval, between
from ..jax_internals import is_staging
from ..limits import TooCostlyError, require_room_for_boxes
from ..linear.matrices import is_affine_system, is_time_invariant
from ..methods.base import AbstractMethod
from ..methods.combinations import allowed_gap
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.support_function import SupportFunction
from ..methods.taylor_model import TaylorModel
from ..methods.validated_embedding import ValidatedEmbedding
from ..planning.ladder import proving, unproved
from ..planning.linear import FEW_FOR_POLYNOMIALS, linear_method
from ..planning.plan import Plan, make_plan
from ..planning.scouting import Scouting, scout
from ..problem import Problem
from ..program.custom import UnsupportedOperationError
from ..progress import Notice
from ..propagation.wide import can_widen, widened
from ..result import Guarantee, NotApplicableError, Result, Status, raise_on_failure
from ..sizes import Size, require_few_steps
from ..stepping.rough import Lost
from .answers import Answer, as_result
from .hybrid import split_hybrid
from .narrowing import Narrowing, Setting, narrowed_embedding
from .nearly_linear import as_nearly_linear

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


def tuned(source: Source, check: bool, throw: bool, validated: bool) -> Result:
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
            _answer(source, problem, None if whole else wide, check, validated, report)
            for problem in problems
        ]
    result = as_result(source, answers)
    return raise_on_failure(result, lambda k, why: answers[k].advice(why)) if throw else result


def _answer(
    source: Source,
    problem: Problem,
    wide: tuple[int, ...] | None,
    check: bool,
    validated: bool,
    report: Callable[[str], None],
) -> Answer:
    if problem.discrete and problem.t1 - problem.t0 == 1 == len(problem.times):
        problem = replace(problem, most_iterations=1)  # In one step, an input cannot vary.
    alone = replace(source, problem=problem, shape=(), grid=None)
    if problem.automaton is not None:
        return split_hybrid(alone, 1 / source.count, report)
    linear = _by_supports(alone, check, validated, report)
    if linear is not None and _is_enough(linear, problem):
        return linear
    # A map stays as it is, since its own rounding may be meant. So does a set cut from a cube.
    stays = problem.discrete or (problem.initial is not None and problem.initial.region is not None)
    wider = widened(problem) if can_widen(problem) and not stays else None
    own, dtype = wider or problem, problem.x0.dtype
    answer = Answer.unknown(own)
    if linear is not None and linear.guarantee is Guarantee.VALIDATED:
        answer.include(linear.names[0], Rows(linear.boxes, linear.status, {}, linear.set, None))
    with jax.enable_x64(True) if wider else contextlib.nullcontext():
        seen = _scouted(answer, own, dtype, carefully=False)
        laws = conservation_laws(own)[: None if own.query.output is None else 0]
        setting = Setting(own.asking(with_hints=True), wide, laws, seen, 1 / source.count)
        setting, why = _prove(answer, setting, dtype, report)
    answer.round_for(problem)
    if answer.ok and problem.domain is not None:
        answer.assumptions = Plan(alone, (ValidatedEmbedding(),)).assumptions(check)
    if validated and (answer.status == Status.NOT_APPLICABLE).all():
        raise NotApplicableError(f"No proof is possible, because {why}. Leave validated out.")
    if not (validated or answer.is_invalid) and setting.looseness(answer.boxes).max() > _USELESS:
        answer = _or_unproved(answer, alone, setting, check, report)
    if answer.guarantee is not Guarantee.VALIDATED:
        answer.note = f"not validated, because {why}"
    elif answer.escapes:
        answer.note = "a simulation broke off; the box holds the runs that stay where f is defined"
    if setting.seen and answer.ok and setting.seen.lies_in(answer.boxes):
        answer.looseness = _looseness_of_box(setting.seen, answer.boxes, problem)
    return answer


def _by_supports(
    source: Source, check: bool, validated: bool, report: Callable[[str], None]
) -> Answer | None:
    """For a linear system. It needs no simulations, since the method knows its own errors."""
    if (method := linear_method(source.problem, 1)) is None:
        return None
    report(f"compiling {method.name}")
    try:
        plan = make_plan(source, method, in_memory=True)
    except TooCostlyError:
        return None
    proved = plan.guarantee is Guarantee.VALIDATED
    if validated and not proved:
        return None
    assumptions = plan.assumptions(check)
    boxes, status, details, states, *_ = jax.device_get(solve_rows(plan.method, source.problem))
    return Answer(
        boxes, status, (method.name,), plan.guarantee, assumptions, states,
        float(details["proved_until"]), float(details["looseness"]),
        note=None if proved else "not validated, because no norm limits the states",
    )  # fmt: skip


def _is_enough(linear: Answer, problem: Problem) -> bool:
    """Whether no other method is likely to add to it."""
    output, large = problem.query.output, max(problem.dynamics.n, problem.coefficients)
    if output is not None and not output.is_separable:
        linear.looseness = np.nan
    if linear.is_invalid or (linear.ok and (linear.looseness or 1) <= _GOOD_ENOUGH):
        return True
    return large > FEW_FOR_POLYNOMIALS and (linear.ok or is_time_invariant(problem))


def _scouted(answer: Answer, problem: Problem, dtype: np.dtype, carefully: bool) -> Scouting | None:
    try:
        return scout(problem, dtype, carefully)
    except Lost as lost:
        answer.lost = lost
        return None


def _prove(
    answer: Answer, setting: Setting, dtype: np.dtype, report: Callable[[str], None]
) -> tuple[Setting, str]:
    """Climb the ladder of validated methods, and say why that may not have been enough."""
    problem, why = setting.problem, "a proof for so large a system would take too long"
    methods, careful = proving(problem, setting.reduced, setting.seen), False
    # Where a box does not wrap, an embedding follows an input that varies just as well.
    if (seen := setting.seen) and seen.wrapping > _GOOD_ENOUGH and not is_affine_system(problem):
        with contextlib.suppress(*_UNSUITED):
            if (rows := as_nearly_linear(problem, seen.extent)) is not None:
                answer.include(SupportFunction().name, rows)
                methods *= bool(setting.looseness(answer.boxes).max() > _GOOD_ENOUGH)
    while methods:
        method = methods.pop(0)
        wraps = setting.seen and not isinstance(method, TaylorModel) and setting.seen.wrapping
        if setting.looseness(answer.boxes).max() < min(wraps or 0, _USELESS):
            continue
        report(f"compiling {method.name}")
        try:
            rows, methods = _run(method, methods, answer, setting, report)
        except _UNSUITED as error:
            why = str(error).partition(". ")[0].replace("The ", "the ", 1)
            continue
        answer.include(method.name, rows)
        answer.proved_until = max(answer.proved_until, float(rows.details["proved_until"]))
        why = f"the proofs that were tried {'were far looser' if answer.ok else 'failed'}"
        if setting.seen and not setting.seen.lies_in(rows.boxes):
            # The simulations have stepped over something, and may have ended the work too soon.
            seen = None if careful else _scouted(answer, problem, dtype, carefully=True)
            setting = setting._replace(seen=seen if seen and seen.lies_in(rows.boxes) else None)
            methods, careful = [method] * bool(setting.seen) + methods, True
        if answer.is_invalid or setting.looseness(answer.boxes).max() <= _GOOD_ENOUGH:
            break
    return setting, why


def _run(
    method: AbstractMethod,
    later: list[AbstractMethod],
    answer: Answer,
    setting: Setting,
    report: Callable[[str], None],
) -> tuple[Rows, list[AbstractMethod]]:
    """The method's rows, with its narrowest boxes, and the methods still worth trying."""
    problem, others = setting.problem, [m for m in later if not isinstance(m, TaylorModel)]
    if not isinstance(method, TaylorModel):
        seconds = 10 * method.estimate_cost(problem, Size.of(problem)).seconds
        return narrowed_embedding(setting, method, seconds), later
    narrowing = Narrowing(setting, method, answer.boxes, report)
    rows = narrowing.run(_BEFORE_HIGHER_ORDER if len(others) < len(later) else np.inf)
    answer.is_stuck = narrowing.is_stuck
    too_long = (rows.status == Status.MAX_STEPS).any()
    if too_long and type(method) is TaylorModel and not problem.discrete:
        later = [*others, StiffTaylorModel(method.order, max_steps=method.max_steps // 4)]
    elif too_long or answer.escapes or answer.is_stuck:
        later = others  # No order gets past a solution that escapes, or a pole of `f`.
    return rows._replace(boxes=narrowing.boxes), later


def _or_unproved(
    proved: Answer, source: Source, setting: Setting, check: bool, report: Callable[[str], None]
) -> Answer:
    """The proved answer, or if they do far better that of methods without a proof."""
    answer = replace(proved, guarantee=Guarantee.NUMERICAL)
    before, size, ran = setting.looseness(proved.boxes).max(), Size.of(source.problem), False
    # These are of first order at best, so where a proof holds, only the first two may beat it.
    # The others bound the slopes of `f`, and so get no further where it has a pole.
    at_pole = proved.is_stuck and source.problem.given_jacobian is None
    for method in unproved(source.problem)[: 2 if proved.ok or proved.escapes or at_pole else None]:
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
        answer.include(plan.method.name, rows._replace(boxes=boxes, set=answer.set or rows.set))
        answer.assumptions += () if rows.status.all() else assumptions
        if setting.looseness(answer.boxes).max() <= _GOOD_ENOUGH:
            break
    if not ran and (proved.status == Status.NOT_APPLICABLE).all():
        make_plan(source, None, in_memory=True, linear=False)  # It says why nothing applies.
    after = setting.looseness(answer.boxes).max()
    return proved if proved.ok and not _USELESS * after < before else answer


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

    def hull(rows: Interval) -> Interval:
        return between(rows.lower[1:].min(0), rows.upper[1:].max(0))

    whole = seen._replace(reached=hull(seen.reached), resolution=seen.resolution.max(0))
    return float(whole.most_looseness(hull(boxes)).max())
