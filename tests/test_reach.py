import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tira_jax as tira
from tests.compiles import nothing_compiled
from tira_jax import Interval, Status, models

EMBEDDING = tira.Embedding()
DECAY = tira.ContinuousSystem(lambda t, x, p: p - x)
SQUARE = tira.ContinuousSystem(lambda t, x, p: x**2)


def embed(*args, **options):
    return tira.reach(*args, method=EMBEDDING, **options)


def decayed(x, p, t):
    return p + (x - p) * np.exp(-t)


def test_traffic_gives_the_hull():
    box = models.traffic(3).reach(method=EMBEDDING).box
    assert_allclose(box.lower, [150, 158.4981, 67.6162], atol=1e-4)
    assert_allclose(box.upper, [247.5480, 266.2260, 198.4981], atol=1e-4)
    box = models.traffic(99).reach(method=EMBEDDING).box
    assert_allclose(box.lower[:5], [100, 80, 80, 90, 90], atol=1e-4)
    assert_allclose(box.upper[:5], [220, 192.5787, 192.5787, 193.1447, 193.1447], atol=1e-4)


def test_result_says_what_it_guarantees():
    result = embed(DECAY, Interval([1], [2]), Interval([0], [1]), t1=1)
    assert (result.method, result.guarantee) == ("Embedding", tira.Guarantee.NUMERICAL)
    assert result.ok and result.status == Status.OK and result.boxes is None
    assert_allclose(result.box.lower, decayed(1, 0, 1), rtol=1e-8)
    assert_allclose(result.box.upper, decayed(2, 1, 1), rtol=1e-8)
    assert all(word in str(result) for word in ("Embedding", "NUMERICAL", "x[0]", "0.3678794"))


@pytest.mark.parametrize(
    "x0",
    [[1], (1,), 1, np.array([1]), np.float32([1]), jnp.array([1.0]), Interval(1, np.float32(1))],
)
def test_anything_array_like_is_a_point(x0):
    assert_allclose(embed(DECAY, x0, np.array([3.0]), t1=1).box.upper, decayed(1, 3, 1), rtol=1e-8)


def test_f_may_return_a_list_and_gets_an_empty_input():
    system = tira.ContinuousSystem(lambda t, x, p: [x[1], len(p) + 1])
    assert_allclose(embed(system, [0, 0], t1=2).box.lower, [2, 2], rtol=1e-8)


def test_float32_stays_float32():
    box = embed(DECAY, Interval(np.float32([1]), np.float32([2])), [0.5], t1=1).box
    assert box.dtype == np.float32
    assert_allclose(box.upper, decayed(2, 0.5, 1), rtol=1e-5)


def test_leaving_the_domain_of_f():
    system = tira.ContinuousSystem(lambda t, x, p: -jnp.sqrt(x) + p)
    for integrator in (tira.Integrator(), tira.Integrator(steps=50)):
        problem = dict(x0=[0.01], p=Interval([-1], [0]), t1=1, integrator=integrator)
        result = embed(system, **problem, throw=False)
        assert result.status == Status.OUT_OF_DOMAIN
        assert (result.box.lower, result.box.upper) == (-np.inf, np.inf)
    with pytest.raises(tira.ReachError, match="OUT_OF_DOMAIN.*throw=False"):
        embed(system, **problem)


def test_a_diverging_box_fails_alone():
    result = embed(SQUARE, [[0.1], [2]], t1=1, throw=False)
    assert result.status.tolist() == [Status.OK, Status.DIVERGED]
    assert_allclose(result.box.lower[:, 0], [1 / 9, -np.inf], rtol=1e-8)
    with pytest.raises(tira.ReachError, match="1 of 2 boxes, first at index 1") as caught:
        embed(SQUARE, [[0.1], [2]], t1=1)
    assert caught.value.result.ok.tolist() == [True, False]


def test_boxes_before_a_failure_are_kept():
    result = embed(SQUARE, [2], ts=[0.25, 1], throw=False)
    assert_allclose(result.boxes.upper[:, 0], [4, np.inf], rtol=1e-7)


def test_throwing_under_jit():
    with pytest.raises(Exception, match="DIVERGED"):
        jax.block_until_ready(eqx.filter_jit(lambda x: embed(SQUARE, x, t1=1))(jnp.array([2.0])))


