"""`pave` against closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import tira_jax as tira
from tira_jax import Always, Eventually, Guarantee, Interval
from tira_jax.proving.tiles import Tiles

slow = pytest.mark.slow
pyplot.switch_backend("agg")
SQUARE = Interval([-3.0, -3.0], [3.0, 3.0])
# x = x0 / (1 - x0 t), which escapes from a positive start. The second state is of no account.
GROWTH = tira.ContinuousSystem(lambda t, x, p: jnp.array([x[0] ** 2, -x[1]]))
PASSES = [Always(lambda t, x: 2 - x[0]), Eventually(lambda t, x: x[0] + 0.5, during=(0, 1))]


def pave(system, x0, p=None, **options):
    return tira.pave(system, x0, p, progress=False, **options)


def assert_splits(found, low, high, rtol=0.01):
    """Along the first axis, exactly the values from `low` to `high` are inside."""
    inside, outside = found.inside[:, 0], found.outside[:, 0]
    assert (inside.lower >= low).all() and (inside.upper <= high).all()
    assert ((outside.upper < low) | (outside.lower > high)).all()
    assert sum(found.shares) == pytest.approx(1) and found.shares[2] <= rtol


def test_starts_that_escape_are_outside_and_an_idle_axis_is_not_cut():
    found = pave(GROWTH, SQUARE, t1=2, spec=PASSES, rtol=0.002)
    assert found.converged and found.guarantee is Guarantee.VALIDATED
    assert_splits(found, -1, 0.4, 0.002)
    assert found.undecided.width[:, 1].min() > 16 * found.undecided.width[:, 0].max()
    assert f"inside     {found.shares[0]:.2%}" in str(found)
    ax = tira.plot.paving(found)
    counts = [len(x) for x in (found.outside, found.undecided, found.inside)]
    assert [len(drawn.get_paths()) for drawn in ax.collections] == counts
    pyplot.close("all")


def test_a_paving_that_is_cut_short_is_sound(monkeypatch):
    short = pave(GROWTH, SQUARE, t1=2, spec=PASSES, rtol=0, max_pieces=150)
    assert (short.stopped, short.pieces) == ("budget", 150) and short.shares[0] > 0
    assert_splits(short, -1, 0.4, 0.9)
    late = pave(GROWTH, SQUARE, t1=2, spec=PASSES, max_seconds=1e-9)
    assert late.stopped == "budget" and late.shares == pytest.approx((0, 0, 1))
    calls, follow = [], Tiles.follow

    def interrupted(*arguments):
        if calls.append(0) or len(calls) > 4:
            raise KeyboardInterrupt
        return follow(*arguments)

    monkeypatch.setattr(Tiles, "follow", interrupted)
    found = pave(GROWTH, SQUARE, t1=2, spec=PASSES, rtol=0)
    assert found.stopped == "interrupted" and found.shares[1] > 0
    assert_splits(found, -1, 0.4, 0.9)


@slow
def test_a_rotation_keeps_a_disc():
    found = pave(tira.LinearSystem([[0, 1], [-1, 0.0]]), SQUARE, t1=7, margin=lambda t, x: 2 - x[0])
    furthest = np.maximum(-found.inside.lower, found.inside.upper)
    nearest = np.clip(0, found.outside.lower, found.outside.upper)
    assert np.hypot(*furthest.T).max() <= 2 < np.hypot(*nearest.T).min()
    assert found.converged and found.shares[0] > 4 * np.pi / 36 - 0.01


@slow
def test_the_parameters_that_fit_a_measurement():
    system = tira.ContinuousSystem(lambda t, x, p: -p["rate"] * x, constant_input=True)
    options = dict(t1=2, during=(1, 1), margin=lambda t, x: 0.05 - jnp.abs(x - 0.5), over="p")
    found = pave(system, np.ones(1), {"rate": Interval(0.0, 2.0)}, **options)
    rates = found.inside["rate"]
    assert -np.log(0.55) <= rates.lower.min() and rates.upper.max() <= -np.log(0.45)
    assert found.shares[0] > np.log(0.55 / 0.45) / 2 - 0.01


@slow
def test_starts_whose_fate_depends_on_the_input_stay_undecided():
    system = tira.ContinuousSystem(lambda t, x, p: p + 1e-9 * x**2)
    found = pave(system, SQUARE[:1], Interval([-1.0], [1.0]), t1=1, margin=lambda t, x: x[0] + 1e-6)
    assert found.stopped == "indivisible" and found.shares[2] == pytest.approx(1 / 6, abs=0.04)
    assert found.inside.lower.min() >= 0.999 and found.outside.upper.max() <= 0


def _network(x):
    return jnp.ones((1, 4)) @ jnp.maximum(jnp.array([[1.0], [-1], [2], [-2]]) @ x, 0) / 3


def _rising(t, x, p):
    return jnp.ones(1)


@slow
@pytest.mark.parametrize(
    ("system", "limit"),
    [
        (tira.DiscreteSystem(lambda t, x, p: x + x**2), (-1 + (2 * 17**0.5 - 1) ** 0.5) / 2),
        (tira.ClosedLoop(lambda t, x, p, u: u, _network, period=1), 1),
        (tira.ImpulsiveSystem(_rising, lambda t, x, p: x**2, times=[1.5]), 3.5**0.5 - 1.5),
        (
            tira.HybridSystem(
                {"slow": _rising, "fast": lambda t, x, p: 2 * jnp.ones(1)},
                [tira.Transition("slow", "fast", lambda t, x, p: x[0] - 2)],
                start="slow",
            ),
            1,
        ),
    ],
    ids=["map", "network", "impulsive", "hybrid"],
)
def test_every_kind_of_system(system, limit):
    found = pave(system, Interval([0.0], [1.7]), t1=2, margin=lambda t, x: 4 - x[0])
    assert found.guarantee is Guarantee.VALIDATED
    assert_splits(found, 0, limit)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(over="x"), 'over must be "x0" or "p"'),
        (dict(over="p"), "there is none"),
        (dict(over="p", p=Interval([0], [1])), "constant_input=True"),
        (dict(rtol=5), "For 1%, pass 0.01"),
        (dict(x0=tira.sets.Ellipsoid(np.zeros(2), np.eye(2))), "Pass x0.box"),
        (dict(x0=tira.Grid(SQUARE, 3)), "not a batch or a Grid"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tira.pave(**{"system": GROWTH, "x0": SQUARE, "t1": 1, "spec": PASSES, **options})
