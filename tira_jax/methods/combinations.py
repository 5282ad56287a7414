"""Methods made of other methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import reduce

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp

from ..arithmetic.interval.bounds import EMPTY, choose, hull, magnitude
from ..interval import Interval, between
from ..limits import Cost
from ..problem import Problem
from ..program.custom import UnsupportedOperationError
from ..propagation.outcome import Outcome, common_part, whole_where_failed
from ..requirements.claims import Claims, SimulatedRun
from ..result import DEFERRED, Guarantee, NotApplicableError, Status, status_where
from ..sensitivities.falsified import FalsifiedSensitivity
from ..sets.polynomial import PolynomialSet
from ..sizes import Size
from .base import AbstractMethod, AbstractSolvingMethod, attempt
from .growth_bound import GrowthBound
from .mixed_monotone import MixedMonotone
from .sampled_data import SampledData

_ROUNDINGS = 1024
"""In units of `eps`: what rounding, which most methods neglect, can build up to over many steps."""
_EQUAL_STEPS = 1e-2
"""As a part of a state's size: beyond this, equal steps were too long for their boxes to count."""


class AbstractCombination(AbstractSolvingMethod):
    methods: tuple[AbstractMethod, ...]

    takes_sets = True

    def __init__(self, methods: Iterable[AbstractMethod]) -> None:
        self.methods = tuple(methods) if isinstance(methods, Iterable) else ()
        if not self.methods or not all(isinstance(m, AbstractMethod) for m in self.methods):
            raise TypeError(
                f"{type(self).__name__} takes a list of one or more methods, such as "
                f"[Embedding(), GrowthBound()], but got {methods!r}."
            )

    @property
    def guarantee(self) -> Guarantee:
        return max((method.guarantee for method in self.methods), key=list(Guarantee).index)

    @property
    def proves_spans(self) -> bool:
        return all(method.proves_spans for method in self.methods)

    def bounds_spans(self, problem: Problem) -> bool:
        return any(method.bounds_spans(problem) for method in self.methods)

    def check(self, problem: Problem) -> None:
        self.applicable(problem)

    def applicable(self, problem: Problem) -> list[tuple[AbstractMethod, ...]]:
        """The candidates of each method that may apply."""
        found, objections = [], []
        for method in self.methods:
            try:
                found.append(method.candidates(problem))
            except (NotApplicableError, UnsupportedOperationError) as error:
                objections.append(error)
        if found:
            return found
        if isinstance(objections[0], UnsupportedOperationError):
            raise objections[0]
        pairs = zip(self.methods, objections, strict=True)
        raise NotApplicableError(
            "No method applies." + "".join(f"\n{m.name}: {e}" for m, e in pairs)
        )

    def explain(self, problem: Problem) -> str | None:
        return self.methods[0].explain(problem)

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        return tuple(
            dict.fromkeys(a for method in self.methods for a in method.assumptions(problem))
        )

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        claims: Claims = {}
        for number, method in enumerate(self.methods, 1):
            for name, claim in method.claims(problem, run).items():
                # Two methods may each have been given bounds on the same quantity.
                claims[f"{name} of method {number}, entry " if name in claims else name] = claim
        return claims


class Intersection(AbstractCombination):
    """Run every method that applies, and keep what their boxes have in common.

    A method that fails on a box is left out there. The result names the methods that were
    run, and carries the weakest of their guarantees. Boxes that do not meet cannot all be right,
    and fail as `INCONSISTENT`.
    """

    @property
    def name(self) -> str:
        return f"Intersection({', '.join(method.name for method in self.methods)})"

    @property
    def takes_lanes(self) -> bool:
        return all(method.takes_lanes for method in self.methods)

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        methods = tuple(map(in_one_run, self.applicable(problem)))
        return (Intersection(methods),) if len(methods) > 1 else methods

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return sum((method.estimate_cost(problem, size) for method in self.methods), Cost())

    def solve(self, problem: Problem) -> Outcome:
        methods = self.methods
        if problem.query.throughout:
            # Those that bound only instants are met first, so each span is crossed only once.
            own = tuple(method for method in methods if method.bounds_spans(problem))
            plain = tuple(method for method in methods if not method.bounds_spans(problem))
            methods = (Intersection(plain), *own) if len(plain) > 1 else plain + own
        outcomes = [whole_where_failed(attempt(method, problem)) for method in methods]
        good = [outcome.status == int(Status.OK) for outcome in outcomes]
        lower = reduce(jnp.maximum, (x.boxes.lower for x in outcomes))
        upper = reduce(jnp.minimum, (x.boxes.upper for x in outcomes))
        status = status_where(reduce(jnp.logical_or, good), Status.OK, outcomes[0].status)
        # A method that is itself an intersection has found its own members at odds.
        refuted = reduce(jnp.logical_or, (x.status == int(Status.INCONSISTENT) for x in outcomes))
        # On a point, boxes can miss each other by what they neglect. Then none is cut off.
        size = jnp.maximum(magnitude(problem.x0), jnp.maximum(jnp.abs(lower), jnp.abs(upper)))
        apart = lower - upper > allowed_gap(problem) * size
        near = [choose(ok[:, None], x.boxes, EMPTY) for ok, x in zip(good, outcomes, strict=True)]
        box = choose(lower > upper, reduce(hull, near), between(lower, upper))
        details = {k: v for x in outcomes for k, v in (x.details or {}).items()}
        status = status_where(apart.any(1) | refuted, Status.INCONSISTENT, status)
        deferred = reduce(jnp.logical_or, (x.status == DEFERRED for x in outcomes))
        status = status_where(deferred, DEFERRED, status)
        outputs = [x.outputs for x in outcomes if x.outputs is not None]
        outputs = reduce(common_part, outputs) if outputs else None
        return Outcome(box, status, details, outputs, _tightest([x.set for x in outcomes], box))


