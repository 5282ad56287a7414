"""Print tables as they are measured, and write them into the manual once all are.

Each benchmark's tables are kept in `.benchmarks/`, with the machine, JAX and commit that gave them.
The manual is written only if those are the same for all, so it never mixes two.
"""

import json
import os
import platform
from pathlib import Path
from typing import NamedTuple

import jax

from docs import pages

KEPT, PAGE, README = (pages.ROOT / x for x in (".benchmarks", "docs/benchmarks.md", "README.md"))
_measured = []


class Entry(NamedTuple):
    """A row of the table of competition problems."""

    problem: str
    verdict: str
    guarantee: str
    first: str
    warm: str
    peers: str = ""


def table(name, head, rows):
    """The part of the page with this name gets the rows of every table that has it."""
    print(f"\n## {name}\n\n{pages.markdown(head, [])}", flush=True)
    _measured.append([name, list(head), kept := []])
    for row in rows:
        kept.append(list(map(str, row)))
        print(pages.line(kept[-1]), flush=True)


def enter(entries):
    head = ["problem", "verdict", "guarantee", "first call", "warm", "as reported for peers"]
    table("competition", head, entries)


def setting():
    """What all the figures of a page must share, or None if the library has uncommitted changes."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    processor, commit = next(names, platform.machine()), pages.library_commit()
    machine = f"{os.cpu_count()} cores of a machine with the processor {processor}"
    return commit and f"commit {commit}, with JAX {jax.__version__}, on {machine}"


def keep(benchmark, shared):
    """Store the tables since the last call. With no setting they are dropped."""
    if shared:
        KEPT.mkdir(exist_ok=True)
        (KEPT / f"{benchmark}.json").write_text(json.dumps([shared, _measured]))
    _measured.clear()


def publish(benchmarks, shared):
    """Write the manual, or return the benchmarks that have not been run in this setting."""
    files = {name: KEPT / f"{name}.json" for name in benchmarks}
    kept = {name: json.loads(file.read_text()) for name, file in files.items() if file.exists()}
    if missing := [name for name in benchmarks if name not in kept or kept[name][0] != shared]:
        return missing
    tables = {}
    for name, head, rows in (one for _, several in kept.values() for one in several):
        tables.setdefault(name, (head, []))[1].extend(rows)
    texts = {name: pages.markdown(*parts) for name, parts in tables.items()}
    texts["setting"] = f"Our figures, and those of immrax, C and hj-reachability, are of {shared}."
    if stale := set(pages.parts(PAGE)) - set(texts):
        raise KeyError(f"No benchmark measures {', '.join(sorted(stale))}")
    headlines = pages.markdown(["work", "here", "beside"], _headlines(tables))
    pages.write(PAGE, texts)
    pages.write(README, {"headlines": headlines})
    return []


def _headlines(tables):
    def row(table, first):
        head, rows = tables[table]
        return dict(zip(head, next(row for row in rows if row[0] == first), strict=True))

    one = row("default", "van-der-pol")
    times = f"{one['first call']} at first, then {one['warm']}"
    yield "van-der-pol, proved, with no method named", f"looseness {one['looseness']}; {times}", ""
    one = row("rotating", "van-der-pol")
    plain = f"plain intervals: {one['`Embedding()`']}"
    yield "10,000 cells of it, each proved: median looseness", one["`validated=True`"], plain
    one = row("batches", "laub-loomis")
    yield "32,768 boxes of laub-loomis", one["warm"], f"immrax: {one['immrax']}"
    one = row("gradients", "laub-loomis")
    yield "1,024 of them, with the gradient", one["with gradient"], f"immrax: {one['immrax']}"
    one = row("competition", "heat, 100³ states")
    yield "a proof for a linear system with a million states", one["first call"], ""
    one = row("synthesis", "aircraft")
    peer = f"SCOTS, on another machine: {one['SCOTS: time']}"
    yield "a controller on 8 million cells", f"{one['warm']}, in {one['memory']}", peer
