"""`refine`: the reachable box to a tolerance, from outside and from inside."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose
from ..batch.kernel import solve_one
from ..integrator import Integrator
from ..interval import Interval, between
from ..methods.base import AbstractMethod
from ..methods.taylor_model import TaylorModel
from ..posing import DEFAULT_INTEGRATOR
from ..problem import Problem
from ..program.products import highest_precision
from ..result import Guarantee, Status, aligned, describe_guarantee, show_bounds
from ..search.ascent import Points, ascend, survey
from ..search.pieces import (
    Budget,
    OutOfTime,
    Piece,
    describe_stop,
    now,
    plain_weights,
    proving_method,
    relative,
    require_affordable_search,
    single_problem,
)
from ..systems.system import AbstractSystem
from .reach import checked_assumptions, gather

# The `2 n` sides of a box are kept as one vector, `[-lower, upper]`, so that outward is up.


@dataclass(frozen=True)
class Refinement:
    """Two boxes, between which lies the smallest box that holds the reachable set.

    Attributes:
        outer: holds every reachable state, as `guarantee` says.
        inner: spanned by simulated end states.
        points: those states, of shape `(2 n, n)`: row `i` attains `inner.lower[i]`, and row
            `n + i` attains `inner.upper[i]`.
        x0: the initial state of each of those simulations.
        p: the constant input of each.
        stopped: why it ended: "converged", "budget", "interrupted", "indivisible" if no piece
            can be cut further, or "failed" if a simulation did not reach `t1`.
        pieces: how many pieces were bounded.
    """

    outer: Interval
    inner: Interval
    points: Array
    x0: Array
    p: Array
    stopped: str
    pieces: int
    method: str
    guarantee: Guarantee
    assumptions: tuple[str, ...]

    @property
    def converged(self) -> bool:
        return self.stopped == "converged"

    def __repr__(self) -> str:
        lines = describe_guarantee(self.method, self.guarantee, self.assumptions)
        lines.append(describe_stop(self.stopped, self.pieces))
        names = ("outer lower", "inner lower", "inner upper", "outer upper", "gap")
        rows: dict[str, tuple[str, ...]] = {"": names}
        bounds = (self.outer.lower, self.inner.lower, self.inner.upper, self.outer.upper)
        for k, (a, b, c, d) in enumerate(np.stack(bounds, 1)[:20].tolist()):
            gap = f"{(d - a) / (c - b) - 1:.2%}" if c > b else "-"
            (a, d), (b, c) = show_bounds(a, d, 7), show_bounds(b, c, 7)
            rows[f"x[{k}]"] = a, b, c, d, gap
        return "\n".join(lines + aligned(rows) + ["..."] * (len(self.outer) > 20))


class _Bounds(NamedTuple):
    """What a method says about one piece."""

    sides: Any
    weights: Any = None
    """By side and axis: how much the axis matters to the side's looseness."""
    least_slopes: Any = None
    """By side and axis, per half-width: the slope nearest zero, or 0 if it may change sign."""


class _Open(NamedTuple):
    """A piece, with its bound on each side that it still answers for, and -inf on the others."""

    piece: Piece
    sides: np.ndarray
    bounds: _Bounds


def _side(problem: Problem, point: Array, label: Array) -> tuple[Array, Array]:
    end = problem.flow(point[: len(problem.x0)], point[len(problem.x0) :])
    return jnp.append(-end, end)[label], end


@eqx.filter_jit
@highest_precision()
def _bound(method: AbstractMethod, problem: Problem) -> _Bounds:
    if not isinstance(method, TaylorModel):
        box = solve_one(method, problem, False).box
        return _Bounds(jnp.append(-box.lower, box.upper))
    flow = method.flows(problem)[-1]
    pipe, space = flow.run(), flow.space
    proved = pipe.status[-1] == int(Status.OK)
    box, terms = choose(proved, pipe.boxes[-1], WHOLE), pipe.last.polynomial
    linear = terms[:, 1 : 1 + space.variables]
    bending = jnp.abs(terms) @ (space.exponents * (space.exponents.sum(1) > 1)[:, None]).astype(
        terms.dtype
    )
    least = jnp.where(
        proved, jnp.sign(linear) * jnp.maximum(jnp.abs(linear) - 1.01 * bending, 0), 0
    )
    # A side is loose through its polynomial's bends, and through the error picked up on the way.
    blame = pipe.influence / (pipe.influence.sum() + jnp.finfo(terms.dtype).tiny)
    weights = jnp.where(proved, bending / 8 + pipe.last.error(space)[:, None] * blame, blame)
    sides = jnp.append(-box.lower, box.upper)
    return _Bounds(sides, jnp.vstack([weights, weights]), jnp.vstack([-least, least]))


