"""The `tira-jax` command."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

from . import commands
from .arguments import parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 on success, 1 for a failed box or an unsafe system, 2
    for bad input, and 3 if a search ended without an answer."""
    options = parser().parse_args(argv)

    try:
        return commands.run(options)
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if options.traceback:
            raise
        print(f"tira-jax: error: {commands.describe(error)}", file=sys.stderr)
        return 1 if isinstance(error, commands.ReachError) else 2
