"""The notebooks run, at a reduced size, and are stored with clean output."""

import ast
import json
import re
from pathlib import Path

import jax
import pytest
from matplotlib import pyplot

FOLDER = Path(__file__).parent.parent / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))

pyplot.switch_backend("agg")


def code_cells(path):
    cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def run_cell(source, name, namespace):
    """As Jupyter would: it shows a last expression, and draws and closes the figures."""
    tree = ast.parse(source)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, name, "exec"), namespace)
    if last:
        repr(eval(compile(ast.Expression(last.value), name, "eval"), namespace))
    figures = list(map(pyplot.figure, pyplot.get_fignums()))
    for figure in figures:
        figure.draw_without_rendering()
        pyplot.close(figure)
    return figures


@pytest.fixture
def new_kernel(monkeypatch):
    monkeypatch.setenv("TIRA_JAX_SMALL", "1")
    monkeypatch.chdir(FOLDER)
    jax.config.update("jax_enable_x64", False)
    with pyplot.rc_context():
        yield {"__name__": "__main__"}
    jax.config.update("jax_enable_x64", True)
    pyplot.close("all")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.stem != "partition"), id=p.stem)
        for p in NOTEBOOKS
    ],
)
def test_it_runs_and_draws_labelled_pictures(path, new_kernel):
    figures = []
    for number, cell in enumerate(code_cells(path), 1):
        figures += run_cell("".join(cell["source"]), f"{path.name}, cell {number}", new_kernel)
    assert figures
    for figure in figures:
        assert any(ax.get_xlabel() for ax in figure.axes)
        assert any(ax.get_ylabel() for ax in figure.axes)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda p: p.stem)
def test_it_is_stored_small_and_clean_after_one_run(path):
    cells, text = code_cells(path), path.read_text(encoding="utf-8")
    outputs = [output for cell in cells for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any(o["output_type"] == "error" or o.get("name") == "stderr" for o in outputs)
    words = re.sub(r'"image/png": ".*"', "", text)
    assert not re.search(r"/(home|tmp|Users|work)/|site-packages|jupyter\.widget", words)
    assert len(text) < 150_000
