"""How intervals, results and comparisons read."""

import re
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tira_jax.jobs.compare import Comparison, Entry


def result_of(lower, upper, **fields):
    box = tira.Interval(lower, upper)
    status = jnp.zeros(box.shape[:-1], "int8")
    fields = {"boxes": None, "status": status, "method": "Embedding", **fields}
    return tira.Result(box, guarantee=tira.Guarantee.NUMERICAL, **fields)


@pytest.mark.parametrize("lower", [250.0, -1 / 3, 1e-30, 1e30])
@pytest.mark.parametrize("share", [1e-3, 1e-9, 1e-14])
def test_a_thin_box_does_not_print_as_a_point(lower, share):
    upper = lower + abs(lower) * share
    result = result_of([lower], [upper])
    table = repr(Comparison({"A": Entry(result, None, 1, 1)}))
    shown = (
        re.findall(r"\[(.*?)\]", repr(result.box)),
        repr(result).splitlines()[-1].split()[1:3],
        re.findall(r"\[(.*), (.*)\]", table)[0],
    )
    for low, high in shown:
        assert float(high) - float(low) == pytest.approx(upper - lower, rel=0.2, abs=0)


def test_a_long_result_shows_both_ends_in_even_columns():
    lines = repr(result_of(np.arange(99.0), np.full(99, np.inf))).splitlines()[3:]
    assert lines[-1].split() == ["x[98]", "98", "inf", "inf"] and lines[-4] == "..."
    assert len(lines) == 21 and len({len(line) for line in lines if line != "..."}) == 1


def test_a_batch_shows_the_hull_of_its_good_boxes_and_counts_the_others():
    status = jnp.array([0, 1, 0], "int8")
    text = repr(result_of([[0], [-np.inf], [2]], [[1], [np.inf], [3]], status=status))
    assert "2 OK, 1 DIVERGED" in text and text.splitlines()[-1].split() == ["x[0]", "0", "3", "3"]


def test_a_result_says_that_it_has_boxes_at_other_times():
    result = result_of([0], [1], boxes=tira.Interval(np.zeros((5, 1)), 1))
    assert "(5, 1)" in repr(result)


def test_a_result_prints_without_its_numbers():
    assert "Embedding" in repr(jax.eval_shape(lambda: result_of([0], [1])))


def test_a_comparison_is_a_table_in_jupyter():
    entries = {
        "A": Entry(result_of([0], [1], assumptions=("x < 1",)), None, 0.002, 1.5),
        "B": Entry(None, "B needs <signs> & more."),
        "C": Entry(None, "It diverged."),
    }
    page = ElementTree.fromstring(f"<div>{Comparison(entries)._repr_html_()}</div>")
    rows = [[cell.text for cell in row] for row in page.iter("tr")]
    assert rows[1] == ["A", "NUMERICAL", "2.0 ms", "1.5 s", "1", "[0, 1]"] and len(rows) == 4
    notes = ["A assumes that x < 1.", "B needs <signs> & more.", "C: It diverged."]
    assert [note.text for note in page.iter("p")] == notes
