"""The runs of a linear system that go furthest in some directions. They are found on the host.

A direction is carried backward over a grid of times. Its part for the inputs then shows which end
of their box is worst in each interval, and what is left of it at `t0` shows the worst start.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from ..compiling import Quick
from ..fields.dynamics import Dynamics
from ..pieces import start_at
from ..problem import Problem
from ..program.operations import apply
from ..requirements.conditions import varying_input
from ..stepping.rough import switch_times
from .krylov import exponential
from .matrices import inputs_of
from .sparse import sparse_matrix

_MOST_DENSE = 600
_PER_RADIAN, _FEWEST, _MOST = 4, 256, 2**13
"""Intervals of the grid. Four to a radian lose a quarter of a percent of the fastest mode."""
_PER_OCTAVE = 256
"""Near the end the intervals shrink, down to the fastest mode."""
_STORED_ENTRIES = 2**24
_CURVED, _DEEPEST = 1e-3, 30
"""An interval on which a matrix is so far from a straight line in time is halved, so many times."""

_Move = Callable[[np.ndarray, bool], np.ndarray]
"""Takes rows of `z` through an interval or a jump, or if `backward` takes directions back."""


class Runs(NamedTuple):
    """One for each direction.

    Attributes:
        times: from which each value of the inputs holds.
        terms: the sum of the sizes of the terms that make up the value in that direction.
    """

    x0: np.ndarray
    times: np.ndarray
    inputs: np.ndarray
    """Of shape `(times, runs, m)`."""
    ends: np.ndarray
    terms: np.ndarray

    def signal(self, run: int) -> tuple[np.ndarray, np.ndarray]:
        """The times at which its input takes a new value, and those values."""
        values = self.inputs[:, run]
        new = np.append(True, (values[1:] != values[:-1]).any(1))
        return self.times[new], values[new]


class Course:
    """The way from `t0` to one time. Uncertain entries of the matrices are at their centres.

    Args:
        fineness: a factor for the number of intervals.
    """

    def __init__(self, problem: Problem, t: Any, fineness: float = 1) -> None:
        self.problem, self.t0, self.t, self.fineness = (
            problem,
            float(problem.t0),
            float(t),
            fineness,
        )
        self.n, self.m = problem.dynamics.n, len(inputs_of(problem))
        self.lower, self.upper = (np.asarray(x, float) for x in (problem.p.lower, problem.p.upper))
        self.varies = bool(varying_input(problem)) and (self.lower < self.upper)[: self.m].any()
        self.timed = problem.dynamics.program.reads_time
        self._known: dict[int, dict[float, np.ndarray]] = {}
        self.times, self.moves = self._laid_out()

    def worst(self, directions: np.ndarray, constant: bool = False) -> Runs:
        """With `constant`, the worst among the inputs that do not vary."""
        count, (n, m), own = len(directions), (self.n, self.m), len(self.problem.x0)
        rows, gains = (
            np.pad(directions, ((0, 0), (0, n - own + m + 1))),
            np.zeros((len(self.times), count, m)),
        )
        with np.errstate(all="ignore"):
            for place, move in reversed(self.moves):
                rows = move(rows, True)
                gains[place] += rows[:, n:-1]
                rows[:, n:-1] = 0
            if constant or not self.varies:
                gains[:] = gains.sum(0)
            inputs = np.broadcast_to(
                (self.lower + self.upper) / 2, (*gains.shape[:2], len(self.lower))
            ).copy()
            inputs[..., :m] = np.where(_settled(gains) > 0, self.upper[:m], self.lower[:m])
            x0 = _furthest(self.problem, rows[:, :own])
            z = np.hstack([x0, np.zeros((count, n - own + m)), np.ones((count, 1))])
            terms = (np.abs(rows) * np.abs(z)).sum(1) + np.abs(gains * inputs[..., :m]).sum(2).max(
                0
            )
            for place, move in self.moves:
                z[:, n:-1] = inputs[place, :, :m]
                z = move(z, False)
        dtype = self.problem.x0.dtype
        return Runs(x0.astype(dtype), self.times, inputs.astype(dtype), z[:, :own], terms)

    def _laid_out(self) -> tuple[np.ndarray, list[tuple[int, _Move]]]:
        """The times at which the inputs may change, and each move with the one that it uses."""
        problem = self.problem
        jumps, seen = switch_times(problem.at_times(np.array([self.t], problem.t0.dtype)))
        grid = np.concatenate([[self.t0, self.t], self._grid(), jumps.clip(self.t0, self.t)])
        times = np.unique(grid.astype(problem.t0.dtype))
        places = np.searchsorted(times, jumps.clip(self.t0, self.t).astype(times.dtype))
        moves: list[tuple[int, _Move]] = []
        if self.timed:
            ends = times.astype(float)
            self._rows(problem.dynamics, np.append(ends, ends[:-1] + np.diff(ends) / 2).tolist())
        for k, start in enumerate(times.tolist()):
            for own in seen[slice(*np.searchsorted(places, [k, k + 1]))].tolist():
                assert problem.jump is not None
                moves.append((k, _by_matrix(self._matrix(problem.jump, own, kept=True))))
            if k + 1 < len(times):
                moves += [(k, move) for move in self._across(start, times[k + 1].item())]
        return times, moves

    def _grid(self) -> np.ndarray:
        """Multiples of powers of two: any dtype holds them, and they make few different lengths."""
        horizon, size = self.t - self.t0, self.n + self.m + 1
        if not (self.varies or self.timed) or not horizon > 0:
            return np.zeros(0)
        if self.problem.discrete:
            return np.arange(self.t0, self.t)
        if self.n > _MOST_DENSE:
            count, rate = 64, abs(self._constant).sum(1).max()
        else:
            middle = self._matrix(self.problem.dynamics, self.t0 + horizon / 2)
            rates = np.linalg.eigvals(np.nan_to_num(middle[: self.n, : self.n], posinf=0, neginf=0))
            lasting = np.abs(rates[rates.real * horizon > -64]).max(initial=0)
            count, rate = (
                np.clip(_PER_RADIAN * lasting * horizon, _FEWEST, _MOST) * self.fineness,
                np.abs(rates).max(),
            )
            count = min(max(count, _FEWEST), _STORED_ENTRIES / size**2) if self.timed else count
        h = 2.0 ** np.floor(np.log2(horizon / count))
        parts = [h * np.arange(np.ceil(self.t0 / h), self.t / h)]
        while self.varies and _PER_RADIAN * self.fineness * rate * h > 1 and len(parts) < 40:
            h /= 2
            parts.append(h * (np.floor(self.t / h) - np.arange(int(_PER_OCTAVE * self.fineness))))
        return np.concatenate(parts).clip(self.t0, self.t)

    def _across(self, start: float, end: float, depth: int = 0) -> Iterator[_Move]:
        f, h = self.problem.dynamics, end - start
        if not self.timed:
            yield self._over(h)
        elif self.problem.discrete:
            yield _by_matrix(self._matrix(f, start, kept=True))
        else:
            first, middle, last = (self._matrix(f, t) for t in (start, start + h / 2, end))
            curved = np.abs(first + last - 2 * middle) > _CURVED * (np.abs(first) + np.abs(last))
            # A smooth entry is curved beside its size only near a zero, and a jump stays so.
            jumps = curved & ((first == middle) | (middle == last) | (depth < 4))
            if jumps.any() and depth < _DEEPEST:
                yield from self._across(start, start + h / 2, depth + 1)
                yield from self._across(start + h / 2, end, depth + 1)
                return
            # Magnus's expansion of order 4, whose second term is of no use on a stiff step.
            turn = (
                h * h / 12 * (last @ first - first @ last) * (h * np.abs(np.diag(middle)).max() < 1)
            )
            yield _by_matrix(exponential(h / 6 * (first + 4 * middle + last) + turn))

    @cached_property
    def _over(self) -> Callable[[float], _Move]:
        matrix, discrete = self._constant, self.problem.discrete

        @cache
        def over(h: float) -> _Move:
            if not sparse.issparse(matrix):
                with np.errstate(all="ignore"):
                    return _by_matrix(
                        np.linalg.matrix_power(matrix, int(h))
                        if discrete
                        else exponential(h * matrix)
                    )

            def move(rows: np.ndarray, backward: bool) -> np.ndarray:
                own, columns = matrix.T if backward else matrix, rows.T
                for _ in range(int(h) * discrete):
                    columns = own @ columns
                return (columns if discrete else expm_multiply(h * own, columns)).T

            return move

        return over

    @cached_property
    def _constant(self) -> Any:
        f, discrete, more = self.problem.dynamics, self.problem.discrete, self.m + 1
        if self.n <= _MOST_DENSE or self.problem.coefficients:
            return self._matrix(f, self.t0, kept=discrete)
        kept = discrete * sparse.eye_array(more, self.n + more, k=self.n)
        return sparse.vstack([sparse_matrix(f.program, 2, f.parameters).center, kept], "csr")

    def _matrix(self, f: Dynamics, t: float, kept: bool = False) -> np.ndarray:
        """With `kept`, as a map that keeps the inputs and the 1."""
        (rows,) = self._rows(f, [t if f.program.reads_time else self.t0])
        return np.vstack([rows, kept * np.eye(self.m + 1, rows.shape[1], self.n)])

    def _rows(self, f: Dynamics, times: list[float]) -> list[np.ndarray]:
        """`[A B c]` at some times. They are computed many at a time, and remembered."""
        known, dtype = self._known.setdefault(id(f), {}), self.problem.x0.dtype
        new, p = [t for t in times if t not in known], (self.lower + self.upper) / 2
        width = max(2**16 // self.n**2, 1).bit_length() if f.program.reads_time else 1
        width, p[: self.m] = min(2 ** (width - 1), 64), 0
        for some in (new[k : k + width] for k in range(0, len(new), width)):
            clock = np.resize(some, width).astype(self.problem.t0.dtype)
            by_x, by_p, value = jax.device_get(_slopes(f, clock, p.astype(dtype)))
            rows = np.concatenate([by_x, by_p[..., : self.m], value[..., None]], -1, dtype=float)
            known.update(zip(some, rows, strict=False))
        return [known[t] for t in times]


def _by_matrix(matrix: np.ndarray) -> _Move:
    return lambda rows, backward: rows @ (matrix if backward else matrix.T)


def _settled(gains: np.ndarray) -> np.ndarray:
    """An input with next to no effect keeps the sign of the greatest, so that it switches less."""
    sizes = np.abs(gains)
    greatest = np.take_along_axis(gains, sizes.argmax(0)[None], 0)
    return np.where(sizes > 1e-9 * sizes.max(0), gains, greatest)


@Quick
def _slopes(f: Dynamics, times: Any, p: Any) -> tuple[Array, ...]:
    def value(t: Array, x: Array, p: Array) -> tuple[Array, Array]:
        y = jnp.asarray(f.program.evaluate(apply, [t, x, p, *f.parameters])[0])
        return y, y

    at_origin = jax.vmap(jax.jacfwd(value, (1, 2), has_aux=True), (0, None, None))
    slopes, constant = at_origin(times, jnp.zeros(f.n, p.dtype), p)
    return *slopes, constant


def _furthest(problem: Problem, rows: np.ndarray) -> np.ndarray:
    if problem.initial is None:
        return np.where(rows > 0, problem.x0.upper, problem.x0.lower).astype(float)
    sizes = np.abs(rows).max(1, keepdims=True)
    rows = np.nan_to_num(rows / np.where(sizes > 0, sizes, 1)).astype(problem.x0.dtype)
    return np.asarray(_in_set(problem, rows), float)


@Quick
def _in_set(problem: Problem, rows: Any) -> Array:
    """By the set's linear terms."""
    states = problem.initial
    assert states is not None

    def furthest(row: Array) -> Array:
        slopes = row @ states.polynomial[:, 1 : 1 + states.starts]
        z = jnp.where(slopes > 0, 1, -1).astype(row.dtype)
        if states.region is not None:
            own = states.region.furthest(slopes[: len(states.region)])
            z = z.at[: len(states.region)].set(own)
        return start_at(problem, z)[0]

    return jax.vmap(furthest)(rows)
