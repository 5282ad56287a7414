"""The command's store of compiled code, which makes a second run start sooner."""

from __future__ import annotations

import contextlib
import os
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax

_MOST_BYTES = 256 * 2**20
_ENTRIES = "jit_*-cache"


def configure(*, wanted: bool) -> Path | None:
    """Have JAX keep what it compiles, and return the folder if it is ours and is fit for that."""
    setting = os.environ.get("TIRA_JAX_CACHE", "")
    if not wanted or setting.lower() in ("off", "0", "false", "no"):
        jax.config.update("jax_enable_compilation_cache", False)
        return None
    if not setting and jax.config.values["jax_compilation_cache_dir"]:
        return None  # The user manages JAX's cache already.
    try:
        folder = Path(setting).expanduser().absolute() if setting else _default_folder()
        _prepare(folder)
    except (OSError, RuntimeError):
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    # A run compiles dozens of small programs, which add up.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _drop_damaged_entries(folder)
    return folder


def _default_folder() -> Path:
    base = Path(os.environ.get("XDG_CACHE_HOME", ""))
    return (base if base.is_absolute() else Path.home() / ".cache") / "tira-jax"


def _prepare(folder: Path) -> None:
    folder.mkdir(0o700, parents=True, exist_ok=True)
    # Entries are machine code, so whoever can write them can run code as this user.
    if os.name == "posix" and (
        folder.stat().st_uid != os.getuid() or folder.stat().st_mode & 0o002
    ):
        raise PermissionError(folder)
    tempfile.TemporaryFile(dir=folder).close()
    entries = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # Another run may be pruning too.
            facts = path.stat()
            entries.append((max(facts.st_atime, facts.st_mtime), facts.st_size, path))
    total = 0
    for _, size, path in sorted(entries, reverse=True):
        total += size
        if total > _MOST_BYTES:
            path.unlink(missing_ok=True)


def _drop_damaged_entries(folder: Path) -> None:
    """An interrupted run or a full disk leaves half an entry, which JAX would warn of for ever."""
    show = warnings.showwarning

    def handle(message: Any, *details: Any, **options: Any) -> None:
        found = re.match(r"Error \w+ persistent compilation cache entry for '(.*?)'", str(message))
        if not found:
            return show(message, *details, **options)
        for path in folder.glob(_ENTRIES):
            if path.name.startswith(f"{found[1]}-"):
                with contextlib.suppress(OSError):
                    path.unlink()

    warnings.showwarning = handle
    warnings.filterwarnings("always", r"Error \w+ persistent compilation cache entry")
