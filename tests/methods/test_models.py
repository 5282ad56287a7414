"""Every method on the built-in models, against their hulls and SciPy's simulations."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests import cases
from tests.cases import assert_contains, assert_same, bounds, known_states, looseness
from tira_jax import Guarantee, Status, models

METHODS = {
    "default": None,
    "first": tira.FirstApplicable(),
    "embedding": tira.Embedding(),
    "growth": tira.GrowthBound(),
    "growth-2-norm": tira.GrowthBound(norm=2),
    "monotone": tira.Monotone(),
    "mixed": tira.MixedMonotone(),
    "sampled": tira.SampledData(),
    "second-order": tira.SampledData(tira.SecondOrderSensitivity()),
    "falsified": tira.SampledData(tira.FalsifiedSensitivity(key=0)),
    "quasi": tira.QuasiMonteCarlo(),
    "monte-carlo": tira.MonteCarlo(key=0),
    "zonotope": tira.Zonotope(),
    "taylor": tira.TaylorModel(),
}
GROWTH = ["growth", "growth-2-norm"]
SENSITIVITIES = ["sampled", "second-order", "falsified"]
TOO_LOOSE = [*GROWTH, "first", "quasi"]
"""These bound the growth of a box's radius, which blows up on a long nonlinear flow."""

# The methods that must refuse each model. The comments give the requirement that fails.
REFUSED = {
    "traffic": ["monotone", "second-order"],  # Signs that conflict; kinks.
    "unicycle": ["monotone", *SENSITIVITIES],  # Signs that change; inputs that vary.
    "time-varying": ["monotone", *SENSITIVITIES],
    "building": ["monotone", *GROWTH, *SENSITIVITIES],  # Discrete time.
    "oscillator": ["monotone"],
    "van-der-pol": ["monotone"],
    "coupled-van-der-pol": ["monotone"],
    "laub-loomis": ["monotone"],
    "tunnel-diode": ["monotone"],
    "quadrotor": ["monotone"],
    "vehicle": ["monotone"],
    "dcdc": ["monotone"],
    "aircraft": ["monotone", *SENSITIVITIES],
}
# The methods whose box may grow too loose to go on, and how that ends. All others must succeed.
MAY_FAIL = {
    "van-der-pol": {Status.DIVERGED: [*TOO_LOOSE, "mixed", "sampled", "second-order"]},
    "coupled-van-der-pol": {
        Status.DIVERGED: [*TOO_LOOSE, "mixed", "sampled", "second-order", "taylor"],
        Status.MAX_STEPS: ["zonotope"],
    },
    "laub-loomis": {Status.DIVERGED: TOO_LOOSE},
    "tunnel-diode": {Status.DIVERGED: [*TOO_LOOSE, "zonotope", "taylor"]},
    # The box comes to hold a pole of the Jacobian.
    "quadrotor": {Status.NOT_APPLICABLE: ["growth-2-norm"]},
    "aircraft": {Status.NOT_APPLICABLE: ["growth-2-norm"]},
}
QUICK = {
    "traffic": ["default", "growth", "mixed"],
    "unicycle": ["sampled"],
    "protein": ["monotone"],
    "time-varying": ["growth"],
    "building": ["mixed", "growth", "monotone", "sampled"],
    "oscillator": ["default"],
}


def marked(values, quick):
    return pytest.param(*values, marks=() if quick else pytest.mark.slow)


def may_fail(name, method):
    """The statuses other than `OK` with which the method may end on the model."""
    if method in REFUSED.get(name, ()):
        return [Status.NOT_APPLICABLE]
    return [status for status, methods in MAY_FAIL.get(name, {}).items() if method in methods]


@cache
def outcome(name, method):
    """The result, or the error that says why there is none."""
    try:
        return models.get(name).reach(method=METHODS[method])
    except tira.ReachError as error:
        return error


@pytest.mark.parametrize(
    ("name", "method"),
    [marked((n, m), m in QUICK.get(n, ())) for n in models.MODELS for m in METHODS],
)
def test_contains_the_hull_or_fails_as_listed(name, method):
    result, model = outcome(name, method), models.get(name)
    if isinstance(result, tira.ReachError):
        refused = isinstance(result, tira.NotApplicableError)
        status = Status.NOT_APPLICABLE if refused else Status(int(result.result.status))
        assert status in may_fail(name, method), result.reason
        return
    assert method not in REFUSED.get(name, ())
    assert np.isfinite(bounds(result.box)).all()
    if result.guarantee == Guarantee.PROBABILISTIC:
        states = known_states(name)
        assert (result.box.lower <= states[1]).all() and (result.box.upper >= states[0]).all()
        if name in cases.HULLS:
            assert_contains(states, result.box, 2e-6)
    else:
        assert_contains(result.box, known_states(name), 2e-6)
        if model.p is not None and not model.system.constant_input:
            assert_contains(result.box, known_states(name, switching=True))


