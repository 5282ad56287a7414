"""Gradients of the bounds themselves."""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tests.arithmetic.sampling import boxes


def test_gradients_are_finite_and_match_differences():
    def function(x):
        guarded = jnp.where(x[0] > 0, jnp.log(x[0]) + jnp.sqrt(x[0]), x[1] / x[2])
        return jnp.stack([guarded, jnp.linalg.norm(x), jnp.sin(x[0]) * x[1], jnp.arcsin(x[2])])

    def loss(ends):
        box = tira.enclose(function)(tira.Interval(*ends))
        bounds = jnp.stack([box.lower, 2 * box.upper])
        return jnp.where(jnp.isfinite(bounds), bounds, 0).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(loss)))
    box = boxes(3)
    ends = np.stack([box.lower, box.upper], 1)
    step = 1e-7 * np.random.default_rng(0).normal(size=ends.shape)
    gradient = np.asarray(both(ends)[1])
    assert np.isfinite(gradient).all()
    change = (np.asarray(both(ends + step)[0]) - np.asarray(both(ends - step)[0])) / 2
    smooth = np.arange(len(ends)) % 3 > 0
    np.testing.assert_allclose((gradient * step).sum((1, 2))[smooth], change[smooth], 1e-4, 1e-12)
