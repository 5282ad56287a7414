"""What a problem must be for a search to take it."""

from __future__ import annotations

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import PyTree

from ..batch.source import Source
from ..checks import is_traced
from ..jax_internals import is_staging
from ..limits import Cost, require
from ..problem import Problem
from ..sets.named import NamedSet
from ..sets.polynomial import PolynomialSet
from ..sizes import Size, require_few_steps
from .ascent import ROUNDS


def with_variables(x0: PyTree) -> PyTree:
    """`x0`, with all that matters of a computed set made a variable, which a search can split."""
    if isinstance(x0, NamedSet):
        return replace(x0, states=with_variables(x0.states))
    computed = isinstance(x0, PolynomialSet) and not (is_traced(x0) or is_staging())
    return x0.as_polynomial().for_search() if computed else x0


def searchable(name: str, source: Source) -> Source:
    """The source with its boxes in NumPy, if the job `name` can search it."""
    problem = source.problem
    if source.shape:
        raise ValueError(
            f"{name} takes one box, which it splits itself, and not a batch or a Grid."
        )
    if is_traced(problem):
        raise TypeError(f"{name} decides as it goes, so it cannot run under jit, vmap or grad.")
    x0, p = jax.device_get((problem.x0, problem.p))
    if not all(np.isfinite(bound).all() for bound in jax.tree.leaves((x0, p))):
        raise ValueError(f"{name} needs bounded boxes for x0 and p. Give finite bounds.")
    if problem.domain is not None and not problem.domain.contains(x0):
        raise ValueError(
            f"x0 is not inside the system's domain: {x0} against {problem.domain}. "
            "Shrink x0, or widen the domain."
        )
    require_few_steps(problem.with_error_control())
    return replace(source, problem=replace(problem, x0=x0, p=p))


def require_affordable_ascents(name: str, problem: Problem, starts: int) -> None:
    # The survey keeps the states and gradients of all its rounds, and an ascent follows. A gradient
    # takes at least 3 passes of `f`.
    size = Size.of(problem.with_error_control())
    cost = size.solve(3).repeated((ROUNDS + 1) * starts, starts)
    cost += Cost(memory=4 * ROUNDS * starts * size.variables * size.itemsize)
    what = f"The search of {name}, from {starts:,} points at a time on {size.n:,} states,"
    require(cost, what, "Shorten the horizon, or use reach or tube, which do not search")
