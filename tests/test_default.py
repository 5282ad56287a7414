"""With no method named, one box is proved, and worked on until it is tight."""

import io
import re
import sys
import time

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tira_jax as tira
from benchmarks import hard
from tests.cases import HULLS, TRAFFIC_99_START, assert_contains, bounds, looseness, simulated_hull
from tests.compiles import nothing_compiled
from tira_jax import ContinuousSystem, Guarantee, Interval, Status, models, progress

slow = pytest.mark.slow


def assert_proved(result, hull, most, tolerance=1e-6):
    assert result.guarantee is Guarantee.VALIDATED
    assert_contains(result.box, hull, tolerance)
    assert looseness(result.box, hull) <= most


@pytest.mark.parametrize(
    ("name", "most", "method"),
    [
        ("traffic", 1.001, "ValidatedEmbedding"),
        ("van-der-pol", 1.03, "TaylorModel"),
        pytest.param("oscillator", 1.0001, "SupportFunction", marks=slow),
        pytest.param("unicycle", 1.007, "ValidatedEmbedding", marks=slow),
        pytest.param("protein", 1.001, "ValidatedEmbedding", marks=slow),
        pytest.param("time-varying", 1.04, "SupportFunction", marks=slow),
        pytest.param("building", 1.001, "TaylorModel", marks=slow),
    ],
)
def test_in_float32_the_first_method_proves_a_tight_box(name, most, method):
    with jax.enable_x64(False):
        result = models.get(name).reach()
    assert result.box.dtype == np.float32 and method in result.method
    assert_proved(result, HULLS[name], most)
    # It is a bound on the looseness beside the exact hull, which varying inputs make wider.
    assert name == "time-varying" or looseness(result.box, HULLS[name]) <= result.looseness + 1e-3
    assert re.search(r"looseness  at most 1\.0\d times", repr(result))


@slow
@pytest.mark.parametrize("links", [99, 129, 301])
def test_no_cliff_for_a_monotone_system(links):
    result = models.traffic(links).reach()
    assert result.guarantee is Guarantee.VALIDATED
    assert_contains(result.box[:5], TRAFFIC_99_START)
    assert looseness(result.box[:5], TRAFFIC_99_START) <= 1.001


