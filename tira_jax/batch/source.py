"""The boxes of a batch, by their flat numbers, without ever forming them all."""

from __future__ import annotations

import math
from collections.abc import Sized
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from ..checks import Numbers, is_traced
from ..integrator import Integrator
from ..interval import Interval
from ..layout import Layout, Layouts
from ..limits import MOST_TIMES, require_count
from ..posing import pose, pose_output
from ..problem import Problem
from ..sets.named import NamedSet
from ..systems.outputs import Observer
from ..systems.system import AbstractSystem
from .grid import Grid, cells_at


@dataclass(frozen=True)
class Source:
    """A problem whose boxes have batch axes. With a grid, its cells take the place of `x0`."""

    problem: Problem
    shape: tuple[int, ...]
    grid: Grid | None = None
    layouts: Layouts = Layouts()  # noqa: RUF009
    output_layout: Layout | None = None

    @property
    def result_layout(self) -> Layout:
        return self.output_layout or self.layouts.x

    @property
    def mode_names(self) -> tuple[str, ...]:
        return self.problem.automaton.names if self.problem.automaton else ()

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes_each(self) -> int:
        """The bytes of one box's bounds at all the times."""
        problem, output = self.problem, self.problem.query.output
        rows = problem.x0.shape[-1] if output is None else output.size
        return 2 * rows * len(problem.times) * problem.x0.dtype.itemsize

    @cached_property
    def _edges(self) -> list[Array]:
        return self.grid.edges() if self.grid else []

    def take(self, numbers: Array | np.ndarray) -> Problem:
        """The problem for the boxes with these numbers. A `p` that they all share stays one."""
        problem = self.problem
        numpy: Any = jnp if is_traced(problem.x0, problem.p, numbers) else np

        def rows(box: Interval) -> Interval:
            shape = (1,) * (len(self.shape) + 1 - box.ndim) + box.shape[:-1]
            if shape == self.shape:
                own = numbers
            else:
                index = zip(numpy.unravel_index(numbers, self.shape), shape, strict=True)
                own = sum(k % n * math.prod(shape[axis + 1 :]) for axis, (k, n) in enumerate(index))
            flat = (math.prod(shape), box.shape[-1])
            return jax.tree.map(lambda b: numpy.take(numpy.asarray(b).reshape(flat), own, 0), box)

        x0 = cells_at(self._edges, numbers) if self.grid else rows(problem.x0)
        return replace(problem, x0=x0, p=rows(problem.p) if problem.p.ndim > 1 else problem.p)

    def one(self, number: int) -> Problem:
        return self.take(np.array([number])).first_box() if self.shape else self.problem

    def representative(self) -> Problem:
        """One box to check requirements on: with the widest input, if that can be told."""
        problem = replace(self.problem.first_box(), tiled=bool(self.shape))
        p = self.problem.p
        if p.ndim == 1 or not p.lower.size or is_traced(p):
            return problem
        flat = jax.tree.map(lambda bound: np.asarray(bound).reshape(-1, p.shape[-1]), p)
        return replace(problem, p=flat[int(np.argmax((flat.upper > flat.lower).sum(1)))])


def gather(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree,
    t0: ArrayLike,
    t1: ArrayLike | None,
    args: tuple[PyTree, ...],
    integrator: Integrator,
    ts: Numbers | None = None,
    output: Observer | Numbers | None = None,
    literal: bool = False,
) -> Source:
    """The checked arguments of a job, as the source of its boxes. `literal` is as for `pose`."""
    if isinstance(ts, Sized) and getattr(ts, "ndim", 1):
        require_count(len(ts), MOST_TIMES, "times", "Pass fewer ts; tube covers the time between")
    grid = x0 if isinstance(x0, Grid) else None
    x0 = x0 if grid is None else NamedSet(grid.box, grid.layout)
    problem, batch, layouts = pose(
        system, x0, p, t0, t1, args, integrator, ts, switching=True, literal=literal
    )
    function, values = (None, None) if output is None else pose_output(output, problem, layouts.x)
    problem = problem.asking(with_ts=ts is not None, output=function)
    if grid is not None:
        if batch and batch[-1] not in (1, grid.size):
            raise ValueError(
                f"The grid has {grid.size} cells, but p is a batch of shape {batch}. Give one p "
                "for all cells or one for each; for each of k inputs on each cell, shape (k, 1, m)."
            )
        batch, grid = (*batch[:-1], grid.size), Grid(NamedSet(problem.x0, layouts.x), grid.shape)
    return Source(problem, batch, grid, layouts, values)
