"""Small inputs on which interval tools go wrong, with their right answers."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, nn
from numpy import inf, nan, pi

import tira_jax as tira
from tests.arithmetic.sampling import slope_bounds

WHOLE = (-inf, inf)


def tent(x):
    return jnp.interp(x, jnp.array([0.0, 1, 2]), jnp.array([0.0, 1, 0]))


def sawtooth(x):
    return jnp.where(x > 1, x - 1, x)


def huber(x):
    return jnp.where(jnp.abs(x) < 1, x**2 / 2, jnp.abs(x) - 0.5)


@jax.custom_jvp
def lying(x):
    return 3 * x


lying.defjvp(lambda primals, tangents: (lying(*primals), 0 * tangents[0]))

VALUES = {
    "abs by where": (lambda x: jnp.where(x < 0, -x, x), [(-2, 1)], (0, 2)),
    "sawtooth": (sawtooth, [(0.9, 1.1)], (0, 1)),
    "x*x": (lambda x: x * x, [(-1, 2)], (0, 4)),
    "clip": (lambda x: jnp.clip(x, 2, 3), [(-4, 4)], (2, 3)),
    "unbounded product": (jnp.multiply, [(0, inf), (-1, inf)], WHOLE),
    "zero times infinity": (jnp.multiply, [(0, 0), WHOLE], (0, 0)),
    "product": (jnp.multiply, [(-1, 2), (-3, 4)], (-6, 8)),
    "difference": (jnp.subtract, [(-1, 2), (-3, 4)], (-5, 5)),
    "quotient": (jnp.divide, [(-1, 2), (-4, -2)], (-1, 0.5)),
    "negative reciprocal": (lambda x: 1 / x, [(-2, -1)], (-1, -0.5)),
    "pole": (lambda x: 1 / x, [(-1, 1)], WHOLE),
    "pole at an end": (lambda x: 1 / x, [(-2, 0)], (-inf, -0.5)),
    "share at the origin": (lambda a, b: a / (a + b), [(0, 1), (0, 1)], (0, 1)),
    "a period of cos": (lambda x: jnp.cos(2 * pi * x), [(0.25, 1.25)], (-1, 1)),
    "sin of everything": (jnp.sin, [WHOLE], (-1, 1)),
    "pole of tan": (jnp.tan, [(6.6383, 8.3826)], WHOLE),
    "mod wraps": (lambda x: x % (2 * pi), [(6, 7)], (0, 2 * pi)),
    "mod within a period": (lambda x: x % 2, [(-1.5, -0.5)], (0.5, 1.5)),
    "fmod": (lambda x: jnp.fmod(x, 2), [(-3.5, -2.5)], (-1.5, -0.5)),
    "floor_divide": (jnp.floor_divide, [(-3, 7), (2, 3)], (-2, 3)),
    "atan2": (jnp.arctan2, [(1, 2), (-1, 1)], (pi / 4, 3 * pi / 4)),
    "cut of atan2": (jnp.arctan2, [(-1, 1), (-2, -1)], (-pi, pi)),
    "hypot": (jnp.hypot, [(-1, 3), (-4, 2)], (0, 5)),
    "power": (jnp.power, [(0.5, 2), (-1, 3)], (0.125, 8)),
    "power of a negative base": (jnp.power, [(-2, -1), (2.5, 3.5)], (-8, -1)),
    "tent": (tent, [(0.5, 1.5)], (0.5, 1)),
    "clipped domain": (jnp.sqrt, [(-1, 4)], (0, 2)),
    "clipped log": (jnp.log, [(-1, 1)], (-inf, 0)),
    "outside the domain": (lambda x: jnp.sqrt(x) + 1, [(-2, -1)], (nan, nan)),
    "outside in a dead branch": (lambda x: jnp.where(x > 0, jnp.log(x), 5), [(-2, -1)], (5, 5)),
    "NaN replaced": (lambda x: jnp.nan_to_num(jnp.sqrt(x), nan=-7), [(-1, 4)], (-7, 2)),
    "no NaN to replace": (lambda x: jnp.nan_to_num(jnp.sqrt(x), nan=-7), [(1, 4)], (1, 2)),
    "guarded divisor": (
        lambda x: jnp.where(jnp.abs(x) < 1, 1 / (2 + x), 0.5),
        [(-9, 9)],
        (1 / 3, 1),
    ),
    "steps": (lambda x: jnp.sign(x) + jnp.floor(x) + jnp.ceil(x), [(-1.5, 0.5)], (-4, 2)),
    "integers wrap": (lambda x: x.astype("int8") * np.int8(2), [(1, 100)], (-128, 127)),
}
SLOPES = {
    "sawtooth": (sawtooth, (0.9, 1.1), WHOLE),
    "sawtooth between jumps": (sawtooth, (1.1, 2), (1, 1)),
    "maximum": (lambda x: jnp.maximum(x, 0), (-1, 1), (0, 1)),
    "minimum": (lambda x: jnp.minimum(3 * x, x), (-1, 1), (1, 3)),
    "relu": (nn.relu, (-1, 1), (0, 1)),
    "abs": (jnp.abs, (-1, 1), (-1, 1)),
    "abs by where": (lambda x: jnp.where(x < 0, -x, x), (-2, 1), (-1, 1)),
    "huber": (huber, (-3, 0.5), (-1, 1)),
    "kink up to rounding": (lambda x: jnp.where(x > 0.1, x * x, 0.2 * x - 0.01), (0, 1), (0.2, 2)),
    "tent": (tent, (0.5, 1.5), (-1, 1)),
    "norm at the origin": (lambda x: jnp.linalg.norm(x[None]), (-1, 1), (-1, 1)),
    "weighted norm": (lambda x: jnp.sqrt(jnp.mean(jnp.stack([x, 0]) ** 2) * 8), (-1, 1), (-2, 2)),
    "sign": (jnp.sign, (0, 1), WHOLE),
    "floor": (jnp.floor, (0.5, 1), WHOLE),
    "floor between jumps": (jnp.floor, (1, 1.5), (0, 0)),
    "mod": (lambda x: x % 2, (1, 3), WHOLE),
    "cut of atan2": (lambda y: jnp.arctan2(y, -1.0), (-1, 1), WHOLE),
    "pole": (lambda x: 1 / x, (-1, 1), WHOLE),
    "pole of tan": (jnp.tan, (1, 2), WHOLE),
    "index": (lambda x: jnp.arange(4.0)[x.astype(int)], (0.5, 1.5), WHOLE),
    "stop_gradient": (lambda x: 2 * lax.stop_gradient(x), (0, 1), (2, 2)),
    "custom_jvp": (lying, (0, 1), (3, 3)),
}


@cache
def values():
    arguments = {k: [tira.Interval(*ends) for ends in case[1]] for k, case in VALUES.items()}
    return tira.enclose(lambda xs: {k: VALUES[k][0](*x) for k, x in xs.items()})(arguments)


@cache
def slopes():
    def function(x):
        return jnp.stack([case[0](x[k]) for k, case in enumerate(SLOPES.values())])

    box = tira.Interval(*np.array([case[1] for case in SLOPES.values()]).T)
    bounds = jax.tree.map(np.asarray, slope_bounds(function, box, np.ones(len(SLOPES))))
    return dict(zip(SLOPES, bounds, strict=True))


@pytest.mark.parametrize("name", VALUES)
def test_value(name):
    box = values()[name]
    np.testing.assert_allclose([box.lower, box.upper], VALUES[name][2], atol=1e-14)


@pytest.mark.parametrize("name", SLOPES)
def test_slope(name):
    box = slopes()[name]
    np.testing.assert_allclose([box.lower, box.upper], SLOPES[name][2], atol=1e-14)


def test_real_power_of_a_vector():
    box = tira.enclose(lambda x: x**0.5)(tira.Interval([1, 9], [4, 16]))
    np.testing.assert_allclose([box.lower, box.upper], [[1, 3], [2, 4]])


def test_gradient_through_a_dead_branch_is_zero():
    enclosure = tira.enclose(lambda x: jnp.where(x > 0, jnp.sqrt(x), 0))
    gradient = jax.grad(lambda x: enclosure(x).lower + enclosure(x).upper)(tira.Interval(-2, -1))
    assert gradient.lower == gradient.upper == 0
