"""Enclosures hold what JAX computes, also where that is not the arithmetic of real numbers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy import inf, pi

import tira_jax as tira
from tests.arithmetic import special_cases as cases
from tests.arithmetic.differential import ARITHMETICS, misses
from tests.arithmetic.sampling import slope_bounds
from tests.arithmetic.special_cases import dot, take, whole

EXACT = {
    "Boolean product": (lambda x: jnp.ones(2, bool) @ (x + jnp.zeros(2) > 0) * 1.0, (1, 2), (1, 1)),
    "take fills": (lambda x: jnp.nan_to_num(take(x), nan=100), (1, 2.5), (4, 100)),
    "take in range": (lambda x: jnp.nan_to_num(take(x), nan=100), (0, 1.5), (3, 4)),
    "reciprocal of +0": (lambda x: jnp.minimum(1 / jnp.floor(x), 9), (0.25, 1.5), (1, 9)),
    "-0 times x": (lambda x: jnp.arctan2(0 * x, -1), (-2, -1), (-pi, pi)),
    "remainder by zero": (lambda x: lax.rem(whole(x), 0), (5, 7.5), (5, 7)),
    "quotient by zero": (lambda x: lax.div(whole(x), 0), (5, 7.5), (-1, -1)),
    "int8 widened": (lambda x: dot(*[whole(x[None], "int8")] * 2, "int32"), (99, 100), (9801, 1e4)),
    "count": (lambda x: jnp.zeros(3, int).at[whole(x)].add(1)[1], (0.5, 1.5), (0, 1)),
    "platform": (lambda x: lax.platform_dependent(x, cpu=abs, default=jnp.sin), (1, 2), (1, 2)),
    "one NaN of two": (
        lambda x: jnp.nan_to_num(jnp.stack([jnp.sqrt(x), x + 5]))[1],
        (-1, 1),
        (4, 6),
    ),
    "8 bits overflow": (
        lambda x: jnp.nan_to_num(x.astype("float8_e4m3fn").astype(float), nan=999),
        (-1e3, 1e3),
        (-448, 999),
    ),
}


def test_known_values():
    boxes = {name: tira.Interval(*case[1]) for name, case in EXACT.items()}
    found = tira.enclose(lambda xs: {name: EXACT[name][0](x) for name, x in xs.items()})(boxes)
    for name, (_, _, expected) in EXACT.items():
        np.testing.assert_allclose([found[name].lower, found[name].upper], expected, err_msg=name)


def _is_quick(group, arithmetic):
    return arithmetic == ("scalars" if group == "ZEROS" else "intervals") and group != "NANS"


@pytest.mark.parametrize(
    ("group", "arithmetic"),
    [
        pytest.param(group, name, marks=[] if _is_quick(group, name) else pytest.mark.slow)
        for group in ("PRODUCTS", "INTEGERS", "NANS", "ZEROS")
        for name in ARITHMETICS
    ],
)
def test_no_point_escapes(group, arithmetic):
    assert not misses(getattr(cases, group), arithmetic)


def test_a_kink_at_a_level_from_a_table_has_finite_slopes():
    def function(x):
        level = take(x[1])
        return jnp.where(x[0] > level, x[0], level)

    slope = slope_bounds(function, tira.Interval([2, 0.25], [5, 0.75]), np.array([1.0, 0]))
    assert (slope.lower, slope.upper) == (0, 1)


def test_a_nan_among_the_exact_arguments_is_seen():
    def function(x, missing):
        return jnp.nan_to_num(jnp.where(x > 0, missing, x), nan=9)

    box = tira.enclose(function)(tira.Interval(-1, 1), np.array(np.nan))
    assert (box.lower, box.upper) == (-1, 9)


def test_integers_too_large_for_float32_do_not_cancel_wrongly():
    weights = np.array([2**14 + 1, -(2**14) - 1], "int32")
    with jax.enable_x64(False):
        function = tira.enclose(lambda x: weights @ x.astype("int32"))
        box = function(tira.Interval(*[np.array([2**14 + 1, 2**14 - 2], "float32")] * 2))
    assert box.lower <= 3 * (2**14 + 1) <= box.upper


def halved(x):
    return lax.while_loop(lambda y: y > 1, lambda y: y / 2, x)


@pytest.mark.parametrize("rounding", [False, True])
def test_a_while_loop_ends_on_any_box(rounding):
    ends = np.array([[3, 3.5], [inf, inf], [2, inf], [-inf, inf], [np.nan, np.nan]])
    boxes = jax.tree.unflatten(jax.tree.structure(tira.Interval(0, 1)), ends.T)
    found = jax.vmap(tira.enclose(halved, rounding=rounding))(boxes)
    np.testing.assert_allclose([found.lower[0], found.upper[0]], [0.75, 0.875])
    assert (found.lower[2:] <= 0.5).all() and (found.upper[2:] >= 1).all()


def test_a_while_loop_ends_at_a_point_where_jax_would_not():
    assert np.isnan(tira.enclose(halved)(np.array(inf)).lower)
    stuck = tira.enclose(lambda x: lax.while_loop(lambda y: y > 1, lambda y: y - 1, x))
    box = stuck(tira.Interval(1e20, 2e20))
    assert (box.lower, box.upper) == (-inf, inf)


def test_a_long_while_loop_from_infinity_is_followed_to_its_end():
    def least(x):
        def body(carry):
            return jnp.minimum(carry[0], jnp.where(carry[1] < 5000, inf, x)), carry[1] + 1

        return lax.while_loop(lambda c: c[0] > 9, body, (inf, 0))

    value, count = tira.enclose(least)(tira.Interval(1, 2))
    assert (value.lower, value.upper, count.lower, count.upper) == (1, 2, 5001, 5001)
