"""The compiled work: one method on one box, or on a run of boxes in tiles."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arithmetic.interval.bounds import WHOLE, choose, clipped, magnitude
from ..arithmetic.rounded import outward
from ..autodiff.isolation import isolated
from ..compiling import Quick
from ..fields import scalar_programs
from ..fusion import in_one_kernel
from ..interval import Interval, between
from ..jax_internals import HAS_ONE_KERNEL
from ..methods.base import AbstractMethod, attempt
from ..problem import Problem
from ..propagation.hints import Hints
from ..propagation.outcome import Outcome, common_part
from ..result import Guarantee, Status, first_failure, status_where
from ..sets.images import ModelledStates
from ..sets.polynomial import PolynomialSet
from ..settings import own_settings
from ..stepping.solving import allows_lanes

_TILE_BYTES = 2**16
"""The bounds of one tile on a CPU. With a solver's stages they then stay in a core's own cache."""
_WIDEST_TILE = 1024
_NARROW_BYTES, _FEW_STATES = 512, 4
"""One row of a tile whose loops cost nothing to start. With more states it is half that, to stay
in the first cache. LLVM does not vectorise a shorter one."""
_SHARED_ENTRIES = 2**20
"""The bounds of one tile, for a method that does most of its work once for all of it."""
_ACCELERATOR_FACTOR = 256
"""An accelerator needs far more lanes to be busy."""


class Boxes(NamedTuple):
    """The arrays of a `Result`."""

    box: Interval
    boxes: Interval | None
    status: Array
    details: dict[str, Array]
    set: Interval | PolynomialSet | None = None
    """The set at `t1`, if that is not `box`."""
    hints: Hints | None = None
    modes: Interval | None = None
    """For a hybrid system: `box` by mode, and then each of `boxes` by mode."""


class Rows(NamedTuple):
    """A box and a status for each of a problem's times. A box that failed is the whole space.

    The set means nothing unless every status is `OK`.
    """

    boxes: Interval
    status: Array
    details: dict[str, Array]
    set: PolynomialSet | None
    hints: Hints | None
    modes: Interval | None = None


def tile_size(method: AbstractMethod, problem: Problem) -> int:
    """How many boxes advance together."""
    n = problem.dynamics.n
    if method.shares_work(problem):
        return 2 ** max(min(_SHARED_ENTRIES // (n * len(problem.times)), 2**15).bit_length() - 1, 0)
    if fits_one_kernel(method, problem):
        return _NARROW_BYTES // (2 if n > _FEW_STATES else 1) // problem.x0.dtype.itemsize
    entries = n if _in_lanes(method, problem) and problem.dynamics.is_small else n * max(n // 4, 1)
    fitting = _TILE_BYTES // (2 * entries * problem.x0.dtype.itemsize)
    size = min(_WIDEST_TILE, 2 ** max(fitting.bit_length() - 1, 0))
    return size if jax.default_backend() == "cpu" else size * _ACCELERATOR_FACTOR


def fits_one_kernel(method: AbstractMethod, problem: Problem) -> bool:
    """Whether XLA can be expected to compile all the work on a tile to one function."""
    on_cpu = HAS_ONE_KERNEL and jax.default_backend() == "cpu"
    if not (on_cpu and _in_lanes(method, problem) and allows_lanes(problem)):
        return False
    functions = [f.program for f in (problem.dynamics, problem.jump) if f is not None]
    plain = problem.dynamics.is_small and all(map(scalar_programs.is_elementwise, functions))
    return plain and problem.query.output is None


def _in_lanes(method: AbstractMethod, problem: Problem) -> bool:
    return method.takes_lanes and not problem.query.throughout


@Quick
def solve_one(method: AbstractMethod, problem: Problem) -> Boxes:
    return as_boxes(problem, solve_rows(method, problem))


@Quick
def solve_rows(method: AbstractMethod, problem: Problem) -> Rows:
    _require_unchecked_shards(problem)
    problem = _as_asked_of(method, problem)
    return _settled(method, problem, attempt(method, problem))


@Quick
def solve_many(method: AbstractMethod, problem: Problem) -> Boxes:
    """A problem whose `x0` has one batch axis. `p` may have it too."""
    _require_unchecked_shards(problem)
    count, problem = len(problem.x0), _as_asked_of(method, problem)
    tiles = -(-count // tile_size(method, problem))
    width = -(-count // tiles)

    def tiled(bound: Array) -> Array:
        padded = jnp.pad(bound, ((0, tiles * width - count), (0, 0)), mode="edge")
        return padded.reshape(tiles, width, bound.shape[-1])

    def posed(x0: Interval, p: Interval | None) -> Problem:
        return replace(problem, x0=x0, p=problem.p if p is None else p, tiled=True)

    def solve_tile(tile: tuple[Interval, Interval | None]) -> Boxes:
        if _in_lanes(method, problem) and allows_lanes(problem):
            outcome = attempt(method, posed(*jax.tree.map(jnp.transpose, tile)))
            outcome = jax.tree.map(lambda y: jnp.moveaxis(y, -1, 0), outcome)
        else:
            outcome = jax.vmap(lambda tile: attempt(method, posed(*tile)))(tile)
        rows = jax.vmap(lambda tile, y: _settled(method, posed(*tile), y))(tile, outcome)
        return jax.vmap(partial(as_boxes, problem))(rows)

    own_inputs = problem.p if problem.p.ndim > 1 else None
    work = partial(lax.map, solve_tile, jax.tree.map(tiled, (problem.x0, own_inputs)))
    results = isolated(work, in_one_kernel) if fits_one_kernel(method, problem) else work()
    return jax.tree.map(lambda y: y.reshape(tiles * width, *y.shape[2:])[:count], results)


def _as_asked_of(method: AbstractMethod, problem: Problem) -> Problem:
    """The states are bounded too if they have a domain to be checked against."""
    final = method.observes and problem.query.output is not None and problem.domain is None
    return problem.asking(final=final)


def _require_unchecked_shards(problem: Problem) -> None:
    """Loops here start from constants, which `shard_map` does not let become a shard's own."""
    arrays = jax.tree.leaves(eqx.filter(problem, eqx.is_array))
    if any(jax.typeof(x).manual_axis_type.varying for x in arrays):
        raise ValueError(
            "reach is inside a jax.shard_map that checks which values vary between devices, and "
            "its loops do not declare that. Pass check_vma=False to jax.shard_map."
        )


