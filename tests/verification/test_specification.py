"""`verify` with specifications, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax import Always, Eventually, Guarantee, Interval, Verdict
from tira_jax.cli import main
from tira_jax.proving import havens, places, resuming
from tira_jax.proving.provers import RowProver
from tira_jax.proving.resuming import ResumingProver
from tira_jax.sets.polynomial import PolynomialSet

slow = pytest.mark.slow
# x = x0 / (1 + x0 t), which passes 1/4 at t = 4 - 1 / x0.
DECAY, START = tira.ContinuousSystem(lambda t, x, p: -(x**2)), Interval([0.5], [1.0])


def verify(system, x0, p=None, **options):
    return tira.verify(system, x0, p, progress=False, **options)


def near(level, room):
    return lambda t, x: [x[0] - level + room, level + room - x[0]]


def above(level):
    return lambda t, x: x[0] - level


def replayed(f, found):
    x, signal = np.asarray(found.x0, float), found.signal
    ends = [*signal.switches, found.t]
    for start, end, p in zip(signal.times, ends, signal.values, strict=True):
        x = solve_ivp(f, (start, end), x, args=(p,), rtol=1e-11, atol=1e-13).y[:, -1]
    return x


@pytest.fixture
def attempts(monkeypatch):
    """The pieces that are given to any prover."""
    seen = []
    for prover in (ResumingProver, RowProver):

        def attempt(self, piece, own=prover.attempt):
            seen.append(piece)
            return own(self, piece)

        monkeypatch.setattr(prover, "attempt", attempt)
    monkeypatch.setattr(RowProver, "upper_bound", lambda *_: pytest.fail("a prover was asked"))
    return seen


def test_reach_avoid_is_one_call_and_names_the_part_that_fails():
    def spec(floor, deadline):
        return [Always(above(floor)), Eventually(near(0.25, 0.005), during=(1, deadline))]

    # No one time suits all the runs, so the box must be cut.
    safe = verify(DECAY, START, t1=4, spec=spec(0.16, 3.1))
    assert (safe.verdict, safe.guarantee, safe.failed) == (Verdict.SAFE, Guarantee.VALIDATED, None)
    assert safe.pieces > 1 and 0 <= safe.margin[0] <= safe.margin[1] <= 0.005 + 1e-9
    low = verify(DECAY, START, t1=4, spec=spec(0.17, 3.1))
    assert (low.verdict, low.failed) == (Verdict.UNSAFE, 0) and low.counterexample.t == 4
    assert low.counterexample.margin == pytest.approx(1 / 6 - 0.17)
    late = verify(DECAY, START, t1=4, spec=spec(0.16, 2.8))
    assert (late.verdict, late.failed) == (Verdict.UNSAFE, 1)
    assert late.counterexample.margin == pytest.approx(0.255 - 1 / 3.8)
    assert "spec[1], an Eventually, is broken" in str(late)
    short = verify(DECAY, START, t1=4, spec=spec(0.1, 3.1), max_pieces=1)
    assert (short.verdict, short.failed, short.stopped) == (Verdict.UNKNOWN, 1, "budget")


@pytest.mark.parametrize("method", [tira.Embedding(), pytest.param(None, marks=slow)])
def test_eventually_for_a_map(method):
    halving, x0 = tira.DiscreteSystem(lambda t, x, p: x / 2), Interval([5.0], [16.0])

    def verdict(level, room):
        return verify(halving, x0, t1=6, spec=Eventually(near(level, room)), method=method).verdict

    # A range holds a value of every run if its ends differ by more than a factor of 2.
    assert verdict(1.5, 0.6) is Verdict.SAFE and verdict(1.5, 0.4) is Verdict.UNSAFE


@slow
def test_a_state_that_is_replaced_at_once_is_not_visited():
    system = tira.ImpulsiveSystem(
        tira.DiscreteSystem(lambda t, x, p: x + 1 + 1e-3 * x**2), lambda t, x, p: 0 * x, period=2
    )
    found = verify(system, Interval([0.0], [0.1]), t1=6, spec=Eventually(above(1.5)))
    assert found.verdict is Verdict.UNSAFE
    paving = tira.pave(system, Interval([0.0], [1.0]), t1=6, spec=Eventually(above(1.5)))
    assert paving.inside.lower.min() > 0.499 and paving.shares[0] > 0.48


def test_a_plain_violation_needs_no_prover(attempts):
    found = verify(DECAY, START, t1=4, margin=above(0.19))
    assert (found.verdict, found.guarantee) == (Verdict.UNSAFE, Guarantee.NUMERICAL)
    assert found.method == "simulation" and not attempts


def test_the_large_margins_of_other_runs_hide_no_violation(attempts):
    def steep(t, x):
        return jnp.expm1(20 * (x[0] - 0.51))

    with jax.enable_x64(False):
        found = verify(DECAY, Interval([0.5], [1.0]), t1=1, during=(0, 0), margin=steep)
    assert found.counterexample.margin == pytest.approx(np.expm1(-0.2), abs=1e-5)


def test_rounding_makes_no_counterexample():
    system, x0 = tira.DiscreteSystem(lambda t, x, p: x + 1e-30 * x**2), np.array([0.1, 0.2])
    options = dict(t1=1, max_pieces=1, margin=lambda t, x: x[0] * (0.3 - x[0] - x[1]))
    assert verify(system, x0, **options).method != "simulation"


def test_a_violation_between_any_fixed_times_is_found(attempts):
    def f(t, x, p):
        return jnp.array([1 + 0 * x[0] ** 2, -(x[1] ** 3)])

    def obstacle(t, x):
        return jnp.abs(x[0] - 61.2345) - 1e-3

    system, x0 = tira.ContinuousSystem(f), Interval([0.0, 0.1], [0.0, 0.2])
    found = verify(system, x0, t1=100, margin=lambda t, x: 100 * jnp.tanh(obstacle(t, x) / 100))
    assert found.verdict is Verdict.UNSAFE and abs(found.counterexample.t - 61.2345) < 1e-3


def _swing(t, x, p):
    return jnp.array([x[1], -jnp.sin(x[0]) + p[0]])


def test_resonance_needs_an_input_that_varies(attempts):
    # A constant push reaches about 0.1, and each half swing in time with it adds as much.
    system, rest, push = tira.ContinuousSystem(_swing), np.zeros(2), Interval([-0.05], [0.05])
    found = verify(system, rest, push, t1=13, margin=lambda t, x: 0.3 - x[0]).counterexample
    assert len(found.signal.switches) >= 2 and np.abs(found.signal.values).max() <= 0.05
    assert 0.3 - replayed(_swing, found)[0] == pytest.approx(found.margin, abs=1e-7)
    assert found.margin < 0 and not attempts


def test_refine_closes_its_gap_with_inputs_that_vary():
    def f(t, x, p):
        return p * jnp.sin(t) + 1e-3 * jnp.sin(x)

    system, push = tira.ContinuousSystem(f), Interval([-1.0], [1.0])
    found = tira.refine(system, np.zeros(1), push, t1=2 * np.pi, method=tira.Embedding())
    assert found.converged and found.inner.upper[0] > 3.99
    assert found.signals[1].switches == pytest.approx([np.pi])
    run = tira.verification.verify.Counterexample(found.x0[1], 0, 2 * np.pi, 0, 0, found.signals[1])
    assert replayed(f, run) == pytest.approx(np.asarray(found.points[1]), abs=1e-7)


@slow
@pytest.mark.parametrize("method", [None, tira.Embedding()])
def test_time_is_cut_where_a_point_passes_a_corner(method):
    system = tira.ContinuousSystem(lambda t, x, p: jnp.array([1 + 1e-9 * x[1] ** 2, -1.0]))

    def outside(t, x):
        return jnp.maximum(x[0], x[1])

    found = verify(system, np.array([-5.0, 5.004]), t1=10, margin=outside, method=method)
    assert found.verdict is Verdict.SAFE and found.margin[1] == pytest.approx(0.002, abs=1e-5)


@slow
def test_a_piece_that_fails_late_goes_on_from_where_it_stands(monkeypatch):
    def f(t, x, p):
        return jnp.array([-0.01 * x[0] ** 2])

    times = []

    def usable(*arguments):
        found = places.usable(*arguments)
        times.append(found[-1][0].t if found else 0)
        return found

    def wavy(room):
        return lambda t, x: room + jnp.sin(40 * x[0]) ** 2 - jnp.sin(40 * x[0]) * 0.5

    monkeypatch.setattr(resuming, "usable", usable)
    system, options = tira.ContinuousSystem(f), dict(t1=8, during=(8, 8))
    found = verify(system, START, margin=wavy(0.07), **options)
    assert found.verdict is Verdict.SAFE and found.margin[0] <= 0.07 - 1 / 16
    assert np.median(times) > 7
    assert verify(system, START, margin=wavy(0.06), **options).verdict is Verdict.UNSAFE


def test_the_parts_of_a_set_cover_it_however_often_it_is_cut():
    random = np.random.default_rng(0)
    for _ in range(20):
        low = random.normal(size=2) * 10.0 ** random.integers(-3, 6, 2)
        box = jax.device_get(Interval(low, low + random.uniform(0.1, 1, 2)))
        frame = places.Frame.of(box, 2)
        center, radius = (x.astype(np.longdouble) for x in frame[:2])
        while frame.suits(
            box := tira.pieces.halves(box, random.uniform(size=2))[random.integers(2)]
        ):
            part = frame.part(box, 2)
            inner = (part.lower > -1) & (part.upper < 1)
            assert (center + radius * part.lower <= box.lower)[inner].all()
            assert (center + radius * part.upper >= box.upper)[inner].all()
            center, radius = center + radius * tira.pieces.middle(part), radius * part.width / 2
            frame = frame.cut(box)


def test_a_haven_is_inside_the_set_that_is_proved_and_holds_the_sets_that_end_in_it():
    center, axes = np.array([3e4, -2e-3]), np.array([[1e-2, 40], [-3e-2, 70]])
    corners = np.linalg.solve(axes, [[1, 1, -1, -1], [1, -1, 1, -1]]).T
    like = jax.device_get(PolynomialSet.linear(center, np.eye(2), np.zeros((2, 2))))
    proved, directions = havens._as_set(center, axes, like), np.vstack([axes, -axes])
    assert (proved.support(directions) >= ((center + corners) @ directions.T).max(0)).all()
    found = havens.Havens(np.ones(1), center[None], axes[None], np.array([[0.5]]))
    for size, margin in ((0.999, 0.5), (1.001, np.nan)):
        parts = np.linalg.inv(axes) * size / 2
        states = PolynomialSet.linear(jnp.asarray(center), parts, parts)
        np.testing.assert_array_equal(found.onward(1.0, states), [margin])
        assert np.isnan(found.onward(2.0, states))


@slow
@pytest.mark.parametrize("scale", [1e-9, 3e8])
def test_verdicts_and_pavings_are_sharp_in_float32_and_any_units(scale):
    with jax.enable_x64(False):
        system = tira.ContinuousSystem(lambda t, x, p: {"a": -x["a"] * (x["a"] / scale)})
        x0 = {"a": Interval(scale / 2, scale)}

        def above(part):
            return dict(t1=4, margin=lambda t, x: x["a"] / scale - part / 6)

        assert verify(system, x0, **above(0.99)).verdict is Verdict.SAFE
        assert verify(system, x0, **above(1.001)).verdict is Verdict.UNSAFE
        # From 3/4, a run ends at 3/16.
        paving = tira.pave(system, x0, **above(9 / 8), progress=False)
        assert paving.outside["a"].upper.max() <= 0.75 * scale * (1 + 1e-6)
        assert paving.inside["a"].lower.min() >= 0.75 * scale * (1 - 1e-6) and paving.converged


@slow
def test_pieces_end_in_a_haven(monkeypatch):
    def f(t, x, p):
        return jnp.array([x[1], -4 * jnp.sin(x[0]) - x[1]])

    def settled(t, x):
        return 0.02 - jnp.abs(x)

    arrivals, own = [], ResumingProver._march

    def march(self, *arguments):
        arrivals.append((found := own(self, *arguments))[0].arrived)
        return found

    monkeypatch.setattr(ResumingProver, "_march", march)
    monkeypatch.setattr(resuming, "_VERY_MANY", 2)
    x0, options = Interval([-2, -1], [2, 1]), dict(t1=16, during=(14, 16), margin=settled)
    found = verify(tira.ContinuousSystem(f), x0, method=tira.TaylorModel(2), **options)
    assert found.verdict is Verdict.SAFE and any(arrivals)
    assert 0 <= found.margin[0] <= found.margin[1] < 0.02


@slow
@pytest.mark.parametrize("sampled", [True, False])
def test_an_argmax_branches(sampled):
    # Left of the origin it steers far left, and right of it far right. The hull of those two
    # actions, and the one between them that is never taken, would end on the obstacle.
    weights, actions = jnp.array([[-1.0, 0], [0, 0], [1.0, 0]]), jnp.array([-3.0, 0, 3])

    def steer(x):
        return actions[jnp.argmax(weights @ x + jnp.array([0, -1.0, 0]))]

    system = tira.DiscreteSystem(lambda t, x, p: x + jnp.array([steer(x), 1]))
    if sampled:
        system = tira.ClosedLoop(lambda t, x, p, u: [u, 1.0], steer, period=1)
    x0, options = Interval([-1, 0], [1, 0]), dict(t1=4, during=(4, 4))
    found = verify(system, x0, margin=lambda t, x: jnp.abs(x[0]) - 1, **options)
    assert (found.verdict, found.guarantee) == (Verdict.SAFE, Guarantee.VALIDATED)
    assert found.margin[0] <= 11
    wrong = verify(system, x0, margin=lambda t, x: 12.9 - x[0], **options)
    assert wrong.verdict is Verdict.UNSAFE


@slow
def test_a_margin_that_is_undefined_on_a_sliver_is_never_safe():
    def margin(t, x):
        return 1 + jnp.sqrt(jnp.abs(x[0] - 0.7123) - 1e-9)

    found = verify(DECAY, START, t1=1, during=(0, 0), margin=margin, max_pieces=200)
    assert found.verdict is not Verdict.SAFE
    norm = verify(DECAY, Interval([-0.1], [0.1]), t1=1, margin=lambda t, x: 1 - jnp.linalg.norm(x))
    assert norm.verdict is Verdict.SAFE


@slow
def test_a_comparison_with_what_is_undefined_is_false():
    def margin(t, x):
        return jnp.where(jnp.sqrt(jnp.abs(x[0] - 0.7123) - 1e-7) < 5, 1.0, -1.0)

    still = tira.DiscreteSystem(lambda t, x, p: x + 1e-12 * x**2)
    assert verify(still, START, t1=1, margin=margin, max_pieces=60).verdict is not Verdict.SAFE
    assert verify(still, Interval([0.8], [1]), t1=1, margin=margin).verdict is Verdict.SAFE
    found = tira.pave(still, START, t1=1, margin=lambda t, x: 0.5 - (jnp.sqrt(x[0] - 0.6) >= 0))
    assert 0.59 < found.inside.upper.max() < 0.6 <= found.outside.lower.min() < 0.61


@slow
def test_a_visit_that_no_sample_sees_is_not_called_missed():
    def there(t, x):
        return jnp.clip(0.03 - jnp.abs(x[0] - 61.3), -0.03, 0.03)

    system = tira.ContinuousSystem(lambda t, x, p: 1 + 1e-6 * x**2)
    found = verify(system, Interval([0], [0.1]), t1=100, spec=Eventually(there), max_pieces=8)
    assert found.verdict is not Verdict.UNSAFE


def test_a_counterexample_has_the_input_that_its_last_jump_reads():
    def f(t, x, p):
        return -x - p + 1e-3 * x**2

    system = tira.ImpulsiveSystem(f, lambda t, x, p: x + p, period=1)
    options = dict(t1=4, margin=lambda t, x: 1.5 - x[0], during=(1, 1))
    found = verify(system, np.zeros(1), Interval([-1], [1]), **options).counterexample
    assert found.signal(0.5) == -1 and found.signal(1.0) == 1
    assert found.x[0] == pytest.approx(2 - np.exp(-1), abs=1e-3)


@slow
def test_a_linear_system_takes_several_parts():
    system, x0 = tira.LinearSystem([[-1.0]]), Interval([1.0], [2.0])
    spec = [Always(above(0.1)), Eventually(lambda t, x: 0.3 - x[0]), Always(above(0.5), (0, 0.6))]
    assert verify(system, x0, t1=2, spec=spec).verdict is Verdict.SAFE
    assert verify(system, x0, t1=1.8, spec=spec).failed == 1
    assert verify(system, x0, t1=2.4, spec=spec).failed == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(spec=[]), "spec is empty"),
        (dict(), "Say what must hold"),
        (dict(spec=Always(above(0)), margin=above(0)), "Both spec and margin"),
        (dict(spec=Always(above(0)), during=(0, 1)), "Both spec and during"),
        (dict(spec=[above(0)]), "Wrap each margin"),
        (dict(margin=Always(above(0))), "as spec="),
        (dict(spec=Eventually(above(0), during=(3, 5))), "between t0=0.0 and t1=4.0"),
    ],
)
@pytest.mark.parametrize("job", [tira.verify, tira.pave])
def test_bad_input(job, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        job(DECAY, START, t1=4, **options)


def test_the_command_takes_a_specification(capsys):
    words = ["verify", "van-der-pol", "--no-cache", "--always", "x[1] <= 5 @ 0:3"]
    with jax.enable_x64():
        assert main([*words, "--eventually", "x[0] >= 1 and x[1] >= 9@1:2"]) == 1
    assert "spec[1], an Eventually, is broken" in capsys.readouterr().out
    assert main([*words, "--during", "0:1"]) == 2
    assert "--during is for --margin" in capsys.readouterr().err
