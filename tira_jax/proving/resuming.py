"""The prover for a Taylor model, which cuts a set where it stands.

A piece remembers where its forebears were at some times. It goes on from the last of those places
at which the error was still small beside its own size. As pieces shrink, that is ever earlier.
"""

from __future__ import annotations

import bisect
import contextlib
import os
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..compiling import Quick, quick_options
from ..interval import Interval, between
from ..methods.base import AbstractMethod
from ..methods.taylor_model import TaylorModel
from ..pieces import start_count
from ..problem import Problem
from ..propagation.wide import Widest
from ..result import Status
from ..search.ascent import sample
from ..search.budget import Budget
from ..search.simulator import LANES, Simulator
from ..stepping.rough import Lost
from . import havens
from .marching import March, Orders, Place, choice_of, first_place, march
from .provers import Piece, Prover
from .spec import Spec

_PLACES = 16
_SMALL = float(os.environ.get("SMALL", 0.02))
"""The error that a piece may inherit, as a part of its polynomial's extent."""
_LOOSE = float(os.environ.get("LOOSE", 1))
"""A piece is given up if its errors exceed their polynomials so many times. That doubles each time
that all its variables have been halved, so no proof is missed for it."""
_MOST_DECISIONS = 32
_BRIEFLY, _AT_LENGTH = Quick(march, partial(quick_options, True)), Quick(march)
_MANY, _VERY_MANY = 12, 32
"""After so many pieces it pays to compile with more care, and after so many to look for havens."""


class _Saved(NamedTuple):
    """A place, and the box that its variables span: `center + radius * z`, but for `doubt`."""

    place: Place
    center: np.ndarray
    radius: np.ndarray
    doubt: np.ndarray
    inputs: Interval


class _Memory(NamedTuple):
    saved: tuple[_Saved, ...] = ()
    decisions: tuple[tuple[int, int], ...] = ()


def can_resume(method: AbstractMethod, problem: Problem) -> bool:
    """Any subclass may carry more than its set, and a domain is applied to finished boxes."""
    return type(method) is TaylorModel and problem.domain is None


