"""Taylor models against mpmath: at each point, the true value is within the radius."""

import itertools
import random
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

from tests.arithmetic.accuracy import optimising
from tira_jax.arithmetic.taylor.arithmetic import modelling, ranges
from tira_jax.arithmetic.taylor.model import TaylorArray, as_model, bound, close_bound
from tira_jax.arithmetic.taylor.space import Space
from tira_jax.program.reading.tracing import trace

SPACE = Space(variables=2, order=3, errors=1, times=3)
slow = pytest.mark.slow

_SAME = "exp expm1 log log1p sqrt sin cos tan asin acos atan atan2 sinh cosh tanh asinh acosh atanh"
JAX = SimpleNamespace(
    **{name: getattr(jnp, name) for name in [*_SAME.split(), "exp2", "cbrt", "logaddexp", "floor"]},
    max=jnp.maximum,
    min=jnp.minimum,
    where=jnp.where,
    erf=jax.lax.erf,
    erfc=jax.lax.erfc,
    sigmoid=jax.nn.sigmoid,
    ramp=lambda x: jnp.interp(x, np.array([0, 0.5, 1], x.dtype), np.array([0, 1, 0], x.dtype)),
    solve=lambda a, b: jnp.linalg.solve(jnp.array([[3 + a, b], [a, 4]]), jnp.array([b, 1]))[0],
    dot=lambda a, b: jnp.array([a, b]) @ jnp.array([b, a + 1]),
    total=lambda a, b: jnp.cumsum(jnp.array([a, b, a]))[-1],
    decay=lambda a: jax.lax.fori_loop(0, 512, lambda _, y: y - y / 512, a),
)
EXACT = SimpleNamespace(
    **{name: getattr(mp, name) for name in [*_SAME.split(), "erf", "erfc", "sigmoid", "floor"]},
    max=max,
    min=min,
    where=lambda condition, a, b: a if condition else b,
    exp2=lambda x: 2**x,
    cbrt=lambda x: mp.sign(x) * mp.cbrt(abs(x)),
    logaddexp=lambda a, b: mp.log(mp.exp(a) + mp.exp(b)),
    ramp=lambda x: max(0, 1 - abs(2 * x - 1)),
    solve=lambda a, b: 3 * b / (12 + 4 * a - a * b),
    dot=lambda a, b: a * b + b * (a + 1),
    total=lambda a, b: 2 * a + b,
    decay=lambda a: a * (1 - mp.mpf(1) / 512) ** 512,
)

FUNCTIONS = {
    "polynomial": lambda m, a, b: a * b - a**3 / 3 + 2,
    "quotient": lambda m, a, b: a / b,
    "sine": lambda m, a, b: m.sin(a),
    "jump": lambda m, a, b: m.where(a < b, a, -b),
    "arrays": lambda m, a, b: m.dot(a, b) + m.total(a, b),
}
MORE = {
    **{
        name: lambda m, a, b, name=name: getattr(m, name)(a)
        for name in f"{_SAME} exp2 cbrt erf erfc sigmoid decay".split()
        if name not in ("sin", "atan2", "acosh")
    },
    "table": lambda m, a, b: m.ramp(a),
    "kinks": lambda m, a, b: m.max(a, b) + abs(a - 0.5),
    "acosh": lambda m, a, b: m.acosh(a + 1),
    "atan2": lambda m, a, b: m.atan2(a - 0.5, b - 0.5625),
    "logaddexp": lambda m, a, b: m.logaddexp(a, b),
    "powers": lambda m, a, b: a**b + a**-2 + b**-1.25,
    "share": lambda m, a, b: a / (a + b),
    "silu": lambda m, a, b: a * m.sigmoid(a),
    "modulus": lambda m, a, b: a % 0.25 + m.floor(4 * b) + m.min(a, b),
    "solve": lambda m, a, b: m.solve(a, b),
}


def modelled(f):
    """`f` on a model of two entries."""

    def run(x):
        shape = jax.ShapeDtypeStruct((2,), x.dtype)
        program = trace(lambda v, _: f(JAX, v[0], v[1]), shape, ()).program
        y = as_model(program.strict.evaluate(modelling, [x])[0], x.space)
        return y, bound(y)

    return jax.jit(run)


def random_model(rng, center, spread, dtype, space=SPACE):
    terms = rng.normal(size=(2, space.size, space.times)) ** 3
    terms *= spread / np.abs(terms).sum((1, 2), keepdims=True)
    terms[:, 0, 0] += center
    return TaylorArray(terms.astype(dtype), np.full(2, spread / 1000, dtype), space)


def value(terms, space, z, w, s):
    factors = [mp.fprod(z[k] for k in monomial) for monomial in space.monomials] + [w]
    rows = zip(factors, np.asarray(terms).tolist(), strict=False)
    return mp.fsum(factor * c * s**k for factor, row in rows for k, c in enumerate(row))


