"""Textbook models in their own units, fixed before the library was run on any of them.

The equations are the usual ones, and the numbers are typical ones, not those of one source.
"""

import jax.numpy as jnp
import numpy as np

from tira_jax import ClosedLoop, ContinuousSystem, DiscreteSystem, Interval
from tira_jax.models import Model

G = 9.81


def around(center, radius):
    return Interval(np.subtract(center, radius), np.add(center, radius))


def within(center, percent):
    """Plus or minus a percentage of each entry."""
    return around(center, np.abs(center) * np.divide(percent, 100))


# Mechanics


def cart_pole():
    """A pole balanced on a cart by state feedback sampled at 20 Hz (m, m/s, rad, rad/s)."""

    def f(t, x, p, u):
        _, speed, angle, rate = x
        sin, cos = jnp.sin(angle), jnp.cos(angle)
        push = (u + 0.1 * sin * (0.5 * rate**2 - G * cos)) / (1 + 0.1 * sin**2)
        return jnp.array([speed, push, rate, (G * sin - push * cos) / 0.5])

    def controller(x):
        return x[0] + 2.2 * x[1] + 30 * x[2] + 6.5 * x[3]

    x0 = around([0.5, 0, 0.2, 0], [0.02, 0.01, 0.01, 0.01])
    return Model(ClosedLoop(f, controller, period=0.05), x0, t1=3.0)


def baseball():
    """A ball in flight, with an uncertain constant of quadratic drag (m, m/s)."""

    def f(t, x, p):
        drag = p[0] * jnp.sqrt(x[2] ** 2 + x[3] ** 2)
        return jnp.array([x[2], x[3], -drag * x[2], -G - drag * x[3]])

    x0 = around([0, 1, 35, 28], [0.05, 0.05, 1, 1])
    return Model(ContinuousSystem(f, constant_input=True), x0, within([5.5e-3], 10), t1=4.0)


def satellite():
    """Two turns of a low orbit around the Earth, in the plane (m, m/s)."""

    def f(t, x, p):
        pull = 3.986e14 / (x[0] ** 2 + x[1] ** 2) ** 1.5
        return jnp.array([x[2], x[3], -pull * x[0], -pull * x[1]])

    x0 = around([7.2e6, 0, 0, 7500], [3.5e4, 3.5e4, 35, 35])
    return Model(ContinuousSystem(f), x0, t1=12400.0)


def double_pendulum():
    """Two equal bobs on rods of 1 m, released at moderate angles (rad, rad/s)."""

    def f(t, x, p):
        a, b, da, db = x
        sin, cos = jnp.sin(a - b), jnp.cos(a - b)
        upper, lower = -sin * db**2 - 2 * G * jnp.sin(a), sin * da**2 - G * jnp.sin(b)
        det = 2 - cos**2
        return jnp.array([da, db, (upper - cos * lower) / det, (2 * lower - cos * upper) / det])

    return Model(ContinuousSystem(f), around([0.5, 0.3, 0, 0], 0.01), t1=5.0)


def rigid_body():
    """Euler's equations for a tumbling spacecraft with inertias 100, 200 and 250 kg m² (rad/s)."""

    def f(t, x, p):
        return jnp.array([-0.5 * x[1] * x[2], 0.75 * x[2] * x[0], -0.4 * x[0] * x[1]])

    return Model(ContinuousSystem(f), within([0.1, 0.05, 0.3], 2), t1=80.0)


def quarter_car():
    """A linear suspension after a bump, on a road whose height varies (m, m/s)."""

    def f(t, x, p):
        strut = 16000 * (x[0] - x[2]) + 1000 * (x[1] - x[3])
        return jnp.array([x[1], -strut / 250, x[3], (strut - 160000 * (x[2] - p[0])) / 45])

    x0 = around([0.05, 0, 0.01, 0], [0.0025, 0.01, 0.0005, 0.01])
    return Model(ContinuousSystem(f), x0, around([0.0], 0.002), t1=2.0)


