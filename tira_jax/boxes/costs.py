"""What it costs to move a box, and to bound the slopes of `f` on it."""

from __future__ import annotations

from functools import lru_cache

from ..fields.scalar_programs import MOST_ENTRIES
from ..fields.structure import structure
from ..limits import Cost
from ..problem import Problem
from ..program.graph import Program
from ..sizes import OPERATION, Size
from .rates import has_sparse_slopes


@lru_cache(maxsize=256)
def _colours(program: Program) -> float:
    """At least how many passes of `f` give all its faces or slopes: the states in a component."""
    n = program.inputs[1].size
    if n <= MOST_ENTRIES:
        return 1
    pattern = structure(program).pattern
    return n if pattern is None else max(1, (pattern.indices < n).sum() / n)


def embedding_cost(problem: Problem, size: Size) -> Cost:
    """An interval has two ends, and in continuous time a state has two faces."""
    return size.solve(2 if problem.discrete else 4 * _colours(problem.dynamics.program), 2)


def slope_cost(problem: Problem, size: Size, dense: bool = False) -> Cost:
    """Jacobian bounds on one box."""
    if not dense and has_sparse_slopes(problem):
        return Cost(4 * _colours(problem.dynamics.program) * size.f)
    passes = 2 * size.variables if problem.given_jacobian is None else 0
    return Cost(passes * size.f + size.n * size.variables * OPERATION, size.matrices(2))
