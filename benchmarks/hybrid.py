"""Hybrid problems with no method named, in float32: boxes, verdicts, times, cells and a gradient.

A simulation is one run by SciPy with events at rtol 1e-9, from the middle of the box, on the same
functions in NumPy. A unit is as in `default.py`, for the first mode.
"""

from functools import partial
from unittest import mock

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy.integrate import solve_ivp

import tira_jax as tira

from . import hybrid_models as models
from .report import Entry, enter, table
from .timing import duration, fresh, timed, warm

PROBLEMS = {
    "ball": (models.ball, ""),
    "thermostat": (models.thermostat, ""),
    "thermostat, early": (partial(models.thermostat, True), ""),
    "grazing": (models.grazing, "CORA 9.6 s, CORA.cpp 3.7 s"),
    "gearbox": (models.gearbox, "CORA 2.3 s, CORA.cpp 0.03 s"),
    "rendezvous": (models.rendezvous, "CORA 37 s, CORA.cpp 1.0 s"),
    **{
        f"linear rendezvous, {list(window) if window else 'no abort'}": (
            partial(models.rendezvous, window, True),
            peers,
        )
        for window, peers in {
            None: "best 1.1 s, CORA.cpp 0.47 s",
            (120, 145): "best 1.8 s, CORA.cpp 0.18 s",
            (0, 240): "best 239 s, CORA.cpp 5.3 s",
            (0, 260): "best 20 s, CORA.cpp 5.9 s",
        }.items()
    },
}
"""With the times reported for ARCH-COMP 2026, on other machines."""


def _started(name):
    jax.config.update("jax_enable_x64", False)
    jnp.ones(1).block_until_ready()
    assert tira.verify and tira.reach
    return PROBLEMS[name][0]()


def _unit(name):
    model = _started(name)
    term = diffrax.ODETerm(lambda t, x, _: model.system.f(t, x, None))
    control = diffrax.PIDController(rtol=1e-5, atol=1e-8)
    arguments = term, diffrax.Tsit5(), 0.0, model.t1 / 100, None, model.x0.center
    return timed(lambda: diffrax.diffeqsolve(*arguments, stepsize_controller=control).ys)[0]


def _simulation(model):
    def plain(function):
        return lambda t, x: function(t, x, None)

    system = model.system
    fields = {name: plain(f) for name, f in system.modes.items()}
    edges = [(x, plain(x.guard), x.reset and plain(x.reset)) for x in system.transitions]
    for _, guard, _ in edges:
        guard.terminal, guard.direction = True, 1

    def simulate(solver):
        t, x, mode = 0.0, np.asarray(model.x0.center, float), system.start
        while t < model.t1:
            own = [edge for edge in edges if edge[0].source == mode]
            options = {"events": [edge[1] for edge in own], "rtol": 1e-9, "atol": 1e-12}
            run = solve_ivp(fields[mode], (t, model.t1), x, solver, **options)
            t, x = run.t[-1], run.y[:, -1]
            for (transition, _, reset), times in zip(own, run.t_events, strict=True):
                if len(times):
                    mode, x = transition.target, reset(t, x) if reset else x
                    # Off the guard, so that it is not found again.
                    t, x = t + 1e-10, x + 1e-10 * fields[mode](t, x)

    with mock.patch.object(models, "jnp", np):
        return min(warm(*(partial(simulate, x) for x in ("RK45", "DOP853", "LSODA")), rounds=2))


def _measured(name):
    model, looseness = _started(name), ""
    call = partial(tira.verify, **model.arguments, margin=model.margin, progress=False)
    first, found = timed(call := call if model.margin else model.reach)
    again = min(timed(call)[0] for _ in range(2))
    told = found.verdict.name if model.margin else "a box", found.guarantee.name
    if name in models.HULLS:
        box, (lower, upper) = model.reach().box, np.array(models.HULLS[name], float)
        slack, wide = 5e-5 * np.maximum(np.abs(lower), np.abs(upper)), lower < upper
        assert (box.lower <= lower + slack).all() and (upper - slack <= box.upper).all(), box
        looseness = f"{(box.width[wide] / (upper - lower)[wide]).max():.3f}"
        looseness += f", area {box.width.prod():.1e}" * (name == "grazing")
    entry = Entry(name, *told, duration(first), duration(again), PROBLEMS[name][1])
    return entry, looseness, first, again / _simulation(model)


def _cells():
    model = _started("ball")
    grid, free = tira.Grid(model.x0, 100), tira.ContinuousSystem(models.falling)
    times = warm(partial(model.reach, x0=grid), partial(model.reach, x0=grid, system=free))
    return (
        "10,000 cells of the ball",
        f"{duration(times[0])}: {times[0] / times[1]:.1f} times free fall",
    )


def _gradient():
    def highest(restitution):
        return models.ball(restitution).reach().box.upper[0]

    slope, difference = jax.jit(jax.grad(highest))(0.75), (highest(0.7501) - highest(0.7499)) / 2e-4
    return (
        "the slope of its top by the restitution",
        f"{slope:.5f}; by differences {difference:.5f}",
    )


def run():
    entries = []

    def row(name):
        entry, looseness, first, simulations = fresh(_measured, name)
        entries.append(entry)
        return name, looseness, f"{first / fresh(_unit, name):.1f}", f"{simulations:.0f}"

    head = ["problem", "looseness", "first call, in units", "warm, in simulations"]
    table("hybrid", head, map(row, PROBLEMS))
    table("more-hybrid", ["work", "result"], [fresh(_cells), fresh(_gradient)])
    enter(entries)
