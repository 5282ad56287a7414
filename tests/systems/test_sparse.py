import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tira_jax as tira
from tira_jax import Interval
from tira_jax.fields.colouring import colour_neighbours, colour_rows
from tira_jax.systems.reading import read_system

RNG = np.random.default_rng(0)
N = 100
EDGES = RNG.integers(0, N, (2, 2 * N))
BAND = np.eye(N, k=1) - np.eye(N, k=-3)

PATTERNS = {
    "roll": lambda x: jnp.roll(x.reshape(10, 10), 1, 1).ravel() * x,
    "graph": lambda x: jax.ops.segment_sum(jnp.sin(x[EDGES[0]]), EDGES[1], N),
    "matrix": lambda x: BAND @ x + x @ BAND,
    "blocks": lambda x: jnp.einsum(
        "bij,bj->bi", jnp.ones((25, 4, 4)), x.reshape(25, 4) ** 2
    ).ravel(),
    "stencil": lambda x: jnp.convolve(x, jnp.array([1.0, 0, -2, 3, 1]), "same"),
    "update": lambda x: x.at[3:9].set(x[20:26]).at[50].add(x[0]) + jnp.pad(x[2:], 1),
    "rows": lambda x: (x.reshape(20, 5) * x.reshape(20, 5).sum(1, keepdims=True)).ravel(),
    "cumsum": lambda x: jax.lax.cumsum(x.reshape(20, 5), 1, reverse=True).ravel(),
    "table": lambda x: jnp.interp(x[::-1], jnp.array([0.0, 2]), jnp.array([1.0, 5])),
}


def structure(f, n=N, args=()):
    return read_system(tira.ContinuousSystem(f), np.zeros(n), None, args, False)[1].structure


@pytest.mark.parametrize("name", PATTERNS)
def test_the_pattern_is_that_of_the_jacobian(name):
    pattern = structure(lambda t, x, p: PATTERNS[name](x)).pattern.toarray()
    assert (pattern == (jax.jit(jax.jacfwd(PATTERNS[name]))(RNG.uniform(0.5, 1.5, N)) != 0)).all()


def test_dependence_with_no_slope_counts():
    found = structure(lambda t, x, p: jnp.where(jnp.roll(x, 1) > 0, 1, jnp.floor(jnp.roll(x, 2))))
    assert (found.pattern.toarray() == np.roll(np.eye(N), -1, 1) + np.roll(np.eye(N), -2, 1)).all()


def test_colourings_are_proper():
    pattern = sparse.random_array((500, 500), density=0.006, rng=RNG, format="csr") != 0
    rows, columns = pattern.nonzero()
    colours = colour_neighbours(pattern)
    assert ((colours[rows] != colours[columns]) | (rows == columns)).all() and colours.max() < 8
    assert len(set(zip(colour_rows(pattern)[rows], columns, strict=True))) == len(rows)


def hub(t, x, p):
    """A linear cooperative system: a chain, a hub that talks to all, and a mean field."""
    n = len(x)
    rates = 0.5 * jnp.roll(x, 1) - 2 * x + 0.3 * x[0] + 0.2 * x.mean() + p.sum()
    return rates.at[0].set(jnp.sum(x[1:] - x[0]) * 5 / n)


def test_hubs_and_mean_fields_keep_the_work_linear():
    found = structure(hub, 20_000)
    assert found.pattern.nnz < 5 * 20_000 and len(found.shared.outputs) == 1
    assert max(found.face_colours.max(), found.layout.colours.max(), found.row_groups[0].max()) < 6


def test_edges_given_as_arguments_are_used():
    def f(t, x, p, edges):
        return jax.ops.segment_sum(x[edges[0]], edges[1], N)

    assert structure(f, args=(jnp.asarray(EDGES),)).pattern.nnz == len(set(map(tuple, EDGES.T)))


@pytest.mark.parametrize("method", ["Embedding", "MixedMonotone", "GrowthBound", "Monotone"])
def test_a_hub_and_a_mean_field_against_the_exponential(method):
    n = 400
    start, p = RNG.uniform(0, 1, n), Interval([0.0], [0.1])
    x0 = Interval(start, start + RNG.uniform(0, 0.2, n))
    matrix = np.zeros((n + 1, n + 1))
    matrix[:n] = np.hstack(jax.jit(jax.jacfwd(hub, (1, 2)))(0.0, start, p.lower))
    lower, upper = (
        expm(matrix)[:n] @ np.append(*ends) for ends in ((x0.lower, p.lower), (x0.upper, p.upper))
    )
    box = tira.reach(tira.ContinuousSystem(hub), x0, p, t1=1, method=getattr(tira, method)()).box
    assert (box.lower <= lower + 1e-7).all() and (box.upper >= upper - 1e-7).all()
    assert (box.width < 1.02 * (upper - lower)).all()


def lattice(t, x, p):
    u = x.reshape(7, 7)
    return (
        jnp.sin(jnp.roll(u, 1, 0)) * jnp.roll(u, -1, 1) - u**3 + jnp.cos(t + jnp.roll(u, 1, 1))
    ).ravel()


def test_coloured_faces_are_the_faces_one_by_one():
    start = RNG.uniform(-1, 1, 49)
    enclosure, eye = tira.enclose(lattice), np.eye(49, dtype=bool)

    @jax.jit
    def rate(t, y):
        def faces(pin):
            boxes = Interval(jnp.where(eye, pin, y[:49]), jnp.where(eye, pin, y[49:]))
            return jax.vmap(lambda box: enclosure(t, box, None))(boxes)

        return jnp.append(jnp.diag(faces(y[:49]).lower), jnp.diag(faces(y[49:]).upper))

    ends = solve_ivp(rate, (0, 1), np.append(start, start + 0.1), rtol=1e-9, atol=1e-10).y[:, -1]
    x0 = Interval(np.stack([start, start]), np.stack([start + 0.1, start + 0.05]))
    box = tira.reach(tira.ContinuousSystem(lattice), x0, t1=1, method=tira.Embedding()).box
    assert_allclose(np.append(box.lower[0], box.upper[0]), ends, atol=1e-6)


@pytest.mark.slow
def test_the_default_scales_and_a_dense_step_does_not_stop_it():
    n = 30_000
    system = tira.ContinuousSystem(lambda t, x, p: jnp.cumsum(x) / n - x)
    result = tira.reach(
        system, Interval(np.zeros(n), 1), t1=0.1, integrator=tira.Integrator(steps=2)
    )
    end = solve_ivp(lambda t, x: np.cumsum(x) / n - x, (0, 0.1), np.ones(n), rtol=1e-9).y[:, -1]
    assert result.method == "Embedding"
    assert_allclose(result.box.upper, end, rtol=1e-6)
