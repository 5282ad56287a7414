"""Saved files. Those in `fixtures` were written by version 0.1.0, and have no checksum.

They are of `x+ = x + u + p` on 20 cells of [0, 10], with `u` = ±1.25 and `|p|` <= 0.1. The safe set
is [2, 8], and the target [8, 10].
"""

from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tira_jax import Abstraction, Controller

KINDS = {"abstraction": Abstraction, "safety": Controller, "reach-avoid": Controller}


def fixture(name):
    return Path(__file__).parents[1] / "fixtures" / f"{name}-0.1.0.npz"


def test_older_files_open_whole():
    abstraction, keeper, seeker = (kind.load(fixture(name)) for name, kind in KINDS.items())
    # The cell [5, 5.5] moves to [3.65, 4.35] or to [6.15, 6.85].
    assert [abstraction.successors(10, k).tolist() for k in (0, 1)] == [[7, 8], [12, 13]]
    assert keeper.steps is None and np.flatnonzero(keeper.winning).tolist() == [*range(4, 16)]
    assert_array_equal(keeper([[2.2], [7.9]]), [[1.25], [-1.25]])
    # At worst a step gains two cells, and the target begins at cell 16.
    assert_array_equal(seeker.steps, np.maximum(17 - np.arange(20), 0) // 2)
    for item in (abstraction, keeper, seeker):
        assert (item.method, item.period, item.grid.shape) == ("Embedding", 1, (20,))


def flip_each_bit(path, kind, part):
    whole, original = path.read_bytes(), kind.load(path)
    for bit in np.arange(8 * len(whole)).reshape(-1, 8)[part].ravel().tolist():
        data = bytearray(whole)
        data[bit // 8] ^= 1 << bit % 8
        path.write_bytes(data)
        try:
            loaded = kind.load(path)
        except ValueError as error:
            assert "damaged" in str(error) and "Copy it again" in str(error), bit
        else:
            assert eqx.tree_equal(loaded, original), bit


def test_damage_to_the_directory_does_not_make_a_safety_controller(tmp_path):
    (path := tmp_path / "file").write_bytes(whole := fixture("reach-avoid").read_bytes())
    # The directory has a record for each entry, and that of `choices` is before that of `steps`.
    name = whole.rindex(b"choices.npy")
    flip_each_bit(path, Controller, slice(name - 46, name))


@pytest.mark.slow
@pytest.mark.parametrize("saved_again", [False, True])
@pytest.mark.parametrize("name", KINDS)
def test_any_flipped_bit_is_harmless_or_noticed(tmp_path, name, saved_again):
    (path := tmp_path / "file").write_bytes(fixture(name).read_bytes())
    if saved_again:
        KINDS[name].load(path).save(path)
    flip_each_bit(path, KINDS[name], slice(None))


def test_the_checksum_notices_changes_in_a_valid_archive(tmp_path):
    Controller.load(fixture("reach-avoid")).save(path := tmp_path / "file.npz")
    with np.load(path) as archive:
        arrays = dict(archive)
    for changed in (
        {name: array for name, array in arrays.items() if name != "steps"},
        {**arrays, "choices": arrays["choices"] ^ 128},
        {**arrays, "header": np.array(str(arrays["header"]).replace("1.25", "1.35"))},
    ):
        np.savez(path, **changed)
        with pytest.raises(ValueError, match="damaged.*checksum"):
            Controller.load(path)
