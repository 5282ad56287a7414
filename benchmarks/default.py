"""No method named: the guarantee, the looseness, and first calls, each in a fresh process.

A first call is given in units. One unit is the first adaptive `diffeqsolve` of one trajectory of
the same `f`, measured in a process of its own just before.
"""

from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax import models

from . import hard
from .report import table
from .tightness import HULLS
from .timing import duration, fresh, timed

MODELS = {
    **{name: lambda name=name: models.get(name) for name in models.MODELS},
    "traffic-99": lambda: models.traffic(99),
    **{f"laub-loomis {w}": lambda w=w: models.laub_loomis(w) for w in (0.01, 0.05, 0.1)},
    "motor": hard.motor,
    "glycolysis": hard.glycolysis,
    "forced-duffing": hard.forced_duffing,
    "table input": hard.table_input,
    "production": hard.production,
    **{f"robertson {c:.0e}": lambda b=b, c=c: hard.robertson(b, c) for b, c in hard.ROBERTSON},
}
WIDTHS = {
    **{name: widths for name, widths in HULLS.items() if "laub" not in name},
    **{name: {3: widths[0]} for name, widths in HULLS.items() if "laub" in name},
    "unicycle": [1.676244, 2.219591, 1.025398],
    "traffic": [97.5480, 107.7279, 130.8819],
    "traffic-99": [120, 112.5787, 112.5787, 103.1447, 103.1447],
    "protein": [1.068746, 1.184115],
    "time-varying": [25.370495, 19.425097, 16.099202],
    "building": [2.629, 2.52, 2.521, 2.576, 3.367, 2.684],
    "tunnel-diode": [2.5795e-4, 2.6507e-6],
    "quadrotor": [4.8, 4.8, 3.540055e-3, 0.8, 0.8, 7.60486e-3],
    "motor": hard.MOTOR_WIDTHS,
    "glycolysis": hard.GLYCOLYSIS_WIDTHS,
    "forced-duffing": [3.8e-4, 4.6e-4],
    "table input": [np.exp(-1)],
}
"""Of the hulls of the end states, for the first states or by state."""
TIMED = ("oscillator", "van-der-pol", "unicycle", "traffic", "laub-loomis 0.01")


def started(name):
    """The model, once JAX has started and the library is imported."""
    jnp.ones(1).block_until_ready()
    assert tira.reach and tira.falsify
    return MODELS[name]()


def unit(name, solver="Tsit5"):
    model = started(name)
    x0, p = (getattr(v, "center", v) for v in (model.x0, model.p))
    term = diffrax.ODETerm(lambda t, x, _: model.system.f(t, x, p))
    control = diffrax.PIDController(rtol=1e-9, atol=1e-12)
    span = float(model.t0), float(model.t1)
    arguments = term, getattr(diffrax, solver)(), *span, None, x0
    return timed(lambda: diffrax.diffeqsolve(*arguments, stepsize_controller=control).ys)[0]


def _tightness(name):
    with jax.enable_x64(False):
        model = started(name)
        first, result = timed(model.reach)
        again = duration(timed(model.reach)[0])
    known = WIDTHS[name] if isinstance(WIDTHS[name], dict) else dict(enumerate(WIDTHS[name]))
    widths = np.asarray(result.box.width)
    loose = max(widths[k] / width for k, width in known.items())
    assert result.guarantee is tira.Guarantee.VALIDATED, result
    method = "both" if result.method.startswith("Intersection") else result.method
    return name, method, f"{loose:.3f}", duration(first), again


def _first_and_edited(name):
    model = started(name)

    def scaled(factor):
        def f(t, x, p):
            return factor * model.system.f(t, x, p)

        system = tira.ContinuousSystem(f, constant_input=model.system.constant_input)
        return timed(replace(model, system=system).reach)[0]

    return scaled(1.001), scaled(1.002)


def _gradient(name):
    model = started(name)
    return timed(lambda: jax.grad(lambda x0: model.reach(x0=x0).box.width.sum())(model.x0))[0]


def _first_calls(name):
    one = fresh(unit, name)
    seconds = *fresh(_first_and_edited, name), fresh(_gradient, name)
    return name, duration(one), *(f"{each / one:.2f}" for each in seconds)


def _falsification():
    method = tira.SampledData(tira.FalsifiedSensitivity(key=0))
    model = started("traffic")
    return timed(lambda: model.reach(method=method))[0]


def first_calls():
    head = ["system", "unit", "first call", "after an edit", "first gradient"]
    one = fresh(unit, "traffic")
    falsified = "traffic, by falsification", duration(one), f"{fresh(_falsification) / one:.2f}"
    table("first-calls", head, [*map(_first_calls, TIMED), (*falsified, "", "")])


def run():
    first_calls()
    head = ["system", "method", "looseness", "first call", "warm"]
    table("default", head, (fresh(_tightness, name) for name in WIDTHS))
