"""`TaylorModel` against closed forms to 50 digits, with no tolerance."""

import itertools

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import tira_jax as tira
from tests.arithmetic.accuracy import optimising
from tests.compiles import nothing_compiled
from tira_jax import ContinuousSystem, DiscreteSystem, Interval, Status, TaylorModel, models
from tira_jax.integrator import DEFAULT_INTEGRATOR
from tira_jax.posing import pose

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def _precise():
    with mp.workdps(50), optimising():
        yield


def reach(system, x0, p=None, order=None, **options):
    system = system if hasattr(system, "f") else ContinuousSystem(system)
    return tira.reach(system, x0, p, method=TaylorModel(order), throw=False, **options)


def assert_holds(box, states, looseness=None, width=None):
    """The box holds `states`, and is no wider than `looseness` times their hull, or `width`."""
    for k, values in enumerate(zip(*states, strict=True)):
        lower, upper = float(box.lower[k]), float(box.upper[k])
        assert lower <= min(values) and max(values) <= upper
        assert upper - lower <= (width or looseness * (max(values) - min(values)))


def corners(box):
    ends = zip(box.lower.tolist(), box.upper.tolist(), strict=True)
    return [list(map(mp.mpf, corner)) for corner in itertools.product(*ends)]


def oscillator(t, x, p):
    return jnp.array([x[1], -x[0]])


def rotated(x, t):
    return x[0] * mp.cos(t) + x[1] * mp.sin(t), x[1] * mp.cos(t) - x[0] * mp.sin(t)


def square(t, x, p):
    return x**2


def test_oscillator_from_a_point():
    assert_holds(reach(oscillator, [1.0, 0.0], t1=10).box, [rotated((1, 0), 10)], width=1e-9)


@pytest.mark.parametrize("scale", [1, 1e-100, 1e200])
def test_oscillator_from_a_box_and_nothing_is_compiled_for_new_numbers(scale):
    reach(oscillator, Interval([1, 2], [3, 4]), t1=1)
    x0 = Interval(np.zeros(2), np.full(2, float(scale)))
    with nothing_compiled():
        result = reach(oscillator, x0, t1=10)
    assert_holds(result.box, [rotated(x, 10) for x in corners(x0)], looseness=1.001)


@pytest.mark.parametrize(("t0", "t1"), [(3, 3), (1e12, 1e12 + 2), (-0.1, 1e-300)])
def test_odd_spans_of_time(t0, t1):
    result = reach(oscillator, [1.0, 0.0], t0=t0, t1=t1)
    assert_holds(result.box, [rotated((1, 0), mp.mpf(t1) - t0)], width=1e-9)


def test_the_origin_stays_there():
    assert_holds(reach(oscillator, [0.0, 0.0], t1=10).box, [(0, 0)], width=1e-200)


def test_float32_with_output_times():
    ts = [0, 0.5, 0.5, 10]
    result = reach(oscillator, np.float32([1, 0]), ts=ts)
    assert result.box.dtype == np.float32
    for box, t in zip(result.boxes, ts, strict=True):
        assert_holds(box, [rotated((1, 0), t)], width=2e-3)


def test_spans_hold_the_extremes_between_their_ends():
    ts, system = [1.0, 2.0, 4.0], ContinuousSystem(oscillator)
    problem = pose(system, [1.0, 0.0], None, 0, None, (), DEFAULT_INTEGRATOR, ts)[0]
    boxes, status, *_ = jax.jit(TaylorModel(2).solve)(problem.asking(throughout=True))
    assert not status.any()
    for box, times in zip(boxes, [(0, 1), (1, mp.pi / 2, 2), (2, mp.pi, 4)], strict=False):
        assert_holds(box, [rotated((1, 0), t) for t in times], looseness=1.05)


def test_a_finite_escape_fails_alone_and_says_how_far_the_proof_got():
    result = reach(square, np.array([[0.1], [2.0]]), t1=1)
    assert result.status.tolist() == [Status.OK, Status.DIVERGED]
    assert_holds(result.box[0], [[1 / (1 / mp.mpf(0.1) - 1)]], width=1e-10)
    assert np.isinf(result.box[1].width).all()
    assert 0.4999 < result.details["proved_until"][1] < 0.5


@slow
def test_too_few_steps():
    method = TaylorModel(1, max_steps=3)
    result = tira.reach(ContinuousSystem(square), [-1.0], t1=50, method=method, throw=False)
    assert result.status == Status.MAX_STEPS
    assert 0 < result.details["proved_until"] < 50


