"""The nonlinear problems of ARCH-COMP, with no method named.

Properties are asked in float32. The stiff problems ask for more digits than that has.
"""

from functools import partial

import jax
import numpy as np

import tira_jax as tira

from .default import started, unit
from .report import Entry, enter, table
from .timing import duration, fresh, timed


def _fourth_below(level):
    return lambda t, x: level - x[3]


QUESTIONS = {
    "coupled-van-der-pol": ("x₂, x₄ < 2.75", lambda t, x: 2.75 - x[1::2], ""),
    "laub-loomis 0.01": ("x₄ < 4.5", _fourth_below(4.5), "CORA 9 s, JuliaReach 1 s"),
    "laub-loomis 0.05": ("x₄ < 4.5", _fourth_below(4.5), "CORA 17 s, JuliaReach 1 s"),
    "laub-loomis 0.1": ("x₄ < 5", _fourth_below(5), "CORA 248 s, JuliaReach 1 s"),
}
THIN = {
    "production": ("", "volume 4.9e-26"),
    "robertson 1e+03": ("JuliaReach 25 s", "width 1.5e-8"),
    "robertson 1e+05": ("JuliaReach 92 s", "width 1.1e-9"),
    "robertson 1e+07": ("JuliaReach 217 s", "width 6.5e-10"),
}
"""With what is reported for ARCH-COMP 2026, on other machines."""


def _twice(call):
    (first, found), (again, _) = timed(call), timed(call)
    return found, first, again


def _verified(name):
    jax.config.update("jax_enable_x64", False)
    claim, margin, peers = QUESTIONS[name]
    call = partial(tira.verify, **started(name).arguments, margin=margin, progress=False)
    found, *times = _twice(call)
    told = found.verdict.name, found.guarantee.name
    return Entry(f"{name}: {claim}", *told, *map(duration, times), peers)


def _bounded(name):
    result, *times = _twice(started(name).reach)
    entry = Entry(
        name, "a box", result.guarantee.name, *map(duration, times), THIN.get(name, [""])[0]
    )
    return entry, np.asarray(result.box.width), times[0]


def run():
    entries = [fresh(_verified, name) for name in QUESTIONS]

    def row(name):
        entry, widths, first = fresh(_bounded, name)
        entries.append(entry)
        sizes = f"{widths.max():.1e}", f"{widths.prod():.1e}"
        return name, *sizes, THIN[name][1], f"{first / fresh(unit, name, 'Kvaerno5'):.1f}"

    head = ["system", "widest state", "volume", "JuliaReach, as reported"]
    table("stiff", [*head, "first call over Kvaerno5's"], map(row, THIN))
    enter([*entries, fresh(_bounded, "quadrotor")[0]])
