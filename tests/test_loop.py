"""The differentiable loop, against a plain scan."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tira_jax.autodiff.loop import bounded_loop

MOST = 300


def step(k, y, a):
    return y + 0.01 * jnp.sin(a * y + k)


def scanned(a, x, rounds):
    def body(y, k):
        return jnp.where(k < rounds, step(k, y, a), y), None

    return jax.lax.scan(body, x, jnp.arange(MOST))[0].sum()


def looped(a, x, rounds, keep=True):
    def body(state):
        return state[0] + 1, step(*state, a)

    return bounded_loop(lambda state: state[0] < rounds, body, (0, x), MOST, keep=keep)[1].sum()


@pytest.mark.parametrize("keep", [True, False])
def test_reverse_mode_after_any_number_of_rounds(keep):
    ours = jax.jit(jax.grad(lambda z, rounds: looped(z[0], z[1:], rounds, keep)))
    theirs = jax.jit(jax.grad(lambda z, rounds: scanned(z[0], z[1:], rounds)))
    z = jnp.array([1.3, 0.3, 0.5])
    for rounds in (0, 1, 15, 16, 17, 35, 256, 257, 273, MOST, 2 * MOST):
        assert_allclose(ours(z, rounds), theirs(z, rounds), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [True, False])
def test_no_tracer_leaks(keep):
    with jax.checking_leaks():
        found = jax.jit(jax.grad(lambda a: looped(a, 0.4, 35, keep)))(1.3)
    assert_allclose(found, jax.grad(scanned)(1.3, 0.4, 35), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
def test_second_derivatives(outer, inner):
    ours, theirs = (jax.jit(outer(inner(f)))(1.3, 0.4, 35) for f in (looped, scanned))
    assert_allclose(ours, theirs, rtol=1e-10)


def test_members_of_a_batch_end_apart_and_one_that_is_not_used_adds_nothing():
    rounds, x = jnp.array([0, 17, 290, 40]), jnp.array([0.1, 0.2, 0.3, np.nan])

    def total(f, count):
        return lambda a: jax.vmap(f, (None, 0, 0))(a, x[:count], rounds[:count])[:3].sum()

    assert_allclose(jax.jit(jax.grad(total(looped, 4)))(1.3), jax.grad(total(scanned, 3))(1.3))
