import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import tira_jax as tira
from benchmarks import hard
from tests.cases import assert_contains, bounds, looseness
from tests.linear import exact
from tira_jax import ContinuousSystem, Interval, LinearSystem, Status

slow = pytest.mark.slow
ROTATION, PUSH = np.array([[-0.1, 1], [-1, -0.1]]), np.array([[0.0], [1]])
BOX, INPUT = Interval([0.9, -0.1], [1.1, 0.1]), Interval([-0.1], [0.3])


def assert_tight(box, hull, tolerance=1e-11, most=1.01):
    assert_contains(box, hull, tolerance)
    assert looseness(box, hull) < most


def assert_by_supports(result):
    assert result.method == "SupportFunction" and result.guarantee is tira.Guarantee.VALIDATED


@st.composite
def random_problems(draw):
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    kind = draw(st.sampled_from(["stable", "unstable", "defective", "badly scaled"]))
    a, b = random.normal(size=(3, 3)), random.normal(size=(3, 2))
    a += np.eye(3) * ((1 if kind == "unstable" else -0.3) - np.linalg.eigvals(a).real.max())
    if kind == "defective":
        basis = random.normal(size=(3, 3)) + 2 * np.eye(3)
        a = basis @ (random.normal() * np.eye(3) + np.eye(3, k=1)) @ np.linalg.inv(basis)
    units = 10.0 ** random.integers(-12, 12, 3) if kind == "badly scaled" else np.ones(3)
    time = 10.0 ** random.integers(-6, 6) if kind == "badly scaled" else 1
    x0, p = np.sort(random.normal(size=(2, 3)), 0) * units, np.sort(random.normal(size=(2, 2)), 0)
    a, b = a * units[:, None] / units / time, b * units[:, None] / time
    return a, b, Interval(*x0), Interval(*p), random.uniform(0.1, 6) * time


@settings(max_examples=24)
@given(random_problems())
def test_random_systems_against_mpmath(problem):
    a, b, x0, p, t1 = problem
    result = tira.reach(LinearSystem(a, b), x0, p, t1=t1)
    assert_by_supports(result)
    assert_tight(
        result.box, exact.hull(exact.flow(a, b, t1, 1000, exact.precise_expm), x0, p), most=1.003
    )


@settings(max_examples=24)
@given(random_problems())
def test_constant_inputs_are_exact(problem):
    a, b, x0, p, t1 = problem
    ts = np.array([0.3, 0.77]) * t1
    boxes = tira.reach(LinearSystem(a, b, constant_input=True), x0, p, t1=t1, ts=ts).boxes
    for box, t in zip(boxes, ts, strict=True):
        hull = exact.hull(exact.flow(a, b, t, 1, exact.precise_expm), x0, p)
        assert_tight(box, hull, 1e-14, 1 + 1e-8)


@settings(max_examples=6)
@given(random_problems())
def test_random_tubes(problem):
    a, b, x0, p, t1 = problem
    box = tira.tube(LinearSystem(a, b), x0, p, ts=[0, t1]).box
    assert_tight(box, exact.swept(exact.flow(a, b, t1, 150, exact.precise_expm), x0, p))


def test_a_peak_between_the_steps():
    """With so loose a tolerance, the steps are too long to meet the peak of 1."""
    system, loose = LinearSystem([[0, 700.0], [-700, 0]]), tira.SupportFunction(rtol=0.5)
    spans = tira.tube(system, [0.0, 1], ts=np.linspace(0, 9, 400), method=loose).boxes
    assert_contains(spans, [np.full((399, 2), -1), np.ones((399, 2))], 0)


def test_the_motor_in_float32():
    with jax.enable_x64(False):
        result = hard.motor(20.0).reach()
    assert_by_supports(result)
    assert_allclose(result.box.width, hard.MOTOR_WIDTHS, rtol=0.003)
    assert (
        result.box.width > np.multiply(hard.MOTOR_WIDTHS, 1 - 1e-5)
    ).all() and result.looseness < 1.01


@slow
def test_the_motor_with_a_small_cubic_term():
    model = hard.motor()
    bent = ContinuousSystem(lambda t, x, p: model.system.f(t, x, p) + 1e-9 * x**3)
    assert_allclose(model.reach(system=bent).box.width, hard.MOTOR_WIDTHS, rtol=0.005)