def allowed_gap(problem: Problem) -> float:
    """As a part of a state's size: how far apart two boxes may be through what they neglect."""
    unchecked = not problem.discrete and not problem.adapts
    return _EQUAL_STEPS if unchecked else _ROUNDINGS * float(jnp.finfo(problem.x0.dtype).eps)


def _tightest(sets: Sequence[PolynomialSet | None], box: Interval) -> PolynomialSet | None:
    """The one whose errors are the least part of the last box's widths."""
    found = [states for states in sets if states is not None]
    # The choice is made as it runs, so only among sets whose variables mean the same.
    kinds = [(x.starts, jax.tree.map(jnp.shape, x.region)) for x in found]
    found = [x for x, kind in zip(found, kinds, strict=True) if eqx.tree_equal(kind, kinds[-1])]
    if len(found) < 2:
        return found[0] if found else None
    variables, order = max(x.space.variables for x in found), max(x.space.order for x in found)
    count = max(x.generators.shape[1] for x in found)
    alike = [x.in_space(variables, order).resized(len(x), count) for x in found]
    widths = box[-1].width + jnp.finfo(box.dtype).tiny ** 0.5
    errors = jnp.nan_to_num(jnp.stack([(x.error / widths).sum() for x in alike]), nan=jnp.inf)
    return jax.tree.map(lambda *parts: jnp.stack(parts)[errors.argmin()], *alike)


class FirstApplicable(AbstractCombination):
    """Use the first of some methods whose requirements hold.

    By default that is the order of the TIRA paper's Algorithm 1: `GrowthBound`,
    `MixedMonotone`, and then `SampledData` by sampling and falsification, which is `EMPIRICAL`.

    Some requirements show only when a method runs. Under `jit` or `vmap` the result's name
    and guarantee are fixed by then, so it falls back only on methods with no weaker
    guarantee than the first, and names them all.
    """

    def __init__(self, methods: Iterable[AbstractMethod] | None = None) -> None:
        if methods is None:
            methods = GrowthBound(), MixedMonotone(), SampledData(FalsifiedSensitivity(key=0))
        super().__init__(methods)

    @property
    def name(self) -> str:
        return " or ".join(method.name for method in self.methods)

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        return sum(self.applicable(problem), ())

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        return self.methods[0].estimate_cost(problem, size)

    def solve(self, problem: Problem) -> Outcome:
        outcome = whole_where_failed(attempt(self.methods[0], problem))
        for method in self.methods[1:]:
            outcome = _fall_back(outcome, method, problem)
        return outcome


def _fall_back(outcome: Outcome, method: AbstractMethod, problem: Problem) -> Outcome:
    """`outcome`, or if that is a refusal the outcome of `method`. All else stays the first's."""
    refused, own = outcome.status[-1] == int(Status.NOT_APPLICABLE), outcome[:2]
    # Under `vmap` too, the next method runs only if some box needs it.
    other = jax.lax.cond(
        eqxi.unvmap_any(refused), lambda: attempt(method, problem)[:2], lambda: own
    )
    boxes, status = jax.tree.map(lambda a, b: jnp.where(refused, a, b), other, own)
    return outcome._replace(boxes=boxes, status=status)


def in_one_run(candidates: Sequence[AbstractMethod]) -> AbstractMethod:
    """One method that tries in turn the first candidate and those with no weaker guarantee."""
    rank = list(Guarantee).index
    kept = [m for m in candidates if rank(m.guarantee) <= rank(candidates[0].guarantee)]
    return FirstApplicable(kept) if len(kept) > 1 else kept[0]
