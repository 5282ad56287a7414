"""The files of abstractions and controllers: NumPy archives with a JSON header, and no pickle."""

from __future__ import annotations

import hashlib
import json
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

VERSION = 1
PathLike = str | os.PathLike[str]
T = TypeVar("T")


def write(path: PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The file appears whole or not at all, and an older one stays until then."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    header = {"format": f"tira-jax-{kind}", "version": VERSION, **header}
    text = json.dumps({**header, "checksum": _checksum(header, arrays)})
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with open(draft, "xb") as file:
            np.savez_compressed(file, allow_pickle=False, header=np.array(text), **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: PathLike, kind: str, make: Callable[[dict[str, Any], dict[str, Any]], T]) -> T:
    """`make(header, arrays)` for a file of this kind. It raises if the parts do not fit."""
    with open(path, "rb") as file:
        try:
            arrays = _entries(file)
            header = json.loads(str(arrays.pop("header")))
            found, version = header["format"], header["version"]
        except MemoryError:
            raise
        except Exception:  # Damage makes zipfile and its decompressors raise errors of any type.
            raise ValueError(
                f"{path} is not a saved {kind}: it is cut short, damaged, or another program's. "
                "Copy it again, or compute it anew."
            ) from None
    if found != f"tira-jax-{kind}":
        raise ValueError(f"{path} is not a saved {kind}: its format is '{found}'.")
    if version != VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this tira_jax reads version {VERSION}. "
            "Upgrade tira_jax."
        )
    try:
        # The checksum is optional in this version of the format, and older files have none.
        if "checksum" in header and header.pop("checksum") != _checksum(header, arrays):
            raise ValueError("the checksum is not that of the contents")
        return make(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{path} is damaged: its parts do not fit together ({error}). Copy it again, or "
            "compute it anew."
        ) from None


def _entries(file: BinaryIO) -> dict[str, np.ndarray]:
    """Every array of the archive, once its own CRCs and its count of entries have been checked.

    NumPy alone checks neither fully. It may stop reading before a CRC is compared, and one wrong
    length in the directory hides the entries after it. A reach-avoid controller that lost `steps`
    in this way would pass for a safety controller.
    """
    # A zip file ends in a record of 22 bytes, and then a comment, which `write` leaves empty.
    with zipfile.ZipFile(file) as archive:
        file.seek(-22 - len(archive.comment), os.SEEK_END)
        count = int.from_bytes(file.read(22)[10:12], "little")
        if count != len(archive.namelist()) or archive.testzip() is not None:
            raise zipfile.BadZipFile
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as entry:
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(entry)
        return arrays


def _checksum(header: dict[str, Any], arrays: dict[str, Any]) -> str:
    """SHA-256 of the header, and of each array's name, type, shape and bytes."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        array = np.ascontiguousarray(arrays[name])
        digest.update(json.dumps([name, array.dtype.str, array.shape]).encode())
        digest.update(array.data)
    return digest.hexdigest()
