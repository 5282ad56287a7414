"""`Intersection`, `FirstApplicable`, and methods written outside the package."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_same, bounds
from tira_jax import FirstApplicable, Guarantee, Intersection, Interval

X0 = Interval([1.0], [2.0])
DECAY = tira.ContinuousSystem(lambda t, x, p: -x)
STEP = tira.DiscreteSystem(lambda t, x, p: x * x + jnp.where(x > 1.5, 1.0, 0))


class Fixed(tira.AbstractMethod):
    box: Interval
    guarantee = Guarantee.NUMERICAL

    def propagate(self, problem):
        return self.box


class Corners(tira.AbstractMethod):
    def propagate(self, problem):
        ends = problem.flow(jnp.stack([problem.x0.lower, problem.x0.upper]), problem.p.center)
        return Interval(ends[0], ends[1])


def fixed(lower, upper):
    return Fixed(Interval([lower], [upper]))


def test_a_method_from_outside_gets_grids_and_times_and_claims_nothing_by_default():
    grid, ts = tira.Grid(X0, (3,)), np.array([0.5, 1])
    result = tira.reach(DECAY, grid, ts=ts, method=Corners())
    assert (result.method, result.guarantee) == ("Corners", Guarantee.EMPIRICAL)
    assert_same(result.boxes, bounds(grid.cells())[:, :, None] * np.exp(-ts)[:, None])


def test_a_method_from_outside_states_its_guarantee_and_is_held_to_a_proper_box():
    assert tira.reach(STEP, X0, method=fixed(0, 9)).guarantee == Guarantee.NUMERICAL
    with pytest.raises(tira.ReachError, match="DIVERGED"):
        tira.reach(STEP, X0, method=fixed(0, np.inf))
    with pytest.raises(TypeError, match=r"must return an Interval of shape \(1,\)"):
        tira.reach(STEP, X0, method=Fixed(Interval([0, 0], [1, 1])))


def test_intersection_keeps_the_best_bounds_and_leaves_out_failures():
    methods = [fixed(-1, 5), fixed(4, np.inf), fixed(0, 9), tira.GrowthBound()]
    result = tira.reach(STEP, X0, method=Intersection(methods))
    assert_same(result.box, ([0], [5]))
    assert result.method == "Intersection(Fixed, Fixed, Fixed)"


def test_intersection_carries_the_weakest_guarantee_of_those_it_ran():
    empirical = tira.SampledData(tira.FalsifiedSensitivity(key=0))
    unused = tira.reach(STEP, X0, method=Intersection([fixed(0, 9), empirical]))
    used = tira.reach(STEP, X0, method=Intersection([fixed(0, 9), Corners()]))
    assert (unused.guarantee, used.guarantee) == (Guarantee.NUMERICAL, Guarantee.EMPIRICAL)


def test_boxes_with_nothing_in_common_are_a_failure():
    method = Intersection([fixed(0, 1), fixed(2, 3)])
    assert not tira.reach(STEP, X0, method=method, throw=False).ok


def test_the_bounds_given_to_each_method_are_checked():
    method = Intersection([tira.GrowthBound([[-2]]), tira.GrowthBound([[-1]])])
    with pytest.raises(ValueError, match="contradicted"):
        tira.reach(DECAY, X0, t1=1, method=method)


def test_the_papers_order():
    def chosen(system):
        return tira.reach(system, X0, t1=1, method=FirstApplicable()).method

    assert chosen(DECAY) == "GrowthBound"
    assert (
        chosen(tira.ContinuousSystem(lambda t, x, p: jnp.where(x > 1.5, 2, 1))) == "MixedMonotone"
    )
    assert chosen(tira.DiscreteSystem(DECAY.f)) == "MixedMonotone"


def test_under_vmap_each_box_falls_back_alone_and_never_on_a_weaker_guarantee():
    method = FirstApplicable([tira.MixedMonotone(), Corners(), fixed(0, 9)])
    boxes = Interval([[1.0], [1.0]], [[1.2], [2.0]])
    result = jax.vmap(lambda box: tira.reach(STEP, box, method=method))(boxes)
    assert (result.method, result.guarantee) == ("MixedMonotone or Fixed", Guarantee.NUMERICAL)
    assert_same(result.box, ([[1], [0]], [[1.44], [9]]))


@pytest.mark.parametrize(
    "combine", [Intersection, pytest.param(FirstApplicable, marks=pytest.mark.slow)]
)
def test_a_method_that_fails_leaves_the_gradient_alone(combine):
    method = combine([tira.MixedMonotone(), tira.Embedding()])

    def top(upper):
        return tira.reach(STEP, Interval([1.0], upper[None]), t1=2, method=method).box.upper[0]

    assert jax.grad(top)(jnp.array(2.0)) == pytest.approx(2 * 5 * 4)


def test_when_nothing_applies_each_method_says_why():
    with pytest.raises(tira.NotApplicableError, match=r"GrowthBound: .*\nMonotone: "):
        tira.reach(STEP, X0, method=FirstApplicable([tira.GrowthBound(), tira.Monotone()]))
    with pytest.raises(TypeError, match="list of one or more methods"):
        Intersection([])