def backlash():
    """Two inertias on an elastic shaft with a dead zone, under a steady torque (rad, rad/s)."""

    def f(t, x, p):
        twist, drive, load = x
        shaft = 50 * (twist - jnp.clip(twist, -0.01, 0.01)) + 0.05 * (drive - load)
        return jnp.array([drive - load, (1 - shaft) / 0.01, (shaft - 0.05 * load) / 0.04])

    return Model(ContinuousSystem(f), around([0, 5, 5], [0.001, 0.05, 0.05]), t1=0.3)


def ship_roll():
    """A ship in beam waves, with damping in the rate times its size (rad, rad/s)."""

    def f(t, x, p):
        damping = 0.04 * x[1] + 0.3 * x[1] * jnp.abs(x[1])
        return jnp.array([x[1], 0.02 * jnp.cos(0.55 * t) - damping - 0.36 * jnp.sin(x[0])])

    return Model(ContinuousSystem(f), around([0.2, 0], [0.01, 0.005]), t1=40.0)


def glider():
    """Lanchester's phugoid with drag: speed, path angle and height (m/s, rad, m)."""

    def f(t, x, p):
        speed, angle, _ = x
        lift = G * (speed / 30) ** 2
        turn = (lift - G * jnp.cos(angle)) / speed
        return jnp.array([-G * jnp.sin(angle) - lift / 25, turn, speed * jnp.sin(angle)])

    return Model(ContinuousSystem(f), around([36, 0, 500], [1, 0.01, 5]), t1=40.0)


# Circuits


def ladder_filter():
    """A fifth-order Butterworth ladder for 1 MHz and 50 ohms, on a noisy source (V, A)."""

    def f(t, x, p):
        v1, i2, v3, i4, v5 = x
        outer, middle, coil = 1.967e-9, 6.366e-9, 12.88e-6
        return jnp.array(
            [
                ((p[0] - v1) / 50 - i2) / outer,
                (v1 - v3) / coil,
                (i2 - i4) / middle,
                (v3 - v5) / coil,
                (i4 - v5 / 50) / outer,
            ]
        )

    return Model(ContinuousSystem(f), within([1, 0.02, 1, 0.02, 1], 3), within([5.0], 2), t1=3e-6)


def rectifier():
    """A half-wave rectifier on 50 Hz with an ideal diode and a reservoir capacitor (V)."""

    def f(t, x, p):
        charge = jnp.maximum(17 * jnp.sin(100 * np.pi * t) - 0.7 - x[0], 0) / 2
        return jnp.array([(charge - x[0] / 100) / 1e-3])

    return Model(ContinuousSystem(f), within([12.0], 5), t1=0.06)


def chua():
    """Chua's circuit with its piecewise linear resistor, for three turns (V, V, A)."""

    def f(t, x, p):
        v1, v2, i = x
        diode = -0.409e-3 * v1 - 0.348e-3 * jnp.clip(v1, -1.08, 1.08)
        link = (v2 - v1) / 1800
        return jnp.array([(link - diode) / 10e-9, (i - link) / 100e-9, -v2 / 18e-3])

    return Model(ContinuousSystem(f), within([2, 0.3, -1e-3], 1), t1=1e-3)


def colpitts():
    """A common-base Colpitts oscillator with an exponential transistor (V, V, A)."""

    def f(t, x, p):
        v1, v2, i = x
        emitter = 1e-14 * jnp.exp(-v2 / 0.026)
        return jnp.array(
            [(i - emitter) / 100e-9, (i - 2e-3) / 100e-9, (5 - v1 - v2 - 20 * i) / 100e-6]
        )

    x0 = around([5.62, -0.66, 2e-3], [0.03, 0.004, 5e-5])
    return Model(ContinuousSystem(f), x0, t1=40e-6)


def boost():
    """An averaged boost converter after a step in duty, with uncertain load and coil (A, V)."""

    def f(t, x, p):
        load, coil = p
        return jnp.array(
            [(12 - 0.1 * x[0] - 0.5 * x[1]) / coil, (0.5 * x[0] - x[1] / load) / 220e-6]
        )

    p = within([10, 100e-6], [5, 10])
    return Model(ContinuousSystem(f, constant_input=True), within([3.3, 20], 2), p, t1=5e-3)


