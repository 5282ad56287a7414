"""`enclose` as a user calls it: arguments, transformations, caching and errors."""

import dataclasses
import math
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tira_jax as tira
from tests.compiles import nothing_compiled

BOX = tira.Interval([1.0, 2.0], [2.0, 4.0])
GAIN = 1.0


class Scale(eqx.Module):
    gain: jax.Array

    def __call__(self, x, offset):
        return self.gain * x + offset


def test_pytrees_keywords_and_exact_values():
    def function(pair, *, power, mode):
        return {"y": pair[0] ** power * pair[1], "constant": 7.0, "none": None if mode else 1}

    found = tira.enclose(function)((BOX, np.array([1, -1])), power=2, mode="any")
    np.testing.assert_array_equal([found["y"].lower, found["y"].upper], [[1, -16], [4, -4]])
    assert found["constant"].lower == found["constant"].upper == 7 and found["none"] is None


def test_under_jit_vmap_and_grad_with_a_traced_closure():
    def width(gain):
        return tira.enclose(lambda x: gain * x**2)(BOX).width.sum()

    np.testing.assert_array_equal(
        jax.jit(jax.vmap(jax.grad(width)))(np.array([2.0, -3])), [15, -15]
    )


def test_new_numbers_compile_nothing():
    calls = [
        (Scale(jnp.asarray(np.full(2, k))), tira.Interval([0, k], [9, 9]), k) for k in (1.0, 2.0)
    ]
    tira.enclose(calls[0][0])(*calls[0][1:])
    with nothing_compiled():
        found = tira.enclose(calls[1][0])(*calls[1][1:])
    np.testing.assert_array_equal(found.lower, [2, 6])


def test_a_function_is_read_again_when_what_it_reads_has_changed(monkeypatch):
    @dataclasses.dataclass
    class Model:
        gain: float

        def __call__(self, x):
            return self.gain * x

    model, table, options = Model(1.0), np.ones(2), types.SimpleNamespace(gain=[1])

    def function(x):
        return model(x) * table * options.gain[0] * GAIN

    def upper(fn=function):
        return tira.enclose(fn)(BOX).upper[0]

    assert upper() == upper() == upper(model) == 2
    model.gain = 2.0
    assert upper() == upper(model) == 4
    table[0] = 2
    assert upper() == 8
    options.gain[0] = 2
    assert upper() == 16
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    assert upper() == 32


def test_a_float_that_python_must_see_is_built_in():
    enclosure = tira.enclose(lambda x, gain: x * math.sqrt(gain))
    assert [enclosure(BOX, gain).upper[0] for gain in (4.0, 9.0)] == [4, 6]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.sin(x), "jax.numpy"),
        (lambda x: math.sin(x[0]), "`math`"),
        (lambda x: x if x[0] > 0 else -x, "jnp.where"),
        (lambda x: [1, 2][x[0].astype(int)], "Python integer"),
        (lambda x: jax.scipy.special.gammaln(x), "'lgamma'"),
        (lambda x: jnp.linalg.eigvalsh(jnp.diag(x)), "'eigh'"),
        (lambda x: jnp.exp(1j * x).real, "complex"),
    ],
)
def test_errors_name_the_cause_and_the_line(function, message):
    with pytest.raises(TypeError, match=message) as caught:
        tira.enclose(function)(BOX)
    assert f"test_enclosure.py:{function.__code__.co_firstlineno}" in str(caught.value)


def test_an_operation_on_exact_values_needs_no_rule():
    box = tira.enclose(lambda x, a: x * jax.scipy.special.gammaln(a))(BOX, 3.0)
    np.testing.assert_allclose(box.upper, math.log(2) * np.array([2, 4]))


def test_a_box_in_place_of_the_function():
    with pytest.raises(TypeError, match=r"enclose\(fn\)\(box\)"):
        tira.enclose(BOX)
