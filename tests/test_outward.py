"""A box covers its integration error, and motion that floats cannot hold."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tira_jax as tira
from tests.cases import bounds
from tira_jax import Integrator, Interval, Status

slow = pytest.mark.slow
EMBEDDING = tira.Embedding()


def single(lower, upper):
    return Interval(np.float32(lower), np.float32(upper))


def assert_holds(box, truth, slack):
    box, truth = bounds(box), bounds(truth)
    assert (box[0] <= truth[0]).all() and (box[1] >= truth[1]).all(), f"{box} misses {truth}"
    assert np.abs(box - truth).max() <= slack, f"{box} is far from {truth}"


def methods(*others):
    return pytest.mark.parametrize(
        "method", [EMBEDDING, *(pytest.param(m, marks=slow) for m in others)], ids=str
    )


LOGISTIC = tira.ContinuousSystem(lambda t, x, p: (1 + t) * x * (1 - x))


@methods(
    tira.MixedMonotone(),
    tira.Monotone(),
    tira.SampledData(),
    tira.GrowthBound(),
    tira.Zonotope(),
    None,
)
@pytest.mark.parametrize("rtol", [pytest.param(1e-9, marks=slow), 1e-4])
def test_exact_ends_are_inside_at_any_tolerance(method, rtol):
    ts = np.linspace(0.25, 4, 16)
    for ends in ([1e-3, 1e-3], [1e-3, 1e-3 + 1e-9], [0.9, 0.9], [3, 3 + 1e-6]):
        x0, integrator = np.array(ends, float)[:, None], Integrator(rtol=rtol)
        result = tira.reach(LOGISTIC, Interval(*x0), ts=ts, method=method, integrator=integrator)
        truth = 1 / (1 + (1 / x0 - 1) * np.exp(-ts - ts**2 / 2))
        assert_holds(result.boxes, truth[..., None], 200 * rtol)


@methods(tira.SampledData(), tira.GrowthBound())
def test_a_point_does_not_wrap_and_its_error_grows_with_the_chaos(method):
    def lorenz(t, x, p):
        return [10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]]

    x0, system = [-5.0, -7, 20], tira.ContinuousSystem(lorenz)
    end = solve_ivp(lorenz, (0, 12), x0, "DOP853", args=(0,), rtol=1e-13, atol=1e-13).y[:, -1]
    result = tira.reach(system, x0, t1=12, method=method, throw=False)
    assert result.ok or isinstance(method, tira.SampledData)
    assert_holds(result.box, [end, end], 0.05 if result.ok else np.inf)


def test_a_bound_that_rests_stays_exact():
    box = tira.reach(
        LOGISTIC, Interval([0], [1]), ts=np.linspace(0.25, 4, 16), method=EMBEDDING
    ).box
    assert bounds(box).tolist() == [[0], [1]]


class Claiming(tira.AbstractMethod):
    box: Interval

    def propagate(self, problem):
        return self.box


def test_boxes_that_do_not_meet_are_a_failure():
    system = tira.DiscreteSystem(lambda t, x, p: x)
    x0 = Interval([1, 1e-9], [2, 2e-9])
    method = tira.Intersection([EMBEDDING, Claiming(Interval([1, 2.1e-9], [2, 3e-9]))])
    result = tira.reach(system, x0, method=method, throw=False)
    assert result.status == Status.INCONSISTENT and np.isinf(bounds(result.box)).all()
    with pytest.raises(tira.ReachError, match="do not meet"):
        tira.reach(system, x0, method=method)
    nested = tira.Intersection([EMBEDDING, method])
    assert tira.reach(system, x0, method=nested, throw=False).status == Status.INCONSISTENT


@methods(tira.Zonotope(), tira.MixedMonotone(), None)
def test_a_slow_drift_between_samples(method):
    loop = tira.ClosedLoop(lambda t, x, p, u: u + p, lambda x: 0 * x + 0.01, period=1e-3)
    box = tira.reach(
        loop, single([300], [300.1]), single([-1e-3], [1e-3]), t1=20, method=method
    ).box
    assert_holds(box, [[300.18], [300.32]], 1.5)


@methods(tira.GrowthBound(), tira.SampledData(), tira.Zonotope())
@pytest.mark.parametrize("solver", [None, pytest.param(diffrax.ImplicitEuler(), marks=slow)])
def test_a_slow_drift_in_equal_steps(method, solver):
    system, integrator = (
        tira.ContinuousSystem(lambda t, x, p: [0.01]),
        Integrator(solver, steps=2000),
    )
    box = tira.reach(system, single([300], [301]), t1=2, method=method, integrator=integrator).box
    assert_holds(box, [[300.02], [301.02]], 0.05)


@methods(tira.MixedMonotone(), tira.QuasiMonteCarlo(2), tira.Zonotope(), None)
def test_a_slow_drift_of_a_map(method):
    system = tira.DiscreteSystem(lambda t, x, p: [x[0] + 1e-5, x[1] + 1])
    box = tira.reach(system, single([300, 9000], [301, 9000]), t1=10000, method=method).box
    assert_holds(box[:1], [[300.1], [301.1]], 0.6)
    # A proof does not know that these sums are exact.
    assert_holds(box[1:], [[19000], [19000]], 0 if method else 20)


@pytest.mark.parametrize(
    "system",
    [
        tira.ContinuousSystem(lambda t, x, p, u: -0.001 * u),
        pytest.param(tira.ContinuousSystem(lambda t, x, p, u: -u * x / 3e5), marks=slow),
        pytest.param(tira.ContinuousSystem(lambda t, x, p, u: u * x**2 / 1e8), marks=slow),
        tira.DiscreteSystem(lambda t, x, p, u: x - 1e-5 * u),
    ],
)
def test_a_slow_drift_leaves_the_grid(system):
    grid = tira.Grid(single([290], [300]), 100)
    model = tira.abstract(system, grid, [1.0, 2.0], period=1 if system.discrete else 0.01)
    assert not tira.solve_safety(model, np.ones(100, bool)).winning.any()


CLOCK = tira.ContinuousSystem(lambda t, x, p: [1])


@methods(tira.TaylorModel(), None)
def test_a_minute_lasts_a_minute_long_after_the_epoch(method):
    t0 = 1_700_000_000
    result = tira.reach(CLOCK, single([0], [0]), t0=t0, ts=[t0 + 0.5, t0 + 60], method=method)
    assert_holds(result.boxes, [[[0.5], [60]]] * 2, 1e-3)


@methods(tira.TaylorModel())
def test_a_system_that_reads_a_late_time(method):
    system, x0 = tira.ContinuousSystem(lambda t, x, p: [t]), single([0], [1])
    box = tira.reach(system, x0, t0=1000, t1=1000.1, method=method).box
    np.testing.assert_allclose(bounds(box), [[100.005], [101.005]], rtol=1e-4)
    with pytest.raises(ValueError, match="too coarse.*float64"):
        tira.reach(system, x0, t0=1_700_000_000, t1=1_700_000_060, method=method)


@slow
def test_verify_speaks_of_the_users_times():
    t0, x0 = 1_700_000_000, single([0], [0.1])
    options = dict(t0=t0, t1=t0 + 60, margin=lambda t, x: 50 - x[0], progress=False)
    assert tira.verify(CLOCK, x0, **options).counterexample.t == t0 + 60
    assert tira.verify(CLOCK, x0, during=(t0, t0 + 40), **options).verdict is tira.Verdict.SAFE


def test_times_beyond_the_dtype_are_refused():
    x0, counter = single([0], [0]), tira.DiscreteSystem(lambda t, x, p: x + 1)
    with jax.enable_x64(False):
        for t0, t1 in [(0, 2**32 + 3), (2**32, 2**32 + 3), (0, 10**30)]:
            with pytest.raises(ValueError, match="times in int32 go up to"):
                tira.reach(counter, x0, t0=t0, t1=t1)
    with pytest.raises(ValueError, match="times in float32 go up to"):
        tira.reach(CLOCK, x0, t1=1e39)
    with pytest.raises(ValueError, match="too short for float32"):
        tira.reach(CLOCK, x0, t1=1e-50)


def test_a_failed_map_is_not_stepped_on():
    def halved(t, x, p):
        return 3 * jax.lax.while_loop(lambda y: y > 1, lambda y: y / 2, x[0])

    system, x0 = tira.DiscreteSystem(halved), Interval([0.9], [1.1])
    result = tira.reach(system, x0, t1=2, method=tira.MixedMonotone(), throw=False)
    assert result.status == Status.NOT_APPLICABLE


def forced(t, x, p):
    return jnp.cos(t) * x * (1 - x)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.LeapfrogMidpoint(),
        diffrax.HalfSolver(diffrax.Tsit5()),
        pytest.param(diffrax.ReversibleHeun(), marks=slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_other_solvers_give_what_diffrax_gives(solver):
    term, x0 = diffrax.ODETerm(forced), jnp.array([0.2, 0.3])
    theirs = diffrax.diffeqsolve(term, solver, 0.5, 2.5, 0.25, x0).ys[0]
    options = dict(t0=0.5, t1=2.5, method=EMBEDDING, integrator=Integrator(solver, steps=8))
    box = tira.reach(tira.ContinuousSystem(forced), Interval(*x0[:, None]), **options).box
    np.testing.assert_allclose(bounds(box)[:, 0], theirs, rtol=1e-13)


def test_a_solver_with_a_memory_is_refused_where_every_step_starts_anew():
    options = dict(t1=1, integrator=Integrator(diffrax.LeapfrogMidpoint(), steps=8))
    with pytest.raises(tira.NotApplicableError, match="one-step solver"):
        tira.reach(LOGISTIC, [0.2], method=tira.Zonotope(), **options)
    with pytest.raises(tira.NotApplicableError, match="one-step solver"):
        kicked = tira.ImpulsiveSystem(LOGISTIC, lambda t, x, p: x / 2, period=0.5)
        tira.reach(kicked, [0.2], method=EMBEDDING, **options)


@pytest.mark.parametrize(
    "f",
    [
        lambda t, x, p: x * (1 - 1e-8 * p),
        pytest.param(lambda t, x, p: x * jnp.exp(-1e-8 * p), marks=slow),
        pytest.param(
            lambda t, x, p: jax.lax.fori_loop(0, 1000, lambda _, y: y - 3e-9 * p, x), marks=slow
        ),
    ],
)
def test_a_drift_in_a_factor_or_in_a_loop(f):
    for x0 in (single([300], [300]), single([300], [301])):
        box = tira.reach(tira.DiscreteSystem(f), x0, [1.0], t1=100, method=EMBEDDING).box
        assert_holds(box, bounds(x0) - 3e-4, 5)


def test_a_map_that_settles_from_a_point_does_not_wrap():
    system = tira.DiscreteSystem(lambda t, x, p: x + 0.1 * jnp.array([x[1], 1 - x[0] - x[1]]))
    assert_holds(tira.reach(system, [0, 0], t1=2000, method=EMBEDDING).box, [[1, 0]] * 2, 1e-13)


def test_nor_does_a_point_wrap_between_jumps():
    system = tira.ImpulsiveSystem(lambda t, x, p: [x[1], -x[0]], lambda t, x, p: 0.99 * x, period=1)
    end = 0.99**50 * np.array([np.cos(50), -np.sin(50)])
    assert_holds(tira.reach(system, [1, 0], t1=50, method=EMBEDDING).box, [end, end], 1e-5)


def test_boxes_of_equal_steps_that_nearly_meet_give_their_hull():
    method = tira.Intersection([EMBEDDING, Claiming(Interval([1.001], [1.002]))])
    box = tira.reach(CLOCK, [0.0], t1=1, method=method, integrator=Integrator(steps=1)).box
    np.testing.assert_allclose(bounds(box), [[1], [1.002]])
