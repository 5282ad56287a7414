"""The boxes of a batch, by their flat numbers, without ever forming them all."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..checks import is_traced
from ..interval import Interval
from ..problem import Problem
from .grid import Grid, cells_at


@dataclass(frozen=True)
class Source:
    """A problem whose boxes have batch axes. With a grid, its cells take the place of `x0`."""

    problem: Problem
    shape: tuple[int, ...]
    grid: Grid | None = None

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes_each(self) -> int:
        """The bytes of one box's bounds at all the times."""
        problem = self.problem
        return 2 * problem.x0.shape[-1] * len(problem.times) * problem.x0.dtype.itemsize

    @cached_property
    def _edges(self) -> list[Any]:
        return self.grid.edges() if self.grid else []

    def take(self, numbers: Any) -> Problem:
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
        problem = self.problem.first_box()
        p = self.problem.p
        if p.ndim == 1 or not p.lower.size or is_traced(p):
            return problem
        flat = jax.tree.map(lambda bound: np.asarray(bound).reshape(-1, p.shape[-1]), p)
        return replace(problem, p=flat[int(np.argmax((flat.upper > flat.lower).sum(1)))])
