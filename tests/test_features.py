"""No step jumps over a feature of `f`, in time or in the state, sharp or smooth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import beta

import tira_jax as tira
from tests.cases import bounds
from tira_jax import Interval

slow = pytest.mark.slow
EMBEDDING = tira.Embedding()


def assert_holds(box, truth, slack):
    box, truth = bounds(box), bounds(truth)
    assert (box[0] <= truth[0]).all() and (box[1] >= truth[1]).all(), f"{box} misses {truth}"
    assert np.abs(box - truth).max() <= slack, f"{box} is far from {truth}"


def in_a_loop(u):
    def add(total, k):
        return total + jnp.where(k == 400, jnp.maximum(1 - abs(u), 0), 0), None

    return jax.lax.scan(add, 0 * u, jnp.arange(600))[0]


def _tent(x):
    peak = jnp.maximum(1 - jnp.maximum(jnp.maximum(x.lower, -x.upper), 0), 0)
    return Interval(jnp.maximum(1 - jnp.maximum(-x.lower, x.upper), 0), peak)


# Each has its place at 0 and a width of about 1. With it comes its area.
BUMPS = {
    "box": (lambda u: jnp.where(abs(u) < 1, 1.0, 0), 2),
    "gauss": (lambda u: jnp.exp(-(u**2)), np.sqrt(np.pi)),
    "ramps": (lambda u: sum(k * jax.nn.relu(u - c) for k, c in [(1, -1), (-2, 0), (1, 1)]), 1),
    "table": (lambda u: jnp.interp(u, jnp.array([-1.0, 0, 1]), jnp.array([0.0, 1, 0])), 1),
    "signs": (lambda u: (jnp.sign(u + 1) - jnp.sign(u - 1)) / 2, 2),
    "tanh": (lambda u: (jnp.tanh(u + 1) - jnp.tanh(u - 1)) / 2, 2),
    "parabola": (lambda u: jnp.maximum(1 - u * u, 0), 4 / 3),
    "rational": (lambda u: 1 / (1 + u**16), np.pi / 8 / np.sin(np.pi / 16)),
    "power": (lambda u: jnp.maximum(1 - u * u / 64, 0) ** 64, 8 * beta(0.5, 65)),
    "index": (lambda u: jnp.array([0.0, 1, 0])[jnp.clip(u + 1, 0, 2.5).astype(int)], 1),
    "search": (lambda u: jnp.array([0.0, 1, 0])[jnp.searchsorted(jnp.array([0.0, 1]), u)], 1),
    "cond": (lambda u: jax.lax.cond(u * u < 1, lambda: 1.0, lambda: 0.0), 2),
    "loop": (in_a_loop, 1),
    "rule": (tira.register_rule(lambda u: jnp.maximum(1 - abs(u), 0), _tent), 1),
}
QUICK = ("box", "gauss", "ramps", "table")
PLACES, WIDTHS = st.floats(2, 8), st.floats(-5, -1.2).map(lambda power: 10**power)


def driven(t, x, p, name, by_time, place, width):
    """A clock, and a state that gains the bump's area on top of a steep ramp."""
    u = (jnp.where(by_time, t, x[0]) - place) / width
    return [1, 3 * t + BUMPS[name][0](u) / width]


DRIVEN = tira.ContinuousSystem(driven)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else slow) for name in BUMPS]
)
@settings(max_examples=30)
@given(place=PLACES, width=WIDTHS, by_time=st.booleans())
@example(place=5.693957629336849, width=10**-3.5, by_time=False)
def test_a_bump_of_any_place_and_width(name, place, width, by_time):
    args = (name, np.array(by_time), place, width)
    box = tira.reach(DRIVEN, Interval([0, 0], [0, 1]), t1=10, args=args, method=EMBEDDING).box
    assert_holds(box[1:], 150 + BUMPS[name][1] + np.array([[0], [1]]), 1e-3)