@slow
def test_a_small_nonlinear_part_is_not_dropped():
    """The term moves the centre by far more than the input does."""
    system = ContinuousSystem(lambda t, x, p: ROTATION @ x + PUSH @ p + 2e-5 * x**2)
    p, start = Interval([-1e-7], [1e-7]), np.array([1.0, 0])
    end = tira.reach(system, start, [0.0], t1=20.0, method=tira.TaylorModel()).box
    assert_contains(tira.reach(system, start, p, t1=20.0).box, end, 0)


@pytest.mark.parametrize("rate", [1e3, 1e9])
def test_stiffness_costs_no_tightness(rate):
    mixing = np.array([[1, 0.5, 0.2], [-0.3, 1, 0.4], [0.1, -0.6, 1]])
    a = mixing @ np.diag([-rate, -(rate**0.5), -1]) @ np.linalg.inv(mixing)
    x0, p, b = Interval(np.zeros(3), np.ones(3)), Interval([-1, 0], [1, 1]), np.eye(3, 2)
    lengths = -np.diff(np.append(np.geomspace(2, 1e-3 / rate, 400), 0))
    modes = [np.diag(np.exp(-np.array([rate, rate**0.5, 1]) * h)) for h in lengths]
    steps = [mixing @ x @ np.linalg.inv(mixing) for x in modes]
    moves = [exact.augmented(x, np.linalg.solve(a, (x - np.eye(3)) @ b)) for x in steps]
    assert_tight(tira.reach(LinearSystem(a, b), x0, p, t1=2.0).box, exact.hull(moves, x0, p), 1e-6)


@pytest.mark.parametrize("plain", [False, pytest.param(True, marks=slow)])
def test_digits_that_float32_drops(plain):
    a, x0 = np.array([[-1e5, 1e5], [1e5, -1e5 - 0.01]]), [[0.9, 0.9], [1.1, 1.1]]
    hull = exact.hull([exact.precise_expm(100 * a)], x0, np.zeros((2, 0)))
    with jax.enable_x64(False):
        system = ContinuousSystem(lambda t, x, p: a @ x) if plain else LinearSystem(a)
        box = tira.reach(system, Interval(*x0), t1=100.0, method=tira.SupportFunction()).box
    assert_tight(box, hull, most=np.inf if plain else 1.001)


def test_each_state_keeps_its_own_digits():
    a, x0 = np.diag([-1.0, -100, 30]), Interval(np.ones(3), np.full(3, 2))
    system = LinearSystem(a, np.zeros((3, 2)), constant_input=True)
    box = tira.reach(system, x0, [0.0, 0], t1=2.0, ts=[1.0, 1.5]).box
    assert_tight(box, np.outer([1, 2], np.exp(2 * np.diag(a))), 1e-13, 1 + 1e-6)


@slow
def test_an_overflow_is_a_status_from_then_on():
    result = tira.reach(LinearSystem([[100.0]]), Interval([1], [2]), ts=[1, 10], throw=False)
    assert result.status == Status.DIVERGED
    assert_tight(result.boxes[0], np.exp(100) * np.array([[1], [2]]))


@pytest.mark.parametrize("steps", [1, 37, 5000])
def test_a_map(steps):
    a = expm(0.05 * ROTATION * [[0.01, 1], [1, 0.01]])
    result = tira.reach(LinearSystem(a, PUSH, discrete=True), BOX, INPUT, t1=steps)
    assert_by_supports(result)
    assert_tight(result.box, exact.hull([exact.augmented(a, PUSH)] * steps, BOX, INPUT), most=1.002)


@slow
def test_the_tube_of_a_long_map():
    a = expm(0.01 * ROTATION)
    box = tira.tube(LinearSystem(a, 0.01 * PUSH, discrete=True), BOX, INPUT, ts=[0, 3000]).box
    assert_tight(box, exact.swept([exact.augmented(a, 0.01 * PUSH)] * 3000, BOX, INPUT, every=9))


SETS = {
    "zonotope": lambda: tira.sets.Zonotope([1.0, 0], [[0.3, 0.1, 0], [0.3, -0.01, 0.02]]),
    "ellipsoid": lambda: tira.sets.Ellipsoid([1.0, 0], [[0.1, 0.09], [0.09, 0.1]]),
    "polytope": lambda: tira.sets.Polytope([[-1.0, 0], [0, -1], [1, 2]], [0, 0, 1.0]),
}


