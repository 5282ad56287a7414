"""Linear problems with no method named, in float32: ranges, verdicts, times and memory.

A simulation is one trajectory by SciPy at rtol 1e-9, with the quickest of three solvers. A unit is
as in `default.py`.
"""

import re
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

import tira_jax as tira

from . import hard
from . import linear_models as models
from .report import Entry, enter, table
from .timing import duration, fresh, peak_bytes, timed

PEERS = {
    "space-station F": "CORA.cpp 0.63 s",
    "space-station C": "CORA.cpp 0.15 s",
    "heat 5": "JuliaReach 0.04 s",
    "heat 10": "JuliaReach 2.6 s",
    "platoon": "CORA 4.0 s",
    "brake": "JuliaReach 0.10 s",
}
"""As reported for ARCH-COMP 2026, on other machines."""


def problems(folder):
    """By name, a function of whether the system is to be a plain `f`."""
    found = {"motor": models.motor}
    for name, model in (("hospital", models.hospital), ("space-station", models.space_station)):
        for version in "FC" if folder else "":
            found[f"{name} {version}"] = partial(model, folder, version == "C")
    found |= {f"heat {m}": partial(models.heat, m) for m in (5, 10, 20)}
    return found | {"platoon": lambda _: models.platoon(), "brake": lambda _: models.brake()}


def _stretches(name, model):
    """For SciPy: the matrix, the constant term and the span of each, and the jump at its end."""
    p = np.zeros(0) if model.p is None else np.asarray(model.p.center, float)
    if name == "platoon":
        on, off = models.platoon_matrices()
        return [(a, np.eye(9)[1] * p, 5.0, None) for a in (on, off, on, off)]
    if name.startswith("heat"):
        return [(models.heat_matrix(int(name.split()[1])), 0, model.t1, None)]
    origin = jnp.zeros(len(model.x0))
    a, push = (
        np.asarray(g(0.0, origin, p), float)
        for g in (jax.jacfwd(model.system.f, 1), model.system.f)
    )
    if name == "brake":
        return [(a, 0, 1e-4, lambda x: [*x[:2], 0.05 - x[1], x[3] + 1e-4 * (0.05 - x[1])])] * 1000
    return [(a, push, model.t1, None)]


def _simulation(name, model):
    stretches, start = _stretches(name, model), np.asarray(model.x0.upper, float)

    def simulate(solver):
        x = start
        for a, push, length, jump in stretches:
            options = {"jac": lambda t, x, a=a: a} if solver == "LSODA" else {}
            x = solve_ivp(
                lambda t, x, a=a, push=push: a @ x + push, (0, length), x, solver,
                rtol=1e-9, atol=1e-12, **options,
            ).y[:, -1]  # fmt: skip
            x = x if jump is None else jump(x)

    solvers = ["RK45", "DOP853"] + ["LSODA"] * (not sparse.issparse(stretches[0][0]))
    return min(timed(partial(simulate, solver))[0] for solver in solvers for _ in range(2))


def _started(folder, name, plain):
    jax.config.update("jax_enable_x64", False)
    jnp.ones(1).block_until_ready()
    assert tira.verify and tira.LinearSystem
    return problems(folder)[name](plain)


def _unit(folder, name):
    model = _started(folder, name, False)
    p = jnp.zeros(0) if model.p is None else model.p.center
    term = diffrax.ODETerm(lambda t, x, _: model.system.f(t, x, p))
    control = diffrax.PIDController(rtol=1e-5, atol=1e-8)
    arguments = term, diffrax.Tsit5(), 0.0, model.t1 / 100, None, model.x0.center
    return timed(lambda: diffrax.diffeqsolve(*arguments, stepsize_controller=control).ys)[0]


