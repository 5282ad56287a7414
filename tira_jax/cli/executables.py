"""Compiled code on disk, found by what it computes. Finding it needs no trace of a method."""

from __future__ import annotations

import contextlib
import hashlib
import os
import pickle
import platform
import re
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jaxtyping import PyTree

from ..jax_internals import load_lapack
from ..jobs.sweep.fingerprint import digest
from ..program.graph import Program

_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


class Executables:
    """A `compiling.Store`. An entry that cannot be read is made again, and one that cannot be
    written is done without."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._loaded, self._lock = folder, {}, threading.Lock()

    def __call__(self, identity: PyTree, make: Callable[[], Any]) -> Any:
        leaves, tree = jax.tree.flatten(identity)
        key = tuple(leaves), tree, str(jax.dtypes.canonicalize_dtype(float))
        with self._lock:
            if key not in self._loaded:
                name = digest(_setting(), key[2], list(map(repr, leaves)), _structure(tree))
                path = self.folder / f"jit_tira-{name}-cache"
                self._loaded[key] = _read(path) or _made(path, make)
            return self._loaded[key]


def _structure(tree: Any) -> list[Any]:
    """The kinds of a tree's nodes, and their static fields. A program has two forms."""
    kind, static = tree.node_data() or (None, None)
    strict = [x.strict for x in jax.tree.leaves(static) if isinstance(x, Program)]
    return [repr(kind), static, strict, *map(_structure, tree.children())]


@cache
def _setting() -> list[Any]:
    """All else that compiled code depends on: the source, the versions and the processor."""
    package = Path(__file__).parents[1]
    files = [
        (str(path), path.stat().st_mtime_ns, path.stat().st_size)
        for path in sorted(package.rglob("*.py"))
    ]
    processor = Path("/proc/cpuinfo")
    lines = processor.read_text().splitlines() if processor.exists() else []
    features = next((line for line in lines if line.startswith(("flags", "Features"))), "")
    devices = [(device.device_kind, device.client.platform_version) for device in jax.devices()]
    options = sorted(
        (name, repr(value))
        for name, value in jax.config.values.items()
        if not re.search("cache|_log", name)
    )
    return [
        files,
        jax.__version__,
        platform.platform(),
        platform.python_version(),
        features,
        devices,
        options,
        os.environ.get("XLA_FLAGS"),
    ]


def _read(path: Path) -> Any:
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[32:]).digest() != content[:32]:
            return None
        load_lapack()
        code, inputs, outputs = pickle.loads(content[32:])
        return serialize_executable.deserialize_and_load(code, inputs, jax.tree.structure(outputs))
    except Exception:
        return None


def _made(path: Path, make: Callable[[], Any]) -> Any:
    # JAX's own cache is not to keep a second copy.
    threshold = jax.config.values[_THRESHOLD]
    jax.config.update(_THRESHOLD, 1e9)
    try:
        compiled = make()
    finally:
        jax.config.update(_THRESHOLD, threshold)
    with contextlib.suppress(Exception):  # Code that calls back into Python cannot be stored.
        code, inputs, outputs = serialize_executable.serialize(compiled)
        # The structure of an Equinox module does not survive pickling, but a module does.
        content = pickle.dumps((code, inputs, outputs.unflatten(range(outputs.num_leaves))))
        path.write_bytes(hashlib.sha256(content).digest() + content)
    return compiled
