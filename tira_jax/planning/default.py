"""Which method to use when none is named."""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..arithmetic.taylor.elementwise import NONSMOOTH
from ..fields import scalar_programs
from ..methods.base import AbstractMethod
from ..methods.combinations import FirstApplicable, Intersection
from ..methods.embedding import Embedding
from ..methods.expansion import Expansion
from ..methods.growth_bound import GrowthBound
from ..methods.guarded import GuardedTaylorModel
from ..methods.mixed_monotone import MixedMonotone
from ..methods.sampled_data import SampledData
from ..methods.taylor_model import TaylorModel, is_linear
from ..methods.validated_embedding import ValidatedEmbedding
from ..methods.validated_expansion import ValidatedExpansion
from ..methods.zonotope import Zonotope
from ..pieces import variable_count
from ..problem import Problem
from ..program.analysis.layers import POLYNOMIAL, hidden_layers
from ..program.analysis.signs import signs
from ..program.custom import UnsupportedOperationError
from ..program.graph import Node
from ..program.operations import LINEAR
from ..propagation.choices import choice_of
from ..requirements.conditions import varying_input
from ..result import Guarantee
from ..sizes import Size

_MOST_STATES, _MOST_BOXES = 128, 256
"""Up to here a problem is small: several methods with dense Jacobians can all be run."""
FEW_BOXES, _MOST_VARIABLES, _MOST_WORK = 16, 12, 80
"""Up to here a Taylor model compiles and runs in seconds. Work counts the products in `f`."""
_MOST_LINKED, _MOST_NEURONS = 64, 64
"""The most states and inputs for `Zonotope` in a large batch, and neurons for a Taylor model."""
_MOST_EXPANDED = 14
"""The most states and inputs for `Expansion`, whose work goes with their cube."""
_BATCH_RTOL, _SPARE_RTOL = 0.005, 0.05
"""For a validated embedding on a batch, which then takes a few times as long as with no proof; and
for one that serves only the boxes that are too wide for an expansion."""
LONGEST_EMBEDDING, LONGEST_ROUND = 0.3, 0.03
"""In estimated seconds: the most for a validated embedding, which takes some ten times its
estimate, and for one round of a Taylor model."""
SLOW_SECONDS = 600
"""Nobody asked for a member of the default, so one that is estimated to take longer is left out."""
_QUICK_TAYLOR_MODEL = TaylorModel(max_steps=2048)


def _varying(problem: Problem, first: int = 1) -> list[Node]:
    """The operations of `f`, and of a jump, on the state and the input; from 0, on time too."""
    programs = [f.program for f in (problem.dynamics, problem.jump) if f is not None]
    found = (p.downstream(p.inputs[first:3]).difference(p.inputs) for p in programs)
    return [node for nodes in found for node in nodes]


def is_smooth(problem: Problem) -> bool:
    """Whether `f` is free of kinks and jumps in the state and the input."""
    return not any(node.op in NONSMOOTH for node in _varying(problem))


def _is_one_step(problem: Problem) -> bool:
    return problem.discrete and problem.most_iterations == 1


def neurons(problem: Problem) -> int:
    """The size of the hidden layers of any networks."""
    programs = (f.program for f in (problem.dynamics, problem.jump) if f is not None)
    return sum(node.size for p in programs for node in hidden_layers(p, p.inputs[1:3]))


def taylor_model_pays(problem: Problem) -> bool:
    """Whether it is smooth and compiles in a few seconds, and may beat the other methods."""
    costs = (0 if n.op in LINEAR else 1 if n.op in POLYNOMIAL else 6 for n in _varying(problem, 0))
    small = variable_count(problem) <= _MOST_VARIABLES and neurons(problem) <= _MOST_NEURONS
    return small and sum(costs) <= _MOST_WORK and is_smooth(problem) and not _is_one_step(problem)


def needs_linear_bounds(problem: Problem) -> bool:
    """Whether plain intervals would lose a link: to a control, or through a network."""
    linked = problem.closed_loop or problem.schedule is not None or neurons(problem) > 0
    small = problem.dynamics.n + len(problem.p) <= _MOST_LINKED
    return linked and small and problem.given_jacobian is None


