import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from benchmarks import hard
from tests.cases import assert_contains, looseness, simulated_hull
from tira_jax import ContinuousSystem, Interval, Status, models

METHOD = tira.ValidatedEmbedding()
slow = pytest.mark.slow

CLOSED_FORMS = {
    "a pulse that no sample would see": (
        lambda t, x, p: jnp.where(jnp.abs(t - 3) < 2.0**-12, 2.0**12, 0) + 0 * x,
        ([0], [3]),
        10,
        ([2], [5]),
        1.01,
    ),
    "a zone": (
        lambda t, x, p: jnp.where((x > 3.5) & (x < 5.5), 0.5, 1),
        ([0], [0.125]),
        10,
        ([8], [8.125]),
        1.02,
    ),
    "solutions that are not unique": (
        lambda t, x, p: 2 * jnp.sqrt(jnp.maximum(x, 0)),
        ([0], [0]),
        2,
        ([0], [4]),
        1.01,
    ),
    "a chain that starts at rest": (
        lambda t, x, p: jnp.append(1, x[:-1]),
        ([0] * 4, [0] * 4),
        1,
        [[1, 1 / 2, 1 / 6, 1 / 24]] * 2,
        1,
    ),
    "other units": (
        lambda t, x, p: (2.0**-40 - x) * 2.0**30,
        ([0], [2.0**-42]),
        2.0**-30,
        2.0**-40 * (1 - np.exp(-1) * np.array([[1], [0.75]])),
        1.002,
    ),
}


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_with_no_tolerance(name, dtype):
    f, x0, t1, hull, most = CLOSED_FORMS[name]
    result = tira.reach(ContinuousSystem(f), Interval(*np.array(x0, dtype)), t1=t1, method=METHOD)
    assert result.guarantee is tira.Guarantee.VALIDATED
    assert_contains(result.box, hull, 0)
    assert looseness(result.box, hull) <= (most if dtype == "float64" else 1.1)


def test_it_slides_along_a_jump():
    system = ContinuousSystem(lambda t, x, p: -jnp.sign(x))
    box = tira.reach(system, Interval([0.5], [1]), t1=2, method=METHOD).box
    assert box.contains(jnp.zeros(1)) and box.width < 1e-3


def test_a_tube_holds_between_the_times():
    system, ts = ContinuousSystem(lambda t, x, p: jnp.cos(t) + p), np.array([0, 3, 6.0])
    found = tira.tube(system, [0.0], Interval([0], [0.0]), ts=ts, method=METHOD)
    assert_contains(found.boxes, ([[0], [-1]], [[1], [np.sin(3)]]), 0)
    assert found.box.width < 2.01


@pytest.mark.parametrize(
    ("f", "status"),
    [
        (lambda t, x, p: x**2, Status.DIVERGED),
        (lambda t, x, p: -jnp.sqrt(x) - 3, Status.OUT_OF_DOMAIN),
    ],
)
def test_failures(f, status):
    result = tira.reach(ContinuousSystem(f), Interval([1], [2]), t1=1, method=METHOD, throw=False)
    assert result.status == status


@slow
@pytest.mark.parametrize("method", [METHOD, tira.TaylorModel()])
def test_across_the_knots_of_a_table(method):
    box = hard.table_input().reach(method=method).box
    assert_contains(box, ([1.41617], [1.78405]), 1e-5)
    assert looseness(box, ([1.41617], [1.78405])) < 1.01


@slow
@pytest.mark.parametrize("name", ["unicycle", "time-varying", "tunnel-diode", "traffic-35"])
def test_it_holds_runs_under_switching_inputs(name):
    model = models.get(name)
    assert_contains(model.reach(method=METHOD).box, simulated_hull(model, switching=True), 1e-9)


@slow
def test_a_batch_under_jit():
    system, x0 = ContinuousSystem(lambda t, x, p: x**2), Interval([[0.1], [2]], [[0.2], [3]])
    found = jax.jit(lambda x0: tira.reach(system, x0, t1=1, method=METHOD, throw=False))(x0)
    assert found.status.tolist() == [Status.OK, Status.DIVERGED]
    assert_contains(found.box[0], ([1 / 9], [1 / 4]), 0)