def check(f, run, x, rng):
    with optimising():
        y, box = run(x)
    corners = itertools.product((-1, 1), (-1, 1), (-1, 1), (0, 1))
    with mp.workprec(300):
        for point in [*corners, *rng.uniform([-1, -1, -1, 0], 1, (4, 4)).tolist()]:
            *z, w, s = map(mp.mpf, point)
            errors = (rng.choice([-1, 1], 2) * np.asarray(x.radius, float)).tolist()
            exact = f(EXACT, *(value(x.terms[k], x.space, z, w, s) + errors[k] for k in (0, 1)))
            assert float(box.lower) <= exact <= float(box.upper)
            if np.isfinite(y.radius):
                assert abs(exact - value(y.terms, y.space, z, w, s)) <= float(y.radius)
    return y


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=slow)])
@pytest.mark.parametrize("name", [*FUNCTIONS, *(pytest.param(k, marks=slow) for k in MORE)])
def test_each_rule(name, dtype):
    f, rng = (FUNCTIONS | MORE)[name], np.random.default_rng(0)
    run = modelled(f)
    for spread in (0, 1e-6, 0.05, 0.45):
        check(f, run, random_model(rng, 0.5, spread, dtype), rng)
    # Away from kinks, a rule follows its argument: the error is far below the spread.
    y = check(f, run, random_model(rng, [0.3, 0.7], 1e-3, dtype), rng)
    assert y.radius < 1e-4 * (1 + abs(y.constant))


def _composition(draw, depth):
    if not depth:
        return draw.choice([lambda m, a, b: a, lambda m, a, b: b, lambda m, a, b: a / 3 - b])
    u, v = _composition(draw, depth - 1), _composition(draw, draw.randrange(depth))
    g = draw.choice(
        [
            *(FUNCTIONS[k] for k in FUNCTIONS if k != "quotient"),
            *(MORE[k] for k in "kinks table cos tanh atan asinh erf silu cbrt logaddexp".split()),
            lambda m, a, b: a / (1 + b**2),
            lambda m, a, b: m.sqrt(a**2 + b**2),
            lambda m, a, b: m.exp(-(a**2)) * b,
        ]
    )
    return lambda m, a, b: g(m, u(m, a, b), v(m, a, b))


@slow
@pytest.mark.parametrize("seed", range(16))
def test_random_compositions(seed):
    f, rng = _composition(random.Random(seed), 3), np.random.default_rng(seed)
    run, dtype = modelled(f), (np.float64, np.float32)[seed % 2]
    for spread in (0, 1e-8, 1e-3, 0.1, 0.5, 2):
        check(f, run, random_model(rng, rng.normal(size=2), spread, dtype), rng)


@pytest.mark.parametrize(
    ("f", "sizes"),
    [
        (lambda m, a, b: a * 1e-200 * 3e-200, [1e300]),
        (lambda m, a, b: a * 3e-300, [1e300]),
        (lambda m, a, b: m.sqrt(a), [1e-290, 1e-40, 1e50, 1e290]),
    ],
)
def test_extreme_scales(f, sizes):
    rng, run = np.random.default_rng(0), modelled(f)
    for size, spread in itertools.product(sizes, (0, 0.3)):
        y = check(f, run, random_model(rng, size, spread * size, np.float64), rng)
        assert y.radius < 0.5 * abs(y.constant)


def test_an_overflow_is_not_the_empty_set():
    def f(m, a, b):
        square = (a * 1e200) ** 2
        return m.where(b > 0.5, square - (a * 1e200 + b) ** 2, 7.0)

    rng = np.random.default_rng(0)
    box = modelled(f)(random_model(rng, 0.5, 0.1, np.float64))[1]
    assert box.lower == -np.inf


def test_close_bound_is_the_range_where_that_is_at_corners():
    space, rng = Space(2, 3, 0, 1), np.random.default_rng(0)
    grid = list(itertools.product(map(mp.mpf, np.linspace(-1, 1, 5)), repeat=2))
    for steep in (0, 5):
        x = random_model(rng, 1, 1, np.float64, space)
        x.terms[:, 1:3, 0] += steep
        box = jax.jit(close_bound)(x)
        with mp.workprec(200):
            values = [value(x.terms[0], space, z, 0, 1) for z in grid]
            low, high = min(values) - x.radius[0], max(values) + x.radius[0]
        assert float(box.lower[0]) <= low and high <= float(box.upper[0])
        assert not steep or box.width[0] < float(high - low) + 1e-10


def test_the_range_of_a_kink_is_no_wider_than_its_arguments_allow():
    def kinks(x):
        return jnp.minimum(2 - x[0], x[0] + 2), jnp.abs(x[0]), jnp.maximum(x[0], x[1]) - x[0]

    # x[0] is 1.9 z, and x[1] is 0.5 more.
    x = TaylorArray(jnp.array([[[0], [1.9]], [[0.5], [1.9]]]), jnp.zeros(2), Space(1, 1, 0, 1))
    program = trace(lambda data, _: kinks(*data), (jax.ShapeDtypeStruct((2,), float),), None)[0]
    least, size, gap = jax.jit(lambda x: ranges(program.strict, [x]))(x)
    found = [least.lower, size.lower, size.upper, gap.lower, gap.upper]
    np.testing.assert_allclose(found, [0.1, 0, 1.9, 0.5, 0.5], atol=1e-12)
