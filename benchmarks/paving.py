"""`pave` with no method named, in float32, against simulations and beside hj-reachability.

The peer solves a Hamilton-Jacobi equation on a grid, with no guarantee. It is run if it is
installed, on ever finer grids, until under 1% of the starts are on the wrong side.
"""

import importlib.util
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from .report import table
from .timing import duration, fresh, timed

_POINTS, _STEPS = 40_000, 1600


def reversed_van_der_pol(x, numpy=jnp):
    return -numpy.array([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


def _simulated():
    """Random starts, and whether each stays within 4 and ends within 0.5 of the origin."""
    starts = np.random.default_rng(0).uniform(-3, 3, (_POINTS, 2))
    x, good, h, f = starts.T, True, 8 / _STEPS, partial(reversed_van_der_pol, numpy=np)
    for _ in range(_STEPS):
        b = f(x + h / 2 * (a := f(x)))
        c = f(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        good &= (np.abs(x) <= 4).all(0)
        x = np.where(good, x, 0)
    return starts, good & (np.hypot(*x) <= 0.5)


def _covered(boxes, points):
    lower, upper = np.asarray(boxes.lower), np.asarray(boxes.upper)
    found, order = np.zeros(len(points), bool), np.argsort(points[:, 0])
    first, last = (np.searchsorted(points[order, 0], x[:, 0]) for x in (lower, upper))
    for k in np.flatnonzero(first < last):
        near = order[first[k] : last[k]]
        found[near] |= (lower[k, 1] <= points[near, 1]) & (points[near, 1] <= upper[k, 1])
    return found


def _paved(name):
    import tira_jax as tira

    jax.config.update("jax_enable_x64", False)
    starts, good = _simulated()
    system, t1 = tira.ContinuousSystem(lambda t, x, p: reversed_van_der_pol(x)), 8
    home = tira.Always(lambda t, x: 0.5 - jnp.linalg.norm(x), during=(8, 8))
    spec = [tira.Always(lambda t, x: 4 - jnp.abs(x)), home]
    if name == "rotation":
        system, t1, good = tira.LinearSystem([[0, 1], [-1, 0]]), 7, np.hypot(*starts.T) <= 2
        spec = tira.Always(lambda t, x: 2 - x[0])
    square = tira.Interval([-3, -3], [3, 3])
    seconds, found = timed(lambda: tira.pave(system, square, t1=t1, spec=spec, progress=False))
    wrong = (_covered(found.inside, starts) & ~good) | (_covered(found.outside, starts) & good)
    assert found.guarantee is tira.Guarantee.VALIDATED
    told = f"`pave`, in {found.pieces:,} boxes", f"{found.shares[2]:.2%}", f"{wrong.mean():.2%}"
    return name, *told, duration(seconds)


def _level_sets(count):
    import hj_reachability as hj

    jax.config.update("jax_enable_x64", False)
    nothing = hj.sets.Box(jnp.zeros(1), jnp.zeros(1))

    class Dynamics(hj.Dynamics):
        def __call__(self, x, control, disturbance, t):
            return reversed_van_der_pol(x)

        def optimal_control_and_disturbance(self, x, t, slopes):
            return nothing.lo, nothing.lo

        def partial_max_magnitudes(self, x, t, value, slopes):
            return jnp.abs(reversed_van_der_pol(x))

    domain = hj.sets.Box(np.full(2, -4.2), np.full(2, 4.2))
    grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(domain, (count, count))
    wall = jnp.abs(grid.states).max(-1) - 4

    def walled(t, values):
        """Without the cap, the values at the edge of the grid grow until they swamp all others."""
        return jnp.minimum(jnp.maximum(values, wall), 0.5)

    settings = hj.SolverSettings.with_accuracy("very_high", value_postprocessor=walled)
    last, dynamics = (
        walled(0, jnp.linalg.norm(grid.states, axis=-1) - 0.5),
        Dynamics("min", "max", nothing, nothing),
    )
    seconds, values = timed(lambda: hj.step(settings, dynamics, grid, 0, last, -8.0, False))
    starts, good = _simulated()
    return np.mean((jax.vmap(partial(grid.interpolate, values))(starts) <= 0) != good), seconds


def _rows():
    yield from (fresh(_paved, name) for name in ("rotation", "van-der-pol"))
    for count in (61, 101, 121, 161) if importlib.util.find_spec("hj_reachability") else ():
        wrong, seconds = fresh(_level_sets, count)
        yield "van-der-pol", f"hj-reachability, on {count}²", "", f"{wrong:.2%}", duration(seconds)
        if wrong < 0.01:
            return


def run():
    table("paving", ["problem", "by", "undecided", "wrong", "first call"], _rows())
