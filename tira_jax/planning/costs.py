"""Which methods, and which members of a combination, can be afforded."""

from __future__ import annotations

from collections.abc import Sequence

from ..limits import Job, TooCostlyError, excess, require, shown
from ..methods.base import AbstractMethod
from ..methods.combinations import AbstractCombination, Intersection
from ..problem import Problem
from ..sizes import Size


def affordable(
    methods: Sequence[AbstractMethod], problem: Problem, job: Job
) -> tuple[AbstractMethod, ...]:
    """The checked methods that are within the limits, with combinations cut down until they are.

    If there is none, it raises the first one's `TooCostlyError`.
    """
    size, kept, refusals = Size.of(problem), [], []
    for method in methods:
        try:
            kept.append(_cut_down(method, problem, size, job))
        except TooCostlyError as error:
            refusals.append(error)
    if not kept:
        raise refusals[0]
    return tuple(kept)


def _cut_down(method: AbstractMethod, problem: Problem, size: Size, job: Job) -> AbstractMethod:
    if not isinstance(method, AbstractCombination):
        what = f"{method.name} on {size.n:,} state{'s' * (size.n != 1)}"
        if problem.discrete or problem.integrator.steps:
            what += f" over {shown(size.steps)} step{'s' * (size.steps != 1)}"
        fix = "Ask for fewer steps, times or boxes, or use an explicit solver"
        if advice := method.cost_advice:
            fix = f"{advice}, or use Embedding(), which scales. "
            fix += "Or else ask for fewer steps, times or boxes"
        require(method.estimate_cost(problem, size), what, fix, job)
        return method
    kept, combine = list(affordable(method.methods, problem, job)), type(method)
    while len(kept) > 1 and excess(combine(kept).estimate_cost(problem, size), job):
        kept.pop(max(range(len(kept)), key=lambda k: kept[k].estimate_cost(problem, size).seconds))
    return combine(kept) if len(kept) > 1 else kept[0]


def without_slow(method: AbstractMethod, problem: Problem, seconds: float) -> AbstractMethod:
    """A checked `Intersection` without the members that take longer, unless all of them do."""
    if not isinstance(method, Intersection):
        return method
    size = Size.of(problem)
    times = [member.estimate_cost(problem, size).seconds for member in method.methods]
    most = max(seconds, min(times))
    kept = [member for member, time in zip(method.methods, times, strict=True) if time <= most]
    return Intersection(tuple(kept)) if len(kept) > 1 else kept[0]
