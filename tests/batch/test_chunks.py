import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import tira_jax as tira
from tira_jax import Grid, Interval, Status, models

EMBEDDING = tira.Embedding()
DECAY = tira.ContinuousSystem(lambda t, x, p: p - x)


def assert_same(a, b, rtol=1e-11):
    for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        assert_allclose(x, y, rtol=rtol, atol=1e-13)


def test_every_cell_of_a_large_grid_gets_its_own_box():
    grid = Grid(Interval([0, 1], [3, 2]), (301, 233))
    box = tira.reach(DECAY, grid, Interval([0, 0], [1, 2]), t1=1, method=tira.Embedding()).box
    assert_allclose(box.lower, grid.cells().lower / np.e, rtol=1e-8)
    assert_allclose(
        box.upper, np.array([1, 2]) * (1 - 1 / np.e) + grid.cells().upper / np.e, rtol=1e-8
    )


@pytest.mark.parametrize("steps", [None, 10])
@pytest.mark.slow
def test_a_grid_a_batch_jit_and_vmap_agree(steps):
    model = models.vehicle()
    grid = Grid(model.x0, (5, 7, 59))

    def solve(x0):
        return model.reach(x0=x0, integrator=tira.Integrator(steps=steps))

    direct = solve(grid)
    assert direct.method == "Embedding"
    for other in (solve, jax.jit(solve), jax.vmap(solve)):
        assert_same(other(grid.cells()), direct, rtol=1e-11 if steps else 1e-8)


def test_inputs_broadcast_against_states():
    rng = np.random.default_rng(0)
    x0, p = rng.normal(size=(4, 1, 2)), rng.normal(size=(3, 2))
    options = dict(t1=1, method=EMBEDDING)
    assert_allclose(tira.reach(DECAY, x0, p, **options).box.lower, p + (x0 - p) / np.e, atol=1e-8)
    grid = Grid(Interval([0, 0], [1, 1]), 2)
    upper = tira.reach(DECAY, grid, p[:, None], **options).box.upper
    assert_allclose(upper, p[:, None] + (grid.cells().upper - p[:, None]) / np.e, atol=1e-8)


def test_an_empty_batch():
    result = tira.reach(DECAY, np.zeros((0, 2)), [0, 0], t1=1, method=EMBEDDING)
    assert result.box.shape == (0, 2) and result.status.shape == (0,)


@pytest.mark.slow
def test_slow_and_escaping_boxes_are_solved_apart_and_correctly():
    system = tira.ContinuousSystem(lambda t, x, p: p[0] * (jnp.cos(t) - x) + p[1] * x**2)
    p = np.tile([1.0, 0.0], (6000, 1))
    p[::7, 0], p[2500, 0], p[3::500] = 60, 3000, (0, 10)
    result = tira.reach(system, [1], p, t1=1, throw=False)
    k, escapes = p[:, 0], p[:, 1] > 0
    exact = (k * (k * np.cos(1) + np.sin(1)) + np.exp(-k)) / (1 + k**2)
    assert_allclose(result.box.upper[:, 0], np.where(escapes, np.inf, exact), rtol=1e-7)
    assert (result.status == np.where(escapes, Status.DIVERGED, Status.OK)).all()


@pytest.mark.slow
def test_a_network_in_f_over_a_batch():
    net = eqx.nn.MLP(2, "scalar", 64, 2, jnp.tanh, key=jax.random.key(0))
    system = tira.ContinuousSystem(lambda t, x, p, net: [x[1], net(x) - jnp.sin(x[0]) - x[1]])
    grid = Grid(Interval([0, 0], [1, 1]), 20)
    box = tira.reach(system, grid, t1=0.5, args=(net,)).box
    rate = jax.jit(lambda t, x: jnp.array(system.f(t, x, None, net)))
    for k in (0, 137, 399):
        for start in jax.tree.leaves(grid.cells()[k]):
            assert box[k].contains(solve_ivp(rate, (0, 0.5), start, rtol=1e-9).y[:, -1])
    assert box.width.max() < 0.25


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize(
    ("name", "method"),
    [("vehicle", EMBEDDING), ("traffic-99", tira.MixedMonotone()), ("protein", tira.SampledData())],
)
def test_hot_paths_lower_for_accelerators_with_no_host_callback(platform, name, method):
    with jax.enable_x64(False):
        model = models.get(name)
        boxes = jax.tree.map(lambda b: jnp.tile(b, (64, 1)), model.x0)
        solve = jax.jit(
            lambda x0: jax.tree.leaves(model.reach(x0=Interval(*x0), method=method, throw=False))
        )
        text = jax.export.export(solve, platforms=[platform])(jax.tree.leaves(boxes)).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text.split("#loc")[-1] and "custom_call" not in text
