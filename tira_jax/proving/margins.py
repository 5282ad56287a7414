"""The margin of simulated runs."""

from __future__ import annotations

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..arithmetic.interval.bounds import clipped, magnitude
from ..arithmetic.interval.directed import around
from ..fields.on_host import at_own_times
from ..fields.output import Output
from ..interval import Interval, lift
from ..pieces import start_at
from ..problem import Problem
from ..program.analysis.noise import noise
from ..program.operations import apply
from ..result import Status
from ..search.simulator import NODES, Paths
from ..stepping.events import hybrid_run
from ..stepping.simulation import trajectories
from .spec import Spec

ROUNDINGS = 64
"""How many roundings of its terms a margin may have gathered along a run."""
_MINIMA, _ZOOMS = 4, 7
"""In how many steps of a run the least value is sought, and how often that search is narrowed."""
_AROUND = np.array([0, -3, -2, -1, 1, 2, 3]) / 4


class Run(NamedTuple):
    """Its input has each of `values` from each of `times` on. At `t` its state is `x`."""

    x0: Any
    times: Any
    values: np.ndarray
    t: Any
    x: np.ndarray
    margin: float


class Worst(NamedTuple):
    """Where a run's margin is decided. As a vector, these are the details of an ascent."""

    t: float
    part: int
    status: int
    x: np.ndarray

    @staticmethod
    def of(details: np.ndarray) -> Worst:
        return Worst(details[0], int(details[1]), int(details[2]), details[3:])


def on_paths(spec: Spec, paths: Paths, before_end: float) -> tuple[np.ndarray, np.ndarray]:
    """For each run, minus its margin, and the details. Where the state jumps at the end of a step,
    the time that is given lies so far `before_end`, as a part of it."""
    found = np.array([_of_part(spec, part, paths, before_end) for part in range(len(spec))])
    worst = found[found[..., 0].argmax(0), np.arange(found.shape[1])]
    return worst[:, 0], worst[:, 1:]


def _of_part(spec: Spec, part: int, paths: Paths, before_end: float) -> np.ndarray:
    entries, sign, runs = (
        at_own_times(spec.entries),
        spec.signs[part],
        np.arange(paths.samples.shape[2]),
    )
    steps = np.flatnonzero(spec.holds(paths.starts, paths.ends)[:, part])
    starts, lengths, nodes = (
        paths.starts,
        paths.ends - paths.starts,
        NODES[: paths.samples.shape[1]],
    )

    def values(t: np.ndarray, x: np.ndarray) -> np.ndarray:
        return sign * np.fmax(spec.by_part(entries(t, x))[..., part], -np.inf)

    times = starts[steps, None] + lengths[steps, None] * nodes
    sampled = values(times[..., None], paths.samples[steps])
    # Between its nodes, a step may dip by about as much as it varies.
    with np.errstate(invalid="ignore"):
        promise = np.fmin(sampled.min(1) - np.ptp(sampled, axis=1) / 2, sampled.min(1))
    chosen = np.vstack([sampled.min(1).argmin(0), np.argsort(promise, 0)[: _MINIMA - 1]])
    places, steps = nodes[sampled[chosen, :, runs].argmin(-1)], steps[chosen]
    last = 1 - np.abs(paths.ends[steps]) * before_end / np.maximum(lengths[steps], 1e-200)

    def at(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return starts[steps] + lengths[steps] * places, paths.at(steps, runs, places)

    for zoom in range(_ZOOMS * bool(lengths[steps].any())):
        tried = places + NODES[1] / 4**zoom * _AROUND[:, None, None]
        tried = np.maximum(np.minimum(tried, last), 0)
        places = np.take_along_axis(tried, values(*at(tried)).argmin(0)[None], 0)[0]
    least = values(*(found := at(places)))
    best = least.argmin(0), runs
    t, x = (each[best] for each in found)
    return np.column_stack([-sign * least[best], t, np.full_like(t, part), 0 * t, x])


def likeliest_corner(
    spec: Spec, paths: Paths, box: Interval, point: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """From the runs of a point's `neighbours`: where a linear model puts any entry lowest at any
    time. An ascent looks only at the time that is worst already."""
    wide, parts = np.flatnonzero(box.width), np.array(spec.entries.parts)
    counts = (spec.holds(paths.ends, paths.ends) & (spec.signs > 0))[:, parts]
    values = at_own_times(spec.entries)(paths.ends[:, None], paths.samples[:, -1])
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num((values[:, 1:] - values[:, :1]).mT / steps, posinf=0, neginf=0)
        ends = np.select([slopes > 0, slopes < 0], [box.lower[wide], box.upper[wide]], point[wide])
        expected = values[:, 0] + (slopes * (ends - point[wide])).sum(-1)
    corner = point.copy()
    corner[wide] = ends.reshape(-1, len(wide))[
        np.fmin(np.where(counts, expected, np.inf), np.inf).argmin()
    ]
    return corner


class OnGrid(eqx.Module):
    """An objective for the compiled ascent, with the same results at the problem's times, but with
    the time's index. Its label is the one part to look at, or -1 for all."""

    spec: Spec

    def __call__(self, problem: Problem, point: Array, label: Array) -> tuple[Array, Array]:
        spec, times = self.spec, jnp.asarray(problem.times)
        if problem.automaton is None:
            (states, status), counts = trajectories(problem, *start_at(problem, point)), True
        else:
            run = hybrid_run(problem, *start_at(problem, point))
            states, status = run.states, run.status
            counts = jnp.asarray(spec.entries.applies(len(problem.automaton.names)))[run.modes]
        values = spec.by_part(jnp.where(counts, jax.vmap(spec.entries.at)(times, states), jnp.inf))
        values = jnp.fmax(values, -jnp.inf)
        values = jnp.where((status == int(Status.OK))[:, None], values, jnp.inf)
        values = jnp.where(spec.holds(times, times), spec.signs * values, jnp.inf)
        # Just before a run fails its states are unreliable, so its first violation is taken.
        early = status.any() & (values < 0).any(0) & (spec.signs > 0)
        worst, parts = (
            jnp.where(early, (values < 0).argmax(0), values.argmin(0)),
            np.arange(len(spec)),
        )
        margins = jnp.where(
            (label < 0) | (label == parts), spec.signs * values[worst, parts], jnp.inf
        )
        part = margins.argmin()
        details = jnp.array([worst[part], part, status[-1]], states.dtype)
        return -margins[part], jnp.append(details, states[worst[part]])


@eqx.filter_jit
def rounding(entries: Output, part: ArrayLike, t: ArrayLike, x: ArrayLike) -> Array:
    """How far below zero rounding alone may put a part's least entry at a point."""
    errors = jnp.asarray(noise(entries.program, 2).evaluate(apply, [t, x, *entries.parameters])[0])
    least = jnp.argmin(jnp.where(jnp.array(entries.parts) == part, entries.at(t, x), jnp.inf))
    return ROUNDINGS * jnp.nan_to_num(errors[least], posinf=0)


def near_start(problem: Problem, x0: ArrayLike) -> Interval:
    """A point on a set's boundary may lie just outside it, so all that are near must fail."""
    if problem.initial is None:
        return lift(x0)
    box, region = problem.x0, problem.initial.region
    slack = ROUNDINGS * np.finfo(box.dtype).eps * magnitude(box)
    near = around(jnp.asarray(x0), slack + (region.doubt if region else 0) * box.radius)
    return jax.device_get(clipped(near, box.lower, box.upper))