@pytest.mark.parametrize(
    "name", ["ellipsoid", *(pytest.param(x, marks=slow) for x in ("zonotope", "polytope"))]
)
def test_initial_sets_and_the_set_at_the_end(name):
    start, angles = SETS[name](), np.linspace(0, 2 * np.pi, 12, endpoint=False)
    rows = np.column_stack([np.cos(angles), np.sin(angles)])
    result = tira.reach(LinearSystem(ROTATION, PUSH), start, INPUT, t1=7.0)
    pushed = exact.hull(exact.flow(ROTATION, PUSH, 7.0), np.zeros((2, 2)), INPUT, rows=rows)[1]
    furthest = np.asarray(start.support(rows @ expm(7 * ROTATION))) + pushed
    assert (result.set.support(rows) >= furthest - 1e-9).all()
    assert_allclose(result.set.support(rows), furthest, atol=2e-3)
    assert_tight(result.box, [-furthest[[6, 9]], furthest[[0, 3]]], 1e-9)


def test_uncertain_entries_may_vary_in_time():
    a = Interval(ROTATION - [[0, 0.01], [0, 0]], ROTATION + np.array([[0, 0.01], [0.02, 0]]))
    box = tira.reach(LinearSystem(a, PUSH), BOX, INPUT, t1=5.0, method=tira.SupportFunction()).box
    random, boxes = np.random.default_rng(0), []
    for period in (1, 8, 16, 1000) * 3:
        corners = np.repeat(random.integers(2, size=(100, 2, 2)), period, 0)[:100]
        moves = [exact.flow(np.where(x, a.lower, a.upper), PUSH, 0.05, 1)[0] for x in corners]
        boxes.append(exact.hull(moves, BOX, INPUT))
    assert_tight(box, [np.min(boxes, 0)[0], np.max(boxes, 0)[1]], most=1.25)


def test_an_uncertain_rate():
    system, method = LinearSystem(Interval([[-1.1]], [[-0.9]])), tira.SupportFunction()
    box = tira.reach(system, [1.0], t1=3.0, method=method).box
    assert_contains(box, np.exp([[-3.3], [-2.7]]), 0)
    assert box.upper[0] < 1.03 * np.exp(-2.7)


def test_a_grid_shares_one_walk():
    grid = tira.Grid(Interval([-1, -1], [1, 1]), (40, 50))
    result = tira.reach(LinearSystem(ROTATION, PUSH), grid, INPUT, t1=9.0)
    assert_by_supports(result)
    moves, cells = (
        exact.flow(ROTATION, PUSH, 9.0),
        tira.reach(LinearSystem(0 * ROTATION), grid, t1=0).box,
    )
    for k in (0, 777, 1999):
        assert_tight(result.box[k], exact.hull(moves, cells[k], INPUT), 1e-9)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=slow)])
def test_gradients(dtype):
    def top(gain, t1):
        a = jnp.array([[-0.1, 1], [-gain, -0.1]])
        x0, p = (Interval(*bounds(box).astype(dtype)) for box in (BOX, INPUT))
        return tira.reach(LinearSystem(a, PUSH), x0, p, t1=t1).box.upper[0]

    def exactly(gain, t1):
        return exact.hull(exact.flow(np.array([[-0.1, 1], [-gain, -0.1]]), PUSH, t1), BOX, INPUT)[
            1, 0
        ]

    with jax.enable_x64(dtype == "float64"):
        value, slopes = jax.jit(jax.value_and_grad(top, (0, 1)))(1.5, 4.0)
    changes = [exactly(1.5 + a, 4 + b) - exactly(1.5 - a, 4 - b) for a, b in 1e-4 * np.eye(2)]
    assert_allclose(value, exactly(1.5, 4.0), rtol=2e-3)
    assert_allclose(slopes, np.divide(changes, 2e-4), rtol=0.01)


@slow
def test_reverse_mode_by_a_whole_matrix_and_vmap_of_jit():
    a = np.random.default_rng(0).normal(size=(6, 6)) - 2 * np.eye(6)

    def width(a):
        return tira.reach(
            LinearSystem(a), Interval(np.zeros(6), np.ones(6)), t1=1.0
        ).box.width.sum()

    with jax.enable_x64(False):
        slopes, widths = jax.grad(width)(a), jax.vmap(jax.jit(width))(np.stack([a, 2 * a]))
    assert_allclose(
        slopes, jax.grad(lambda a: jnp.abs(jax.scipy.linalg.expm(a)).sum())(a), atol=1e-4
    )
    assert_allclose(widths, [np.abs(expm(k * a)).sum() for k in (1, 2)], rtol=1e-4)


