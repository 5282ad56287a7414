"""What arguments mean: Python integers, NumPy arrays that change later, matrices and indices."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tira_jax as tira
from tests.test_changed_functions import BOX, step
from tira_jax import Interval
from tira_jax.batch.source import gather


@pytest.mark.parametrize(
    ("factor", "value", "wide"),
    [
        (lambda n: 10**-n, 3, True),
        (lambda n: 1e10 / n**2, 100_000, False),
        (lambda n: 1e10 / n**2, np.int64(100_000), False),
        (lambda n: n % 7, 10**30, True),
        (lambda n: n["a"] ** 70 / 2.0**70, {"a": 2}, True),
        (lambda n: n + n, True, True),
    ],
)
def test_integers_in_args_are_pythons(factor, value, wide):
    with jax.enable_x64(wide):
        found = step(lambda t, x, p, n: factor(n) * x, Interval([1], [2]), args=(value,))
    assert_allclose(found, [factor(value), 2 * factor(value)], rtol=1e-6)


def test_integers_that_do_not_fit_are_refused():
    with jax.enable_x64(False):
        for value, message in ((2**40, r"float\(n\)"), (np.array([2**40]), "does not fit")):
            with pytest.raises((TypeError, ValueError), match=message):
                step(lambda t, x, p, n: n * x, Interval([1], [2]), args=(value,))


def aligned(*shape):
    """JAX shares the memory of an array that starts at a multiple of 64 bytes."""
    memory = np.zeros(math.prod(shape) + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + math.prod(shape)].reshape(shape)


def test_nothing_shares_the_memory_of_a_users_array():
    vector, matrix = aligned(2), aligned(2, 2)
    system = tira.ContinuousSystem(lambda t, x, p, a: a * x, jacobian_bounds=(matrix, None))
    kept = [
        Interval(vector, vector + 1).lower,
        tira.Grid(Interval(vector, 1.0), 2).box.lower,
        system.jacobian_bounds[0].upper,
        tira.GrowthBound(matrix, input_effect=vector),
    ]
    problem = gather(system, vector, vector, 0, 1, (vector,), tira.Integrator(), vector)
    problem = problem.problem
    kept += [problem.x0, problem.p, problem.dynamics.parameters, problem.times[:-1]]
    vector += 10
    matrix += 10
    for array in jax.tree.leaves(kept):
        assert_array_equal(array, 0)


def test_a_matrix_as_a_box_is_named_as_the_cause():
    matrix, x0 = Interval(np.zeros((2, 2)), np.ones((2, 2))), [1.0, 1.0]
    for f in (lambda t, x, p: p @ x, lambda t, x, p: p[0, 1] * x):
        with pytest.raises(ValueError, match=r"p has shape \(2, 2\).*batch.*p.reshape\(2, 2\)"):
            step(f, x0, matrix)
    with pytest.raises(ValueError, match="^f returned shape"):
        step(lambda t, x, p: x[:1], x0, matrix)


@pytest.mark.parametrize("period", [None, 1.0])
@pytest.mark.parametrize("controller", [lambda x: x[1], lambda x: x[0, 0], lambda x: list(x)[1]])
def test_a_bad_index_in_a_controller_is_blamed_on_it(controller, period):
    loop = tira.ClosedLoop(lambda t, x, p, u: x + u, controller, period=period)
    with pytest.raises(ValueError, match="^controller (reads|indexes) beyond.*length 1"):
        tira.reach(loop, BOX, t1=1)
