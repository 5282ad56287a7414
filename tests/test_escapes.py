"""Boxes that the campaign once left, cut down to their cause."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import tira_jax as tira


def coupled(a, b, numpy):
    """A kink in the rate of `a`, which `b` feels only through `a`."""
    da = 1.4 * b - 0.5 * a + 1.7 * numpy.hypot(numpy.sin(2 * b), b) - 1.7 * numpy.arcsinh(a - 0.9)
    db = -1.4 * a - 0.5 * b - 1.9 * numpy.logaddexp(b, a) + 1.3 * numpy.sqrt(0.25 + a**2)
    return [da, db]


@pytest.mark.slow
def test_a_far_origin_of_one_state_does_not_blur_another():
    # A step across a kink errs badly only where it happens to fool the estimate, so try many.
    starts = np.column_stack([np.zeros(4000), np.linspace(0.01, 0.2, 4000)])
    system = tira.ContinuousSystem(lambda t, x, p, origin: coupled(x[0] - origin, x[1], jnp))
    near, far = (
        tira.reach(
            system, np.add(starts, [origin, 0]), t1=1, args=(origin,), method=tira.Embedding()
        )
        for origin in (0.0, 1000.0)
    )
    worst = np.abs(far.box.center - near.box.center)[:, 1].argmax()
    exact = solve_ivp(
        lambda t, y: coupled(*y, np), (0, 1), starts[worst], "DOP853", rtol=1e-13, atol=1e-14
    )
    assert_allclose(far.box.center[worst, 1], exact.y[1, -1], rtol=0, atol=5e-7)