def _mathieu(t):
    return np.array([[0, 1], [-1 - 0.5 * np.cos(2 * t), -0.2]])


def test_coefficients_that_depend_on_time():
    def f(t, x, p):
        return jnp.array(
            [x[1], -(1 + 0.5 * jnp.cos(2 * t)) * x[0] - 0.2 * x[1] + jnp.sin(t) * p[0]]
        )

    times = (np.arange(3000) + 0.5) / 300
    moves = [exact.flow(_mathieu(t), np.sin(t) * PUSH, 1 / 300, 1)[0] for t in times]
    result = tira.tube(ContinuousSystem(f), BOX, INPUT, ts=[0, 10, 10])
    assert_by_supports(result)
    assert_tight(result.boxes[1], exact.hull(moves, BOX, INPUT), 1e-5)
    assert_tight(result.boxes[0], exact.swept(moves, BOX, INPUT, every=30), 1e-5)


@pytest.mark.parametrize("n", [2, pytest.param(30, marks=slow)])
def test_a_sampled_loop(n):
    random = np.random.default_rng(n)
    a, b, gain = (random.normal(size=shape) / n**0.5 for shape in ((n, n), (n, 1), (1, n)))
    a, x0 = 2 * (a - a.T) - 0.3 * np.eye(n), Interval(np.zeros(n), np.ones(n))
    loop = tira.ClosedLoop(LinearSystem(a, b), lambda x: -gain @ x, period=0.25)
    sample = np.eye(n + 2)
    sample[n] = np.append(-gain, [0, 0])
    held = exact.flow(exact.augmented(a, b), np.vstack([b, [0]]), 0.25, 50)
    result = tira.reach(loop, x0, INPUT, t1=5.0)
    assert_by_supports(result)
    assert_tight(result.box, exact.hull([sample, *held] * 20, x0, INPUT))


@slow
def test_a_stiff_impulsive_system():
    a, jump = np.array([[-1e7, 1e7], [0, -1]]), np.array([[0, 0], [0.5, 1]])
    system = tira.ImpulsiveSystem(LinearSystem(a), lambda t, x, p: jump @ x, period=0.3)
    result = tira.reach(system, BOX, t1=1.0)
    assert_by_supports(result)
    whole = exact.precise_expm(0.1 * a) @ np.linalg.matrix_power(
        jump @ exact.precise_expm(0.3 * a), 3
    )
    assert_tight(result.box, exact.hull([whole], BOX, np.zeros((2, 0))))


@slow
def test_a_map_that_depends_on_time():
    system = tira.DiscreteSystem(
        lambda t, x, p: jnp.where(t % 3 == 0, ROTATION, ROTATION.T) @ x + PUSH @ p
    )
    moves = [exact.augmented(ROTATION if t % 3 == 0 else ROTATION.T, PUSH) for t in range(50)]
    result = tira.reach(system, BOX, INPUT, t1=50)
    assert_by_supports(result)
    assert_tight(result.box, exact.hull(moves, BOX, INPUT))


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, p: x * x[::-1],
        lambda t, x, p: jnp.abs(x),
        lambda t, x, p: x * p,
        lambda t, x, p: 1 / x,
        lambda t, x, p: jnp.where(x > 0, x, 2 * x),
        lambda t, x, p: jnp.linalg.solve(jnp.diag(x), jnp.ones(2)),
        lambda t, x, p: x.astype(int) * 1.0,
    ],
)
def test_what_is_not_linear_is_refused(f):
    with pytest.raises(tira.NotApplicableError, match="not affine"):
        tira.reach(ContinuousSystem(f), BOX, INPUT, t1=1.0, method=tira.SupportFunction())


def test_constant_terms_and_a_mass_matrix():
    mass = np.array([[2.0, 1], [0, 3]])

    def f(t, x, p):
        force = jnp.append(x[1] / 4, 1.5) - jnp.pad(x[:1], (1, 0), constant_values=2) + p
        return jnp.linalg.solve(mass, force.at[0].add(1))

    a, b = np.linalg.solve(mass, [[0, 0.25], [-1, 0]]), np.linalg.solve(mass, [[1, -1], [1, 1.5]])
    result = tira.reach(ContinuousSystem(f), BOX, INPUT, t1=8.0)
    assert_by_supports(result)
    assert_tight(result.box, exact.hull(exact.flow(a, b, 8.0), BOX, [[-0.1, 1], [0.3, 1]]))
