import json

import numpy as np
import pytest
from matplotlib import image, pyplot
from numpy.testing import assert_allclose

import tira_jax as tira
from tira_jax import plot
from tira_jax.cli import main
from tira_jax.cli.arguments import parser
from tira_jax.cli.loading import load_control

pyplot.switch_backend("agg")

USER_FILE = """
import numpy as np
import tira_jax as tira
print("chatter")

def decay(t, x, p):
    return -x

def numpy_decay(t, x, p):
    return -np.sin(x)

def broken():
    return 1 / 0

square = tira.ContinuousSystem(lambda t, x, p: x**2)
escape = tira.models.Model(square, tira.Interval([0], [2]), t1=0.8)
"""


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "mine.py").write_text(USER_FILE)
    return lambda line: (main(line.split()), *capsys.readouterr())


def test_the_demo(run, tmp_path):
    code, out, _ = run("reach traffic --partition 8 --plot traffic.png")
    assert code == 0 and "512 OK" in out and "247.548" in out
    assert image.imread(tmp_path / "traffic.png").std() > 0.05


def test_json_from_a_users_function(run):
    code, out, _ = run("reach mine.py:decay --x0 -1:2,3 --t1 1 --method Embedding --json")
    result = json.loads(out)
    assert (code, result["status"], result["guarantee"]) == (0, "OK", "NUMERICAL")
    assert_allclose([result["lower"], result["upper"]], np.array([[-1, 3], [2, 3]]) / np.e)


@pytest.mark.slow
def test_a_proof_for_each_cell(run):
    line = "reach mine.py:escape --t1 0.25 --partition 20 --validated"
    code, out, _ = run(f"{line} --json")
    result, edges = json.loads(out), np.linspace(0, 2, 21)
    assert (code, result["guarantee"]) == (0, "VALIDATED")
    exact, (lower, upper) = (
        edges / (1 - edges / 4),
        np.ravel([result["lower"], result["upper"]]).reshape(2, 20),
    )
    assert (lower <= exact[:-1]).all() and (exact[1:] <= upper).all()
    assert_allclose(upper - lower, np.diff(exact), rtol=0.1)
    code, _, err = run("reach mine.py:escape --validated --rtol 0.1")
    assert code == 2 and "--method taylor-model" in err


def test_failed_cells_are_shown_and_fail_the_command(run):
    code, out, err = run(
        "reach mine.py:escape --partition 2 --method embedding --json --plot a.svg"
    )
    result = json.loads(out)
    assert (code, result["status"], result["upper"][1]) == (1, ["OK", "DIVERGED"], [None])
    assert "DIVERGED on 1 of 2 boxes" in err


@pytest.mark.slow
def test_compare(run):
    line = "compare building --method mixed-monotone --method growth-bound"
    code, out, _ = run(f"{line} --plot a.png")
    assert code == 0 and "[17.595, 20.224]" in out and "continuous time" in out
    assert json.loads(run(f"{line} --json")[1])["GrowthBound"]["result"] is None


def test_values_may_begin_with_a_minus_sign(capsys):
    line = "verify m --x0 -1:2,-.5 --p -inf:-1e-3 --t0 -2e1 --hor -1. --during -3:-2 --safe -x[0]"
    found = parser().parse_args([*line.split(), "--json", "--margin=-t"])
    assert (found.x0, found.p) == ([(-1, 2), (-0.5, -0.5)], [(-np.inf, -1e-3)])
    assert (found.t0, found.t1, found.during) == (-20, -1, [-3, -2])
    assert found.margin == ["-x[0]", "-t"] and found.json
    with pytest.raises(SystemExit, match="0"):
        parser().parse_args(["reach", "--json", "-h"])
    with pytest.raises(SystemExit, match="2"):
        parser().parse_args(["reach", "m", "--x0", "--json"])
    assert "--x0: expected one argument" in capsys.readouterr().err


def test_a_model_is_found_however_it_is_spelt():
    for name, states in {"Traffic": 3, "TRAFFIC_7": 7, "VanDerPol": 2, "laub_loomis": 7}.items():
        assert tira.models.get(name).x0.shape == (states,)
    assert load_control("DCDC").grid.shape == tira.models.dcdc_control().grid.shape


def test_models_are_listed(run):
    assert [line.split()[0] for line in run("models")[1].splitlines()] == list(tira.models.MODELS)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trafic", "no model 'trafic'"),
        ("traffic-2", "at least 3"),
        ("traffic --t1 -1", "before t0"),
        ("traffic --x0 2:1,0,0", "above the upper bound"),
        ("traffic --partition 2,2", "each axis"),
        ("traffic --partition 100000", "too large for memory"),
        ("traffic --plot nowhere/a.png", "no folder"),
        ("traffic --plot a.doc", ".png"),
        ("traffic --plot a.png --states 0,3", "from 0 to 2"),
        ("building --method sampled-data", "continuous time"),
        ("absent.py:model", "no file"),
        ("mine.py", "mine.py:name"),
        ("mine.py:model", "It has square, escape"),
        ("mine.py:decay", "--x0"),
        ("mine.py:decay --x0 1", "--t1"),
        ("mine.py:numpy_decay --x0 1 --t1 1", "jax.numpy"),
        ("mine.py:broken", "ZeroDivisionError (mine.py:13)"),
    ],
)
def test_bad_input_gets_a_message_and_no_traceback(run, line, message):
    code, out, err = run(f"reach {line}")
    assert code != 0 and not out and message in err and "Traceback" not in err


def test_many_boxes_are_merged_outward():
    cells = tira.Grid(tira.Interval([0, 0, 5], [1, 2, 6]), (300, 1, 100)).cells()
    ax = plot.boxes(cells, states=(0, 2))
    drawn = np.array([path.vertices[[0, 2]] for path in ax.collections[0].get_paths()])
    pyplot.close(ax.figure)
    assert len(drawn) < cells.shape[0] and (ax.get_xlabel(), ax.get_ylabel()) == ("x[0]", "x[2]")
    assert_allclose(np.prod(drawn[:, 1] - drawn[:, 0], 1).sum(), 1)


@pytest.mark.slow
def test_verify(run):
    code, out, _ = run("verify oscillator --margin=-1.5<=x[0]<=1.4 --json")
    found = json.loads(out)
    assert (code, found["verdict"], found["counterexample"]["x0"]) == (1, "UNSAFE", [1, 1])
    assert run("verify oscillator")[0] == run("verify oscillator --margin x[0]==1")[0] == 2


@pytest.mark.slow
def test_a_tolerance(run):
    code, out, _ = run("reach van-der-pol --rtol 0.05 --json --plot a.png")
    found = json.loads(out)
    assert (code, found["stopped"]) == (0, "converged") and found["outer"]["upper"][1] < 1.3


@pytest.mark.slow
def test_a_strict_bound_that_is_touched_is_not_proved(run):
    line = "verify mine.py:decay --x0 1:2 --t1 1 --method embedding --margin"
    assert [run(f"{line} {claim}")[0] for claim in ("x[0]<=2", "x[0]<2")] == [0, 3]


@pytest.mark.slow
def test_synthesize(run):
    code, out, err = run("synthesize dcdc --out dcdc.npz --plot dcdc.png --json")
    assert (code, json.loads(out)["winning"]) == (0, 593_089) and "100%" in err
    assert tira.Controller.load("dcdc.npz").winning.sum() == 593_089
    assert "Choose from dcdc" in run("synthesize traffic")[2]
