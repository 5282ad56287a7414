import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_allclose, assert_array_equal

import tira_jax as tira
from tira_jax import Interval
from tira_jax.measures import log_volume, margin_below, margin_inside, margin_outside

REGION = Interval([-2, -inf], [2, 1])
NORMAL = np.array([2.0, -1.0])
MARGINS = {
    "inside": lambda box: margin_inside(box, REGION),
    "outside": lambda box: margin_outside(box, REGION),
    "below": lambda box: margin_below(box, NORMAL, 1.0),
}
IS_SAFE = {
    "inside": lambda x, y: abs(x) <= 2 and y <= 1,
    "outside": lambda x, y: not (abs(x) < 2 and y < 1),
    "below": lambda x, y: 2 * x - y <= 1,
}


@pytest.mark.parametrize("name", MARGINS)
def test_a_margin_is_at_least_zero_exactly_if_every_point_is_safe(name):
    sides = list(itertools.combinations_with_replacement(range(-3, 4), 2))
    boxes = np.array(list(itertools.product(sides, sides)), float)
    safe = [
        all(itertools.starmap(IS_SAFE[name], itertools.product(*points)))
        for points in ([np.arange(a, b + 0.1, 0.5) for a, b in box] for box in boxes)
    ]
    batch = boxes.reshape(len(sides), len(sides), 2, 2)
    margins = jax.jit(MARGINS[name])(Interval(batch[..., 0], batch[..., 1]))
    assert_array_equal(margins >= 0, np.reshape(safe, batch.shape[:2]))
    assert 0 < sum(safe) < len(safe)


def test_values():
    @jax.jit
    def measure(box):
        return [*(margin(box) for margin in MARGINS.values()), log_volume(box)]

    assert_allclose(measure(Interval([-1, -3], [1.5, 0])), [0.5, -3, -5, np.log(7.5)])
    assert_allclose(measure(Interval([-5, 2], [-4, 4])), [-3, 2, 11, np.log(2)])
    point = measure(np.array([1.5, 0.75], np.float32))
    assert_allclose(point[:3], [0.25, -0.25, -1.25])
    assert {value.dtype for value in point} == {np.dtype("float32")}


@pytest.mark.parametrize("name", [*MARGINS, "volume"])
def test_failed_and_flat_boxes_leave_the_gradient_finite(name):
    measure = MARGINS.get(name, lambda box: -log_volume(box))
    lower = np.array([[0.5, -3], [-inf, -inf], [np.nan, np.nan], [0.5, 0]])
    upper = np.array([[1, -2.5], [inf, inf], [np.nan, np.nan], [0.5, 0]])

    def loss(bounds):
        values = measure(Interval(*bounds))
        return jnp.square(values).sum(), values

    slopes, values = jax.jit(jax.grad(loss, has_aux=True))(np.stack([lower, upper]))
    assert_array_equal(values[1:3], -inf)
    assert np.isfinite(values[3]) and np.isfinite(slopes).all() and not slopes[:, 1:3].any()
    alone = jax.jit(lambda bounds: loss(bounds)[0])
    first, nudges = np.stack([lower[0], upper[0]]), 1e-6 * np.eye(4).reshape(4, 2, 2)
    differences = [(alone(first + h) - alone(first - h)) / 2e-6 for h in nudges]
    assert_allclose(slopes[:, 0].ravel(), differences, atol=1e-6)


def test_an_unbounded_axis_matters_only_if_it_is_constrained():
    strip, whole = Interval([0, -inf], [1, inf]), Interval([-inf, -inf], [inf, inf])
    assert margin_inside(strip, Interval([-1, -inf], [3, inf])) == 1
    assert margin_outside(strip, Interval([3, 0], [4, 1])) == 2
    assert margin_inside(whole, whole) == margin_below(whole, NORMAL, inf) == inf
    value, slope = jax.jit(jax.value_and_grad(lambda n: margin_below(strip, n, 5.0)))(np.eye(2)[0])
    assert value == 4 and np.isfinite(slope).all()


def test_several_regions_broadcast():
    boxes = Interval([[0, 0], [5, 5], [9, 9]], [[1, 1], [6, 6], [9, 9]])[:, None]
    obstacles = Interval([[2, 2], [7, 7]], [[3, 3], [10, 10]])
    assert_allclose(jax.jit(margin_outside)(boxes, obstacles), [[1, 6], [2, 1], [6, -1]])
    assert_allclose(jax.jit(margin_below)(boxes, np.eye(2), [2, 7]), [[1, 6], [-4, 1], [-7, -2]])


@pytest.mark.parametrize("rounding", [False, True])
def test_the_margin_of_a_point_can_be_enclosed(rounding):
    ranges = tira.enclose(lambda x: [f(x) for f in MARGINS.values()], rounding=rounding)
    found = [(y.lower, y.upper) for y in ranges(Interval([1, -3], [1.5, -2]))]
    assert_allclose(found, [(0.5, 1), (-1, -0.5), (-5, -3)])


@pytest.mark.slow
@pytest.mark.parametrize("method", [tira.Embedding(), tira.TaylorModel()], ids=["box", "model"])
def test_margins_serve_verify(method):
    system = tira.ContinuousSystem(lambda t, x, p: -x)

    def margin(t, x):
        wall = Interval([-inf, 3], [inf, inf])
        return margin_inside(x, REGION), margin_outside(x, wall), margin_below(x, NORMAL, 9)

    def verdict(x0):
        return tira.verify(system, x0, t1=1.0, margin=margin, method=method).verdict

    assert verdict(Interval([-1.9, -5], [1.9, 0.9])) is tira.Verdict.SAFE
    assert verdict(Interval([-1.9, -5], [1.9, 1.1])) is tira.Verdict.UNSAFE


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: margin_inside(np.zeros(3), REGION), "safe has 2 entries but the box has 3"),
        (lambda: margin_inside(np.zeros(2), ([0, 0], [1, 1])), "Interval.lower, upper"),
        (lambda: margin_below(np.zeros(2), 1, 0), "normal has 1 entries"),
        (lambda: margin_below(np.zeros((3, 2)), np.eye(2), 0), "leading axes of normal"),
        (lambda: margin_below(np.zeros((3, 2)), NORMAL, [0, 0]), "leading axes of offset"),
        (lambda: margin_below(np.zeros(2), REGION, 0), "exact numbers"),
        (lambda: log_volume(REGION, floor=0), "above 0"),
        (lambda: log_volume(None), "result.box"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
