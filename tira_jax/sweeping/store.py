"""The folder that a sweep writes: NumPy files, and a manifest. `docs/formats.md` has the format.

Whatever moment a writer is stopped at, the folder is in a state that it can continue from:
a chunk counts as done only once its rows are on disk, and the arrays take their final names
only once every chunk is done, so no reader mistakes an unwritten row for a box.
"""

from __future__ import annotations

import json
import math
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "tira-jax-sweep", 1
MANIFEST = "manifest.json"
_HEADER = 4096
"""The length of each file's header, so that chunks begin on pages of their own."""


class StoreError(ValueError):
    """The folder is not a sweep that can be read or continued."""


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise StoreError(f"{folder} is not a sweep: it has no {MANIFEST}.") from None
    except ValueError:
        raise StoreError(
            f"{folder / MANIFEST} is damaged. Sweep again, into a new folder."
        ) from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise StoreError(f"{folder} is not a sweep: its {MANIFEST} is another program's.")
    if manifest.get("version") != VERSION:
        raise StoreError(
            f"{folder} has format version {manifest.get('version')}, and this tira_jax reads "
            f"version {VERSION}. Upgrade tira_jax."
        )
    return manifest


def open_arrays(folder: Path, manifest: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a finished sweep, mapped from disk."""
    arrays = {}
    for name, layout in manifest["arrays"].items():
        path = folder / f"{name}.npy"
        if not path.exists() or path.stat().st_size != _size(layout):
            raise StoreError(f"{path} is missing or cut short. Sweep again, into a new folder.")
        arrays[name] = np.load(path, mmap_mode="r")
    return arrays


def _size(layout: dict[str, Any]) -> int:
    return _HEADER + math.prod(layout["shape"]) * np.dtype(layout["dtype"]).itemsize


def _header(layout: dict[str, Any]) -> bytes:
    fields = {"descr": layout["dtype"], "fortran_order": False, "shape": tuple(layout["shape"])}
    start = np.lib.format.magic(1, 0) + (_HEADER - 10).to_bytes(2, "little")
    return (start + repr(fields).encode()).ljust(_HEADER - 1) + b"\n"


def _write(path: Path, mode: str, offset: int, data: Any) -> None:
    with open(path, mode) as file:
        file.seek(offset)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


class Store:
    """A sweep that is being written. Several processes may write different chunks at once."""

    def __init__(self, folder: Path, manifest: dict[str, Any]) -> None:
        self.folder, self.manifest = folder, manifest
        self._marks = folder / "done"

    def prepare(self) -> None:
        """Start the folder, or make sure that it holds this very problem."""
        if self.folder.exists() and not self.folder.is_dir():
            raise StoreError(f"{self.folder} is a file. A sweep needs a folder.")
        self.folder.mkdir(parents=True, exist_ok=True)
        if (self.folder / MANIFEST).exists():
            self._require_same(read_manifest(self.folder))
        elif any(path.name != f"{MANIFEST}.partial" for path in self.folder.iterdir()):
            raise StoreError(f"{self.folder} holds other files. Sweep into a new or empty folder.")
        else:
            self._write_manifest(complete=False)
        if self.is_complete():
            return
        for name, layout in self.manifest["arrays"].items():
            path = self._path(name)
            if not path.exists() or path.stat().st_size != _size(layout):
                shutil.rmtree(self._marks, ignore_errors=True)
                path.unlink(missing_ok=True)
                path = self._path(name)
                _write(path, "wb", 0, _header(layout))
                os.truncate(path, _size(layout))
        self._marks.mkdir(exist_ok=True)

    def is_complete(self) -> bool:
        return bool(read_manifest(self.folder).get("complete"))

    def done(self) -> set[int]:
        return {int(path.name) for path in self._marks.iterdir() if path.name.isdigit()}

    def write(self, chunk: int, arrays: dict[str, np.ndarray]) -> None:
        for name, rows in arrays.items():
            offset = _HEADER + chunk * self.manifest["chunk"] * rows[:1].nbytes
            _write(self._path(name), "r+b", offset, np.ascontiguousarray(rows).data)
        (self._marks / str(chunk)).touch()

    def finish(self) -> None:
        if not self.is_complete():
            for name in self.manifest["arrays"]:
                os.replace(self._path(name), self.folder / f"{name}.npy")
            self._write_manifest(complete=True)
        shutil.rmtree(self._marks, ignore_errors=True)

    def _path(self, name: str) -> Path:
        """An array's file, which has its final name already if finishing was interrupted."""
        final = self.folder / f"{name}.npy"
        return final if final.exists() else self.folder / f"{name}.npy.partial"

    def _write_manifest(self, complete: bool) -> None:
        text = json.dumps({**self.manifest, "complete": complete}, indent=2) + "\n"
        _write(self.folder / f"{MANIFEST}.partial", "wb", 0, text.encode())
        os.replace(self.folder / f"{MANIFEST}.partial", self.folder / MANIFEST)

    def _require_same(self, stored: dict[str, Any]) -> None:
        old, new = stored.get("problem", {}), self.manifest["problem"]
        differing = [part for part in new if old.get(part) != new[part]]
        layout = [key for key in ("chunk", "arrays") if stored.get(key) != self.manifest[key]]
        differing += layout[:1]
        if differing:
            raise StoreError(
                f"{self.folder} holds a sweep of a different problem, which is left as it is. "
                f"What differs: {', '.join(differing)}. Repeat the original call to resume it, or "
                "sweep into a new folder."
            )
