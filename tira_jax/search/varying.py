"""Push the ends of runs outward with inputs that vary in time."""

from __future__ import annotations

import numpy as np

from .ascent import Points, ascend
from .simulator import Simulator, with_slopes

_ITERATIONS, _MOST_ENTRIES, _ACCURATE = 6, 2**18, 1e-10


def extreme_runs(simulator: Simulator, starts: np.ndarray, parts: int) -> Points | None:
    """From a start for each side of the box, as in `sides`. The details are the end states.

    None if no input may vary, or it would take too long.
    """
    problem, parts = simulator.given, simulator.parts_for(parts)
    box, n, end = simulator.box(parts), len(problem.x0), np.asarray(problem.times)[-1:]
    if parts == 1 or len(starts) * np.count_nonzero(box.width) * n > _MOST_ENTRIES:
        return None
    directions = np.vstack([-np.eye(n), np.eye(n)])[:, None]

    def objective(points: np.ndarray, rtol: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        ends = simulator.states(points.reshape(-1, len(box)), end, rtol)
        ends = ends.reshape(*points.shape[:2], n)
        return (directions * ends).sum(-1), ends

    starts = simulator.spread_out(starts, parts)
    found = ascend(lambda x: with_slopes(objective, box, x), box, starts, iterations=_ITERATIONS)
    values, ends = (x[:, 0].astype(box.dtype) for x in objective(found.points[:, None], _ACCURATE))
    return found._replace(values=values, details=ends)