def phase_locked_loop():
    """A second-order loop that pulls in: phase error and frequency error (rad, rad/s)."""

    def f(t, x, p):
        natural = 2e3 * np.pi
        error = jnp.sin(x[0])
        return jnp.array([x[1] - 1.4 * natural * error, -(natural**2) * error])

    return Model(ContinuousSystem(f), within([1, 8000], 5), t1=1e-3)


def josephson():
    """A shunted Josephson junction biased above its critical current (rad, V)."""

    def f(t, x, p):
        current = 150e-6 - 100e-6 * jnp.sin(x[0]) - x[1] / 2
        return jnp.array([3.0385e15 * x[1], current / 0.5e-12])

    return Model(ContinuousSystem(f), within([1, 2e-4], 5), t1=30e-12)


def diode_clipper():
    """An RC stage with two opposed Shockley diodes, driven at 1 kHz; stiff when they clip (V)."""

    def f(t, x, p):
        source = 2 * jnp.sin(2e3 * np.pi * t)
        return jnp.array([((source - x[0]) / 2200 - 5.04e-9 * jnp.sinh(x[0] / 0.0453)) / 10e-9])

    return Model(ContinuousSystem(f), within([0.3], 5), t1=2.1e-3)


def digital_buck():
    """An averaged buck converter whose saturating duty is set at 50 kHz, on a noisy bus (A, V)."""

    def f(t, x, p, u):
        return jnp.array([(u * p[0] - x[1]) / 100e-6, (x[0] - x[1] / 2.5) / 100e-6])

    def controller(x):
        return jnp.clip(5 / 12 + 0.2 * (5 - x[1]) + 0.15 * (2 - x[0]), 0, 0.9)

    loop = ClosedLoop(f, controller, period=20e-6)
    return Model(loop, within([1, 2.5], 5), within([12.0], 3), t1=600e-6)


# Chemistry


def enzyme():
    """Michaelis and Menten's mechanism in full, which is stiff: S, E, ES and P (M, s)."""

    def f(t, x, p):
        bind, turn = 1e7 * x[0] * x[1] - 900 * x[2], 100 * x[2]
        return jnp.array([-bind, turn - bind, bind - turn, turn])

    return Model(ContinuousSystem(f), within([5e-4, 1e-6, 0, 0], 3), t1=6.0)


def brusselator():
    """The Brusselator for two turns of its limit cycle (no units)."""

    def f(t, x, p):
        rate = x[0] ** 2 * x[1]
        return jnp.array([1 + rate - 4 * x[0], 3 * x[0] - rate])

    return Model(ContinuousSystem(f), within([1.5, 3], 2), t1=14.0)


def oregonator():
    """The stiff Belousov-Zhabotinsky model through a spike: HBrO2, bromide, catalyst (M, s)."""

    def f(t, state, p):
        x, y, z = state
        make, meet, grow, pair = 0.0768 * y, 2.4e6 * x * y, 2.016 * x, 3e3 * x**2
        return jnp.array(
            [make - meet + grow - 2 * pair, 0.01 * z - make - meet, 2 * grow - 0.02 * z]
        )

    return Model(ContinuousSystem(f), within([1e-7, 1e-6, 5e-5], 2), t1=200.0)


def stirred_tank():
    """An exothermic stirred reactor whose coolant temperature varies (mol/L, K, min)."""

    def f(t, x, p):
        rate = 7.2e10 * jnp.exp(-8750 / x[1]) * x[0]
        return jnp.array([1 - x[0] - rate, 350 - x[1] + 209.2 * rate + 2.092 * (p[0] - x[1])])

    return Model(ContinuousSystem(f), around([0.85, 320], [0.03, 2]), around([297.0], 1), t1=4.0)


