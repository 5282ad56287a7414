"""Problems on which no one method does well unaided."""

import diffrax
import jax.numpy as jnp
import numpy as np

from tira_jax import ContinuousSystem, Interval
from tira_jax.models import Model

MOTOR = np.array(
    [[0, 1, 0, 0], [0, -1.0865, 8487.2, 0], [-2592.1, -21.119, -698.91, -141399], [1, 0, 0, 0]]
)


MOTOR_WIDTHS = [0.146763, 14.1251, 0.263925, 0.00267031]
"""Of the exact box from t = 0.3 on, by integrating the size of the impulse response."""
GLYCOLYSIS_WIDTHS = [0.021864, 0.011300]
"""Likewise, for the system linearised along its middle run."""
ROBERTSON = {
    (1e2, 1e3): [0.31322014676, 1.78299184127e-3, 0.68499686140],
    (1e3, 1e5): [0.31346295034, 1.7806567965e-4, 0.68635898398],
    (1e3, 1e7): [0.02120410102, 8.01015645e-6, 0.97878788882],
}
"""ARCH-COMP's three pairs of rates, and the state at the end."""


def motor(t1=1.0):
    """Linear and far from normal, with an input that varies."""
    system = ContinuousSystem(lambda t, x, p: MOTOR @ x - jnp.array([0, 0, 0, p[0]]))
    return Model(
        system, Interval([0.002, 0, 0, 0], [0.0025, 0, 0, 0]), Interval([0.16], [0.3]), t1=t1
    )


def glycolysis():
    def f(t, x, p):
        rate = p[0] * x[0] * x[1] ** 2
        return jnp.array([1 - rate, rate - p[1] * x[1]])

    p = Interval([0.9995, 0.99951], [1.0005, 1.00051])
    return Model(ContinuousSystem(f), Interval([1.99, 0.99], [2.01, 1.01]), p, t1=10.0)


def forced_duffing():
    def f(t, x, p):
        return jnp.array([x[1], x[0] - 0.3 * x[1] - x[0] ** 3 + 0.37 * jnp.cos(1.2 * t)])

    return Model(ContinuousSystem(f), Interval([0.9, -0.1], [1.1, 0.1]), t1=40 * np.pi / 1.2)


def table_input():
    u = diffrax.LinearInterpolation(jnp.array([0, 0.5, 1]), jnp.array([1, 2, 1.5]))
    return Model(ContinuousSystem(lambda t, x, p: u.evaluate(t) - x), Interval([1], [2]), t1=1.0)


def production():
    """The sum of the states is conserved, and two of them end near zero."""

    def f(t, x, p):
        uptake = x[0] * x[1] / (1 + x[0])
        return jnp.array([-uptake, uptake - p[0] * x[1], p[0] * x[1]])

    start = jnp.array([9.98, 0.01, 0.01])
    return Model(
        ContinuousSystem(f, constant_input=True), start, Interval([0.296], [0.304]), t1=100.0
    )


def robertson(b=1e3, c=1e7, a=0.4, t1=40.0):
    def f(t, state, p):
        x, y, z = state
        return jnp.array([-a * x + b * y * z, a * x - b * y * z - c * y**2, c * y**2])

    return Model(ContinuousSystem(f), jnp.array([1.0, 0, 0]), t1=t1)