@slow
@pytest.mark.parametrize(
    "method",
    [tira.MixedMonotone(), tira.GrowthBound(), tira.SampledData(), tira.Zonotope(), None],
    ids=str,
)
@pytest.mark.parametrize("name", ["gauss", "ramps"])
@settings(max_examples=10)
@given(place=PLACES, width=WIDTHS, by_time=st.booleans())
def test_under_every_method(method, name, place, width, by_time):
    args = (name, np.array(by_time), place, max(width, 1e-3))
    box = tira.reach(DRIVEN, Interval([0, 0], [0, 1]), t1=10, args=args, method=method).box
    # The default is content with a proof that is 4% too wide.
    slack = 1e-2 if method else 2e-2
    assert_holds(box[1:], 150 + BUMPS[name][1] + np.array([[0], [1]]), slack)


def slow_zone(t, x, p, *_):
    return jnp.where((x > 3.5) & (x < 5.5), 0.5, 1)


def table(t, heights):
    return jnp.interp(t, jnp.array([0.0, 3, 4, 5, 10]), jnp.array(heights))


HEATED = quad(lambda t: 0.25 * np.exp(t / 10 - 1) * (1 - abs(t - 4)), 3, 5, points=[4])[0]
CASES = {
    "dose": (lambda t, x, p: jnp.where((p < t) & (t < p + 2), 1.0, 0), [0, 3], [2, 5], 0.101),
    "spike": (lambda t, x, p: table(t, [0.0, 3, 7, 5, 10]), [0, 5], [53, 58], 1e-6),
    "heat": (
        lambda t, x, p: 0.1 * (table(t, [293.0, 293, 295.5, 293, 293]) - x),
        [293, 293],
        [293 + HEATED] * 2,
        1e-6,
    ),
    "zone": (slow_zone, [0, 0.1], [8, 8.1], 1e-6),
}


@pytest.mark.parametrize("method", [EMBEDDING, pytest.param(None, marks=slow)])
@pytest.mark.parametrize("name", CASES)
def test_a_feature_that_lasts_a_fifth_of_the_horizon(name, method):
    f, x0, truth, slack = CASES[name]
    system, p = tira.ContinuousSystem(f, constant_input=True), Interval([3], [3.1])
    box = tira.reach(system, Interval(x0[:1], x0[1:]), p, t1=10, method=method).box
    # The default stops within 1% of the width, or a millionth of the size.
    slack = slack if method else max(slack, 0.005 * np.ptp(truth) + 1e-6 * max(truth))
    assert_holds(box, np.array(truth)[:, None], slack)


def test_in_a_sweep_in_float32(tmp_path):
    grid = tira.Grid(Interval(np.float32([0]), np.float32([3])), 300)
    system = tira.ContinuousSystem(slow_zone)
    result = tira.sweep(system, grid, t1=10, out=tmp_path, method=EMBEDDING, progress=False)
    assert_holds(result.box, bounds(grid.cells()) + 8, 1e-3)


def test_in_an_abstraction():
    grid = tira.Grid(Interval([0], [12]), 120)
    model = tira.abstract(tira.ContinuousSystem(slow_zone), grid, [0.0], period=10)
    target, obstacle = grid.inside(Interval([9.5], [11])), grid.touching(Interval([7.5], [8.5]))
    controller = tira.solve_reach_avoid(model, target, obstacle)
    assert not controller.wins([0.05]) and controller.wins([2.05])


@slow
@pytest.mark.parametrize("boxes", [(), (3,)])
def test_in_a_large_system_with_a_mean_field(boxes):
    def ring(t, x, p):
        # The last term is the same for all, and it is there while the mean is in [20, 20.5].
        late = jnp.where(abs(x.mean() - 20.25) < 0.25, 1.0, 0)
        return slow_zone(t, x, p) + late + 1e-300 * jnp.roll(x, 1)

    x0 = np.broadcast_to(np.linspace(0, 1, 50), (*boxes, 50))
    box = tira.reach(tira.ContinuousSystem(ring), x0, t1=30, method=EMBEDDING).box
    assert_holds(box, [x0 + 28.25] * 2, 1e-4)