def consecutive():
    """A batch of A to B to C with two uncertain rate constants (M, s)."""

    def f(t, x, p):
        first, second = p[0] * x[0], p[1] * x[1]
        return jnp.array([-first, first - second, second])

    system = ContinuousSystem(f, constant_input=True)
    return Model(system, within([0.1, 0, 0], 2), within([2e-3, 7e-4], 10), t1=1800.0)


def van_de_vusse():
    """Van de Vusse's isothermal reactor, whose flow and feed vary (mol/L, h)."""

    def f(t, x, p):
        a, b = x
        return jnp.array([p[0] * (p[1] - a) - 50 * a - 10 * a**2, 50 * a - (100 + p[0]) * b])

    return Model(ContinuousSystem(f), within([2, 0.8], 5), within([34.3, 10], [10, 3]), t1=0.05)


def ozone():
    """Chapman's stiff cycle at 30 km: oxygen atoms and ozone (molecules per cm³, s)."""

    def f(t, x, p):
        air, oxygen = 3.8e17, 8e16
        net = 1.1e-33 * air * oxygen * x[0] - 6e-4 * x[1]
        loss = 9e-16 * x[0] * x[1]
        return jnp.array([2 * 4e-11 * oxygen - net - loss, net - loss])

    return Model(ContinuousSystem(f), within([5e7, 3e12], 5), t1=3e6)


def hydrogen_bromide():
    """Bodenstein's rate law with its half order and inhibition: H2, Br2 and HBr (M, s)."""

    def f(t, x, p):
        rate = 0.02 * x[0] * x[1] ** 1.5 / (x[1] + 0.1 * x[2])
        return jnp.array([-rate, -rate, 2 * rate])

    return Model(ContinuousSystem(f), within([0.01, 0.008, 0], 3), t1=1500.0)


def distillation():
    """A binary column of eight stages, from the reboiler up (mole fractions, min)."""

    def f(t, x, p):
        y = 2.5 * x / (1 + 1.5 * x)
        # What rises less what falls, between each stage and the next. The feed is on the fourth.
        rise = 2 * y[:-1] - jnp.array([2.5, 2.5, 2.5, 1.5, 1.5, 1.5, 1.5]) * x[1:]
        net = jnp.concatenate([-0.5 * x[:1], rise]) - jnp.concatenate([rise, 0.5 * x[-1:]])
        return net.at[3].add(0.5) / jnp.array([5, 1, 1, 1, 1, 1, 1, 5])

    return Model(ContinuousSystem(f), within([0.5] * 8, 3), t1=30.0)


# Biology


def hodgkin_huxley():
    """The squid axon under a steady current, through two spikes (mV, ms)."""

    def f(t, x, p):
        v, m, h, n = x
        ionic = 120 * m**3 * h * (v - 50) + 36 * n**4 * (v + 77) + 0.3 * (v + 54.4)
        am, bm = 0.1 * (v + 40) / (1 - jnp.exp(-(v + 40) / 10)), 4 * jnp.exp(-(v + 65) / 18)
        ah, bh = 0.07 * jnp.exp(-(v + 65) / 20), 1 / (1 + jnp.exp(-(v + 35) / 10))
        an, bn = 0.01 * (v + 55) / (1 - jnp.exp(-(v + 55) / 10)), 0.125 * jnp.exp(-(v + 65) / 80)
        return jnp.array(
            [10 - ionic, am * (1 - m) - bm * m, ah * (1 - h) - bh * h, an * (1 - n) - bn * n]
        )

    return Model(ContinuousSystem(f), within([-65, 0.053, 0.596, 0.318], [1, 2, 2, 2]), t1=25.0)


def hare_and_lynx():
    """Lotka and Volterra's predator and prey for two cycles (thousands, years)."""

    def f(t, x, p):
        return jnp.array([x[0] * (0.55 - 0.028 * x[1]), x[1] * (0.024 * x[0] - 0.8)])

    return Model(ContinuousSystem(f), within([33, 6], 5), t1=20.0)


