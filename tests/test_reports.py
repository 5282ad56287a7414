"""The benchmarks and the campaign write their own tables, and never mix two runs."""

import pytest

from benchmarks import report
from campaign.judging import Trial
from campaign.report import add_to_page
from docs import pages


def page_with(path, *names):
    path.write_text("".join(f"<!-- {name} -->\n<!-- end -->\n" for name in names))
    return path


@pytest.fixture
def page(tmp_path, monkeypatch):
    monkeypatch.setattr(report, "KEPT", tmp_path / "kept")
    monkeypatch.setattr(report, "PAGE", page_with(tmp_path / "page.md", "setting", "times"))
    monkeypatch.setattr(report, "README", page_with(tmp_path / "readme.md", "headlines"))
    monkeypatch.setattr(report, "_headlines", lambda tables: tables["times"][1][:1])
    return report.PAGE


def measure(name, machine, seconds):
    report.table("times", ["work", "seconds"], [(name, seconds)])
    report.keep(name, machine)


def test_the_page_waits_until_every_benchmark_is_of_one_setting(page):
    blank = page.read_text()
    measure("a", "here", 1)
    measure("b", "there", 2)
    measure("c", None, 3)
    assert report.publish("abc", "here") == ["b", "c"] and page.read_text() == blank
    measure("b", "here", 4)
    measure("c", "here", 5)
    assert report.publish("abc", "here") == []
    written = pages.parts(page)
    assert written["times"].splitlines()[2:] == ["| a | 1 |", "| b | 4 |", "| c | 5 |"]
    assert "of here" in written["setting"] and "| a | 1 |" in report.README.read_text()


def test_a_table_that_nothing_measures_is_not_left_standing(page):
    page_with(page, "setting", "times", "forgotten")
    measure("a", "here", 1)
    with pytest.raises(KeyError, match="forgotten"):
        report.publish("a", "here")


def test_the_campaign_keeps_one_row_for_each_run_of_one_commit(tmp_path):
    page = page_with(tmp_path / "page.md", "results")

    def rows_after(options, commit, boxes):
        add_to_page(page, [Trial("kinked/0/0", "Embedding", "OK", boxes)], options, commit)
        rows = [line.split(" | ") for line in pages.parts(page)["results"].splitlines()[2:]]
        return [(row[0], row[6]) for row in rows]

    rows_after("--seed 1", "old", 1)
    assert rows_after("--seed 2", "new", 2) == [("| `--seed 2`", "2")]
    rows_after("--seed 3", "new", 3)
    assert rows_after("--seed 2", "new", 4) == [("| `--seed 3`", "3"), ("| `--seed 2`", "4")]
