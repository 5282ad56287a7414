"""The size of a problem, and the cost of the pieces that all jobs are made of.

The rates are those of one core of a recent CPU, rounded down. Only their order of magnitude
matters, since the limits lie far above ordinary calls.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import diffrax
import numpy as np

from .checks import is_traced
from .limits import MOST_STEPS, Cost, number, require_count
from .problem import Problem
from .program.graph import Node, Program

OPERATION = 5e-10
"""Seconds for one entry of an elementwise operation."""
MULTIPLY_ADD = 2.5e-11
"""Seconds for one term of a matrix product."""
_EVALUATION = 5e-9
"""Seconds that a solver spends around each evaluation of `f`."""
_OUTPUT = 1e-7
"""Seconds to stop at an output time."""
_ADAPTIVE_STEPS, STEPS_IN_STRETCH = 10, 3
"""Adaptive steps cannot be known beforehand. An easy problem takes about so many in all, and so
many again after each restart."""


@dataclass(frozen=True)
class Size:
    """What the cost of a problem depends on. What is traced counts as small.

    Attributes:
        n: the states, with those that are held between switches.
        variables: the states and the inputs.
        itemsize: the bytes of a float.
        times: the output times.
        steps: the steps from `t0` to `t1`, without those that `times` and `switches` add.
        switches: the jumps on the way.
        stages: the evaluations of `f` in a step.
        implicit: whether each step solves a dense linear system.
        f: the seconds for one evaluation of `f` at a point.
        jump: the same for the map at a switch.
    """

    n: int
    variables: int
    itemsize: int
    times: float
    steps: float
    switches: float
    stages: int
    implicit: bool
    f: float
    jump: float

    @classmethod
    def of(cls, problem: Problem) -> Size:
        n, solver, jump = problem.dynamics.n, problem.integrator.solver, problem.jump
        while isinstance(solver, diffrax.AbstractWrappedSolver):
            solver = solver.solver
        weights = getattr(getattr(solver, "tableau", None), "b_sol", ())
        linear_solver = getattr(getattr(solver, "root_finder", None), "linear_solver", None)
        is_dense = type(linear_solver).__name__ in ("AutoLinearSolver", "LU", "QR", "SVD")
        return cls(
            n=n,
            variables=n + problem.p.shape[-1],
            itemsize=problem.x0.dtype.itemsize,
            times=len(problem.times),
            steps=_horizon(problem)
            if problem.discrete
            else number(problem.integrator.steps or _ADAPTIVE_STEPS),
            switches=_switches(problem),
            stages=1 if problem.discrete else max(len(weights) - 1, 1),
            implicit=is_dense and not problem.discrete,
            f=_seconds(problem.dynamics.program),
            jump=_seconds(jump.program) if jump else 0,
        )

    def at_last_time(self) -> Size:
        return replace(self, times=1)

    def matrices(self, count: float) -> float:
        """The bytes of so many matrices of the shape of `[Jx Jp]`."""
        return count * self.n * self.variables * self.itemsize

    def solve(self, passes: float = 1, rows: float = 1, extra: float = 0) -> Cost:
        """Solving from `t0` to `t1` for `rows` vectors of states.

        Their rate takes `passes` evaluations of `f`, and `extra` seconds.
        """
        steps, entries = max(self.steps, self.times, self.switches), rows * self.n
        step = self.stages * (_EVALUATION + passes * self.f + extra)
        memory = entries * (self.times + self.stages)
        if self.implicit:
            # The Jacobian of the rate, and its factors.
            step += entries * passes * self.f + entries**3 / 3 * MULTIPLY_ADD
            memory += 2 * entries**2
        seconds = steps * step + self.times * _OUTPUT + self.switches * passes * self.jump
        return Cost(seconds, memory * self.itemsize, steps)

    def variation(self) -> Cost:
        """One trajectory, with its derivatives by all the variables."""
        return self.at_last_time().solve(self.variables + 1, self.variables + 1)


def require_few_steps(problem: Problem) -> None:
    """Refuse what every method that steps through time would be refused for."""
    if problem.discrete:
        require_count(_horizon(problem), MOST_STEPS, "steps of a map", "Shorten t1 - t0")
    else:
        fix = "Lower Integrator(steps=...), or leave it out, so that the steps adapt"
        require_count(problem.integrator.steps or 0, MOST_STEPS, "steps", fix)


def _horizon(problem: Problem) -> float:
    if is_traced(problem.t0, problem.times):
        return 0
    return float(problem.t1) - float(problem.t0)


def _switches(problem: Problem) -> float:
    schedule = problem.schedule
    if schedule is None or is_traced(schedule.period):
        return 0
    if schedule.times is not None:
        return len(schedule.times)
    return _horizon(problem) / float(np.asarray(schedule.period))


@lru_cache(maxsize=256)
def _seconds(program: Program) -> float:
    """For one evaluation. What depends on neither the time nor the state is done only once."""
    varying = program.downstream(program.inputs[:2])
    return sum(_node_seconds(node) for node in program.nodes if node in varying)


def _node_seconds(node: Node) -> float:
    if node.op == "dot_general":
        summed = node.params["dimension_numbers"][0][0]
        terms = math.prod(node.args[0].shape[axis] for axis in summed)
        return node.size * (OPERATION + terms * MULTIPLY_ADD)
    if node.op in ("scan", "while"):
        # The turns of a `while_loop` are not known, so it counts as one.
        return node.params.get("length", 1) * sum(map(_node_seconds, node.params["body"].nodes))
    is_free = node.op in ("constant", "broadcast_in_dim", "reshape", "squeeze", "slice", "pick")
    return 0 if is_free else node.size * OPERATION
