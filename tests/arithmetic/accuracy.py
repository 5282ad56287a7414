"""Measure XLA's elementary functions against mpmath.

`python -m tests.arithmetic.accuracy` prints the worst errors beside the margins.
"""

import sys
from contextlib import contextmanager
from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
from jax import lax
from jax._src import compiler

from campaign.compiling import USUAL
from tira_jax.arithmetic.rounded.ulps import BESIDE_ONE, FLUSHED, ulp_margin
from tira_jax.program.operations import ELEMENTWISE

DTYPES = (np.float32, np.float64)


def _everywhere(*args):
    return np.ones(args[0].shape, bool)


def _positive(x, *_):
    return x > 0


def _unit(x):
    return abs(x) < 1


def _moderate(*args):
    """Far beyond where the result overflows or settles, and within mpmath's reach."""
    return abs(args[-1]) < 1e6


REFERENCES = {
    "sqrt": (mp.sqrt, _positive),
    "rsqrt": (lambda x: 1 / mp.sqrt(x), _positive),
    "cbrt": (lambda x: mp.sign(x) * mp.cbrt(abs(x)), _everywhere),
    "exp": (mp.exp, _moderate),
    "exp2": (lambda x: 2**x, _moderate),
    "expm1": (mp.expm1, _moderate),
    "log": (mp.log, _positive),
    "log2": (lambda x: mp.log(x, 2), _positive),
    "log1p": (mp.log1p, lambda x: x > -1),
    "sin": (mp.sin, _everywhere),
    "cos": (mp.cos, _everywhere),
    "tan": (mp.tan, _everywhere),
    "asin": (mp.asin, _unit),
    "acos": (mp.acos, _unit),
    "atan": (mp.atan, _everywhere),
    "sinh": (mp.sinh, _moderate),
    "cosh": (mp.cosh, _moderate),
    "tanh": (mp.tanh, _everywhere),
    "asinh": (mp.asinh, _everywhere),
    "acosh": (mp.acosh, lambda x: x >= 1),
    "atanh": (mp.atanh, _unit),
    "erf": (mp.erf, _moderate),
    "erfc": (mp.erfc, _moderate),
    "erf_inv": (mp.erfinv, _unit),
    "logistic": (lambda x: 1 / (1 + mp.exp(-x)), _moderate),
    "silu": (lambda x: x / (1 + mp.exp(-x)), _moderate),
    "soft_sign": (lambda x: x / (1 + abs(x)), _everywhere),
    "sinc": (mp.sincpi, lambda x: abs(x) < np.finfo(x.dtype).max / 4),
    "real_pow": (lambda x: x**-2.25, _positive),
    "pow": (mp.power, lambda x, y: (x > 0) & _moderate(y)),
    "atan2": (mp.atan2, _everywhere),
    "logaddexp": (lambda a, b: max(a, b) + mp.log1p(mp.exp(-min(abs(a - b), 1e6))), _everywhere),
}
"""By operation: its exact value, and where that is measured."""

_BINARY = ("pow", "atan2", "logaddexp")


@contextmanager
def optimising():
    """The code that users get, for functions that have not been compiled yet.

    XLA reads its flags once, and `compiler_options` would not reach a `jit` in the library.
    """
    original = compiler.get_compile_options

    def usual(*args, **options):
        return original(*args, **options | {"env_options_overrides": USUAL})

    with mock.patch.object(compiler, "get_compile_options", usual):
        yield


def function(op):
    return (
        (lambda x: ELEMENTWISE[op](jnp.asarray(x), -2.25)) if op == "real_pow" else ELEMENTWISE[op]
    )


def _numbers(rng, dtype, count):
    """Every magnitude, and more densely where functions change formula, cancel or overflow."""
    limits = np.finfo(dtype)
    low, high, fine = (np.log(float(x)) for x in (limits.tiny, limits.max, limits.eps))
    draw = partial(rng.uniform, size=count)
    parts = [
        *(np.exp(draw(low, high)), np.exp(draw(fine, -fine))),
        *(draw(0, 1), draw(0.38, 0.43), draw(0, 4), draw(0, 30), draw(0, 1.45 * high)),
        *(high + draw(-4, 1), 1 + np.exp(draw(fine, 0)), 1 - np.exp(draw(fine, 0))),
        *(1 - np.exp(fine / 2 + draw(-1, 1)), np.round(draw(1, 1000)) * np.pi / 2),
        *(float(limits.tiny) * draw(1, 9), float(limits.max) / draw(1, 9)),
    ]
    sizes = np.concatenate(parts).astype(dtype)
    return rng.permutation(np.concatenate([sizes, -sizes]))


def arguments(op, dtype, count):
    rng = np.random.default_rng(0)
    # mpmath is slow at this one.
    count = max(count // 4, 2) if op == "erf_inv" else count
    args = [_numbers(rng, dtype, count) for _ in range(1 + (op in _BINARY))]
    return [x[REFERENCES[op][1](*args)] for x in args]


def exact(op, args):
    with mp.workprec(120):
        rows = zip(*(x.tolist() for x in args), strict=True)
        return [REFERENCES[op][0](*map(mp.mpf, row)) for row in rows]


def _paths(op, args):
    """The values from a vectorised loop, from one number at a time, and folded as constants."""
    f = function(op)
    with optimising():
        return jax.jit(lambda xs: (f(*xs), lax.map(lambda x: f(*x), xs), f(*args)))(args)


def worst_error(op, dtype, count):
    """In the margin's units, after half of the absolute margin is spent."""
    args, limits, worst = arguments(op, dtype, count), np.finfo(dtype), 0.0
    flushed = FLUSHED / 2 * float(limits.tiny)
    for true, *values in zip(exact(op, args), *(y.tolist() for y in _paths(op, args)), strict=True):
        for value in set(values):
            if np.isinf(value) and true * np.sign(value) > float(limits.max) / 4:
                continue
            if not np.isfinite(value):
                return np.inf
            if (error := abs(true - value) - flushed) > 0:
                worst = max(worst, float(error / (abs(true) + (op in BESIDE_ONE))))
    return worst / float(limits.eps)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(f"JAX {jax.__version__}: worst error and margin, in float32 and in float64")
    for op in REFERENCES:
        cells = (f"{worst_error(op, d, count):12.1f} {ulp_margin(op, d):8}" for d in DTYPES)
        print(f"{op:10}", *cells, flush=True)