@cache
def with_given_bounds(method):
    result = models.traffic(given_bounds=True).reach(method=METHODS[method])
    assert result.assumptions == ("the given Jacobian bounds hold",)
    return result.box


@pytest.mark.parametrize(
    ("method", "row"), [("growth", cases.TRAFFIC_GROWTH_BOUND), ("mixed", cases.HULLS["traffic"])]
)
def test_traffic_with_given_bounds_matches_tira(method, row):
    np.testing.assert_allclose(bounds(with_given_bounds(method)), row, atol=1e-3, rtol=0)


@pytest.mark.slow
def test_traffic_by_sampled_data_is_no_wider_than_tira():
    assert_contains(cases.TRAFFIC_SAMPLED_DATA, with_given_bounds("sampled"))
    assert_contains(with_given_bounds("sampled"), known_states("traffic"))


@pytest.mark.parametrize("method", ["growth", "mixed", "sampled"])
@pytest.mark.slow
def test_computed_bounds_are_no_wider_than_global_ones(method):
    result = outcome("traffic", method)
    assert not result.assumptions
    assert_contains(with_given_bounds(method), result.box)


@pytest.mark.slow
def test_mixed_monotone_attains_the_hull_on_99_links():
    box = models.traffic(99).reach(method=tira.MixedMonotone()).box
    assert_same(box[:5], cases.TRAFFIC_99_START)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("protein", "monotone"),
        ("building", "mixed"),
        ("oscillator", "sampled"),
    ],
)
def test_the_papers_tightness_claims(name, method):
    assert_same(outcome(name, method).box, cases.HULLS[name], 2e-6)


@pytest.mark.parametrize(
    "name", [marked((n,), n == "oscillator") for n in ("oscillator", "protein", "traffic")]
)
def test_the_default_is_within_a_hundredth_of_the_hull(name):
    result = outcome(name, "default")
    assert looseness(result.box, cases.HULLS[name]) <= 1.01
    assert result.guarantee == Guarantee.VALIDATED


@pytest.mark.parametrize(
    ("name", "method"),
    [
        marked((n, m), {"default", m} <= set(QUICK.get(n, ())))
        for n in models.MODELS
        for m in ("embedding", "growth", "mixed", "sampled")
        if m not in REFUSED.get(n, ())
    ],
)
def test_the_default_is_at_most_a_hundredth_wider(name, method):
    if isinstance(rival := outcome(name, method), tira.ReachError):
        assert may_fail(name, method), rival.reason
    else:
        assert looseness(outcome(name, "default").box, rival.box) <= 1.01


@pytest.mark.slow
def test_the_default_for_a_batch_names_only_methods_that_can_apply():
    mixing = tira.DiscreteSystem(lambda t, x, p: (x + jnp.exp(x[::-1] - 1)) / 2)
    name = tira.reach(mixing, tira.Grid(tira.Interval([0, 0], [1, 1]), 5), t1=3).method
    assert "MixedMonotone" in name and "GrowthBound" not in name and "SampledData" not in name


@pytest.mark.slow
def test_falsification_converges_on_the_kinks_of_traffic():
    result = outcome("traffic", "falsified")
    assert result.details["converged"] and result.guarantee == Guarantee.EMPIRICAL
    assert_contains(outcome("traffic", "sampled").box, result.box)


@pytest.mark.parametrize(
    ("name", "method", "reason"),
    [
        ("building", "growth", "continuous time.*MixedMonotone"),
        ("building", "monotone", "continuous time"),
        ("building", "sampled", "continuous time"),
        ("unicycle", "sampled", "constant_input=True"),
        ("traffic", "monotone", r"Jx\[\d, \d\].*conflict.*MixedMonotone"),
    ],
)
def test_a_refusal_names_the_requirement_and_a_way_out(name, method, reason):
    with pytest.raises(tira.NotApplicableError, match=reason):
        raise outcome(name, method)
