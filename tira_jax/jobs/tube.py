"""`tube`: boxes that hold between times as well as at them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..batch.source import gather
from ..checks import Numbers
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..methods.base import AbstractMethod
from ..result import Result
from ..settings import usual_promotion
from ..systems.outputs import Observer
from ..systems.system import AbstractSystem
from .reach import answer


@usual_promotion()
def tube(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree = None,
    *,
    ts: Sequence[float] | Array | np.ndarray,
    t0: ArrayLike = 0,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    output: Observer | Numbers | None = None,
    validated: bool = False,
    throw: bool = True,
    check: bool = True,
) -> Result:
    """One box for each span between consecutive `ts`, which holds at every time in that span.

    The arguments are those of `reach`; `x0` is the box at `t0`, and the method must have a
    guarantee. In the result, `boxes` has `len(ts) - 1` boxes, `box` is their hull, and `set`
    is the set at the last time.
    """
    if np.ndim(ts) != 1 or np.size(ts) < 2:
        raise ValueError("ts must hold at least two times: the ends of the spans.")
    output = getattr(system, "output", None) if output is None else output
    source = gather(system, x0, p, t0, None, args, integrator, ts, output)
    source = replace(
        source, problem=source.problem.asking(throughout=True, with_set=not source.shape)
    )
    return answer(source, method, check, throw, validated)
