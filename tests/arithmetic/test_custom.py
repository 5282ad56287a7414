"""Rules that users register."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import Primitive

import tira_jax as tira
from tests.arithmetic.sampling import slope_bounds

BOX = tira.Interval([0.0, 0.5], [1.0, 2.0])


def hump(x):
    return x * (1 - x)


def hump_range(x):
    top = jnp.clip(0.5, x.lower, x.upper)
    return tira.Interval(jnp.minimum(hump(x.lower), hump(x.upper)), hump(top))


def hump_slopes(x):
    return tira.Interval(1 - 2 * x.upper, 1 - 2 * x.lower)


def test_a_rule_for_a_function():
    ruled = tira.register_rule(hump, hump_range, slopes=hump_slopes)
    assert ruled(0.5) == 0.25
    for box in tira.enclose(lambda x: (ruled(x), jax.vmap(ruled)(x)))(BOX):
        np.testing.assert_array_equal([box.lower, box.upper], [[0, -2], [0.25, 0.25]])
    slopes = slope_bounds(ruled, BOX, np.ones(2))
    np.testing.assert_array_equal([slopes.lower, slopes.upper], [[-1, -3], [1, 0]])


def test_a_rule_is_not_applied_to_a_transformed_function():
    ruled = tira.register_rule(hump, hump_range, slopes=hump_slopes)
    box = tira.enclose(jax.vmap(jax.grad(ruled)))(BOX)
    np.testing.assert_array_equal([box.lower, box.upper], [[-1, -3], [1, 0]])
    running = tira.register_rule(
        jnp.cumsum, lambda x: tira.Interval(jnp.cumsum(x.lower), jnp.cumsum(x.upper))
    )
    box = tira.enclose(lambda x: jax.vmap(running)(jnp.stack([x, x])))(BOX)
    np.testing.assert_array_equal(box.upper, [[1, 3], [1, 3]])


def test_a_rule_for_a_primitive_with_parameters():
    scaled = Primitive("scaled")
    scaled.def_abstract_eval(lambda x, *, gain: x)

    def function(x):
        return scaled.bind(x, gain=3.0)

    with pytest.raises(tira.UnsupportedOperationError, match=r"'scaled' at .*test_custom.py:\d+"):
        tira.enclose(function)(BOX)
    tira.register_rule(scaled, lambda x, gain: tira.Interval(gain * x.lower, gain * x.upper))
    np.testing.assert_array_equal(tira.enclose(function)(BOX).upper, [3, 6])
    with pytest.raises(tira.UnsupportedOperationError, match="slopes="):
        slope_bounds(function, BOX, np.ones(2))


def test_bad_rules():
    with pytest.raises(TypeError, match="primitive or a function"):
        tira.register_rule("sin", hump_range)
    with pytest.raises(TypeError, match="must be functions"):
        tira.register_rule(hump, BOX)
    with pytest.raises(TypeError, match="'hump' must return an Interval"):
        tira.enclose(tira.register_rule(hump, lambda x: (x.lower, x.upper)))(BOX)