def _near_faces(item: _Open, side: int, level: float) -> Piece:
    """The part of a piece from which a side can exceed `level`.

    Where the polynomial's slope along an axis keeps its sign, the bound falls at least that
    fast away from one face, so only a slab along that face is left.
    """
    piece, slopes = item.piece, item.bounds.least_slopes
    if slopes is None:
        return piece
    slopes = np.pad(slopes[side], (0, len(piece.lower) - slopes.shape[1]))
    rounding = 8 * np.spacing(np.maximum(np.abs(piece.lower), np.abs(piece.upper)))
    with np.errstate(all="ignore"):
        part = 1.01 * (item.bounds.sides[side] - level) / (2 * np.abs(slopes))
        depth = part * (piece.upper - piece.lower + rounding) + rounding
        lower = np.where(slopes > 0, np.fmax(piece.upper - depth, piece.lower), piece.lower)
        upper = np.where(slopes < 0, np.fmin(piece.lower + depth, piece.upper), piece.upper)
    return Piece(lower.astype(piece.lower.dtype), upper.astype(piece.lower.dtype))


class _Search:
    """The state of a refinement. It is a sound bracket after every assignment."""

    def __init__(
        self, method: AbstractMethod, problem: Problem, rtol: float, budget: Budget
    ) -> None:
        self.method, self.problem, self.rtol, self.budget = method, problem, rtol, budget
        self.accurate = problem.with_error_control()
        self.labels = np.arange(2 * len(problem.x0))
        unknown = np.full(len(self.labels), np.inf, problem.x0.dtype)
        self.open = [_Open(Piece.whole(problem), unknown, _Bounds(unknown))]
        self.settled = -unknown
        self.best: Points | None = None

    @property
    def outer(self) -> np.ndarray:
        return np.max([self.settled, *(item.sides for item in self.open)], 0)

    @property
    def inner(self) -> np.ndarray:
        """A simulation errs a little, so it is never taken to be outside the outer box."""
        values = self.best.values if self.best else np.nan
        return np.minimum(values, self.outer)

    def allowed(self) -> np.ndarray:
        """For each side, how much wider than the inner box its state's outer one may be."""
        sides = self.inner.reshape(2, -1)
        width, size = sides.sum(0), np.abs(sides).max(0)
        # A state that ends near zero still has the rounding of what it was made from.
        whole = Piece.whole(self.problem)
        parts = self.slopes[: len(size)] @ np.maximum(-whole.lower, whole.upper)
        noise = np.finfo(width.dtype).eps ** 0.5 * np.maximum(size, parts / 100)
        noise += np.finfo(width.dtype).tiny ** 0.5
        return np.tile(np.where(width > noise, self.rtol * width, 2 * noise), 2)

    def unmet(self) -> np.ndarray:
        return ~(self.gaps() <= self.allowed())

    def gaps(self) -> np.ndarray:
        return np.tile((self.outer - self.inner).reshape(2, -1).sum(0), 2)

    def climb(self, starts: np.ndarray) -> None:
        found = ascend(_side, self.accurate, starts, self.labels, self.budget)
        self.best = self.best.improved_by(found) if self.best else found

    def run(self, seed: int) -> str:
        seen = survey(_side, self.accurate, self.labels, seed, self.budget)
        self.slopes = (
            np.abs(seen.slopes).reshape(-1, len(self.labels), seen.slopes.shape[1]).mean(0)
        )
        ends = seen.details
        self.climb(seen.points[np.nan_to_num(np.hstack([-ends, ends]), nan=-np.inf).argmax(0)])
        if np.isnan(ends).any():
            return "failed"
        self.replace(self.open, [item[:2] for item in self.open])
        while (unmet := self.unmet()).any():
            widths = np.tile(self.inner.reshape(2, -1).sum(0), 2)
            gap = np.max(self.gaps()[unmet] / np.maximum(widths, self.allowed())[unmet])
            self.budget.bar.set_postfix_str(f"gap {gap:.2%}")
            if not self.budget.parents:
                return "budget"
            if not self.split(unmet):
                return "indivisible"
        return "converged"

    def split(self, unmet: np.ndarray) -> bool:
        """Replace the pieces that stick out most by smaller ones. False if there are none."""
        inner, limit = self.inner, self.inner + self.allowed() / 2
        wanted = [(unmet & (item.sides > limit), item) for item in self.open]
        with np.errstate(divide="ignore", invalid="ignore"):
            wanted.sort(
                key=lambda w: -np.where(w[0], (w[1].sides - inner) / (limit - inner), 0).max()
            )
        parents, children, settled = [], [], self.settled
        for sides, item in wanted:
            if len(parents) == self.budget.parents or not sides.any():
                break
            # Sides that are close enough are settled, and the children do not answer for them.
            sides = item.sides > limit
            if found := self.children(item, sides, inner):
                parents.append(item)
                children += found
                settled = np.maximum(settled, np.where(sides, inner, item.sides))
        if parents:
            self.settled = settled
            self.replace(parents, children)
            tops = np.argmax([item.sides for item in self.open], 0)
            self.climb(np.stack([self.open[k].piece.center for k in tops]))
        return bool(parents)

    def children(
        self, item: _Open, sides: np.ndarray, inner: np.ndarray
    ) -> list[tuple[Piece, Any]]:
        def answering(which: np.ndarray) -> np.ndarray:
            return np.where(which, item.sides, -np.inf)

        def is_small(piece: Piece) -> bool:
            return bool(
                np.prod(piece.share_of(item.piece), where=item.piece.upper > item.piece.lower) < 0.3
            )

        parts = {k: _near_faces(item, k, float(inner[k])) for k in self.labels[sides]}
        if len(parts) <= 2 and all(map(is_small, parts.values())):
            return [(part, answering(self.labels == k)) for k, part in parts.items()]
        lowers, uppers = zip(*((part.lower, part.upper) for part in parts.values()), strict=True)
        hull, weights = Piece(np.min(lowers, 0), np.max(uppers, 0)), item.bounds.weights
        if weights is None:
            weights = plain_weights(hull, self.problem, self.slopes[sides])
        else:
            weights = (
                relative(weights[sides]).sum(0) * hull.share_of(item.piece)[: weights.shape[1]]
            )
        return [(half, answering(sides)) for half in hull.halves(self.problem, weights)]

    def replace(self, parents: list[_Open], children: list[Any]) -> None:
        pieces = [piece for piece, _ in children]
        found = self.budget.spend(
            lambda piece: self.budget.call(_bound, self.method, piece.within(self.problem)), pieces
        )
        # A child's bound is never worse than its parent's, so the box never widens.
        new = [
            _Open(piece, np.fmin(b.sides, old), b) if b else _Open(piece, old, _Bounds(old))
            for (piece, old), b in zip(children, found, strict=True)
        ]
        gone = set(map(id, parents))
        self.open = [item for item in self.open if id(item) not in gone] + new


