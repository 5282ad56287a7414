"""When the default is `SupportFunction`."""

from __future__ import annotations

from ..linear.matrices import is_affine_system, is_time_invariant
from ..methods.support_function import FEW_STATES, MOST_DENSE, SupportFunction, may_project
from ..problem import Problem
from ..program.analysis.affinity import parted
from ..program.custom import UnsupportedOperationError
from .default import FEW_BOXES, expansion_pays

FEW_FOR_POLYNOMIALS = 16
"""States, or uncertain entries. With no more, a Taylor model keeps what supports would lose."""
_MOST_CARRIED = 300
"""States of a system that switches or depends on the time. Each step takes their cube."""


def linear_method(problem: Problem, boxes: int, any_output: bool = False) -> SupportFunction | None:
    """None if the system is not linear, or another method suits it better."""
    n, output = problem.dynamics.n, problem.query.output
    if not is_affine_system(problem):
        return None
    if output and not (any_output or output.is_separable or n > FEW_FOR_POLYNOMIALS):
        return None
    if may_project(problem):
        return SupportFunction()
    if is_time_invariant(problem):
        rows = parted(output.program)[0].outputs[0].size if output else n
        inputs = len(problem.p) - problem.coefficients
        # With every state as a direction, each step is a product of two matrices.
        affordable = n + inputs <= (MOST_DENSE if rows <= FEW_STATES else MOST_DENSE // 3)
    else:
        # Each box takes its own steps, where an expansion takes a whole tile at once.
        crowded = boxes > FEW_BOXES and expansion_pays(problem, boxes)
        affordable = n + len(problem.p) <= _MOST_CARRIED and not crowded and boxes * n**3 <= 2**28
    try:
        for f in filter(None, (problem.dynamics, problem.jump)) if affordable else ():
            f.require_rules(rounding=True)
    except UnsupportedOperationError:
        return None
    return SupportFunction() if affordable else None