def test_bad_numbers_under_jit_are_a_status():
    @jax.jit
    def status(lower, t1):
        return embed(DECAY, Interval(lower, [1.0]), [0.0], t1=t1, throw=False).status

    assert status(jnp.zeros(1), 1.0) == Status.OK
    for lower, t1 in ((2.0, 1.0), (np.nan, 1.0), (0.0, -1.0), (0.0, np.nan)):
        assert status(jnp.array([lower]), t1) == Status.INVALID_INPUT


def test_held_input():
    system = tira.ContinuousSystem(lambda t, x, p: -x + jnp.where(t < 1, 1, 0.5))
    result = embed(system, [0], ts=[1, 2])
    assert_allclose(result.boxes.lower[:, 0], [0.632121, 0.548604], atol=1e-6)
    assert_allclose(result.box.upper, 0.548604, atol=1e-6)


def test_discrete_steps_and_times():
    system = tira.DiscreteSystem(lambda t, x, p: t - x / 2 + p)
    x0, p = Interval([0], [8]), Interval([0], [1])
    assert_allclose(jax.tree.leaves(embed(system, x0, p, t0=3).box), [[-1], [4]])
    boxes = embed(system, x0, p, t0=3, ts=[3, 4, 5]).boxes
    assert_allclose([boxes.lower[:, 0], boxes.upper[:, 0]], [[0, -1, 2], [8, 4, 5.5]])
    counter = tira.DiscreteSystem(lambda t, x, p: x + 1)
    assert embed(counter, [0], t1=20_000).box.lower == 20_000


def test_domain_tightens_and_is_stated():
    def f(t, x, p):
        return [x[1] - x[1] ** 2 - x[0], -x[1] + x[1] * x[0] - x[1] * x[0] ** 2]

    x0 = Interval([0, 0], [1, 1])
    free = embed(tira.ContinuousSystem(f), x0, t1=3, throw=False)
    held = embed(tira.ContinuousSystem(f, domain=x0), x0, t1=3)
    assert x0.contains(held.box) and not x0.contains(free.box)
    assert "domain" in str(held)
    outside = embed(tira.ContinuousSystem(f, domain=x0), [2, 0], t1=3, throw=False)
    assert outside.status == Status.OUT_OF_DOMAIN


def test_a_false_domain_is_reported_with_the_point():
    system = tira.ContinuousSystem(DECAY.f, domain=Interval([0], [2]))
    with pytest.raises(ValueError, match=r"domain of x\[0\].*contradicted.*x0 = \[1\.\]"):
        embed(system, [1], [5], t1=1)
    assert embed(system, [1], [5], t1=0.1, check=False).ok


class Spring(eqx.Module):
    rate: jax.Array
    offset: float

    def __call__(self, t, x, p, gain):
        return gain * p + self.offset - self.rate * x


@pytest.mark.parametrize("batch", [(), (3000,)])
def test_new_numbers_compile_nothing(batch):
    def run(k):
        system = tira.ContinuousSystem(Spring(jnp.array([k]), k))
        x0 = Interval(np.zeros((*batch, 1)), np.full((*batch, 1), k))
        return embed(system, x0, Interval([0], [k]), t0=k, t1=2 * k, args=(k,)).box.upper

    run(1.0)
    with nothing_compiled():
        upper = run(2.0)
    assert_allclose(upper, 3 - np.exp(-4), rtol=1e-8)


@pytest.mark.parametrize("steps", [None, 20])
def test_derivatives_in_both_modes(steps):
    def upper(z):
        system = tira.ContinuousSystem(Spring(z[:1], 0.0))
        x0, p = Interval([0.0], z[1:2]), Interval([0.0], z[2:3])
        integrator = tira.Integrator(steps=steps)
        return embed(system, x0, p, t1=z[3], args=(1.0,), integrator=integrator).box.upper[0]

    z = jnp.array([0.7, 1.5, 0.4, 1.2])
    exact = jax.grad(lambda z: z[2] / z[0] + (z[1] - z[2] / z[0]) * jnp.exp(-z[0] * z[3]))(z)
    assert_allclose(jax.grad(upper)(z), exact, rtol=1e-6)
    assert_allclose(jax.jacfwd(upper)(z), exact, rtol=1e-6)


@pytest.mark.slow
def test_gradient_through_a_closure_and_a_batch():
    def total(rate):
        system = tira.ContinuousSystem(lambda t, x, p: -rate * x)
        return embed(system, tira.Grid(Interval([0], [4]), 4), t1=1).box.upper.sum()

    assert_allclose(jax.grad(total)(2.0), -10 * np.exp(-2), rtol=1e-6)
