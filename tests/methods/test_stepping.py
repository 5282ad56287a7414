"""Methods that users write with `init` and `step`. The manual's own is run with its page."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests import holders
from tests.cases import assert_contains, assert_same, looseness
from tests.compiles import nothing_compiled
from tests.sets.shapes import ROTATION, turn
from tira_jax import Guarantee, Interval, Status, Step

DRIFT = tira.ContinuousSystem(lambda t, x, p: p)
X0, P = Interval([0], [1]), Interval([1], [2])


class Drifting(tira.AbstractSteppingMethod):
    """Exact where `f` does not depend on what moves."""

    def step(self, problem, box, t0, t1):
        speed = problem.enclose(t0, box, problem.p)
        lower, upper = box.lower + (t1 - t0) * speed.lower, box.upper + (t1 - t0) * speed.upper
        return Step(Interval(lower, upper))


class Guaranteed(Drifting):
    guarantee = Guarantee.VALIDATED


def test_it_claims_nothing_until_it_says_so():
    result = tira.reach(DRIFT, X0, P, ts=[0.3, 1], method=Drifting())
    assert_same(result.boxes[:, 0], [[0.3, 1], [1.6, 3]])
    assert result.guarantee is Guarantee.EMPIRICAL
    with pytest.raises(tira.NotApplicableError, match="only EMPIRICAL"):
        tira.tube(DRIFT, X0, P, ts=[0, 1], method=Drifting())


def test_a_tube_with_no_swept_box_is_crossed_by_the_embedding():
    result = tira.tube(DRIFT, X0, P, ts=[0, 1, 2], method=Guaranteed())
    assert_same(result.boxes[:, 0], [[0, 1], [3, 5]])
    assert result.guarantee is Guarantee.NUMERICAL


@pytest.mark.parametrize("method", [Drifting(), Guaranteed()])
def test_maps_and_jumps_need_no_code(method):
    doubling = tira.DiscreteSystem(lambda t, x, p: 2 * x + p)
    assert_same(tira.reach(doubling, X0, P, t1=2, method=method).box, [[3], [10]])
    hops = tira.ImpulsiveSystem(DRIFT.f, lambda t, x, p: -x, times=[1.0])
    assert_same(tira.reach(hops, X0, P, t1=1.5, method=method).box, [[-2.5], [0]])


class Cautious(Drifting):
    """It fails on a step longer than its limit, and marks its longest one in the last state."""

    limit: float
    picks_steps = True

    def step(self, problem, box, t0, t1):
        end = super().step(problem, box, t0, t1).state
        end = Interval(end.lower, end.upper.at[-1].max(t1 - t0))
        return Step(end, status=jnp.where(t1 - t0 <= self.limit, Status.OK, Status.OUT_OF_DOMAIN))


def test_a_step_that_fails_is_tried_again_shorter():
    def reach(limit):
        return tira.reach(DRIFT, [0, 0], [1, 0], t1=1, method=Cautious(limit), throw=False)

    box = reach(0.01).box
    assert_allclose(box.upper[0], 1)
    assert 0.004 < box.upper[1] <= 0.01
    assert reach(0.0).status == Status.OUT_OF_DOMAIN


class Turning(tira.AbstractSteppingMethod):
    """A zonotope under the rotation."""

    guarantee = Guarantee.NUMERICAL

    def init(self, problem, box):
        return box.center, jnp.diag(box.radius)

    def step(self, problem, state, t0, t1):
        c, s = jnp.cos(t1 - t0), jnp.sin(t1 - t0)
        return Step(tuple(jnp.array([[c, s], [-s, c]]) @ part for part in state))

    def as_set(self, problem, state):
        return tira.sets.Zonotope(*state)


@pytest.mark.slow
def test_a_set_of_its_own_serves_outputs_and_the_result():
    box = Interval([0.9, -0.01], [1.1, 0.01])
    result = tira.reach(ROTATION, box, t1=0.8, output=turn(-0.8), method=Turning())
    assert_same(result.box, box)
    assert_allclose(result.set.support([1, 1]), 1.11)
    spans = tira.tube(ROTATION, box, ts=[0, 0.8], output=[1, -1], method=Turning())
    exact = [[0.89], [np.hypot(1.09, 1.11)]]
    assert_contains(spans.box, exact, 1e-3)
    assert looseness(spans.box, exact) < 1.03


class Tiring(Turning):
    def step(self, problem, state, t0, t1):
        status = jnp.where(t1 > 0.3, Status.DIVERGED, Status.OK)
        return super().step(problem, state, t0, t1)._replace(status=status)


@pytest.mark.parametrize("other", [tira.Embedding(), tira.Zonotope()], ids=lambda m: m.name)
def test_the_set_of_a_member_that_failed_is_not_used(other):
    disc = tira.sets.Ellipsoid([1, 0], np.eye(2) / 100)
    result = tira.reach(ROTATION, disc, t1=1.5, method=tira.Intersection([Tiring(), other]))
    assert result.set.support([-1, -1]) >= np.sin(1.5) - np.cos(1.5) + 0.1 * 2**0.5


class Padding(Drifting):
    def step(self, problem, box, t0, t1):
        return Step(Interval(box.lower, box.upper + holders.K * (t1 - t0)))


def test_it_follows_a_value_that_it_reads():
    def upper(k):
        holders.put_global(k)
        return tira.reach(DRIFT, X0, P, t1=1, method=Padding()).box.upper

    assert_allclose([upper(1.0), upper(3.0)], [[2], [4]])
    with nothing_compiled():
        assert_allclose(upper(1.0), 2)
