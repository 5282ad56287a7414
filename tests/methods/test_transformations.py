"""Each method under `jit`, `vmap` and `grad`, on batches and on grids."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.cases import assert_same, bounds
from tira_jax import Guarantee, Interval

METHODS = {
    "default": None,
    "first": tira.FirstApplicable(),
    "growth": tira.GrowthBound(),
    "growth-2-norm": tira.GrowthBound(norm=2),
    "growth-given": tira.GrowthBound([[0, 2], [1, 0]], input_effect=[0, 0.2]),
    "monotone": tira.Monotone(),
    "mixed": tira.MixedMonotone(),
    "sampled": tira.SampledData(),
    "second-order": tira.SampledData(tira.SecondOrderSensitivity(2)),
    "falsified": tira.SampledData(tira.FalsifiedSensitivity(key=0, samples=8, starts=2, steps=2)),
    "quasi": tira.QuasiMonteCarlo(2),
    "monte-carlo": tira.MonteCarlo(key=0),
}
X0, P = Interval([0.1, -0.3], [0.5, 0.4]), Interval([-0.1], [0.1])


def field(t, x, p, gain):
    return jnp.array([gain * x[1] - x[0], x[0] - x[1] ** 3 + p[0]])


def swinging(t, x, p, gain):
    """The slope of the first component by `x[1]` has both signs, and its middle changes sign."""
    return jnp.array([gain * x[1] ** 2 - x[0], p[0] - x[0]])


def reach(method, x0, p=P, gain=1.0, t1=1.0, f=field):
    system = tira.ContinuousSystem(f, constant_input=True)
    args = (jnp.asarray(gain),)
    return tira.reach(system, x0, p, t1=t1, args=args, method=METHODS[method], check=False)


def each_method(*quick):
    cases = [pytest.param(m, marks=() if m in quick else pytest.mark.slow) for m in METHODS]
    return pytest.mark.parametrize("method", cases)


@each_method("growth")
def test_a_grid_and_vmap_under_jit_give_the_boxes_of_single_calls(method):
    grid = tira.Grid(X0, (2, 2))
    singles = np.stack([bounds(reach(method, cell).box) for cell in grid.cells()], 1)
    staged = jax.jit(jax.vmap(lambda cell: reach(method, cell).box))(grid.cells())
    for box in (reach(method, grid).box, staged):
        if (
            method == "default"
        ):  # It shares its work among the boxes, and under `jit` tunes nothing.
            assert (np.abs(bounds(box) - singles) < 0.02 * np.ptp(singles, axis=0)).all()
        else:
            assert_same(box, singles)


@each_method("growth")
def test_new_numbers_compile_nothing(method, caplog):
    reach(method, X0)
    other = Interval([0.2, -0.2], [0.3, 0.1]), Interval([0.0], [0.05])
    with jax.log_compiles():
        reach(method, *other, gain=1.5, t1=0.7)
    assert not [record for record in caplog.records if "ompil" in record.getMessage()]


@pytest.mark.slow
@each_method("mixed")
def test_gradients_agree_with_finite_differences(method):
    f = field if method in ("monotone", "growth-given") else swinging

    @jax.jit
    @jax.value_and_grad
    def size(z):
        result = reach(method, Interval(z[:2], z[2:4]), Interval(-z[4:5], z[4:5]), z[5], z[6], f)
        return result.box.upper @ jnp.array([1, 2]) - result.box.lower @ jnp.array([0.7, 1.2])

    z = jnp.array([0.1, -0.3, 0.5, 0.45, 0.1, 1.0, 1.0])
    gradient = size(z)[1]
    assert np.isfinite(gradient).all() and np.any(gradient)
    if getattr(METHODS[method], "guarantee", None) != Guarantee.EMPIRICAL:
        differences = [(size(z + h)[0] - size(z - h)[0]) / 2e-3 for h in 1e-3 * np.eye(len(z))]
        np.testing.assert_allclose(gradient, differences, rtol=1e-3, atol=1e-3)
