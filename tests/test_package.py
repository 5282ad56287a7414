"""What `import tira_jax` and the start of the command do."""

import ast
import importlib
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

import tira_jax as tira
from tira_jax.cli import cache
from tira_jax.cli.methods import METHODS
from tira_jax.jobs.compare import all_methods

ROOT = Path(tira.__file__).parent.parent


def python(*arguments, **variables):
    environment = {k: v for k, v in os.environ.items() if "CACHE" not in k}
    environment |= {"PYTHONPATH": str(ROOT), **{k: str(v) for k, v in variables.items()}}
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_editors_and_python_see_the_same_names():
    tree = ast.parse(Path(tira.__file__).read_text())
    declared = {
        alias.name: importlib.import_module(f".{node.module or alias.name}", "tira_jax")
        for node in ast.walk(tree)
        if isinstance(node, ast.ImportFrom) and node.level
        for alias in node.names
    }
    public = {name for name in dir(tira) if not name.startswith("_")}
    assert set(declared) == public == {*tira.__all__, "plot"}
    for name, module in declared.items():
        assert getattr(tira, name) in (module, getattr(module, name, None))
    assert not hasattr(tira, "raech")


def test_help_does_not_load_jax():
    done = python("-X", "importtime", "-m", "tira_jax.cli", "reach", "--help")
    loaded = {line.split()[-1] for line in done.stderr.splitlines()}
    assert "--partition" in done.stdout and "argparse" in loaded and not loaded & {"jax", "numpy"}


@pytest.mark.slow
def test_names_may_first_be_used_while_tracing_and_need_no_extra():
    script = """
import sys
sys.modules.update(matplotlib=None, onnx=None)
import jax, tira_jax as tira
settings = dict(jax.config.values)
with jax.checking_leaks():
    jax.make_jaxpr(lambda: [getattr(tira, name) for name in tira.__all__] and None)()
assert not jax.live_arrays() and settings.items() <= jax.config.values.items()
try:
    tira.plot
except ImportError as error:
    print(error)
"""
    assert "pip install" in python("-c", script).stdout


def test_the_command_names_every_method():
    offered = [make(0) for make in METHODS.values()]
    assert {method.name for method in all_methods(0)} < {method.name for method in offered}


def test_compare_runs_every_public_method():
    public = [getattr(tira, name) for name in tira.__all__ if not name.startswith("Abstract")]
    kinds = {x for x in public if isinstance(x, type) and issubclass(x, tira.AbstractMethod)}
    assert kinds - set(map(type, all_methods(0))) == {tira.Intersection, tira.FirstApplicable}


@pytest.fixture
def configured(monkeypatch, tmp_path):
    """The settings that the command would give JAX."""

    def configure(wanted=True, **variables):
        settings = {}
        with monkeypatch.context() as patch:
            patch.setattr(cache.jax.config, "update", settings.__setitem__)
            patch.setattr(cache.warnings, "showwarning", cache.warnings.showwarning)
            for name, value in {
                "TIRA_JAX_CACHE": "",
                "XDG_CACHE_HOME": tmp_path,
                **variables,
            }.items():
                patch.setenv(name, str(value))
            cache.configure(wanted=wanted)
        return settings

    return configure


def test_where_the_cache_is_kept(configured, tmp_path):
    off = {"jax_enable_compilation_cache": False}
    assert configured(wanted=False) == configured(TIRA_JAX_CACHE="off") == off
    assert not list(tmp_path.iterdir())
    for variables, folder in [
        ({}, "tira-jax"),
        ({"TIRA_JAX_CACHE": tmp_path / "a/b"}, "a/b"),
        ({"XDG_CACHE_HOME": "", "HOME": tmp_path}, ".cache/tira-jax"),
    ]:
        assert configured(**variables)["jax_compilation_cache_dir"] == str(tmp_path / folder)


def test_an_unfit_folder_is_not_used(configured, tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "open").mkdir()
    (tmp_path / "open").chmod(0o777)
    for folder in ("file", "file/below", "open"):
        assert configured(TIRA_JAX_CACHE=tmp_path / folder) == {}


def test_the_oldest_entries_are_pruned(configured, tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 25)
    for age, name in enumerate(["jit_b-1-cache", "jit_c-1-cache", "jit_a-1-cache", "notes"]):
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (100 - age, 100 - age))
    configured(TIRA_JAX_CACHE=tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {"jit_b-1-cache", "jit_c-1-cache", "notes"}


@pytest.mark.slow
def test_a_second_run_compiles_nothing_and_damage_heals(tmp_path):
    def run(**variables):
        line = "-m tira_jax.cli reach oscillator --method embedding --t1 1 --json"
        return python(*line.split(), TIRA_JAX_CACHE=tmp_path, **variables)

    def misses():
        return run(JAX_EXPLAIN_CACHE_MISSES=1).stderr.count("PERSISTENT COMPILATION CACHE MISS")

    assert misses() > 0 and misses() == 0
    cached = run()
    for path in tmp_path.iterdir():
        path.write_bytes(path.read_bytes()[:100])
    damaged = run()
    assert (damaged.stdout, damaged.stderr) == (cached.stdout, "")
    assert min(path.stat().st_size for path in tmp_path.iterdir()) > 100


COUNTING = """
import sys, jax.monitoring
from tira_jax.cli import main
events = []
jax.monitoring.register_event_duration_secs_listener(lambda name, _, **k: events.append(str(k)))
status = main()
print(status, "flat" in "".join(events))
"""


@pytest.mark.slow
def test_the_second_run_of_the_command_traces_no_method_and_sees_an_edit(tmp_path):
    def run(rate):
        source = f"def f(t, x, p):\n    return [{rate}e6 * (x[1] - x[0]), -{rate} * x[1] + p[0]]\n"
        (tmp_path / "mine.py").write_text(source)
        line = "reach mine.py:f --x0 1:2,1:2 --p 0:0 --t1 1 --json".split()
        variables = {
            **os.environ,
            "TIRA_JAX_CACHE": str(tmp_path / "cache"),
            "PYTHONDONTWRITEBYTECODE": "1",
        }
        printed = subprocess.check_output(
            [sys.executable, "-c", COUNTING, *line], cwd=tmp_path, env=variables, text=True
        )
        result, traced = printed.splitlines()
        assert json.loads(result)["upper"][1] == pytest.approx(2 * math.exp(-rate), rel=1e-3)
        return traced

    assert [run(0.5), run(0.7)] == ["0 True", "0 False"]
    for entry in (tmp_path / "cache").glob("jit_tira-*"):
        entry.write_bytes(entry.read_bytes()[:1000])
    assert run(0.7) == "0 True"
