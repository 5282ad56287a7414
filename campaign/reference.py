"""Simulations in NumPy, which share no code with the library and none with JAX.

States have the shape `(n, systems, runs)`, and each run takes its own steps. A run is recorded
at *moments*: `2 k` is the `k`-th edge of a slot after any jump there, and `2 k - 1` before it.
A run that blew up is infinite from then on, and one that left the domain of `f` is NaN.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import DOP853

from .structures import Structure
from .systems import System

BLOWN_UP = 1e5
"""In the units of a state."""
SHARED = (
    "abs arcsin arcsinh arctan arctan2 ceil clip cos cosh exp expm1 floor hypot log log1p "
    "logaddexp maximum minimum round sign sin sinc sinh sqrt tan tanh where"
).split()
"""The functions that have the same name and meaning in NumPy and in JAX."""
_FUNCTIONS = {name: getattr(np, name) for name in SHARED} | {
    "dot": lambda a, x: np.matmul(a[..., 0], x, axes=[(0, 1), (0, 2), (0, 2)]),
    "stack": lambda rows: np.stack(np.broadcast_arrays(*rows)),
    "roll": partial(np.roll, axis=0),
    "mean": partial(np.mean, axis=0),
    "interp": lambda x, knots, values: np.interp(x.astype(float), knots, values),
    "relu": lambda x: np.maximum(x, 0),
    "leaky_relu": lambda x: np.maximum(x, x / 8),
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "silu": lambda x: x / (1 + np.exp(-x)),
    "softplus": lambda x: np.logaddexp(x, 0),
}

Rate = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _classical(f: Rate, t: Any, h: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    a = f(t, x)
    b = f(t + h / 2, x + h / 2 * a)
    c = f(t + h / 2, x + h / 2 * b)
    return x + h / 6 * (a + 2 * b + 2 * c + f(t + h, x + h * c)), np.zeros_like(x)


def _doubled(f: Rate, t: Any, h: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One classical step against two of half the length, extrapolated."""
    whole, half = _classical(f, t, h, x)[0], _classical(f, t, h / 2, x)[0]
    halves = _classical(f, t + h / 2, h / 2, half)[0]
    return halves + (halves - whole) / 15, halves - whole


