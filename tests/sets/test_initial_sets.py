"""Sets as `x0`, and `Result.set`."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.cases import assert_contains, assert_same, looseness, simulate
from tests.sets.shapes import DIRECTIONS, MAKERS, ROTATION, SUPPORTS, exact_box, holds, turn
from tira_jax import Interval, TaylorModel, Verdict, Zonotope, models, sets

slow = pytest.mark.slow
METHODS = {"zonotope": Zonotope(), "taylor": TaylorModel(2), "default": None}
MAP = tira.DiscreteSystem(lambda t, x, p: turn(0.3) @ x)


def crossing(*quick):
    return [
        pytest.param(name, method, marks=[slow] * ((name, method) not in quick))
        for name in MAKERS
        for method in METHODS
    ]


@pytest.mark.parametrize(
    ("name", "method"),
    crossing(("zonotope", "taylor"), ("ellipsoid", "taylor")),
)
def test_a_rotation_in_one_call_and_in_ten(name, method):
    def reach(x0, t1):
        return tira.reach(ROTATION, x0, t1=t1, method=METHODS[method])

    once, states = reach(MAKERS[name](), 7.0), MAKERS[name]()
    for _ in range(10):
        states = reach(states, 0.7).set
    exact = exact_box(name, turn(7.0))
    for found in (once.set, states):
        assert_contains(found.box, exact, 1e-12)
        assert looseness(found.box, exact) < 1.001
        excess = found.support(DIRECTIONS) - SUPPORTS[name](DIRECTIONS @ turn(7.0))
        assert excess.min() > -1e-12 and excess.max() < 1e-3
        assert holds(name, found.sample(0, 100) @ turn(7.0), 1e-3)
    assert_same(once.set.box, once.box, 0)


@pytest.mark.parametrize("name", ["box", pytest.param("ellipsoid", marks=slow)])
def test_a_map_step_by_step_in_float32_with_no_method(name):
    with jax.enable_x64(False):
        states = Interval([0, 0], [1, 1]) if name == "box" else MAKERS[name]("float32")
        for _ in range(10):
            states = tira.reach(MAP, states).set
    corners = turn(3.0) @ np.array([[0, 0, 1, 1], [0, 1, 0, 1]])
    exact = [corners.min(1), corners.max(1)] if name == "box" else exact_box(name, turn(3.0))
    assert_contains(states.box, exact, 1e-5)
    assert looseness(states.box, exact) < 1.001


@cache
def ends(name):
    """Of van der Pol's oscillator, from points of a set."""
    model = models.Model(models.van_der_pol().system, None, t1=1.0)
    starts = np.asarray(MAKERS[name]().sample(1, 300))
    return simulate(model, starts, np.zeros((1, 300, 0)))


@pytest.mark.parametrize(("name", "method"), crossing(("ellipsoid", "zonotope")))
@pytest.mark.slow
def test_a_nonlinear_flow_in_two_calls(name, method):
    system, states = models.van_der_pol().system, MAKERS[name]()
    method = {**METHODS, "zonotope": Zonotope(pieces=4), "taylor": TaylorModel(3)}[method]
    for _ in range(2):
        states = tira.reach(system, states, t1=0.5, method=method).set
    assert ((ends(name) @ DIRECTIONS.T).max(0) <= states.support(DIRECTIONS)).all()
    assert looseness(states.box, [ends(name).min(0), ends(name).max(0)]) < 4


def test_constant_inputs_of_two_calls_are_not_linked():
    system = tira.DiscreteSystem(lambda t, x, p: -x + p, constant_input=True)
    options = dict(p=Interval([-1], [1]), t1=1, method=TaylorModel(2))
    first = tira.reach(system, [0.0], **options)
    assert_same(tira.reach(system, first.set, **options).box, [[-2], [2]])


def test_a_method_with_boxes_alone_takes_the_box():
    shape, options = MAKERS["ellipsoid"](), dict(t1=2, method=tira.Embedding())
    result = tira.reach(MAP, shape, **options)
    assert_same(result.box, tira.reach(MAP, shape.box, **options).box, 0)
    assert isinstance(result.set, Interval)


def test_a_batch_of_inputs_shares_the_set():
    system = tira.DiscreteSystem(lambda t, x, p: turn(1.0) @ x + p)
    result = tira.reach(system, MAKERS["triangle"](), [[0, 0], [1, 2]], method=Zonotope())
    exact = exact_box("triangle", turn(1.0))
    assert_same(result.set[0], exact)
    assert_same(result.set[1], exact + np.array([1, 2]))


def test_the_set_of_a_failure_is_the_whole_space():
    system = tira.DiscreteSystem(lambda t, x, p: x**2)
    options = dict(t1=12, method=Zonotope(), throw=False)
    failed = tira.reach(system, Interval([2], [3]), **options).set
    assert (failed.support([[1], [-1]]) == np.inf).all()
    assert not tira.reach(system, failed, **options).ok
    with pytest.raises(ValueError, match="failed result"):
        failed.sample(0, 1)


def test_where_the_set_method_fails_the_box_of_another_serves():
    system = tira.ContinuousSystem(lambda t, x, p: -x)
    method = tira.Intersection([tira.Embedding(), TaylorModel(1, max_steps=1)])
    states = tira.reach(system, Interval([1], [2]), t1=1, method=method).set
    again = tira.reach(tira.DiscreteSystem(lambda t, x, p: x), states, method=Zonotope())
    assert_same(again.box, np.array([[1], [2]]) / np.e)


