import json
import os

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tira_jax as tira
from tira_jax import Grid, Interval

GRID, PUSH = Grid(Interval([0], [10]), 20), Interval([-0.1], [0.1])
SYSTEM = tira.DiscreteSystem(lambda t, x, p, u: x + u + p)


@pytest.fixture(scope="module")
def abstraction():
    return tira.abstract(SYSTEM, GRID, [-1.25, 1.25], PUSH)


@pytest.fixture(scope="module")
def keeper(abstraction):
    return tira.solve_safety(abstraction, GRID.inside(Interval([2], [8])))


@pytest.fixture(scope="module")
def seeker(abstraction):
    return tira.solve_reach_avoid(abstraction, GRID.inside(Interval([8], [10])))


def test_no_input_outside_the_winning_set(keeper):
    states, expected = np.array([[2.2], [7.9], [1], [11], [np.nan]]), [1.25, -1.25] + [np.nan] * 3
    for call in (keeper, jax.jit(jax.vmap(keeper)), lambda x: jax.jit(lambda c: c(x))(keeper)):
        assert_array_equal(call(states)[:, 0], expected)
    assert keeper.wins(states).tolist() == [True, True, False, False, False]


def test_a_shield_overrides_only_where_it_must(keeper):
    assert_array_equal(
        keeper.shield([[5], [5], [7.9], [9]], [[1], [-1], [1], [1]])[:, 0],
        [1.25, -1.25, -1.25, np.nan],
    )


def test_simulation(keeper, seeker):
    states, inputs = seeker.simulate(SYSTEM, [[0.2], [11]], PUSH, steps=10)
    arrival = np.argmax(states[0, :, 0] >= 8)
    assert 0 < arrival <= seeker.steps[0] and (states[0, arrival:] == states[0, arrival]).all()
    assert_allclose(np.diff(states[0, : arrival + 1], axis=0), inputs[0, :arrival], atol=0.1)
    assert np.isnan(states[1, 1:]).all() and np.isnan(inputs[0, arrival:]).all()
    assert Interval([2], [8]).contains(keeper.simulate(SYSTEM, [5], PUSH, steps=50)[0]).all()


def test_an_empty_winning_set_is_a_result_with_a_hint(abstraction):
    controller = tira.solve_safety(abstraction, GRID.inside(Interval([2], [3])))
    assert not controller.winning.any() and "finer grid" in str(controller)


def test_saving_and_loading(tmp_path, abstraction, keeper, seeker):
    for item in (abstraction, keeper, seeker):
        item.save(tmp_path / "item")
        assert eqx.tree_equal(type(item).load(tmp_path / "item"), item)
    with np.load(tmp_path / "item", allow_pickle=False) as archive:
        assert json.loads(str(archive["header"]))["version"] == 1
        assert_array_equal(archive["winning"], seeker.winning)


def test_a_failed_save_keeps_the_old_file(tmp_path, keeper, seeker, monkeypatch):
    keeper.save(tmp_path / "item")
    monkeypatch.setattr(os, "fsync", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        seeker.save(tmp_path / "item")
    assert (
        os.listdir(tmp_path) == ["item"] and tira.Controller.load(tmp_path / "item").steps is None
    )


def test_damaged_and_foreign_files(tmp_path, keeper):
    keeper.save(path := tmp_path / "item.npz")
    whole = path.read_bytes()
    with pytest.raises(ValueError, match="its format is 'tira-jax-controller'"):
        tira.Abstraction.load(path)
    with np.load(path) as archive:
        arrays = dict(archive)
    for data in (b"", b"text", whole[:-30], whole[:90] + bytes(20) + whole[110:]):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="cut short, damaged, or another program's"):
            tira.Controller.load(path)
    for changes, message in (
        ({"winning": np.ones(3, bool)}, "do not fit"),
        (
            {"header": np.array(str(arrays["header"]).replace('"version": 1', '"version": 7'))},
            "version 7",
        ),
    ):
        np.savez(path, **{**arrays, **changes})
        with pytest.raises(ValueError, match=message):
            tira.Controller.load(path)
