"""Hybrid systems against closed forms. The campaign has random ones."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import tira_jax as tira
from benchmarks import hybrid_models as models
from tira_jax import HybridSystem, Interval, Status, Transition
from tira_jax.arithmetic.taylor import model
from tira_jax.arithmetic.taylor.space import Space
from tira_jax.batch.source import gather
from tira_jax.cli import main
from tira_jax.hybrid.guards import on_guard

slow = pytest.mark.slow
pyplot.switch_backend("agg")


def bouncing(x, v, t, restitution=0.75, g=9.81):
    """The ball's height and speed, flight by flight."""
    x, v, left = np.broadcast_arrays(*(np.array(a, float) for a in (x, v, t)))
    for _ in range(60):
        impact = np.sqrt(v**2 + 2 * g * x)
        flight = (v + impact) / g
        lands = flight < left
        x, v = np.where(lands, 0, x), np.where(lands, restitution * impact, v)
        left = np.where(lands, left - flight, left)
    return np.stack([x + v * left - g * left**2 / 2, v - g * left], -1)


def points(box, count=21):
    axes = [np.linspace(*ends, count) for ends in zip(box.lower, box.upper, strict=True)]
    return np.stack(np.meshgrid(*np.array(axes, float)), -1).reshape(-1, len(axes))


def assert_close_around(box, states, looseness, slack=1e-12):
    assert (box.lower <= states.min(0) + slack).all() and (states.max(0) - slack <= box.upper).all()
    assert (box.width <= looseness * np.ptp(states, axis=0) + 1e-5).all()


def constant(*rates):
    return lambda t, x, p: jnp.array(rates, x.dtype)


def above(level, k=0):
    return lambda t, x, p: x[k] - level


def below(level, k=0):
    return lambda t, x, p: level - x[k]


with jax.enable_x64():
    BALL = models.ball()


def test_the_ball_is_tight_through_whole_and_partial_bounces():
    for t1 in (1.7, 0.452, 1.13):
        result = BALL.reach(t1=t1)
        assert result.guarantee is tira.Guarantee.VALIDATED and list(result.modes) == ["air"]
        states = bouncing(*points(BALL.x0, 201).T, t1)
        assert_close_around(result.box, states, 1.005 if t1 == 1.7 else 1.1)


def test_a_ball_that_comes_to_rest_says_when():
    result = BALL.reach(t1=4.0, throw=False)
    rest = (-0.05 + 7 * np.sqrt(0.05**2 + 2 * 9.81 * 0.95)) / 9.81
    assert result.status == Status.MAX_TRANSITIONS and np.isinf(result.box.width).all()
    assert 0.9 * rest < result.details["proved_until"] <= rest
    with pytest.raises(tira.ReachError, match=r"MAX_TRANSITIONS after t = [23]\."):
        BALL.reach(t1=4.0)


def test_a_guard_that_is_positive_at_the_start_waits():
    under = Interval([-1.0, 0.0], [-0.9, 0.1])
    assert_close_around(
        BALL.reach(x0=under, t1=1.0).box, points(under) @ [[1, 0], [1, 1]] - [4.905, 9.81], 1.001
    )
    # One that is zero then, and rises, fires.
    down = Interval([0.0, -3.0], [0.0, -2.9])
    assert_close_around(BALL.reach(x0=down, t1=0.2).box, bouncing(*points(down).T, 0.2), 1.01)


