"""Times that floats hold badly change neither how far a system goes nor how often it switches."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_same
from tira_jax import Interval

slow = pytest.mark.slow
X0, SINGLE = Interval([0.0], [0.01]), Interval(np.float32([0]), np.float32([0.01]))
EMBEDDING = tira.Embedding()
CARRYING = [
    EMBEDDING,
    pytest.param(tira.Zonotope(), marks=slow),
    pytest.param(tira.TaylorModel(1), marks=slow),
]


def driven(t, x, p, u):
    return u


def assert_moved(result, distance):
    assert_same(result.box, [[distance], [distance + 0.01]], 1e-4)


def counter(**when):
    return tira.ImpulsiveSystem(lambda t, x, p: 0 * x, lambda t, x, p: x + 1, **when)


@pytest.mark.parametrize(
    ("method", "steps"),
    [
        (EMBEDDING, None),
        (EMBEDDING, 64),
        pytest.param(tira.Zonotope(), None, marks=slow),
    ],
)
def test_a_second_lasts_a_second_late_in_the_day(method, steps):
    options = dict(method=method, integrator=tira.Integrator(steps=steps))
    for t0, period in [(86400, 0.125), (86400, 5), (3600, 0.01), (1000, 0.01)]:
        loop = tira.ClosedLoop(driven, jnp.ones_like, period=period)
        assert_moved(tira.reach(loop, SINGLE, t0=t0, ts=t0 + np.arange(1, 9) / 8, **options), 1)


@pytest.mark.parametrize("method", CARRYING)
def test_coarse_times_neither_add_nor_drop_a_jump(method):
    for when, t0, t1, count in [
        ({"period": 1 / 64}, 86400, 86401, 64),
        ({"times": [86400.03125]}, 86400, 86401, 1),
        ({"times": [0.03]}, -86400, 0, 0),
    ]:
        result = tira.reach(counter(**when), SINGLE, t0=t0, t1=t1, method=method)
        assert result.box.center[0] == pytest.approx(count, abs=0.01)


@pytest.mark.parametrize("method", CARRYING)
def test_output_times_do_not_change_the_time_that_a_controller_sees(method):
    # The third sample is at 0.8999999999999999.
    loop = tira.ClosedLoop(driven, lambda t, x: jnp.where(t >= 0.9, 0 * x, 1), period=0.3)
    for first in (0.8, 0.9):
        assert_moved(tira.reach(loop, X0, ts=[first, 1.6], method=method), 1.2)


@slow
def test_nor_do_the_instants_of_verify():
    loop = tira.ClosedLoop(driven, lambda t, x: jnp.where(t >= 0.9, 0 * x, 1), period=0.3)
    options = dict(method=tira.Zonotope(), progress=False)
    found = tira.verify(loop, X0, t1=1.6, margin=lambda t, x: 1 - x[0], **options)
    assert found.verdict is tira.Verdict.UNSAFE


@slow
def test_a_jump_just_after_the_end_refutes_nothing():
    jumping = tira.ImpulsiveSystem(lambda t, x, p: -(x**3), lambda t, x, p: x + 1, times=[1 + 1e-8])
    found = tira.verify(jumping, X0, t1=1, margin=lambda t, x: 0.5 - x[0], progress=False)
    assert found.verdict is tira.Verdict.SAFE


def test_a_period_beyond_the_floats_still_samples_at_the_start():
    loop = tira.ClosedLoop(driven, jnp.ones_like, period=1e300)
    assert_moved(tira.reach(loop, SINGLE, ts=np.arange(1, 9) / 8, method=EMBEDDING), 1)


def test_periods_that_cannot_be_followed_are_refused():
    with pytest.raises(ValueError, match="Check the period"):
        tira.reach(counter(period=1e-50), SINGLE, t1=1, method=EMBEDDING)
    with pytest.raises(ValueError, match="period must be"):
        counter(period=True)

    def stepped(period):
        plant = tira.DiscreteSystem(lambda t, x, p: x)
        return tira.reach(tira.ImpulsiveSystem(plant, plant.f, period=period), X0, t1=10)

    with pytest.raises(TypeError, match="Pass integers"):
        jax.jit(stepped)(2.5)
