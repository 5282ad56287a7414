"""What the default knows of each box as it works, and the `Result` made of that. All in NumPy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..batch.kernel import Boxes, Rows, as_boxes
from ..batch.source import Source
from ..interval import Interval, between
from ..problem import Problem
from ..propagation.wide import narrowed, narrowed_set
from ..result import Guarantee, Result, Status
from ..sets.polynomial import PolynomialSet
from ..stepping.rough import Lost


@dataclass
class Answer:
    """The best that is known of one box, at each of its problem's times.

    Attributes:
        names: of the methods that narrowed it.
        lost: why the simulations could not be finished, if they could not.
        is_stuck: whether a proof on a small piece failed about where that on the whole set did.
    """

    boxes: Interval
    status: Any
    names: tuple[str, ...] = ()
    guarantee: Guarantee = Guarantee.VALIDATED
    assumptions: tuple[str, ...] = ()
    set: PolynomialSet | None = None
    proved_until: float = -np.inf
    looseness: float | None = np.nan
    lost: Lost | None = None
    is_stuck: bool = False
    note: str | None = None
    modes: Interval | None = None

    @staticmethod
    def unknown(problem: Problem) -> Answer:
        output = problem.query.output
        shape = len(problem.times), len(problem.x0) if output is None else output.size
        whole = between(*(np.full(shape, end, problem.x0.dtype) for end in (-np.inf, np.inf)))
        return Answer(whole, np.full(shape[0], Status.NOT_APPLICABLE, np.int8))

    @property
    def ok(self) -> bool:
        return not self.status.any()

    @property
    def is_invalid(self) -> bool:
        return bool((self.status == Status.INVALID_INPUT).any())

    @property
    def escapes(self) -> bool:
        """Whether a simulation did."""
        return self.lost is not None and self.lost.broke

    def include(self, name: str, rows: Rows) -> None:
        """Meet the boxes with another method's. A failure that names a cause replaces another."""
        lower = np.fmax(self.boxes.lower, rows.boxes.lower)
        upper = np.fmin(self.boxes.upper, rows.boxes.upper)
        if (lower > self.boxes.lower).any() or (upper < self.boxes.upper).any():
            self.names += (name,)
        self.boxes = between(np.minimum(lower, upper), np.maximum(lower, upper))
        vague = np.isin(self.status, [Status.DIVERGED, Status.NOT_APPLICABLE])
        failure = np.where(vague & (rows.status != Status.NOT_APPLICABLE), rows.status, self.status)
        bounded = np.isfinite(upper - lower).all(1)
        self.status = np.where(bounded, Status.OK, failure).astype(np.int8)
        finite = all(np.isfinite(part).all() for part in jax.tree.leaves(rows.set))
        if rows.set is not None and finite and not rows.status.any():
            self.set = rows.set

    def round_for(self, problem: Problem) -> None:
        """Outward to the problem's dtype, but not out of its domain."""
        self.boxes = narrowed(self.boxes, problem.x0.dtype)
        self.set = self.set and narrowed_set(self.set, problem.x0.dtype)
        if problem.domain is not None and problem.query.output is None:
            ends = problem.domain.lower, problem.domain.upper
            self.boxes = jax.tree.map(
                lambda x: np.where(np.isfinite(x), np.clip(x, *ends), x), self.boxes
            )

    def advice(self, status: Status) -> str | None:
        if status not in (Status.DIVERGED, Status.MAX_STEPS) or self.modes:
            return None
        if self.escapes:
            return (
                "A simulation from the initial box escapes too, or meets a point where f is "
                "undefined, so there is no finite box. End before that time, or check f and x0."
            )
        return (
            "No method kept the bounds finite within the default's budget. Any t1 before that time "
            "gives a box. To get further, start from a smaller box."
        )

    def arrays(self, problem: Problem) -> Boxes:
        good = (self.status == Status.OK)[:, None]
        lower, upper = self.boxes.lower, self.boxes.upper
        boxes = between(np.where(good, lower, -np.inf), np.where(good, upper, np.inf))
        start, end = (float(t) + problem.origin for t in (problem.t0, problem.t1))
        proved = self.ok and self.guarantee is Guarantee.VALIDATED
        until: Any = np.asarray(end if proved else max(self.proved_until, start), problem.t0.dtype)
        states = self.set if self.ok else None
        return as_boxes(
            problem, Rows(boxes, self.status, {"proved_until": until}, states, None, self.modes)
        )


def as_result(source: Source, answers: Sequence[Answer]) -> Result:
    problem, layout = source.problem, source.result_layout

    def arrays(answer: Answer) -> tuple[Boxes, np.ndarray]:
        found = answer.arrays(problem)
        found = found._replace(set=None) if source.shape else found
        return found, np.asarray(answer.looseness or 1, problem.x0.dtype)

    def stacked(*parts: np.ndarray) -> np.ndarray:
        return np.reshape(parts, source.shape + np.shape(parts[0]))

    found, looseness = jax.device_put(jax.tree.map(stacked, *map(arrays, answers)))
    names = list(dict.fromkeys(name for answer in answers for name in answer.names))
    return Result(
        box=layout.unpack(found.box),
        boxes=layout.unpack(found.boxes),
        status=found.status,
        method=f"Intersection({', '.join(names)})" if names[1:] else [*names, "The default"][0],
        guarantee=max((answer.guarantee for answer in answers), key=list(Guarantee).index),
        assumptions=tuple(dict.fromkeys(x for answer in answers for x in answer.assumptions)),
        details=found.details,
        carried=found.set,
        layout=layout,
        looseness=None if any(answer.looseness is None for answer in answers) else looseness,
        by_mode=found.modes,
        mode_names=source.mode_names,
        notes=tuple(dict.fromkeys(answer.note for answer in answers if answer.note and answer.ok)),
    )
