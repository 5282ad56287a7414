"""What tells XLA where kernels end changes no value, and reaches it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from tira_jax.fusion import in_one_kernel, joined_once, once
from tira_jax.jax_internals import HAS_ONE_KERNEL

X = np.linspace(1, 2, 64)


def halved(x):
    return jax.lax.fori_loop(0, 3, lambda _, y: once(y / 2), x)


def test_values_and_derivatives_pass_through():
    def f(x):
        return in_one_kernel(lambda: (joined_once([halved(x), x[:0], x]) ** 2).sum())

    assert_allclose(jax.jit(jax.vmap(f))(X[:, None]), X**2 * 65 / 64)
    assert_allclose(jax.jit(jax.grad(f))(X), X * 65 / 32)


@pytest.mark.parametrize(("extra", "fused"), [(lambda y: y, True), (jnp.sort, False)])
def test_only_plain_work_becomes_one_kernel_and_an_argument_may_be_unused(extra, fused):
    def f(x, unused, empty):
        return in_one_kernel(lambda: (extra(halved(x)), unused * 2, empty + 1))[0]

    def dropping(x, unused):
        return in_one_kernel(lambda: [halved(x), unused * 2][0])

    assert ("xla_cpu_small_call" in jax.jit(f).lower(X, X, X[:0]).as_text()) == (
        fused and HAS_ONE_KERNEL
    )
    assert_allclose(jax.jit(f)(X, X, X[:0]), X / 8)
    assert_allclose(jax.jit(dropping)(X, X), X / 8)
