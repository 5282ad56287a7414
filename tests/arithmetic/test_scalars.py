"""The scalar lowering, as `reach` uses it on a batch of boxes."""

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tests.arithmetic.sampling import boxes, points


def test_one_step_of_a_map_holds_its_samples():
    def step(x):
        chosen = x[(x[0] > 0).astype(int)]
        return jnp.stack([chosen % 2, jnp.where(x[1] > 0, jnp.sqrt(x[1]), x[2]), x[1] * x[::-1][1]])

    box = boxes(3)
    result = tira.reach(tira.DiscreteSystem(lambda t, x, p: step(x)), box, method=tira.Embedding())
    lower, upper = np.asarray(result.box.lower), np.asarray(result.box.upper)
    y = np.asarray(jax.jit(jax.vmap(jax.vmap(step)))(points(box)))
    assert (lower <= y.min(1) + 1e-14).all() and (y.max(1) <= upper + 1e-14).all()
    # Two ways of indexing one entry are seen to give a square.
    assert (lower[:, 2] >= 0).all()
