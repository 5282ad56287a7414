"""A slice of the soundness campaign, and that its simulations and its verdicts can be trusted."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import tira_jax as tira
from campaign import library, reference
from campaign.__main__ import main
from campaign.judging import try_structure
from campaign.library import METHODS, Answer, Entry, Posed
from campaign.search import furthest_runs
from campaign.structures import FAMILIES, Structure, draw_structure
from campaign.systems import System, draw_system


def by_hand(rate, x0, p=((), ()), slot=1 / 16, events=(), **options):
    x0, p = np.array(x0, float), np.array(p, float)
    options = {"discrete": False, "constant_input": False, "halved": False} | options
    s = Structure(0, "kinked", 0, x0.shape[1], p.shape[1], dtype="float64", rate=[rate], **options)
    outputs = np.array([1, 2, 4]) * s.slots // 4
    return s, System("kinked/0/0", {}, x0, p, 0.0, slot, outputs, np.array(events, int))


def held(t):
    """x' = -u from 1, with u = x sampled at 0 and 1."""
    return np.where(t < 1, 1 - t, 0)


SOLVED = {
    "smooth": (by_hand("y = -2 * t * x ** 2", [[1], [1]]), lambda t: 1 / (1 + t**2), 1e-12),
    "kink": (
        by_hand("y = -maximum(x, 0.5)", [[1], [1]]),
        lambda t: np.where(t < np.log(2), np.exp(-t), 0.5 - (t - np.log(2)) / 2),
        1e-7,
    ),
    "sliding": (by_hand("y = -sign(x)", [[0.7], [0.7]]), lambda t: np.maximum(0.7 - t, 0), 0.05),
    "held": (
        by_hand("y = -u", [[1], [1]], events=[16], control=["y = x"], timing="times"),
        held,
        1e-14,
    ),
    "jumps": (
        by_hand("y = -x", [[1], [1]], events=[8, 24], jump=["y = 3 * x"], timing="times"),
        lambda t: np.exp(-t) * 3.0 ** (1 * (t >= 0.5) + (t >= 1.5)),
        1e-12,
    ),
}


@pytest.mark.parametrize("name", SOLVED)
def test_the_measured_error_covers_the_true_one(name):
    (s, system), exact, most = SOLVED[name]
    states, errors = reference.measured(s, [system], np.zeros((1, 1, 1)), reference.REFERENCE)
    true = np.abs(states[0, 0, ::2, 0] - exact(system.time(np.arange(s.slots + 1))))
    assert (true <= 4 * errors[0, 0, ::2, 0] + 1e-15).all()
    assert errors.max() < most


def test_the_second_solve_is_accurate_to_rounding():
    (s, system), exact, _ = SOLVED["smooth"]
    states, _ = reference.measured(s, [system], np.zeros((1, 1, 1)), reference.CONFIRMING)
    assert states[0, 0, -1, 0] == pytest.approx(exact(1.5), abs=1e-15)


def test_ascent_finds_an_extreme_inside_the_box():
    s, system = by_hand("y = -(x - 0.3) ** 2 - (roll(x, 1) - 0.3) ** 2", [[-1, -1], [1, 1]], slot=1)
    s = replace(s, discrete=True)
    system.outputs = np.array([1, 2, 3])
    states, _ = reference.measured(s, [system], furthest_runs(s, [system]), reference.REFERENCE)
    assert states[0, :, 2].max() > -1e-3


def test_the_search_finds_the_best_switching_of_an_input():
    rate, x0 = "y = stack([4 * x[1], -4 * x[0] + p[0]])", np.zeros((2, 2))
    s, system = by_hand(rate, x0, [[-1], [1]])
    states, _ = reference.measured(s, [system], furthest_runs(s, [system]), reference.REFERENCE)
    step = expm(np.array([[0, 4, 0], [-4, 0, 1], [0, 0, 0]]) * 1.5 / s.pieces)
    pushes = [np.linalg.matrix_power(step[:2, :2], k) @ step[:2, 2] for k in range(s.pieces)]
    np.testing.assert_allclose(states[0, :, -1].max(0), np.abs(pushes).sum(0), rtol=1e-9)


class Narrowed(tira.Embedding):
    def solve(self, problem):
        outcome = super().solve(problem)
        center, radius = outcome.boxes.center, 0.99 * outcome.boxes.radius
        # The box at the start stays right, since that would be too easy to catch.
        radius = radius / (1 - 0.01 * (problem.times == problem.t0))[:, None]
        return outcome._replace(boxes=tira.Interval(center - radius, center + radius))


@pytest.mark.slow
def test_boxes_that_are_one_percent_too_small_are_caught(monkeypatch, capsys):
    monkeypatch.setitem(METHODS, "Embedding", Entry(lambda _: Narrowed()))
    arguments = "--seed 0 --families trigonometric --structures 1 --systems 6 --methods Embedding"
    assert main(arguments.split()) == 1
    advice = capsys.readouterr().err.splitlines()[-1].partition("python -m campaign")[2]
    assert main(advice.split()) == 1
    printed = capsys.readouterr()
    assert "ESCAPE trigonometric/0/" in printed.err
    assert "1 systems of 1 structures" in printed.out and "y = dot(A, x)" in printed.out