@slow
@pytest.mark.parametrize("n", [14, 130])
def test_no_cliff_for_a_system_that_rotates(n):
    system = ContinuousSystem(lambda t, x, p: jnp.append(x[n // 2 :], -x[: n // 2]))
    result = tira.reach(system, Interval(-np.ones(n), np.ones(n)), t1=10)
    radius = np.full(n, abs(np.cos(10)) + abs(np.sin(10)))
    assert_proved(result, (-radius, radius), 1.001, 0)


@slow
@pytest.mark.parametrize(
    ("model", "hull", "most"),
    [
        (hard.forced_duffing, ([1.05222, 0.09305], [1.05260, 0.09351]), 1.5),
        (hard.table_input, ([1.41617], [1.78405]), 1.01),
        (models.tunnel_diode, None, 1.02),
        (models.coupled_van_der_pol, None, 1.5),
        (models.protein, None, 1.001),
    ],
)
def test_problems_that_need_more_than_one_run(model, hull, most):
    assert_proved(model().reach(), hull or simulated_hull(model(), solver="LSODA"), most, 1e-5)


@slow
@pytest.mark.parametrize(
    ("model", "widths"),
    [(hard.motor, hard.MOTOR_WIDTHS), (hard.glycolysis, hard.GLYCOLYSIS_WIDTHS)],
)
def test_inputs_that_vary(model, widths):
    result = model().reach()
    assert_proved(result, simulated_hull(model(), switching=True), np.inf)
    assert np.all(
        (result.box.width / np.array(widths) > 0.99) & (result.box.width < 1.4 * np.array(widths))
    )


def test_a_conserved_sum_cuts_the_box():
    system = ContinuousSystem(lambda t, x, p: jnp.array([-0.3 * p[0] * x[0], 0.6 * x[0] * p[0]]))
    result = tira.reach(system, [1.0, 0.0], Interval([1], [2]), t1=60)
    left = np.exp([-36, -18])
    assert_proved(result, ([left[0], 2 - 2 * left[1]], [left[1], 2 - 2 * left[0]]), 1.05, 1e-14)


@slow
def test_production_has_a_tiny_volume():
    result, x, y = (
        hard.production().reach(),
        np.array([4.74188e-10, 11.52585e-10]),
        np.array([1.175847e-11, 2.339853e-11]),
    )
    assert_contains(result.box[:2], np.transpose([x, y]), 1e-5)
    assert_contains(result.box[2:], (10 - x - y)[::-1, None], 1e-15)
    assert result.guarantee is Guarantee.VALIDATED and np.prod(result.box.width) < 1e-29


def test_a_stiff_system_gets_implicit_steps_in_float32_too():
    with jax.enable_x64(False):
        result = hard.robertson().reach()
    assert result.method == "StiffTaylorModel" and result.guarantee is Guarantee.VALIDATED
    assert_contains(result.box, [hard.ROBERTSON[1e3, 1e7]] * 2, 0)
    assert np.all(result.box.width < 1e-4 * result.box.upper)


def test_float32_boxes_hold_what_the_numbers_as_typed_would_reach():
    with jax.enable_x64(False):
        result = tira.reach(ContinuousSystem(lambda t, x, p: 0.7 * x), [1.0], t1=64)
    for rate in (0.7, float(np.float32(0.7))):
        assert_contains(result.box, [[np.exp(64 * rate)]] * 2, 0)
    assert result.box.width < 1e-4 * result.box.upper


def test_a_switch_at_the_last_time_is_not_lost_in_float64():
    with jax.enable_x64(False):
        system = tira.ImpulsiveSystem(lambda t, x, p: 0 * x, lambda t, x, p: 2 * x, period=0.1)
        result = tira.reach(system, Interval([1], [2]), t1=1.0)
    assert_proved(result, ([1024], [2048]), 1.0001)


def test_editing_a_number_compiles_nothing_and_the_same_call_gives_the_same_box():
    def run(rate, level):
        def f(t, x, p):
            return jnp.array([level - rate * x[0], jnp.minimum(x[0], 9.5) / rate - x[1]])

        return tira.reach(ContinuousSystem(f), Interval([0, 0], [1, 1]), t1=30.0)

    run(2.0, 2.0)
    with nothing_compiled():
        result = run(1.5, 3.0)
        assert_array_equal(bounds(result.box), bounds(run(1.5, 3.0).box))
    assert_allclose(bounds(result.box), [[2, 2 / 1.5]] * 2, rtol=1e-4)


def test_without_a_proof_the_result_says_why():
    system = ContinuousSystem(lambda t, x, p: -jax.scipy.special.gammaln(3 + 0 * t) * x)
    result = tira.reach(system, Interval([1], [2]), t1=1.0)
    assert result.guarantee is Guarantee.NUMERICAL
    assert_allclose(bounds(result.box), [[0.5], [1]], rtol=1e-5)
    assert re.search("note +not validated, because the primitive 'lgamma'", repr(result))


@slow
def test_the_advice_in_an_error_works():
    system, x0 = ContinuousSystem(lambda t, x, p: x**2), Interval([1], [2])
    with pytest.raises(tira.ReachError, match="escapes") as caught:
        tira.reach(system, x0, t1=1.0)
    until = float(re.search(r"after t = ([\d.]+)", str(caught.value))[1])
    assert 0.4 < until <= 0.5
    t1 = 0.99 * until
    assert_contains(tira.reach(system, x0, t1=t1).box, ([1 / (1 - t1)], [2 / (1 - 2 * t1)]), 0)


@slow
def test_a_few_boxes_and_a_tube_are_proved_too():
    model, ts = models.van_der_pol(), np.linspace(0, 2, 5)
    cells = tira.Grid(model.x0, 2)
    found = tira.tube(model.system, cells, ts=ts)
    assert found.guarantee is Guarantee.VALIDATED and found.looseness.shape == (4,)
    assert found.boxes.shape == (4, 4, 2) and (found.status == Status.OK).all()
    for k, x0 in enumerate(cells.cells()):
        for t in np.linspace(0.01, 2, 9):
            hull = simulated_hull(models.Model(model.system, x0, t1=t))
            assert_contains(found.boxes[k, np.searchsorted(ts, t) - 1], hull, 0)


@slow
@pytest.mark.parametrize(
    ("name", "method"), [("traffic", "ValidatedEmbedding"), ("van-der-pol", "TaylorModel")]
)
def test_under_jit_and_grad_it_is_one_method_that_proves(name, method):
    model = models.get(name)

    def result(upper):
        return model.reach(x0=Interval(model.x0.lower, upper))

    found = jax.jit(result)(model.x0.upper)
    assert found.method == method
    assert_proved(found, HULLS[name], 1.001 if name == "traffic" else 1.35)
    width, step = jax.jit(lambda upper: result(upper).box.width.sum()), 1e-3 * model.x0.width
    changes = [width(model.x0.upper + d) - width(model.x0.upper - d) for d in np.diag(step)]
    assert_allclose(jax.grad(width)(model.x0.upper), np.array(changes) / (2 * step), rtol=2e-2)


@slow
def test_under_jit_a_box_too_wide_for_a_polynomial_still_gets_an_answer():
    system = ContinuousSystem(
        lambda t, x, p: jnp.array([jnp.sin(x[1]) - x[0] ** 3, -x[0] - x[1] ** 3])
    )
    x0 = Interval([-5, -5], [5, 5])
    found = jax.jit(lambda x0: tira.reach(system, x0, t1=2.0))(x0)
    assert not tira.reach(system, x0, t1=2.0, method=tira.TaylorModel(5), throw=False).ok
    assert_proved(found, simulated_hull(models.Model(system, x0, t1=2.0)), 3)


@pytest.mark.parametrize("method", [None, tira.Embedding()])
def test_the_gradient_by_a_switch_time_is_refused(method):
    def end(when, rate):
        system = ContinuousSystem(lambda t, x, p: jnp.where(t < when, -rate * x, 0))
        return tira.reach(system, [1.0], t1=5.0, method=method).box.upper[0]

    with pytest.raises(TypeError, match="jumps at a time"):
        jax.grad(end)(2.3, 0.1)
    jax.eval_shape(jax.grad(end, 1), 2.3, 0.1)


@slow
def test_the_ways_round_that_refusal_give_the_right_gradient():
    decay, options = ContinuousSystem(lambda t, x, p: -0.1 * x), {"method": tira.Embedding()}
    slope = jax.grad(lambda when: tira.reach(decay, [1.0], t1=when, **options).box.upper[0])(2.3)
    assert_allclose(slope, -0.079453, rtol=1e-4)

    def ramp(when):
        system = ContinuousSystem(lambda t, x, p: jnp.where(t < when, t, when) + 0 * x)
        return tira.reach(system, [0.0], t1=5.0, **options).box.upper[0]

    assert_allclose(jax.grad(ramp)(2.0), 3, rtol=1e-3)


@pytest.mark.parametrize("kind", ["terminal", "jupyter", "file"])
def test_long_work_says_what_it_is_doing_where_somebody_watches(kind, monkeypatch):
    attributes = {
        "terminal": {"isatty": lambda _: True},
        "jupyter": {"__module__": "ipykernel.iostream"},
    }
    stream = type("Stream", (io.StringIO,), attributes.get(kind, {}))()
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(progress, "_PATIENCE", 0)
    with progress.Notice("compiling TaylorModel"):
        for _ in range(0 if kind == "file" else 1000):
            if not stream.getvalue():
                time.sleep(0.01)
    assert ("tira_jax: compiling TaylorModel [" in stream.getvalue()) == (kind != "file")
    assert not stream.getvalue().split("\r")[-2:][0].strip()


@slow
def test_the_looseness_is_true_even_if_a_simulation_steps_over_a_pulse():
    def f(t, x, p):
        return 1000 * jnp.maximum(1 - 1000 * jnp.abs(t - 0.7), 0) * (2 - x)

    result = tira.reach(ContinuousSystem(f), Interval([0], [1]), t1=1.0)
    hull = 2 - np.array([[2], [1]]) / np.e
    assert_proved(result, hull, 1.02, 0)
    assert looseness(result.box, hull) <= result.looseness + 1e-3 < 1.03


def test_a_map_that_uses_its_state_twice_is_cut_at_every_step():
    system = tira.DiscreteSystem(lambda t, x, p: p * x * (1 - x))
    box = tira.reach(system, Interval([0.25], [0.5]), Interval([2], [2.5]), t1=30).box
    assert_contains(box, ([0.48], [0.625]), 0)
    assert box.width < 0.2


def _halving(x):
    return jax.lax.while_loop(lambda c: c[0] < 60, lambda c: (c[0] + 1, c[1] / 2 + x), (0, x))[1]


@pytest.mark.parametrize(
    ("f", "args", "rate"),
    [
        (lambda t, x, p: -_halving(x), (), 2),
        (lambda t, x, p, key: -x * (jax.random.uniform(key) < 2), (jax.random.key(0),), 1),
    ],
)
def test_loops_and_random_keys(f, args, rate):
    result = tira.reach(ContinuousSystem(f), Interval([1], [2]), t1=1.0, args=args)
    assert_proved(result, np.exp(-rate) * np.array([[1], [2]]), 1.01, 1e-15)


def test_in_float32_a_state_at_zero_stays_proved_and_in_its_domain():
    with jax.enable_x64(False):
        system = ContinuousSystem(lambda t, x, p: -x, domain=Interval(0, np.inf))
        first = tira.reach(system, Interval([0, 0], [1, 0]), t1=1.0)
        second = tira.reach(system, first.box, t1=1.0)
    assert_proved(second, ([0, 0], [np.exp(-2), 0]), 1.01)
    assert first.guarantee is Guarantee.VALIDATED and (first.box.lower == 0).all()


def test_the_looseness_of_a_thin_state_is_not_hidden_by_its_size():
    system = tira.DiscreteSystem(lambda t, x, p: 2.0**13 + jnp.abs(x) - jnp.abs(1.001 * x))
    result = tira.reach(system, Interval([-0.1] * 4, [0.1] * 4))
    assert result.looseness >= 0.999 * result.box.width.max() / 1e-4 > 1


@slow
def test_a_run_that_leaves_the_domain_of_f_is_noted():
    system = ContinuousSystem(lambda t, x, p: jnp.array([-1, jnp.sqrt(x[0])]))
    result = tira.reach(system, Interval([0.5, 0], [2, 0]), t1=1.0, throw=False)
    assert result.status == Status.OUT_OF_DOMAIN or "where f is defined" in result.notes[0]


@slow
def test_under_jit_an_implicit_solver_and_an_unbounded_box_are_served():
    stiff, integrator = (
        ContinuousSystem(lambda t, x, p: 1e6 * (1 - x)),
        tira.Integrator(diffrax.Kvaerno5()),
    )
    found = jax.jit(lambda x0: tira.reach(stiff, x0, t1=10.0, integrator=integrator))(
        Interval([1], [2])
    )
    assert_allclose(bounds(found.box), 1, rtol=1e-6)
    squash = tira.DiscreteSystem(lambda t, x, p: jnp.tanh(x))
    found = jax.jit(lambda x0: tira.reach(squash, x0))(Interval([-np.inf], [np.inf]))
    assert_proved(found, ([-1], [1]), 1.001)


@slow
def test_a_huge_power_takes_few_products():
    system = tira.DiscreteSystem(lambda t, x, p: (1 + x / 2**12) ** 4097)
    box = tira.reach(system, Interval([0.1], [0.2]), method=tira.TaylorModel(2)).box
    assert_contains(box, (1 + np.array([[0.1], [0.2]]) / 2**12) ** 4097, 1e-12)


@slow
def test_a_time_among_other_numbers_spoils_only_its_own_derivative():
    system = ContinuousSystem(lambda t, x, p, a: jnp.where(t < a[0], a[1], 0) - x)

    def end(a):
        return tira.reach(system, [0.0], t1=1.0, args=(a,), method=tira.Embedding()).box.upper[0]

    a, slope = jnp.array([0.5, 0.6]), np.exp(-0.5) - np.exp(-1)
    assert_allclose(jax.grad(end)(a), [np.nan, slope], rtol=1e-4)
    assert_allclose(jax.jacfwd(end)(a)[1], slope, rtol=1e-4)


@pytest.mark.parametrize(
    "index", [lambda t, at: jnp.searchsorted(at[None], t), lambda t, at: (t / at).astype(int)]
)
def test_the_gradient_by_the_time_of_a_look_up_is_refused(index):
    def end(at):
        system = ContinuousSystem(lambda t, x, p: jnp.array([1.0, 0.0])[index(t, at), None])
        return tira.reach(system, [0.0], t1=1.0, method=tira.Embedding()).box.upper[0]

    with pytest.raises(TypeError, match="jumps at a time"):
        jax.grad(end)(jnp.array(0.6))


@slow
def test_a_stiff_tube_of_an_output():
    system = ContinuousSystem(lambda t, x, p: jnp.array([1e6 * (x[1] - x[0]), -(x[1] ** 2)]))
    found = tira.tube(system, Interval([1, 1], [2, 1.2]), ts=[0.5, 1], output=[[1.0, -0.5]])
    assert found.method == "StiffTaylorModel"
    # The slow state is x0 / (1 + x0 t), and the fast one lags by its square over a million.
    assert_proved(found, np.array([[0.25 + 0.25e-6], [0.375 + 0.5625e-6]]), 1.05, 1e-9)


@pytest.mark.slow
def test_under_jit_a_batch_too_dear_for_taylor_models_still_does_not_wrap():
    def chain(t, x, p):
        angles, speeds = x[:3], x[3:]
        return jnp.concatenate(
            [speeds, 0.3 * jnp.sin(jnp.roll(angles, 1) - angles) - jnp.sin(angles)]
        )

    centers = np.random.default_rng(0).uniform(-1, 1, (256, 6))
    cells, system = tira.Interval(centers - 1e-3, centers + 1e-3), tira.ContinuousSystem(chain)
    # The flow keeps volumes and hardly stretches. Plain boxes would grow some 10,000 times.
    assert jax.jit(lambda x0: tira.reach(system, x0, t1=8).box.width)(cells).max() < 0.05


@pytest.mark.slow
def test_a_gradient_by_a_python_float():
    def highest(k):
        system = tira.ContinuousSystem(lambda t, x, p, k: -k * x**2)
        return tira.reach(system, tira.Interval([1], [2]), t1=1, args=(k,)).box.upper[0]

    assert jax.grad(highest)(0.5) == pytest.approx(-4 / (1 + 2 * 0.5) ** 2, 0.02)
