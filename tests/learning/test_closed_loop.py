"""Closed loops hold every simulated state, and a stable one looks stable."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_contains, assert_same, looseness
from tests.compiles import nothing_compiled
from tests.learning.loops import X0, Stabiliser, hull, pendulum, simulate, starts
from tira_jax import Interval

slow = pytest.mark.slow
TS, SAMPLES = np.array([0.3, 1.0, 4.0]), np.arange(16) / 4
WIND = Interval([-0.02], [0.02])


@pytest.mark.parametrize(
    ("activation", "period", "method"),
    [
        (jax.nn.relu, 0.25, tira.Zonotope()),
        pytest.param(jnp.tanh, None, tira.Zonotope(), marks=slow),
        pytest.param(jax.nn.relu, None, None, marks=slow),
        pytest.param(jax.nn.relu, 0.25, None, marks=slow),
        pytest.param(jax.nn.sigmoid, 0.25, None, marks=slow),
        pytest.param(jax.nn.relu, 0.25, tira.TaylorModel(2), marks=slow),
        pytest.param(jax.nn.relu, None, tira.TaylorModel(2), marks=slow),
        pytest.param(jnp.tanh, 0.25, tira.TaylorModel(2), marks=slow),
    ],
)
@pytest.mark.slow
def test_a_network_that_stabilises_gives_boxes_that_shrink(activation, period, method):
    controller = Stabiliser(activation)
    loop = tira.ClosedLoop(pendulum, controller, period=period)
    result = tira.reach(loop, X0, WIND, ts=TS, method=method)
    runs = simulate(pendulum, controller, starts(X0), TS, period and SAMPLES, wind=0.02)
    assert_contains(result.boxes, hull(runs))
    assert looseness(result.boxes[1], hull(runs[1])) < 1.5
    assert (result.box.width < X0.width / 2).all()


@pytest.mark.slow
def test_new_weights_periods_and_horizons_compile_nothing():
    def call(seed, period, scale):
        loop = tira.ClosedLoop(pendulum, controllers[seed], period=period)
        return tira.reach(loop, X0, WIND, ts=scale * TS, method=tira.Zonotope())

    controllers = [Stabiliser(seed=0), Stabiliser(seed=1)]
    first = call(0, 0.25, 1)
    with nothing_compiled():
        second = call(1, 0.1, 1.5)
    assert (first.box.lower != second.box.lower).all()


def lag(t, x, p, u):
    return u - x


def step_down(t, x):
    return jnp.where(t < 0.5, 1, 0.5) * jnp.ones_like(x)


EVERY_METHOD = [
    tira.Zonotope(),
    tira.Embedding(),
    tira.TaylorModel(1),
    *(
        pytest.param(method, marks=slow)
        for method in (
            None,
            tira.MixedMonotone(),
            tira.Monotone(),
            tira.GrowthBound(),
            tira.SampledData(),
            tira.QuasiMonteCarlo(2),
            tira.FirstApplicable(),
            tira.MonteCarlo(key=0),
        )
    ),
]


@pytest.mark.parametrize("method", EVERY_METHOD)
def test_a_held_control_steps_at_its_sample(method):
    loop = tira.ClosedLoop(lag, step_down, times=[-1, 0, 1, 7])
    result = tira.reach(loop, [0.0], ts=[1, 2], method=method)
    at_one = 1 - np.exp(-1)
    assert_same(result.boxes, [[[at_one], [0.5 + (at_one - 0.5) / np.e]]] * 2, 1e-8)


def test_no_equal_step_crosses_a_sample():
    loop = tira.ClosedLoop(lambda t, x, p, u: u, lambda x: -x, period=0.3)
    result = tira.reach(
        loop, Interval([1.0], [2.0]), t1=1.0, method=tira.Zonotope(),
        integrator=tira.Integrator(steps=2),
    )  # fmt: skip
    assert_same(result.box, np.array([[1], [2]]) * 0.7**3 * 0.9, 1e-12)


@pytest.mark.parametrize("period", [pytest.param(None, marks=slow), 2])
def test_a_discrete_plant_under_linear_feedback_is_exact(period):
    a, b, gain = np.array([[1, 0.2], [0.3, 1]]), np.array([0, 0.2]), np.array([-4, -3.0])
    plant = tira.DiscreteSystem(lambda t, x, p, u: a @ x + b * u)
    result = tira.reach(
        tira.ClosedLoop(plant, lambda x: gain @ x, period=period), X0, t1=9, method=tira.Zonotope()
    )
    x = starts(X0)
    for t in range(9):
        if t % (period or 1) == 0:
            u = x @ gain
        x = x @ a.T + b * u[:, None]
    assert_same(result.box, hull(x), 1e-12)


@slow
def test_a_controller_may_choose_a_mode():
    def plant(t, x, p, u):
        return jnp.array([1.0, -2.0])[u] * jnp.ones(1)

    loop = tira.ClosedLoop(plant, lambda x: (x[0] > 1).astype(int), period=0.5)
    result = tira.reach(loop, Interval([[0.1], [0.9]], [[0.2], [1.1]]), t1=1.5)
    assert_same(result.box[0], [[0.1], [0.2]])
    assert_contains(result.box[1], [[0.9], [1.1]])


@slow
def test_a_large_batch_keeps_the_link_to_the_control():
    controller, grid = Stabiliser(), tira.Grid(X0, 20)
    result = tira.reach(tira.ClosedLoop(pendulum, controller, period=0.25), grid, t1=4.0)
    ends = simulate(pendulum, controller, np.asarray(grid.cells().center), [4.0], SAMPLES)[0]
    assert result.method == "Expansion"
    assert_contains(result.box, [ends, ends])
    assert (result.box.width < 0.002).all()


@slow
@pytest.mark.parametrize("method", [None, tira.TaylorModel(2)])
def test_a_tube_holds_between_samples(method):
    controller, ts = Stabiliser(), np.array([0, 0.4, 1, 2])
    result = tira.tube(tira.ClosedLoop(pendulum, controller, period=0.25), X0, ts=ts, method=method)
    times = np.linspace(0, 2, 41)
    runs = simulate(pendulum, controller, starts(X0), times, SAMPLES[:8])
    for k, box in enumerate(result.boxes):
        inside = hull(runs[(ts[k] <= times) & (times <= ts[k + 1])].reshape(-1, 2))
        assert_contains(box, inside)
        assert looseness(box, inside) < 2


def above(level, t, x):
    return x[1] - level


@slow
def test_verify_proves_and_refutes():
    controller = Stabiliser()
    loop = tira.ClosedLoop(pendulum, controller, period=0.25)
    times = np.linspace(0, 2, 81)
    lowest = simulate(pendulum, controller, starts(X0), times, SAMPLES[:8])[..., 1].min()

    def verdict(level):
        margin = jax.tree_util.Partial(above, level)
        return tira.verify(loop, X0, t1=2.0, margin=margin, progress=False)

    assert verdict(lowest - 0.02).verdict is tira.Verdict.SAFE
    found = verdict(lowest + 0.02).counterexample
    run = simulate(
        pendulum, controller, np.array([found.x0]), [found.t], SAMPLES[found.t > SAMPLES]
    )
    np.testing.assert_allclose(run[0, 0], found.x, atol=1e-6)
    assert found.x[1] < lowest + 0.02


@slow
def test_refine_converges():
    controller = Stabiliser()
    found = tira.refine(
        tira.ClosedLoop(pendulum, controller, period=0.25), X0, t1=2, progress=False
    )
    assert found.converged
    assert_contains(found.outer, hull(simulate(pendulum, controller, starts(X0), [2], SAMPLES)[0]))


@slow
def test_a_sweep_tells_controllers_apart(tmp_path):
    def sweep(gain, period):
        loop = tira.ClosedLoop(lag, lambda x: gain * x, period=period)
        grid = tira.Grid(Interval([1.0], [2.0]), 4)
        return tira.sweep(loop, grid, t1=1.0, out=tmp_path, method=tira.Zonotope(), progress=False)

    np.testing.assert_allclose(sweep(0.5, 1).box.upper[-1], 1 + 1 / np.e)
    for other in ((0.25, 1), (0.5, 0.5)):
        with pytest.raises(Exception, match="different problem"):
            sweep(*other)


HELD = tira.ClosedLoop(lag, jnp.negative, period=0.5)
GIVEN = tira.SampledData(tira.GivenSensitivity(Interval(np.zeros((2, 2)), np.ones((2, 2))), None))
MISTAKES = {
    "positive time": lambda: tira.ClosedLoop(lag, jnp.negative, period=0),
    "whole number": lambda: tira.ClosedLoop(tira.DiscreteSystem(lag), jnp.negative, period=0.5),
    "not both": lambda: tira.ClosedLoop(lag, jnp.negative, period=1, times=[1]),
    "must increase": lambda: tira.ClosedLoop(lag, jnp.negative, times=[2, 1]),
    "load_onnx": lambda: tira.ClosedLoop(lag, "net.onnx"),
    "plain system": lambda: tira.ClosedLoop(HELD, jnp.negative),
    "is a system already": lambda: tira.ClosedLoop(
        tira.ContinuousSystem(lag), jnp.negative, constant_input=True
    ),
    r"f\(t, x, p, u\)": lambda: tira.reach(
        tira.ClosedLoop(lambda t, x, p: x, jnp.negative), [1.0], t1=1
    ),
    "beyond the end of x": lambda: tira.reach(
        tira.ClosedLoop(lag, lambda x: x[1], period=1), [1.0], t1=1
    ),
    "switches": lambda: tira.sensitivity(HELD, [1.0], None, t0=0, t1=1),
    "holds at all times": lambda: tira.jacobian_bounds(HELD, 0, [1.0]),
    "not a ClosedLoop": lambda: tira.abstract(
        HELD, tira.Grid(Interval([0], [1]), 2), [[0.0]], period=1
    ),
    "on each stretch": lambda: tira.reach(HELD, [1.0], t1=1, method=GIVEN),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_mistakes_are_named(message):
    with pytest.raises((ValueError, TypeError, tira.NotApplicableError), match=message):
        MISTAKES[message]()


@pytest.mark.parametrize("period", [None, 0.1])
def test_an_index_beyond_the_control_is_refused(period):
    loop = tira.ClosedLoop(lambda t, x, p, u: x * u[1], lambda x: x[:1], period=period)
    with pytest.raises(ValueError, match="beyond the end of u"):
        tira.reach(loop, X0, t1=1)


@pytest.mark.parametrize(
    "method",
    [
        tira.Monotone(),
        *(
            pytest.param(method(), marks=slow)
            for method in (tira.SampledData, tira.GrowthBound, tira.MixedMonotone, tira.Embedding)
        ),
    ],
    ids=lambda method: method.name,
)
@pytest.mark.slow
def test_a_domain_does_not_hold_a_state_under_the_control_of_another(method):
    # From [0, 1], x[0] goes to 1 along a line. Under the control for 0, it would go from 1 to 2.
    loop = tira.ClosedLoop(
        lambda t, x, p, u: [u[0], x[0] - 10 * jax.nn.relu(x[0] - 1.1)],
        lambda x: 1 - x[:1],
        period=1,
        domain=Interval([0, -np.inf], [1.05, np.inf]),
    )
    result = tira.reach(loop, Interval([0, 0], [1, 0]), t1=1, method=method, throw=False)
    if method.name == "Monotone" and not result.ok:
        assert result.status == tira.Status.NOT_APPLICABLE
    else:
        assert_contains(result.box, [[1, 0.5], [1, 1]])
