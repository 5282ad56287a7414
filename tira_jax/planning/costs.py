"""What each method costs for one box, and which of a combination can be afforded."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import jax

from ..arithmetic.taylor.elementwise import NONSMOOTH
from ..boxes.rates import has_sparse_slopes
from ..fields.scalar_programs import MOST_ENTRIES
from ..fields.structure import structure
from ..flowpipe.pipe import variable_count
from ..limits import Cost, Job, TooCostlyError, excess, number, require, shown
from ..methods.base import AbstractMethod
from ..methods.combinations import FirstApplicable, Intersection
from ..methods.embedding import Embedding
from ..methods.growth_bound import GrowthBound
from ..methods.mixed_monotone import MixedMonotone
from ..methods.monotone import Monotone
from ..methods.monte_carlo import MonteCarlo
from ..methods.quasi_monte_carlo import QuasiMonteCarlo
from ..methods.sampled_data import SampledData
from ..methods.stagewise import Stagewise
from ..methods.taylor_model import TaylorModel, monomial_count
from ..methods.zonotope import Zonotope
from ..problem import Problem
from ..program.analysis.layers import POLYNOMIAL, hidden_layers
from ..program.build import is_float
from ..program.graph import Program
from ..program.operations import BILINEAR
from ..sensitivities.falsified import FalsifiedSensitivity
from ..sensitivities.interval import IntervalSensitivity
from ..sensitivities.second_order import SecondOrderSensitivity
from ..sets.sampling import counts
from ..sizes import MULTIPLY_ADD, OPERATION, STEPS_IN_STRETCH, Size

_SCALES = "or use Embedding(), which scales"
_FIXES: dict[type, str] = {
    GrowthBound: "A norm, blocks and given bounds need dense matrices, and each pair of blocks is "
    f"traced apart. Leave them out, {_SCALES}",
    IntervalSensitivity: "It multiplies dense matrices, anew for each of ts. Lower its steps or "
    f"its order, pass fewer ts, {_SCALES}",
    SecondOrderSensitivity: f"It keeps dense matrices. Pass fewer samples or ts, {_SCALES}",
    FalsifiedSensitivity: "It keeps dense matrices. Pass fewer samples, starts, steps or ts, "
    + _SCALES,
    QuasiMonteCarlo: f"Pass fewer samples, {_SCALES}",
    MonteCarlo: f"It needs about 2 n / epsilon samples or more. Raise epsilon, {_SCALES}",
    Zonotope: f"Pass fewer pieces, stretches or generators, {_SCALES}",
    TaylorModel: f"Lower the order, {_SCALES}",
}
_ANY_METHOD = "Ask for fewer steps, times or boxes, or use an explicit solver"


def affordable(
    methods: Sequence[AbstractMethod], problem: Problem, job: Job
) -> tuple[AbstractMethod, ...]:
    """The checked methods that are within the limits, with combinations cut down until they are.

    If there is none, it raises the first one's `TooCostlyError`.
    """
    size = Size.of(problem)

    def within(methods: Sequence[AbstractMethod]) -> list[AbstractMethod]:
        kept, refusals = [], []
        for method in methods:
            try:
                kept.append(cut_down(method))
            except TooCostlyError as error:
                refusals.append(error)
        if not kept:
            raise refusals[0]
        return kept

    def cut_down(method: AbstractMethod) -> AbstractMethod:
        if not isinstance(method, Intersection | FirstApplicable):
            what = f"{method.name} on {size.n:,} state{'s' * (size.n != 1)}"
            if problem.discrete or problem.integrator.steps:
                what += f" over {shown(size.steps)} step{'s' * (size.steps != 1)}"
            require(_cost(method, problem, size), what, _fix(method), job)
            return method
        kept = within(method.methods)
        while len(kept) > 1 and excess(_cost(type(method)(tuple(kept)), problem, size), job):
            kept.pop(max(range(len(kept)), key=lambda k: _cost(kept[k], problem, size).seconds))
        return type(method)(tuple(kept)) if len(kept) > 1 else kept[0]

    return tuple(within(methods))


def without_slow(method: AbstractMethod, problem: Problem, seconds: float) -> AbstractMethod:
    """A checked `Intersection` without the members that take longer, unless all of them do."""
    if not isinstance(method, Intersection):
        return method
    size = Size.of(problem)
    times = [_cost(member, problem, size).seconds for member in method.methods]
    most = max(seconds, min(times))
    kept = [member for member, time in zip(method.methods, times, strict=True) if time <= most]
    return Intersection(tuple(kept)) if len(kept) > 1 else kept[0]


def require_room_to_check(method: AbstractMethod, problem: Problem, points: int) -> None:
    """Stated slopes are compared with a dense Jacobian at each of some points."""
    parts = jax.tree.leaves(method, lambda part: isinstance(part, GrowthBound))
    contracts = any(isinstance(m, GrowthBound) and m.contraction is not None for m in parts)
    if contracts or (problem.given_jacobian is not None and method.assumptions(problem)):
        cost = Cost(memory=Size.of(problem).matrices(points))
        require(cost, "The check of the given bounds", "Pass check=False")


def _fix(method: AbstractMethod) -> str:
    if isinstance(method, Stagewise):
        return _fix(method.method)
    own = _FIXES.get(type(method.sensitivity if isinstance(method, SampledData) else method))
    return f"{own}. Or else ask for fewer steps, times or boxes" if own else _ANY_METHOD


def _cost(method: AbstractMethod, problem: Problem, size: Size) -> Cost:
    match method:
        case Intersection():
            return sum((_cost(member, problem, size) for member in method.methods), Cost())
        case FirstApplicable():
            return _cost(method.methods[0], problem, size)
        case Stagewise():
            stretches = max(size.switches, size.times)
            stretch = replace(size, times=1, switches=0, steps=size.steps / stretches)
            return _cost(method.method, problem, stretch).repeated(stretches) + size.solve()
        case Embedding():
            return _embedding(problem, size)
        case MixedMonotone():
            seconds, memory = _slopes(problem, size)
            return size.solve(2, 2, seconds) + Cost(memory=memory)
        case Monotone():
            return size.solve().repeated(2) + Cost(*_slopes(problem, size))
        case GrowthBound():
            return _growth_bound(method, problem, size)
        case SampledData():
            one = size.at_last_time()
            corners = one.solve().repeated(2 * size.n, 2 * size.n)
            return (_sensitivities(method, problem, one) + corners).repeated(size.times)
        case QuasiMonteCarlo():
            cuts_inputs = problem.constant_input and not method.growth.is_given
            axes = len(problem.x0) + cuts_inputs * len(problem.p)
            # A held control adds axes to a stretch, and one count for each would not fit.
            cuts = method.samples
            cells = math.prod(cuts if isinstance(cuts, tuple) else counts(cuts, axes))
            boxes = Cost(memory=2 * cells * (size.variables + size.n * size.times) * size.itemsize)
            return _growth_bound(method.growth, problem, size).repeated(cells) + boxes
        case MonteCarlo():
            # The scenario bound needs more than either of these.
            samples = number(max(2 * size.n, -math.log(method.delta)) / method.epsilon)
            return size.solve().repeated(samples, min(samples, method.at_once(size.n)))
        case Zonotope():
            return _zonotope(method, problem, size)
        case TaylorModel():
            return _taylor_model(method, problem, size)
    # A user's own method is taken to simulate once.
    return size.solve()


@lru_cache(maxsize=256)
def _colours(program: Program) -> float:
    """At least how many passes of `f` give all its faces or slopes: the states in a component."""
    n = program.inputs[1].size
    if n <= MOST_ENTRIES:
        return 1
    pattern = structure(program).pattern
    return n if pattern is None else max(1, (pattern.indices < n).sum() / n)


def _embedding(problem: Problem, size: Size) -> Cost:
    """An interval has two ends, and in continuous time a state has two faces."""
    return size.solve(2 if problem.discrete else 4 * _colours(problem.dynamics.program), 2)


def _slopes(problem: Problem, size: Size, dense: bool = False) -> tuple[float, float]:
    """The seconds and the bytes for Jacobian bounds on one box."""
    if not dense and has_sparse_slopes(problem):
        return 4 * _colours(problem.dynamics.program) * size.f, 0
    passes = 2 * size.variables if problem.given_jacobian is None else 0
    return passes * size.f + size.n * size.variables * OPERATION, size.matrices(2)


def _growth_bound(method: GrowthBound, problem: Problem, size: Size) -> Cost:
    if method.growth is not None:
        return size.solve()
    computes_effect = method.input_effect is None and len(problem.p) > 0
    seconds = memory = preparation = 0.0
    if method.contraction is None or computes_effect:
        seconds, memory = _slopes(problem, size, method.is_given or method.norm is not None)
    if method.contraction is not None:
        seconds += method.contraction.size * OPERATION
    elif method.norm is not None:
        lengths = [len(block) for block in method.blocks] if method.blocks else [size.n]
        # Each pair of blocks is traced on its own, which takes some milliseconds.
        preparation = 3e-3 * len(lengths) ** 2
        if method.norm == 2:
            # The eigenvalues of three matrices for each block.
            seconds += sum(length**3 for length in lengths) * OPERATION
            memory += 6 * max(lengths) ** 2 * size.itemsize
    return size.solve(1, 2, seconds) + Cost(memory=memory, preparation=preparation)


def _sensitivities(method: SampledData, problem: Problem, size: Size) -> Cost:
    source, product = method.sensitivity, 3 * size.variables**3 * MULTIPLY_ADD
    slopes = _slopes(problem, size, dense=True)[0]
    match source:
        case IntervalSensitivity():
            # Its defaults, which are lower for more than 16 states.
            spans = number(source.steps or (64 if size.n <= 16 else 4))
            order = number(source.order or 5)
            # A term of the series takes about 0.1 µs however small the matrix is.
            seconds = spans * (slopes + order * (1e-7 + product))
            memory = (2 * spans + 16) * size.variables**2 * size.itemsize + order * size.itemsize
            series = Cost(seconds, memory, max(spans, order), preparation=1e-6 * spans)
            return _embedding(problem, replace(size, times=spans)) + series
        case SecondOrderSensitivity():
            cells = math.prod(counts(source.samples, len(problem.x0) + len(problem.p)))
            bounds = size.solve(4 * size.variables, 3 * size.variables, slopes + 2 * product)
            return bounds + size.variation().repeated(cells) + Cost(memory=size.matrices(cells))
        case FalsifiedSensitivity():
            # It may settle in its second round.
            return source.search.cost(size).repeated(min(source.search.rounds, 2))
    return Cost()


def _zonotope(method: Zonotope, problem: Problem, size: Size) -> Cost:
    if not problem.discrete and problem.integrator.steps is None:
        stretches = max(number(method.stretches), size.switches, size.times)
        size = replace(size, steps=STEPS_IN_STRETCH * stretches)
    generators = size.variables + max(size.n, min(method.generators * size.n, 1024))
    # Linear bounds take about 0.2 µs however small the system is, and go over the generators
    # several times.
    moving = 2e-7 + 4 * size.n * generators * (OPERATION + size.variables * MULTIPLY_ADD)
    whole = size.solve(size.variables, 2, moving)
    # Pieces run only if the whole is loose. The few that the default asks for seldom do.
    pieces = number(method.pieces) if method.pieces > 8 else 1
    return whole.repeated(pieces) + Cost(
        memory=pieces * 2 * size.n * size.times * size.itemsize, steps=pieces
    )


def _taylor_model(method: TaylorModel, problem: Problem, size: Size) -> Cost:
    order, variables = method.flows(problem)[0].order, variable_count(problem)
    # A product has a term for each pair of monomials whose degrees sum to at most the order.
    terms, pairs = monomial_count(variables, order), monomial_count(2 * variables, order)
    # In continuous time a model has 8 powers of time, and a step has a Picard round for each.
    # The first step is 1/64 of the horizon, and each later one at most twice the one before.
    powers, least = (1, size.steps) if problem.discrete else (8, 7)
    steps, with_input = max(least, size.times, size.switches), variables > len(problem.x0)
    products = _products(problem.dynamics.program, with_input)
    linear = terms * powers * (size.f + size.n * OPERATION)
    seconds = steps * powers * (2.5e-7 + linear + products * pairs * powers**2 * OPERATION / 4)
    if problem.jump is not None:
        products += _products(problem.jump.program, with_input)
        seconds += size.switches * terms * size.jump
    # The tables of monomials and of pairs are built in Python, entry by entry.
    entries = pairs if products else terms
    memory = entries * (150 + 2 * powers * size.itemsize) + 2 * size.n * size.times * size.itemsize
    return Cost(seconds, memory, steps, preparation=entries * (2e-6 + 1e-7 * order))


@lru_cache(maxsize=256)
def _products(program: Program, with_input: bool) -> int:
    """At least how many times one evaluation multiplies two Taylor models.

    The time and the state are models, and `with_input` says whether the input is one too.
    """
    varying, count = program.downstream(program.inputs[: 2 + with_input]), 0
    for node in filter(varying.__contains__, program.nodes):
        if node.op in ("mul", "square"):
            count += node.size * varying.issuperset(node.args)
        elif node.op == "div":
            count += node.size * (node.args[1] in varying)
        elif not any(node.op in ops for ops in (POLYNOMIAL, BILINEAR, NONSMOOTH)):
            count += node.size * (node.dtype is not None and is_float(node))
    # The neurons of a network are bounded by lines instead.
    return min(count, 1) if hidden_layers(program, program.inputs[1:3]) else count
