"""The method for a hybrid system."""

from __future__ import annotations

import numpy as np

from ..checks import is_traced
from ..fields.on_host import on_lanes
from ..jax_internals import is_staging
from ..methods.base import AbstractMethod
from ..methods.flowpipe import Flowpipe
from ..methods.monte_carlo import MonteCarlo
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..problem import Problem
from ..result import NotApplicableError
from ..sizes import Size

_STIFF = 300
"""Time constants of the fastest mode that decays, in the horizon."""


def hybrid_method(problem: Problem, method: AbstractMethod | None) -> AbstractMethod:
    if method is None:
        method = StiffTaylorModel() if _is_stiff(problem) else TaylorModel()
    if isinstance(method, TaylorModel):
        return Flowpipe(method)
    if isinstance(method, Flowpipe | MonteCarlo):
        return method
    raise NotApplicableError(
        f"{method.name} cannot follow guards. For a HybridSystem leave method out, or use "
        "TaylorModel() or StiffTaylorModel()."
    )


def _is_stiff(problem: Problem) -> bool:
    """By each mode's Jacobian at the middle of the initial box, or else by the user's solver."""
    automaton = problem.automaton
    assert automaton is not None
    if is_traced(problem) or is_staging() or Size.of(problem).implicit:
        return Size.of(problem).implicit
    y = np.append(np.add(problem.x0.lower, problem.x0.upper) / 2, problem.t0).astype(float)
    p = (np.add(problem.p.lower, problem.p.upper) / 2)[: len(problem.p) - problem.choices]
    steps = 1e-2 * (np.abs(y) + 1e-2 * np.abs(y[:-1]).max() + (not y[:-1].any()))
    points = y + np.vstack([np.diag(steps), 0 * y])
    for mode in np.eye(len(automaton.names), dtype=bool):
        values = on_lanes(automaton.in_modes(mode))(0.0, points, np.tile(p, (len(points), 1)))
        with np.errstate(all="ignore"):
            slopes = np.nan_to_num((values[:-1] - values[-1]).T / steps, posinf=0, neginf=0)
        if -np.linalg.eigvals(slopes).real.min() * float(problem.t1 - problem.t0) > _STIFF:
            return True
    return False
