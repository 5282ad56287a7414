"""The README and the manual: their code runs, prints what they say, and the manual builds.

A page's blocks run in order, in one namespace and in an empty folder.

- A `python` block is executed, or saved as a file if its first line is `# name.py`.
- A comment after `print(...)`, and a `text` block straight after a `python` one, state what is
  printed. In both, `...` stands for anything.
- In an `sh` block, each line that calls `tira-jax` must succeed.
"""

import contextlib
import inspect
import io
import re
import shlex
import subprocess
import sys
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

import tira_jax as tira
from docs import pages, tables
from tira_jax.cli import main

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)

pyplot.switch_backend("agg")


def assert_reads(printed, stated):
    pattern = ".*".join(re.escape("".join(part.split())) for part in stated.split("..."))
    assert re.fullmatch(pattern, "".join(printed.split())), (
        f"stated:\n{stated}\nprinted:\n{printed}"
    )


def run_python(code, namespace, filename, first_line):
    """Runs the code, checks the comments on its prints, and returns all that it printed."""
    by_line, everything = {}, io.StringIO()

    def record(*values, **options):
        line = by_line.setdefault(inspect.currentframe().f_back.f_lineno, io.StringIO())
        for stream in (line, everything):
            print(*values, **options, file=stream)

    namespace["print"] = record
    exec(compile("\n" * (first_line - 1) + code, filename, "exec"), namespace)
    for number, line in enumerate(code.splitlines(), first_line):
        if stated := re.fullmatch(r"\s*print\(.*\)  # (.*)", line):
            assert number in by_line, f"{filename}:{number} printed nothing"
            assert_reads(by_line[number].getvalue(), stated[1])
    return everything.getvalue()


def run_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    for block in BLOCK.finditer(text):
        language, code, output = block.groups()
        assert language in ("python", "sh", "text"), f"{page.name} has a block of no known kind"
        if language == "python" and (name := re.match(r"# (\w+\.py)\n", code)):
            Path(name[1]).write_text(code)
        elif language == "python":
            printed = run_python(
                code, namespace, str(page), text.count("\n", 0, block.start(2)) + 1
            )
            assert_reads(printed, output or "...")
        elif language == "sh":
            for line in re.findall(r"^tira-jax (.*)", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(line, comments=True)) == 0, line


@pytest.fixture
def new_session(tmp_path, monkeypatch):
    """As a reader starts: in an empty folder, and in float32."""
    monkeypatch.syspath_prepend(tmp_path)
    jax.config.update("jax_enable_x64", False)
    with contextlib.chdir(tmp_path):
        yield tmp_path
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")


@pytest.mark.whole
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_on_a_page_runs(page, new_session):
    run_page(page)


@pytest.mark.parametrize(
    "text",
    [
        "```python\nprint(1 + 1)  # 3\n```\n",
        "```python\nif False:\n    print(1)  # 1\n```\n",
        "```python\nprint('a b c')\n```\n\n```text\na ... d\n```\n",
        "```sh\ntira-jax reach no-such-model\n```\n",
        "```py\nnever = run\n```\n",
    ],
)
def test_a_wrong_page_is_noticed(text, new_session):
    page = new_session / "page.md"
    page.write_text(text)
    with pytest.raises(AssertionError):
        run_page(page)


def test_the_readme_links_to_every_page():
    linked = set(re.findall(r"\]\(docs/(\w+\.md)", PAGES[0].read_text(encoding="utf-8")))
    assert linked == {page.name for page in PAGES[1:]}


def test_the_tables_are_those_of_the_code():
    for name, texts in tables.from_the_code().items():
        stored = pages.parts(ROOT / "docs" / name)
        assert texts == {part: stored[part] for part in texts}, "run python -m docs.tables"


def test_writing_a_part_leaves_the_rest_of_its_page(tmp_path):
    (page := tmp_path / "page.md").write_text(
        text := "a\n<!-- one -->\n\n1\n\n<!-- end -->\nb\n<!-- two -->\n\n2\n\n<!-- end -->\nc\n"
    )
    with pytest.raises(KeyError, match="no place for three"):
        pages.write(page, {"one": "lost", "three": "3"})
    pages.write(page, {"two": r"\1"})
    assert page.read_text() == text.replace("2", r"\1")


def test_every_status_is_explained():
    text = (ROOT / "docs/reach.md").read_text(encoding="utf-8")
    assert [code for code in tira.Status if f"| {code.value} `{code.name}` |" not in text] == []


def test_the_manual_builds_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    api = (tmp_path / "api.html").read_text(encoding="utf-8")
    assert [name for name in tira.__all__ if f'id="tira_jax.{name}"' not in api] == []
