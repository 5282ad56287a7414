"""The two methods for tiles that turn with the flow, and the defaults that use them."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import tira_jax as tira
from tira_jax import Expansion, Grid, Interval, Status, ValidatedExpansion

slow = pytest.mark.slow
BOTH = pytest.mark.parametrize("method", [Expansion(), ValidatedExpansion()], ids=lambda m: m.name)
SQUARE = Interval([-2, -2.5], [2, 2.5])


def van_der_pol(t, x, p):
    return [x[1], (1 - x[0] ** 2) * x[1] - x[0]]


def points(cells, count=5):
    """For each planar cell, a mesh over it: `(2, cells, count**2)`."""
    mesh = np.reshape(np.meshgrid(*[np.linspace(0, 1, count)] * 2), (2, 1, -1))
    lower, upper = (np.asarray(b, float).T[..., None] for b in (cells.lower, cells.upper))
    return lower + mesh * (upper - lower)


def flowed(f, x, span, p=None):
    def rate(t, y):
        return np.ravel(np.broadcast_arrays(*f(t, y.reshape(x.shape), p)))

    run = solve_ivp(rate, span, x.ravel(), "DOP853", rtol=1e-12, atol=1e-14)
    return run.y[:, -1].reshape(x.shape)


def looseness(box, ends):
    """For each cell, once its box is seen to hold the `ends` of its `points`."""
    lower, upper = ends.min(-1).T, ends.max(-1).T
    assert (box.lower <= lower).all() and (box.upper >= upper).all()
    return np.max(np.asarray(box.width) / (upper - lower), 1)


@pytest.mark.parametrize(
    ("options", "name", "most"),
    [
        ({}, "Intersection(Embedding, Expansion)", 1.03),
        pytest.param({"method": Expansion(1)}, "Expansion", 1.2, marks=slow),
        ({"validated": True}, "Intersection(ValidatedEmbedding, ValidatedExpansion)", 1.1),
    ],
)
def test_cells_turn_with_the_flow(options, name, most):
    cells = Grid(SQUARE, 100).cells()[::97]
    result = tira.reach(tira.ContinuousSystem(van_der_pol), cells, t1=2, **options)
    assert result.method == name
    assert (result.guarantee is tira.Guarantee.VALIDATED) == ("Validated" in name)
    assert np.median(looseness(result.box, flowed(van_der_pol, points(cells), (0, 2)))) < most


@slow
@BOTH
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_functions_kinks_and_time_in_any_units(method, dtype):
    def natural(t, x, p, np=np):
        push = np.clip(x[0] + x[1], -0.5, 0.5) + np.where(x[0] > 3, 1, 0) - np.tanh(x[1]) / 2
        return [x[1] + np.cos(3 * t) / 4, -np.sin(x[0]) - push + x[0] / (3 + np.exp(x[1]))]

    unit = np.array([2.0**-40, 2.0**30], dtype)
    system = tira.ContinuousSystem(lambda t, x, p: unit * jnp.array(natural(t, x / unit, p, jnp)))
    cells = jax.tree.map(lambda b: b.astype(dtype), Grid(SQUARE, 150).cells()[::601])
    box = tira.reach(system, jax.tree.map(lambda b: b * unit, cells), t1=1, method=method).box
    ends = flowed(natural, points(cells, 3), (0, 1))
    assert np.median(looseness(jax.tree.map(lambda b: b / unit, box), ends)) < 1.15


@BOTH
@pytest.mark.parametrize("constant", [pytest.param(True, marks=slow), False])
def test_a_linear_system_with_an_input(method, constant):
    a, times = np.array([[0, 1], [-4, -0.3]]), np.linspace(0, 6, 6001)
    system = tira.ContinuousSystem(
        lambda t, x, p: a @ x + p * np.array([0, 1]), constant_input=constant
    )
    cells, p = Grid(SQUARE, (2, 3)).cells(), Interval([-0.3], [0.3])
    box = tira.reach(system, cells, p, t1=6, method=method).box
    response = np.array([expm(a * t)[:, 1] for t in times])
    driven = np.abs(np.trapezoid(response if constant else np.abs(response), times, axis=0))
    center, radius = (
        cells.center @ expm(6 * a).T,
        cells.radius @ np.abs(expm(6 * a)).T + 0.3 * driven,
    )
    ends = np.stack([center - radius, center + radius]).T
    assert looseness(box, ends).max() < (1.02 if constant else 1.2)


@pytest.mark.parametrize(("count", "start"), [(20_000, -1), pytest.param(200_000, 0.9, marks=slow)])
def test_no_long_step_is_taken_on_an_estimate_that_vanishes_by_chance(count, start):
    system = tira.ContinuousSystem(lambda t, x, p: (p[0] + p[1] * jnp.cos(p[2] * t + p[3])) * x)
    p = np.random.default_rng(0).uniform([-2, -4, 0.2, 0], [2, 4, 8, 7], (count, 4))
    p[0] = 0, -2.821464120674536, 1.5838771909216194, 5.7377974208618445
    box, (c, a, w, phase) = (
        tira.reach(system, Interval([start], [1]), p, t1=1, method=Expansion()).box,
        p.T,
    )
    gain = np.exp(c + a / w * (np.sin(w + phase) - np.sin(phase)))
    assert looseness(box, np.outer(gain, [start, 1])[None]).max() < 1.05


@slow
@pytest.mark.parametrize(
    "method", [Expansion(1), Expansion(2), ValidatedExpansion(), tira.Zonotope()]
)
def test_derivatives_that_underflow_and_tails_that_cancel(method):
    def f(t, x, p, np=jnp):
        tail = jax.nn.sigmoid(x[2]) if np is jnp else 1 / (1 + np.exp(-x[2]))
        return [1e11 / x[0], np.sqrt(x[1]) - x[1] * (1e10 / 3), tail, 1e14 / x[3]]

    x0 = Interval(np.float32([1e11, 1e-20, -21, 1e14]), np.float32([2e11, 4e-20, -20, 2e14]))
    box = tira.reach(tira.DiscreteSystem(f), x0, method=method).box
    values = np.array(f(0, np.linspace(*np.float64([x0.lower, x0.upper]), 999).T, None, np))
    slack = 1e-6 * np.abs(values).max(1)
    assert (box.lower <= values.min(1) + slack).all() and (box.upper >= values.max(1) - slack).all()


@slow
@BOTH
def test_an_input_or_a_corner_outside_the_domain_fails(method):
    system = tira.DiscreteSystem(lambda t, x, p: [jnp.sqrt(1.1 + x[0] + x[1]), jnp.sqrt(p[0])])
    x0, p = (
        Interval([[-1, -1], [0, 0], [0, 0]], np.ones((3, 2))),
        Interval([[1], [-1], [1]], [[3]] * 3),
    )
    status = tira.reach(system, x0, p, method=method, throw=False).status
    assert status.tolist() == [Status.OUT_OF_DOMAIN, Status.OUT_OF_DOMAIN, Status.OK]


@slow
@BOTH
def test_a_pulse_is_seen_and_a_failure_stays_in_its_lane(method):
    def f(t, x, p):
        return [jnp.where(jnp.abs(t - 0.7) < 1e-3, 500.0, 0), x[1] ** 2]

    x0 = Interval([[0, 0.2], [0, 3]], [[0.1, 0.21], [0.1, 3.1]])
    result = tira.reach(tira.ContinuousSystem(f), x0, t1=1, method=method, throw=False)
    assert result.status[0] == Status.OK and result.status[1] in (Status.DIVERGED, Status.MAX_STEPS)
    assert looseness(result.box[:1], np.array([[[1, 1.1]], [[0.25, 0.21 / 0.79]]])) < 1.3


@slow
@BOTH
def test_a_cell_that_leaves_the_domain_fails(method):
    system = tira.ContinuousSystem(lambda t, x, p: [-1.0, jnp.sqrt(x[0])])
    x0 = Interval([[2, 0], [0.8, 0]], [[2.1, 0], [1.6, 0]])
    result = tira.reach(system, x0, t1=1, method=method, throw=False)
    assert result.status.tolist() == [Status.OK, Status.OUT_OF_DOMAIN]


@slow
@BOTH
def test_a_map_and_output_times(method):
    def henon(t, x, p):
        return [1 - 1.4 * x[0] ** 2 + x[1], 0.3 * x[0]]

    cells = Grid(Interval([0.2, 0], [0.21, 0.01]), 5).cells()
    boxes, x = (
        tira.reach(tira.DiscreteSystem(henon), cells, ts=[2, 6], method=method).boxes,
        points(cells),
    )
    for step in range(1, 7):
        x = np.array(henon(0, x, None))
        if step in (2, 6):
            assert looseness(boxes[:, step // 6], x).max() < 1.05


@pytest.mark.parametrize(
    ("method", "integrator"),
    [
        (Expansion(), tira.Integrator(steps=40)),
        pytest.param(Expansion(), tira.Integrator(), marks=slow),
        pytest.param(Expansion(), tira.Integrator(diffrax.Kvaerno5()), marks=slow),
        pytest.param(ValidatedExpansion(), tira.Integrator(), marks=slow),
    ],
)
def test_a_held_control_stays_linked_to_its_state(method, integrator):
    def plant(t, x, p, u):
        return [x[1], np.sin(x[0]) + u] if isinstance(x, np.ndarray) else [x[1], jnp.sin(x[0]) + u]

    loop = tira.ClosedLoop(plant, lambda x: -3 * x[0] - 2 * x[1], period=0.25)
    cells = Grid(Interval([0, 0], [0.4, 0.4]), 4).cells()
    box, x = tira.reach(loop, cells, t1=2, method=method, integrator=integrator).box, points(cells)
    for _ in range(8):
        x = flowed(lambda t, y, u: plant(t, y, None, u), x, (0, 0.25), loop.controller(x))
    assert looseness(box, x).max() < 1.2


@slow
def test_a_network_in_a_large_batch_gets_it_by_default():
    net = eqx.nn.MLP(2, "scalar", 16, 2, key=jax.random.key(0))
    loop = tira.ClosedLoop(lambda t, x, p, u: [x[1], u - x[0]], net, period=0.5)
    cells = Grid(Interval([0, 0], [1, 1]), 20).cells()
    result, x = tira.reach(loop, cells, t1=2), points(cells)
    for _ in range(4):
        u = np.asarray(jax.vmap(jax.vmap(net, 1), 1)(x))
        x = flowed(lambda t, y, u: [y[1], u - y[0]], x, (0, 0.5), u)
    assert result.method == "Expansion" and np.median(looseness(result.box, x)) < 1.05


@pytest.mark.parametrize(
    ("method", "steps", "rtol"),
    [
        (Expansion(), 8, 1e-5),
        pytest.param(Expansion(), None, 1e-2, marks=slow),
        pytest.param(ValidatedExpansion(), None, 0.05, marks=slow),
    ],
)
def test_gradients_of_a_batch_in_which_one_box_escapes(method, steps, rtol):
    system = tira.ContinuousSystem(lambda t, x, p, k: [k * x[1], x[1] ** 2 - k * x[0]])
    lower = jnp.array([[0.1, 0.2], [0, 90.0], [-0.3, 0.1]])

    @jax.jit
    def loss(k, shift):
        x0 = Interval(lower + shift, lower + 0.02 + 2 * shift)
        options = dict(method=method, integrator=tira.Integrator(steps=steps), throw=False)
        result = tira.reach(system, x0, t1=1, args=(k,), **options)
        return jnp.where(result.ok[:, None], result.box.upper, 0).sum(), result.ok

    gradient, ok = jax.grad(loss, (0, 1), has_aux=True)(1.5, 0.0)
    rises = (loss(1.5 + a, b)[0] - loss(1.5 - a, -b)[0] for a, b in 1e-4 * np.eye(2))
    assert ok.tolist() == [True, False, True]
    assert_allclose(gradient, np.array(list(rises)) / 2e-4, rtol)


@pytest.mark.parametrize("method", [Expansion(), pytest.param(ValidatedExpansion(), marks=slow)])
def test_it_lowers_for_cuda_with_no_host_callback(method):
    def solve(x):
        system = tira.ContinuousSystem(van_der_pol)
        return tira.reach(system, Interval(x, x + 0.1), t1=1, method=method, throw=False).box.upper

    text = jax.export.export(jax.jit(solve), platforms=["cuda"])(jnp.ones((64, 2))).mlir_module()
    assert "stablehlo.while" in text and "custom_call" not in text and "inlineable" not in text


@slow
def test_a_monotone_batch_keeps_its_embedding_with_or_without_a_proof(tmp_path):
    model = tira.models.traffic()
    grid = Grid(model.x0, 7)
    plain = model.reach(x0=grid)
    proved = tira.sweep(model.system, grid, model.p, t1=model.t1, out=tmp_path, validated=True)
    assert (plain.method, proved.method) == ("Embedding", "ValidatedEmbedding")
    assert (proved.box.lower <= plain.box.lower + 1e-5).all()
    assert (proved.box.upper >= plain.box.upper - 1e-5).all()
    assert (proved.box.width < 1.01 * plain.box.width).all()


@slow
def test_a_validated_tube_of_a_loop():
    loop = tira.ClosedLoop(lambda t, x, p, u: u, lambda x: -x, period=0.5)
    result = tira.tube(loop, Interval([1], [1.1]), ts=[0, 0.75, 1], method=ValidatedExpansion())
    exact = np.array([[[0.375, 1.1], [0.25, 0.4125]]])
    assert (
        result.guarantee is tira.Guarantee.VALIDATED and looseness(result.boxes, exact).max() < 1.5
    )


def test_bad_requests_say_what_to_do():
    system, x0 = tira.ContinuousSystem(van_der_pol), Grid(SQUARE, 5)
    with pytest.raises(ValueError, match="order must be 1 or 2"):
        Expansion(3)
    with pytest.raises(ValueError, match="rtol must be a number from"):
        tira.ValidatedEmbedding(rtol=0)
    with pytest.raises(ValueError, match=r"Embedding is only NUMERICAL\. Leave method out"):
        tira.reach(system, x0, t1=1, method=tira.Embedding(), validated=True)
    for method in (Expansion(), ValidatedExpansion()):
        with pytest.raises(tira.NotApplicableError, match="which scales"):
            tira.reach(tira.ContinuousSystem(lambda t, x, p: -x), np.ones(99), t1=1, method=method)
