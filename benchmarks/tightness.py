"""Looseness and time of `TaylorModel()` and of `refine`."""

import numpy as np

import tira_jax as tira
from tira_jax import models

from .report import table
from .timing import duration, fresh, timed

# The widths of the hulls of simulated end states; for laub-loomis, of the fourth state.
HULLS = {
    "oscillator": [1.383093, 1.383093],
    "van-der-pol": [0.104193, 0.435963],
    "coupled-van-der-pol": [0.104407, 0.436410] * 2,
    "laub-loomis 0.01": [0.002517],
    "laub-loomis 0.05": [0.012624],
    "laub-loomis 0.1": [0.025505],
}


def _model(case):
    name, _, radius = case.partition(" ")
    return models.laub_loomis(float(radius)) if radius else models.get(name)


def _looseness(case, box):
    widths = box.width[3:4] if "laub" in case else box.width
    return f"{np.max(widths / np.array(HULLS[case])):.3f}"


def _twice(call):
    first, result = timed(call)
    again = min(timed(call)[0] for _ in range(1 if first > 12 else 3))
    return result, f"{duration(again)} / {duration(first)}"


def _reach(case):
    result, times = _twice(lambda: _model(case).reach(method=tira.TaylorModel(), throw=False))
    return _looseness(case, result.box) if result.ok else "fails", times


def _refine(case):
    found, times = _twice(lambda: tira.refine(**_model(case).arguments, progress=False))
    assert found.converged, found
    return found.pieces, times


def run():
    head = ["system", "`TaylorModel()`: looseness", "time", "`refine(rtol=0.05)`: pieces", "time"]
    table("tightness", head, ((x, *fresh(_reach, x), *fresh(_refine, x)) for x in list(HULLS)[1:]))
