import math

import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tira_jax import Interval

BOX = Interval([0, 0], [1, 1])
SWING = tira.ContinuousSystem(lambda t, x, p: jnp.array([x[1], p[0] - x[0]]))


def filled(t, x, p):
    out = np.zeros(2)
    out[0] = x[1]
    return out


@pytest.mark.parametrize(
    ("f", "error", "message"),
    [
        (lambda x: x, TypeError, r"f\(t, x, p\)"),
        (lambda t, x, p, u: x, TypeError, "args="),
        (lambda t, x, p: x[:1], ValueError, r"returned shape \(1,\)"),
        (lambda t, x, p: x[:, None], ValueError, "flat vector"),
        (lambda t, x, p: [x[0], x], ValueError, "one vector"),
        (lambda t, x, p: None, ValueError, "one vector"),
        (lambda t, x, p: x * 1j, TypeError, "real"),
        (lambda t, x, p: np.sin(x), TypeError, "NumPy.*test_bad_input.py.*jax.numpy"),
        (filled, TypeError, "jax.numpy"),
        (lambda t, x, p: [math.sin(x[0]), 0], TypeError, "math.*jax.numpy"),
        (lambda t, x, p: x if x[0] > 0 else -x, TypeError, "`if`.*jnp.where"),
        (lambda t, x, p: x + p[0], ValueError, "input box p"),
        (lambda t, x, p: [x[1], x[2]], ValueError, "x has length 2"),
        (
            lambda t, x, p: jnp.linalg.eigvalsh(jnp.outer(x, x)),
            tira.UnsupportedOperationError,
            "'eigh' at .*test_bad_input.py.*register_rule",
        ),
    ],
)
def test_dynamics(f, error, message):
    with pytest.raises(error, match=message):
        tira.reach(tira.ContinuousSystem(f), BOX, t1=1)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (dict(x0=[0, np.nan]), ValueError, "x0 holds NaN"),
        (dict(x0=Interval([[0], [0]], [[1], [1]])), ValueError, "column vector"),
        (dict(x0=[0, 0, 0]), ValueError, "x0 of the right length"),
        (dict(x0=[]), ValueError, "no entries"),
        (dict(x0="box"), TypeError, "real numbers"),
        (dict(x0=np.zeros((3, 2)), p=np.zeros((4, 1))), ValueError, "do not broadcast"),
        (dict(x0=tira.Grid(BOX, 2), p=np.zeros((3, 1))), ValueError, "4 cells"),
        (dict(x0=tira.Grid(BOX, 10**7)), ValueError, "too large for memory.*sweep"),
        (dict(t0=2), ValueError, "before t0"),
        (dict(t1=None), ValueError, "final time"),
        (dict(t1=np.inf), ValueError, "finite time"),
        (dict(t1=[1, 2]), ValueError, "use ts"),
        (dict(ts=[0.5, 0.2]), ValueError, "must increase"),
        (dict(ts=[2]), ValueError, "between"),
        (dict(args=1.0), TypeError, r"args=\(value,\)"),
        (dict(args=(BOX,)), TypeError, "exact values"),
        (dict(method=tira.Embedding), TypeError, "method object"),
        (dict(integrator="rk4"), TypeError, "Integrator"),
        (dict(system=SWING.f), TypeError, "ContinuousSystem"),
        (dict(system=tira.DiscreteSystem(SWING.f), t1=1.5), ValueError, "integer times"),
        (
            dict(system=tira.ContinuousSystem(SWING.f, domain=Interval([0] * 3, [1] * 3))),
            ValueError,
            "domain has 3",
        ),
    ],
)
def test_arguments(changes, error, message):
    with pytest.raises(error, match=message):
        tira.reach(**{"system": SWING, "x0": BOX, "p": [0], "t1": 1, **changes})