def test_cells_share_models_and_each_holds_its_own_runs():
    grid = tira.Grid(BALL.x0, 12)
    cells, found = jax.device_get((grid.cells(), BALL.reach(x0=grid).box))
    shares = points(Interval([0.0, 0.0], [1.0, 1.0]), 5)[:, None]
    starts = cells.lower + shares * cells.width
    assert_close_around(found, bouncing(starts[..., 0], starts[..., 1], 1.7), 1.1)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: _with(Transition("air", "sea", above(0))), ValueError, "no mode 'sea'"),
        (lambda: _with(start="sea"), ValueError, "no mode 'sea', which start names"),
        (lambda: _with(("air", "air")), TypeError, "list of Transition"),
        (lambda: Transition("air", "air", 0.0), TypeError, "guard of the transition from 'air'"),
        (lambda: _with(Transition("air", "air", lambda t, x, p: x)), ValueError, "not a scalar"),
        (lambda: _with(Transition("air", "air", lambda x: x[0])), TypeError, r"take \(t, x, p\)"),
        (
            lambda: _with(Transition("air", "air", lambda t, x, p: x[0] < 0)),
            TypeError,
            "rises through zero",
        ),
        (
            lambda: _with(Transition("air", "air", above(0), reset=constant(1, 2, 3))),
            ValueError,
            r"reset of the transition from 'air' to 'air'.*\(3,\)",
        ),
        (lambda: BALL.reach(method=tira.Embedding()), tira.NotApplicableError, "follow guards"),
        (
            lambda: tira.verify(**BALL.arguments, margin={"sea": lambda t, x: x[0]}),
            ValueError,
            "'sea'",
        ),
    ],
)
def test_bad_input_is_named(make, error, words):
    with pytest.raises(error, match=words):
        make()


def _with(*transitions, start="air"):
    return BALL.reach(system=HybridSystem({"air": models.falling}, transitions, start=start))


@slow
@pytest.mark.parametrize("name", ["thermostat", "thermostat, early", "grazing", "gearbox"])
@pytest.mark.parametrize("x64", [True, False])
def test_the_benchmarks_hold_their_references(name, x64):
    with jax.enable_x64(x64):
        model = getattr(models, name.split(",")[0])(*[True] * ("early" in name))
        result = jax.device_get(model.reach())
    reference = np.array(models.HULLS[name], float)
    assert_close_around(result.box, reference, 1.5, slack=5e-6 * np.abs(reference).max(0))


@slow
def test_two_guards_that_fire_together_give_both_modes():
    modes = {"go": constant(1, 1), "left": constant(-1, 0), "down": constant(0, -1)}
    both = [Transition("go", "left", above(1)), Transition("go", "down", above(1, 1))]
    system = HybridSystem(modes, both, start="go")
    for width in (0.0, 0.1):
        found = tira.reach(system, Interval([0, 0], [width, width]), t1=2.0).modes
        assert set(found) == {"left", "down"}
        assert found["left"].contains(jnp.array([[0, 1], [-width, 1 - width]])).all()
        assert found["down"].contains(jnp.array([[1, 0], [1 - width, -width]])).all()
        assert (found["left"].width <= 3 * width + 1e-6).all()


@slow
def test_chattering_ends_with_a_box_that_holds_the_sliding_or_a_status():
    pair = [Transition("up", "down", above(0)), Transition("down", "up", below(0))]
    system = HybridSystem({"up": constant(1, 1), "down": constant(-1, 2)}, pair, start="up")
    result = tira.reach(system, Interval([-0.5, 0], [-0.5, 0.1]), t1=1.0, throw=False)
    assert result.box.contains(jnp.array([[0, 1.25], [0, 1.35]])).all()
    assert result.ok or abs(result.details["proved_until"] - 0.5) < 0.01
    found = tira.verify(system, Interval([-0.5, 0], [-0.5, 0.1]), t1=1.0, margin=lambda t, x: 9 - x)
    assert found.verdict is tira.Verdict.SAFE or found.stopped == "endless transitions"


@slow
def test_a_tube_holds_the_runs_and_is_drawn_by_mode():
    model, ts = models.thermostat(), np.linspace(0, 5, 21)
    tube = tira.tube(model.system, model.x0, ts=ts)
    # The logarithm of the temperature is a triangular wave.
    times, span = np.linspace(ts[:-1], ts[1:], 41), np.log(21 / 19)
    phase = np.log(np.linspace(18, 18.5, 41) / 19)[:, None, None] + 0.1 * times
    wave = np.where(phase < 0, phase, span - np.abs(phase % (2 * span) - span))
    heats, runs = (phase < 0) | (phase % (2 * span) < span), 19 * np.exp(wave)
    assert_close_around(tube.boxes[:, 0], runs.reshape(-1, 20), 1.1)
    for mode, own in (("on", heats), ("off", ~heats)):
        box = tube.mode_boxes[mode][:, 0]
        assert ((box.lower - 1e-12 <= runs) & (runs <= box.upper + 1e-12))[own].all()
    paths = tira.plot.trajectories(model.system, model.x0, ts=ts, count=5)
    ax = tira.plot.tube_in_time(tube, ts, paths)
    assert {"on", "off"} <= {text.get_text() for text in np.ravel(ax)[0].get_legend().get_texts()}