def _eighth_order(f: Rate, t: Any, h: Any, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Dormand and Prince's formula, with the error of the fifth-order one within it."""
    slopes = np.empty((len(DOP853.B), x.size))
    for i, (node, weights) in enumerate(zip(DOP853.C, DOP853.A, strict=True)):
        slopes[i] = f(t + node * h, x + h * (weights[:i] @ slopes[:i]).reshape(x.shape)).ravel()
    change, error = (
        h * (w[: len(slopes)] @ slopes).reshape(x.shape) for w in (DOP853.B, DOP853.E5)
    )
    return x + change, error


class Solver(NamedTuple):
    step: Callable[[Rate, Any, Any, np.ndarray], tuple[np.ndarray, np.ndarray]]
    tolerance: float
    longest: float
    """As a part of a slot. Two solvers that took the same steps would show no error."""
    patience: int
    """After so many tries in one slot, as in a slide along a jump, a run's steps become equal."""
    equal_steps: int
    """In each slot."""
    dtype: Any = np.float64


REFERENCE = Solver(_eighth_order, 1e-9, 1, 200, 4), Solver(_eighth_order, 1e-11, 0.6, 300, 12)
CONFIRMING = (
    Solver(_doubled, 1e-12, 0.11, 1500, 40, np.longdouble),
    Solver(_doubled, 1e-14, 0.06, 3000, 120, np.longdouble),
)
"""Each is a coarse solver and a fine one."""


def rough(s: Structure) -> Solver:
    """Equal steps, which make the result a smooth function of the start wherever `f` is smooth."""
    return Solver(_classical, np.inf, 1, 0, {"stiff": 10, "small-states": 4}.get(s.family, 2))


def sizes(states: np.ndarray) -> np.ndarray:
    """The size of each state on each run at each moment. Moments are the last axis but one.

    It is the largest magnitude since the edge of the slot before. So it follows a decay, and yet
    a state that passes through zero keeps the size of its motion in one slot.
    """
    now = np.where(np.isfinite(states), np.abs(states), 0)
    size = now.copy()
    for back in (1, 2):
        size[..., back:, :] = np.maximum(size[..., back:, :], now[..., :-back, :])
    return size


def measured(
    s: Structure, systems: Sequence[System], choices: np.ndarray, solvers: tuple[Solver, Solver]
) -> tuple[np.ndarray, np.ndarray]:
    """The states of the fine solver, and their error: the most that the coarse one has differed.

    That is the most so far, either outright or as a part of the state's size, whichever comes to
    less: an early error shrinks with a state that decays. A map has no error but rounding, so
    there the two solvers differ in precision.
    """
    if s.discrete:
        solvers = solvers[0]._replace(dtype=np.float64), solvers[1]._replace(dtype=np.longdouble)
    pilot = simulate(s, systems, choices, rough(s))[0]
    (coarse, _), (fine, forced) = (simulate(s, systems, choices, v, pilot) for v in solvers)
    with np.errstate(all="ignore"):
        gap = np.where(coarse == fine, 0, np.abs(fine - coarse) + forced)
        size, outright = sizes(fine), np.maximum.accumulate(gap, axis=2)
        scaled = size * np.maximum.accumulate(np.where(gap == 0, 0, gap / size), axis=2)
        return fine.astype(float), np.where(scaled < outright, scaled, outright).astype(float)


def start_and_input(s: Structure, systems: Sequence[System], choices: np.ndarray) -> tuple:
    """What points of the unit cube stand for: shapes `(..., n)` and `(..., pieces, m)`."""
    boxes = np.stack([np.hstack([v.x0, *[v.p] * s.pieces]) for v in systems], 1)[:, :, None]
    values = np.where(choices < 1, boxes[0] + choices * (boxes[1] - boxes[0]), boxes[1])
    values = np.clip(values, *boxes)
    return values[..., : s.n], values[..., s.n :].reshape(*values.shape[:2], s.pieces, s.m)


@np.errstate(all="ignore")
def simulate(
    s: Structure,
    systems: Sequence[System],
    choices: np.ndarray,
    solver: Solver,
    pilot: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The states, of shape `(systems, runs, moments, n)`, from choices `(systems, runs, ...)`.

    With them comes, at each moment, the largest error of a step that was taken against the
    tolerance. The tolerance is relative to each state alone. So that a state can leave zero, the
    size that it has at the end of the slot counts too: `pilot` is a rough solution that tells it.
    """

    def column(values: Sequence[Any]) -> np.ndarray:
        return np.stack(values, -1)[..., None].astype(solver.dtype)

    names = _FUNCTIONS | {k: column([v.coefficients[k] for v in systems]) for k in s.shapes}
    rate, control, jump = (_function(text, names) for text in (s.rate, s.control, s.jump))
    distances = _function(s.distances, names)
    t0, slot, unit = (column([getattr(v, k) for v in systems]) for k in ("t0", "slot", "unit"))
    events = np.array([np.isin(np.arange(s.slots + 1), v.events) for v in systems])
    start, inputs = (v.astype(solver.dtype) for v in start_and_input(s, systems, choices))
    x, lanes = np.moveaxis(start, -1, 0), np.indices(choices.shape[:2])

    states = np.full((*choices.shape[:2], 2 * s.slots + 1, s.n), np.nan, solver.dtype)
    errors = np.zeros_like(states)
    states[:, :, 0] = start
    edge, done = np.zeros(x.shape[1:], int), np.zeros(x.shape[1:], solver.dtype)
    share, forced, tries = done + 1, np.zeros_like(x), np.zeros_like(edge)
    stride = done + 1
    held = control(x=x) if s.control else None
    p = np.moveaxis(inputs[:, :, 0], -1, 0)

    def f(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return rate(t=t, x=x, p=p, u=control(x=x) if s.control and not s.timing else held)

    # `done` and `share` are the time spent in the slot and the next step, as parts of the slot.
    # `stride` is the longest step that the nearest feature allows.
    while (active := edge < s.slots).any():
        tries, adaptive = tries + 1, tries < solver.patience
        least = np.where(adaptive, 2.0**-40, 1 / solver.equal_steps)
        share = np.clip(share, least, np.where(adaptive, solver.longest, least))
        wanted = np.minimum(share, stride)
        last = s.discrete | (wanted >= (1 - done) * (1 - 1e-9))
        part, t = np.where(last, 1 - done, wanted), t0 + slot * (edge + done)
        after, error = (f(t, x), 0 * unit) if s.discrete else solver.step(f, t, slot * part, x)
        size = np.maximum(np.abs(x), np.abs(after)) + np.finfo(float).tiny
        if pilot is not None:
            coming = pilot[(*lanes, np.minimum(2 * edge + 1, 2 * s.slots))]
            size = size + np.fmin(np.abs(np.moveaxis(coming, -1, 0)), unit / 16)
        excess = np.nan_to_num((np.abs(error) / size).max(0) / solver.tolerance, nan=np.inf)
        moved = active & (s.discrete | (excess <= 1) | (share <= least))
        if s.distances:
            haste = _haste(distances(t=t, x=x, p=p), distances(t=t + slot * part, x=after, p=p))
            moved, stride = moved & (haste <= 1), np.fmin(0.8 * part / haste, 1)
        forced = np.where(moved & (excess > 1), np.fmax(forced, np.abs(error)), forced)
        x, done = np.where(moved, after, x), np.where(moved, done + part, done)
        proposal = part * np.clip(0.8 * excess**-0.2, 0.15, 4)
        share = np.where(moved & last, np.maximum(share, proposal), proposal)

        blown = np.isinf(x) if s.discrete else np.abs(x) > BLOWN_UP * unit
        if (ended := active & (blown | np.isnan(x)).any(0)).any():
            later = np.arange(states.shape[2]) > 2 * edge[..., None]
            states[later & (ended & blown.any(0))[..., None]] = np.inf
            edge, x = np.where(ended, s.slots, edge), np.where(ended, 0, x)
        if (arrived := moved & last & ~ended).any():
            edge, done = edge + arrived, np.where(arrived, 0, done)
            tries = np.where(arrived & adaptive, 0, tries)
            states[arrived, 2 * edge[arrived] - 1] = x[:, arrived].T
            piece = np.minimum(edge * s.pieces // s.slots, s.pieces - 1)
            p = np.moveaxis(inputs[(*lanes, piece)], -1, 0)
            if (event := arrived & events[lanes[0], edge]).any():
                x = np.where(event, jump(t=t0 + slot * edge, x=x, p=p), x) if s.jump else x
                held = np.where(event, control(x=x), held) if s.control else None
            states[arrived, 2 * edge[arrived]] = x[:, arrived].T
            for moment in (2 * edge[arrived] - 1, 2 * edge[arrived]):
                errors[arrived, moment] = forced[:, arrived].T
    return states, errors


def _haste(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """How far a step went, as a part of how far it may go, from its distances to the features.

    It may go half of the way to a feature, or else an eighth of the feature's width. Distances
    change in one direction only, so no feature is passed with fewer than eight steps inside it.
    """
    allowed = np.maximum((np.abs(before) - 1) / 2, 1 / 4)
    return np.nan_to_num(np.abs(after - before) / allowed).max(0)


def _function(statements: Sequence[str], names: dict[str, Any]) -> Callable[..., np.ndarray]:
    code = compile("\n".join(statements), "<structure>", "exec")

    def run(**variables: Any) -> np.ndarray:
        exec(code, names, variables)
        return variables["y"]

    return run
