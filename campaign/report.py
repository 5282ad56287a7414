"""The counts of a campaign, in Markdown.

A trial is *refused* if it ends as `NOT_APPLICABLE`, and has *diverged* with any other failure.
`judging.Trial` explains the other columns.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import jax
import numpy as np

from docs import pages

from .judging import Trial

_COLUMNS = "trials, refused, diverged, boxes, escapes, sharp, looseness, allowance used".split(", ")


def faults(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.escaped or trial.status == "ERROR"]


def untried(trials: Sequence[Trial]) -> list[str]:
    """The families that gave no finite box, and so could not have shown an escape."""
    tried = {_family(trial) for trial in trials if trial.boxes}
    return [family for family in dict.fromkeys(map(_family, trials)) if family not in tried]


def closing_line(trials: Sequence[Trial], empty: Sequence[str]) -> str:
    """`empty` are the families that should have given a box, and gave none."""
    escapes, wrong = sum(trial.escaped for trial in trials), len(faults(trials))
    return (
        f"Campaign {'FAILED' if wrong or empty else 'passed'}: {escapes} escapes and "
        f"{wrong - escapes} errors in {len(trials):,} trials with "
        f"{sum(trial.boxes for trial in trials):,} boxes"
        + (f"; no finite box in {', '.join(empty)}." if empty else ".")
    )


def describe(trial: Trial) -> str:
    kind = "ESCAPE" if trial.escaped else "cleared" if trial.suspected else trial.status
    return f"{kind} {trial.system} {trial.method}: {trial.note.strip()}"


def markdown(trials: Sequence[Trial], errors: Sequence[float], crossed: bool) -> str:
    """`errors` are those of the references. With `crossed`, each method on each family too."""
    systems = {trial.system for trial in trials}
    structures = {name.rpartition("/")[0] for name in systems}
    escapes = sum(trial.escaped for trial in trials)
    cleared = sum(trial.suspected for trial in trials) - escapes
    summary = (
        f"{len(systems):,} systems of {len(structures):,} structures: "
        f"{sum(trial.boxes for trial in trials):,} boxes, {escapes} escapes, {cleared} suspects "
        f"cleared by the second solve, and {len(faults(trials)) - escapes} unexpected errors."
    )
    if errors:
        median, most = np.quantile(errors, [0.5, 0.9])
        summary += (
            f"\nThe reference's error, as a part of the state's size, is below {median:.0e} on "
            f"half of the systems and below {most:.0e} on nine in ten."
        )
    tables = [_table("family", trials, _family), _table("method", trials, lambda t: t.method)]
    if crossed:
        tables.append(_table("family, method", trials, lambda t: f"{_family(t)}, {t.method}"))
    return "\n\n".join([summary, *tables]) + "\n"


def add_to_page(page: Path, trials: Sequence[Trial], options: str, commit: str) -> None:
    """A row for this run. Rows stay only while they are of this commit of the library."""
    key = [f"`{options}`", jax.__version__, commit]
    rows = [line.strip("| ").split(" | ") for line in pages.parts(page)["results"].splitlines()[2:]]
    rows = [row for row in rows if row[2] == commit and row[:3] != key]
    head = ["options", "JAX", "commit", *_COLUMNS]
    pages.write(page, {"results": pages.markdown(head, [*rows, [*key, *_cells(trials)]])})


def _family(trial: Trial) -> str:
    return trial.system.partition("/")[0]


def _table(title: str, trials: Sequence[Trial], key: Callable[[Trial], str]) -> str:
    groups = defaultdict(list)
    for trial in trials:
        groups[key(trial)].append(trial)
    rows = [[name, *_cells(group)] for name, group in [*groups.items(), ("all", trials)]]
    return pages.markdown([title, *_COLUMNS], rows)


def _cells(trials: Sequence[Trial]) -> list[str]:
    refused = sum(trial.status == "NOT_APPLICABLE" for trial in trials)
    diverged = sum(trial.status not in ("OK", "NOT_APPLICABLE", "ERROR") for trial in trials)
    boxes, escapes = sum(t.boxes for t in trials), sum(t.escaped for t in trials)
    looseness = [ratio for trial in trials for ratio in trial.looseness]
    return [
        *(f"{count:,}" for count in (len(trials), refused, diverged, boxes, escapes)),
        f"{sum(trial.sharp for trial in trials) / boxes:.0%}" if boxes else "",
        f"{np.median(looseness):.2f}" if looseness else "",
        f"{max(trial.used for trial in trials):.3g}" if boxes else "",
    ]
