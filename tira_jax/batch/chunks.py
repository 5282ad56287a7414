"""Run a batch in chunks, on every core or device, in memory that does not grow with the batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import DTypeLike, PyTree

from ..checks import is_traced
from ..compiling import differentiating, stored, tile_options
from ..jax_internals import is_staging
from ..limits import cores, require_memory, shown
from ..methods.base import AbstractMethod
from ..result import DEFERRED
from ..settings import for_another_thread
from .kernel import Boxes, solve_many, tile_size
from .source import Source

_TILES_PER_CHUNK, _BOXES_PER_CHUNK = 32, 2**14
"""A chunk has at most the larger of these."""
_NARROW_TILE = 32
"""For the few boxes that take many steps, so that each holds up few others."""
_LAST_CHANCE, _ENDLESS = 128, 2**31 - 1
"""The steps that slow boxes get in one more wide tile, and no limit."""
_AXIS = "boxes"


def solve_batch(method: AbstractMethod, source: Source) -> Boxes:
    problem, count = source.problem, source.count
    if not count:
        one = jax.tree.map(lambda bound: bound[None], problem.first_box().x0)
        shapes = eqx.filter_eval_shape(solve_many, method, replace(problem.first_box(), x0=one))
        return jax.tree.map(lambda y: jnp.zeros((*source.shape, *y.shape[1:]), y.dtype), shapes)
    if is_traced(method, problem) or is_staging():
        results = solve_many(method, source.take(jnp.arange(count)))
    elif count <= _NARROW_TILE * 2 and jax.local_device_count() == 1:
        results = solve_many(method, source.take(np.arange(count)))
    else:
        results = Runner(method, source, count).run(0, count)
    if len(source.shape) > 1:
        results = jax.tree.map(lambda y: y.reshape(*source.shape, *y.shape[1:]), results)
    devices = jax.local_devices()
    if is_traced(results):
        return results
    # Arrays on this module's mesh could not be used under a mesh that the caller has set.
    free = jax.sharding.get_abstract_mesh().empty
    if free and len(devices) > 1 and len(results.status) % len(devices) == 0:
        return jax.device_put(results, NamedSharding(_mesh(), PartitionSpec(_AXIS)))
    return (
        jax.device_put(results, may_alias=True)
        if isinstance(results.status, np.ndarray)
        else results
    )


class Runner:
    """Solves runs of a batch's boxes into NumPy arrays."""

    def __init__(self, method: AbstractMethod, source: Source, count: int) -> None:
        """`count` is the length of a run."""
        require_memory(
            count * source.bytes_each, f"{shown(count)} boxes at a time", "Pass a smaller chunk"
        )
        self.method, self.source = method, source
        self.devices = jax.local_device_count()
        # On one CPU device, a thread for each core takes chunks in turn. That is several times
        # as fast as letting XLA share out the small kernels of each tile.
        self.workers = cores() if self.devices == 1 and jax.default_backend() == "cpu" else 2
        self.tile = min(tile_size(method, source.problem), -(-count // self.devices))
        tiles = -(-count // (self.tile * self.devices * 2 * self.workers))
        most = max(_TILES_PER_CHUNK, _BOXES_PER_CHUNK // self.tile)
        self.size = self.devices * self.tile * min(most, tiles)
        self.shapes = self._kernel(self.size).out_info

    def run(self, start: int, stop: int) -> Boxes:
        count, size = stop - start, self.size
        results = jax.tree.map(lambda y: aligned((count, *y.shape[1:]), y.dtype), self.shapes)

        def solve(chunks: Sequence[Any], size: int, allowance: int) -> np.ndarray:
            """Fill in these rows of the results, and return the rows that are still deferred."""
            kernel = self._kernel(size)

            def fill(rows: slice | np.ndarray) -> None:
                numbers = start + (np.r_[rows] if isinstance(rows, slice) else rows)
                boxes = kernel(_arrays(self._arguments(numbers, size, allowance)))
                for target, part in zip(*map(jax.tree.leaves, (results, boxes)), strict=True):
                    target[rows] = np.asarray(part)[: len(numbers)]

            in_threads(fill, chunks, self.workers)
            return np.flatnonzero(results.status == DEFERRED)

        def pieces(rows: np.ndarray, length: int) -> list[np.ndarray]:
            return [rows[k : k + length] for k in range(0, len(rows), length)]

        slow = solve(
            [slice(k, min(k + size, count)) for k in range(0, count, size)], size, _ENDLESS
        )
        # The boxes that would have held up their tiles go round again, in tiles of their own.
        while len(slow) > self.tile // 2:
            length = min(size, self.tile * -(-len(slow) // (self.tile * self.workers)))
            slow = solve(pieces(slow, length), size, _ENDLESS)
        # Narrow tiles need compiling, so they are kept for boxes that are slow indeed.
        wide = self.tile > 2 * _NARROW_TILE
        slow = solve([slow], size, _LAST_CHANCE) if len(slow) and wide else slow
        narrow = self.devices * _NARROW_TILE if wide else size
        while len(slow):
            slow = solve(pieces(slow, narrow), narrow, _ENDLESS)
        return results

    def _kernel(self, size: int) -> Any:
        arrays, static = eqx.partition(self._arguments(np.zeros(1, int), size, 0), eqx.is_array)
        leaves, tree = jax.tree.flatten((static, jax.tree.map(_abstract, arrays)))
        return _compiled(tuple(leaves), tree)

    def _arguments(self, numbers: np.ndarray, size: int, allowance: int) -> tuple[Any, ...]:
        # The last tile is filled with copies, and any after it with NaN, which ends at once.
        problem = self.source.take(np.tile(numbers, -(-size // len(numbers)))[:size])
        np.asarray(problem.x0.lower)[self.tile * -(-len(numbers) // self.tile) :] = np.nan
        if problem.integrator.steps is None:
            problem = replace(problem, allowance=np.int32(allowance))
        return self.method, problem


def in_threads(work: Callable[[Any], None], chunks: Sequence[Any], workers: int) -> None:
    if len(chunks) == 1 or workers == 1:
        for chunk in chunks:
            work(chunk)
        return
    pool = ThreadPoolExecutor(workers)
    try:
        list(pool.map(for_another_thread(work), chunks))
    finally:
        pool.shutdown(cancel_futures=True)


def _mesh() -> Mesh:
    return Mesh(np.array(jax.local_devices()), (_AXIS,))


def _arrays(tree: PyTree) -> list[Any]:
    """With several devices, arrays go through the host, so that they may come from any."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if eqx.is_array(leaf)]
    if jax.local_device_count() == 1:
        return arrays
    return [x if jnp.issubdtype(x.dtype, jax.dtypes.prng_key) else np.asarray(x) for x in arrays]


def _abstract(array: jax.Array) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype)


@lru_cache(maxsize=64)
def _compiled(leaves: tuple[Any, ...], tree: PyTree) -> Any:
    """`solve_many` as a function of its arrays, compiled once before the threads start."""
    static, shapes = jax.tree.unflatten(tree, leaves)
    shapes, places = jax.tree.flatten(shapes)

    def kernel(arrays: list[Any]) -> Boxes:
        method, problem = eqx.combine(jax.tree.unflatten(places, arrays), static)
        if jax.local_device_count() == 1:
            return solve_many(method, problem)
        split = PartitionSpec(_AXIS)
        specs = (split, split if problem.p.ndim > 1 else PartitionSpec())
        return jax.shard_map(
            lambda x0, p: solve_many(method, replace(problem, x0=x0, p=p)),
            mesh=_mesh(), in_specs=specs, out_specs=split, check_vma=False,
        )(problem.x0, problem.p)  # fmt: skip

    with jax.set_mesh(None), differentiating(False):
        identity = "tiles", jax.tree.unflatten(tree, leaves)
        return stored(identity, lambda: jax.jit(kernel).lower(shapes).compile(tile_options()))


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    offset = -memory.ctypes.data % 64
    return memory[offset : offset + size].view(dtype).reshape(shape)
