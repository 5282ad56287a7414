"""Hybrid problems: four from textbooks and ARCH-COMP, and its rendezvous in five versions."""

import jax.numpy as jnp
import numpy as np

from tira_jax import HybridSystem, Interval, Transition
from tira_jax.models import Model

HULLS = {
    "ball": ([0.032198, 0.745708], [0.140759, 1.742202]),
    "thermostat": ([19.886437], [20.438837]),
    "thermostat, early": ([18.15308], [22]),
    "grazing": ([1.28799843, 0.99877776], [1.31199056, 0.99951538]),
    "gearbox": ([0, 0, -0.003, -1.84985e-3, 16.6829], [0, 0, -0.003, -0.77809e-3, 16.9638]),
    "rendezvous": ([14.968, -34.523, 0.8816, -0.9702], [111.916, -4.609, 2.3608, -0.0856]),
}
"""What simulations reach at the end, to the digits shown."""


def falling(t, x, p):
    return jnp.array([x[1], -9.81])


def ball(restitution=0.75, t1=1.7):
    def bounce(t, x, p):
        return jnp.array([x[0], -restitution * x[1]])

    floor = Transition("air", "air", lambda t, x, p: -x[0], reset=bounce)
    return Model(
        HybridSystem({"air": falling}, [floor], start="air"),
        Interval([0.95, -0.05], [1.05, 0.05]),
        t1=t1,
    )


def thermostat(early=False, t1=5.0):
    def above(level):
        return lambda t, x, p: x[0] - level

    def below(level):
        return lambda t, x, p: level - x[0]

    transitions = [Transition("on", "off", above(21)), Transition("off", "on", below(19))]
    if early:
        transitions = [
            Transition("on", "off", above(22), may=above(21)),
            Transition("off", "on", below(18), may=below(19)),
        ]
    modes = {"on": lambda t, x, p: 0.1 * x, "off": lambda t, x, p: -0.1 * x}
    return Model(
        HybridSystem(modes, transitions, start="on"),
        Interval([18.0], [18 if early else 18.5]),
        t1=t1,
    )


def grazing():
    def f(t, x, p):
        return jnp.array([3 * x[0] - 3 * x[0] * x[1], x[0] * x[1] - x[1]])

    def depth(t, x, p):
        return 0.161**2 - (x[0] - 1) ** 2 - (x[1] - 1) ** 2

    transitions = [
        Transition("outside", "inside", depth),
        Transition("inside", "outside", lambda t, x, p: -depth(t, x, p)),
    ]
    system = HybridSystem({"outside": f, "inside": f}, transitions, start="outside")
    return Model(system, Interval([1.288, 1], [1.312, 1]), t1=3.64)


def gearbox():
    ms, mg, s, c = 3.2, 18.1, float(np.sin(np.radians(36))), float(np.cos(np.radians(36)))

    def flank(k):
        def reset(t, x, p):
            j = 1.9 * ms * mg * (s * x[0] + k * c * x[1]) / (ms * c**2 + mg * s**2)
            return jnp.array([x[0] - j * s / ms, x[1] - k * j * c / mg, x[2], x[3], x[4] + j])

        return Transition("free", "free", lambda t, x, p: x[2] * s / c + k * x[3], reset=reset)

    def meshing(t, x, p):
        return jnp.array([0, 0, x[2], x[3], x[4] + ms * (jnp.abs(x[0]) + jnp.abs(x[1]))])

    modes = {
        "free": lambda t, x, p: jnp.array([70 / ms, -0.08 / 0.7, x[0], x[1], 0]),
        "meshed": lambda t, x, p: jnp.zeros(5),
    }
    meshed = Transition("free", "meshed", lambda t, x, p: x[2] + 0.003, reset=meshing)
    system = HybridSystem(modes, [flank(1), flank(-1), meshed], start="free")
    x0 = Interval([0, 0, -0.0168, 0.0029, 0], [0, 0, -0.0166, 0.0031, 0])
    margin = {"free": lambda t, x: [0.2 - t, 20 - x[4]], "meshed": lambda t, x: 20 - x[4]}
    return Model(system, x0, t1=0.2, margin=margin)


_LINEAR = {
    "approach": [
        [-0.057599765881773, 0.000200959896519766, -2.89995083970656, 0.00877200894463775],
        [-0.000174031357370456, -0.0665123984901026, -0.00875351105536225, -2.90300269286856],
    ],
    "attempt": [
        [-0.575999943070835, 0.000262486079431672, -19.2299795908647, 0.00876275931760007],
        [-0.000262486080737868, -0.575999940191886, -0.00876276068239993, -19.2299765959399],
    ],
    "abort": [[0.0000575894721132, 0, 0, 0.00876276], [0, 0, -0.00876276, 0]],
}
_GAINS = {
    "approach": [[-28.8287, 0.1005, -1449.9754, 0.0046], [-0.087, -33.2562, 0.00462, -1451.5013]],
    "attempt": [[-288.0288, 0.1312, -9614.9898, 0], [-0.1312, -288, 0, -9614.9883]],
    "abort": np.zeros((2, 4)),
}


def _orbit(gain):
    mu, r = 3.986e14 * 3600, 42164e3
    n = (mu / r**3) ** 0.5

    def f(t, state, p):
        (x, y, vx, vy), u = state, np.array(gain) @ state / 500
        # In units of the radius, so that no number is too large for float32.
        pull = n**2 * ((1 + x / r) ** 2 + (y / r) ** 2) ** -1.5
        return jnp.array(
            [
                vx,
                vy,
                (n**2 - pull) * (r + x) + 2 * n * vy + u[0],
                (n**2 - pull) * y - 2 * n * vx + u[1],
            ]
        )

    return f


def rendezvous(window=(120, 150), linear=False):
    """The state is (x, y, vx, vy). With no window, it never aborts."""

    def steered(rows):
        return lambda t, x, p: jnp.concatenate([x[2:], np.array(rows) @ x])

    modes = (
        {k: steered(v) for k, v in _LINEAR.items()}
        if linear
        else {k: _orbit(v) for k, v in _GAINS.items()}
    )
    transitions = [Transition("approach", "attempt", lambda t, x, p: x[0] + 100)]
    transitions += [
        Transition(mode, "abort", lambda t, x, p: t - window[1], may=lambda t, x, p: t - window[0])
        for mode in (("approach", "attempt") if window else ())
    ]
    slope, size = float(np.tan(np.radians(30 if linear else 20))), 0.2 if linear else 1

    def in_attempt(t, x):
        speeds = jnp.abs(x[2:])
        return [-x[0] * slope - jnp.abs(x[1]), 3 - speeds, 4.2 - speeds.sum()]

    margin = {"attempt": in_attempt, "abort": lambda t, x: jnp.abs(x[:2]).max() - size}
    x0 = Interval([-925, -425, 0, 0], [-875, -375, *[0 if linear else 5] * 2])
    system = HybridSystem(modes, transitions, start="approach")
    return Model(system, x0, t1=300.0 if linear else 200.0, margin=margin)
