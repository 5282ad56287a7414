"""What Taylor models cost."""

from __future__ import annotations

from functools import lru_cache

from ..arithmetic.taylor.elementwise import NONSMOOTH
from ..arithmetic.taylor.series import LAST
from ..arithmetic.taylor.space import term_count
from ..limits import Cost, number
from ..pieces import start_count, variable_count
from ..problem import Problem
from ..program.analysis.layers import POLYNOMIAL, hidden_layers
from ..program.build import is_float
from ..program.graph import Program
from ..program.operations import BILINEAR
from ..sizes import MULTIPLY_ADD, OPERATION, Size
from .modelled import followed_inputs

_PER_NEURON = 1e-8
"""The seconds for each of its coefficients."""


def monomial_count(variables: int, order: int) -> float:
    """`term_count`, quickly even for absurd sizes: 64 of both are already past every limit."""
    fewer, more = sorted((variables, order))
    return number(term_count(min(fewer, 64), more))


def taylor_cost(problem: Problem, size: Size, order: int) -> Cost:
    variables = variable_count(problem)
    # A product has a term for each pair of monomials whose degrees sum to at most the order.
    terms, pairs = monomial_count(variables, order), monomial_count(2 * variables, order)
    # In continuous time a model has 8 powers of time, and a step has a Picard round for each.
    # The first step is 1/64 of the horizon, and each later one at most twice the one before.
    powers, least = (1, size.steps) if problem.discrete else (8, 7)
    steps, with_input = max(least, size.times, size.switches), variables > start_count(problem)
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


def round_seconds(problem: Problem, order: int) -> float:
    """Unlike `taylor_cost`, which errs low, this is about what one evaluation of `f` on the models
    takes on a recent CPU, with its share of the rest of a step."""
    size, variables, n = Size.of(problem), variable_count(problem), problem.dynamics.n
    errors, powers = 2 * n + 3 * followed_inputs(problem), 1 if problem.discrete else 8
    terms, pairs = (monomial_count(k * variables, order) + k * errors for k in (1, 2))
    products = _products(problem.dynamics.program, variables > start_count(problem), LAST)
    each = terms * powers * (size.f + 16 * n * OPERATION) + products * pairs * powers**2 * OPERATION
    # Each neuron's error is a further term of the later ones.
    program = problem.dynamics.program
    neurons = sum(node.size for node in hidden_layers(program, program.inputs[1:3]))
    each += neurons * (terms + neurons) * powers * _PER_NEURON
    return 3e-5 + each + min(48 * n, max(512, 2 * n)) * n * (1e-8 + 2 * n * MULTIPLY_ADD)


@lru_cache(maxsize=256)
def _products(program: Program, with_input: bool, in_series: int = 1) -> int:
    """At least how many times one evaluation multiplies two Taylor models.

    The time and the state are models, and `with_input` says whether the input is one too. An
    elementary function counts as `in_series` products.
    """
    varying, count = program.downstream(program.inputs[: 2 + with_input]), 0
    for node in filter(varying.__contains__, program.nodes):
        if node.op in ("mul", "square"):
            count += node.size * varying.issuperset(node.args)
        elif node.op == "div":
            count += node.size * (node.args[1] in varying) * in_series
        elif not any(node.op in ops for ops in (POLYNOMIAL, BILINEAR, NONSMOOTH)):
            count += node.size * is_float(node) * (1 if node.op == "integer_pow" else in_series)
    # The neurons of a network are bounded by lines instead.
    return min(count, 1) if hidden_layers(program, program.inputs[1:3]) else count
