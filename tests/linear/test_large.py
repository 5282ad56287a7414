import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse as jax_sparse
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import tira_jax as tira
from benchmarks import linear_models
from tests.cases import assert_contains, looseness
from tests.linear import exact
from tira_jax import ContinuousSystem, Interval, LinearSystem
from tira_jax.linear.sparse import sparse_matrix
from tira_jax.systems.reading import read_system

slow = pytest.mark.slow
N, RANDOM = 100, np.random.default_rng(0)
MATRIX = sparse.random_array((N, N), density=0.05, rng=RANDOM, format="csr")
BCOO = jax_sparse.BCOO.from_scipy_sparse(MATRIX)
DENSE, EDGES = MATRIX.toarray(), RANDOM.integers(0, N, (2, 300))

FUNCTIONS = {
    "scipy": (lambda x: MATRIX @ x + x @ MATRIX.tocoo(), lambda x: DENSE @ x + x @ DENSE),
    "old scipy": (
        lambda x: sparse.csc_matrix(MATRIX) * x - MATRIX.T.dot(x),
        lambda x: (DENSE - DENSE.T) @ x,
    ),
    "BCOO": (lambda x: BCOO @ x + 2 * (x @ BCOO) + BCOO.T @ x, lambda x: (DENSE + 3 * DENSE.T) @ x),
    "BCSR": (lambda x: jax_sparse.BCSR.from_scipy_sparse(MATRIX) @ x, lambda x: DENSE @ x),
    "stencil": (lambda x: jnp.diff(jnp.pad(x, 1, constant_values=3), 2) / 0.3 - jnp.exp(0.1) * x,),
    "convolution": (lambda x: jnp.convolve(x, jnp.array([1.0, 0, -2, 3, 1]), "same"),),
    "graph": (lambda x: jax.ops.segment_sum(x[EDGES[0]], EDGES[1], N).at[3].set(1.0),),
    "masks": (lambda x: jnp.where(np.arange(N) % 3 == 0, -jnp.roll(x, 2), 2 + x.mean()),),
    "blocks": (
        lambda x: (x.reshape(25, 4) @ DENSE[:4, :4] + jnp.cumsum(x.reshape(25, 4), 1)).ravel(),
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_sparse_matrix_is_that_of_the_function(name):
    written, plain = FUNCTIONS[name][0], FUNCTIONS[name][-1]
    system = ContinuousSystem(lambda t, x, p: written(x) - p[0])
    f = read_system(system, np.zeros(N), np.zeros(1), (), False)[1]
    center, radius = (x.toarray() for x in sparse_matrix(f.program, 2, f.parameters))
    origin = jnp.zeros(N)
    wanted = np.column_stack(
        [jax.jit(jax.jacfwd(plain))(origin), -np.ones(N), jax.jit(plain)(origin)]
    )
    assert_allclose(center, wanted, atol=1e-13)
    assert radius.max() < 1e-12 and (np.abs(center - wanted) <= 2 * radius).all()


def test_scipy_is_left_as_it_was():
    before = dict(vars(sparse.coo_array.__mro__[1]))
    tira.enclose(lambda x: MATRIX @ x)(np.ones(N))
    assert dict(vars(sparse.coo_array.__mro__[1])) == before
    with pytest.raises(jax.errors.TracerArrayConversionError):
        jax.jit(lambda x: MATRIX @ x)(np.ones(N))


def test_heat_in_float32():
    with jax.enable_x64(False):
        model = linear_models.heat(10)
        assert_allclose(model.ever[1], 0.02966356, atol=1e-8)
        proof, refutation = (model.verify(*claims[0]) for claims in (model.holds, model.fails))
    assert proof.verdict is tira.Verdict.SAFE and proof.guarantee is tira.Guarantee.VALIDATED
    assert 0.99e-4 < proof.margin[0] <= 1e-4 and refutation.verdict is tira.Verdict.UNSAFE


@slow
def test_a_projection_does_not_stop_because_it_has_decayed():
    n = 450
    rod = 1e4 * sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n)).tolil()
    rod[0, 0] = rod[-1, -1] = -1e4
    x0 = Interval(np.full(n, 299), np.full(n, 301))
    box = tira.reach(LinearSystem(rod), x0, t1=100.0, output=np.eye(n)[120]).box
    assert_allclose([box.lower[0], box.upper[0]], [299, 301], atol=0.01)


def transport(n):
    """Far from symmetric, and fed at one end."""
    return sparse.diags_array([30.0, -34, 4], offsets=[-1, 0, 1], shape=(n, n)), 30 * np.eye(n, 1)


@pytest.mark.parametrize("discrete", [False, pytest.param(True, marks=slow)])
def test_a_projection_with_an_input_that_varies(discrete):
    (a, b), rows = transport(5000), np.eye(5000)[[10, 25]] - np.eye(5000)[[12, 0]]
    a, b, t1 = (sparse.eye_array(5000) + a / 40, b / 40, 60) if discrete else (a, b, 1.5)
    x0, p = Interval(np.ones(5000), 1 + (np.arange(5000) < 20)), Interval([0], [0.5])
    result = tira.reach(LinearSystem(a, b, discrete=discrete), x0, p, t1=t1, output=rows)
    # Nothing gets from beyond the first hundred states to the outputs in that time.
    a, b = a.tocsr()[:100, :100].toarray(), b[:100]
    moves = [exact.augmented(a, b)] * t1 if discrete else exact.flow(a, b, t1)
    hull = exact.hull(moves, x0[:100], p, rows=rows[:, :100])
    assert_contains(result.box, hull, 1e-9)
    assert looseness(result.box, hull) < 1.005 and result.guarantee is tira.Guarantee.VALIDATED


@slow
def test_a_long_chain_of_masses_says_that_it_is_not_validated():
    springs = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(1500, 1500))
    a = sparse.block_array([[None, sparse.eye_array(1500)], [springs, 0.01 * springs]]).tocsr()
    x0, row = Interval(np.zeros(3000), 1.0 * (np.arange(3000) < 5)), np.eye(3000)[40]
    result = tira.reach(LinearSystem(a), x0, t1=100.0, output=row)
    effects = expm_multiply(100 * a.T, row)[:5]
    hull = [[effects.clip(None, 0).sum()], [effects.clip(0).sum()]]
    assert_contains(result.box, hull, 1e-9)
    assert looseness(result.box, hull) < 1.005
    assert result.guarantee is tira.Guarantee.NUMERICAL and "not validated" in result.notes[0]


@slow
def test_a_projection_in_a_batch_under_grad_and_on_a_set():
    a, row = transport(3000)[0], np.eye(3000)[20]
    system, effects = LinearSystem(a), expm_multiply(a.T.tocsr(), row)
    starts = np.random.default_rng(0).uniform(size=(20, 3000))
    boxes = tira.reach(system, Interval(starts, starts + 0.1), t1=1.0, output=row).box
    assert_allclose(boxes.upper[:, 0], (starts + 0.1) @ effects, rtol=1e-7)

    def top(start):
        return tira.reach(system, Interval(start, start + 0.1), t1=1.0, output=row).box.upper[0]

    assert_allclose(jax.jit(jax.grad(top))(starts[0]), effects, atol=1e-8)
    shape = tira.sets.Zonotope(starts[0], starts[1:4].T - 0.5)
    box = tira.reach(system, shape, t1=1.0, output=row).box
    assert_allclose(box.upper[0], shape.support(effects), rtol=1e-7)
