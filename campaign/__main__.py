"""Try the boxes of every guaranteed method against simulations of random systems.

Progress goes to standard error and the tables to standard output. The exit status is 1 if a
simulation escapes a box, the library raises an error other than a refusal, or a family gives no
finite box although the methods were not named.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from docs import pages

from . import hybrid
from .compiling import compile_quickly
from .library import METHODS
from .report import add_to_page, closing_line, faults, markdown, untried
from .running import Task, run
from .structures import FAMILIES, TARGETED, Structure, draw_structure
from .systems import draw_system

_GROUPS = {"targeted": TARGETED}
_FAMILIES = (*FAMILIES, hybrid.FAMILY)
_METHODS = tuple(dict.fromkeys((*METHODS, *hybrid.METHODS)))


def main(arguments: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if arguments is None else arguments
    options, commit = _parser().parse_args(words), pages.library_commit()
    if options.page and commit is None:
        _parser().error("--page names the library's commit, so commit your changes to it first")
    if not options.xla_defaults:
        compile_quickly(level=1)
    choice = options.methods, options.most_methods
    if options.replay:
        family, structure, system = options.replay
        s = _structure(options.seed, family, structure)
        drawn = s.system(system) if isinstance(s, hybrid.Structure) else draw_system(s, system)
        print(s, drawn, sep="\n", end="\n\n")
        tasks = [Task(s, [system], *choice)]
    else:
        # Many states, or thousands of steps, make a system cost far more.
        counts = dict.fromkeys(_FAMILIES, options.systems)
        counts |= dict.fromkeys(("large", "creeping"), -(-options.systems // 5))
        named = [v for name in options.families for v in _GROUPS.get(name, [name])]
        tasks = [
            Task(_structure(options.seed, family, k), range(counts[family]), *choice)
            for k in range(2 * options.structures)
            for family in dict.fromkeys(named)
            # There are four kinds of hybrid structure.
            if k < options.structures or family == hybrid.FAMILY
        ]
    trials, errors = run(tasks, min(options.jobs, len(tasks)))
    report = markdown(trials, errors, options.crossed)
    print(report, end="")
    if options.out:
        options.out.write_text(report)
    if options.page and commit:
        used = " ".join(word for word in words if word != "--page")
        add_to_page(pages.ROOT / "docs/campaign.md", trials, used, commit)
    if found := faults(trials):
        print(
            f"To see the first fault again: python -m campaign --seed {options.seed} "
            f"--replay {found[0].system} --methods {found[0].method.split()[-1]}",
            file=sys.stderr,
        )
    empty = [] if options.methods or options.replay else untried(trials)
    print(f"\n{closing_line(trials, empty)}")
    return 1 if found or empty else 0


def _structure(seed: int, family: str, index: int) -> Structure | hybrid.Structure:
    if family == hybrid.FAMILY:
        return hybrid.Structure(seed, index)
    return draw_structure(seed, family, index)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m campaign", description=__doc__)
    add = parser.add_argument
    add("--seed", type=_natural, default=0)
    add("--structures", type=_positive, default=2, help="for each family (default: %(default)s)")
    add("--systems", type=_positive, default=20, help="for each structure (default: %(default)s)")
    names = {"nargs": "+", "metavar": "NAME"}
    families = [*_FAMILIES, *_GROUPS]
    add("--families", choices=families, default=_FAMILIES, help=", ".join(families), **names)
    add("--methods", choices=_METHODS, help=", ".join(_METHODS), **names)
    add("--most-methods", type=_positive, metavar="N", help="for each structure (default: all)")
    add("--xla-defaults", action="store_true", help="compile as for users, which takes longer")
    add("--jobs", type=_positive, default=2, help="processes (default: %(default)s)")
    add("--replay", type=_system, metavar="FAMILY/STRUCTURE/SYSTEM", help="show and try one system")
    add("--crossed", action="store_true", help="also count each method on each family")
    add("--out", type=_file, metavar="FILE", help="write the tables here too")
    add("--page", action="store_true", help="put the totals into docs/campaign.md")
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
    if family not in _FAMILIES or len(numbers) != 2:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a name such as kinked/0/7. The families are {', '.join(_FAMILIES)}"
        )
    return family, _natural(numbers[0]), _natural(numbers[1])


def _file(text: str) -> Path:
    path = Path(text)
    if path.is_dir() or not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file in a folder that exists")
    return path


if __name__ == "__main__":
    sys.exit(main())
