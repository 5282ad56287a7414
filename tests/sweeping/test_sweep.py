import errno
import itertools
import json
import os
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests import holders
from tira_jax import Grid, Interval, Status

SYSTEM = tira.ContinuousSystem(lambda t, x, p, gain: gain * x**2 + p)
PROBLEM = dict(system=SYSTEM, grid=Grid(Interval([0], [2]), 1000), p=[0.0], t1=0.7, args=(1.0,))


def sweep(out, **changes):
    return tira.sweep(**{**PROBLEM, "out": out, "chunk": 400, "progress": False, **changes})


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_numpy_alone_reads_the_store(tmp_path, capsys):
    result = sweep(tmp_path, ts=[0.25], progress=True)
    assert "100%" in capsys.readouterr().err
    start = np.arange(1, 1001) / 500
    lives = start < 1 / 0.7
    assert_allclose(
        np.load(tmp_path / "upper.npy")[:, 0],
        np.where(lives, 1 / (1 / start - 0.7), np.inf),
        rtol=1e-5,
    )
    assert_allclose(np.load(tmp_path / "upper_ts.npy")[:, 0, 0], 1 / (1 / start - 0.25), rtol=1e-7)
    assert (np.load(tmp_path / "status.npy") == np.where(lives, Status.OK, Status.DIVERGED)).all()
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    assert (manifest["version"], manifest["complete"], manifest["guarantee"]) == (
        1,
        True,
        "NUMERICAL",
    )
    assert result.ok.sum() == lives.sum() and "714 OK" in str(result)


class Killed(BaseException):
    pass


@pytest.mark.slow
def test_stopped_at_any_write_it_ends_with_the_same_bytes(tmp_path, monkeypatch):
    # Only the process stops, so there is no need to wait for the disk.
    monkeypatch.setattr(os, "fsync", lambda _: None)
    sweep(tmp_path / "whole")
    for moment in itertools.count():
        out, calls = tmp_path / str(moment), itertools.count()

        def failing(real, moment=moment, calls=calls):
            def call(*args):
                if next(calls) >= moment:
                    raise Killed if moment % 2 else OSError(errno.ENOSPC, "full")
                return real(*args)

            return call

        with monkeypatch.context() as patch:
            for name in ("fsync", "replace", "truncate"):
                patch.setattr(os, name, failing(getattr(os, name)))
            try:
                sweep(out)
                break
            except (Killed, OSError) as error:
                assert isinstance(error, Killed) or "resume" in str(error)
        with pytest.raises(ValueError, match="not finished|not a sweep"):
            tira.load_sweep(out)
        sweep(out)
        assert contents(out) == contents(tmp_path / "whole")
    assert moment > 15


def test_finished_chunks_are_not_solved_again(tmp_path, monkeypatch):
    from tira_jax.batch.chunks import Runner

    starts, run = [], Runner.run

    def watched(self, start, stop):
        starts.append(start)
        if len(starts) == 3:
            raise KeyboardInterrupt
        return run(self, start, stop)

    monkeypatch.setattr(Runner, "run", watched)
    with pytest.raises(KeyboardInterrupt):
        sweep(tmp_path)
    sweep(tmp_path, system=tira.ContinuousSystem(lambda t, x, p, gain: gain * x**2 + p))
    sweep(tmp_path)
    assert starts == [0, 400, 800, 800]


