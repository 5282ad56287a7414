import errno
import itertools
import json
import os

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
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
