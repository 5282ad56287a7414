"""`Plan`: a checked problem with its method. Every job asks for one, and runs it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from ..autodiff.forward import by_jacobian
from ..batch.chunks import solve_batch
from ..batch.kernel import solve_one, tile_size
from ..batch.source import Source
from ..checks import is_traced
from ..jax_internals import is_staging, vmapped_size
from ..limits import HOUR, MONTH, Job, TooCostlyError, require_room_for_boxes
from ..methods.base import AbstractMethod
from ..methods.combinations import in_one_run
from ..methods.stagewise import across_switches
from ..methods.support_function import SupportFunction
from ..result import Guarantee, NotApplicableError, Result, Status, raise_on_failure
from ..sizes import require_few_steps
from .costs import affordable, without_slow
from .default import (
    SLOW_SECONDS,
    default_method,
    one_method,
    paving_method,
    proving_method,
    search_method,
    verifying_method,
)
from .hybrid import hybrid_method
from .ladder import stiff_method
from .linear import linear_method
from .spot_check import spot_check
from .users import following_changes

_TILE = 128


@dataclass(frozen=True)
class Plan:
    """`candidates` are run in turn until one applies. Each is within the limits on work."""

    source: Source
    candidates: tuple[AbstractMethod, ...]

    @property
    def method(self) -> AbstractMethod:
        """All the candidates as one method, for a job that cannot try them in turn."""
        return in_one_run(self.candidates)

    @property
    def guarantee(self) -> Guarantee:
        method = self.method
        unproved = self.source.problem.query.throughout and not method.proves_spans
        return Guarantee.NUMERICAL if unproved else method.guarantee

    def guaranteed(self) -> Plan:
        """The plan for a job whose boxes must hold every state."""
        method = self.method
        if method.guarantee not in (Guarantee.VALIDATED, Guarantee.NUMERICAL):
            raise NotApplicableError(
                f"This needs boxes that hold every state, and {method.name} is only "
                f"{method.guarantee.name}. Leave method out, or use TaylorModel() or Embedding()."
            )
        return Plan(self.source, (method,))

    def for_work(self, source: Source, job: Job) -> Plan:
        """The same method for other times or boxes of the problem, checked again."""
        problem = source.representative()
        return Plan(source, affordable(self.method.candidates(problem), problem, job))

    def assumptions(self, check: bool) -> tuple[str, ...]:
        """What the result will rest on. With `check`, simulations try to contradict it first."""
        method, problem = self.method, self.source.problem
        found = method.assumptions(problem.first_box())
        found += ("the given domain is invariant",) * (problem.domain is not None)
        if check and found:
            spot_check(method, self.source)
        return found

    def run(self, check: bool, throw: bool) -> Result:
        source, (method, *others) = self.source, self.candidates
        first = Plan(source, (method,))
        assumptions = first.assumptions(check)
        if source.shape:
            found = solve_batch(method, source)
        elif method.picks_steps and not method.differentiates:
            found = by_jacobian(solve_one, method, source.problem)
        else:
            found = solve_one(method, source.problem)
        if others and np.any(np.asarray(found.status) == Status.NOT_APPLICABLE):
            return Plan(source, tuple(others)).run(check, throw)
        box, boxes = map(source.result_layout.unpack, (found.box, found.boxes))
        result = Result(
            box, boxes, found.status, method.name, first.guarantee, assumptions, found.details,
            found.set, source.result_layout, by_mode=found.modes, mode_names=source.mode_names,
        )  # fmt: skip

        def explain(k: int, status: Status) -> str | None:
            return method.explain(source.one(k)) if status == Status.NOT_APPLICABLE else None

        return raise_on_failure(result, explain) if throw else result


def make_plan(
    source: Source,
    method: AbstractMethod | None,
    *,
    in_memory: bool = False,
    validated: bool = False,
    linear: bool = True,
) -> Plan:
    """Choose a method if none is named, and check that it applies and can be afforded.

    A job whose boxes are all kept `in_memory` shows no progress, so it may not run as long. With
    `validated`, only a method that proves will do. Without `linear`, a linear system gets the
    method that any other would.
    """
    if not isinstance(method, AbstractMethod | None):
        raise TypeError(
            f"method must be a method object such as tira_jax.Embedding(), but it is {method!r}."
        )
    problem, copies = source.representative(), vmapped_size(source.problem)
    boxes = source.count * copies
    if in_memory:
        require_room_for_boxes(boxes, source.bytes_each)
    if (method is None and not validated) or (method is not None and not method.picks_steps):
        require_few_steps(problem)
    if problem.automaton is not None:
        method = hybrid_method(problem, method)
    if method is None and linear and (own := linear_method(problem, boxes)) is not None:
        with contextlib.suppress(TooCostlyError):
            plan = make_plan(source, own, in_memory=in_memory)
            if not validated or plan.guarantee is Guarantee.VALIDATED:
                return plan
    if problem.query.throughout:
        problem.require_rules()
    hidden = in_memory and (is_traced(source.problem) or is_staging())
    if method is None:
        choose = proving_method if validated else one_method if hidden else default_method
        chosen = choose(problem, boxes)
    elif validated and method.guarantee is not Guarantee.VALIDATED:
        raise ValueError(
            f"validated=True asks for a proof, and {method.name} is only {method.guarantee.name}. "
            "Leave method out, or use ValidatedExpansion() or ValidatedEmbedding()."
        )
    else:
        chosen = following_changes(method)
    found = (across_switches(chosen) if problem.schedule else chosen).candidates(problem)
    if method is None:
        found = [without_slow(one, problem, SLOW_SECONDS / max(boxes, 1)) for one in found]
    tile = min(source.count, tile_size(found[0], problem)) if source.shape else 1
    plan = Plan(
        source, affordable(found, problem, Job(boxes, tile * copies, HOUR if in_memory else MONTH))
    )
    # A traced status cannot be looked at between one candidate and the next.
    if len(plan.candidates) > 1 and (is_traced(chosen, source.problem) or is_staging()):
        return Plan(source, (plan.method,))
    return plan


def make_linear_plan(source: Source, method: AbstractMethod | None) -> Plan | None:
    """The plan for a search that needs no pieces, if the system is linear and the method suits."""
    if source.problem.automaton is not None:
        return None
    if method is not None:
        return make_plan(source, method) if isinstance(method, SupportFunction) else None
    with contextlib.suppress(TooCostlyError):
        if (own := linear_method(source.problem, 1, any_output=True)) is not None:
            return make_plan(source, own)
    return None


def make_paving_plan(source: Source, method: AbstractMethod | None) -> Plan:
    """The plan for a job that bounds ever smaller boxes in tiles. `source` has one of them."""
    problem = source.problem
    source = replace(source, problem=replace(problem, tiled=True))
    if method is None and problem.automaton is None:
        method = linear_method(problem, _TILE, any_output=True) or paving_method(problem)
    return make_plan(source, method).guaranteed()


def make_search_plan(source: Source, method: AbstractMethod | None, proof: bool = False) -> Plan:
    """The plan for a job that splits the problem's variables until its bounds are good enough."""
    plan, choose = None, verifying_method if proof else search_method
    plain = source.problem.automaton is None
    if plain and method is None and (preferred := choose(source.problem)) is not None:
        if preferred.guarantee is Guarantee.VALIDATED:
            preferred = stiff_method(source.problem) or preferred
        with contextlib.suppress(TooCostlyError):
            plan = make_plan(source, preferred)
    plan = (plan or make_plan(source, method, linear=False)).guaranteed()
    return replace(plan, candidates=(plan.method.for_pieces(source.problem),))
