"""Ready problems: the TIRA paper's traffic network, TIRA's other examples, and ARCH-COMP's.

Each function returns a `Model`. Its boxes follow JAX's default dtype at the time of the call.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..interval import Interval
from ..jobs.reach import reach
from ..limits import require_memory, shown
from ..result import Result
from ..systems.system import AbstractSystem, ContinuousSystem, DiscreteSystem


@dataclass(frozen=True)
class Model:
    """A system with the boxes and times of a standard problem."""

    system: AbstractSystem
    x0: PyTree
    p: PyTree = None
    t0: float = 0
    t1: float | None = None
    args: tuple[PyTree, ...] = ()
    margin: Callable[[Array, Array], Any] | dict[str, Any] | None = field(
        default=None, kw_only=True
    )
    """A property for `verify`, if the problem has one."""

    @property
    def arguments(self) -> dict[str, Any]:
        """The problem as keywords, for `reach`, `compare`, `refine` and `verify`."""
        return {name: value for name, value in vars(self).items() if name != "margin"}

    def reach(self, **options: Any) -> Result:
        """`reach` on this problem. Keywords add to its arguments or replace them."""
        return reach(**{**self.arguments, **options})


def _around(center: Any, radius: Any) -> Interval:
    return Interval(np.subtract(center, radius), np.add(center, radius))


_PERIOD, _CAPACITY, _SPEED, _JAM, _WAVE, _STAYING = 30, 40, 0.5, 320, 1 / 6, 3 / 4


def _traffic(t: Array, x: Array, p: Array) -> Array:
    demand, supply = jnp.minimum(_CAPACITY, _SPEED * x), _WAVE * (_JAM - x)
    split = jnp.minimum(demand[0], 2 * jnp.minimum(supply[1], supply[2]))
    # Each link from the second feeds the one two further on; the last two feed nothing.
    passed = jnp.minimum(demand[1:-2], supply[3:] / _STAYING)
    outflow = jnp.concatenate([split[None], passed, demand[-2:]])
    inflow = jnp.concatenate([_PERIOD * p, jnp.full(2, split / 2), _STAYING * passed])
    return (inflow - outflow) / _PERIOD


def _traffic_jacobian(n: int) -> tuple[Interval, Interval]:
    lower, upper = np.zeros((2, n, n))
    links = np.arange(1, n)
    lower[0, 0], lower[links, links] = -_SPEED, -_SPEED - _WAVE
    lower[1, 2] = lower[2, 1] = -_WAVE
    upper[0, 1:3], upper[1:3, 0] = 2 * _WAVE, _SPEED / 2
    upper[links[:-2], links[2:]] = _WAVE / _STAYING
    upper[links[2:], links[:-2]] = _STAYING * _SPEED
    return Interval(lower / _PERIOD, upper / _PERIOD), Interval(np.eye(n, 1), np.eye(n, 1))


def traffic(n: int = 3, *, given_bounds: bool = False) -> Model:
    """A road that splits in two, with `n` links in all and an uncertain constant inflow.

    With `given_bounds`, the system carries global bounds on its Jacobians, as in the paper.
    """
    if not isinstance(n, int | np.integer) or n < 3:
        raise ValueError(f"The traffic network has at least 3 links, but n is {n!r}.")
    # A few arrays of floats make the box, and the given bounds are dense matrices.
    entries = int(n) ** 2 if given_bounds else int(n)
    require_memory(32 * entries, f"{shown(n)} links", "Use fewer, or leave out given_bounds")
    bounds = _traffic_jacobian(n) if given_bounds else None
    system = ContinuousSystem(_traffic, constant_input=True, jacobian_bounds=bounds)
    x0 = Interval([150, 180, 100], [200, 300, 220]) if n == 3 else _around(np.full(n, 150), 50)
    return Model(system, x0, Interval([4 / 3], [2]), t1=30.0)


def _unicycle(t: Array, x: Array, p: Array) -> Array:
    return jnp.array([0.25 * jnp.cos(x[2]), 0.25 * jnp.sin(x[2]), 0.15]) + p


def unicycle() -> Model:
    """A vehicle that turns at a steady rate, with a disturbance on each state."""
    x0 = Interval([0, 0, -np.pi / 8], [1, 1, np.pi / 8])
    return Model(ContinuousSystem(_unicycle), x0, _around(0, [0.05, 0.05, 0.03]), t1=4.0)


def _protein(t: Array, x: Array, p: Array) -> Array:
    return jnp.array([x[1] - x[0], x[0] ** 2 / (1 + x[0] ** 2) - 0.3 * x[1]])


def protein() -> Model:
    """A protein that promotes its own production: a monotone system."""
    return Model(ContinuousSystem(_protein), Interval([0, 0], [1, 1]), t1=1.0)


def _time_varying(t: Array, x: Array, p: Array) -> Array:
    s, c = jnp.sin(t), jnp.cos(t)
    return jnp.array([[s, c, 0.8], [0, s, c], [0, 0, s]]) @ x + p


def time_varying() -> Model:
    """A linear system whose matrix varies in time."""
    x0 = Interval([1, 2, 3], [2, 4, 4])
    return Model(ContinuousSystem(_time_varying), x0, _around(0, [4, 4, 4]), t0=1.0, t1=2.0)


def _building(t: Array, x: Array, p: Array) -> Array:
    conduction = 0.45 * (jnp.roll(x, 1) + jnp.roll(x, -1) - 2 * x)
    return x + conduction + 0.045 * (-1 - x) + 0.09 * (50 - x) * p


def building() -> Model:
    """The temperatures of a ring of six heated rooms, in discrete time."""
    x0 = Interval([18, 20, 20, 19, 21, 17], [19, 20, 21, 21, 22, 19])
    return Model(DiscreteSystem(_building), x0, Interval(0, np.full(6, 0.6)), t1=1)


def _oscillator(t: Array, x: Array, p: Array) -> Array:
    return jnp.array([x[1], -x[0]])


def oscillator() -> Model:
    """A plain rotation, on which boxes wrap."""
    return Model(ContinuousSystem(_oscillator), Interval([0, 0], [1, 1]), t1=10.0)


def _van_der_pol(t: Array, x: Array, p: Array) -> Array:
    return jnp.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def van_der_pol() -> Model:
    """About one turn of the Van der Pol oscillator's limit cycle."""
    return Model(ContinuousSystem(_van_der_pol), Interval([1.25, 2.35], [1.55, 2.45]), t1=7.0)