def epidemic():
    """SEIR in a city of a million, with uncertain contact and recovery rates (people, days)."""

    def f(t, x, p):
        infect, onset, recover = p[0] * x[0] * x[2] / 1e6, x[1] / 5, p[1] * x[2]
        return jnp.array([-infect, infect - onset, onset - recover, recover])

    x0 = within([990000, 2000, 1000, 7000], [0.5, 5, 5, 5])
    return Model(ContinuousSystem(f, constant_input=True), x0, within([0.4, 0.14], 5), t1=90.0)


def repressilator():
    """Three genes that repress each other in a ring: mRNAs, then proteins (scaled)."""

    def f(t, x, p):
        mrna, protein = x[:3], x[3:]
        made = 216 / (1 + jnp.roll(protein, 1) ** 2) + 0.216
        return jnp.concatenate([made - mrna, 0.2 * (mrna - protein)])

    return Model(ContinuousSystem(f), within([10, 2, 40, 5, 15, 30], 3), t1=80.0)


def glucose():
    """Bergman's minimal model, with a glucose intake that varies (mg/dL, 1/min, mU/L; min)."""

    def f(t, x, p):
        sugar, action, insulin = x
        return jnp.array(
            [
                0.028 * (81 - sugar) - action * sugar + p[0],
                1.3e-5 * (insulin - 15) - 0.025 * action,
                0.093 * (15 - insulin),
            ]
        )

    return Model(ContinuousSystem(f), within([250, 1e-3, 100], 5), Interval([0], [0.5]), t1=120.0)


def chemostat():
    """Monod growth in a chemostat, with an uncertain top growth rate: cells, sugar (g/L, h)."""

    def f(t, x, p):
        growth = p[0] * x[1] / (0.2 + x[1]) * x[0]
        return jnp.array([growth - 0.25 * x[0], 0.25 * (10 - x[1]) - growth / 0.5])

    system = ContinuousSystem(f, constant_input=True)
    return Model(system, within([0.5, 8], 5), within([0.5], 5), t1=20.0)


def viral_load():
    """Target cells, infected cells and virus through the peak of an infection (per mL, days)."""

    def f(t, x, p):
        infect = 2.4e-8 * x[0] * x[2]
        return jnp.array([1e4 - 0.01 * x[0] - infect, infect - x[1], 3000 * x[1] - 23 * x[2]])

    return Model(ContinuousSystem(f), within([1e6, 10, 1000], 5), t1=20.0)


def ricker():
    """A fish stock on a two-year cycle, with a harvest that varies (fish, years)."""

    def f(t, x, p):
        return (1 - p) * x * jnp.exp(2.3 * (1 - x / 1e5))

    return Model(DiscreteSystem(f), within([4e4], 5), Interval([0.09], [0.11]), t1=10)


def flour_beetles():
    """Larvae, pupae and adults that eat their young (insects, steps of two weeks)."""

    def f(t, x, p):
        larvae, pupae, adults = x
        born = 6.6 * adults * jnp.exp(-0.012 * larvae - 0.0115 * adults)
        return jnp.array([born, 0.8 * larvae, pupae * jnp.exp(-0.0047 * adults) + 0.5 * adults])

    return Model(DiscreteSystem(f), within([70, 35, 64], 5), t1=12)


FIELDS = {
    "mechanics": (
        cart_pole, baseball, satellite, double_pendulum, rigid_body, quarter_car, backlash,
        ship_roll, glider,
    ),
    "circuits": (
        ladder_filter, rectifier, chua, colpitts, boost, phase_locked_loop, josephson,
        diode_clipper, digital_buck,
    ),
    "chemistry": (
        enzyme, brusselator, oregonator, stirred_tank, consecutive, van_de_vusse, ozone,
        hydrogen_bromide, distillation,
    ),
    "biology": (
        hodgkin_huxley, hare_and_lynx, epidemic, repressilator, glucose, chemostat, viral_load,
        ricker, flour_beetles,
    ),
}  # fmt: skip
MODELS = {model.__name__: model for models in FIELDS.values() for model in models}
