"""Two problems of synthesis in which `f` reads every state, so that no cell stands for another."""

import jax.numpy as jnp
import numpy as np

from tira_jax import ContinuousSystem, Grid, Interval
from tira_jax.models import ControlModel


def pendulum():
    """Swing up with a torque that cannot lift the bob directly. The angle is 0 at the bottom."""

    def f(t, x, p, u):
        return [x[1], u[0] - jnp.sin(x[0]) - 0.1 * x[1] + p[0]]

    grid = Grid(Interval([0, -3], [2 * np.pi, 3]), 400)
    upright = grid.inside(Interval([np.pi - 0.3, -0.3], [np.pi + 0.3, 0.3]))
    system, wind = ContinuousSystem(f), Interval([-0.01], [0.01])
    inputs = [-0.12, 0, 0.12]
    return ControlModel(system, grid, inputs, wind, period=1.0, periodic=(0,), target=upright)


def cart_pole():
    """Catch a falling pole before its cart leaves the track. The cart hangs on a spring."""

    def f(t, x, p, u):
        place, speed, angle, turn = x
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = u[0] - 2 * place - 0.1 * speed + 0.1 * turn**2 * sin
        cart = (push - 0.98 * sin * cos) / (1 + 0.1 * sin**2)
        return [speed, cart, turn, 9.8 * sin - cos * cart]

    grid = Grid(Interval([-1, -3, -0.4, -2], [1, 3, 0.4, 2]), (10, 12, 24, 24))
    upright = grid.inside(Interval([-1, -3, -0.1, -0.5], [1, 3, 0.1, 0.5]))
    inputs = np.linspace(-8, 8, 7)
    return ControlModel(ContinuousSystem(f), grid, inputs, period=0.15, target=upright)


MODELS = {"pendulum": pendulum, "cart-pole": cart_pole}
