"""`abstract`: bound the successors of all cells, and turn them into ranges."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from tqdm import tqdm

from ..arithmetic.interval.directed import moved
from ..batch.grid import Grid, cells_at, unravel
from ..batch.source import Source, gather
from ..checks import Numbers, accepts
from ..integrator import DEFAULT_INTEGRATOR, Integrator, relative_tolerance
from ..interval import Interval, as_interval
from ..limits import MONTH, Job, require_memory
from ..methods.base import AbstractMethod
from ..methods.embedding import Embedding
from ..planning.plan import Plan, make_plan
from ..planning.scouting import brief_wrapping
from ..problem import Problem
from ..settings import usual_promotion
from ..systems.hybrid import HybridSystem
from ..systems.switched import AbstractSwitchedSystem
from ..systems.system import AbstractSystem
from .abstraction import Abstraction, corners, stored_shape
from .setting import as_inputs
from .symmetry import is_affine, translated_axes

_CHUNK = 2**20
_SAMPLED_CELLS, _LITTLE_WRAPPING = 8, 1.02
"""Below this factor on all of them, a tighter method would win hardly any more cells."""
_GAME_BYTES = 16
"""For each cell, what solving a game needs besides the allowed inputs."""


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    translated: tuple[int, ...]
    periodic: tuple[int, ...]

    @property
    def stored(self) -> tuple[int, ...]:
        return stored_shape(self.shape, self.translated)


@usual_promotion()
def abstract(
    system: AbstractSystem,
    grid: Grid,
    inputs: Numbers,
    p: PyTree = None,
    *,
    period: float | None = None,
    measurement_error: PyTree = 0,
    periodic: Sequence[int | str] = (),
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    validated: bool = False,
    check: bool = True,
    progress: bool = False,
) -> Abstraction:
    """The finite model of a system whose control input is held for a period at a time.

    An input is disabled in a cell if its successors may leave the grid, or cannot be bounded.

    Args:
        system: its `f(t, x, p, u, *args)` gets a row of `inputs` as `u`, and must not use `t`.
        grid: the cells.
        inputs: the control inputs, one to a row. A flat list is one input of length 1 each.
        p: the box of disturbances.
        period: how long an input is held. For a discrete system it is 1 step by default.
        measurement_error: how far the measured state may be from the true one, for all states
            or for each. It widens each cell and each successor.
        periodic: the axes that wrap around, such as angles. The grid must span one period.
        args: further exact arguments of `f`.
        method: a method with a guarantee. By default it is that for a large batch, or
            `Embedding()` if the period is too short for a cell to wrap.
        integrator: as for `reach`.
        validated: as for `reach`.
        check: as for `reach`.
        progress: whether to show a progress bar.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"abstract takes a Grid(box, shape), not {type(grid).__name__}.")
    if not isinstance(args, tuple | list):
        raise TypeError("args must be a tuple of the arguments of f after u: write args=(value,).")
    if isinstance(system, AbstractSwitchedSystem | HybridSystem):
        raise TypeError(
            f"abstract takes a ContinuousSystem or a DiscreteSystem, not a {type(system).__name__}."
        )
    if isinstance(system, AbstractSystem) and not accepts(system.f, 4 + len(args)):
        raise TypeError("f must have the signature f(t, x, p, u, *args), where u is the control.")
    inputs, n = _inputs(inputs, grid), len(grid.shape)
    period = 1 if period is None and getattr(system, "discrete", True) else period
    if period is None or not period > 0:
        raise ValueError(f"period must be the positive time that an input is held, not {period}.")
    error = _measurement_error(grid.layout.pack_each(measurement_error, "measurement_error"), n)
    periodic = _axes(grid.layout.places(periodic, n), n)
    source = gather(system, grid, p, 0, period, (inputs[0], *args), integrator)
    _require_suitable(problem := source.problem)
    plan = _plan(source, inputs, method, validated)
    grid = source.grid or grid
    layout = _Layout(grid.shape, translated_axes(problem), periodic)
    count = math.prod(layout.stored)
    needed = count * len(inputs) * 4 * n + grid.size * (_GAME_BYTES + len(inputs) // 4)
    require_memory(needed, f"{grid.size:,} cells with {len(inputs)} inputs", "Use fewer of either")
    if grid.size >= 2**30:
        raise ValueError(f"{grid.size:,} cells are too many to number. Use a coarser grid.")

    edges = [line[: k + 1] for line, k in zip(grid.edges(), layout.stored, strict=True)]
    affine = is_affine(problem) and count > 2**n
    job = Job((2**n if affine else count) * len(inputs), allowed=MONTH)
    plan = plan.for_work(source, job)
    assumptions = plan.assumptions(check=False)

    def successors(numbers: np.ndarray, u: np.ndarray) -> Interval:
        posed = replace(_under(problem, u), x0=_measured(cells_at(edges, numbers), error))
        return replace(plan, source=Source(posed, numbers.shape)).run(check, throw=False).box

    slack = 10 * relative_tolerance(DEFAULT_INTEGRATOR, grid.box.dtype)
    encode = partial(_encode, layout, affine, grid.box, edges, error.astype(grid.box.dtype), slack)
    with tqdm(total=count * len(inputs), unit="box", unit_scale=True, disable=not progress) as bar:
        codes = _fill(layout, inputs, affine, successors, encode, bar)
    return Abstraction(
        grid, jnp.asarray(inputs), float(period), periodic, tuple(error.tolist()),
        plan.method.name, plan.guarantee, assumptions, layout.translated, codes,
    )  # fmt: skip


def _plan(
    source: Source, inputs: np.ndarray, method: AbstractMethod | None, validated: bool
) -> Plan:
    """That for a large batch, unless the period is too short for a cell to wrap."""
    if method is None and not (validated or source.problem.discrete):
        sample = source.take(np.random.default_rng(0).integers(source.count, size=_SAMPLED_CELLS))
        tried = (brief_wrapping(_under(sample, u)) for u in inputs[:: -(-len(inputs) // 4)])
        method = Embedding() if all(factor < _LITTLE_WRAPPING for factor in tried) else None
    many = replace(source, shape=(max(source.count, _CHUNK),))
    return replace(
        make_plan(many, method, validated=validated, linear=False), source=source
    ).guaranteed()


def _under(problem: Problem, u: np.ndarray) -> Problem:
    """`u` is the first of the extra arguments, and so the first parameter."""
    dynamics = replace(problem.dynamics, parameters=[u, *problem.dynamics.parameters[1:]])
    return replace(problem, dynamics=dynamics)


def _fill(
    layout: _Layout,
    inputs: np.ndarray,
    affine: bool,
    successors: Callable[[np.ndarray, np.ndarray], Interval],
    encode: Callable[..., tuple[Array, Array]],
    bar: tqdm,
) -> np.ndarray:
    """All the codes, in the narrowest type that holds them."""
    count, n = math.prod(layout.stored), len(layout.shape)
    codes, size = np.empty((count, n, 2, len(inputs)), np.int8), min(count, _CHUNK)
    ends = _corner_cells(layout.stored) if affine else None
    for k, u in enumerate(inputs):
        anchors = None if ends is None else successors(ends, u)
        for done in range(0, count, size):
            # The last chunk overlaps the one before it, so that one compiled shape serves all.
            start = min(done, count - size)
            boxes = successors(np.arange(start, start + size), u) if anchors is None else anchors
            part, enabled = map(np.asarray, encode(boxes, np.int32(start), size))
            if not enabled.all():
                part = part * enabled
                part[:, 0] += ~enabled
            largest = max(int(part.max()), -int(part.min()))
            codes = codes.astype(
                np.promote_types(codes.dtype, np.min_scalar_type(-largest - 1)), copy=False
            )
            for axis, side in np.ndindex(n, 2):
                codes[start : start + size, axis, side, k] = part[axis, side]
            bar.update(min(size, count - done))
    return codes.reshape(*layout.stored, n, 2, len(inputs))


def _corner_cells(shape: tuple[int, ...]) -> np.ndarray:
    index = np.array(corners(len(shape))) * (np.array(shape) - 1)
    return np.asarray(np.ravel_multi_index(index.T, shape))


@partial(jax.jit, static_argnums=(0, 1, 8))
def _encode(
    layout: _Layout,
    affine: bool,
    region: Interval,
    edges: list[Array],
    error: Array,
    slack: float,
    boxes: Interval,
    start: Array,
    size: int,
) -> tuple[Array, Array]:
    """The codes of `size` cells from `start` on, and whether each is enabled.

    `boxes` are those of these cells, or for an affine system those of the corner cells.
    """
    index = unravel(start + jnp.arange(size, dtype="int32"), layout.stored)
    codes, enabled = [], jnp.array(True)
    for axis, count in enumerate(layout.shape):
        box, width = _widened(boxes[:, axis], error[axis]), region.width[axis] / count
        # So near a face that integration error could hide it, a bound counts as on the face.
        near = slack * (1 + jnp.maximum(-region.lower[axis], region.upper[axis]) / width)
        # Measured from the ends of the grid, the least step beyond one survives the mean.
        inside = (box.lower - edges[axis][0]) / width, (edges[axis][-1] - box.upper) / width
        below, above = (_interpolated(x, index, layout.stored) if affine else x for x in inside)
        low, high = _code(below, near), 2 * layout.stored[axis] - _code(above, near)
        enabled &= jnp.isfinite(low) & jnp.isfinite(high)
        if axis in layout.periodic:
            turns = 2 * count * jnp.round((low - 2 * index[axis]) / (2 * count))
            low, high = low - turns, jnp.minimum(high, low + 2 * count) - turns
        elif axis in layout.translated:
            enabled &= (low > -2 * count) & (high <= 2 * count)
        else:
            enabled &= (low >= 0) & (high <= 2 * count)
        codes += [bound.astype("int32") - 2 * index[axis] for bound in (low, high)]
    return jnp.stack(codes).reshape(-1, 2, size), enabled


def _code(cells: Array, near: Array) -> Array:
    """Half cells from a face to a bound that lies so many cells inside it, rounded outward."""
    whole = jnp.floor(cells)
    return 2 * whole + (cells - whole > near)


def _interpolated(anchors: Array, index: Sequence[Array], shape: Sequence[int]) -> Array:
    """A mean of bounds on the corner cells' successors is one on those of a cell between."""
    rows = list(anchors)
    for k, count in zip(index[::-1], shape[::-1], strict=True):
        share = k.astype(anchors.dtype) / max(count - 1, 1)
        rows = [a * (1 - share) + b * share for a, b in zip(rows[::2], rows[1::2], strict=True)]
    return rows[0]


def _measured(cells: Interval, error: np.ndarray) -> Interval:
    """The true states that may be measured in some cells."""
    return jax.device_get(jax.jit(_widened)(cells, error)) if error.any() else cells


def _widened(box: Interval, error: Array) -> Interval:
    error = error.astype(box.dtype)
    return moved(box, -error, error)


def _inputs(inputs: Numbers, grid: Grid) -> np.ndarray:
    if isinstance(inputs, Interval | Grid):
        raise TypeError("inputs must list the control inputs, one to a row. Disturbances go in p.")
    as_interval(inputs, "inputs")  # Refuses NaN and ragged rows.
    rows = np.asarray(as_inputs(inputs, grid.box.dtype))
    rows = rows[:, None] if rows.ndim == 1 else rows
    if rows.ndim != 2 or not rows.size:
        raise ValueError(f"inputs must have one or more rows, but has the shape {rows.shape}.")
    return rows


def _measurement_error(error: Numbers, n: int) -> np.ndarray:
    error = np.asarray(error, float)
    if error.shape not in ((), (n,)) or not (np.isfinite(error) & (error >= 0)).all():
        raise ValueError(f"measurement_error must be one or {n} sizes, none negative: {error}.")
    return np.broadcast_to(error, n)


def _axes(axes: Any, n: int) -> tuple[int, ...]:
    axes = np.atleast_1d(axes)
    if axes.size and (axes.dtype.kind not in "iu" or not ((-n <= axes) & (axes < n)).all()):
        raise ValueError(f"periodic must list axes from 0 to {n - 1}, such as (2,), not {axes}.")
    return tuple(sorted({int(axis) % n for axis in axes}))


def _require_suitable(problem: Problem) -> None:
    if problem.p.ndim > 1:
        raise ValueError("p must be one box of disturbances. Control inputs go in `inputs`.")
    if not np.less(problem.x0.lower, problem.x0.upper).all():
        raise ValueError("The grid has no width along an axis. Give its cells some size.")
    if problem.dynamics.program.reads_time:
        raise ValueError(
            "f depends on t, but one abstraction serves every period. Make time a state, or "
            "cover its effect with a disturbance p."
        )
