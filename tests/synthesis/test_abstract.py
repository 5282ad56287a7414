import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.closed_loop import failures
from tira_jax import Grid, Interval, models

LINE = Grid(Interval([0], [10]), 10)
SHIFT = tira.DiscreteSystem(lambda t, x, p, u: x + u + p.sum())


def test_touching_cells_count_and_leaving_disables():
    abstraction = tira.abstract(SHIFT, LINE, [0, 1, 2.5])
    assert abstraction.translated == (0,) and abstraction.codes.dtype == np.int8
    found = [
        abstraction.successors(*pair).tolist() for pair in ((4, 1), (4, 2), (0, 0), (8, 1), (7, 2))
    ]
    assert found == [[4, 5, 6], [6, 7], [0, 1], [8, 9], []]


def test_disturbance_measurement_error_and_wrapping():
    options = dict(measurement_error=0.3, periodic=[0])
    abstraction = tira.abstract(SHIFT, LINE, [1.5, 31.5], Interval([0], [0.95]), **options)
    assert (
        abstraction.successors(8, 0).tolist()
        == abstraction.successors(8, 1).tolist()
        == [0, 1, 2, 8, 9]
    )


def rates(x, p, u):
    return jnp.array([0.3 * x[1] + p[0], u[0] - 0.7 * x[1] + 0.1 * x[2], -x[2] + 0.31])


@pytest.mark.slow
def test_translates_and_interpolation_change_nothing():
    grid = Grid(Interval([0, -1, 0], [2, 1, 1]), (11, 13, 7))
    problem = dict(grid=grid, inputs=[-1.1, 0.9], p=Interval([-0.1], [0.05]), period=0.4)
    plain = tira.ContinuousSystem(lambda t, x, p, u: rates(x, p, u) + 1e-30 * jnp.sin(x))
    short, long = (
        tira.abstract(s, **problem)
        for s in (tira.ContinuousSystem(lambda t, x, p, u: rates(x, p, u)), plain)
    )
    assert (short.translated, long.translated) == ((0,), ())
    assert short.to_sparse().nnz > 5000 and (short.to_sparse() != long.to_sparse()).nnz == 0


@pytest.mark.slow
def test_a_validated_abstraction_has_the_successors_of_the_closed_form():
    system = tira.ContinuousSystem(lambda t, x, p, u: -u * x**2)
    abstraction = tira.abstract(system, LINE, [0.13], period=1, validated=True)
    assert abstraction.guarantee is tira.Guarantee.VALIDATED
    cells = np.floor([x / (1 + 0.13 * x) for x in range(1, 11)]).astype(int)
    for k in range(1, 10):
        assert abstraction.successors(k, 0).tolist() == [*range(cells[k - 1], cells[k] + 1)]


def test_a_jump_is_no_translate_and_a_failed_box_disables():
    system = tira.DiscreteSystem(lambda t, x, p, u: x + jnp.where(x > 5.5, -1.5, 1.5))
    assert tira.abstract(system, LINE, [0]).successors(8, 0).tolist() == [6, 7]
    root = tira.abstract(tira.DiscreteSystem(lambda t, x, p, u: jnp.sqrt(x - 2.5)), LINE, [0])
    assert [root.successors(k, 0).tolist() for k in (0, 9)] == [[], [2]]


def test_long_jumps_get_a_wider_type():
    grid = Grid(Interval([0], [1000]), 1000)
    abstraction = tira.abstract(tira.DiscreteSystem(lambda t, x, p, u: 1000.5 - x), grid, [0])
    assert abstraction.codes.dtype == np.int16 and abstraction.successors(1, 0).tolist() == [
        998,
        999,
    ]


