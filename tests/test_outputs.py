"""`output=` of `reach` and `tube`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.cases import assert_contains, assert_same, looseness
from tests.compiles import nothing_compiled
from tests.sets.shapes import MAKERS, ROTATION, SUPPORTS, exact_box, turn
from tira_jax import Embedding, Interval, Status, TaylorModel, Zonotope

slow = pytest.mark.slow
BOX = Interval([0.9, -0.01], [1.1, 0.01])
MAP = tira.DiscreteSystem(lambda t, x, p: turn(0.8) @ x)
SETS = [Zonotope(), TaylorModel(2), pytest.param(None, marks=slow)]


@pytest.mark.parametrize("method", SETS)
def test_a_matrix_is_bounded_on_the_set(method):
    """The rotation back gives the initial box, which the box around the set would not."""
    result = tira.reach(ROTATION, BOX, ts=[0.0, 0.8], output=turn(-0.8), method=method)
    assert_same(result.box, BOX, 1e-4)
    assert_same(result.set.box, result.box, 0)
    assert_allclose(result.set.support([1, 1]), 1.11, atol=1e-5)
    assert result.boxes.shape == (2, 2) and "y[1]" in repr(result)
    with nothing_compiled():
        tira.reach(ROTATION, BOX, ts=[0.0, 0.8], output=turn(1.0), method=method)


@pytest.mark.parametrize("method", SETS)
def test_a_function_of_time_and_state(method):
    def output(t, x):
        return {"energy": x @ x, "late": jnp.array([t * x[0]])}

    box = tira.reach(MAP, BOX, t1=3, output=output, method=method).box
    energy = [[0.81], [1.2101]]
    assert_contains(box["energy"][None], energy, 1e-12)
    assert looseness(box["energy"][None], energy) < 1.03
    reach = 0.1 * abs(np.cos(2.4)) + 0.01 * np.sin(2.4)
    assert_same(box["late"], 3 * (np.cos(2.4) + np.array([[-reach], [reach]])))


@pytest.mark.parametrize(
    ("name", "method", "most"),
    [
        ("ellipsoid", Zonotope(), 1.03),
        ("triangle", TaylorModel(2), 1.01),
        *(pytest.param(name, None, 1.01, marks=slow) for name in MAKERS),
    ],
)
@pytest.mark.slow
def test_a_tube_of_an_output_from_a_set(name, method, most):
    ts, row = np.linspace(0, 1.5, 4), np.array([1.0, -1.0])
    result = tira.tube(ROTATION, MAKERS[name](), ts=ts, output=row, method=method)
    for box, start, end in zip(result.boxes, ts, ts[1:], strict=False):
        rows = np.array([row @ turn(t) for t in np.linspace(start, end, 400)])
        exact = [[-SUPPORTS[name](-rows).max()], [SUPPORTS[name](rows).max()]]
        assert_contains(box, exact, 1e-9)
        assert looseness(box, exact) < most
    assert_same(result.set.box, exact_box(name, (row @ turn(1.5))[None]), 1e-4)
    assert (result.guarantee is tira.Guarantee.VALIDATED) == isinstance(method, TaylorModel | None)


def test_an_input_that_varies_keeps_its_direction():
    system = tira.DiscreteSystem(lambda t, x, p: turn(0.8) @ x + jnp.array([p[0], 0]))
    options = dict(t1=2, output=turn(-0.8)[1], method=TaylorModel(1))
    box = tira.reach(system, [0, 0], Interval([-1], [1]), **options).box
    assert_same(box, np.sin(0.8) * np.array([[-1], [1]]))


def test_a_closed_loop_and_a_grid():
    loop = tira.ClosedLoop(lambda t, x, p, u: u, lambda x: -x, period=0.5)
    grid = tira.Grid(Interval([0, 0], [2, 2]), (2, 1))
    box = tira.reach(loop, grid, t1=1, output=lambda t, x: x[0] + x[1], method=Zonotope()).box
    assert_allclose([box.lower, box.upper], [[[0], [0.25]], [[0.75], [1]]], atol=1e-7)


def test_the_time_of_a_span_and_of_a_late_clock():
    still, options = tira.ContinuousSystem(lambda t, x, p: 0 * x), dict(method=Embedding())
    spans = tira.tube(still, [1.0], ts=[1, 2, 4], output=lambda t, x: t * x, **options).boxes
    assert_same(spans[:, 0], [[1, 2], [2, 4]])
    late = dict(t0=1e6, t1=1e6 + 30.3, output=lambda t, x: t * x)
    assert_same(
        tira.reach(still, np.float32([1]), **late, **options).box, [[1e6 + 30.3], [1e6 + 30.3]]
    )


def test_a_clock_too_coarse_for_an_output_or_a_margin_is_refused():
    still, start = tira.ContinuousSystem(lambda t, x, p: 0 * x), 1.7e9
    late = dict(system=still, x0=np.float32([1]), t0=start, t1=start + 10)
    with pytest.raises(ValueError, match=r"too coarse.*output depends on t"):
        tira.reach(**late, output=lambda t, x: t - start)
    with pytest.raises(ValueError, match=r"too coarse.*margin depends on t"):
        tira.verify(**late, margin=lambda t, x: 5 - (t - start))


def test_an_output_that_is_undefined_fails_alone():
    cells = Interval([[1.0], [-2.0]], [[4.0], [-1.0]])
    options = dict(output=lambda t, x: jnp.sqrt(x), method=Embedding(), throw=False)
    result = tira.reach(tira.DiscreteSystem(lambda t, x, p: x), cells, **options)
    assert result.status.tolist() == [Status.OK, Status.OUT_OF_DOMAIN]
    assert_same(result.box[0], [[1], [2]])


def test_the_gradient_by_the_matrix():
    def top(row):
        return tira.reach(MAP, BOX, output=row, method=Zonotope()).box.upper[0]

    assert_allclose(jax.grad(top)(jnp.array([1.0, 0.3])), turn(0.8) @ BOX.upper)


@pytest.mark.parametrize(
    ("output", "error", "message"),
    [
        (np.eye(3), ValueError, r"shape \(3, 3\), but the state has 2 entries"),
        ([[1, np.nan]], ValueError, "NaN"),
        (lambda t, x: jnp.outer(x, x), ValueError, r"output returned shape \(2, 2\)"),
        (lambda t, x: [x, x[0]], ValueError, "not one vector"),
        (lambda t, x: {"a": x[0], "b": "c"}, TypeError, "'b' of what output returned"),
        (lambda t, x: x[2], ValueError, "beyond"),
        (lambda x: x, TypeError, r"output\(t, x\)"),
        (Interval([0, 0], [1, 1]), TypeError, "function output"),
    ],
)
def test_bad_outputs(output, error, message):
    with pytest.raises(error, match=message):
        tira.reach(MAP, BOX, output=output)
