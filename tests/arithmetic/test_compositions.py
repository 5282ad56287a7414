"""Random compositions of the supported operations hold every sampled value and slope."""

import jax.numpy as jnp
import numpy as np
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax, nn

from tests.arithmetic.sampling import boxes, check

KNOTS, TABLE = np.array([-2, -0.5, 0, 1, 2.5]), np.array([3.0, -1, 4, 1, -5])
MATRIX = np.array([[1, 0, -2], [0.5, 1, 0], [0, -1, 0.25]])

UNARY = """sin cos tan exp tanh arctan arcsin arcsinh cosh sqrt log log1p cbrt abs sign floor
    square negative sinc cumsum sort flip"""
BINARY = "add subtract multiply divide maximum minimum hypot logaddexp arctan2 mod power"
OPERATIONS = {
    **{name: lambda a, b, c, name=name: getattr(jnp, name)(a) for name in UNARY.split()},
    **{name: lambda a, b, c, name=name: getattr(jnp, name)(a, b) for name in BINARY.split()},
    **{
        name: lambda a, b, c, name=name: getattr(nn, name)(a)
        for name in "relu elu sigmoid softplus silu gelu softmax log_softmax".split()
    },
    "affine": lambda a, b, c: 0.5 - 2 * a,
    "cube": lambda a, b, c: a**3,
    "root": lambda a, b, c: a**1.5,
    "share": lambda a, b, c: c * a / (a + b),
    "clip": lambda a, b, c: jnp.clip(a, -1, b),
    "where": lambda a, b, c: jnp.where(a < b, a * c, b),
    "threshold": lambda a, b, c: jnp.where(a >= 0.5, b, c),
    "dead zone": lambda a, b, c: jnp.where(jnp.abs(a) <= 1, b * a**2, c),
    "cond": lambda a, b, c: lax.cond(a[0] > b[1], lambda: a * c, lambda: b),
    "matmul": lambda a, b, c: MATRIX @ a,
    "dot": lambda a, b, c: (a @ b) * c,
    "norm": lambda a, b, c: jnp.linalg.norm(a) - b,
    "max": lambda a, b, c: a.max() * b,
    "set": lambda a, b, c: a.at[1].set(b[0]),
    "index": lambda a, b, c: a[(b[0] > 0) + 1 * (c[1] > 0)] + c,
    "interp": lambda a, b, c: jnp.interp(a, KNOTS, TABLE),
}

# Each step names an operation, and for each operand how many steps back it was made.
STEP = st.tuples(st.sampled_from(list(OPERATIONS)), *[st.integers(0, 3)] * 3)


def composition(steps):
    """A function that returns the value of every step."""

    def function(x):
        values = [x[::-1] - 1, jnp.roll(x, 1), x]
        for name, *back in steps:
            values.append(OPERATIONS[name](*(values[-1 - k % len(values)] for k in back)))
        return jnp.stack(values[3:])

    return function


def defined(y):
    """Only points where no step has left its domain or lost its digits are compared."""
    steps = y.reshape(*y.shape[:-1], -1, 3)
    fine = np.logical_and.accumulate((abs(steps) < 1e4).all(-1), axis=-1)
    return np.where(fine[..., None], steps, np.nan).reshape(y.shape)


def check_composition(steps, scalar, seed):
    box = boxes(3, seed=seed, snapped=False)
    check({"steps": composition(steps)}, box, scalar=scalar, keep=defined, ulps=1e6)


@settings(max_examples=4, phases=[Phase.generate])
@given(st.lists(STEP, min_size=6, max_size=6), st.booleans(), st.integers(0, 999))
def test_random_compositions(steps, scalar, seed):
    check_composition(steps, scalar, seed)