@slow
def test_a_counterexample_lists_its_transitions():
    def margin(t, x):
        return 0.32 - x[0]

    found = tira.verify(**BALL.arguments, margin=margin, during=(1.2, 1.7))
    x, v = np.asarray(found.counterexample.x0)
    impact = np.sqrt(v**2 + 2 * 9.81 * x)
    times = (v + impact * np.array([1, 2.5])) / 9.81
    assert found.verdict is tira.Verdict.UNSAFE and "air to air at 0.4" in repr(found)
    np.testing.assert_allclose([x.t for x in found.counterexample.transitions], times, rtol=1e-7)
    assert bouncing(x, v, found.counterexample.t)[0] > 0.32
    proof = tira.verify(**BALL.arguments, margin=lambda t, x: 0.334 - x[0], during=(1.2, 1.7))
    assert proof.verdict is tira.Verdict.SAFE and proof.guarantee is tira.Guarantee.VALIDATED


@slow
def test_a_margin_by_mode_asks_nothing_of_the_others():
    model = models.gearbox()
    assert tira.verify(**model.arguments, margin=model.margin).verdict is tira.Verdict.SAFE
    found = tira.verify(**model.arguments, margin={"meshed": lambda t, x: 16.9 - x[4]})
    assert found.counterexample.transitions[-1].target == "meshed"


@slow
def test_runs_of_one_batch_take_different_numbers_of_transitions():
    with jax.enable_x64(False):
        model = models.ball()
    ends = tira.plot.end_states(model.system, model.x0, t1=1.13)
    assert np.isfinite(ends).all() and ends[:, 1].min() < -3 and ends[:, 1].max() > 2


@slow
def test_no_run_sticks_to_an_oblique_guard_by_rounding():
    model = models.gearbox()
    ends = tira.plot.end_states(model.system, model.x0, t1=model.t1)
    assert (ends[:, 4] > 16.68).all() and (ends[:, 4] < 16.97).all()


@slow
def test_samples_with_a_solver_that_cannot_adapt():
    options = dict(
        method=tira.MonteCarlo(key=0), integrator=tira.Integrator(diffrax.Euler(), steps=9)
    )
    box, states = BALL.reach(t1=1.13, **options).box, bouncing(*points(BALL.x0, 101).T, 1.13)
    assert (box.width <= 1.001 * np.ptp(states, axis=0)).all()
    assert (box.width > 0.8 * np.ptp(states, axis=0)).all() and box.contains(states.mean(0))


@slow
def test_refine_and_compare():
    states = bouncing(*points(BALL.x0, 101).T, 1.13)
    found = tira.refine(BALL.system, BALL.x0, t1=1.13, rtol=0.05)
    assert found.converged
    assert_close_around(found.outer, states, 1.06)
    table = repr(tira.compare(**BALL.arguments))
    assert "TaylorModel" in table and "VALIDATED" in table


@slow
def test_under_jit_vmap_and_grad_the_crossing_time_moves():
    def bounce(t, x, p, restitution):
        return jnp.array([x[0], -restitution * x[1]])

    floor = Transition("air", "air", lambda t, x, p, _: -x[0], reset=bounce)
    modes = {"air": lambda t, x, p, _: models.falling(t, x, p)}
    system = HybridSystem(modes, [floor], start="air", max_transitions=4)

    def highest(restitution):
        return tira.reach(system, BALL.x0, t1=1.7, args=(restitution,)).box.upper[0]

    def exact(restitution):
        return bouncing(*points(BALL.x0).T, 1.7, restitution)[:, 0].max()

    value, slope = jax.jit(jax.value_and_grad(highest))(0.75)
    assert exact(0.75) <= value <= 1.01 * exact(0.75)
    assert slope == pytest.approx((exact(0.75001) - exact(0.74999)) / 2e-5, rel=0.01)
    both = jax.vmap(highest)(jnp.array([0.75, 0.9]))
    np.testing.assert_allclose(both, [exact(0.75), exact(0.9)], rtol=0.01)