@pytest.mark.parametrize(
    ("changes", "part"),
    [
        (dict(system=tira.ContinuousSystem(lambda t, x, p, gain: gain * x**2 - p)), "f"),
        (dict(args=(1.5,)), "args"),
        (dict(p=[0.1]), "p"),
        (dict(t1=0.6), "times"),
        (dict(grid=Grid(Interval([0], [3]), 1000)), "grid"),
        (dict(integrator=tira.Integrator(steps=3)), "integrator"),
        (dict(method=tira.MixedMonotone()), "method"),
    ],
)
def test_a_different_problem_is_refused(tmp_path, changes, part):
    sweep(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=rf"What differs: {part}\."):
        sweep(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_foreign_and_damaged_folders(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="other files"):
        sweep(tmp_path)
    sweep(out := tmp_path / "out")
    os.truncate(out / "lower.npy", 5000)
    with pytest.raises(ValueError, match="cut short"):
        tira.load_sweep(out)
    manifest = out / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"version": 1', '"version": 9'))
    with pytest.raises(ValueError, match="version 9"):
        tira.load_sweep(out)


def flip(path, position, bit=0):
    data = bytearray(path.read_bytes())
    data[position] ^= 1 << bit
    path.write_bytes(data)


def test_a_flipped_bit_is_found(tmp_path):
    sweep(tmp_path)
    rng = np.random.default_rng(0)
    for path in sorted(tmp_path.iterdir()):
        size = path.stat().st_size
        # The last byte of the manifest is a line break, which means nothing.
        for position in [size - 2, *rng.integers(size - 1, size=40)]:
            bit = rng.integers(8)
            flip(path, position, bit)
            with pytest.raises(ValueError, match="damaged"):
                tira.load_sweep(tmp_path)
            flip(path, position, bit)
    flip(tmp_path / "upper.npy", -1)
    with pytest.raises(ValueError, match="upper.npy is damaged.*cell 800"):
        sweep(tmp_path)
    assert tira.load_sweep(tmp_path, check=False).ok[0]


def test_damage_to_an_unfinished_sweep_is_mended(tmp_path, monkeypatch):
    from tira_jax.jobs.sweep.store import Store

    sweep(tmp_path / "whole")
    with monkeypatch.context() as patch, pytest.raises(ValueError, match="not finished"):
        patch.setattr(Store, "finish", lambda _: None)
        sweep(out := tmp_path / "out")
    flip(out / "lower.npy.partial", 5000)
    flip(out / "upper.npy.partial", 20)
    (out / "done" / "2").write_text("")
    sweep(out)
    assert contents(out) == contents(tmp_path / "whole")


OLD = dict(grid=Grid(Interval([0], [1]), 5), chunk=2, method=tira.Embedding())


@pytest.fixture
def old_folder(tmp_path):
    """As the first release wrote it, for `OLD`."""
    return Path(shutil.copytree(Path(__file__).parents[1] / "fixtures/sweep", tmp_path / "old"))


def test_a_folder_without_checksums(old_folder):
    before, result = contents(old_folder), tira.load_sweep(old_folder)
    assert_allclose(result.box.upper[:, 0], 1 / (5 / np.arange(1, 6) - 0.7), rtol=1e-7)
    assert result.ok.all() and result.method == "Embedding"
    with pytest.raises(ValueError, match="differs: args.*load_sweep"):
        sweep(old_folder, **OLD, args=(1.5,))
    assert contents(old_folder) == before
    manifest = old_folder / "manifest.json"
    manifest.write_text(manifest.read_text().replace('"complete": true', '"complete": false'))
    before = contents(old_folder)
    with pytest.raises(ValueError, match="an earlier tira_jax began"):
        sweep(old_folder, **OLD)
    assert contents(old_folder) == before


def test_every_process_compares_its_problem(tmp_path, monkeypatch):
    sweep(tmp_path)
    monkeypatch.setattr(jax, "process_index", lambda: 1)
    with pytest.raises(ValueError, match="What differs: args"):
        sweep(tmp_path, args=(1.5,))


class Growth:
    def __call__(self, t, x_radius, p_radius):
        return holders.Methods().gain * x_radius


def with_growth():
    method = tira.QuasiMonteCarlo(1, growth=tira.GrowthBound(growth=Growth()))
    return dict(system=tira.DiscreteSystem(lambda t, x, p: x), method=method)


def with_bounds():
    def bounds(t, x, p):
        return Interval([[0.0]], [[holders.Methods().gain]]), None

    return dict(system=tira.DiscreteSystem(lambda t, x, p: x, jacobian_bounds=bounds))


def with_rule():
    same = tira.register_rule(lambda x: x + 0, lambda x: Interval(x.lower, x.upper + holders.K))
    return dict(system=tira.DiscreteSystem(lambda t, x, p: same(x)))


def with_callback():
    def f(t, x, p):
        return jax.pure_callback(lambda y: holders.K * y, x, x, vmap_method="expand_dims")

    return dict(system=tira.DiscreteSystem(f), method=tira.MonteCarlo(key=0))


@pytest.mark.parametrize(
    ("problem", "part"),
    [
        (with_growth, "method"),
        pytest.param(with_bounds, "system options", marks=pytest.mark.slow),
        pytest.param(with_rule, "f", marks=pytest.mark.slow),
        pytest.param(with_callback, "callbacks", marks=pytest.mark.slow),
    ],
)
def test_a_function_that_has_changed_is_another_problem(tmp_path, problem, part):
    def run():
        return sweep(tmp_path, p=None, t1=1, args=(), check=False, **OLD | problem())

    holders.put_global(2.0)
    run()
    run()
    holders.put_global(3.0)
    with pytest.raises(ValueError, match=rf"What differs: {part}\."):
        run()
