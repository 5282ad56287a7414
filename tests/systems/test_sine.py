import jax
import numpy as np
from numpy.testing import assert_allclose

import tira_jax as tira

WAVES = tira.DiscreteSystem(lambda t, x, p: [jax.numpy.sin(x[0]), jax.numpy.cos(x[1])])


def test_the_vectorised_sine_has_the_exact_range():
    rng = np.random.default_rng(0)
    lower = rng.uniform(-1, 1, (4000, 1)) * 10.0 ** rng.integers(-3, 8, (4000, 1))
    upper = lower + rng.uniform(0, 7, (4000, 1)) * rng.integers(0, 2, (4000, 1))
    x0 = tira.Interval(np.tile(lower, 2), np.tile(upper, 2))
    box = tira.reach(WAVES, x0, method=tira.Embedding()).box
    # The range is attained at the ends or at a multiple of pi / 2 between them.
    turns = (np.floor(lower / (np.pi / 2)) + np.arange(7)) * (np.pi / 2)
    points = np.clip(turns, lower, upper)
    values = np.stack([np.sin(points), np.cos(points)], 1)
    assert_allclose(box.lower, values.min(2), rtol=2e-15)
    assert_allclose(box.upper, values.max(2), rtol=2e-15)
