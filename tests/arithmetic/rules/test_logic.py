"""Comparisons, branches, integers and the functions of two arguments that jump."""

import jax.numpy as jnp
import numpy as np
from jax import lax, nn

from tests.arithmetic.sampling import assert_tight, check


def test_comparisons_are_tight():
    names = "less less_equal greater greater_equal".split()
    functions = {name: lambda x, name=name: getattr(jnp, name)(x[0], x[1]) for name in names}
    functions |= {
        "logic": lambda x: (x[0] > 0) & ~(x[1] >= 1) ^ (x[2] < 0),
        "or": lambda x: (x[0] > 0) | (x[1] > 0),
        "clamp": lambda x: lax.clamp(-1.0, x[0], x[1]),
        "to integers": lambda x: x[0].astype(int) * x[1].astype(int),
        "round": lambda x: jnp.round(x[0]),
        "integer division": lambda x: x[0].astype(int) // 2,
    }
    assert_tight(*check(functions))


def test_branches_and_jumps():
    names = "power mod fmod floor_divide arctan2 copysign heaviside fmax equal".split()
    functions = {name: lambda x, name=name: getattr(jnp, name)(x[0], x[1]) for name in names}
    functions |= {
        "kink between states": lambda x: jnp.where(x[0] < x[1], x[0] * x[2], x[1] * x[2]),
        "inside abs": lambda x: jnp.where(jnp.abs(x[0]) < x[1], x[0] ** 3, x[0] ** 2),
        "select": lambda x: jnp.select([x[0] < -1, x[0] < 1], [-x[1], x[2]], 2.0),
        "piecewise": lambda x: jnp.piecewise(x[:1], [x[:1] > 1], [jnp.sqrt, 0.5]),
        "cond": lambda x: lax.cond(x[0] > 0, lambda v: jnp.sqrt(v[0]) * v, lambda v: -v, x),
        "switch": lambda x: lax.switch(x[0].astype(int), [jnp.exp, jnp.negative, jnp.abs], x[1]),
        "isnan": lambda x: jnp.where(jnp.isnan(jnp.arcsin(x[0])), 7, x[1]),
        "isnan after a sum": lambda x: jnp.isnan(jnp.sqrt(x).sum()),
        "zero over zero": lambda x: jnp.isnan(x[0] / x[1]),
        "nanmax": lambda x: jnp.nanmax(jnp.log(x[:2])),
    }
    check(functions)


def test_activations():
    names = """relu relu6 leaky_relu elu celu selu hard_tanh hard_sigmoid log_sigmoid sparse_plus
        sparse_sigmoid gelu mish hard_silu squareplus""".split()
    found, places = check({name: lambda x, name=name: getattr(nn, name)(x[0]) for name in names})
    assert np.isfinite(found.slopes.upper - found.slopes.lower).all()
    assert_tight(found, {name: places[name] for name in names[:11]})
