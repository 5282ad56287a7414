"""The prover for a Taylor model: pieces go on from where they stand, and may end in a haven."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..compiling import Quick, quick_options
from ..interval import between
from ..methods.base import AbstractMethod
from ..methods.stiff_taylor_model import StiffTaylorModel
from ..methods.taylor_model import TaylorModel
from ..pieces import start_count
from ..problem import Problem
from ..propagation.choices import choice_of
from ..propagation.wide import Widest
from ..result import Status
from ..search.budget import Budget
from ..sets.polynomial import PolynomialSet
from ..stepping.rough import Lost
from .havens import Havens, find_havens
from .marching import March, Orders, Place, first_place, march
from .places import Frame, Saved, usable
from .provers import Piece, Prover
from .spec import Spec

_PLACES, _MOST_DECISIONS = 16, 32
_BRIEFLY, _AT_LENGTH = Quick(march, partial(quick_options, True)), Quick(march)
_MANY, _VERY_MANY = 12, 32
"""After so many pieces it pays to compile with more care, and after so many to look for havens."""
_LOOSE_AT_FIRST = 64
"""The whole box is given up if its errors exceed their polynomials so many times. A piece may have
as much as its polynomials, and twice that each time that all its variables have been halved."""


class _Memory(NamedTuple):
    saved: Saved = ()
    decisions: tuple[tuple[int, int], ...] = ()


def can_resume(method: AbstractMethod, problem: Problem) -> bool:
    """A user's subclass may carry more than its set, and a domain is applied to finished boxes."""
    return type(method) in (TaylorModel, StiffTaylorModel) and problem.domain is None


