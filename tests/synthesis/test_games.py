import itertools

import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tira_jax import Grid, Interval

SHAPE = (9, 6, 4)


def made_up(rng, translated, periodic, inputs=10):
    """An abstraction with random ranges, and its successors as plain sets."""
    stored = [1 if axis in translated else count for axis, count in enumerate(SHAPE)]
    low = rng.integers(-3, 5, (*stored, 3, inputs))
    codes = np.stack([low, low + rng.integers(0, 2, low.shape) + (rng.random(low.shape) < 0.1)], -2)
    codes[rng.random(stored) < 0.1, :, :, 0] = [1, 0]
    abstraction = tira.Abstraction(
        Grid(Interval([0, 0, 0], SHAPE), SHAPE), jnp.zeros((inputs, 1)), 1.0, periodic,
        (0.0,) * 3, "none", tira.Guarantee.NUMERICAL, (), translated, codes.astype(np.int8),
    )  # fmt: skip
    sets = {}
    for cell, u in itertools.product(np.ndindex(SHAPE), range(inputs)):
        ends = (
            np.array(cell)[:, None]
            + codes[tuple(np.minimum(cell, np.array(stored) - 1))][..., u] / 2
        )
        lines = []
        for axis, ((a, b), count) in enumerate(zip(ends, SHAPE, strict=True)):
            touched = [k for k in range(-9, 19) if k <= b and a <= k + 1]
            if axis in periodic:
                lines.append([k % count for k in touched] if a <= b else [])
            else:
                lines.append([k for k in touched if 0 <= k < count] if 0 <= a <= b <= count else [])
        sets[cell, u] = set(itertools.product(*lines))
    return abstraction, sets


def cells_of(mask):
    return set(map(tuple, np.argwhere(mask).tolist()))


@pytest.mark.parametrize(("seed", "inputs"), [(0, 10), (1, 10), (2, 4)])
@pytest.mark.parametrize(("translated", "periodic"), [((), ()), ((0,), (2,)), ((1,), (0, 1))])
def test_the_solvers_agree_with_fixed_points_on_sets(seed, inputs, translated, periodic):
    rng = np.random.default_rng(seed)
    abstraction, sets = made_up(rng, translated, periodic, inputs)
    centers = abstraction.grid.cells().center

    def inputs_into(cell, region):
        return [bool(sets[cell, u]) and sets[cell, u] <= region for u in range(inputs)]

    matrix = abstraction.to_sparse().toarray().reshape(*SHAPE, inputs, *SHAPE)
    assert all(cells_of(matrix[cell][u]) == found for (cell, u), found in sets.items())

    safe = rng.random(SHAPE) < 0.8
    region = cells_of(safe)
    while (kept := {cell for cell in region if any(inputs_into(cell, region))}) != region:
        region = kept
    controller = tira.solve_safety(abstraction, safe)
    assert cells_of(controller.winning) == region
    expected = [
        inputs_into(c, region) if c in region else [False] * inputs for c in np.ndindex(SHAPE)
    ]
    assert controller.allowed(centers).tolist() == expected

    target, avoid = rng.random(SHAPE) < 0.3, rng.random(SHAPE) < 0.08
    steps, allowed = dict.fromkeys(cells_of(target & ~avoid), 0), {}
    for count in itertools.count(1):
        options = {c: inputs_into(c, set(steps)) for c in cells_of(~avoid) - set(steps)}
        if not (won := {cell: row for cell, row in options.items() if any(row)}):
            break
        steps, allowed = steps | dict.fromkeys(won, count), allowed | won
    controller = tira.solve_reach_avoid(abstraction, target, avoid)
    assert count > 3 and controller.steps.ravel().tolist() == [
        steps.get(c, -1) for c in np.ndindex(SHAPE)
    ]
    found = np.reshape(controller.allowed(centers), (*SHAPE, inputs))
    assert all(found[cell].tolist() == row for cell, row in allowed.items())


@pytest.mark.parametrize(
    ("masks", "message"),
    [
        ([np.zeros(SHAPE, bool)], "has no cell"),
        ([np.ones(SHAPE, bool)] * 2, "wholly in what is to be avoided"),
        ([np.ones((9, 6), bool)], r"the grid's: \(9, 6, 4\)"),
        ([Interval([0, 0, 0], [1, 1, 1])], "grid.inside"),
    ],
)
def test_bad_masks(masks, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tira.solve_reach_avoid(made_up(np.random.default_rng(0), (0, 1), ())[0], *masks)
