"""The `tira-jax` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 1 for a failed box or an unsafe system, 2
    for bad input, and 3 if a search ended without an answer.

    With `argv`, the process is the caller's, and JAX's compilation cache is left as it is.
    """
    options = parser().parse_args(argv)
    try:
        # Only now, so that --help does not wait for JAX.
        from ..compiling import use_store
        from . import cache, commands, executables

        if argv is None and (folder := cache.configure(wanted=not options.no_cache)):
            use_store(executables.Executables(folder))
        return commands.run(options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