class ResumingProver(Prover):
    """It computes in float64 where it can."""

    def __init__(
        self, method: AbstractMethod, problem: Problem, spec: Spec, budget: Budget
    ) -> None:
        self.widest = Widest.of(problem.asking(output=spec.entries))
        problem = self.widest.problem
        windows = spec.windows.astype(problem.t0.dtype)
        spec = replace(spec, entries=problem.query.output, windows=windows)
        super().__init__(method, problem.at_times(_stops(problem, spec)), spec, budget)
        with self.widest.precision():
            shapes = eqx.filter_eval_shape(first_place, method, self.problem, spec)
        self.blank: Place = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)
        self.kernel, self.havens, self.sought_havens = (
            _BRIEFLY,
            Havens.none(self.problem, spec),
            False,
        )

    def root(self) -> Piece:
        return super().root()._replace(memory=_Memory())

    def prepare(self) -> None:
        with self.widest.precision(), contextlib.suppress(Lost):
            if self.budget.used >= _MANY and self.kernel is _BRIEFLY:
                _AT_LENGTH.lower(*self._arguments(self.root()))()
                self.kernel = _AT_LENGTH
            if self.budget.used >= _VERY_MANY and not self.sought_havens:
                self.sought_havens = True
                for havens in find_havens(
                    self.problem, self.havens, self.blank.set, self._onward, self.budget
                ):
                    self.havens = havens

    def is_empty(self, piece: Piece) -> bool:
        with self.widest.precision():
            return super().is_empty(piece)

    def attempt(self, piece: Piece) -> tuple[Piece, list[Piece]]:
        saved = usable(
            () if piece.retries else piece.memory.saved, piece.box, self.spec, piece.lower < 0
        )
        start, frame = saved[-1] if saved else (None, None)
        found, lower = self._march(piece, start, frame)
        piece = piece._replace(lower=np.fmax(piece.lower, lower))
        if (piece.lower >= 0).all():
            return piece, []
        saved, decisions = saved + self._reached(piece, saved, found), piece.memory.decisions
        number, options = found.fork.tolist()
        # A wide box would take sequences of options that no run takes, so cuts come between.
        due = len(decisions) <= piece.depth or not self.shares(piece.box).any()
        if number >= 0 and len(decisions) < _MOST_DECISIONS and due:
            saved = self._before_map(saved, number)
            taken = [k for k in range(options.bit_length()) if options >> k & 1]
            memories = (_Memory(saved, (*decisions, (number, k))) for k in taken)
            share = piece.share / len(taken)
            return piece, [piece._replace(share=share, memory=x, cut=None) for x in memories]
        # A half may not be able to take the options of the whole, so it meets them again.
        saved = self._before_map(saved, min(decisions)[0]) if decisions else saved
        child = piece._replace(memory=_Memory(saved, decisions))
        # The whole box goes on longer than any piece would, so it is nothing to compare with.
        t = found.places.t[-1] if piece.depth else -np.inf
        reach = t, found.places.lower[-1][piece.lower < 0].min()
        return piece, self.children(child, np.nan_to_num(found.influence, posinf=0), reach)

    def _reached(self, piece: Piece, before: Saved, found: March) -> Saved:
        frame, since = Frame.of(piece.box, start_count(self.problem)), self.problem.t0
        if before:
            frame, since = before[-1][1].cut(piece.box), before[-1][0].t
        times = self.problem.times
        rows = np.flatnonzero((found.status == Status.OK) & (since < times) & (times < times[-1]))
        return tuple((jax.tree.map(lambda x, k=k: x[k], found.places), frame) for k in rows)

    def _before_map(self, saved: Saved, number: int) -> Saved:
        choice, t0 = choice_of(self.problem), self.problem.t0
        assert choice is not None
        return tuple(
            (place, frame)
            for place, frame in saved
            if (place.switches if choice[0] == "jump" else place.t - t0) <= number
        )

    def _onward(self, states: PolynomialSet, t: np.ndarray, switches: int) -> np.ndarray:
        """The margins of all runs from a set."""
        dtype = self.whole.dtype
        unseen, length = (self.spec.signs * np.inf).astype(dtype), (self.problem.t1 - t) / 64
        place = self.blank._replace(
            set=states, t=t, length=np.asarray(length, dtype),
            switches=np.asarray(switches, np.int32), lower=unseen, upper=unseen,
        )  # fmt: skip
        return self._march(self.root()._replace(depth=self.variables), place)[1]

    def _march(
        self, piece: Piece, start: Place | None = None, frame: Frame | None = None
    ) -> tuple[March, np.ndarray]:
        """Also the margins that it proves."""
        with self.widest.precision():
            found: March = self.budget.call(self.kernel, *self._arguments(piece, start, frame))
        ends = np.searchsorted(self.problem.times, self.spec.windows[:, 1])
        whole = (found.status[ends] == Status.OK) | (self.spec.signs < 0) | found.arrived
        lower = np.where(whole, found.places.lower[-1], -np.inf)
        return found, np.where(found.is_empty, np.inf, lower)

    def _arguments(
        self, piece: Piece, start: Place | None = None, frame: Frame | None = None
    ) -> tuple[PyTree, ...]:
        dtype, problem, lengths = self.whole.dtype, self.problem, np.diff(self.spec.windows)
        shares, ones = self.shares(piece.box), np.ones(self.variables, dtype)
        halvings, made = piece.depth / max(np.count_nonzero(shares), 1), piece.memory.decisions
        first, varies = not (piece.depth or made), self.whole.width[self.variables :].any()
        looseness = _LOOSE_AT_FIRST if first else 2 ** min(halvings, 64)
        decisions = np.array([*made, *[(-1, -1)] * (_MOST_DECISIONS - len(made))], np.int32)
        orders = Orders(
            piece.box, np.asarray(start is not None), start or self.blank,
            frame.part(piece.box, self.variables) if frame else between(-ones, ones),
            piece.lower < 0,
            # The whole box goes on after a failure, so that there is some bound to report.
            np.asarray(-np.inf if first else 0, dtype),
            np.asarray(np.inf if varies or not shares.any() else looseness, dtype),
            decisions, self.havens, sweeps=bool(lengths.any()) and not problem.discrete,
            instants=problem.discrete or not lengths.all(),
        )  # fmt: skip
        # What an input adds by varying falls only with the steps.
        pace = 2.0 ** -(piece.retries + np.clip(halvings - (0 if varies else 6), 0, 4) / 2)
        return self.method, problem.asking(pace=np.asarray(pace, dtype)), self.spec, orders


def _stops(problem: Problem, spec: Spec) -> np.ndarray:
    """The ends of the windows, and some times between. Where there are switches, a step ends at
    those anyway."""
    t0, t1, schedule = float(problem.t0), float(spec.windows.max()), problem.schedule
    times = np.linspace(t0, t1, _PLACES + 1)[1:-1]
    if schedule is not None and schedule.period is not None and t1 - t0 > 4 * schedule.period:
        times = t0 + np.floor((times - t0) / schedule.period) * schedule.period
    # A stop just before a window's end would take a switch from that.
    near = np.abs(times[:, None] - spec.windows.ravel()) < 1e-3 * (t1 - t0)
    times = np.where(near.any(1), t0, times).astype(problem.t0.dtype)
    return np.sort(np.append(times, spec.windows))