@slow
def test_names_a_varying_input_and_a_guard_on_time():
    def rising(t, x, p):
        return {"level": 1 + p["leak"]}

    def falling(t, x, p):
        return {"level": -x["level"] + p["leak"]}

    def doubled(t, x, p):
        return {"level": 2 * x["level"]}

    late = Transition("fill", "drain", lambda t, x, p: t - 1, reset=doubled)
    system = HybridSystem({"fill": rising, "drain": falling}, [late], start="fill")
    result = tira.reach(system, {"level": Interval(0, 0.1)}, {"leak": Interval(-0.1, 0.1)}, t1=2.0)
    ends = 2 * np.array([0.9, 1.2]) / np.e + np.array([-0.1, 0.1]) * (1 - 1 / np.e)
    assert list(result.modes) == ["drain"]
    assert_close_around(result.modes["drain"]["level"], ends, 1.1)


@slow
def test_an_initial_set_an_output_and_samples():
    shape = tira.sets.Zonotope([1.0, 0], [[0.03, 0.01], [-0.04, 0.01]])
    starts = [1, 0] + points(Interval([-1.0, -1], [1.0, 1])) @ np.array([[0.03, -0.04], [0.01] * 2])
    states = bouncing(*starts.T, 1.7)
    energy = 9.81 * states[:, :1] + states[:, 1:] ** 2 / 2
    found = BALL.reach(x0=shape, output=lambda t, x: 9.81 * x[:1] + x[1:] ** 2 / 2)
    assert_close_around(found.box, energy, 1.05)
    samples = BALL.reach(method=tira.MonteCarlo(key=jax.random.key(0))).box
    np.testing.assert_allclose([samples.lower, samples.upper], models.HULLS["ball"], atol=0.06)


@slow
def test_the_command_and_a_sweep(tmp_path, capsys):
    script = tmp_path / "ball.py"
    script.write_text("from benchmarks.hybrid_models import ball\n\nmodel = ball()\n")
    assert main(["reach", f"{script}:model"]) == 0
    assert "modes      air" in capsys.readouterr().out
    grid = tira.Grid(BALL.x0, 3)
    found = tira.sweep(BALL.system, grid, t1=1.7, out=tmp_path / "cells", progress=False)
    centers = np.asarray(grid.cells().center)
    assert found.box.contains(bouncing(centers[..., 0], centers[..., 1], 1.7)).all()


@slow
@pytest.mark.parametrize("targets", ["a", "ba"])
def test_runs_that_cycle_through_one_guard_are_not_dropped(targets):
    steps = [Transition(a, b, above(1)) for a, b in zip("ab", targets, strict=False)]
    system = HybridSystem({"a": constant(1), "b": constant(2)}, steps, start="a")
    result = tira.reach(system, Interval([0], [0.5]), t1=0.8, throw=False)
    assert result.status == Status.MAX_TRANSITIONS and result.details["proved_until"] <= 0.5


@slow
@pytest.mark.parametrize(
    "guard",
    [
        lambda z: jnp.abs(z) - 1,
        lambda z: jnp.linalg.norm(jnp.array([z, 0.0])) - 1,
        lambda z: jnp.where(z > 1, 1.0, -1.0),
        lambda z: jnp.floor(z) - 0.5,
    ],
    ids=["abs", "norm", "where", "floor"],
)
def test_a_guard_may_have_kinks_and_jumps(guard):
    step = Transition("a", "b", lambda t, x, p: guard(x[0]), reset=lambda t, x, p: x + 0.25)
    system = HybridSystem({"a": constant(1), "b": constant(2)}, [step], start="a")
    result = tira.reach(system, Interval([0.1], [0.2]), t1=1.5)
    assert_close_around(result.box, np.array([[2.45], [2.65]]), 3)


