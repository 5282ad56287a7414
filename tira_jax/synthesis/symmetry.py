"""Structure in `f` that lets some cells stand for others."""

from __future__ import annotations

from ..fields import scalar_programs
from ..problem import Problem
from ..program.build import number
from ..program.graph import Node

_MOST_AFFINE_STATES = 10


def _slopes(problem: Problem) -> list[list[Node]] | None:
    """The nodes of `Jx`, by column, unless something besides `f` shapes the boxes."""
    jacobian, n = scalar_programs.jacobian(problem.dynamics.program), problem.dynamics.n
    if jacobian is None or problem.domain is not None or callable(problem.given_jacobian):
        return None
    width = len(jacobian.outputs) // n
    return [list(jacobian.outputs[j::width]) for j in range(n)]


def translated_axes(problem: Problem) -> tuple[int, ...]:
    """The states that `f` does not depend on; for a map, those that it only adds to.

    Moving a cell along such an axis moves its successors alike. The slope of a jump is not a
    constant, so dependence with no derivative is seen too.
    """
    return tuple(
        j
        for j, column in enumerate(_slopes(problem) or ())
        if all(number(node) == (problem.discrete and i == j) for i, node in enumerate(column))
    )


def is_affine(problem: Problem) -> bool:
    """Whether `Jx` is the same for all states and disturbances, and `f` is defined throughout.

    The hull of a cell's successors is then an affine function of where the cell is.
    """
    program = problem.dynamics.program
    jacobian, columns = scalar_programs.jacobian(program), _slopes(problem)
    if jacobian is None or columns is None or len(columns) > _MOST_AFFINE_STATES:
        return False
    uncertain = jacobian.downstream(jacobian.inputs[1 : 1 + len(columns) + len(problem.p)])
    return not any(node in uncertain for column in columns for node in column)
