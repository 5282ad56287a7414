"""Functions of one variable against mpmath: their ranges and slopes are exact."""

from functools import cache

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax, nn

import tira_jax as tira
from tests.arithmetic.sampling import boxes, check, slope_bounds

LINE = [(-2, -0.5), (-1, 2), (0.25, 3)]
POSITIVE = [(0.1, 0.5), (0.5, 4), (1, 9)]
UNIT = [(-0.9, -0.2), (-0.5, 0.7), (0.1, 0.95)]
WAVE = [(-1, 2), (2, 4), (100, 101)]

# The function, the same in mpmath, boxes, and where it or its slope turns.
EXACT = {
    "exp": (jnp.exp, mp.exp, LINE),
    "exp2": (jnp.exp2, lambda x: 2**x, LINE),
    "expm1": (jnp.expm1, mp.expm1, LINE),
    "log": (jnp.log, mp.log, POSITIVE),
    "log2": (jnp.log2, lambda x: mp.log(x, 2), POSITIVE),
    "log10": (jnp.log10, mp.log10, POSITIVE),
    "log1p": (jnp.log1p, mp.log1p, UNIT),
    "sqrt": (jnp.sqrt, mp.sqrt, POSITIVE),
    "rsqrt": (lax.rsqrt, lambda x: 1 / mp.sqrt(x), POSITIVE),
    "cbrt": (jnp.cbrt, mp.cbrt, POSITIVE),
    "square": (jnp.square, lambda x: x**2, LINE),
    "cube": (lambda x: x * x * x, lambda x: x**3, LINE),
    "x**-2": (lambda x: x**-2, lambda x: x**-2, [(-2, -1), (0.5, 1), (1, 4)]),
    "x**1.5": (lambda x: x**1.5, lambda x: x**1.5, POSITIVE),
    "x**-0.5": (lambda x: x**-0.5, lambda x: x**-0.5, POSITIVE),
    "3**x": (lambda x: 3.0**x, lambda x: 3**x, LINE),
    "sin": (jnp.sin, mp.sin, WAVE),
    "cos": (jnp.cos, mp.cos, WAVE),
    "tan": (jnp.tan, mp.tan, [(-1, 1.5), (2, 4), (-4, -3.5)]),
    "asin": (jnp.arcsin, mp.asin, UNIT),
    "acos": (jnp.arccos, mp.acos, UNIT),
    "atan": (jnp.arctan, mp.atan, LINE),
    "sinh": (jnp.sinh, mp.sinh, LINE),
    "cosh": (jnp.cosh, mp.cosh, LINE),
    "tanh": (jnp.tanh, mp.tanh, LINE),
    "asinh": (jnp.arcsinh, mp.asinh, LINE),
    "acosh": (jnp.arccosh, mp.acosh, [(1.1, 2), (2, 3), (1.5, 9)]),
    "atanh": (jnp.arctanh, mp.atanh, UNIT),
    "erf": (lax.erf, mp.erf, LINE),
    "erfc": (lax.erfc, mp.erfc, LINE),
    "erf_inv": (lax.erf_inv, mp.erfinv, UNIT),
    "sigmoid": (nn.sigmoid, mp.sigmoid, LINE),
    "1/(2+exp(-x))": (lambda x: 1 / (2 + jnp.exp(-x)), lambda x: 1 / (2 + mp.exp(-x)), LINE),
    "softplus": (nn.softplus, lambda x: mp.log1p(mp.exp(x)), LINE),
    "soft_sign": (nn.soft_sign, lambda x: x / (1 + abs(x)), LINE),
    "x/(2+x)": (lambda x: x / (2 + x), lambda x: x / (2 + x), POSITIVE),
    "silu": (nn.silu, lambda x: x * mp.sigmoid(x), LINE),
    "sinc": (jnp.sinc, mp.sincpi, UNIT),
}
LOOSE_SLOPES = {"silu", "sinc"}
TURNS = [0, -1 - mp.lambertw(1 / mp.e), -mp.log(2), *(k * mp.pi / 2 for k in (-1, 1, 2, 64))]


@cache
def computed():
    def function(x):
        return jnp.stack([case[0](x[k]) for k, case in enumerate(EXACT.values())])

    box = tira.Interval(*np.array([case[2] for case in EXACT.values()]).T)
    # Output k depends on input k alone, so one direction gives every slope.
    slopes = jax.vmap(lambda x: slope_bounds(function, x, jnp.ones(len(EXACT))))
    return jax.tree.map(np.asarray, (jax.vmap(tira.enclose(function))(box), slopes(box)))


@pytest.mark.parametrize("name", EXACT)
def test_range_and_slopes_are_exact(name):
    k, (_, reference, ends) = list(EXACT).index(name), EXACT[name]
    values, slopes = computed()
    for row, (low, high) in enumerate(ends):
        xs = [*mp.linspace(low, high, 5), *(x for x in TURNS if low < x < high)]
        y, dy = np.array([[reference(x), mp.diff(reference, x)] for x in xs], float).T
        value, slope = values[row, k], slopes[row, k]
        np.testing.assert_allclose([value.lower, value.upper], [y.min(), y.max()], 1e-12, 1e-14)
        assert slope.lower <= dy.min() + 1e-10 and dy.max() - 1e-10 <= slope.upper
        if name not in LOOSE_SLOPES:
            np.testing.assert_allclose(
                [slope.lower, slope.upper], [dy.min(), dy.max()], 1e-9, 1e-12
            )


def test_samples_in_float32_within_and_beyond_the_domains():
    names = "log sqrt cbrt x**-2 x**1.5 sin cos tan acos acosh atanh cosh silu sinc".split()
    functions = {name: lambda x, name=name: EXACT[name][0](x[0]) for name in names}
    found, _ = check(functions, boxes(1, 200, dtype=np.float32))
    assert found.values.dtype == found.slopes.dtype == np.float32


def test_the_slope_of_sinc_does_not_cancel_near_the_origin():
    x = np.array([1e-17, 1e-9, 0.49, 0.51, 3.3])
    slope = slope_bounds(jnp.sinc, tira.Interval(x, x), np.ones(5))
    expected = [float(mp.diff(mp.sincpi, mp.mpf(v))) for v in x]
    np.testing.assert_allclose([slope.lower, slope.upper], [expected] * 2, atol=1e-13)