@slow
def test_a_square_crossing_under_a_varying_input_leaves_its_mode():
    modes = {"a": lambda t, x, p: p, "b": lambda t, x, p: -x}
    system = HybridSystem(modes, [Transition("a", "b", above(1))], start="a")
    result = tira.reach(system, np.zeros(1), Interval([1.0], [1.1]), t1=2)
    assert list(result.modes) == ["b"]
    assert_close_around(result.box, np.exp([[1 / 1.1 - 2], [-1]]), 2.5)


@slow
def test_a_guard_that_overflows_float32_loses_no_cell():
    with jax.enable_x64(False):
        size = np.float32(1e20)
        modes = {"a": lambda t, x, p, a: a + 0 * x, "b": lambda t, x, p, a: 2 * a + 0 * x}
        step = Transition("a", "b", lambda t, x, p, a: x[0] ** 2 - a * a)
        grid = tira.Grid(Interval([0.1 * size], [0.4 * size]), 64)
        box = tira.reach(HybridSystem(modes, [step], start="a"), grid, t1=0.77, args=(size,)).box
        ends = np.asarray(grid.cells().center, float) / size + 0.77
    ends = np.where(ends > 1, 2 * ends - 1, ends) * size
    assert (box.lower <= ends).all() and (ends <= box.upper).all()


@slow
def test_a_deadline_is_broken_just_before_the_mode_ends():
    modes = {"a": constant(1), "b": constant(0)}
    system = HybridSystem(modes, [Transition("a", "b", above(1))], start="a")

    def verified(spec):
        return tira.verify(system, Interval([0], [0.1]), t1=2, spec=spec, progress=False)

    late = verified(tira.Always({"a": lambda t, x: 0.95 - t}))
    assert late.verdict is tira.Verdict.UNSAFE and 0.95 < late.counterexample.t <= 1
    inside, home = tira.Always(lambda t, x: 1.1 - x[0]), {"b": lambda t, x: 1 + x[0]}
    assert verified([inside, tira.Eventually(home, (0, 1.05))]).verdict is tira.Verdict.SAFE
    assert verified([inside, tira.Eventually(home, (0, 0.95))]).failed == 1


@slow
@pytest.mark.parametrize("square", [False, True])
def test_a_varying_input_does_not_carry_a_thermostat_past_its_guards(square):
    """After some cycles the phase is unknown, so the room may be anywhere from 293 to 295 K."""

    def room(power):
        return lambda t, x, p: (power - 40 * (x - p)) / 4e5

    def hot(t, x, p):
        return x[0] ** 2 - 295**2 if square else x[0] - 295

    transitions = [
        tira.Transition("on", "off", hot),
        tira.Transition("off", "on", lambda t, x, p: 293 - x[0]),
    ]
    system = tira.HybridSystem({"on": room(2000), "off": room(0)}, transitions, start="on")
    box = tira.reach(
        system, tira.Interval([293.5], [294]), tira.Interval([272], [278]), t1=7200
    ).box
    assert 292.5 < box.lower[0] <= 293 and 295 <= box.upper[0] < 295.5


@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=slow), np.float64])
def test_a_state_put_on_its_guard_keeps_the_zero(dtype):
    """One step finds the zero of a line to rounding, and narrows that of a curve."""
    rising = {"rising": lambda t, x, p: 1 + 0 * x}
    guards = lambda t, x, p: 3 * x[0] - 7, lambda t, x, p: x[0] ** 2 - 5
    system = HybridSystem(
        rising, [Transition("rising", "rising", g) for g in guards], start="rising"
    )
    known = Interval(*np.array([[2, 0], [3, 1]], dtype))
    problem = gather(system, np.zeros(1, dtype), None, 0, 1, (), tira.Integrator()).problem

    @jax.jit
    def placed(event):
        states = model.as_model(known, Space(1, 1, 2, 1))
        return model.bound(on_guard(problem, problem.automaton, states, event))

    line, curve, at_a_time = map(placed, (0, 1, 4))
    assert float(line.lower[0]) < 7 / 3 < float(line.upper[0])
    assert float(curve.lower[0]) < 5**0.5 < float(curve.upper[0])
    assert line.width[0] < 100 * np.finfo(dtype).eps and curve.width[0] < 0.11
    assert line[1].contains(known[1]) and at_a_time.contains(known)
