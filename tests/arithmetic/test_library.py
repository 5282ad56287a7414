"""Functions that are recognised by name, also when a transformation has changed them."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import nn

import tira_jax as tira
from tests.arithmetic.sampling import assert_tight, boxes, check

A = np.array([[3.0, 1], [-2, 4]])


def test_transformed_functions_are_not_mistaken_for_the_originals():
    def energy(x):
        return x[:2] @ jnp.linalg.solve(A + jnp.tanh(x[2]) * np.eye(2), x[:2])

    functions = {
        "vmap of solve": lambda x: jax.vmap(jnp.linalg.solve, (None, 0))(
            A, jnp.stack([x[:2], x[1:]])
        ),
        "grad of solve": jax.grad(energy),
        "vmap of mod": lambda x: jax.vmap(jnp.mod)(jnp.outer(x[:2], A[0]), A[1]),
        "jvp of mod": lambda x: jax.jvp(lambda v: v % 2, (x[0],), (x[1],)),
        "partial": lambda x: jax.jit(jax.tree_util.Partial(jnp.logaddexp, 1.0))(x[0]),
        "vmap of a table": lambda x: jax.vmap(jnp.interp, (None, None, 0))(x[0], A[1], A),
        "vmap of softplus": jax.vmap(nn.softplus),
        "normal cdf": lambda x: jax.scipy.special.ndtr(x[0]),
    }
    found, places = check(functions, slopes=False)
    assert_tight(found, {name: places[name] for name in ("vmap of softplus", "normal cdf")})


def test_softmax_and_its_relatives_are_tight():
    mask = np.array([True, False, False, True])
    functions = {
        "softmax": nn.softmax,
        "cold": lambda x: nn.softmax(500 * x),
        "masked": lambda x: nn.softmax(jnp.where(mask, jnp.append(x, 1), -np.inf)),
        "log_softmax": nn.log_softmax,
        "columns": lambda x: nn.log_softmax(jnp.stack([x, jnp.ones(3)]), axis=0),
        "logsumexp": nn.logsumexp,
        "rows": lambda x: nn.logsumexp(jnp.stack([x, 2 * x]), axis=1, keepdims=True),
    }
    found, places = check(functions)
    assert_tight(found, places)
    assert np.isfinite(found.slopes.upper - found.slopes.lower).all()


def test_equinox_modules_and_wrappers():
    @jax.custom_vjp
    def opaque(x):
        return 2 * x

    opaque.defvjp(lambda x: (2 * x, None), lambda _, g: (0 * g,))
    key = jax.random.key(0)
    with jax.core.eval_context():
        mlp, conv = jax.tree.map(
            lambda x: np.cos(np.arange(x.size)).reshape(x.shape) if hasattr(x, "shape") else x,
            eqx.filter_eval_shape(
                lambda: (eqx.nn.MLP(3, 2, 8, 1, key=key), eqx.nn.Conv1d(1, 2, 2, key=key))
            ),
        )
    functions = {
        "MLP": mlp,
        "Conv": lambda x: conv(x[None]),
        "LayerNorm": eqx.nn.LayerNorm(3),
        "MaxPool": lambda x: eqx.nn.MaxPool1d(2)(x[None]),
        "error_if": lambda x: eqx.error_if(x, x[0] > 1e9, "too large"),
        "wrappers": jax.jit(jax.checkpoint(opaque)),
    }
    check(functions, boxes(3, 24))


def test_a_parameter_that_is_nan_is_seen():
    enclosure = tira.enclose(lambda x, gain: x * jnp.where(jnp.isnan(gain), 2, gain))
    box = enclosure(tira.Interval(1, 2), np.array([np.nan, 3]))
    np.testing.assert_array_equal([box.lower, box.upper], [[2, 3], [4, 6]])