def test_a_set_that_touches_the_domain():
    wedge = sets.Polytope([[1, -3], [-3, 1], [1, 1]], [0, 0, 1])
    system = tira.DiscreteSystem(lambda t, x, p: x / 2, domain=Interval(0, np.inf))
    assert_same(tira.reach(system, wedge, method=Zonotope()).box, [[0, 0], [0.375, 0.375]])


@pytest.mark.slow
def test_the_gradient_through_two_calls():
    def top(radius):
        states = sets.Ellipsoid(jnp.zeros(2), radius**2 * jnp.diag(jnp.array([4.0, 1.0])))
        for _ in range(2):
            states = tira.reach(MAP, states, method=Zonotope()).set
        return states.box.upper[0]

    assert_allclose(jax.grad(top)(0.5), np.hypot(2 * np.cos(0.6), np.sin(0.6)), rtol=1e-6)


def test_a_batch_of_sets_is_used_inside_vmap():
    def step(x0):
        return tira.reach(MAP, x0, method=Zonotope()).set

    batch = jax.vmap(step)(Interval(np.zeros((3, 2)), np.ones((3, 2))))
    assert_allclose(jax.vmap(step)(batch).box.width, np.cos(0.6) + np.sin(0.6), rtol=1e-9)
    with pytest.raises(ValueError, match=r"batch of sets.*jax\.vmap"):
        step(batch)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("ellipsoid", tira.Embedding()),
        ("triangle", Zonotope()),
        pytest.param("triangle", TaylorModel(2), marks=slow),
        *(pytest.param(name, None, marks=slow) for name in MAKERS),
    ],
)
@pytest.mark.slow
def test_refine_and_verify_keep_to_the_set(name, method):
    shape, options = MAKERS[name](), dict(t1=2, method=method, progress=False)
    exact = exact_box(name, turn(0.6))
    found = tira.refine(MAP, shape, rtol=0.1, **options)
    assert found.converged and holds(name, found.x0)
    assert_contains(found.outer, exact, 1e-12)
    assert_contains(exact, found.inner, 1e-12)

    def verdict(limit):
        margin = jax.tree_util.Partial(lambda limit, t, x: limit - x[1], limit)
        return tira.verify(MAP, shape, margin=margin, during=(2, 2), **options)

    assert verdict(exact[1, 1] + 0.005).verdict is Verdict.SAFE
    broken = verdict(exact[1, 1] - 0.005)
    assert broken.verdict is Verdict.UNSAFE and holds(name, broken.counterexample.x0)


@slow
def test_a_margin_that_is_zero_on_the_boundary_is_not_refuted():
    disc = sets.Ellipsoid([0, 0], np.eye(2))
    options = dict(t1=0, method=TaylorModel(2), max_pieces=8, progress=False)
    found = tira.verify(MAP, disc, margin=lambda t, x: 1 - x @ x, **options)
    assert found.verdict is Verdict.UNKNOWN


@pytest.mark.slow
def test_no_counterexample_lies_beyond_the_tip_of_a_wedge():
    a, still = 2.0**-13, tira.DiscreteSystem(lambda t, x, p: x)
    rows = [[a / 2 - 1, a / 2 + 1], [a / 2 + 1, a / 2 - 1], [-1, -1]]
    wedge = sets.Polytope(np.float32(rows), np.float32([a, a, 0]))
    options = dict(t1=1, method=tira.Embedding(), max_pieces=4, progress=False)
    found = tira.verify(still, wedge, margin=lambda t, x: 1 - x[0], **options)
    assert found.verdict is not Verdict.UNSAFE and 0 <= found.margin[1] < 0.1


@pytest.mark.slow
def test_a_set_that_is_all_an_earlier_input_is_followed_and_searched():
    system = tira.DiscreteSystem(lambda t, x, p: x * (1 - x) + p, constant_input=True)
    options = dict(t1=1, method=TaylorModel(2))
    states = tira.reach(system, [0.0], Interval([0], [0.5]), **options).set
    assert_same(tira.reach(system, states, [0.0], **options).box, [[0], [0.25]], 1e-9)
    found = tira.refine(system, states, [0.0], progress=False, **options)
    assert found.converged
    assert_same(found.inner, [[0], [0.25]], 1e-9)


@slow
def test_the_errors_of_a_set_are_searched_too():
    system = tira.DiscreteSystem(lambda t, x, p: x * (1 - x) + p)
    states = tira.reach(system, [0.0], Interval([-0.1], [0.1]), t1=4, method=Zonotope()).set
    found = tira.refine(system, states, [0.0], t1=1, progress=False)
    assert found.converged
    ends = np.array([states.box.lower, states.box.upper])
    assert_same(found.inner, ends * (1 - ends), 0.02)


def test_what_takes_no_set_says_so():
    with pytest.raises(TypeError, match=r"Pass its \.set"):
        tira.reach(MAP, tira.reach(MAP, [0, 0], method=tira.Embedding()))
    with pytest.raises(TypeError, match="p must hold real numbers"):
        tira.reach(MAP, [0, 0], tira.Grid(Interval(0, 1), 2))
    disc = sets.Ellipsoid([0, 0], np.eye(2))
    with pytest.raises(TypeError, match=r"p must be a box.*p\.box"):
        tira.reach(MAP, [0, 0], disc)
    with pytest.raises(TypeError, match=r"\.box"):
        tira.Grid(disc, 4)
    with pytest.raises(TypeError, match=r"x0\.box"):
        tira.falsify(MAP, disc, None, (Interval(-np.eye(2), np.eye(2)), None), key=0)
