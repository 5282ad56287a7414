"""Which method to use when none is named, and which will not do."""

from __future__ import annotations

from ..arithmetic.operations import LINEAR
from ..arithmetic.taylor.elementwise import NONSMOOTH
from ..flowpipe.pipe import variable_count
from ..problem import Problem
from ..result import Guarantee, NotApplicableError
from .base import AbstractMethod
from .combinations import FirstApplicable, Intersection
from .embedding import Embedding
from .growth_bound import GrowthBound
from .mixed_monotone import MixedMonotone
from .sampled_data import SampledData
from .taylor_model import TaylorModel

_MOST_STATES = 128
_MOST_BOXES = 256
_MOST_MODELLED_BOXES, _MOST_VARIABLES, _MOST_WORK = 16, 12, 80
_CHEAP = frozenset(LINEAR).union("add sub neg mul square dot_general convert_element_type".split())
QUICK_TAYLOR_MODEL = TaylorModel(max_steps=2048)


def is_smooth(problem: Problem) -> bool:
    """Whether `f` is free of kinks and jumps in the state and the input."""
    program = problem.dynamics.program
    return not any(node.op in NONSMOOTH for node in program.downstream(program.inputs[1:3]))


def taylor_model_pays(problem: Problem) -> bool:
    """Whether it compiles in a few seconds, and may beat the other methods."""
    program = problem.dynamics.program
    varying = program.downstream(program.inputs[:3]).difference(program.inputs)
    work = sum(0 if node.op in LINEAR else 1 if node.op in _CHEAP else 6 for node in varying)
    one_step = problem.discrete and problem.most_iterations == 1
    return variable_count(problem) <= _MOST_VARIABLES and work <= _MOST_WORK and not one_step


def default_method(problem: Problem, boxes: int) -> AbstractMethod:
    """Every quick guaranteed method for a small problem, and one that scales for a large one."""
    if boxes <= _MOST_BOXES and boxes * problem.dynamics.n**2 <= _MOST_STATES**2:
        methods = (Embedding(), MixedMonotone(), GrowthBound(), SampledData())
        pays = boxes <= _MOST_MODELLED_BOXES and taylor_model_pays(problem) and is_smooth(problem)
        return Intersection((*methods, QUICK_TAYLOR_MODEL) if pays else methods)
    if problem.given_jacobian is None:
        return Embedding()
    # Given bounds still serve where `f` cannot be enclosed.
    return FirstApplicable((Embedding(), MixedMonotone())).candidates(problem)[0]


def require_guarantee(method: AbstractMethod) -> None:
    if method.guarantee not in (Guarantee.VALIDATED, Guarantee.NUMERICAL):
        raise NotApplicableError(
            f"This needs boxes that hold every state, and {method.name} is only "
            f"{method.guarantee.name}. Leave method out, or use TaylorModel() or Embedding()."
        )