def test_a_tie_that_lasts_costs_no_steps():
    system = tira.ContinuousSystem(lambda t, x, p: -x - jnp.minimum(x[0] ** 3, x[1] ** 3))
    integrator = tira.Integrator(max_steps=100)
    box = tira.reach(
        system, Interval([1, 1], [1, 1]), t1=1, method=EMBEDDING, integrator=integrator
    ).box
    assert_holds(box, np.full((2, 2), (2 * np.e**2 - 1) ** -0.5), 1e-7)


@slow
def test_a_table_with_more_knots_than_steps():
    knots = np.linspace(0, 10, 20001)
    system = tira.ContinuousSystem(lambda t, x, p: jnp.interp(t, knots, np.sin(knots)))
    area = np.trapezoid(np.sin(knots), knots)
    box = tira.reach(system, Interval([1], [2]), t1=10, method=EMBEDDING).box
    assert_holds(box, [[1 + area], [2 + area]], 2e-5)


def test_a_pole_is_not_stepped_over():
    system = tira.ContinuousSystem(lambda t, x, p: [1e-12 / (t - 1.3)])
    assert not tira.reach(system, [1.0], t1=2, method=EMBEDDING, throw=False).ok


def by_a_while_loop(t, x, p):
    knots = jnp.array([3.0, 3.5, np.inf])
    return [jnp.array([0.0, 1, 0])[jax.lax.while_loop(lambda i: t > knots[i], lambda i: i + 1, 0)]]


def tent(t, place, width):
    return [jnp.maximum(0, 1 - abs(t - place) / width) / width]


# For each: the field, the dtype, the horizon, what the state gains, and how loose its box may be.
HARD = {
    "spikes": (
        lambda t, x, p: [jnp.sin(t) ** 200],
        "float64",
        9 * np.pi,
        9 * beta(0.5, 100.5),
        1e-5,
    ),
    "index from a loop": (by_a_while_loop, "float64", 10, 0.5, 1e-6),
    "late tent": (lambda t, x, p: tent(t, 52189, 0.0625), "float32", 86400, 1, 2),
    "late bell": (
        lambda t, x, p: [jnp.exp(-(((t - 61586) / 2) ** 2))],
        "float32",
        86400,
        2 * np.pi**0.5,
        0.1,
    ),
    "late box": (
        lambda t, x, p: [32.0 * ((t >= 55509) & (t < 55509 + 1 / 32))],
        "float32",
        86400,
        1,
        1,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name == "late tent" else slow) for name in HARD]
)
def test_features_that_are_hard_to_see(name):
    f, dtype, t1, gain, slack = HARD[name]
    x0 = np.array([[0], [1]], dtype)
    box = tira.reach(tira.ContinuousSystem(f), Interval(*x0), t1=t1, method=EMBEDDING).box
    assert_holds(box, x0.astype(float) + gain, slack)


@pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, p: -jnp.sqrt(jnp.maximum(x, 0)),
        pytest.param(lambda t, x, p: jnp.where(x > 0, -1.0, 0), marks=slow),
    ],
)
def test_a_tank_that_runs_dry_stays_dry(f, dtype):
    x0, system = Interval(*np.array([[1], [1.1]], dtype)), tira.ContinuousSystem(f)
    for t1 in (3, 5):
        box = tira.reach(system, x0, t1=t1, method=EMBEDDING).box
        assert_holds(box, [[0], [0]], 100 * np.finfo(dtype).eps ** 0.7)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_a_mass_that_friction_stops(dtype):
    system = tira.ContinuousSystem(lambda t, x, p: [x[1], -0.5 * jnp.sign(x[1])])
    for x0, hull in [([[0, 1], [1, 2]], [[1, 0], [5, 0]]), ([[0, 1], [0, 1]], [[1, 0], [1, 0]])]:
        box = tira.reach(system, Interval(*np.array(x0, dtype)), t1=6, method=EMBEDDING).box
        assert_holds(box, hull, 0.05)
