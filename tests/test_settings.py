"""Settings of JAX that users have."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import tira_jax as tira
from tests.cases import assert_same
from tira_jax import measures, plot

slow = pytest.mark.slow
DECAY, START = tira.ContinuousSystem(lambda t, x, p: -(x**2)), tira.Interval([0.5, 1], [1, 3])
END = [[1 / 3, 1 / 2], [1 / 2, 3 / 4]]


@pytest.fixture
def strict():
    """For the whole process, so that other threads have them too."""
    wanted = {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}
    before = {name: getattr(jax.config, name) for name in wanted}
    for name, value in wanted.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


def test_one_box(strict):
    assert_same(tira.reach(DECAY, START, t1=1, method=tira.Embedding()).box, END, 1e-6)
    assert jax.config.jax_numpy_rank_promotion == "raise"


@slow
def test_the_default_a_grid_and_a_linear_system(strict):
    assert_same(tira.reach(DECAY, START, t1=1).box, END, 1e-2)
    cells = tira.reach(DECAY, tira.Grid(START, 100), t1=1).box
    np.testing.assert_allclose([cells.lower.min(0), cells.upper.max(0)], END, 1e-6)
    halved = tira.reach(tira.LinearSystem(-np.log(2) * np.eye(2)), START, t1=1)
    assert_same(halved.box, [[0.25, 0.5], [0.5, 1.5]], 1e-6)
    assert "VALIDATED" in repr(halved)


@slow
def test_proofs(strict):
    options = dict(t1=1, margin=lambda t, x: x[0] - 0.3, progress=False)
    assert tira.verify(DECAY, START, **options).verdict is tira.Verdict.SAFE
    assert tira.pave(DECAY, START, **options).converged
    assert tira.refine(DECAY, START, t1=1, progress=False).converged


@slow
@pytest.mark.parametrize("method", [tira.Embedding(), None])
def test_a_gradient(strict, method):
    def highest(x0):
        return tira.reach(DECAY, x0, t1=1, method=method).box.upper[0]

    np.testing.assert_allclose(jax.grad(highest)(START).upper[0], 0.25, 0.02)


@slow
def test_synthesis(strict):
    shift = tira.DiscreteSystem(lambda t, x, p, u: x + u)
    grid = tira.Grid(tira.Interval([0], [10]), 20)
    abstraction = tira.abstract(shift, grid, [-1.25, 1.25])
    controller = tira.solve_safety(abstraction, grid.inside(tira.Interval([2], [8])))
    assert controller.shield([2.2], [-1.25])[0] == 1.25 and grid.cells()[
        grid.index([0.7])
    ].contains([0.7])
    np.testing.assert_array_equal(controller(jnp.array([[2.2], [7.9]])), [[1.25], [-1.25]])


def test_boxes_and_measures(strict):
    boxes = tira.Interval([[0, 0], [1, 1]], [[1, 2], [2, 4]])
    assert boxes.contains([0.5, 0.5]).tolist() == [True, False]
    assert_same(boxes.hull(START)[0], [[0, 0], [1, 3]])
    assert_same(boxes.intersect(START)[0], [[0.5, 1], [1, 2]])
    assert START.contains(START.sample(0, 3)).all()
    np.testing.assert_allclose(START.support([[1, 0], [1, 1]]), [1, 4], 1e-6)
    np.testing.assert_allclose(measures.log_volume(boxes), np.log([2, 3]), 1e-6)
    np.testing.assert_allclose(measures.margin_inside(boxes, START), [-1, -1], 1e-6)
    np.testing.assert_allclose(
        measures.margin_outside(boxes, tira.Interval([3, 0], [4, 9])), [2, 1]
    )
    np.testing.assert_allclose(measures.margin_below(boxes, [1, 1], 7), [4, 1], 1e-5)


@slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: tira.sets.Zonotope([1, 0], np.eye(2)),
        lambda: tira.sets.Ellipsoid([1, 0], np.eye(2)),
        lambda: tira.sets.Polytope([[1, 0], [0, 1], [0, -1], [-1, 0]], [2, 1, 1, 0]),
        lambda: tira.reach(
            tira.DiscreteSystem(lambda t, x, p: x[::-1]), tira.Interval([-1, 0], [1, 2]), t1=1,
            method=tira.TaylorModel(),
        ).set,
    ],
)  # fmt: skip
def test_sets_and_their_pictures(strict, make):
    found = make()
    assert_same(found.box, [[0, -1], [2, 1]], 1e-4)
    np.testing.assert_allclose(found.support([[1, 0], [0, -1]]), [2, 1], 1e-4)
    assert found.box.contains(found.sample(0, 5)).all()
    ax = Figure().subplots()
    plot.boxes(found.box, ax=plot.outline(found, ax=ax))
    assert np.allclose(ax.dataLim.extents, [0, -1, 2, 1], atol=1e-2)
