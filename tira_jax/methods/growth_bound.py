"""Contraction and growth bounds: one trajectory, and a radius around it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arithmetic.interval.bounds import magnitude
from ..arithmetic.interval.directed import covering_radius, moved
from ..boxes.contraction import Blocks, block_norms, blockwise, componentwise
from ..boxes.corners import absorbing_product
from ..boxes.costs import slope_cost
from ..boxes.rates import has_sparse_slopes
from ..boxes.spread import sparse_spread
from ..checks import Numbers, is_traced
from ..fields.dynamics import each_lane
from ..fields.gauges import Ball
from ..interval import Interval, as_interval, between, lift
from ..limits import Cost
from ..problem import Problem
from ..program.reading.frozen import Frozen, freeze
from ..propagation.outcome import Outcome, integrated_bounds
from ..requirements.claims import (
    Claims,
    SimulatedRun,
    UsesJacobianBounds,
    slopes_along,
)
from ..requirements.conditions import UNBOUNDED_SLOPES, require_continuous
from ..result import Status
from ..sizes import OPERATION, Size
from ..stepping.simulation import trajectories, trajectory_boxes
from ..stepping.solving import solve
from .base import AbstractMethod, AbstractSolvingMethod

Growth = Callable[[Array, Array, Array], Numbers]


class GrowthBound(UsesJacobianBounds, AbstractSolvingMethod):
    """Follow the centre of the box, with a radius that obeys `r' = C r + e`.

    `C` bounds how fast neighbouring trajectories part, and `e` how far the input can push
    them. What is not given is computed from Jacobian bounds on the box as it moves.

    Args:
        contraction: `C`, valid at the centre of the input box. A matrix is at least `Jx` on
            its diagonal and at least `|Jx|` off it. A number bounds the logarithmic norm of
            `Jx`. With `blocks`, a matrix bounds the logarithmic norms of the diagonal blocks
            and the norms of the others.
        norm: 1, 2 or `inf`: keep one radius in this norm, for all states or for each block.
            The box is then the one around that ball.
        blocks: a partition of the states, as lists of indices. The norm is 2 unless given.
        input_effect: `e`, a vector at least `|f(t, x, p) - f(t, x, centre of p)|`.
        growth: a function `(t - t0, radius of x0, radius of p)` that gives the radius itself.
            Like `f`, it is traced at every call.

    Requires: continuous time and finite Jacobian bounds. Inputs may vary in time.

    Guarantee: `NUMERICAL`.

    Reference: Meyer, Devonport and Arcak, HSCC 2019, section 3.1.
    """

    contraction: Array | None
    input_effect: Array | None
    growth: Growth | None
    norm: float | None = eqx.field(static=True)
    blocks: Blocks | None = eqx.field(static=True)

    cost_advice = (
        "A norm, blocks and given bounds need dense matrices, and each pair of blocks is traced "
        "apart. Leave them out"
    )

    def __init__(
        self,
        contraction: Numbers | None = None,
        *,
        norm: float | None = None,
        blocks: Sequence[Sequence[int]] | None = None,
        input_effect: Numbers | None = None,
        growth: Growth | None = None,
    ) -> None:
        if callable(contraction) or not (growth is None or callable(growth)):
            raise TypeError("contraction is a number or a matrix, and growth= is a function.")
        if growth is not None and any(
            v is not None for v in (contraction, norm, blocks, input_effect)
        ):
            raise ValueError("A growth function gives the whole radius. Pass it alone.")
        if norm not in (None, 1, 2, np.inf, "inf"):
            raise ValueError(f"norm must be 1, 2 or inf, but it is {norm!r}.")
        self.contraction = _numbers(contraction, "contraction")
        self.input_effect = _numbers(input_effect, "input_effect")
        self.growth = growth
        self.blocks = None if blocks is None else tuple(tuple(map(int, block)) for block in blocks)
        self.norm = (None if blocks is None else 2) if norm is None else float(norm)
        if self.contraction is not None and not self.contraction.ndim and self.norm is None:
            raise ValueError(
                "A scalar contraction factor bounds a norm, not each state apart. Say which: "
                "GrowthBound(factor, norm=2), or norm=1 or inf."
            )

    @property
    def takes_lanes(self) -> bool:
        return self.norm is None and self.growth is None

    def check(self, problem: Problem) -> None:
        require_continuous(self.name, problem)
        self.check_options(problem)

    def candidates(self, problem: Problem) -> tuple[AbstractMethod, ...]:
        self.check(problem)
        return (self.as_it_is_now(problem),)

    def as_it_is_now(self, problem: Problem) -> GrowthBound:
        """The method with its growth function traced, so that compiled code follows its changes."""
        if self.growth is None or isinstance(self.growth, Frozen):
            return self
        like = (problem.t0, problem.x0.lower, problem.p.lower)
        shapes = tuple(jax.ShapeDtypeStruct(v.shape, v.dtype) for v in like)
        return eqx.tree_at(lambda m: m.growth, self, freeze(_call_growth, shapes, self.growth))

    @property
    def is_given(self) -> bool:
        """Whether the user stated any part of the bound."""
        return any(v is not None for v in (self.contraction, self.input_effect, self.growth))

    def check_options(self, problem: Problem) -> None:
        n, blocks = len(problem.x0), self._blocks(problem)
        if blocks and (not all(blocks) or sorted(sum(blocks, ())) != list(range(n))):
            raise ValueError(f"blocks must name each of the states 0 to {n - 1} once: {blocks}.")
        k = len(blocks) if blocks else n
        if self.contraction is not None:
            if self.contraction.shape != (k, k) and (self.contraction.ndim or k > 1):
                raise ValueError(
                    f"contraction has shape {self.contraction.shape}, but must have a row and a "
                    f"column for each {'block' if blocks else 'state'}: ({k}, {k})."
                )
            if problem.discrete:
                _refuse_negative(self.contraction, True, "In discrete time, contraction")
            off_diagonal = ~np.eye(k, dtype=bool)
            _refuse_negative(self.contraction, off_diagonal, "contraction off its diagonal")
        if self.input_effect is not None:
            if self.input_effect.shape != (n,):
                raise ValueError(
                    f"input_effect has shape {self.input_effect.shape}, but must have an entry "
                    f"for each state: ({n},)."
                )
            _refuse_negative(self.input_effect, True, "input_effect")
        if self._needs_slopes(problem):
            problem.require_slopes()

    def explain(self, problem: Problem) -> str:
        return UNBOUNDED_SLOPES

    def assumptions(self, problem: Problem) -> tuple[str, ...]:
        stated = {
            "contraction": self.contraction,
            "input effect": self.input_effect,
            "growth function": self.growth,
        }
        own = tuple(
            f"the given {name} holds" for name, value in stated.items() if value is not None
        )
        return own + (super().assumptions(problem) if self._needs_slopes(problem) else ())

    def claims(self, problem: Problem, run: SimulatedRun) -> Claims:
        claims = super().claims(problem, run) if self._needs_slopes(problem) else {}
        center = problem.p.center

        def at_most(name: str, seen: Array, stated: Array) -> None:
            claims[name] = lift(seen), between(jnp.full_like(seen, -jnp.inf), stated + 0 * seen)

        if self.contraction is not None:
            slopes = slopes_along(problem, run, center)[..., : len(problem.x0)]
            seen = jax.vmap(partial(self._contraction, problem))(lift(slopes.center))
            # At a kink the middle of the slopes is not one that the bound must cover.
            smooth = (slopes.width == 0).all((1, 2))[:, None, None]
            at_most("contraction", jnp.where(smooth, seen, jnp.nan), self.contraction)
        if self.input_effect is not None:
            push = jax.vmap(lambda t, x: problem.f(t, x, run.p) - problem.f(t, x, center))
            at_most("input_effect", jnp.abs(push(run.times, run.states)), self.input_effect)
        if self.growth is not None:
            middle, _ = trajectories(problem.at_times(run.times), problem.x0.center, center)
            radii = _given_radii(self.growth, problem, run.times)
            at_most("growth", jnp.abs(run.states - middle), radii)
        return claims

    def estimate_cost(self, problem: Problem, size: Size) -> Cost:
        if self.growth is not None:
            return size.solve()
        seconds = memory = preparation = 0.0
        if self._needs_slopes(problem):
            slopes = slope_cost(problem, size, self.is_given or self.norm is not None)
            seconds, memory = slopes.seconds, slopes.memory
        if self.contraction is not None:
            seconds += self.contraction.size * OPERATION
        elif self.norm is not None:
            lengths = [len(block) for block in self.blocks] if self.blocks else [size.n]
            # Each pair of blocks is traced on its own, which takes some milliseconds.
            preparation = 3e-3 * len(lengths) ** 2
            if self.norm == 2:
                # The eigenvalues of three matrices for each block.
                seconds += sum(length**3 for length in lengths) * OPERATION
                memory += 6 * max(lengths) ** 2 * size.itemsize
        return size.solve(1, 2, seconds) + Cost(memory=memory, preparation=preparation)

    def solve(self, problem: Problem) -> Outcome:
        center, blocks = problem.x0.center, self._blocks(problem)
        if self.growth is not None:
            middle, status = trajectory_boxes(problem, center, problem.p.center)
            radius = _given_radii(self.growth, problem, problem.times)
            return Outcome(moved(middle, -radius, radius), status)

        # Each state carries the radius of its block.
        owner = leaders = slice(None)
        if blocks:
            owner, leaders = np.empty(len(center), int), np.array([block[0] for block in blocks])
            for k, block in enumerate(blocks):
                owner[list(block)] = k
        f, spread = problem.dynamics.at(problem.p.center), self._spread(problem)
        fixed = problem.frozen()

        def box(problem: Problem, y: Array) -> Interval:
            return problem.confine(between(y[0] - jnp.abs(y[1]), y[0] + jnp.abs(y[1])))

        def rate(t: Array, y: Array) -> Array:
            return jnp.stack([f(t, y[0]), spread(t, box(problem, y), y[1, leaders])[owner]])

        def measure(sizes: Array) -> Array:
            return self._measure(problem, sizes)[owner]

        gauge = Ball(
            fixed.dynamics, fixed.p, partial(box, fixed),
            measure=measure, keeps_points=True, watched=problem.adapts,
        )  # fmt: skip
        start = jnp.stack([center, measure(covering_radius(problem.x0))])
        solution = solve(problem, rate, start, gauge, unbounded=Status.NOT_APPLICABLE)
        middle, radius = solution.box[:, 0], solution.box.upper[:, 1]
        found = moved(middle, -radius, radius)
        return integrated_bounds(problem, found.lower, found.upper, solution.status)

    def _spread(self, problem: Problem) -> Callable[[Array, Interval, Array], Array]:
        """`C r + e` on a box."""
        n, p = len(problem.x0), problem.p
        if not self.is_given and self.norm is None and has_sparse_slopes(problem):
            return lambda t, box, r: each_lane(partial(sparse_spread, problem), t, box, p, r)
        at_center = problem.slopes(lift(p.center)) if self.contraction is None else None
        anywhere = problem.slopes(p) if self.input_effect is None and len(p) else None

        def spread(t: Array, box: Interval, radii: Array) -> Array:
            def laned(x: Any, ndim: int) -> Array:
                return x.astype(box.dtype).reshape(x.shape + (1,) * (ndim + box.ndim - 1 - x.ndim))

            if at_center is None:
                matrix = laned(self.contraction, 2)
            else:
                matrix = self._contraction(problem, at_center(t, box)[:, :n])
            push = jnp.zeros_like(box.lower)
            if self.input_effect is not None:
                push += laned(self.input_effect, 1)
            elif anywhere is not None:
                push = absorbing_product(
                    magnitude(anywhere(t, box)[:, n:]), laned(p.radius, 1)[None]
                ).sum(1)
            return absorbing_product(matrix, radii[None]).sum(1) + self._measure(problem, push)

        return spread

    def _blocks(self, problem: Problem) -> Blocks | None:
        return self.blocks or (None if self.norm is None else (tuple(range(len(problem.x0))),))

    def _measure(self, problem: Problem, sizes: Array) -> Array:
        blocks = self._blocks(problem)
        return block_norms(sizes, blocks, self.norm) if blocks and self.norm else sizes

    def _contraction(self, problem: Problem, jacobian: Interval) -> Array:
        blocks = self._blocks(problem)
        if blocks and self.norm:
            return blockwise(jacobian, blocks, self.norm, problem.discrete)
        return magnitude(jacobian) if problem.discrete else componentwise(jacobian)

    def _needs_slopes(self, problem: Problem) -> bool:
        for_input = self.input_effect is None and len(problem.p) > 0
        return self.growth is None and (self.contraction is None or for_input)


def _numbers(value: Numbers | None, name: str) -> Array | None:
    if isinstance(value, Interval):
        raise TypeError(
            f"{name} is an array of upper bounds, not an Interval. Bounds on the Jacobian go to "
            "the system, as jacobian_bounds=(Jx, Jp)."
        )
    return None if value is None else as_interval(value, name).lower


def _call_growth(data: tuple[Array, Array, Array], growth: Growth) -> Array:
    x_radius = data[1]
    value = jnp.asarray(growth(*data), x_radius.dtype)
    if value.shape != x_radius.shape:
        raise ValueError(
            f"The growth function returned shape {value.shape}, but must give a radius "
            f"for each state: {x_radius.shape}."
        )
    return value


def _given_radii(growth: Growth, problem: Problem, instants: Array) -> Array:
    radii = problem.x0.radius, problem.p.radius
    return jax.vmap(lambda t: _call_growth((t - problem.t0, *radii), growth))(instants)


def _refuse_negative(values: Array, where: np.ndarray | bool, name: str) -> None:
    if not is_traced(values) and (where & (np.asarray(values) < 0)).any():
        raise ValueError(f"{name} bounds absolute values, so it cannot be negative.")