def verdict(monkeypatch, problem, answer, tube=False):
    monkeypatch.setattr(Posed, "ask", lambda *_: answer())
    (trial,), _ = try_structure(problem[0], problem[1:], {"given": Entry(print, tube=tube)})
    return trial


@pytest.mark.parametrize(
    ("validated", "shift", "escaped"),
    [
        (True, 0, False),
        (True, 1e-11, True),
        (False, 3e-9, False),
        (False, 3e-8, True),
        (False, np.nan, True),
    ],
)
def test_the_allowance_follows_the_guarantee(monkeypatch, validated, shift, escaped):
    problem, exact, _ = SOLVED["smooth"]
    bounds = np.tile(exact(np.array([0.375, 0.75, 1.5]))[:, None] + shift, (2, 1, 1))
    assert verdict(monkeypatch, problem, lambda: Answer("OK", bounds, validated)).escaped == escaped


def point_boxes(states):
    return lambda: Answer("OK", np.stack([states, states]))


TIMES = np.array([0.375, 0.75, 1.5])


@pytest.mark.parametrize("rate", [-6, 6])
@pytest.mark.parametrize(("error", "escaped"), [(1e-8, False), (1e-6, True)])
def test_the_allowance_is_of_one_state_at_one_moment(monkeypatch, rate, error, escaped):
    start = np.array([1e3, 1.0 if rate < 0 else 1e-40])
    problem = by_hand(f"y = stack([-x[0], {rate} * x[1]])", [start, start])
    states = start * np.exp(TIMES[:, None] * [-1, rate])
    states[-1, 1] *= 1 + error
    assert verdict(monkeypatch, problem, point_boxes(states)).escaped == escaped


def test_the_near_end_of_a_box_has_not_the_allowance_of_the_far_end(monkeypatch):
    problem = by_hand("y = p * x", [[1], [2]], [[-20], [-2]], constant_input=True)
    bounds = np.stack([np.exp(-20 * TIMES), 2 * np.exp(-2 * TIMES)])[..., None]
    assert not verdict(monkeypatch, problem, lambda: Answer("OK", bounds)).escaped
    bounds[0, -1] += 1e-12
    assert verdict(monkeypatch, problem, lambda: Answer("OK", bounds)).escaped


@pytest.mark.parametrize(("error", "escaped"), [(1e-10, False), (1e-8, True)])
def test_a_state_that_passes_through_zero_keeps_an_allowance(monkeypatch, error, escaped):
    problem = by_hand("y = 1 + 0 * x", [[-0.75], [-0.75]])
    states = (TIMES - 0.75 + [0, error, 0])[:, None]
    assert verdict(monkeypatch, problem, point_boxes(states)).escaped == escaped


@pytest.mark.parametrize("along", ["t", "x[0]"])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("where(abs(z) < 1, 1, 0)", 2),
        ("interp(z, [-1, 0, 1], [0, 1, 0])", 1),
        ("exp(-4 * z ** 2)", np.sqrt(np.pi) / 2),
    ],
)
def test_no_solver_steps_over_a_feature(along, shape, area):
    distance = f"({along} - 0.7123) * 2 ** 16"
    rate = f"z = {distance}; y = stack([1 + 0 * z, 2 ** 16 * {shape}])"
    s, system = by_hand(rate, np.zeros((2, 2)), distances=[f"y = stack([{distance}])"])
    for solver in (reference.rough(s), *reference.REFERENCE, reference.CONFIRMING[0]):
        states, _ = reference.simulate(s, [system], np.zeros((1, 1, 2)), solver)
        assert states[0, 0, -1, 1] == pytest.approx(area, rel=1e-6 if solver.patience else 0.2)


def test_the_units_change_a_run_by_their_factors_alone():
    s = draw_structure(0, "units", 1)
    for system in (draw_system(s, index) for index in range(3)):
        k = system.coefficients
        ones = {name: np.ones_like(k[name]) for name in ("unit", "input_unit", "pace")}
        boxes = {"x0": system.x0 / k["unit"], "p": system.p / k["input_unit"]}
        times = {"t0": system.t0 * k["pace"], "slot": system.slot * k["pace"]}
        plain = replace(system, coefficients=k | ones, **boxes, **times)
        corner = np.ones((2, 1, s.n + s.m * s.pieces))
        states, _ = reference.measured(s, [system, plain], corner, reference.REFERENCE)
        np.testing.assert_allclose(states[0], k["unit"] * states[1], rtol=1e-10)


