"""Methods that say what one step does to a set."""

from __future__ import annotations

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from ..arithmetic.enclosure import enclose_program
from ..fields.images import image_of_box
from ..interval import Interval
from ..problem import Problem
from ..propagation.carrying import carry
from ..propagation.outcome import Outcome
from ..result import Guarantee, Status
from ..sets.base import AbstractSet
from ..sets.images import ModelledStates
from ..stepping.solving import equal_parts
from .base import AbstractMethod, AbstractSolvingMethod, trait


class Step(NamedTuple):
    """What one step of an `AbstractSteppingMethod` gives.

    Attributes:
        state: the method's state at the end of the step.
        swept: a box that holds every reachable state throughout the step. If it is left out and
            a job needs it, the embedding system crosses the step from the set's box.
        status: `Status.OK`, or why the step failed. A method that `picks_steps` is then given a
            shorter one, and fails only when none is left.
        longer_by: for a method that `picks_steps`: by what factor this one could have been longer.
            Below one half, it is refused.
        retry: the state to start from again if the step is refused, should it have learnt
            something. It stands for the same set as the one that it was given.
        outputs: bounds on the query's output throughout the step, if the method has its own.
    """

    state: PyTree
    swept: Interval | ModelledStates | None = None
    status: ArrayLike = Status.OK
    longer_by: Array | float = jnp.inf
    retry: PyTree = None
    outputs: Interval | None = None


class AbstractSteppingMethod(AbstractSolvingMethod):
    """A method that carries a set through time. Subclass it and write `step`.

    The library chooses where steps end, applies switches, and bounds outputs and margins on the
    way. So `tube`, `verify` and closed loops work with no further code.

    The method's *state* is any pytree of fixed shapes that stands for a set; by default, a box. In
    a sampled loop that set has further rows for the control that is held, and so has `f`.

    Three class attributes may be set. `guarantee` is what the method proves; until then it claims
    nothing. `parts` is the number of equal steps, 64 by default, unless `Integrator(steps=...)`
    gives another. With `picks_steps = True`, each `Step` says how long the next may be instead.
    """

    guarantee = trait(Guarantee.EMPIRICAL)
    follows_switches = True
    differentiates = trait(True)
    parts = trait(64)
    """With None, each step goes to the next output time or switch, in discrete time too."""
    most_steps = trait(16384)
    """If it `picks_steps`: the most, refused ones included, from one stop to the next."""
    shortest = trait(2.0**-24)
    """Likewise, as a part of the horizon: a step so short is taken whatever error it adds."""

    def init(self, problem: Problem, box: Interval) -> PyTree:
        """The state that stands for a box."""
        return box

    @abc.abstractmethod
    def step(self, problem: Problem, state: PyTree, t0: Array, t1: Array) -> Step:
        """Follow the differential equation from `t0` to `t1`. There is no switch between them.

        Args:
            problem: the whole problem. Its `enclose` and `jacobian_bounds` bound `f`, and
                `problem.stretch(box, t0, t1).flow` simulates this step.
            state: holds every state that can be reached at `t0`.
            t0: the start of the step.
            t1: its end, which may equal `t0`.
        """

    def apply(self, problem: Problem, state: PyTree, t: Array) -> Step:
        """Apply the map `problem.f` at the time `t`: a switch, or a step in discrete time.

        By default the box around the set is mapped, and `init` starts again from that.
        """
        box, f = self.as_set(problem, state).box, problem.dynamics
        if self.guarantee is Guarantee.VALIDATED:
            inputs = [t, box, problem.p, *f.enclosed_parameters()]
            (box,) = enclose_program(f.program.strict, True, inputs)
            return Step(self.init(problem, box))
        return Step(self.init(problem, image_of_box(f, t, box, problem.p)))

    def as_set(self, problem: Problem, state: PyTree) -> Interval | AbstractSet:
        """The set that a state stands for: an `Interval`, or one of `tira_jax.sets`."""
        return state

    def bound_output(self, problem: Problem, state: PyTree) -> Interval | None:
        """Bounds on the query's output, if the state gives better ones than its set does."""
        return None

    def leaves_domain(self, problem: Problem, state: PyTree, t: Array, failed: Array) -> ArrayLike:
        """Whether the set holds points where `f` is undefined. Its step may just have `failed`."""
        return False

    def bounds_spans(self, problem: Problem) -> bool:
        return True

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        if not self.picks_steps:
            equal_parts(problem)  # It refuses a solver that cannot start anew.
        return super().candidates(problem)

    def solve(self, problem: Problem) -> Outcome:
        return carry(self, problem)[0]

    def rehearse(self, problem: Problem) -> PyTree:
        state = self.init(problem, problem.with_held(problem.x0))
        t0, t1, failed = problem.t0, problem.t1, jnp.array(False)
        found = [self.as_set(problem, state), self.leaves_domain(problem, state, t0, failed)]
        if problem.discrete or problem.jump:
            found.append(self.apply(problem, state, t0))
        if not (problem.discrete and self.parts):
            found.append(self.step(problem, state, t0, t1))
        return found, jnp.array([self.parts or 0, self.picks_steps * self.most_steps])
