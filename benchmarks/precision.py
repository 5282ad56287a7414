"""What float32 does to the boxes: how far a bound moves inward from the float64 one."""

import jax
import numpy as np

import tira_jax as tira
from tira_jax import models

from .timing import table, warm

CASES = {"traffic": (32, 30), "unicycle": (32, 4), "laub-loomis": (4, 2), "van-der-pol": (180, 2)}


def _row(name):
    cuts, t1 = CASES[name]

    def solve(wide):
        with jax.enable_x64(wide):
            model = models.get(name)
            return model.reach(x0=tira.Grid(model.x0, cuts), t1=t1, method=tira.Embedding()).box

    exact, rough = (jax.tree.map(np.asarray, solve(wide)) for wide in (True, False))
    inward = np.maximum(rough.lower - exact.lower, exact.upper - rough.upper)
    size = np.maximum(-exact.lower, exact.upper).max(0)
    slow, fast = warm(lambda: solve(True), lambda: solve(False), rounds=3)
    parts = (np.median(np.abs(inward) / size), (inward / size).max(), (inward / exact.width).max())
    return name, f"{len(exact):,}", *(f"{part:.0e}" for part in parts), f"{slow / fast:.1f}"


def run():
    table(
        "Float32 beside float64, with the default tolerances of each",
        ["system", "cells", "typical shift / size", "worst inward / size", "/ width", "speed-up"],
        map(_row, CASES),
    )
