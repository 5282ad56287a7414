"""Sensitivity bounds by sampling and falsification, and falsification of the user's own."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from ..checks import checked_key, is_traced
from ..compiling import Quick
from ..integrator import DEFAULT_INTEGRATOR, Integrator
from ..interval import Interval, between
from ..layout import Layouts
from ..limits import Cost, require
from ..posing import pose
from ..problem import Problem
from ..progress import Notice
from ..result import ADVICE, Guarantee, ReachError, Status, first_failure
from ..settings import usual_promotion
from ..sizes import Size, require_few_steps
from ..systems.jacobian import side_by_side
from ..systems.system import AbstractSystem, interval_pair
from .base import AbstractSensitivity, GivenSensitivity, SensitivityBounds
from .search import Findings, Search, point_at


def _widened(bounds: Interval, found: Findings) -> Interval:
    return bounds.hull(between(jnp.nanmin(found.slopes, 0), jnp.nanmax(found.slopes, 0)))


class FalsifiedSensitivity(AbstractSensitivity):
    """Take the hull of sampled sensitivities, then search for points that escape it.

    Each round draws new samples, inside the box and on its faces and corners, and pushes
    the entries nearest their bounds outward by projected gradient ascent. Where there is no
    useful gradient, as with `min` in `f`, the ascent searches at random. Rounds repeat
    until one finds no escape or they run out, and `result.details["converged"]` says which.

    The guarantee is `EMPIRICAL`. Derivatives of the result treat the bounds as constants.

    Args:
        key: a JAX random key.
        optimiser: any optax optimiser; `adam(0.1)` by default. It works on the box scaled
            to the unit cube, with gradients scaled to a largest entry of 1.
        samples: the points drawn in each round.
        starts: the ascents in each round, which run at once.
        steps: the steps of each ascent.
        rounds: the most rounds.
        tolerance: the least escape that counts, as a part of the width of the state.

    Reference: Meyer, Devonport and Arcak, HSCC 2019, section 3.3.
    """

    key: Array
    search: Search
    guarantee: ClassVar[Guarantee] = Guarantee.EMPIRICAL
    cost_advice = "It keeps dense matrices. Pass fewer samples, starts, steps or ts"

    def __init__(
        self,
        *,
        key: Array | int,
        optimiser: optax.GradientTransformation | None = None,
        samples: int = 32,
        starts: int = 16,
        steps: int = 12,
        rounds: int = 8,
        tolerance: float = 1e-3,
    ) -> None:
        self.key = checked_key(key)
        self.search = Search(optimiser, samples, starts, steps, rounds, tolerance)

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        # It may settle in its second round.
        return self.search.cost(size).repeated(min(self.search.rounds, 2))

    def bounds(self, problem: Problem) -> SensitivityBounds:
        search, problem = self.search, self.search.prepared(problem)

        def round_(state: PyTree) -> PyTree:
            old, status, _, count = state
            found = search.round(
                problem, partial(_widened, old), jax.random.fold_in(self.key, count)
            )
            # The first round has nothing to escape from, so it never ends the search.
            settled = (search.escape(problem, found.slopes, old).max() <= search.tolerance) & (
                count > 0
            )
            status = first_failure(status, found.status.max())
            return _widened(old, found), status, settled, count + 1

        def going(state: PyTree) -> Array:
            _, status, settled, count = state
            return ~settled & (count < search.rounds) & (status == int(Status.OK))

        nothing = jnp.full((len(problem.x0), len(problem.box)), jnp.nan, problem.x0.dtype)
        start = (between(nothing, nothing), jnp.int8(0), jnp.array(False), jnp.int32(0))
        bounds, status, settled, count = lax.while_loop(going, round_, start)
        return SensitivityBounds(bounds, status, {"converged": settled, "rounds": count})


class Falsification(eqx.Module):
    """The point that came nearest to breaking some sensitivity bounds, or broke them most.

    Attributes:
        found: whether the bounds are broken there, by more than the tolerance.
        x0: its initial state.
        p: its input.
        sx: the derivative of the final state by the initial one there.
        sp: the derivative by the input.
        entry: the row and the column, in `[sx sp]`, of the entry concerned.
        violation: how far that entry is outside its bounds; negative if it is inside.
    """

    found: Array
    x0: PyTree[Array]
    p: PyTree[Array]
    sx: Array
    sp: Array
    entry: Array
    violation: Array
    layouts: Layouts = eqx.field(static=True, default=Layouts())

    def __repr__(self) -> str:
        if is_traced(self):
            return "Falsification(traced)"
        (row, column), n, (states, inputs) = self.entry.tolist(), len(self.sx), self.layouts
        symbol, layout, k = ("Sx", states, column) if column < n else ("Sp", inputs, column - n)
        entry = [
            names.name(i) if names.leaves else str(i) for names, i in ((states, row), (layout, k))
        ]
        x0, p = (
            names.show(v) if names.leaves else v
            for names, v in ((states, self.x0), (inputs, self.p))
        )
        value = (self.sx if column < n else self.sp)[row, k]
        place = f"{symbol}[{', '.join(entry)}] = {value:.6g} at x0 = {x0}, p = {p}"
        if self.found:
            return f"The bounds are broken, by {self.violation:.3g}: {place}."
        return f"No point was found to break the bounds, which proves nothing. Nearest: {place}."


@usual_promotion()
def falsify(
    system: AbstractSystem,
    x0: PyTree,
    p: PyTree,
    bounds: GivenSensitivity | tuple[Interval, Interval | None],
    *,
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    key: Array | int,
    args: tuple[PyTree, ...] = (),
    integrator: Integrator = DEFAULT_INTEGRATOR,
    **options: Any,
) -> Falsification:
    """Search the boxes for a point whose sensitivities at `t1` break `bounds`.

    `bounds` is a pair of `Interval`s `(sx, sp)`, or a `GivenSensitivity`. `options` are those
    of `FalsifiedSensitivity`. The search ends with the first round that finds such a point.
    """
    problem, batch, layouts = pose(system, x0, p, t0, t1, args, integrator)
    if batch:
        raise ValueError(f"falsify takes one box, not a batch of shape {batch}. Use jax.vmap.")
    if problem.initial is not None:
        raise TypeError("falsify searches a box, as sensitivity bounds hold on one. Pass x0.box.")
    pair = (bounds.sx, bounds.sp) if isinstance(bounds, GivenSensitivity) else interval_pair(bounds)
    slopes = side_by_side(pair, len(problem.x0), len(problem.p), problem.x0.dtype, "S")
    source = FalsifiedSensitivity(key=key, **options)
    require_few_steps(problem)
    # If the bounds hold, every round runs.
    cost = source.search.cost(Size.of(problem)).repeated(source.search.rounds)
    require(cost, "falsify", "Pass fewer samples, starts, steps or rounds")
    with Notice("compiling and running the search"):
        result, status = _falsify(source, problem, slopes)
    if not is_traced(status) and not result.found and (worst := Status(int(status))):
        raise ReachError(f"Some sensitivities could not be computed: {worst.name}. {ADVICE[worst]}")
    x0, p = layouts.x.unpack(result.x0), layouts.p.unpack(result.p)
    return replace(result, x0=x0, p=p, layouts=layouts)


@Quick
def _falsify(
    source: FalsifiedSensitivity, problem: Problem, bounds: Interval
) -> tuple[Falsification, Array]:
    search, n = source.search, len(problem.x0)
    problem, bounds = search.prepared(problem), lax.stop_gradient(bounds)

    def round_(state: PyTree) -> PyTree:
        best, most, status, count = state
        found = search.round(problem, lambda _: bounds, jax.random.fold_in(source.key, count))
        escape = search.escape(problem, found.slopes, bounds)
        k, _, row, column = jnp.unravel_index(escape.argmax(), escape.shape)
        new = (found.fractions[k], found.slopes[k], jnp.stack([row, column]).astype("int32"))
        better = (escape.max() > most) | (count == 0)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), new, best)
        status = jnp.maximum(status, found.status.max())
        return best, jnp.maximum(escape.max(), most), status, count + 1

    dtype = problem.x0.dtype
    nothing = (
        jnp.zeros(bounds.shape[1], dtype),
        jnp.zeros(bounds.shape, dtype),
        jnp.zeros(2, "int32"),
    )
    (fractions, slopes, entry), most, status, _ = lax.while_loop(
        lambda state: (state[1] <= search.tolerance) & (state[3] < search.rounds),
        round_,
        (nothing, jnp.array(-jnp.inf, dtype), jnp.int8(0), jnp.int32(0)),
    )
    point = point_at(problem.box, fractions)
    violation = jnp.maximum(slopes - bounds.upper, bounds.lower - slopes)[entry[0], entry[1]]
    parts = (point[:n], point[n:], slopes[:, :n], slopes[:, n:])
    return Falsification(most > search.tolerance, *parts, entry, violation), status
