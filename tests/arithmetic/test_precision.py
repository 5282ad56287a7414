"""On a GPU, a product of default precision keeps 11 bits. None may be lowered that way."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tira_jax as tira

N = 50
"""So many states that products stay whole, and are not written out scalar by scalar."""
MATRIX = (np.random.default_rng(0).uniform(size=(N, N)) / N - np.eye(N)).astype("float32")
KERNEL = np.array([[[0.1, 0.2, 0.1]]], "float32")


def field(t, x, p):
    smoothed = lax.conv(x[None, None], KERNEL, (1,), "SAME")[0, 0]
    return jnp.matmul(MATRIX, jnp.tanh(x), precision="default") + smoothed


def small_field(t, x, p):
    return jnp.linalg.solve(jnp.eye(3, dtype=x.dtype) * 9 + jnp.outer(x, x), MATRIX[:3, :3] @ x)


def assert_highest(function, n=N):
    def bounds(center):
        return jax.tree.leaves(function(tira.Interval(center, center + 0.01)))

    unchecked = [jax.export.DisabledSafetyCheck.custom_call("cusolver_syevd_ffi")]
    export = jax.export.export(jax.jit(bounds), platforms=["cuda"], disabled_checks=unchecked)
    text = export(jax.ShapeDtypeStruct((n,), "float32")).mlir_module()
    products = re.findall(r"stablehlo\.(?:dot_general|dot|convolution)\b.*", text)
    assert products
    assert not [line for line in products if line.count("HIGHEST") != 2]


def with_gradient(function):
    return lambda box: jax.value_and_grad(lambda box: function(box).upper.sum())(box)


@pytest.mark.parametrize("rounding", [False, True])
def test_enclose(rounding):
    def function(x):
        return jnp.concatenate([field(0, x, None), small_field(0, x[:3], None)])

    assert_highest(tira.enclose(function, rounding=rounding))


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "f", "gradient"),
    [
        (tira.GrowthBound(), field, False),
        (tira.MixedMonotone(), field, False),
        slow(tira.GrowthBound(norm=2), field, True),
        slow(tira.MixedMonotone(), field, True),
        slow(tira.Embedding(), field, True),
        slow(tira.Monotone(), field, False),
        slow(tira.SampledData(), field, True),
        slow(tira.MonteCarlo(key=jax.random.key(0)), field, False),
        slow(tira.QuasiMonteCarlo(), small_field, False),
        slow(tira.Zonotope(), field, True),
        slow(tira.TaylorModel(order=2), small_field, True),
        slow(None, field, False),
    ],
)
def test_methods(method, f, gradient):
    kind = tira.DiscreteSystem if isinstance(method, DISCRETE) else tira.ContinuousSystem

    def box(x0):
        return tira.reach(kind(f), x0, t1=1, method=method, throw=False).box

    assert_highest(with_gradient(box) if gradient else box, N if f is field else 3)


DISCRETE = (tira.MixedMonotone, tira.QuasiMonteCarlo)


@pytest.mark.slow
def test_jacobian_bounds_and_gradients_of_enclose():
    assert_highest(lambda box: tira.jacobian_bounds(tira.ContinuousSystem(field), 0.0, box))
    assert_highest(with_gradient(tira.enclose(lambda x: small_field(0, x, None))), 3)
