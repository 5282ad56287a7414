"""The parts of the manual that programs write.

Such a part lies between the lines `<!-- name -->` and `<!-- end -->` of its page.
"""

from __future__ import annotations

import re
import subprocess
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

ROOT = Path(__file__).parent.parent
_PART = re.compile(r"^<!-- (?!end )([\w-]+) -->\n(.*?)^<!-- end -->$", re.MULTILINE | re.DOTALL)


def markdown(head: Sequence[object], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join([line(head), "|---" * len(head) + "|", *map(line, rows)])


def line(cells: Sequence[object]) -> str:
    return f"| {' | '.join(map(str, cells))} |"


def parts(page: Path) -> dict[str, str]:
    return {name: text.strip() for name, text in _PART.findall(page.read_text(encoding="utf-8"))}


def write(page: Path, texts: Mapping[str, str]) -> None:
    """Replace some parts of a page, and leave the rest of it as it is."""
    if unknown := set(texts) - set(known := parts(page)):
        raise KeyError(f"{page.name} has no place for {', '.join(sorted(unknown))}")
    # Without the blank lines, Markdown would take the comments for a part of a table.
    text = _PART.sub(
        lambda found: f"<!-- {found[1]} -->\n\n{ {**known, **texts}[found[1]] }\n\n<!-- end -->",
        page.read_text(encoding="utf-8"),
    )
    page.write_text(text, encoding="utf-8")


def library_commit() -> str | None:
    """The last commit that changed the library, or None if the files differ from it."""

    def git(*words: str) -> str:
        command = ["git", *words, "--", "tira_jax"]
        return subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout.strip()

    return None if git("status", "--porcelain") else git("log", "-1", "--format=%h") or None
