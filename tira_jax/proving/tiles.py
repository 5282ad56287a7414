"""Bounds on the margins of many boxes at once, a tile to a call."""

from __future__ import annotations

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batch.kernel import fits_one_kernel, solve_many, tile_size
from ..compiling import Quick, tile_options
from ..fusion import in_one_kernel
from ..interval import Interval
from ..methods.base import AbstractMethod
from ..methods.validated_expansion import ValidatedExpansion
from ..problem import Problem, Query
from ..program.products import highest_precision
from ..propagation.carrying import SetSteps
from ..result import Status
from ..search.budget import Budget
from ..stepping.driver import drive
from . import rows
from .spec import Spec
from .watching import Watched, Watcher

_SPANS = 32
"""At first, for a method whose steps cannot be watched."""
_SHARING, _IN_LANES, _EACH_ALONE = 2048, 128, 16
"""The most boxes in a tile, by how much of its work a method does for them together."""


class Tiles:
    """`problem` is for one box. Its `fineness` in time starts at 0."""

    def __init__(
        self, method: AbstractMethod, problem: Problem, spec: Spec, budget: Budget
    ) -> None:
        self.method, self.problem, self.spec, self.budget = method, problem, spec, budget
        self.watches = type(method) is ValidatedExpansion and problem.domain is None
        self.fineness = 0
        asked = self._asked()
        most = _SHARING if method.shares_work(asked) else _IN_LANES if self.watches else _EACH_ALONE
        self.size = min(
            tile_size(method, replace(asked, query=Query()) if self.watches else asked), most
        )

    def _asked(self) -> Problem:
        spec, problem = self.spec, self.problem
        if self.watches:
            sweeps = bool(np.diff(spec.windows).any()) and not problem.discrete
            problem = problem.at_times(np.unique(spec.windows))
            problem = problem.asking(output=spec.entries, throughout=sweeps)
        else:
            times = rows.instants(spec, problem, _SPANS * 4**self.fineness)
            problem = rows.asked(spec, self.method, problem, times, refutes=True)
        return problem.asking(pace=np.asarray(2.0**-self.fineness, problem.x0.dtype))

    def margins(self, x0: Interval, p: Interval) -> tuple[np.ndarray, np.ndarray]:
        """For a tile: bounds on every run's margin, by box and part. `p` may be one box."""
        problem, spec = replace(self._asked(), x0=x0, p=p), self.spec
        if self.watches:
            instants = problem.discrete or not np.diff(spec.windows).all()
            return self.budget.call(_IN_TILES, self.method, problem, spec, instants)
        return rows.judged(spec, problem, self.budget.call(_ROWS, self.method, problem))


@dataclass(frozen=True)
class _UntilDecided(Watcher):
    def reviewed(self, state: Watched) -> tuple[Watched, Array]:
        lower, upper, always = state.lower.T, state.upper.T, self.spec.signs > 0
        past = state.carry.t[..., None] > self.spec.windows[:, 1]
        breaks = ((upper < 0) & (always | past)).any(-1)
        return state, breaks | jnp.where(always, past, past | (lower >= 0)).all(-1)


def _watched(
    method: ValidatedExpansion, problem: Problem, spec: Spec, instants: bool
) -> tuple[Array, Array]:
    def run() -> tuple[Array, Array]:
        x0, p = jax.tree.map(jnp.transpose, (problem.x0, problem.p))
        inner = SetSteps(method, replace(problem, x0=x0, p=p, tiled=True, initial=None))
        last, _, status = drive(
            _UntilDecided(inner, spec, instants, True), Watched.at_start(inner.start(), spec),
            jnp.zeros(x0.shape[1:], jnp.int8), problem.t0, problem.times, problem.schedule,
        )  # fmt: skip
        # One bound of each part holds only if its whole window was seen.
        early = problem.times[:, None, None] <= spec.windows[:, 1]
        whole = ((status[..., None] == int(Status.OK)) | ~early).all(0)
        lower = jnp.where(whole | (spec.signs < 0), last.lower.T, -jnp.inf)
        return lower, jnp.where(whole | (spec.signs > 0), last.upper.T, jnp.inf)

    with highest_precision():
        plain = fits_one_kernel(method, replace(problem.first_box(), query=Query()))
        return in_one_kernel(run) if plain else run()


def _boxes(method: AbstractMethod, problem: Problem) -> Interval | None:
    return solve_many(method, problem).boxes


_IN_TILES, _ROWS = Quick(_watched, tile_options), Quick(_boxes)
