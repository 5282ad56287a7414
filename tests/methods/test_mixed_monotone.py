"""The decomposition function, and the orthants of monotone systems."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import tira_jax as tira
from tests.cases import assert_contains, assert_same, simulated_hull
from tira_jax import Interval, MixedMonotone, Monotone
from tira_jax.boxes.orthants import Signs, conflict, orient
from tira_jax.models import Model

INF = np.inf
X0, P = Interval([0, -0.5], [1, 0.2]), Interval([-0.3], [0.1])
SIGNS = (
    Interval([[-INF, -INF], [-INF, -INF]], [[INF, 0], [0, INF]]),
    Interval([[-INF], [0]], [[0], [0]]),
)


def competing(t, x, p):
    return jnp.array([-x[0] - x[1] ** 3 - p[0], -jnp.tanh(x[0]) - x[1]])


def given(jacobian_bounds):
    return Model(tira.ContinuousSystem(competing, jacobian_bounds=jacobian_bounds), X0, P, t1=1.0)


@pytest.mark.parametrize("method", [MixedMonotone(), Monotone()], ids=lambda m: m.name)
@pytest.mark.slow
def test_signs_alone_give_the_hull_with_a_reversed_axis_and_input(method):
    model = given(SIGNS)
    assert_same(model.reach(method=method).box, simulated_hull(model))


def test_false_signs_are_contradicted_with_a_point_unless_unchecked():
    model = given((SIGNS[0], Interval([[0], [0]], [[INF], [0]])))
    with pytest.raises(ValueError, match=r"Jp\[0, 0\].*contradicted: it is -1 at t = .*x = \["):
        model.reach(method=MixedMonotone())
    assert model.reach(method=MixedMonotone(), check=False).ok


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ((SIGNS[0][:1], SIGNS[1]), r"Jx have shape \(1, 2\).*\(2, 2\)"),
        ((SIGNS[0], None), "Jp are missing"),
    ],
)
def test_bounds_of_the_wrong_shape(wrong, message):
    with pytest.raises(ValueError, match=message):
        given(wrong).reach(method=MixedMonotone())


def test_a_slope_with_no_bound_on_either_side_is_refused():
    model = given((Interval(np.full((2, 2), -INF), INF), SIGNS[1]))
    with pytest.raises(tira.NotApplicableError, match="finite Jacobian bounds"):
        model.reach(method=MixedMonotone())
    with pytest.raises(tira.NotApplicableError, match=r"Jx\[1, 0\], Jx\[0, 1\] hold both signs"):
        model.reach(method=Monotone())


def test_a_linear_system_follows_its_comparison_system():
    a = np.array([[-1.0, 2.0], [-0.5, 0.3]])
    system = tira.ContinuousSystem(lambda t, x, p: a @ x)
    center, radius = expm(a) @ X0.center, expm(np.where(np.eye(2), a, abs(a))) @ X0.radius
    box = tira.reach(system, X0, t1=1, method=MixedMonotone()).box
    assert_same(box, (center - radius, center + radius))


def test_a_slope_of_both_signs_is_paid_for_between_the_corners():
    system = tira.DiscreteSystem(lambda t, x, p: jnp.maximum(3 * x, -x))
    box = tira.reach(system, Interval([-3], [1]), method=MixedMonotone()).box
    # From f(-2) = 2 and f(0) = 0, with slopes in [-1, 3]. From the corners it would be [-1, 7].
    assert_same(box, ([-1], [3]))


def test_a_map_over_several_steps_with_bounds_that_follow_the_box():
    def f(t, x, p):
        return jnp.array([x[0] * x[1] / (t + 1), x[1] - p[0] * x[0]])

    def slopes(t, x, p):
        matrix = tira.enclose(
            lambda t, x, p: jnp.array([[x[1] / (t + 1), x[0] / (t + 1), 0], [-p[0], 1, -x[0]]])
        )(t, x, p)
        return matrix[:, :2], matrix[:, 2:]

    model = Model(tira.DiscreteSystem(f), X0, P, t0=1, t1=4)
    box = model.reach(method=MixedMonotone()).box
    assert_contains(box, simulated_hull(model, switching=True))
    own = tira.DiscreteSystem(f, jacobian_bounds=slopes)
    assert_same(model.reach(system=own, method=MixedMonotone()).box, box)


def test_orthants_agree_with_trying_every_one():
    random, (rows, columns) = np.random.default_rng(0), np.nonzero(~np.eye(5, dtype=bool))
    flips = np.array(list(itertools.product([1, -1], repeat=5)))
    verdicts = set()
    for _ in range(12):
        pattern = random.choice([-1, 0, 1], len(rows), p=[0.15, 0.7, 0.15])
        signs = Signs(*map(jnp.array, (rows, columns, pattern > 0, pattern < 0)))
        works = (flips[:, rows] * flips[:, columns] * pattern >= 0).all(1)
        reverse, found = orient(signs, 5)
        assert found == works.any() == (conflict(signs, 5) is None)
        assert not found or works[(flips == np.where(reverse, -1, 1)).all(1)].all()
        verdicts.add(bool(found))
    assert verdicts == {True, False}
