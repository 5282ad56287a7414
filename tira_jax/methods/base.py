"""What every method has in common, and how one is run."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..arithmetic.interval.bounds import WHOLE, choose
from ..autodiff.isolation import isolated
from ..boxes.spans import enclose_throughout
from ..compiling import differentiating, may_differentiate
from ..interval import Interval, is_interval
from ..limits import Cost
from ..problem import Problem, Query
from ..propagation.outcome import Outcome, diverged_unless_finite
from ..requirements.claims import Claims, SimulatedRun
from ..result import Guarantee, Status, first_failure
from ..settings import own_settings
from ..sizes import Size


def trait(default: object) -> Any:
    """A class attribute that a subclass may override with a constant or with a property."""
    return default


class AbstractMethod(eqx.Module):
    """A way to bound the reachable set. Subclass it and write `propagate`.

    `reach` supplies the rest: batches, grids, output times, statuses, and `jit`, `vmap` and
    `grad`. Options are fields. Set the class attribute `guarantee` to what the method
    proves; until then it claims nothing.
    """

    # What a job asks, in place of the method's class. The defaults suit a method that has nothing
    # but `propagate`.
    guarantee = trait(Guarantee.EMPIRICAL)
    takes_lanes = trait(False)
    """Whether `solve` accepts a tile: boxes with a last axis of independent problems."""
    takes_sets = trait(False)
    """Whether it starts from `problem.initial`. If not, it gets the box around that set."""
    follows_switches = trait(False)
    """Whether `solve` accepts a problem that switches. If not, it gets each stretch alone."""
    picks_steps = trait(False)
    """Whether it takes steps of its own choice, and has no use for the integrator's."""
    proves_spans = trait(False)
    """Whether its boxes between two times keep a guarantee that is above `NUMERICAL`."""
    observes = trait(False)
    """Whether it can answer a `final` query: bound an output, without bounding the states."""
    differentiates = trait(True)
    """Whether it may take a derivative of the library's solvers. If not, it is traced sooner."""
    cost_advice = trait(None)
    """What to change in its options, if a call would cost too much."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def bounds_spans(self, problem: Problem) -> bool:
        """Whether `solve` answers a query for boxes that hold throughout the time between two."""
        return False

    def shares_work(self, problem: Problem) -> bool:
        """Whether nearly all its work is the same for every box, so that a tile should be wide."""
        return False

    def is_brief(self, problem: Problem) -> bool:
        """Whether its code is long and runs for a moment, so that optimising it does not pay."""
        return False

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        """What one box needs. With nothing else known, that of one simulation."""
        return size.solve()

    def for_pieces(self, problem: Problem) -> AbstractMethod:
        """The method as it is best run by a search, which splits what comes out loose."""
        return self

    def check(self, problem: Problem) -> None:
        """Raise `NotApplicableError` if the method is known not to apply."""

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        """The methods to run in turn until one applies, each of them checked."""
        self.check(problem)
        return (self,)

    def explain(self, problem: Problem) -> str | None:
        """Why a problem, given as numbers, ended as `NOT_APPLICABLE`."""
        return None

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        """What the user stated that the result rests on, the domain aside."""
        return ()

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        """Those statements, beside what a simulated run shows of them."""
        return {}

    @abc.abstractmethod
    def propagate(self, problem: Problem) -> Interval:
        """A box that holds every state reachable at `problem.t1`. One that is not finite fails."""

    def solve(self, problem: Problem) -> Outcome:
        """The boxes at all of `problem.times`. Override it if one pass can give them all."""

        def until(problem: Problem) -> Outcome:
            box = self.propagate(problem)
            if not is_interval(box) or box.shape != problem.x0.shape:
                raise TypeError(
                    f"{self.name}.propagate must return an Interval of shape {problem.x0.shape}, "
                    f"but it returned {box!r}."
                )
            return Outcome(box, jnp.zeros((), jnp.int8))

        return at_each_time(until, problem)

    def rehearse(self, problem: Problem) -> PyTree:
        """Call each function that a user may have written, so that a trace shows what they do."""
        # The inherited `solve` only calls `propagate`, in a loop that is slow to trace.
        inherited = type(self).solve is AbstractMethod.solve
        return self.propagate(problem) if inherited else self.solve(problem)


class AbstractSolvingMethod(AbstractMethod):
    """A method that reports statuses of its own, so it writes `solve`."""

    guarantee = trait(Guarantee.NUMERICAL)
    differentiates = trait(False)

    def propagate(self, problem: Problem) -> Interval:
        boxes, status, *_ = self.solve(problem)
        return choose(status[-1] == int(Status.OK), boxes[-1], WHOLE)

    @abc.abstractmethod
    def solve(self, problem: Problem) -> Outcome: ...


def at_each_time(until: Callable[[Problem], Outcome], problem: Problem) -> Outcome:
    """Stack the outcomes of a function that solves a problem for its last time alone."""
    boxes, status, details, *_ = jax.lax.map(
        lambda time: isolated(lambda: until(problem.at_times(time[None]))), problem.times
    )
    return Outcome(boxes, status, jax.tree.map(lambda rows: rows[-1], details))


def attempt(method: AbstractMethod, problem: Problem) -> Outcome:
    """Any method's answer to a problem's query. A failure spoils no gradient."""
    problem = problem if method.takes_sets else replace(problem, initial=None)

    def run() -> Outcome:
        if problem.query.throughout and not method.bounds_spans(problem):
            assert problem.schedule is None, "only the method knows what is held within a span"
            return _across_spans(method, problem)
        return method.solve(problem)

    def finite() -> Outcome:
        with differentiating(may_differentiate() or method.differentiates):
            return diverged_unless_finite(run())

    with own_settings():
        outcome = isolated(finite)
    return outcome._replace(boxes=jax.tree.map(lambda b: b.astype(problem.x0.dtype), outcome.boxes))


def _across_spans(method: AbstractMethod, problem: Problem) -> Outcome:
    """From a method's box at each time, the embedding system crosses the span to the next. That is
    too short for it to wrap much."""
    at_instants = replace(problem, query=Query(with_set=problem.query.with_set))
    outcome = diverged_unless_finite(method.solve(at_instants))
    starts = jax.tree.map(lambda x0, rows: jnp.vstack([x0, rows[:-1]]), problem.x0, outcome.boxes)

    def cross(span: tuple[Interval, Array, Array]) -> tuple[Interval, Array]:
        return enclose_throughout(problem.stretch(*span))

    spans = (starts, jnp.append(problem.t0, problem.times[:-1]), jnp.asarray(problem.times))
    boxes, status = jax.lax.map(cross, spans)
    return outcome._replace(boxes=boxes, status=first_failure(outcome.status, status))