@pytest.mark.slow
def test_leaving_the_domain():
    result = reach(lambda t, x, p: -jnp.sqrt(x) + p, [0.01], Interval([-1], [0]), t1=1)
    assert result.status == Status.OUT_OF_DOMAIN


@slow
@pytest.mark.parametrize("g", [jnp.log, jnp.sqrt])
def test_a_part_of_the_set_leaves_the_domain(g):
    def f(t, x, p):
        return jnp.array([-1, g(x[0])])

    x0 = Interval([1, 0], [2, 0])
    assert reach(f, x0, t1=0.9).ok
    result = reach(f, x0, t1=1.5)
    assert result.status == Status.OUT_OF_DOMAIN
    assert 0.99 < result.details["proved_until"] < 1.4


def _switching(t, x, p):
    return jnp.array([x[1], p[0] - x[0]])


def test_an_input_that_switches():
    # Pushing in the direction of motion for one period takes each state to 4.
    result = reach(_switching, [0.0, 0.0], Interval([-1], [1]), t1=2 * np.pi + 1e-9)
    assert_holds(result.box, [(-4, -4), (4, 4)], looseness=1.3)


def _mass(t, x, p):
    return jnp.linalg.solve(jnp.array([[1 + x[0] ** 2, 0], [1, 1]]), jnp.array([1 + x[0] ** 2, 0]))


def _table(t, x, p):
    return jnp.interp(x, jnp.linspace(0, 3, 4), jnp.array([0.0, -1, -2, -5]))


def _network(t, x, p):
    hidden = jax.nn.relu(np.outer(np.tile([1, -1], 32), [1.0, 0]) @ x)
    return np.outer([-1.0, 1], np.tile([1, -1], 32) / 32) @ hidden


def _loop(t, x, p):
    return -jax.lax.fori_loop(0, 512, lambda _, y: y + x / 512, 0 * x)


def _guarded(t, x, p):
    return jnp.where(x > 0.5, 1 / x, 2.0)


def _guarded_solution(x):
    return [mp.sqrt(max(x, 0.5) ** 2 + 2 - max(0.5 - x, 0))]


def _logistic(x):
    return x * mp.e / (1 - x + x * mp.e)


def _turned(x):
    return 2 * mp.atan(mp.tan(x / 2) * mp.e)


def _pulse(t, x, p):
    return jnp.where((t > 0.5) & (t < 0.5 + 2**-10), 1024.0, 0.0) + 0 * x


e = mp.e
FLOWS = {
    "logistic": (lambda t, x, p: x * (1 - x), [0.5], [0.6], lambda x: [_logistic(x)], 1.01),
    "kink": (lambda t, x, p: jnp.abs(x), [-1], [1], lambda x: [x * e ** mp.sign(x)], 2),
    "jump": (lambda t, x, p: jnp.where(x > 0.5, 2.0, 1), [0], [0.1], lambda x: [1.5 + 2 * x], 1.1),
    "pulse": (_pulse, [0], [0.1], lambda x: [x + 1], 1.2),
}  # fmt: skip
MORE_FLOWS = {
    "sine": (lambda t, x, p: jnp.sin(x), [1], [1.1], lambda x: [_turned(x)], 1.01),
    "exp": (lambda t, x, p: jnp.exp(-x), [0], [0.2], lambda x: [mp.log(1 + e**x)], 1.01),
    "root": (lambda t, x, p: -jnp.sqrt(x), [1], [1.2], lambda x: [(x**0.5 - 0.5) ** 2], 1.01),
    "quotient": (lambda t, x, p: 1 / x, [1], [1.2], lambda x: [(x**2 + 2) ** 0.5], 1.02),
    "time": (lambda t, x, p: jnp.cos(t) * x, [1], [2], lambda x: [x * e ** mp.sin(1)], 1.01),
    "clip": (lambda t, x, p: -jnp.clip(x, 0, jnp.inf), [1], [2], lambda x: [x / e], 1.01),
    "guard": (_guarded, [-0.25], [0.75], _guarded_solution, 8),
    "table": (_table, [1], [1.5], lambda x: [x / e], 1.01),
    "loop": (_loop, [1], [2], lambda x: [x / e], 1.01),
    "mass": (_mass, [0, 0], [0.1, 0.1], lambda x, y: [x + 1, y - 1], 1.01),
    "network": (_network, [1, 0], [2, 1], lambda x, y: [x / e, y + x - x / e], 1.01),
}  # fmt: skip


