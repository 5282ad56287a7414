import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax import Guarantee, Interval, Verdict, models


class Below(eqx.Module):
    limit: float
    state: int = 0

    def __call__(self, t, x):
        return self.limit - x[self.state]


def verify(model, margin, **options):
    return tira.verify(**model.arguments, margin=margin, progress=False, **options)


def assert_reproduces(model, margin, found):
    rate = jax.jit(lambda t, x: jnp.asarray(model.system.f(t, x, found.p)))
    end = solve_ivp(rate, (model.t0, found.t), found.x0, rtol=1e-10, atol=1e-12).y[:, -1]
    assert model.x0.contains(found.x0) and margin(found.t, end) < 0
    assert abs(margin(found.t, end) - found.margin) < 1e-6


def test_either_side_of_the_peak_of_a_rotation():
    model = models.oscillator()
    safe = verify(model, Below(2**0.5 + 0.01))
    assert safe.verdict is Verdict.SAFE and safe.guarantee is Guarantee.VALIDATED
    assert 0 <= safe.margin[0] <= 0.01 <= safe.margin[1] + 1e-6 and safe.counterexample is None
    # The violation lasts for less time than lies between two of the simulated instants.
    unsafe = verify(model, Below(2**0.5 - 1e-5))
    assert unsafe.verdict is Verdict.UNSAFE and "x0 = [1.0, 1.0]" in str(unsafe)
    assert_reproduces(model, Below(2**0.5 - 1e-5), unsafe.counterexample)
    assert verify(model, Below(0.01), during=(np.pi, 4.7)).verdict is Verdict.SAFE
    assert verify(model, Below(0.01), during=(np.pi, 4.8)).verdict is Verdict.UNSAFE


@pytest.mark.slow
def test_splitting_proves_what_one_box_cannot():
    model, margin = models.van_der_pol(), Below(2.7, 1)
    short = verify(model, margin, max_pieces=1)
    assert (short.verdict, short.stopped) == (Verdict.UNKNOWN, "budget")
    assert verify(model, margin).verdict is Verdict.SAFE


def test_an_input_that_varies_is_covered():
    # Constant inputs reach 2, and switching ones 4.
    system = tira.ContinuousSystem(lambda t, x, p: p * jnp.sin(t))
    model = models.Model(system, Interval([0], [0]), Interval([-1], [1]), t1=2 * np.pi)
    verdicts = [
        verify(model, Below(limit), method=tira.Embedding()).verdict for limit in (1.9, 3.9, 4.1)
    ]
    assert verdicts == [Verdict.UNSAFE, Verdict.UNSAFE, Verdict.SAFE]


@pytest.mark.parametrize(
    "method", [tira.Embedding(), pytest.param(tira.TaylorModel(), marks=pytest.mark.slow)]
)
def test_a_map_is_checked_at_every_step_of_the_window(method):
    model = models.Model(tira.DiscreteSystem(lambda t, x, p: -x / 2), Interval([4], [8]), t1=5)
    assert verify(model, Below(7.9), method=method).counterexample.t == 0
    assert verify(model, Below(1.9), method=method, during=(1, 5)).counterexample.t == 2
    assert verify(model, Below(2.1), method=method, during=(1, 5)).verdict is Verdict.SAFE


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(margin=lambda x: x[0]), r"margin\(t, x\)"),
        (dict(margin=lambda t, x: x[0] < 2), "return 2 - x"),
        (dict(margin=lambda t, x: x[5]), "beyond the end of x"),
        (dict(margin=Below(1.0), during=(3, 11)), "between t0"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        verify(models.oscillator(), **options)


@pytest.mark.slow
def test_laub_loomis_is_refuted():
    model = models.laub_loomis(0.1)
    found = verify(model, model.margin, method=tira.TaylorModel(1))
    assert_reproduces(model, model.margin, found.counterexample)


@pytest.mark.slow
@pytest.mark.parametrize(("radius", "limit"), [(None, None), (0.05, 4.5), (0.1, 5.0)])
def test_the_true_properties_are_proved(radius, limit):
    model = models.laub_loomis(radius) if radius else models.coupled_van_der_pol()
    assert verify(model, Below(limit, 3) if limit else model.margin).verdict is Verdict.SAFE


def test_what_is_undefined_is_not_safe():
    options = dict(method=tira.Embedding(), during=(1, 1))
    model = models.Model(tira.DiscreteSystem(lambda t, x, p: x - 1), Interval([0.5], [2]), t1=1)
    assert verify(model, lambda t, x: jnp.sqrt(x), **options).counterexample.x < 0
    assert (
        verify(model, lambda t, x: (jnp.sqrt(x + 1), 2 - x[0]), **options).verdict is Verdict.SAFE
    )
    model = models.Model(
        tira.DiscreteSystem(lambda t, x, p: jnp.sqrt(x)), Interval([-1], [1]), t1=1
    )
    found = verify(model, Below(2.0), **options)
    assert (found.verdict, found.stopped) == (Verdict.UNKNOWN, "undefined")


@pytest.mark.slow
def test_a_violation_is_reported_well_before_an_escape():
    model = models.Model(tira.ContinuousSystem(lambda t, x, p: x**2), Interval([1], [1.1]), t1=2)
    assert_reproduces(
        model, Below(3.0), verify(model, Below(3.0), method=tira.Embedding()).counterexample
    )


@pytest.mark.slow
def test_steps_that_are_too_long_make_no_counterexample():
    model = models.Model(tira.ContinuousSystem(lambda t, x, p: -100 * x), Interval([1], [1]), t1=10)
    found = verify(model, Below(2.0), method=tira.Embedding(), integrator=tira.Integrator(steps=10))
    assert found.verdict is Verdict.UNKNOWN


def test_a_box_outside_the_domain_is_refused():
    system = tira.ContinuousSystem(lambda t, x, p: -x, domain=Interval([0], [1]))
    with pytest.raises(ValueError, match="not inside the system's domain"):
        tira.verify(system, Interval([0.5], [2]), t1=1, margin=Below(1.5))
    with pytest.raises(ValueError, match="not inside the system's domain"):
        tira.refine(system, Interval([0.5], [2]), t1=1)


@pytest.mark.slow
def test_a_proof_that_a_simulation_contradicts_is_no_proof():
    system = tira.ContinuousSystem(lambda t, x, p: x, domain=Interval([0], [1]))
    options = dict(method=tira.Embedding(), check=False, progress=False)
    found = tira.verify(system, Interval([0.5], [0.9]), t1=1, margin=Below(1.5), **options)
    assert (found.verdict, found.stopped) == (Verdict.UNKNOWN, "contradicted")
