"""The folder that a sweep writes: NumPy files, and a manifest. `docs/formats.md` has the format.

Whatever moment a writer is stopped at, the folder is in a state that it can continue from:
a chunk counts as done only once its rows are on disk, and the arrays take their final names
only once every chunk is done, so no reader mistakes an unwritten row for a box.

Each chunk of each array has a CRC-32, and so has the manifest. Folders from before there were
checksums have none, and are read without.
"""

from __future__ import annotations

import json
import math
import os
import shutil
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

FORMAT, VERSION = "tira-jax-sweep", 1
MANIFEST = "manifest.json"
_HEADER = 4096
"""The length of each file's header, so that chunks begin on pages of their own."""
_BLOCK = 2**22
"""How many bytes are read at a time for a checksum."""
_ENTRIES = {"method", "guarantee", "assumptions", "chunk", "arrays", "problem", "complete"}


class StoreError(ValueError):
    """The folder is not a sweep that can be read or continued."""


def read_manifest(folder: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8-sig"))
    except (FileNotFoundError, NotADirectoryError):
        raise StoreError(f"{folder} is not a sweep: it has no {MANIFEST}.") from None
    except ValueError:
        raise _damaged(folder / MANIFEST) from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise StoreError(
            f"{folder} is not a sweep: its {MANIFEST} is damaged or another program's."
        )
    if manifest.get("version") != VERSION:
        raise StoreError(
            f"{folder} has format version {manifest.get('version')}, and this tira_jax reads "
            f"version {VERSION}. Upgrade tira_jax, unless its {MANIFEST} is damaged."
        )
    # Either entry shows that there are checksums, so damage to one name does not turn them off.
    checked = "checksum" in manifest or "checksums" in manifest
    stated = manifest.pop("checksum", None)
    if not manifest.keys() >= _ENTRIES or (checked and stated != _manifest_checksum(manifest)):
        raise _damaged(folder / MANIFEST)
    return manifest


def open_arrays(folder: Path, manifest: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a finished sweep, mapped from disk."""
    arrays = {}
    for name, layout in manifest["arrays"].items():
        path = folder / f"{name}.npy"
        if not path.exists() or path.stat().st_size != _size(layout):
            raise _damaged(path, "is missing or cut short")
        if not _has_header(path, layout):
            raise _damaged(path, "is damaged in its header")
        arrays[name] = np.load(path, mmap_mode="r")
    return arrays


def verify(folder: Path, manifest: dict[str, Any], chunks: Iterable[int] | None = None) -> None:
    """Read these chunks of a finished sweep, or all, and raise if one is not as it was written."""
    open_arrays(folder, manifest)
    sums = manifest.get("checksums", {})
    for chunk in range(len(sums.get("status", ()))) if chunks is None else chunks:
        for name in sums:
            path, first = folder / f"{name}.npy", chunk * manifest["chunk"]
            if _checksum(path, manifest, name, chunk) != sums[name][chunk]:
                raise _damaged(path, f"is damaged in the chunk that starts at cell {first:,}")


def _damaged(path: Path, fault: str = "is damaged") -> StoreError:
    return StoreError(f"{path} {fault}. Restore it from a copy, or sweep into a new folder.")


def _manifest_checksum(manifest: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(manifest, sort_keys=True).encode())


def _checksum(path: Path, manifest: dict[str, Any], name: str, chunk: int) -> int:
    """The CRC-32 of a chunk of an array, as it is on disk."""
    layout = manifest["arrays"][name]
    length = (_size(layout) - _HEADER) // layout["shape"][0] * manifest["chunk"]
    total = 0
    with open(path, "rb") as file:
        file.seek(_HEADER + chunk * length)
        while length and (block := file.read(min(length, _BLOCK))):
            total, length = zlib.crc32(block, total), length - len(block)
    return total


def _has_header(path: Path, layout: dict[str, Any]) -> bool:
    with open(path, "rb") as file:
        return file.read(_HEADER) == _header(layout)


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
            self.require_same()
        elif any(path.name != f"{MANIFEST}.partial" for path in self.folder.iterdir()):
            raise StoreError(f"{self.folder} holds other files. Sweep into a new or empty folder.")
        else:
            self._write_manifest(complete=False, checksums={})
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
            elif not _has_header(path, layout):
                _write(path, "r+b", 0, _header(layout))
        self._marks.mkdir(exist_ok=True)

    def is_complete(self) -> bool:
        return bool(read_manifest(self.folder).get("complete"))

    def is_done(self, chunk: int) -> bool:
        """Whether a chunk is on disk as it was written. One that is damaged is solved again."""
        marked = self._marked(chunk)
        return marked is not None and marked == {
            name: _checksum(self._path(name), self.manifest, name, chunk)
            for name in self.manifest["arrays"]
        }

    def write(self, chunk: int, arrays: dict[str, np.ndarray]) -> None:
        sums = {}
        for name, rows in arrays.items():
            offset = _HEADER + chunk * self.manifest["chunk"] * rows[:1].nbytes
            data = np.ascontiguousarray(rows).data
            _write(self._path(name), "r+b", offset, data)
            sums[name] = zlib.crc32(data)
        _write(self._marks / str(chunk), "wb", 0, json.dumps(sums).encode())

    def finish(self) -> None:
        if not self.is_complete():
            names = self.manifest["arrays"]
            count = -(-names["status"]["shape"][0] // self.manifest["chunk"])
            marks = [mark for chunk in range(count) if (mark := self._marked(chunk))]
            if len(marks) < count:
                raise StoreError(f"{self._marks} lacks some chunks. Repeat the call to resume.")
            for name in names:
                os.replace(self._path(name), self.folder / f"{name}.npy")
            sums = {name: [mark[name] for mark in marks] for name in names}
            self._write_manifest(complete=True, checksums=sums)
        shutil.rmtree(self._marks, ignore_errors=True)

    def _marked(self, chunk: int) -> dict[str, int] | None:
        """The checksums that a chunk had when it was written, if it was."""
        try:
            return json.loads((self._marks / str(chunk)).read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def _path(self, name: str) -> Path:
        """An array's file, which has its final name already if finishing was interrupted."""
        final = self.folder / f"{name}.npy"
        return final if final.exists() else self.folder / f"{name}.npy.partial"

    def _write_manifest(self, complete: bool, checksums: dict[str, list[int]]) -> None:
        manifest = {**self.manifest, "complete": complete, "checksums": checksums}
        text = json.dumps({**manifest, "checksum": _manifest_checksum(manifest)}, indent=2) + "\n"
        _write(self.folder / f"{MANIFEST}.partial", "wb", 0, text.encode())
        os.replace(self.folder / f"{MANIFEST}.partial", self.folder / MANIFEST)

    def require_same(self) -> None:
        """Raise unless the folder holds this very problem, and may be continued."""
        stored = read_manifest(self.folder)
        old, new = stored["problem"], self.manifest["problem"]
        differing = [part for part in new | old if old.get(part) != new.get(part)]
        layout = [key for key in ("chunk", "arrays") if stored[key] != self.manifest[key]]
        differing += layout[:1]
        if "checksums" not in stored and not stored["complete"]:
            raise StoreError(
                f"{self.folder} holds a sweep that an earlier tira_jax began, which is left as it "
                "is. Finish it with that version, or sweep into a new folder."
            )
        if differing:
            advice = (
                "Repeat the original call to resume it"
                if "checksums" in stored
                else "An earlier tira_jax wrote it, and may have described the same problem in "
                "another way. Open it with load_sweep"
            )
            raise StoreError(
                f"{self.folder} holds a sweep of a different problem, which is left as it is. "
                f"What differs: {', '.join(differing)}. {advice}, or sweep into a new folder."
            )