class ResumingProver(Prover):
    def __init__(
        self, method: AbstractMethod, problem: Problem, spec: Spec, budget: Budget
    ) -> None:
        self.widest = Widest.of(problem.asking(output=spec.entries))
        problem = self.widest.problem
        spec = replace(
            spec, entries=problem.query.output, windows=spec.windows.astype(problem.t0.dtype)
        )
        super().__init__(method, problem.at_times(_stops(problem, spec)), spec, budget)
        self.starts, self.varies = (
            start_count(problem),
            bool(self.whole.width[self.variables :].any()),
        )
        with self.widest.precision():
            shapes = eqx.filter_eval_shape(first_place, method, self.problem, spec)
        self.kernel, self.sought_havens = _BRIEFLY, False
        self.havens = havens.Havens.none(
            self.problem.times, len(problem.x0), len(spec), self.whole.dtype
        )
        self.blank = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)

    def root(self) -> Piece:
        return super().root()._replace(memory=_Memory())

    def prepare(self) -> None:
        used = self.budget.used
        if used >= _MANY and self.kernel is _BRIEFLY:
            with self.widest.precision():
                _AT_LENGTH.lower(*self._arguments(self.root(), None))()
            self.kernel = _AT_LENGTH
        if used >= _VERY_MANY and not self.sought_havens:
            self.sought_havens = True
            with contextlib.suppress(Lost):
                self._find_havens()

    def is_empty(self, piece: Piece) -> bool:
        with self.widest.precision():
            return super().is_empty(piece)

    def attempt(self, piece: Piece) -> tuple[Piece, list[Piece]]:
        saved = self._usable(piece)
        found, lower = self._march(self._arguments(piece, saved[-1] if saved else None))
        piece, places = piece._replace(lower=np.fmax(piece.lower, lower)), found.places
        if os.environ.get("LOG"):
            print(
                piece.depth,
                np.log2(1 / np.maximum(self.shares(piece.box), 1e-9)).round(),
                saved[-1].place.t if saved else 0,
                places.t[-1],
                found.status[-1],
                places.lower[-1],
                (found.influence / found.influence.max()).round(2),
            )
        if (piece.lower >= 0).all():
            return piece, []
        memory = piece.memory._replace(saved=saved + self._to_save(piece, saved, found))
        child, (number, options) = piece._replace(memory=memory), found.fork.tolist()
        if number >= 0 and len(memory.decisions) < _MOST_DECISIONS:
            # A wide box would take sequences of options that no run takes, so cuts come between.
            if len(memory.decisions) <= piece.depth or not self.shares(piece.box).any():
                return piece, self._branches(child, number, options)
        return piece, self.children(child, self._weights(piece, found))

    def _march(self, arguments: tuple[PyTree, ...]) -> tuple[March, np.ndarray]:
        """Also the margins that it proves."""
        with self.widest.precision():
            found: March = self.budget.call(self.kernel, *arguments)
        ends = np.searchsorted(self.problem.times, self.spec.windows[:, 1])
        whole = (found.status[ends] == Status.OK) | (self.spec.signs < 0) | found.arrived
        return found, np.where(
            found.is_empty, np.inf, np.where(whole, found.places.lower[-1], -np.inf)
        )

    def _find_havens(self) -> None:
        """At the earliest time that has one, and in the same shape at the later ones."""
        problem, n = self.problem, len(self.problem.x0)
        if not Simulator.suits(problem) or self.starts < n or self.blank.set.region is not None:
            return
        times, schedule = problem.times, problem.schedule
        if schedule is not None and schedule.period is None:
            return
        with self.widest.precision():
            states = Simulator(problem, self.budget).states(sample(self.whole, LANES, 0), times)
        switches = np.zeros(len(times))
        usable = np.append(np.diff(times) > 0, False) & (times > problem.t0)
        if schedule is not None:
            # A control is known from the state only at a sample, which is then taken again.
            switches = np.round((times - problem.t0) / schedule.period)
            usable &= problem.t0 + switches * schedule.period == times

        def holds(k: int, center: np.ndarray, axes: np.ndarray) -> bool:
            center, axes = center.astype(self.whole.dtype), axes.astype(self.whole.dtype)
            if (start := havens.as_set(center, axes, self.blank.set)) is None:
                return False
            unseen = (self.spec.signs * np.inf).astype(center.dtype)
            length = np.asarray((times[-1] - times[k]) / 64, center.dtype)
            place = Place(
                start,
                np.asarray(times[k]),
                length,
                np.asarray(switches[k], np.int32),
                unseen,
                unseen,
                0 * center,
            )
            *others, orders = self._arguments(self.root()._replace(depth=4), None)
            lower = self._march((*others, replace(orders, resumes=np.asarray(True), start=place)))[
                1
            ]
            if good := bool((lower >= 0).all()):
                self.havens = self.havens.including(k, center, axes, lower)
            if os.environ.get("LOG"):
                print("haven", times[k], good)
            return good

        if (problem.discrete and schedule is not None) or (schedule and not problem.closed_loop):
            return
        rows = np.flatnonzero(usable).tolist()
        first = bisect.bisect_left(rows, True, key=lambda k: holds(k, *havens.around(states[k])))
        for k in rows[first + 1 :][::-1]:
            holds(k, havens.around(states[k])[0], self.havens.axes[rows[first]])

    def _weights(self, piece: Piece, found: March) -> np.ndarray:
        return np.nan_to_num(found.influence, posinf=0)

    def _branches(self, piece: Piece, number: int, options: int) -> list[Piece]:
        choice = choice_of(self.problem)
        assert choice is not None

        def maps_behind(place: Place) -> int:
            return place.switches if choice[0] == "jump" else place.t - self.problem.t0

        saved = tuple(x for x in piece.memory.saved if maps_behind(x.place) <= number)
        taken = [k for k in range(options.bit_length()) if options >> k & 1]
        piece = piece._replace(share=piece.share / len(taken))
        return [
            piece._replace(memory=_Memory(saved, (*piece.memory.decisions, (number, k))))
            for k in taken
        ]

    def _part(self, piece: Piece, saved: _Saved) -> Interval:
        """The variables of a saved set that hold all of a piece."""
        box, radius = piece.box[: self.variables], np.where(saved.radius > 0, saved.radius, 1)
        lower = np.where(saved.radius > 0, (box.lower - saved.center - saved.doubt) / radius, -1)
        upper = np.where(saved.radius > 0, (box.upper - saved.center + saved.doubt) / radius, 1)
        # The inputs' variables stay as they are, since `f` reads those from its own box.
        own = np.arange(self.variables) < self.starts
        ends = np.where(own, np.clip([lower, upper], -1, 1), [[-1], [1]])
        return between(*ends.astype(self.whole.dtype))

    def _usable(self, piece: Piece) -> tuple[_Saved, ...]:
        """The saved places up to the last that suits the piece."""
        n, needed, inputs = len(self.problem.x0), piece.lower < 0, piece.box[self.starts :]
        for count, saved in enumerate(() if piece.retries else piece.memory.saved):
            place, part = saved.place, self._part(piece, saved)
            sizes = np.abs(place.set.polynomial[:n])
            extent = sizes[:, 1 : 1 + self.variables] @ (part.width / 2)
            errors = np.abs(place.set.generators[:n]).sum(1)
            small = (
                errors <= _SMALL * extent + np.finfo(sizes.dtype).eps ** 0.75 * sizes[:, 0].max()
            )
            # What was unclear before that time would stay so.
            clear = np.where(self.spec.signs > 0, place.lower >= 0, place.upper < 0) | ~needed
            same = (inputs.lower == saved.inputs.lower) & (inputs.upper == saved.inputs.upper)
            exact = (saved.doubt <= piece.box.width[: self.variables] / 64) | (saved.radius == 0)
            if not (small.all() and clear.all() and same.all() and exact.all()):
                return piece.memory.saved[:count]
        return () if piece.retries else piece.memory.saved

    def _to_save(
        self, piece: Piece, before: tuple[_Saved, ...], found: March
    ) -> tuple[_Saved, ...]:
        box, eps = piece.box[: self.variables], np.finfo(self.whole.dtype).eps
        center, radius = box.lower / 2 + box.upper / 2, box.upper / 2 - box.lower / 2
        doubt = 16 * eps * (np.abs(center) + radius) + 16 * np.finfo(self.whole.dtype).tiny
        if before:
            last, part = before[-1], self._part(piece, before[-1])
            center = last.center + last.radius * (part.lower / 2 + part.upper / 2)
            radius = last.radius * (part.upper / 2 - part.lower / 2)
            doubt = last.doubt + 16 * eps * (np.abs(last.center) + last.radius)
        since = before[-1].place.t if before else self.problem.t0
        rows = np.flatnonzero((found.status == Status.OK) & (self.problem.times > since))
        places = (
            jax.tree.map(lambda x, k=k: x[k], found.places)
            for k in rows
            if k < len(found.status) - 1
        )
        return tuple(_Saved(x, center, radius, doubt, piece.box[self.starts :]) for x in places)

    def _arguments(self, piece: Piece, saved: _Saved | None) -> tuple[PyTree, ...]:
        dtype, spec, problem = self.whole.dtype, self.spec, self.problem
        shares, ones = self.shares(piece.box), np.ones(self.variables, dtype)
        halvings = piece.depth / max(np.count_nonzero(shares), 1)
        first, endless = (
            not (piece.depth or piece.memory.decisions),
            self.varies or not shares.any(),
        )
        decisions = np.full((_MOST_DECISIONS, 2), -1, np.int32)
        decisions[: len(piece.memory.decisions)] = np.reshape(piece.memory.decisions, (-1, 2))
        lengths = np.diff(spec.windows)
        orders = Orders(
            piece.box, np.asarray(saved is not None), saved.place if saved else self.blank,
            self._part(piece, saved) if saved else between(-ones, ones), piece.lower < 0,
            # The whole box goes on after a failure, so that there is some bound to report.
            np.asarray(-np.inf if first else 0, dtype),
            np.asarray(np.inf if endless else _LOOSE * (64 if first else 2 ** min(halvings, 64)), dtype),
            decisions, self.havens, sweeps=bool(lengths.any()) and not problem.discrete,
            instants=problem.discrete or not lengths.all(),
        )  # fmt: skip
        # What an input adds by varying falls only with the steps.
        pace = 2.0 ** -(piece.retries + np.clip(halvings - (0 if self.varies else 6), 0, 4) / 2)
        return self.method, problem.asking(pace=np.asarray(pace, dtype)), spec, orders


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
