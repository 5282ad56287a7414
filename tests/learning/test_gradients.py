"""Derivatives of boxes: right, finite, unspoilt by failures, and small in memory."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.compiles import nothing_compiled
from tira_jax import Integrator, Interval
from tira_jax.fields.gauges import Trajectory
from tira_jax.stepping.solving import solve

slow = pytest.mark.slow
ADAPTIVE, EQUAL = Integrator(max_steps=512), Integrator(steps=20)


class Field(eqx.Module):
    """It escapes from a large `x[0]`, is undefined below `x[1] = -3`, and has an idle branch."""

    weights: jax.Array
    swing: jax.Array

    def __call__(self, t, x, p, gain):
        pull = self.weights @ x
        idle = jnp.where(x[1] < -2.5, jnp.sqrt(-2.5 - gain * x[1]), 0)
        first = pull[0] + gain * x[0] ** 2 + self.swing * x[1] * x[1]
        return jnp.array([first, pull[1] + jnp.sqrt(x[1] + 3) * jnp.sin(t) + p[0] + idle])


def continuous(field):
    return tira.ContinuousSystem(field, constant_input=True)


def discrete(field):
    def step(t, x, p, gain):
        return x + 0.1 * field(0.1 * t, x, p, gain)

    return tira.DiscreteSystem(step)


def held(field):
    def plant(t, x, p, u, gain):
        return field(t, x, p, gain) + jnp.append(0, u)

    return tira.ClosedLoop(plant, lambda x: jnp.tanh(field.weights[1:] @ x), period=0.3)


class Simulated(tira.AbstractMethod):
    """A user's method, with arithmetic of its own around and inside a solve."""

    def propagate(self, problem):
        def rate(t, y):
            return problem.enclose(t, y, problem.p.center).lower + 0.01 * y * y * problem.p.radius

        gauge = Trajectory(*jax.lax.stop_gradient((problem.dynamics, problem.p.center)))
        found = solve(
            problem, lambda t, y: rate(t, y[0])[None], problem.x0.center[None], gauge, False
        )
        center, status = found.y[0, 0], found.status[0]
        center += jnp.where(status == 0, 0, jnp.nan)
        return Interval(*(center + s * center**2 * problem.x0.radius for s in (-1, 1)))


def variables(swing=0.7):
    """Three boxes. The second escapes after the first output, and the third is undefined."""
    return dict(
        center=jnp.array([[0.2, 0.05], [9.0, 0.1], [0.1, -5.0]]),
        radius=jnp.array([0.03, 0.08]),
        p=jnp.array([-0.02, 0.03]),
        t0=jnp.array(0.1),
        t1=jnp.array(0.8),
        gain=jnp.array(0.9),
        field=Field(jnp.array([[-1.0, 0.1], [0.5, -0.8]]), jnp.array(swing)),
    )


def objective(method, integrator=ADAPTIVE, system=continuous, call=tira.reach, ts=True, by=None):
    """A weighted sum of the bounds that did not fail, and which those are."""

    def solve(v, center):
        x0, t0, t1 = Interval(center - v["radius"], center + v["radius"]), v["t0"], v["t1"]
        times = jnp.array([t0 + 0.01, t0 + 0.03, t1])
        t0, times = (0, np.array([1, 2, 20])) if system is discrete else (t0, times)
        result = call(
            system(v["field"]), x0, Interval(v["p"][:1], v["p"][1:]), t0=t0, args=(v["gain"],),
            method=method, integrator=integrator, throw=False,
            **({"ts": times} if ts else {"t1": times[-1]}),
        )  # fmt: skip
        return result.boxes if ts else result.box[..., None, :]

    def total(v):
        boxes = (by or (lambda f: f))(lambda center: solve(v, center))(v["center"])
        good = jnp.isfinite(boxes.width)
        terms = boxes.upper * jnp.array([0.3, 2]) - boxes.lower * jnp.array([0.1, 1.2])
        return jnp.where(good, terms, 0).sum(), good.all(-1)

    return total


def check(total, v, forward=False, rtol=1e-4, early=True):
    point, unravel = ravel_pytree(v)
    both = jax.jit(jax.value_and_grad(lambda z: total(unravel(z)), has_aux=True))
    (_, good), gradient = both(point)
    assert good[0].all() and not good[1:, -1].any()
    assert good[1, 0] == (early and good.shape[1] > 1)
    directions = np.random.default_rng(0).normal(size=(3, len(point)))
    steps = 1e-6 * directions
    differences = [(both(point + h)[0][0] - both(point - h)[0][0]) / 2e-6 for h in steps]
    assert_allclose(directions @ gradient, differences, rtol=rtol, atol=rtol, equal_nan=False)
    if forward:
        direction = directions[0]
        change = jax.jit(lambda z: jax.jvp(lambda z: total(unravel(z))[0], [z], [direction])[1])
        assert_allclose(change(point), gradient @ direction, rtol=1e-8)

    thin = v | {"radius": jnp.zeros(2), "p": jnp.zeros(2), "center": v["center"].at[0].set(0)}
    invalid = v | {"center": v["center"].at[1].set(jnp.nan).at[2].set(jnp.inf)}
    for other in (thin, invalid):
        (_, good), gradient = both(ravel_pytree(other)[0])
        assert good[0].all() and np.isfinite(gradient).all() and gradient.any()


METHODS = {
    "embedding": tira.Embedding(),
    "mixed": tira.MixedMonotone(),
    "monotone": tira.Monotone(),
    "growth": tira.GrowthBound(),
    "growth-2-norm": tira.GrowthBound(norm=2),
    "sampled": tira.SampledData(tira.IntervalSensitivity(steps=4)),
    "second-order": tira.SampledData(tira.SecondOrderSensitivity(2)),
    "quasi": tira.QuasiMonteCarlo(2),
    "zonotope": tira.Zonotope(stretches=8),
    "taylor": tira.TaylorModel(2, max_steps=256),
    "intersection": tira.Intersection([tira.Embedding(), tira.GrowthBound()]),
    "first": tira.FirstApplicable([tira.Monotone(), tira.Embedding()]),
    "own": Simulated(),
    "default": None,
}


