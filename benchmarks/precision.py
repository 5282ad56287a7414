"""What float32 does to the boxes: how far a bound moves inward from the float64 one."""

import jax
import numpy as np

import tira_jax as tira
from tira_jax import models

from .report import table
from .timing import warm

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
    shifts = np.median(np.abs(inward) / size), (inward / size).max(), (inward / exact.width).max()
    return name, *(f"{x:.0e}" if x > 0 else "none" for x in shifts), f"{slow / fast:.1f}"


def run():
    head = ["system", "typical shift", "worst inward", "of the width", "speed-up"]
    table("float32", head, map(_row, CASES))