@pytest.mark.parametrize("name", [*FLOWS, *(pytest.param(k, marks=slow) for k in MORE_FLOWS)])
def test_closed_forms_from_a_box_and_from_a_point(name):
    f, lower, upper, solution, looseness = (FLOWS | MORE_FLOWS)[name]
    x0 = Interval(lower, upper)
    assert_holds(reach(f, x0, t1=1).box, [solution(*x) for x in corners(x0)], looseness)
    width = 1e-3 if name in ("jump", "pulse") else 1e-8
    assert_holds(reach(f, x0.upper, t1=1).box, [solution(*corners(x0)[-1])], width=width)


def test_a_constant_input_is_a_variable():
    system = ContinuousSystem(lambda t, x, p: -p * x, constant_input=True)
    result = reach(system, Interval([1], [2]), Interval([1], [1.25]), order=4, t1=1)
    assert_holds(result.box, [[e**-1.25], [2 / e]], looseness=1.01)


def test_a_map_whose_input_changes_at_each_step():
    system = DiscreteSystem(lambda t, x, p: -x / 3 + t + p)
    result = reach(system, Interval([0], [1]), Interval([0], [1]), ts=[0, 1, 3])
    states = [[mp.mpf(0)], [mp.mpf(1)]]
    assert_holds(result.boxes[0], states, looseness=1.001)
    for t in range(3):
        states = [[-x / 3 + t + p] for (x,) in states for p in (0, 1)]
    assert_holds(result.box, states, looseness=1.001)


@slow
def test_the_henon_map_from_a_point():
    def henon(t, x, p):
        return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]

    x = [mp.mpf(0), mp.mpf(0)]
    for t in range(40):
        x = henon(t, x, None)
    assert_holds(reach(DiscreteSystem(henon), [0.0, 0.0], t1=40).box, [x], width=1e-5)


@slow
def test_more_states_than_are_taken_one_by_one():
    x0 = Interval(np.ones(40), np.full(40, 2))
    result = reach(lambda t, x, p: jnp.roll(x, 1) - 2 * x, x0, t1=1)
    assert_holds(result.box, [[1 / e] * 40, [2 / e] * 40], looseness=1.01)


@slow
def test_van_der_pol():
    box = models.van_der_pol().reach(method=TaylorModel()).box
    assert_holds(box, [(1.799979, 0.847975), (1.904170, 1.283936)], looseness=2)


@slow
@pytest.mark.parametrize(
    ("radius", "hull"),
    [(0.01, (2.682036, 2.684551)), (0.05, (2.677326, 2.689948)), (0.1, (2.672002, 2.697505))],
)
def test_laub_loomis(radius, hull):
    box = models.laub_loomis(radius).reach(method=TaylorModel()).box
    assert_holds(box[3:4], [hull[:1], hull[1:]], looseness=1.3)


def _upper(v):
    """For `x' = -k x**2` from `[1, b]` it is `b / (1 + k b t)`."""
    b, k, t = v
    x0 = Interval(jnp.ones(1), b[None])
    return reach(lambda t, x, p, k: -k * x**2, x0, args=(k,), order=2, t1=t).box.upper[0]


@slow
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_gradients(derivative):
    b, k, t = v = np.array([1.05, 0.5, 2.0])
    exact = np.array([1, -b * b * t, -b * b * k]) / (1 + k * b * t) ** 2
    np.testing.assert_allclose(jax.jit(derivative(_upper))(v), exact, rtol=0.01)


@slow
def test_gradients_through_functions_under_vmap_beside_a_failure():
    def upper(b):
        x0 = Interval(b[None] - 0.01, b[None])
        return reach(lambda t, x, p: jnp.exp(x), x0, t1=1).box.upper[0]

    slopes = jax.jit(jax.vmap(jax.grad(upper)))(np.array([-1.0, 1.0]))
    np.testing.assert_allclose(slopes, [np.e / (np.e - 1), 0], rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("derivative", [jax.grad, pytest.param(jax.jacfwd, marks=slow)])
def test_the_gradient_follows_the_error_and_is_finite_at_zero(derivative):
    system = DiscreteSystem(lambda t, x, p: jnp.maximum(x, 0) / 2 + p)

    def upper(r):
        return reach(system, [0.0], Interval(0 * r[None], r[None]), order=1, t1=2).box.upper[0]

    slope = jax.jit(derivative(upper))
    assert slope(1.0) == pytest.approx(1.5, rel=0.01)
    assert np.isfinite(slope(0.0))