def _coupled_van_der_pol(t: Array, x: Array, p: Array) -> Array:
    pull = p[0] * (x[2] - x[0])
    first, second = _van_der_pol(t, x[:2], p), _van_der_pol(t, x[2:], p)
    return jnp.array([first[0], first[1] + pull, second[0], second[1] - pull])


def coupled_van_der_pol() -> Model:
    """Two Van der Pol oscillators with an uncertain constant coupling."""
    system = ContinuousSystem(_coupled_van_der_pol, constant_input=True)
    x0 = Interval([1.25, 2.35] * 2, [1.55, 2.45] * 2)
    return Model(system, x0, Interval([1], [3]), t1=7.0, margin=lambda t, x: 2.75 - x[1::2])


def _laub_loomis(t: Array, x: Array, p: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return jnp.array(
        [
            1.4 * x3 - 0.9 * x1,
            2.5 * x5 - 1.5 * x2,
            0.6 * x7 - 0.8 * x2 * x3,
            2 - 1.3 * x3 * x4,
            0.7 * x1 - x4 * x5,
            0.3 * x1 - 3.1 * x6,
            1.8 * x6 - 1.5 * x2 * x7,
        ]
    )


def laub_loomis(radius: float = 0.01) -> Model:
    """Seven enzyme activities, each starting within `radius` of its nominal value.

    The property that the fourth stays below 4.5 holds at a radius of 0.05, and fails at 0.1.
    """
    x0 = _around([1.2, 1.05, 1.5, 2.4, 1, 0.1, 0.45], radius)
    return Model(ContinuousSystem(_laub_loomis), x0, t1=20.0, margin=lambda t, x: 4.5 - x[3])


def _tunnel_diode(t: Array, x: Array, p: Array) -> Array:
    v, i = x
    diode = (803.712 * v**5 - 1086.288 * v**4 + 551.088 * v**3 - 124.548 * v**2 + 10.656 * v) / 300
    return jnp.array([(i - diode) * 1e12, (0.3 - v - 200 * i) * 1e6])


def tunnel_diode() -> Model:
    """A circuit in SI units, whose states and time are badly scaled."""
    return Model(ContinuousSystem(_tunnel_diode), Interval([0.45, 6e-4], [0.5, 6e-4]), t1=1e-9)


def _quadrotor(t: Array, x: Array, p: Array) -> Array:
    _, _, height, u, v, w, roll, pitch, yaw, rate_x, rate_y, rate_z = x
    g, mass, jx, jy, jz = 9.81, 1.4, 0.054, 0.054, 0.104
    s7, s8, s9 = jnp.sin(roll), jnp.sin(pitch), jnp.sin(yaw)
    c7, c8, c9 = jnp.cos(roll), jnp.cos(pitch), jnp.cos(yaw)
    thrust = mass * g - 10 * (height - 1) + 3 * w
    turning = (s7 * rate_y + c7 * rate_z) / c8
    return jnp.array(
        [
            c8 * c9 * u + (s7 * s8 * c9 - c7 * s9) * v + (c7 * s8 * c9 + s7 * s9) * w,
            c8 * s9 * u + (s7 * s8 * s9 + c7 * c9) * v + (c7 * s8 * s9 - s7 * c9) * w,
            s8 * u - s7 * c8 * v - c7 * c8 * w,
            rate_z * v - rate_y * w - g * s8,
            rate_x * w - rate_z * u + g * c8 * s7,
            rate_y * u - rate_x * v + g * c8 * c7 - thrust / mass,
            rate_x + s8 * turning,
            c7 * rate_y - s7 * rate_z,
            turning,
            ((jy - jz) * rate_y * rate_z - roll - rate_x) / jx,
            ((jz - jx) * rate_x * rate_z - pitch - rate_y) / jy,
            0.0,
        ]
    )


def quadrotor() -> Model:
    """A 12-state quadrotor whose controller takes it to a height of 1."""
    return Model(ContinuousSystem(_quadrotor), _around(0, [0.4] * 6 + [0] * 6), t1=5.0)


def _vehicle(t: Array, x: Array, p: Array, u: Array) -> Array:
    slip = jnp.arctan(jnp.tan(u[1]) / 2)
    speed = u[0] / jnp.cos(slip)
    return jnp.array(
        [speed * jnp.cos(slip + x[2]), speed * jnp.sin(slip + x[2]), u[0] * jnp.tan(u[1])]
    )


def vehicle() -> Model:
    """SCOTS's bicycle over one period. `args` holds its speed and steering angle."""
    x0 = Interval([-0.1, -0.1, -3.5], [10.1, 10.1, 3.5])
    return Model(ContinuousSystem(_vehicle), x0, t1=0.3, args=(jnp.array([0.9, 0.6]),))


def _dcdc(t: Array, x: Array, p: Array, u: Array) -> Array:
    r_l, r_c, r_0, x_l, x_c = 0.05, 0.005, 1.0, 3.0, 70.0
    r = r_0 + r_c
    charging = jnp.array([(1 - r_l * x[0]) / x_l, -x[1] / (x_c * r)])
    current = (1 - (r_l + r_0 * r_c / r) * x[0] - r_0 * x[1] / (5 * r)) / x_l
    return jnp.where(u[0] == 1, charging, jnp.array([current, (5 * r_0 * x[0] - x[1]) / (x_c * r)]))


def dcdc() -> Model:
    """SCOTS's boost converter over one period. `args` holds its mode, 1 or 2."""
    x0 = Interval([1.15025, 5.45025], [1.55025, 5.84975])
    return Model(ContinuousSystem(_dcdc), x0, t1=0.5, args=(jnp.array([2.0]),))


def _aircraft(t: Array, x: Array, p: Array, u: Array) -> Array:
    (speed, climb, _), (thrust, attack) = x, u
    mass, g, lift = 60000.0, 9.81, 1.25 + 4.2 * attack
    along = (thrust * jnp.cos(attack) - (2.7 + 3.08 * lift**2) * speed**2) / mass
    across = (thrust * jnp.sin(attack) / mass - g * jnp.cos(climb)) / speed
    turn = across + 68.6 * lift / mass * speed
    return jnp.array([along - g * jnp.sin(climb), turn, speed * jnp.sin(climb)]) + p


def aircraft() -> Model:
    """SCOTS's landing aircraft over one period. `args` holds its thrust and angle of attack."""
    cell = np.array([25 / 362, np.radians(3) / 66, 56 / 334])
    x0 = Interval(cell * [839.5, -66.5, -0.5], cell * [1201.5, 0.5, 334.5])
    u = jnp.array([32000.0, np.radians(4.5)])
    return Model(ContinuousSystem(_aircraft), x0, _around(0, [0.108, 0.002, 0]), t1=0.25, args=(u,))


MODELS: dict[str, Callable[[], Model]] = {
    make.__name__.replace("_", "-"): make
    for make in (
        *(traffic, unicycle, protein, time_varying, building, oscillator, van_der_pol),
        *(coupled_van_der_pol, laub_loomis, tunnel_diode, quadrotor, vehicle, dcdc, aircraft),
    )
}


def get(name: str) -> Model:
    """The model called `name`: a key of `MODELS`, or `traffic-N` for `N` links.

    Case, hyphens and underscores do not matter: `VanDerPol` is `van-der-pol`.
    """
    if match := re.fullmatch(r"traffic(\d+)", bare_name(name)):
        return traffic(int(match[1]))
    for key, make in MODELS.items():
        if bare_name(key) == bare_name(name):
            return make()
    raise ValueError(f"There is no model '{name}'. Choose from traffic-N, {', '.join(MODELS)}.")


def bare_name(name: str) -> str:
    """A model's name in lower case, without what separates its words."""
    return re.sub(r"[-_ ]", "", name).lower()
