"""The baseline: the laub-loomis embedding written out in plain JAX, with Tsit5 in a scan."""

from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

_WEIGHTS = np.array([np.pad(row, (0, 6 - len(row))) for row in diffrax.Tsit5.tableau.a_lower])
_TILE = 512


def _faces(own, other, extreme):
    """One bound's speeds. `extreme` picks the product that pushes it outward."""

    def times(i, j):
        return extreme(own[i] * own[j], own[i] * other[j])

    return [
        1.4 * own[2] - 0.9 * own[0],
        2.5 * own[4] - 1.5 * own[1],
        0.6 * own[6] - 0.8 * times(2, 1),
        2 - 1.3 * times(3, 2),
        0.7 * own[0] - times(4, 3),
        0.3 * own[0] - 3.1 * own[5],
        1.8 * own[5] - 1.5 * times(6, 1),
    ]


def embedding(y):
    """The speeds of the lower bounds and then the upper ones."""
    return jnp.stack(_faces(y[:7], y[7:], jnp.maximum) + _faces(y[7:], y[:7], jnp.minimum))


@partial(jax.jit, static_argnums=2)
def laub_loomis(boxes, t1, steps):
    """Each state is a vector over a tile of boxes, and each face computes only its component."""

    def step(y, _):
        slopes, z = [], y
        for row in _WEIGHTS:
            slopes.append(embedding(z))
            z = y + t1 / steps * sum(w * k for w, k in zip(row, slopes, strict=False))
        return z, None

    tiles = jnp.hstack([boxes.lower, boxes.upper]).reshape(-1, _TILE, 14).mT
    ends = jax.lax.map(lambda y: jax.lax.scan(step, y, length=steps)[0], tiles).mT.reshape(-1, 14)
    return ends[:, :7], ends[:, 7:]