def _excess(box, exact):
    """By what part of the exact range the box is wider, or how wide it is beside a point."""
    if exact is None:
        return ""
    lower, upper, slack = float(box.lower[0]), float(box.upper[0]), 1e-4 * np.abs(exact).max()
    assert lower <= exact[0] + slack and exact[1] - slack <= upper, (box, exact)
    width = exact[1] - exact[0]
    return f"{(upper - lower) / width - 1:.2%}" if width else f"{upper - lower:.0e} wide"


def _measured(folder, name, plain):
    model = _started(folder, name, plain)
    first, again = (timed(partial(model.verify, *model.holds[0]))[0] for _ in range(2))
    warm = min(again, *(timed(partial(model.verify, *model.holds[0]))[0] for _ in range(3)))
    asked = [(tira.Verdict.SAFE, x) for x in model.holds] + [
        (tira.Verdict.UNSAFE, x) for x in model.fails
    ]
    found = [(verdict, model.verify(*claim)) for verdict, claim in asked]
    assert all(x.verdict is y and x.guarantee is tira.Guarantee.VALIDATED for y, x in found), found
    arguments = model.system, model.x0, model.p
    end = tira.reach(*arguments, t1=model.t1, output=model.output).box
    ever = tira.tube(*arguments, ts=[0, model.t1], output=model.output).box
    ranges = _excess(end, model.at_end), _excess(ever, model.ever)
    verdicts = " and ".join(dict.fromkeys(x.verdict.name for _, x in found))
    told = verdicts, found[0][1].guarantee.name, duration(first), duration(warm)
    entry = Entry(_title(name), *told, PEERS.get(name, ""))
    return entry, ranges, first, warm, _simulation(name, model)


def _title(name):
    return re.sub(r"heat (\d+)", r"heat, \1³ states", name)


def _figures(folder, name, plain):
    entry, ranges, first, warm, simulation = fresh(_measured, folder, name, plain)
    added = (first - warm) / fresh(_unit, folder, name)
    return entry, [*ranges, f"{warm / simulation:.1f}", f"{added:.1f}"]


def _large(m):
    jax.config.update("jax_enable_x64", False)
    model = models.heat(m)
    call = partial(model.verify, *model.holds[0])
    (first, found), memory, name = timed(call), peak_bytes(), _title(f"heat {m}")
    times = duration(first), duration(timed(call)[0])
    entry = Entry(name, found.verdict.name, found.guarantee.name, *times)
    return entry, (name, f"{1e-4 - found.margin[0]:.0e} above the peak, in {memory / 1e9:.2f} GB")


def _nearly_linear(method):
    jax.config.update("jax_enable_x64", False)
    model = hard.motor()
    bent = tira.ContinuousSystem(lambda t, x, p: model.system.f(t, x, p) + 1e-9 * x**3)
    seconds, result = timed(lambda: model.reach(system=bent, method=method))
    looseness = (np.asarray(result.box.width) / hard.MOTOR_WIDTHS).max()
    name = "no method named" if method is None else f"`{method.name}()`"
    return (
        f"the motor plus 1e-9 x³, with {name}",
        f"looseness {looseness:.3f} in {duration(seconds)}",
    )


def run(folder=None):
    entries = []

    def row(name):
        forms = (False,) if name in ("platoon", "brake", "heat 20") else (False, True)
        found, figures = zip(*(_figures(folder, name, plain) for plain in forms), strict=True)
        entries.extend(found[: name != "motor"])  # That is no problem of the competition.
        return _title(name), *(" / ".join(filter(None, x)) for x in zip(*figures, strict=True))

    head = ["problem", "excess at the end", "over all time", "warm proof, in simulations"]
    table("linear", [*head, "a first call adds, in units"], map(row, problems(folder)))
    large, rows = zip(*(fresh(_large, m) for m in (50, 100)), strict=True)
    bent = (fresh(_nearly_linear, x) for x in (None, tira.TaylorModel(), tira.Zonotope()))
    table("more-linear", ["problem", "result"], [*rows, *bent])
    enter([*entries, *large])
