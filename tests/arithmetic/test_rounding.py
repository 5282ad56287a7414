"""`enclose(rounding=True)` against exact rational arithmetic, with no tolerance."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from jax import lax

from tests.arithmetic.accuracy import DTYPES, optimising
from tira_jax import Interval, UnsupportedOperationError, enclose

each_dtype = pytest.mark.parametrize("dtype", DTYPES)
single_first = pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)]
)
rational = np.vectorize(lambda x: Fraction(float(x)), otypes=[object])


@pytest.fixture(autouse=True)
def _default_level():
    with optimising():
        yield


def assert_holds(box, exact, width=None):
    """`width` is the most that is allowed, in units of `eps` times 1 plus the value's size."""
    lower, upper = (np.asarray(x, float).ravel().tolist() for x in (box.lower, box.upper))
    rows = list(zip(lower, np.ravel(exact), upper, strict=True))
    assert not [(k, a, b) for k, (a, y, b) in enumerate(rows) if not a <= y <= b]
    if width is not None:
        eps = float(np.finfo(box.dtype).eps)
        assert all(b - a <= width * eps * (1 + abs(y)) for a, y, b in rows)


def extremes(dtype):
    limits = np.finfo(dtype)
    tiny, huge = float(limits.tiny), float(limits.max)
    sizes = [tiny / 1024, tiny * 0.75, tiny, 2.5 * tiny, 2 * tiny, tiny**0.5 / 3, 0.1, 1, 3, 1e16]
    sizes = np.array([*sizes, 3 * huge**0.5, huge / 100, huge / 3, huge], dtype)
    return np.concatenate([sizes, -sizes])


ALGEBRA = {
    "sum": lambda a, b: a + b,
    "product": lambda a, b: a * b,
    "quotient": lambda a, b: a / b,
    "fused": lambda a, b: a * b - a,
    "regrouped": lambda a, b: (a + 2**54) - 2**54,
    "thirds": lambda a, b: a / 3 / 7 * 21,
    "share": lambda a, b: a / (a + b),
    "powers": lambda a, b: a**3 * b**-2,
    "odd pole": lambda a, b: a**-3,
    "modulus": lambda a, b: a % b,
    "whole quotient": lambda a, b: a // b,
    "sizes": lambda a, b: abs(a) - abs(b),
}


@each_dtype
@pytest.mark.parametrize("folded", [False, True])
def test_algebra_on_extreme_numbers(dtype, folded):
    a, b = (x.ravel() for x in np.meshgrid(extremes(dtype), extremes(dtype)))
    a, b = a[a != -b], b[a != -b]
    every = enclose(lambda a, b: {k: f(a, b) for k, f in ALGEBRA.items()}, rounding=True)
    boxes = jax.jit(lambda: every(a, b))() if folded else every(a, b)
    for name, f in ALGEBRA.items():
        print(name)
        assert_holds(boxes[name], f(rational(a), rational(b)))


@each_dtype
def test_constants_of_extreme_size(dtype):
    x, limits = extremes(dtype), np.finfo(dtype)
    constants = [limits.max, limits.tiny, limits.tiny / 8, dtype(0.1)]

    def f(x, constants=constants):
        return [y for c in constants for y in (x / c, x * c * c, x + c - c)]

    for box, exact in zip(
        enclose(f, rounding=True)(x), f(rational(x), rational(constants)), strict=True
    ):
        assert_holds(box, exact)
    ray = enclose(lambda x: x / limits.max, rounding=True)(Interval(dtype(100), dtype(np.inf)))
    assert ray.upper == np.inf


@each_dtype
def test_a_power_that_underflows_keeps_its_pole(dtype):
    box = Interval(-np.finfo(dtype).tiny, dtype(1))
    assert enclose(lambda x: x**-3, rounding=True)(box).lower == -np.inf


@each_dtype
def test_operations_on_constants_are_enclosed_too(dtype):
    def f(x):
        third, root = jnp.ones((), dtype) / 3, jnp.sqrt(jnp.full((), 2, dtype))
        return x * third, root * root, jnp.full(10, 0.1, dtype).sum()

    exact = Fraction(1, 3), 2, 10 * Fraction(float(dtype(0.1)))
    for box, value in zip(enclose(f, rounding=True)(dtype(1)), exact, strict=True):
        assert_holds(box, value, width=64)


@each_dtype
def test_powers_of_a_constant(dtype):
    x, bases = np.linspace(-30, 30, 41).astype(dtype) + dtype(0.1), (2.0, 8.0, 10.0, 0.5)
    boxes = enclose(lambda x: [base**x for base in bases], rounding=True)(x)
    with mp.workprec(120):
        for base, box in zip(bases, boxes, strict=True):
            assert_holds(box, [mp.mpf(base) ** y for y in x.tolist()], width=32)


