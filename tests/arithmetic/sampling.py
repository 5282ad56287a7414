"""Compare enclosures with what JAX itself computes at many points of each box."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import tira_jax as tira
from tira_jax.arithmetic.enclosure import enclose_program
from tira_jax.arithmetic.interval import enclosing
from tira_jax.interval import lift
from tira_jax.program.analysis import scalars
from tira_jax.program.analysis.derivative import tangent_program
from tira_jax.program.graph import Program
from tira_jax.program.lanes import in_lanes
from tira_jax.program.reading.tracing import trace


def boxes(n, count=48, seed=0, dtype=np.float64, snapped=True):
    """Boxes of many widths. A third have their ends on multiples of 1/2, where kinks lie."""
    rng = np.random.default_rng(seed)
    center = rng.normal(size=(count, n)) * 1.5
    center[::4] = np.abs(center[::4])
    radius = rng.uniform(size=(count, n)) * rng.choice([0.02, 0.2, 1, 3], (count, 1))
    ends = np.stack([center - radius, center + radius])
    if snapped:
        ends[:, ::3] = np.round(2 * ends[:, ::3]) / 2 + 0.0
    return tira.Interval(*ends.astype(dtype))


def points(box, count=120, seed=1):
    """For each box: corners, random points, and points with entries on multiples of 1/2."""
    rng, n = np.random.default_rng(seed), box.shape[-1]
    lower, upper = np.asarray(box.lower)[:, None], np.asarray(box.upper)[:, None]
    corners = list(itertools.islice(itertools.product([0, 1], repeat=n), 16))
    weights = np.concatenate([corners, rng.uniform(size=(count, n))])
    x = lower * (1 - weights) + upper * weights
    x = np.where(rng.uniform(size=x.shape) < 0.15 * (weights % 1 > 0), np.round(2 * x) / 2, x)
    return np.clip(x, lower, upper).astype(box.dtype) + 0.0


def _apply(data, function):
    return function(*data)


def program_of(function, *like):
    return trace(_apply, like, jax.tree_util.Partial(function)).program


def slope_bounds(function, box, v):
    """Bounds on the derivative along `v`."""
    return enclose_program(tangent_program(program_of(function, box), (0,)), False, [v, box])[0]


def curvature_bounds(function, box, u, v):
    """Bounds on the derivative along `v` of the derivative along `u`."""
    first = tangent_program(program_of(function, box), (0,))
    return enclose_program(tangent_program(first, (1,)), False, [v, u, box])[0]


def lowered(program):
    """A program of one array, computed scalar by scalar, with all its outputs' entries."""
    (x,) = program.inputs
    entries = scalars.variables(x.shape, x.dtype)
    outputs = [node for y in scalars.lower(program, [entries]) for node in y.flat]
    return Program(tuple(entries), tuple(outputs))


class Survey(NamedTuple):
    """Arrays by box, then by point or direction, then by output."""

    box: tira.Interval
    x: np.ndarray
    y: np.ndarray
    values: tira.Interval
    slopes: tira.Interval | None
    steps: np.ndarray
    stepped: np.ndarray


def survey(function, box, *, scalar=False, slopes=True, keep=lambda y: y):
    """Bounds on a function from vectors to vectors, and samples of it."""
    n, dtype = box.shape[-1], box.dtype
    program = program_of(function, jax.ShapeDtypeStruct((n,), dtype))
    bounds = jax.jit(_scalar_bounds if scalar else _array_bounds, static_argnums=(0, 2))
    values, jacobian = jax.tree.map(np.asarray, bounds(program, box, slopes))
    x = points(box)
    # Each point moves along each axis to where the next point is.
    moved = np.where(np.eye(n, dtype=bool)[:, None, None], np.roll(x, 1, axis=1), x)
    both = np.concatenate([x[None], moved])
    y = np.asarray(jax.jit(jax.vmap(function))(both.reshape(-1, n))).reshape(*both.shape[:-1], -1)
    y, box = keep(y), jax.tree.map(np.asarray, box)
    return Survey(box, x, y[0], values, jacobian, (moved - x).sum(-1), y[1:])


