"""No guaranteed method misses a state on awkward systems, and each refuses only where it must."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_contains_or_fails_with, assert_same, bounds
from tests.methods import awkward
from tira_jax import Interval, Status

JUMPS = {"jump", "jump-on-the-diagonal"}
MONOTONE = {"jump-on-the-diagonal", "near-a-pole", "reversed-axes", "no-time"}


def refuses(*names):
    return dict.fromkeys(names, (Status.NOT_APPLICABLE,))


def norm_fails(*also):
    """One radius for all states feeds its own growth, and on these systems it blows up."""
    blown = dict.fromkeys(("pulse", "badly-scaled", "reversed-axes", *also), (Status.DIVERGED,))
    return refuses(*JUMPS, "near-a-pole") | blown


# For each: the method, whether inputs may vary, and how it may fail on which systems.
METHODS = {
    "growth": (tira.GrowthBound(), True, refuses(*JUMPS)),
    "mixed": (tira.MixedMonotone(), True, refuses("jump")),
    "monotone": (tira.Monotone(), True, refuses(*set(awkward.SYSTEMS) - MONOTONE)),
    "sampled": (tira.SampledData(), False, refuses(*JUMPS)),
}
SLOW_METHODS = {
    "default": (None, True, {}),
    "embedding": (tira.Embedding(), True, {}),
    "taylor": (tira.TaylorModel(), True, {}),
    "growth-1-norm": (tira.GrowthBound(norm=1), True, norm_fails("time-varying")),
    "growth-2-norm": (tira.GrowthBound(norm=2), True, norm_fails()),
    "growth-inf-norm": (
        tira.GrowthBound(norm=np.inf),
        True,
        norm_fails("time-varying", "bilinear"),
    ),
    "quasi": (tira.QuasiMonteCarlo(3), True, refuses(*JUMPS)),
    "quasi-with-inputs": (tira.QuasiMonteCarlo(3), False, refuses(*JUMPS)),
    "second-order": (
        tira.SampledData(tira.SecondOrderSensitivity(3)),
        False,
        refuses(*JUMPS, "kinks"),
    ),
}


@pytest.mark.parametrize("name", awkward.SYSTEMS)
@pytest.mark.parametrize(
    "method", [*METHODS, *(pytest.param(m, marks=pytest.mark.slow) for m in SLOW_METHODS)]
)
def test_awkward_systems(method, name):
    method, varying, may_fail = (METHODS | SLOW_METHODS)[method]
    result = awkward.model(name, not varying).reach(method=method, throw=False)
    assert_contains_or_fails_with(result, awkward.reached(name, varying), may_fail.get(name, ()))


@pytest.mark.parametrize("method", ["growth", "mixed", "sampled"])
def test_a_jump_is_a_refusal_that_points_to_the_embedding(method):
    method, varying, _ = METHODS[method]
    with pytest.raises(tira.NotApplicableError, match=r"Embedding\(\)"):
        awkward.model("jump", not varying).reach(method=method)


@pytest.mark.parametrize(
    ("method", "name"),
    [("monotone", "reversed-axes"), ("mixed", "reversed-axes"), ("sampled", "badly-scaled")],
)
def test_the_hull_is_attained(method, name):
    method, varying, _ = METHODS[method]
    result = awkward.model(name, not varying).reach(method=method)
    assert_same(result.box, awkward.reached(name, varying))


def leaky(t, x, p):
    return p - x


SETTINGS = {
    "float32": (jnp.float32, tira.Integrator(), 1e-4),
    "equal-steps": (jnp.float64, tira.Integrator(steps=20), 1e-6),
    "implicit": (jnp.float64, tira.Integrator(diffrax.Kvaerno5()), 1e-6),
}
EXACT_ON_A_LINE = {
    "growth": tira.GrowthBound(),
    "mixed": tira.MixedMonotone(),
    "monotone": tira.Monotone(),
    "sampled": tira.SampledData(),
    "second-order": tira.SampledData(tira.SecondOrderSensitivity(2)),
    "falsified": tira.SampledData(tira.FalsifiedSensitivity(key=0, samples=4, starts=2, steps=2)),
    "quasi": tira.QuasiMonteCarlo(2),
    "growth-2-norm": tira.GrowthBound(norm=2),
}
QUICK = {("monotone", "equal-steps"), ("quasi", "float32")}


@pytest.mark.parametrize(
    ("method", "setting"),
    [
        pytest.param(m, s, marks=() if (m, s) in QUICK else pytest.mark.slow)
        for m in EXACT_ON_A_LINE
        for s in SETTINGS
    ],
)
def test_one_state_at_several_times(method, setting):
    dtype, integrator, tolerance = SETTINGS[setting]
    x0, p = (Interval(*jnp.array(ends, dtype)) for ends in ([[1], [2]], [[-1], [3]]))
    ts = np.array([1, 1.23, 2])
    result = tira.reach(
        tira.ContinuousSystem(leaky, constant_input=True),
        x0,
        p,
        t0=1,
        ts=ts,
        method=EXACT_ON_A_LINE[method],
        integrator=integrator,
    )
    left = np.exp(1 - ts)[:, None]
    assert result.box.dtype == dtype
    assert_same(
        result.boxes, bounds(x0)[:, None] * left + bounds(p)[:, None] * (1 - left), tolerance
    )