@own_settings()
def _settled(method: AbstractMethod, problem: Problem, outcome: Outcome) -> Rows:
    """Give each box its final status, and make every failed one the whole space."""
    (boxes, status, *_), query = outcome, problem.query
    if (domain := problem.domain) is not None:
        status = first_failure(
            status, status_where(_beyond(boxes, domain, problem.x0), Status.OUT_OF_DOMAIN)
        )
        status = status_where(domain.contains(problem.x0), status, Status.OUT_OF_DOMAIN)
        boxes = clipped(boxes, domain.lower, domain.upper)
    times = jnp.append(problem.t0, problem.times)
    valid = jnp.isfinite(times).all() & (jnp.diff(times) >= 0).all()
    for box in (problem.x0, problem.p):
        valid &= (box.lower <= box.upper).all()
    status = status_where(valid, status, Status.INVALID_INPUT)
    output = None if query.final else query.output
    if output is not None:
        # The output need not be defined, nor its derivative finite, on a box that failed.
        boxes = choose((status == int(Status.OK))[:, None], boxes, problem.x0)
        spans = between(times[:-1], times[1:]) if query.throughout else times[1:]
        rounding = method.guarantee is Guarantee.VALIDATED
        boxes = jax.vmap(partial(output.over, rounding=rounding))(spans, boxes)
        undefined = status_where(jnp.isnan(boxes.lower).any(1), Status.OUT_OF_DOMAIN)
        boxes, status = common_part(boxes, outcome.outputs), first_failure(status, undefined)
        if output.feedthrough is not None:
            inputs = problem.p[: output.feedthrough.shape[1], None]
            boxes = outward.add(boxes, outward.matmul(output.feedthrough, inputs)[:, 0])
    boxes = choose((status == int(Status.OK))[:, None], boxes, WHOLE)
    states = outcome.set
    if states is not None and output is not None:
        known = output.feedthrough is None
        states = ModelledStates.at(problem.t1, states, output).image(output) if known else None
    modes = outcome.modes and choose(
        (status == int(Status.OK))[:, None, None], outcome.modes, WHOLE
    )
    return Rows(boxes, status, outcome.details or {}, states, outcome.hints, modes)


def as_boxes(problem: Problem, rows: Rows) -> Boxes:
    """What the problem's query asks for. Rows that are in NumPy stay there."""
    (boxes, status, details, states, hints, modes), query = rows, problem.query
    numpy: Any = np if isinstance(status, np.ndarray) else jnp
    # A box is `OK` only if it is at every time asked for.
    overall = numpy.where(status[-1] == int(Status.OK), status.max(), status[-1])

    def unless_failed(lower: Array, upper: Array) -> Interval:
        good = overall == int(Status.OK)
        return between(numpy.where(good, lower, -np.inf), numpy.where(good, upper, np.inf))

    last, kept = (
        unless_failed(boxes.lower[-1], boxes.upper[-1]),
        boxes[:-1] if query.with_ts else None,
    )
    if states is not None:
        states = (
            states.within(last) if numpy is np else states.or_box(overall == int(Status.OK), last)
        )
    if query.throughout and kept is not None:
        # The first box is for the time before the first of `ts`, and the last for `t1` alone.
        kept, states = kept[1:], last if states is None else states
        last = unless_failed(kept.lower.min(0), kept.upper.max(0))
    if modes is not None:
        own = modes[int(query.throughout) : -1 if query.with_ts else 0]
        ends = (numpy.nanmin, numpy.nanmax) if numpy is jnp else (np.fmin.reduce, np.fmax.reduce)
        first = (
            between(ends[0](own.lower, 0), ends[1](own.upper, 0)) if query.throughout else modes[-1]
        )
        modes = jax.tree.map(lambda x, y: numpy.concatenate([x[None], y]), first, own)
    return Boxes(last, kept, overall, details, states, hints, modes)


def _beyond(boxes: Interval, domain: Interval, x0: Interval) -> Array:
    """Whether the gap to the domain is too wide for integration error: it was not invariant."""
    gap = jnp.maximum(boxes.lower - domain.upper, domain.lower - boxes.upper)
    nearest = jnp.minimum(jnp.abs(boxes.lower), jnp.abs(boxes.upper))
    return (gap > 1e-4 * (magnitude(x0) + nearest)).any(-1)