def _array_bounds(program, box, slopes):
    def values(x):
        return lift(program.evaluate(enclosing, [x])[0])

    def jacobian(x):
        tangent = tangent_program(program, (0,))
        directions = jnp.eye(len(x), dtype=x.dtype)
        return jax.vmap(lambda v: lift(tangent.evaluate(enclosing, [v, x])[0]))(directions)

    return jax.vmap(values)(box), jax.vmap(jacobian)(box) if slopes else None


def _scalar_bounds(program, box, slopes):
    program, n = lowered(program), box.shape[-1]

    def run(program, inputs):
        rows = [lift(y) for y in program.evaluate(in_lanes(enclosing), inputs)]
        return jax.tree.map(
            lambda *y: jnp.stack([jnp.broadcast_to(v, len(box)) for v in y], 1), *rows
        )

    entries = [box[:, k] for k in range(n)]
    if not slopes:
        return run(program, entries), None
    tangent = tangent_program(program, tuple(range(n)))
    columns = jax.vmap(lambda v: run(tangent, [*v, *entries]), out_axes=1)
    return run(program, entries), columns(jnp.eye(n, dtype=box.dtype))


def faults(found, outputs=slice(None), ulps=64):
    """Descriptions of the first sampled value and the first slope outside their bounds."""
    eps, y = ulps * np.finfo(found.box.dtype).eps, found.y[..., outputs]
    with np.errstate(all="ignore"):
        messages = _outside("value", y, found.values[:, None, outputs], eps * (1 + abs(y)), found)
        for k, step in enumerate(found.steps[..., None] if found.slopes is not None else ()):
            other = found.stepped[k][..., outputs]
            slope = np.where(abs(step) > 1e-4, (other - y) / step, np.nan)
            slack = eps * (1 + abs(y) + abs(other)) / abs(step) + eps * abs(slope)
            bounds = found.slopes[:, k, None, outputs]
            messages += _outside(f"slope along {k}", slope, bounds, slack, found)
    return messages[:2]


def _outside(what, samples, bounds, slack, found):
    wrong = np.isfinite(samples) & ~(
        (bounds.lower - slack <= samples) & (samples <= bounds.upper + slack)
    )
    return [
        f"{what} of output {j} is {samples[b, k, j]} at {found.x[b, k]}, outside "
        f"{bounds[b, 0, j]} on {found.box[b]}"
        for b, k, j in np.argwhere(wrong)[:1]
    ]


def joined(functions, like):
    """One function for many, since compiling dominates, and where each one's outputs lie."""

    def flat(function, x):
        return jnp.concatenate([jnp.ravel(y).astype(x.dtype) for y in jax.tree.leaves(function(x))])

    sizes = [jax.eval_shape(lambda x, f=f: flat(f, x), like).size for f in functions.values()]
    ends = np.cumsum([0, *sizes])
    places = dict(zip(functions, map(slice, ends, ends[1:]), strict=True))
    return lambda x: jnp.concatenate([flat(f, x) for f in functions.values()]), places


def check(functions, box=None, ulps=64, **options):
    """Assert that no sample escapes the bounds of any of the named functions."""
    box = boxes(3) if box is None else box
    function, places = joined(functions, box.lower[0])
    found = survey(function, box, **options)
    wrong = {name: text for name, place in places.items() if (text := faults(found, place, ulps))}
    assert not wrong, wrong
    return found, places


def assert_tight(found, places):
    """Assert that samples attain the bounds, as they do for functions extreme at corners."""
    for name, place in places.items():
        y, box = found.y[..., place], found.values[:, place]
        hull = [y.min(1), y.max(1)]
        np.testing.assert_allclose([box.lower, box.upper], hull, 1e-11, 1e-11, err_msg=name)