def wraps(problem: Problem) -> bool:
    """Whether the structure of `f` allows that a box, carried as one, grows far too wide."""
    if needs_linear_bounds(problem) or may_turn(problem):
        return True
    # In a map, a state that may count against itself makes a negative loop on its own.
    jacobian, n = scalar_programs.jacobian(problem.dynamics.program), problem.dynamics.n
    if jacobian is None or not problem.discrete:
        return False
    found = signs(jacobian)
    return any(-1 in found[k * (len(found) // n + 1)] for k in range(n))


def expansion_pays(problem: Problem, boxes: int) -> bool:
    small = problem.dynamics.n + len(problem.p) <= _MOST_EXPANDED
    # It keeps only the box of a set, and for an output no more than that.
    beyond_boxes = problem.initial is not None or problem.query.output is not None
    spans = problem.query.throughout and problem.schedule is not None
    plain = problem.given_jacobian is None and not Size.of(problem).implicit
    wanted = small and plain and not spans and not (beyond_boxes and boxes <= _MOST_BOXES)
    return wanted and wraps(problem)


def proving_method(problem: Problem, boxes: int) -> AbstractMethod:
    """For a user who asks for a proof, where the default cannot tune itself on each box."""
    if boxes <= FEW_BOXES and (own := one_method(problem, boxes)).guarantee is Guarantee.VALIDATED:
        return own
    embedding = ValidatedEmbedding(rtol=_BATCH_RTOL)
    if neurons(problem):
        return Intersection((embedding, TaylorModel(1)))
    small = problem.dynamics.n + len(problem.p) <= _MOST_EXPANDED
    if small and wraps(problem):
        return Intersection((ValidatedEmbedding(rtol=_SPARE_RTOL), ValidatedExpansion()))
    return embedding


def default_method(problem: Problem, boxes: int) -> AbstractMethod:
    """Every quick guaranteed method for a small problem, and one that scales for a large one."""
    n, linked = problem.dynamics.n, needs_linear_bounds(problem)
    if boxes > FEW_BOXES and expansion_pays(problem, boxes):
        # With switches, an embedding does not take a whole tile at once.
        alone = problem.schedule is not None and boxes > _MOST_BOXES
        return Expansion() if alone else Intersection((Embedding(), Expansion()))
    if boxes <= _MOST_BOXES and boxes * n**2 <= _MOST_STATES**2:
        methods: list[AbstractMethod] = [Embedding()]
        if not (linked and (problem.schedule or neurons(problem))):
            methods += [MixedMonotone(), GrowthBound(), SampledData()]
        few = boxes <= FEW_BOXES
        beyond_boxes = problem.initial is not None or problem.query.output is not None
        modelled = few and taylor_model_pays(problem)
        if linked:
            methods.append(Zonotope(pieces=8 if few else 1))
        elif not modelled and ((few and n <= _MOST_VARIABLES) or beyond_boxes):
            methods.append(Zonotope())
        if modelled:
            methods.append(_QUICK_TAYLOR_MODEL)
        return Intersection(tuple(methods))
    if linked:
        return Zonotope()
    if problem.given_jacobian is None:
        return Embedding()
    # Given bounds still serve where `f` cannot be enclosed.
    return FirstApplicable((Embedding(), MixedMonotone())).candidates(problem)[0]


def one_method(problem: Problem, boxes: int) -> AbstractMethod:
    """Under `jit`, `vmap` and `grad`, where only the structure of `f` can be seen.

    It proves its box, but for a large problem, and for a network, whose training is far quicker
    with linear bounds.
    """
    n, size = problem.dynamics.n, Size.of(problem)
    # A user who names an implicit solver knows of a stiffness that cannot be seen here.
    if boxes > _MOST_BOXES or size.implicit or not _can_be_proved(problem):
        return default_method(problem, _MOST_BOXES + 1)
    if neurons(problem) and boxes > FEW_BOXES:
        return default_method(problem, _MOST_BOXES + 1)
    if neurons(problem):
        return Zonotope(pieces=8) if needs_linear_bounds(problem) else Embedding()
    order = TaylorModel().orders(problem)[0]
    model = GuardedTaylorModel(order if is_smooth(problem) else min(order, 2), max_steps=16384)
    linked = problem.schedule or problem.initial or problem.query.output or problem.discrete
    if n <= _MOST_STATES and model.round_seconds(problem) * boxes <= LONGEST_ROUND:
        if linked or may_turn(problem):
            return model
    elif boxes > FEW_BOXES and expansion_pays(problem, boxes):
        return default_method(problem, _MOST_BOXES + 1)
    elif linked and n + len(problem.p) <= _MOST_LINKED:
        return Zonotope()
    affordable = (
        ValidatedEmbedding().estimate_cost(problem, size).seconds * boxes <= LONGEST_EMBEDDING
    )
    return ValidatedEmbedding() if affordable else Embedding()


def _can_be_proved(problem: Problem) -> bool:
    try:
        for f in filter(None, (problem.dynamics, problem.jump)):
            f.require_rules(rounding=True)
    except UnsupportedOperationError:
        return False
    return True


def may_turn(problem: Problem) -> bool:
    """Whether a loop of feedback between states may be negative, so that a box would wrap.

    Where `f` has kinks, few of its couplings act at once, so only loops of two states count.
    """
    jacobian, n = scalar_programs.jacobian(problem.dynamics.program), problem.dynamics.n
    if jacobian is None:
        return is_smooth(problem) and (n <= _MOST_LINKED or is_linear(problem))
    found = signs(jacobian)
    rises, falls = (
        np.reshape([sign in entry for entry in found], (n, -1))[:, :n] & ~np.eye(n, dtype=bool)
        for sign in (1, -1)
    )
    if not is_smooth(problem):
        return bool((rises & falls.T).any())
    # Each state is doubled, for the two signs of a path to it.
    _, group = connected_components(np.block([[rises, falls], [falls, rises]]), connection="strong")
    return bool((group[:n] == group[n:]).any())


def verifying_method(problem: Problem) -> AbstractMethod | None:
    """For `verify`: that of a search, but a Taylor model is worth its compilation on any loop."""
    constant = not varying_input(problem)
    usual = constant and taylor_model_pays(problem) and not neurons(problem)
    small = problem.dynamics.n + len(problem.p) <= _MOST_LINKED
    if (
        not usual
        and small
        and _can_be_proved(problem)
        and (needs_linear_bounds(problem) or choice_of(problem))
    ):
        order = 2 if variable_count(problem) <= _MOST_VARIABLES else 1
        return TaylorModel(order, max_steps=_QUICK_TAYLOR_MODEL.max_steps)
    return search_method(problem)


def paving_method(problem: Problem) -> AbstractMethod:
    """For many small boxes, each of which needs a proof at every time."""
    if not _can_be_proved(problem):
        return Embedding()
    programs = (f.program for f in (problem.dynamics, problem.jump) if f is not None)
    small = problem.dynamics.n + len(problem.p) <= _MOST_EXPANDED and not neurons(problem)
    if small and all(map(scalar_programs.strict_values, programs)):
        return ValidatedExpansion()
    if problem.dynamics.n + len(problem.p) <= _MOST_LINKED and wraps(problem):
        return TaylorModel(1, max_steps=_QUICK_TAYLOR_MODEL.max_steps)
    return ValidatedEmbedding(rtol=_BATCH_RTOL)


def search_method(problem: Problem) -> AbstractMethod | None:
    """The method whose error falls fastest as pieces shrink, if one suits."""
    constant = not varying_input(problem)
    if constant and taylor_model_pays(problem) and not neurons(problem):
        return _QUICK_TAYLOR_MODEL
    if constant and needs_linear_bounds(problem):
        return Zonotope()
    proving = one_method(problem, 1)
    return proving if proving.guarantee is Guarantee.VALIDATED else None
