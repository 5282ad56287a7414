"""A user's own method is compiled again when, and only when, it computes something else."""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests import holders
from tests.compiles import nothing_compiled
from tira_jax import Interval

BOX = Interval([1.0], [2.0])
DOUBLING = tira.DiscreteSystem(lambda t, x, p: 2 * x)
slow = pytest.mark.slow


@jax.jit
def padding(x):
    return jnp.full_like(x, holders.K)


class Padded(tira.AbstractMethod):
    def propagate(self, problem):
        t, x, p = problem.t0, problem.x0, problem.p
        box, slope = problem.enclose(t, x, p), problem.jacobian_bounds(t, x, p)[0].upper[0]
        gap = problem.flow(x.center, p.center) - problem.f(t, x.center, p.center)
        return Interval(box.lower + gap, box.upper + slope * padding(x.upper))


@pytest.mark.parametrize(
    ("system", "method"),
    [
        (DOUBLING, Padded()),
        pytest.param(DOUBLING, tira.Intersection([Padded(), Padded()]), marks=slow),
        pytest.param(
            tira.ImpulsiveSystem(DOUBLING, lambda t, x, p: x, period=5), Padded(), marks=slow
        ),
    ],
)
def test_a_value_that_it_reads(system, method):
    def upper(k):
        holders.put_global(k)
        result = tira.reach(system, BOX, t1=1, method=method)
        assert "Padded" in result.method
        return result.box.upper

    assert_allclose([upper(1.0), upper(3.0)], [[6], [10]])
    with nothing_compiled():
        assert_allclose(upper(1.0), 6)


class Resolved(tira.AbstractMethod):
    def propagate(self, problem):
        integrator = tira.Integrator(diffrax.Euler(), steps=int(holders.K))
        end = replace(problem, integrator=integrator).flow(problem.x0.lower, problem.p.lower)
        return Interval(end, end)


@slow
def test_a_setting_that_it_changes():
    for steps in (1, 2):
        holders.put_global(steps)
        box = tira.reach(
            tira.ContinuousSystem(lambda t, x, p: x), [1.0], t1=1, method=Resolved()
        ).box
        assert_allclose(box.center, (1 + 1 / steps) ** steps)


@slow
def test_a_sweep_knows_it_by_what_it_computes(tmp_path):
    def sweep(k):
        holders.put_global(k)
        tira.sweep(DOUBLING, tira.Grid(BOX, 2), out=tmp_path, method=Padded(), progress=False)

    sweep(1.0)
    sweep(1.0)
    with pytest.raises(ValueError, match="What differs: method"):
        sweep(2.0)