@pytest.mark.slow
def test_a_batch_with_failures():
    check(objective(tira.Embedding()), variables())


@slow
@pytest.mark.parametrize("name", METHODS)
def test_each_method_in_both_modes(name):
    v = variables(0.01 if name == "monotone" else 0.7)
    check(objective(METHODS[name]), v, forward=name != "default", early=name != "monotone")


@slow
@pytest.mark.parametrize("ts", [False, True])
@pytest.mark.parametrize("name", ["embedding", "mixed", "growth", "sampled", "zonotope", "own"])
def test_equal_steps(name, ts):
    check(objective(METHODS[name], EQUAL, ts=ts), variables(), forward=name == "embedding")


@slow
@pytest.mark.parametrize("name", ["embedding", "mixed", "quasi", "zonotope", "taylor"])
def test_discrete_time(name):
    check(objective(METHODS[name], system=discrete), variables(), forward=True)


@slow
@pytest.mark.parametrize("name", ["embedding", "zonotope", "taylor"])
def test_a_held_control(name):
    check(objective(METHODS[name], EQUAL, held), variables())


@slow
@pytest.mark.parametrize(
    ("name", "system"),
    [
        ("embedding", continuous),
        ("embedding", discrete),
        ("zonotope", held),
        ("taylor", continuous),
    ],
)
def test_tubes(name, system):
    check(objective(METHODS[name], system=system, call=tira.tube), variables(), rtol=1e-3)


@slow
@pytest.mark.parametrize("integrator", [EQUAL, Integrator(diffrax.Kvaerno5(), max_steps=512)])
def test_under_the_users_own_vmap(integrator):
    check(objective(tira.Embedding(), integrator, by=jax.vmap), variables(), forward=True)


@slow
def test_taylor_models_whose_steps_depend_on_a_kink_and_a_varying_input():
    @jax.jit
    @jax.value_and_grad
    def size(z):
        system = tira.ContinuousSystem(lambda t, x, p: [x[1], p[0] - z[5] * jnp.abs(x[0]) - x[1]])
        x0, p = Interval(z[:2], z[2:4]), Interval(-z[4:5], z[4:5])
        return tira.reach(system, x0, p, t1=z[6], method=tira.TaylorModel(2)).box.width.sum()

    for z in np.array([[-0.1, -0.3, 0.2, 0.1, 0.1, 1, 1], [0.1, -0.5, 0.15, -0.45, 0.2, 2, 2]]):
        differences = [(size(z + h)[0] - size(z - h)[0]) / 2e-6 for h in 1e-6 * np.eye(7)]
        assert_allclose(size(z)[1], differences, rtol=1e-5)


def decay(rate, integrator, radius=0.1, t1=1.0, n=1):
    """The upper bound is `(1 + radius) exp(-rate t1)`."""
    x0 = Interval(jnp.full(n, 1 - radius), jnp.full(n, 1 + radius))
    system = tira.ContinuousSystem(lambda t, x, p: -rate * x)
    return tira.reach(system, x0, t1=t1, method=tira.Embedding(), integrator=integrator).box.upper[
        0
    ]


def test_first_and_second_derivatives_of_an_exact_solution_from_a_point():
    def upper(z):
        return decay(z[0], Integrator(steps=40), *z[1:])

    def exact(z):
        return (1 + z[1]) * jnp.exp(-z[0] * z[2])

    def derivatives(f):
        return jax.jit(lambda z: jax.jvp(jax.grad(f), [z], [jnp.array([1.0, 2, 3])]))

    point = jnp.array([0.7, 0, 1.3])
    assert_allclose(derivatives(upper)(point), derivatives(exact)(point), rtol=1e-8)


@slow
def test_reverse_mode_of_a_forward_derivative():
    curvature = jax.jit(jax.grad(jax.jacfwd(lambda rate: decay(rate, ADAPTIVE))))
    assert_allclose(curvature(0.7), 1.1 * np.exp(-0.7), rtol=1e-6)


@pytest.mark.parametrize(
    "integrator",
    [lambda k: Integrator(steps=k), pytest.param(lambda k: Integrator(max_steps=k), marks=slow)],
)
@pytest.mark.slow
def test_memory_grows_with_the_logarithm_of_the_steps(integrator):
    def memory(steps):
        gradient = jax.jit(jax.grad(lambda rate: decay(rate, integrator(steps), n=30)))
        return gradient.lower(0.5).compile().memory_analysis().temp_size_in_bytes

    assert memory(256**2) < 2 * memory(256)


@pytest.mark.parametrize("closure", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("outer", [lambda f: f, pytest.param(eqx.filter_jit, marks=slow)])
def test_updates_compile_nothing(closure, outer):
    class Linear(eqx.Module):
        matrix: jax.Array

        def __call__(self, t, x, p):
            return self.matrix @ x

    @outer
    @eqx.filter_grad
    def gradient(model):
        system = tira.DiscreteSystem((lambda t, x, p: model(t, x, p)) if closure else model)
        return tira.reach(system, Interval([1], [2]), t1=3, method=tira.Embedding()).box.upper[0]

    first, second = Linear(jnp.array([[0.5]])), Linear(jnp.array([[1.5]]))
    gradient(first)
    with nothing_compiled():
        slope = gradient(second).matrix
    assert_allclose(slope, [[2 * 3 * 1.5**2]])
