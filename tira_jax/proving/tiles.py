"""Bounds on the margins of many boxes at once, a tile to a call."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..batch.chunks import in_threads
from ..batch.kernel import fits_one_kernel, solve_many, tile_size
from ..compiling import Quick, tile_options
from ..fusion import in_one_kernel
from ..interval import Interval
from ..limits import cores
from ..methods.base import AbstractMethod
from ..methods.validated_expansion import ValidatedExpansion
from ..problem import Problem, Query
from ..propagation.carrying import SetSteps
from ..result import Status
from ..search.budget import Budget
from ..settings import own_settings
from ..stepping.driver import drive
from . import rows
from .spec import Spec
from .watching import Watched, Watcher

_SPANS = 32
"""At first, for a method whose steps cannot be watched."""
_SHARING, _IN_LANES, _EACH_ALONE = 2048, 128, 16
"""The most boxes in a tile, by how much of its work a method does for them together."""
_SHORTEST = 2.0**-13
"""As a part of the horizon, for a box that can no longer be proved inside."""


class Margins(NamedTuple):
    """For each box and part: bounds on the margin of every run."""

    lower: Any
    upper: Any

    @property
    def verdicts(self) -> np.ndarray:
        """1 where every run meets all the parts, -1 where every run breaks one, and else 0."""
        return (self.lower >= 0).all(-1).astype(np.int8) - (self.upper < 0).any(-1)


class Tiles:
    """`problem` is for one box. Its `fineness` in time starts at 0."""

    def __init__(
        self, method: AbstractMethod, problem: Problem, spec: Spec, budget: Budget
    ) -> None:
        # At one instant, always and eventually are the same.
        lasting = (np.diff(spec.windows)[:, 0] > 0) & spec.eventually
        self.spec = replace(spec, eventually=tuple(lasting.tolist()))
        self.method, self.problem, self.budget = method, problem, budget
        self.watches = type(method) is ValidatedExpansion and problem.domain is None
        self.fineness, self.is_compiled = 0, False
        asked = replace(problem, query=Query()) if self.watches else self._asked()
        most = _SHARING if method.shares_work(asked) else _IN_LANES if self.watches else _EACH_ALONE
        self.size = min(tile_size(method, asked), most)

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

    def follow(self, x0: Interval, p: Interval) -> Margins:
        """`p` may be one box for all."""
        asked, spec, count = self._asked(), self.spec, len(x0)
        index = np.arange(-(-count // self.size) * self.size).reshape(-1, self.size)
        index, found = np.minimum(index, count - 1), {}
        instants = asked.discrete or not np.diff(spec.windows).all()

        def one(k: int) -> None:
            problem = replace(asked, x0=x0[index[k]], p=p[index[k]] if p.ndim > 1 else p)
            if self.watches:
                found[k] = self.budget.call(_WATCHED, self.method, problem, spec, instants)
            else:
                boxes = self.budget.call(_ROWS, self.method, problem)
                found[k] = Margins(*rows.judged(spec, problem, boxes))

        # The call that compiles goes alone.
        first, self.is_compiled = int(not self.is_compiled), True
        in_threads(one, range(first), 1)
        in_threads(one, range(first, len(index)), cores())
        tiles = (found[k] for k in range(len(index)))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *tiles)

    def refine(self) -> None:
        self.fineness, self.is_compiled = self.fineness + 1, False


@dataclass(frozen=True)
class _UntilDecided(Watcher):
    def reviewed(self, state: Watched) -> tuple[Watched, Array]:
        lower, upper, always = state.lower.T, state.upper.T, self.spec.signs > 0
        past = state.carry.t[..., None] > self.spec.windows[:, 1]
        breaks = ((upper < 0) & (always | past)).any(-1)
        # Ever shorter steps for one box, as before it overflows, would hold up its whole tile.
        problem = self.inner.problem
        least = _SHORTEST * problem.query.pace**6 * (problem.t1 - problem.t0)  # pyright: ignore[reportOptionalOperand]
        hopeless = (
            (always & (lower < 0)).any(-1) & (state.carry.length < least) & (not problem.discrete)
        )
        return state, breaks | hopeless | jnp.where(always, past, past | (lower >= 0)).all(-1)


def _watched(method: ValidatedExpansion, problem: Problem, spec: Spec, instants: bool) -> Margins:
    def run() -> Margins:
        x0, p = jax.tree.map(jnp.transpose, (problem.x0, problem.p))
        inner = SetSteps(method, replace(problem, x0=x0, p=p, tiled=True, initial=None))
        start, times = inner.start(), problem.times
        last, _, status = drive(
            _UntilDecided(inner, spec, instants, True), Watched.at_start(start, spec),
            jnp.zeros(x0.shape[1:], jnp.int8), problem.t0, times, problem.schedule,
        )  # fmt: skip
        # One bound of each part holds only if its whole window was seen.
        good, early = status == int(Status.OK), times[:, None, None] <= spec.windows[:, 1]
        whole = (good[..., None] | ~early).all(0)
        return Margins(
            jnp.where(whole | (spec.signs < 0), last.lower.T, -jnp.inf),
            jnp.where(whole | (spec.signs > 0), last.upper.T, jnp.inf),
        )

    with own_settings():
        plain = fits_one_kernel(method, replace(problem.first_box(), query=Query()))
        return in_one_kernel(run) if plain else run()


def _boxes(method: AbstractMethod, problem: Problem) -> Interval | None:
    return solve_many(method, problem).boxes


_WATCHED, _ROWS = Quick(_watched, tile_options), Quick(_boxes)