def refine(
    system: AbstractSystem,
    x0: Any,
    p: Any = None,
    *,
    t0: Any = 0,
    t1: Any = None,
    rtol: float = 0.05,
    args: tuple[Any, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    max_pieces: int = 1000,
    max_seconds: float | None = None,
    seed: int = 0,
    check: bool = True,
    progress: bool = True,
) -> Refinement:
    """Bracket the reachable box at `t1` until each outer width is within `rtol` of the inner.

    The inner box comes from simulations that gradient ascent pushes outward. For the outer
    one, the box of initial states and constant inputs is split where that narrows the gap,
    and what cannot hold an extreme is dropped. When the budget ends, or on Ctrl-C, it
    returns the bracket so far, and `stopped` says so.

    Args:
        system: as for `reach`, and so are `x0`, which is one box, `p`, `t0`, `t1`, `args`,
            `integrator` and `check`.
        rtol: the gap to reach, as a part of each state's inner width. The simulations hold the
            input constant, so where varying it reaches further, some gap remains.
        method: a guaranteed method for the pieces: by default, with constant inputs,
            `TaylorModel` on a small smooth system, or else `Zonotope` on a closed loop or a
            network; otherwise what `reach` would use.
        max_pieces: the most pieces to bound.
        max_seconds: the time, from the call on, after which it returns what it has. Only a
            compilation in progress is waited for.
        seed: for the points from which the ascent starts.
        progress: whether to show a progress bar.
    """
    if not rtol >= 0:
        raise ValueError(f"rtol must not be negative, but it is {rtol}. For 5%, pass 0.05.")
    started = now()
    source = gather(system, x0, p, t0, t1, args, integrator)
    problem, chosen = single_problem("refine", source), proving_method(method, source)
    require_affordable_search("refine", problem, 2 * len(problem.x0))
    assumptions = checked_assumptions(chosen, source, check)
    search = _Search(chosen, problem, rtol, Budget(max_pieces, max_seconds, progress, started))
    try:
        with search.budget.bar:
            stopped = search.run(seed)
    except OutOfTime:
        stopped = "converged" if search.best and not search.unmet().any() else "budget"
    except KeyboardInterrupt:
        stopped = "interrupted"

    def box(sides: np.ndarray) -> Interval:
        return between(jnp.asarray(-sides[:n]), jnp.asarray(sides[n:]))

    n, best = len(problem.x0), search.best
    missing = np.full((2 * n, n + len(problem.p)), np.nan, problem.x0.dtype)
    points, ends = map(
        jnp.asarray, (best.points, best.details) if best else (missing, missing[:, :n])
    )
    return Refinement(
        box(search.outer), box(search.inner), ends, points[:, :n], points[:, n:],
        stopped, search.budget.used, chosen.name, chosen.guarantee, assumptions,
    )  # fmt: skip
