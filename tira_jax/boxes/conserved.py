"""Cut boxes by the sums of the states that a system conserves. This runs in NumPy."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..fields import scalar_programs
from ..interval import Interval, between
from ..problem import Problem
from ..program.analysis.conservation import conserved
from ..program.graph import Program

_MOST_PARAMETERS = 4096
_LARGEST_RATIO = 10**100


def conservation_laws(problem: Problem) -> np.ndarray:
    """A row of weights for each. They are rounded to the nearest float."""
    f, n = problem.dynamics, len(problem.x0)
    scalar = scalar_programs.strict_values(f.program)
    # A sample changes only the control, but any other jump may change the sum.
    jumps = problem.jump is not None and not problem.closed_loop
    small = sum(x.size for x in f.parameters) <= _MOST_PARAMETERS
    small &= all(isinstance(x.dtype, np.dtype) for x in f.parameters)  # A random key is not.
    if scalar is None or jumps or not small:
        return np.zeros((0, n))
    values = tuple((x.dtype, x.shape, np.asarray(x).tobytes()) for x in f.parameters)
    return _laws(scalar, values, n, problem.discrete)


@lru_cache(maxsize=256)
def _laws(
    program: Program,
    values: tuple[tuple[np.dtype, tuple[int, ...], bytes], ...],
    n: int,
    discrete: bool,
) -> np.ndarray:
    parameters = [np.frombuffer(data, dtype).reshape(shape) for dtype, shape, data in values]
    laws = conserved(program, parameters, n, discrete)
    laws = [c for c in laws if all(1 / _LARGEST_RATIO < abs(w) < _LARGEST_RATIO for w in c if w)]
    return np.array(laws, float).reshape(len(laws), n)


def cut_by_laws(boxes: Interval, x0: Interval, laws: np.ndarray) -> Interval:
    """Each state is what the sum was at the start, less the other states. Boxes lie in rows."""
    dtype, lower, upper = boxes.dtype, np.array(boxes.lower, float), np.array(boxes.upper, float)
    limits = np.finfo(dtype)
    for law in laws:
        (at,) = np.nonzero(law)
        c, others = law[at], 1 - np.eye(len(at))
        with np.errstate(all="ignore"):
            start, now = (np.sort([c * a[..., at], c * b[..., at]], 0) for a, b in (
                (np.asarray(x0.lower, float), np.asarray(x0.upper, float)), (lower, upper)
            ))  # fmt: skip
            sizes = np.abs(start).max(0).sum() + np.abs(now).max(0) @ others
            slack = ((len(at) + 4) * np.finfo(float).eps + limits.eps) * sizes + limits.tiny
            ends = (
                start[0].sum() - now[1] @ others - slack,
                start[1].sum() - now[0] @ others + slack,
            )
            least, most = (
                np.sort(np.array(ends) / c, 0) + 2 * np.array([-1, 1])[:, None, None] * limits.tiny
            )
        known = np.isfinite(least + most)
        lower[:, at] = np.where(known, np.maximum(lower[:, at], least), lower[:, at])
        upper[:, at] = np.where(known, np.minimum(upper[:, at], most), upper[:, at])
    return between(lower.astype(dtype), upper.astype(dtype))
