import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax import Guarantee, Interval, models
from tira_jax.search.budget import Budget

VAN_DER_POL = models.van_der_pol()
HULL = Interval([1.799979, 0.847975], [1.904170, 1.283936])


def refine(model=VAN_DER_POL, **options):
    return tira.refine(**model.arguments, **{"progress": False, **options})


@pytest.mark.slow
def test_van_der_pol_to_five_percent(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    found = refine(progress=True)
    assert found.converged and found.guarantee is Guarantee.VALIDATED
    assert found.outer.contains(HULL) and found.outer.contains(found.inner)
    assert (found.outer.width <= 1.05 * HULL.width).all()
    assert "piece" in capsys.readouterr().err and "converged" in str(found)
    ends = [
        solve_ivp(
            lambda t, x: [x[1], (1 - x[0] ** 2) * x[1] - x[0]], (0, 7), x0, rtol=1e-11, atol=1e-12
        ).y[:, -1]
        for x0 in found.x0
    ]
    assert VAN_DER_POL.x0.contains(found.x0).all()
    assert_allclose(found.points, ends, atol=1e-7)
    assert_allclose(
        found.points[np.arange(4), [0, 1, 0, 1]], np.append(found.inner.lower, found.inner.upper)
    )


@pytest.mark.slow
def test_a_tolerance_out_of_reach_ends_at_the_budget_and_never_widens():
    runs = [refine(rtol=0, max_pieces=count) for count in (1, 5, 40)]
    assert [run.stopped for run in runs] == ["budget"] * 3 and runs[-1].pieces <= 40
    assert runs[0].outer.contains(runs[1].outer) and runs[1].outer.contains(runs[2].outer)
    assert runs[2].outer.contains(HULL) and (runs[2].outer.width < 1.001 * HULL.width).all()


def test_an_interruption_keeps_the_bracket(monkeypatch):
    spend = Budget.spend

    def interrupted(self, work, pieces):
        if self.used >= 3:
            raise KeyboardInterrupt
        return spend(self, work, pieces)

    expected = refine(rtol=1e-4, max_pieces=3)
    monkeypatch.setattr(Budget, "spend", interrupted)
    found = refine(rtol=1e-4)
    assert found.stopped == "interrupted" and not found.converged
    assert_allclose(found.outer.width, expected.outer.width)


@pytest.mark.parametrize(
    ("method", "rtol"), [(tira.Embedding(), 0.02), (tira.TaylorModel(2), 1e-4)]
)
def test_extremes_inside_the_box_and_in_a_constant_input(method, rtol):
    system = tira.DiscreteSystem(lambda t, x, p: [x[0] * (p[0] - x[0]), jnp.sin(x[1])])
    model = models.Model(system, Interval([0, 0.3], [1.5, 2]), Interval([1], [1.2]))
    found, exact = (
        refine(model, method=method, rtol=rtol),
        Interval([-0.75, np.sin(0.3)], [0.36, 1]),
    )
    assert found.converged and found.outer.contains(exact)
    assert (found.outer.width <= (1 + rtol) * exact.width).all()


def test_an_escape_and_bad_input():
    square = models.Model(tira.ContinuousSystem(lambda t, x, p: x**2), Interval([0], [2]), t1=1)
    found = refine(square)
    assert found.stopped == "failed" and found.outer.upper == np.inf
    with pytest.raises(ValueError, match="one box"):
        tira.refine(square.system, tira.Grid(square.x0, 2), t1=1)
    with pytest.raises(ValueError, match="rtol"):
        refine(rtol=-1)


@pytest.mark.slow
@pytest.mark.parametrize("radius", [None, 0.01, 0.05, 0.1])
def test_the_larger_problems_converge(radius):
    assert refine(models.laub_loomis(radius) if radius else models.coupled_van_der_pol()).converged


@pytest.mark.slow
def test_a_narrow_box_far_from_zero_is_refined_in_float32():
    with jax.enable_x64(False):
        system = tira.ContinuousSystem(lambda t, x, p: 300 - x * x / 300)
        found = tira.refine(system, tira.Interval([290], [296]), t1=1, rtol=1e-3, max_pieces=9)
    lower, upper = 300 * np.tanh(1 + np.arctanh(np.array([290, 296]) / 300))
    assert found.converged and found.outer.dtype == np.float32
    assert found.outer.lower[0] <= lower and upper <= found.outer.upper[0]
    assert found.outer.width[0] < 1.001 * (upper - lower)
