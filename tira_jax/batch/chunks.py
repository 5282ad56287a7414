"""Run a batch in chunks, on every core, in memory that does not grow with the batch."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..arithmetic.interval import Interval
from ..arithmetic.jax_internals import is_staging
from ..methods.base import AbstractMethod
from ..problem import Problem
from ..systems.inputs import is_traced
from .grid import Grid, position
from .kernel import Boxes, Cells, solve_many, tile_size
from .memory import require_memory

_TILES_PER_CHUNK = 32


@cache
def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def solve_batch(
    method: AbstractMethod,
    problem: Problem,
    x0: Interval | Grid,
    p: Interval,
    batch: tuple[int, ...],
    with_ts: bool,
) -> Boxes:
    """The boxes for `x0` and `p` broadcast to the shape `batch`. `problem` gives the rest."""
    count, n = math.prod(batch), problem.dynamics.n
    require_memory(count, 2 * n * len(problem.times) * problem.x0.dtype.itemsize + 1)
    if isinstance(x0, Grid) and batch != (x0.size,):
        x0 = x0.cells()
    traced = is_traced(method, problem, x0, p) or is_staging()
    tile = tile_size(method, problem)
    whole = traced or count <= tile or jax.default_backend() != "cpu"
    numpy: Any = jnp if whole else np

    def flat(box: Interval) -> Interval:
        def rows(bound: Any) -> Any:
            full = numpy.broadcast_to(numpy.asarray(bound), (*batch, bound.shape[-1]))
            return full.reshape(count, bound.shape[-1])

        return jax.tree.map(rows, box)

    p = flat(p) if p.ndim > 1 else p
    source = x0.edges() if isinstance(x0, Grid) else flat(x0)

    def arguments(start: int, size: int) -> tuple[Any, ...]:
        part = slice(start, start + size)
        boxes = Cells(source, position(x0.shape, start)) if isinstance(x0, Grid) else source[part]
        return method, problem, boxes, p[part] if p.ndim > 1 else p, size, with_ts

    if not count:
        results = _no_boxes(problem, with_ts)
    elif whole:
        results = solve_many(*arguments(0, count))
    else:
        results = _in_threads(arguments, count, tile)
    return jax.tree.map(lambda y: y.reshape(*batch, *y.shape[1:]) if len(batch) > 1 else y, results)


def _no_boxes(problem: Problem, with_ts: bool) -> Boxes:
    bounds = jnp.zeros((0, len(problem.times), problem.dynamics.n), problem.x0.dtype)
    boxes = Interval(bounds, bounds)
    return Boxes(boxes[:, -1], boxes[:, :-1] if with_ts else None, jnp.zeros(0, jnp.int8))


def _in_threads(arguments: Callable[[int, int], tuple[Any, ...]], count: int, tile: int) -> Boxes:
    """A thread for each core takes chunks in turn.

    That is several times as fast as letting XLA share out the small kernels of each tile.
    """
    tiles = -(-count // tile)
    size = min(count, tile * min(_TILES_PER_CHUNK, -(-tiles // (2 * _cores()))))
    # The last chunk overlaps the one before it, so that one compiled shape serves all.
    starts = [min(start, count - size) for start in range(0, count, size)]
    arrays, static = eqx.partition(arguments(0, size), eqx.is_array)
    leaves, tree = jax.tree.flatten((static, jax.tree.map(jax.typeof, arrays)))
    kernel = _compiled(tuple(leaves), tree)
    results = jax.tree.map(lambda y: _aligned((count, *y.shape[1:]), y.dtype), kernel.out_info)
    wide = jax.dtypes.canonicalize_dtype(float) == np.float64

    def run(start: int) -> None:
        with jax.enable_x64(wide):  # A new thread does not inherit the caller's context.
            chunk = kernel([x for x in jax.tree.leaves(arguments(start, size)) if eqx.is_array(x)])
        for target, rows in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
            target[start : start + size] = rows

    pool = ThreadPoolExecutor(_cores())
    try:
        list(pool.map(run, starts))
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(results, may_alias=True)


@lru_cache(maxsize=64)
def _compiled(leaves: tuple[Any, ...], tree: Any) -> Any:
    """`solve_many` as a function of its arrays, compiled once before the threads start."""
    static, avals = jax.tree.unflatten(tree, leaves)
    avals, places = jax.tree.flatten(avals)
    shapes = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    kernel = jax.jit(lambda xs: solve_many(*eqx.combine(jax.tree.unflatten(places, xs), static)))
    return kernel.lower(shapes).compile()


def _aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)