def test_masks_round_inward_and_outward():
    grid, box = Grid(Interval([-0.1], [0.9]), 5), Interval([0.05], [0.5])
    assert grid.inside(box).tolist() == [False, True, True, False, False]
    assert grid.touching(box).tolist() == [True, True, True, True, False]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(method=tira.MonteCarlo(key=0)), "PROBABILISTIC"),
        (dict(system=tira.DiscreteSystem(lambda t, x, p, u: x + t)), "depends on t"),
        (dict(system=tira.DiscreteSystem(lambda t, x, p: x)), "signature"),
        (dict(system=tira.ContinuousSystem(SHIFT.f)), "period"),
        (dict(system=tira.HybridSystem({"on": lambda t, x, p, u: u}, [], start="on")), "not a Hyb"),
        (dict(inputs=[]), "one or more rows"),
        (dict(periodic=[1]), "axes from 0 to 0"),
        (dict(measurement_error=-1), "none negative"),
        (
            dict(grid=Grid(Interval([0, 0], [1, 1]), 10**6)),
            r"too large for memory: they need [\d,.]+ GB",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError, tira.NotApplicableError), match=message):
        tira.abstract(**{"system": SHIFT, "grid": LINE, "inputs": [0], **changes})


@pytest.mark.slow
def test_a_disturbed_pendulum_swings_up_across_the_seam():
    system = tira.ContinuousSystem(
        lambda t, x, p, u: [x[1], u[0] - jnp.sin(x[0]) - 0.1 * x[1] + p[0]]
    )
    grid = Grid(Interval([-np.pi, -3], [np.pi, 3]), 200)
    top = grid.inside(Interval([[-np.pi, -0.5], [2.7, -0.5]], [[-2.7, 0.5], [np.pi, 0.5]]))
    model = models.ControlModel(
        system, grid, [-0.8, 0, 0.8], Interval([-0.02], [0.02]), 0.5, 0.002, (0,), target=top
    )
    controller = model.solve(model.abstract())
    assert controller.wins([0, 0]) and controller.wins([2 * np.pi, 0])
    assert failures(model, controller, 2000) == 0


@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("dcdc", 593_089),
        pytest.param("vehicle", 48_158, marks=pytest.mark.slow),
        pytest.param("aircraft", 2_135_056 + 36_036, marks=pytest.mark.slow),
    ],
)
def test_as_many_cells_as_scots_and_no_run_fails(name, least):
    model = models.CONTROL_MODELS[name]()
    controller = model.solve(model.abstract())
    assert controller.winning.sum() >= least and failures(model, controller, 1000) == 0


def test_inside_stays_inside_when_cells_are_near_the_rounding():
    grid = Grid(Interval(np.float32([1000]), np.float32([1001])), 2048)
    assert grid.inside(Interval([1000.25], [1000.75])).sum() == 1024


def test_integer_inputs_can_index():
    system = tira.DiscreteSystem(lambda t, x, p, u: x + jnp.array([-1.5, 1.5])[u[0]])
    controller = tira.solve_safety(tira.abstract(system, LINE, [0, 1]), np.ones(10, bool))
    states, modes = controller.simulate(system, [0.2], steps=2)
    assert modes.ravel().tolist() == [1, 1] and abs(states[-1, 0] - 3.2) < 1e-12


def test_axes_with_one_cell_cost_nothing():
    grid = Grid(Interval(-np.ones(20), 1), (1, 4, *[1] * 18))
    abstraction = tira.abstract(tira.DiscreteSystem(lambda t, x, p, u: 0.4 * x + 0.05), grid, [0])
    safe = np.reshape([True, True, True, False], grid.shape)
    assert tira.solve_safety(abstraction, safe).winning.ravel().tolist() == [True] * 3 + [False]


@pytest.mark.slow
def test_the_default_turns_cells_with_the_flow_only_where_the_period_lets_them_wrap():
    system = tira.ContinuousSystem(lambda t, x, p, u: [x[1], u[0] - jnp.sin(x[0])])
    grid = tira.Grid(tira.Interval([-2, -2], [2, 2]), 40)
    brief, long = (tira.abstract(system, grid, [0, 0.1], period=period) for period in (0.05, 2))
    plain = tira.abstract(system, grid, [0, 0.1], period=2, method=tira.Embedding())
    assert (brief.method, long.method) == ("Embedding", "Intersection(Embedding, Expansion)")
    cell = int(grid.index([0.05, 0.05]))
    assert 4 * len(long.successors(cell, 0)) < len(plain.successors(cell, 0))
