"""The table of the TIRA paper: its methods on the traffic network with 3 and 99 links."""

import numpy as np

import tira_jax as tira
from tira_jax import models

from . import peer
from .report import table
from .timing import duration, fresh, timed, warm

METHODS = {
    "GrowthBound": tira.GrowthBound(),
    "MixedMonotone": tira.MixedMonotone(),
    "SampledData": tira.SampledData(),
    "falsification": tira.SampledData(tira.FalsifiedSensitivity(key=0)),
}
PUBLISHED = {
    3: ["0.13 s", "0.050 s", "0.28 s", "7.0 s"],
    99: ["0.37 s", "4.4 s", "338 s", "not run"],
}


def _rows(n):
    computed, given = models.traffic(n), models.traffic(n, given_bounds=True)
    hull = computed.reach(method=tira.Embedding()).box
    for (name, method), published in zip(METHODS.items(), PUBLISHED[n], strict=True):
        slow = name == "falsification"
        calls = [
            lambda m=m, method=method: m.reach(method=method, check=False)
            for m in (computed, given)
        ]
        calls = calls[:1] if slow else calls
        firsts, results = zip(*map(timed, calls), strict=True)
        times = [timed(calls[0])[0]] if slow else warm(*calls)
        cells = [
            f"{duration(seconds)}, {np.max(result.box.width / hull.width):.3f}"
            for seconds, result in zip(times, results, strict=True)
        ]
        yield n, name, cells[0], "" if slow else cells[1], duration(firsts[0]), published


def _all_rows(n):
    return list(_rows(n))


def _beside_immrax():
    model, steps = models.traffic(99), 30
    integrator, solve = tira.Integrator(steps=steps), peer.natural_embedding(model, 30.0, steps)
    methods = tira.MixedMonotone(), tira.SampledData()
    calls = [lambda m=m: model.reach(method=m, integrator=integrator) for m in methods]
    *times, other = map(duration, warm(*calls, lambda: solve(model.x0), rounds=21))
    return [(99, m.name, time, other) for m, time in zip(methods, times, strict=True)]


def run():
    head = ["links", "method", "computed bounds", "given bounds", "first call", "TIRA, published"]
    table("paper", head, (row for n in PUBLISHED for row in fresh(_all_rows, n)))
    if peer.HAS_IMMRAX:
        table("traffic", ["links", "method", "warm", "immrax"], _beside_immrax())