@single_first
def test_sums_and_products_that_cancel(dtype):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=s) * 10.0 ** rng.integers(-6, 6, s) for s in ((12, 40), (40, 3)))
    a[:, -1] = -a[:, :-1].sum(1)
    a[0, :4], a[1] = np.finfo(dtype).max * np.array([1, 1, -1, -1]), np.finfo(dtype).tiny / 3
    a, b, places = a.astype(dtype), b.astype(dtype), np.arange(40) % 3

    def f(a, b):
        scattered = jnp.zeros(3, dtype).at[places].add(a[2])
        return a.sum(1), a.cumsum(1), a @ b, a[0] @ b, jnp.convolve(a[2], b[:5, 0]), scattered

    u, v = rational(a), rational(b)
    exact = u.sum(1), u.cumsum(1), u @ v, u[0] @ v, np.convolve(u[2], v[:5, 0])
    exact += ([u[2, k::3].sum() for k in range(3)],)
    for box, value in zip(enclose(f, rounding=True)(a, b), exact, strict=True):
        assert_holds(box, value)


@single_first
def test_solve(dtype):
    a = (1 / (1 + np.add.outer(np.arange(3), np.arange(3)))).astype(dtype)
    b = np.array([1, -2, 0.3], dtype)
    box = enclose(jnp.linalg.solve, rounding=True)(a, b)
    with mp.workprec(200):
        assert_holds(box, list(mp.lu_solve(mp.matrix(a.tolist()), b.tolist())), width=1e5)
    assert np.isinf(enclose(jnp.linalg.solve, rounding=True)(0 * a + 1, b).width).all()


@single_first
def test_tables_whose_knots_are_arguments_or_rounded(dtype):
    x, values = np.array([-1, 0.05, 0.25, 0.3, 2], dtype), np.array([0.1, -3, 0.7, 5], dtype)
    knots = np.arange(4, dtype=dtype)

    def f(x, knots):
        return jnp.interp(x, knots / 10, values), jnp.searchsorted(knots, x + 0.5)

    line, place = enclose(f, rounding=True)(x, knots)
    heights, exact = rational(values), []
    for position in np.clip(10 * rational(x), 0, 3):
        k = min(math.floor(position), 2)
        exact.append(heights[k] + (position - k) * (heights[k + 1] - heights[k]))
    assert_holds(line, exact, width=256)
    assert place.lower.tolist() == place.upper.tolist() == [0, 1, 1, 1, 3]


@each_dtype
def test_loops(dtype):
    step = dtype(0.1)

    def f(x):
        total = lax.scan(lambda y, _: (y + step, None), x, length=2000)[0]
        return total, lax.while_loop(lambda k: k * step < 0.75, lambda k: k + 1, 0)

    total, count = enclose(f, rounding=True)(dtype(0))
    assert_holds(total, 2000 * Fraction(float(step)), width=4000)
    assert count.lower == count.upper == 8


def test_conversions():
    x, k = np.array([0.1, 1e-42, -1e-300, 1e300]), np.array([3, 2**24 + 1, 2**62 + 1])
    narrow, single, double = enclose(
        lambda x, k: (x.astype("float32"), k.astype("float32"), k.astype(float)), rounding=True
    )(x, k)
    assert_holds(narrow, rational(x))
    assert_holds(single, k.astype(object), width=4)
    assert_holds(double, k.astype(object), width=4)


@pytest.mark.parametrize(
    "constant",
    [
        lambda: jnp.linalg.eigvalsh(jnp.array([[1.0, 2], [2, 0]]))[0],
        lambda: jnp.abs(jnp.exp(jnp.array(0.3 + 1j))),
        lambda: lax.lgamma(0.3),
    ],
)
def test_a_constant_of_unknown_accuracy_is_refused(constant):
    with pytest.raises(UnsupportedOperationError, match="rounding error"):
        enclose(lambda x: x * constant(), rounding=True)(1.0)


def test_gradients_are_those_of_the_bounds():
    def upper(r):
        f = enclose(lambda x: jnp.exp(x) / 4 + jnp.sqrt(jnp.minimum(x, 0)), rounding=True)
        return f(Interval(1 - r, 1 + r)).upper

    assert jax.grad(upper)(0.5) == pytest.approx(math.exp(1.5) / 4)
    assert jax.jacfwd(upper)(0.5) == pytest.approx(math.exp(1.5) / 4)
