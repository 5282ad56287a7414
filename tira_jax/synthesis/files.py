"""The files of abstractions and controllers: NumPy archives with a JSON header, and no pickle."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

VERSION = 1
PathLike = str | os.PathLike[str]
T = TypeVar("T")


def write(path: PathLike, kind: str, header: dict[str, Any], arrays: dict[str, Any]) -> None:
    """The file appears whole or not at all, and an older one stays until then."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {path.parent}.")
    text = json.dumps({"format": f"tira-jax-{kind}", "version": VERSION, **header})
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
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
            header = json.loads(str(arrays.pop("header")))
            found, version = header["format"], header["version"]
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, ValueError, KeyError, TypeError):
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
        return make(header, arrays)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: its parts do not fit together ({error}).") from None
