"""Safety and reach-avoid games on an abstraction.

A summed-area table tests each range of successors in constant time, and after the first round only
cells near the last change are looked at again.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

from ..checks import Numbers
from ..settings import usual_promotion
from .abstraction import Abstraction
from .controller import Controller
from .ranges import Ranges
from .setting import packed_length


@usual_promotion()
def solve_safety(abstraction: Abstraction, safe: Numbers, *, progress: bool = False) -> Controller:
    """The largest set of cells from which the state can be kept in `safe` for ever.

    `safe` is a Boolean mask of the grid's shape, such as `grid.inside(box)`. The controller
    allows every input that stays in that set. It speaks of the measured state at the
    sampling instants.
    """
    winning = _mask(abstraction, safe, "safe").copy()
    if not winning.any():
        raise ValueError("The safe set has no cell. Widen it, or use a finer grid.")
    ranges, (flat, allowed) = Ranges(abstraction), _tables(abstraction, winning)
    cells = np.flatnonzero(winning)
    with tqdm(unit="round", disable=not progress) as bar:
        while len(cells):
            allowed[cells] = bits = ranges.allowed(cells, winning)
            lost = cells[~bits.any(1)]
            flat[lost] = False
            cells = ranges.affected(lost, winning) if len(lost) else lost
            bar.update()
    return _controller(abstraction, winning, allowed, None)


@usual_promotion()
def solve_reach_avoid(
    abstraction: Abstraction,
    target: Numbers,
    avoid: Numbers | None = None,
    *,
    progress: bool = False,
) -> Controller:
    """The cells from which the state can be brought into `target` without meeting `avoid`.

    Both are Boolean masks of the grid's shape, such as `grid.inside(box)` and
    `grid.touching(boxes)`; a cell in both is avoided. The controller takes the least number of
    steps in the worst case. It speaks of the measured state at the sampling instants.
    """
    target = _mask(abstraction, target, "target")
    free = np.ones_like(target) if avoid is None else ~_mask(abstraction, avoid, "avoid")
    winning, undecided = target & free, free & ~target
    if not winning.any():
        problem = "lies wholly in what is to be avoided" if target.any() else "has no cell"
        raise ValueError(f"The target {problem}. Widen it, or use a finer grid.")
    ranges, (flat, allowed) = Ranges(abstraction), _tables(abstraction, winning)
    goal = won = np.flatnonzero(winning)
    steps, count = np.where(flat, np.int32(0), np.int32(-1)), 0
    with tqdm(unit="round", disable=not progress) as bar:
        while len(won):
            cells = ranges.affected(won, undecided)
            bits = ranges.allowed(cells, winning)
            rows, count = np.flatnonzero(bits.any(1)), count + 1
            won = cells[rows]
            allowed[won], steps[won], flat[won] = bits[rows], count, True
            undecided.reshape(-1)[won] = False
            bar.update()
    # In the target nothing more is asked, so any input that stays winning will do.
    allowed[goal] = ranges.allowed(goal, winning)
    return _controller(abstraction, winning, allowed, steps.astype(np.min_scalar_type(-count - 1)))


def _mask(abstraction: Abstraction, mask: Numbers, name: str) -> np.ndarray:
    if not isinstance(abstraction, Abstraction):
        raise TypeError(
            f"Expected what tira_jax.abstract returns, not {type(abstraction).__name__}."
        )
    shape = abstraction.grid.shape
    array = np.asarray(mask) if not hasattr(mask, "lower") else np.array(None)
    if array.dtype != bool and not (array.dtype.kind in "iuf" and np.isin(array, (0, 1)).all()):
        raise TypeError(
            f"{name} must be a Boolean mask of the cells. Make one from boxes with "
            "grid.inside(box) or grid.touching(box)."
        )
    if array.shape != shape:
        raise ValueError(f"{name} has the shape {array.shape}, but must have the grid's: {shape}.")
    return np.ascontiguousarray(array, bool)


def _tables(abstraction: Abstraction, winning: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A flat view of the winning set, and room for each cell's allowed inputs."""
    allowed = np.zeros((winning.size, packed_length(len(abstraction.inputs))), np.uint8)
    return winning.reshape(-1), allowed


def _controller(
    abstraction: Abstraction, winning: np.ndarray, allowed: np.ndarray, steps: np.ndarray | None
) -> Controller:
    return Controller(
        **abstraction.setting(),
        winning=jnp.asarray(winning),
        choices=jnp.asarray(allowed),
        steps=None if steps is None else jnp.asarray(steps.reshape(winning.shape)),
    )
