"""Looseness and time of `TaylorModel`, `refine` and `verify`."""

import numpy as np

import tira_jax as tira
from tira_jax import models

from .timing import duration, fresh, table, timed

# The widths of the hulls of simulated end states; for laub-loomis, of the fourth state.
HULLS = {
    "oscillator": [1.383093, 1.383093],
    "van-der-pol": [0.104193, 0.435963],
    "coupled-van-der-pol": [0.104407, 0.436410] * 2,
    "laub-loomis 0.01": [0.002517],
    "laub-loomis 0.05": [0.012624],
    "laub-loomis 0.1": [0.025505],
}
PROPERTIES = {
    "x2, x4 < 2.75": lambda t, x: 2.75 - x[1::2],
    "x4 < 4.5": lambda t, x: 4.5 - x[3],
    "x4 < 5": lambda t, x: 5 - x[3],
}
QUESTIONS = [
    ("coupled-van-der-pol", "x2, x4 < 2.75"),
    ("laub-loomis 0.05", "x4 < 4.5"),
    ("laub-loomis 0.1", "x4 < 5"),
    ("laub-loomis 0.1", "x4 < 4.5"),
]


def _model(case):
    name, _, radius = case.partition(" ")
    return models.laub_loomis(float(radius)) if radius else models.get(name)


def _looseness(case, box):
    widths = box.width[3:4] if "laub" in case else box.width
    return f"{np.max(widths / np.array(HULLS[case])):.3f}"


def _twice(call):
    first, result = timed(call)
    again = min(timed(call)[0] for _ in range(1 if first > 12 else 3))
    return result, duration(again), duration(first)


def _reach(case, method):
    result, *times = _twice(lambda: _model(case).reach(method=method, throw=False))
    return case, _looseness(case, result.box) if result.ok else "fails", *times


def _refine(case):
    found, *times = _twice(lambda: tira.refine(**_model(case).arguments, progress=False))
    gap = np.max(found.outer.width / found.inner.width) - 1
    return case, found.stopped, found.pieces, f"{gap:.1%}", *times


def _verify(case, claim):
    options = dict(margin=PROPERTIES[claim], progress=False)
    found, *times = _twice(lambda: tira.verify(**_model(case).arguments, **options))
    return case, claim, found.verdict.name, found.pieces, *times


def run():
    unsplit, times = [case for case in HULLS if "coupled" not in case], ["warm", "first call"]
    rows = (fresh(_reach, case, tira.TaylorModel()) for case in unsplit)
    table("TaylorModel()", ["system", "looseness", *times], rows)
    head = ["system", "stopped", "pieces", "gap", *times]
    table("refine(rtol=0.05)", head, (fresh(_refine, case) for case in list(HULLS)[1:]))
    head = ["system", "property", "verdict", "pieces", *times]
    table("verify", head, (fresh(_verify, *question) for question in QUESTIONS))
