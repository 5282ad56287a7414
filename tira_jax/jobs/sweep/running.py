"""`sweep` and `load_sweep`."""

from __future__ import annotations

import errno
import os
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, PyTree
from tqdm import tqdm

from ...batch.chunks import Runner
from ...batch.grid import Grid
from ...batch.kernel import Boxes
from ...batch.source import Source, gather
from ...checks import Numbers, is_traced, positive_integer
from ...integrator import DEFAULT_INTEGRATOR, Integrator
from ...interval import between
from ...jax_internals import is_staging
from ...layout import Layout
from ...methods.base import AbstractMethod
from ...methods.support_function import SupportFunction
from ...planning.plan import Plan, make_plan
from ...result import Guarantee, Result
from ...settings import usual_promotion
from ...systems.system import AbstractSystem
from .fingerprint import callback_values, digest
from .store import FORMAT, MANIFEST, VERSION, Store, StoreError, open_arrays, read_manifest, verify

_CHUNK_BYTES = 2**26
_DETAIL = "detail_"


@usual_promotion()
def sweep(
    system: AbstractSystem,
    grid: Grid,
    p: PyTree = None,
    *,
    out: str | os.PathLike[str],
    t0: ArrayLike = 0,
    t1: ArrayLike | None = None,
    args: tuple[PyTree, ...] = (),
    method: AbstractMethod | None = None,
    integrator: Integrator = DEFAULT_INTEGRATOR,
    ts: Numbers | None = None,
    validated: bool = False,
    check: bool = True,
    chunk: int | None = None,
    progress: bool = True,
) -> Result:
    """`reach` over a grid too large for memory, written to the folder `out` in chunks.

    If it is stopped, or the disk fills, the same call continues where it left off and ends
    with the same bytes. A different problem in the same folder is refused. It uses all local
    devices; after `jax.distributed.initialize`, call it in every process with a folder that
    they share, and they divide the chunks.

    Args:
        system: as for `reach`, and so are `p`, `t0`, `t1`, `args`, `method`, `integrator`,
            `ts`, `validated` and `check`. One `p` serves for all cells.
        grid: the cells.
        out: a new or empty folder, or that of an earlier call.
        chunk: the cells that are written, and at worst lost, at a time: about 64 MB of them.
        progress: whether to show a progress bar.

    Returns:
        A `Result` whose arrays are mapped from disk. A failed cell does not raise: see `status`.
    """
    if not isinstance(grid, Grid):
        raise TypeError(f"sweep takes a Grid(box, shape), not {type(grid).__name__}. Use reach.")
    # The manifest identifies `f` together with its numbers.
    source = gather(system, grid, p, t0, t1, args, integrator, ts, literal=True)
    if source.problem.p.ndim > 1:
        raise ValueError("sweep takes one p for all cells. Run a sweep for each input.")
    if is_traced(source.problem) or is_staging():
        raise TypeError("sweep writes files, so it cannot run under jit, vmap or grad. Use reach.")
    # A folder whose linear system was begun with another default goes on with that.
    begun = (Path(out) / MANIFEST).is_file() and read_manifest(Path(out)).get("method")
    linear = begun in (False, SupportFunction().name)
    plan = Plan(source, (make_plan(source, method, validated=validated, linear=linear).method,))
    assumptions, row_bytes = plan.assumptions(check), source.bytes_each
    usual = 2 ** max((_CHUNK_BYTES // row_bytes).bit_length() - 1, 0)
    length: int = usual if chunk is None else positive_integer(chunk, "chunk")
    runner = Runner(plan.method, source, min(length, grid.size))
    store = Store(Path(out), _manifest(runner, source, grid, assumptions, length))

    leader = jax.process_index() == 0
    try:
        _together(store.prepare if leader else lambda: None)
        _together(store.require_same)  # Another process may have been given another problem.
        _together(lambda: _fill(store, runner, progress and leader))
        _together(store.finish if leader else lambda: None)
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise OSError(
            error.errno,
            f"There is no room on disk for the {grid.size * row_bytes / 1e9:.3g} GB of {out}. "
            "The finished chunks are kept: make room, and repeat the call to resume",
        ) from error
    return _opened(Path(out), check=False, layout=source.layouts.x)


def load_sweep(out: str | os.PathLike[str], *, check: bool = True) -> Result:
    """The result of a finished sweep, with its arrays mapped from disk.

    Named states come back as a dict by the names of their leaves.

    Args:
        out: the sweep's folder.
        check: whether to read the arrays once, and raise if they do not match their checksums.
    """
    return _opened(Path(out), check)


def _opened(folder: Path, check: bool, layout: Layout | None = None) -> Result:
    manifest = read_manifest(folder)
    if not manifest.get("complete"):
        raise StoreError(f"The sweep in {folder} is not finished. Repeat the call to resume it.")
    if check:
        verify(folder, manifest)
    layout = layout or Layout.stored(manifest.get("names"))
    arrays: dict[str, Any] = open_arrays(folder, manifest)
    boxes = between(arrays["lower_ts"], arrays["upper_ts"]) if "lower_ts" in arrays else None
    return Result(
        box=layout.unpack(between(arrays["lower"], arrays["upper"])),
        boxes=layout.unpack(boxes),
        layout=layout,
        status=arrays["status"],
        method=manifest["method"],
        guarantee=Guarantee[manifest["guarantee"]],
        assumptions=tuple(manifest["assumptions"]),
        details={k.removeprefix(_DETAIL): v for k, v in arrays.items() if k.startswith(_DETAIL)},
    )


def _named(boxes: Boxes) -> dict[str, Any]:
    arrays = {"lower": boxes.box.lower, "upper": boxes.box.upper, "status": boxes.status}
    if boxes.boxes is not None:
        arrays |= {"lower_ts": boxes.boxes.lower, "upper_ts": boxes.boxes.upper}
    return arrays | {_DETAIL + name: value for name, value in boxes.details.items()}


def _manifest(
    runner: Runner, source: Source, grid: Grid, assumptions: tuple[str, ...], chunk: int
) -> dict[str, Any]:
    problem, method = source.problem, runner.method
    origin = float(problem.origin) or 0
    return {
        "format": FORMAT,
        "version": VERSION,
        "method": method.name,
        "guarantee": method.guarantee.name,
        "assumptions": list(assumptions),
        "grid": {
            "lower": problem.x0.lower.tolist(),
            "upper": problem.x0.upper.tolist(),
            "shape": list(grid.shape),
        },
        "t0": problem.t0.item() + origin,
        "t1": problem.t1.item() + origin,
        "ts": [t + origin for t in problem.times[:-1].tolist()] if problem.query.with_ts else None,
        "chunk": chunk,
        **source.layouts.x.header(),
        "arrays": {
            name: {"dtype": np.dtype(y.dtype).str, "shape": [grid.size, *y.shape[1:]]}
            for name, y in _named(runner.shapes).items()
        },
        "problem": {
            "f": digest(problem.dynamics.program, problem.discrete),
            "args": digest(problem.dynamics.parameters),
            **({"switches": digest(problem.schedule, problem.jump)} if problem.schedule else {}),
            **({"modes": digest(problem.automaton)} if problem.automaton else {}),
            **callback_values(problem),
            "system options": digest(
                problem.domain, problem.given_jacobian, problem.constant_input
            ),
            "grid": digest(problem.x0, grid.shape),
            "p": digest(problem.p),
            "times": digest(problem.t0, problem.times, *[origin] * bool(origin)),
            "method": digest(method),
            "integrator": digest(problem.integrator),
        },
    }


def _fill(store: Store, runner: Runner, progress: bool) -> None:
    """Solve this process's chunks. Each is written while the next is solved."""
    size, count = store.manifest["chunk"], runner.source.count
    own = range(jax.process_index(), -(-count // size), jax.process_count())
    if store.is_complete():
        return verify(store.folder, read_manifest(store.folder), own)
    done = set(filter(store.is_done, own))
    cells = {k: min(size, count - k * size) for k in own}
    total, initial = sum(cells.values()), sum(cells[k] for k in done)
    bar = tqdm(total=total, initial=initial, unit="cell", unit_scale=True, disable=not progress)
    with bar, ThreadPoolExecutor(1) as writer:
        writing: Future[None] | None = None
        for k in own:
            if k not in done:
                boxes = runner.run(k * size, k * size + cells[k])
                if writing:
                    writing.result()
                writing = writer.submit(store.write, k, _named(boxes))
                bar.update(cells[k])
        if writing:
            writing.result()


def _together(step: Callable[[], None]) -> None:
    """Take a step in every process. If it fails in one, all raise, and none is left waiting."""
    if jax.process_count() == 1:
        return step()
    failed = True
    try:
        step()
        failed = False
    finally:
        failures = np.flatnonzero(multihost_utils.process_allgather(np.array(failed)))
    if len(failures):
        raise StoreError(f"The sweep stopped in process {failures[0]}, which reports the cause.")