@pytest.mark.parametrize("index", range(4))
def test_no_run_leaves_a_stated_domain(index):
    s = draw_structure(0, "domain", index)
    systems = [draw_system(s, k) for k in range(6)]
    corners = np.random.default_rng(0).integers(2, size=(6, 16, s.n + s.m * s.pieces))
    states, _ = reference.measured(s, systems, corners, reference.REFERENCE)
    for system, runs in zip(systems, states, strict=True):
        k = system.coefficients
        assert (runs >= k["low"] - 1e-12).all() and (runs <= k["high"] + 1e-12).all()


@pytest.mark.parametrize("index", range(8))
def test_the_given_bounds_hold_every_slope(index):
    s, random = draw_structure(0, "given-bounds", index), np.random.default_rng(0)
    for k in (draw_system(s, number).coefficients for number in range(4)):

        def f(v, k=k):
            names = vars(np) | k | {"x": v[: s.n], "p": v[s.n :], "relu": lambda x: x * (x > 0)}
            exec("\n".join(s.rate), names)
            return names["y"]

        lower, upper = np.concatenate([k["Jx"], k["Jp"]], -1)
        for v in random.normal(size=(8, s.n + s.m)):
            slopes = np.transpose([(f(v + step) - f(v)) * 64 for step in np.eye(len(v)) / 64])
            assert (lower - 1e-10 <= slopes).all() and (slopes <= upper + 1e-10).all()


@pytest.mark.slow
def test_a_program_that_goes_stale_is_caught(monkeypatch, capsys):
    class Stuck:
        """Settings whose first value is the only one that `f` ever sees."""

        direction = property(
            lambda self: self.first, lambda self, v: vars(self).setdefault("first", v)
        )

    monkeypatch.setattr(library, "Settings", Stuck)
    assert main("--replay mutated/0/0 --methods Embedding".split()) == 1
    assert "ESCAPE mutated/0/0" in capsys.readouterr().err


def test_a_family_with_no_box_fails_the_campaign(monkeypatch, capsys):
    monkeypatch.setattr(Posed, "ask", lambda *_: Answer("DIVERGED"))
    assert main("--families discrete --structures 1 --systems 1".split()) == 1
    closing = capsys.readouterr().out.splitlines()[-1]
    assert closing.startswith("Campaign FAILED") and "no finite box in discrete" in closing


def test_a_tube_must_hold_the_state_just_before_a_jump(monkeypatch):
    problem, exact, _ = SOLVED["jumps"]
    bounds = np.array([[np.exp(-0.5), 3 * np.exp(-1.5)], [exact(0.5), exact(1.5)]])[..., None]
    assert not verdict(monkeypatch, problem, lambda: Answer("OK", bounds), tube=True).escaped
    bounds[0, 1] += 1e-3
    assert verdict(monkeypatch, problem, lambda: Answer("OK", bounds), tube=True).escaped


def test_a_finite_box_around_a_run_that_blows_up_is_an_escape(monkeypatch):
    problem = by_hand("y = x ** 2", [[1], [1]])
    bounds = np.array([np.full((3, 1), -100.0), np.full((3, 1), 100.0)])
    assert verdict(monkeypatch, problem, lambda: Answer("OK", bounds)).escaped


def test_an_unexpected_error_fails_the_campaign(monkeypatch, capsys):
    monkeypatch.setattr(Posed, "ask", lambda *_: 1 / 0)
    assert main("--replay discrete/0/0 --methods Embedding".split()) == 1
    assert "ZeroDivisionError" in capsys.readouterr().err


@pytest.mark.parametrize("family", FAMILIES)
def test_the_draws_are_repeatable_and_well_formed(family):
    for index in range(3):
        s = draw_structure(1, family, index)
        system = draw_system(s, 0)
        assert str(draw_structure(1, family, index)) == str(s)
        assert (system.x0[0] <= system.x0[1]).all() and (np.diff(system.outputs) > 0).all()
        assert {k: v.shape for k, v in system.coefficients.items()} == s.shapes


@pytest.mark.parametrize(
    "arguments",
    [
        "--families kinked --methods Embedding MixedMonotone",
        "--families discrete --methods Embedding TaylorModel",
        "--families impulsive --methods Zonotope",
        pytest.param(
            "--families switched-map --methods Embedding --structures 2", marks=pytest.mark.slow
        ),
    ],
)
@pytest.mark.whole
def test_a_slice_has_no_escape(arguments, tmp_path, capsys):
    out = tmp_path / "tables.md"
    assert main([*f"--structures 1 --systems 12 --jobs 1 {arguments} --out".split(), str(out)]) == 0
    total = out.read_text().splitlines()[-1].strip("| ").split(" | ")
    assert int(total[4]) > 30 and total[5] == "0" and total[6] != "0%"
    assert capsys.readouterr().out.splitlines()[-1].startswith("Campaign passed: 0 escapes")


@pytest.mark.parametrize(
    "arguments", ["--systems 0", "--seed -1", "--replay kinked/0", "--methods Nothing", "--out ."]
)
def test_bad_arguments_are_refused_before_any_work(arguments, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(arguments.split())
    assert arguments.split()[0] in capsys.readouterr().err.splitlines()[-1]
