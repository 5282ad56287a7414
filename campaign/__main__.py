"""Try the boxes of every guaranteed method against simulations of random systems.

Progress goes to standard error and the tables to standard output. The exit status is 1 if a
simulation escapes a box, or the library raises an error other than a refusal.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from .compiling import compile_quickly
from .library import METHODS
from .report import faults, markdown
from .running import Task, run
from .structures import FAMILIES, draw_structure
from .systems import draw_system


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if options.replay:
        family, structure, system = options.replay
        s = draw_structure(options.seed, family, structure)
        print(s, draw_system(s, system), sep="\n", end="\n\n")
        tasks = [Task(s, [system], options.methods)]
    else:
        # A large system costs far more to simulate.
        counts = dict.fromkeys(FAMILIES, options.systems) | {"large": -(-options.systems // 5)}
        tasks = [
            Task(draw_structure(options.seed, family, k), range(counts[family]), options.methods)
            for k in range(options.structures)
            for family in dict.fromkeys(options.families)
        ]
    trials, errors = run(tasks, min(options.jobs, len(tasks)))
    report = markdown(trials, errors, options.crossed)
    print(report, end="")
    if options.out:
        options.out.write_text(report)
    if found := faults(trials):
        print(
            f"To see the first fault again: python -m campaign --seed {options.seed} "
            f"--replay {found[0].system} --methods {found[0].method}",
            file=sys.stderr,
        )
    return 1 if found else 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m campaign", description=__doc__)
    add = parser.add_argument
    add("--seed", type=_natural, default=0)
    add("--structures", type=_positive, default=2, help="for each family (default: %(default)s)")
    add("--systems", type=_positive, default=20, help="for each structure (default: %(default)s)")
    names = {"nargs": "+", "metavar": "NAME"}
    add("--families", choices=FAMILIES, default=FAMILIES, help=", ".join(FAMILIES), **names)
    add("--methods", choices=METHODS, help=", ".join(METHODS), **names)
    add("--jobs", type=_positive, default=2, help="processes (default: %(default)s)")
    add("--replay", type=_system, metavar="FAMILY/STRUCTURE/SYSTEM", help="show and try one system")
    add("--crossed", action="store_true", help="also count each method on each family")
    add("--out", type=_file, metavar="FILE", help="write the tables here too")
    return parser


def _natural(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def _system(text: str) -> tuple[str, int, int]:
    family, *numbers = text.split("/")
    if family not in FAMILIES or len(numbers) != 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a name such as kinked/0/7. The families are {', '.join(FAMILIES)}"
        )
    return family, _natural(numbers[0]), _natural(numbers[1])


def _file(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    return path


if __name__ == "__main__":
    compile_quickly(level=1)
    sys.exit(main())
