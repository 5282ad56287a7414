"""The compiled work: one method on one box, or on a run of boxes in tiles."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval import Interval
from ..arithmetic.rules.bounds import WHOLE, choose, clipped
from ..integrate.drivers import code
from ..methods.base import AbstractMethod, Outcome
from ..problem import Problem
from ..result import Status
from .grid import cells_from

_TILE_BYTES = 2**16
"""The bounds of one tile. With a solver's stages they then stay in a core's own cache."""


class Boxes(NamedTuple):
    """The arrays of a `Result`."""

    box: Interval
    boxes: Interval | None
    status: Array


class Cells(NamedTuple):
    """A run of a grid's cells, made where it is used."""

    edges: list[Any]
    first: Any


def tile_size(method: AbstractMethod, problem: Problem) -> int:
    """How many boxes advance together."""
    n = problem.dynamics.n
    entries = n if method.takes_lanes and problem.dynamics.is_small else n * max(n // 4, 1)
    fitting = _TILE_BYTES // (2 * entries * problem.x0.dtype.itemsize)
    return min(1024, 2 ** max(fitting.bit_length() - 1, 0))


@eqx.filter_jit
def solve_one(method: AbstractMethod, problem: Problem, with_ts: bool) -> Boxes:
    return _settled(problem, method.solve(problem), with_ts)


@eqx.filter_jit
def solve_many(
    method: AbstractMethod, problem: Problem, x0: Any, p: Interval, count: int, with_ts: bool
) -> Boxes:
    """`count` boxes. `x0` is `Cells` or has a batch axis; `p` may have one."""
    x0 = cells_from(*x0, count) if isinstance(x0, Cells) else x0
    tiles = -(-count // tile_size(method, problem))
    width = -(-count // tiles)

    def tiled(bound: Array) -> Array:
        padded = jnp.pad(bound, ((0, tiles * width - count), (0, 0)), mode="edge")
        return padded.reshape(tiles, width, bound.shape[-1])

    def solve_tile(tile: tuple[Interval, Interval | None]) -> Boxes:
        def posed(x0: Interval, own_p: Interval | None) -> Problem:
            return replace(problem, x0=x0, p=p if own_p is None else own_p)

        if method.takes_lanes and problem.allows_lanes:
            outcome = method.solve(posed(*jax.tree.map(jnp.transpose, tile)))
            outcome = jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), outcome)
        else:
            outcome = jax.vmap(lambda tile: method.solve(posed(*tile)))(tile)
        return jax.vmap(lambda tile, y: _settled(posed(*tile), y, with_ts))(tile, outcome)

    results = lax.map(solve_tile, jax.tree.map(tiled, (x0, p if p.ndim > 1 else None)))
    return jax.tree.map(lambda y: y.reshape(tiles * width, *y.shape[2:])[:count], results)


def _settled(problem: Problem, outcome: Outcome, with_ts: bool) -> Boxes:
    """Give each box its final status, and make every failed one the whole space."""
    boxes, status = outcome
    boxes = jax.tree.map(lambda bound: bound.astype(problem.x0.dtype), boxes)
    proper = jnp.isfinite(boxes.lower) & jnp.isfinite(boxes.upper) & (boxes.lower <= boxes.upper)
    status = code(~proper.all(-1) & (status == int(Status.OK)), Status.DIVERGED, status)
    if problem.domain is not None:
        domain = problem.domain
        left = _beyond(boxes, domain).any(-1) & (status == int(Status.OK))
        status = code(left | ~domain.contains(problem.x0), Status.OUT_OF_DOMAIN, status)
        boxes = clipped(boxes, domain.lower, domain.upper)
    times = jnp.append(problem.t0, problem.times)
    valid = jnp.isfinite(times).all() & (jnp.diff(times) >= 0).all()
    for box in (problem.x0, problem.p):
        valid &= (box.lower <= box.upper).all()
    status = code(valid, status, Status.INVALID_INPUT)
    boxes = choose((status == int(Status.OK))[:, None], boxes, WHOLE)
    return Boxes(boxes[-1], boxes[:-1] if with_ts else None, status[-1])


def _beyond(boxes: Interval, domain: Interval) -> Array:
    """Whether the gap to the domain is too wide for integration error: it was not invariant."""
    gap = jnp.maximum(boxes.lower - domain.upper, domain.lower - boxes.upper)
    return gap > 1e-4 * (1 + jnp.minimum(jnp.abs(boxes.lower), jnp.abs(boxes.upper)))
