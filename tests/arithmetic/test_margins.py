"""The margins against the installed JAX, at XLA's default optimisation level."""

import jax
import numpy as np
import pytest

from tests.arithmetic import accuracy
from tira_jax import enclose
from tira_jax.arithmetic.rounded.ulps import MARGINS, ulp_margin


def test_the_code_under_test_is_optimised(monkeypatch):
    monkeypatch.setattr(accuracy, "USUAL", {"no_such_option": True})
    with accuracy.optimising(), pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        jax.jit(lambda x: x + 1)(np.ones(1))


def test_every_library_function_is_measured():
    basic = set("add sub mul square div share rem mod convert_element_type".split())
    assert set(MARGINS) - basic == set(accuracy.REFERENCES)


@pytest.mark.parametrize("count", [12, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("dtype", accuracy.DTYPES)
@pytest.mark.parametrize("op", accuracy.REFERENCES)
def test_margin_is_twice_the_worst_error(op, dtype, count):
    assert 2 * accuracy.worst_error(op, dtype, count) <= ulp_margin(op, dtype)


@pytest.mark.parametrize("dtype", [pytest.param(np.float32, marks=pytest.mark.slow), np.float64])
def test_enclosures_hold_the_exact_values(dtype):
    args = {op: accuracy.arguments(op, dtype, 3) for op in accuracy.REFERENCES}

    def every(args):
        return {op: accuracy.function(op)(*x) for op, x in args.items()}

    with accuracy.optimising():
        boxes = enclose(every, rounding=True)(args)
    for op, box in boxes.items():
        lower, upper = (np.asarray(x).tolist() for x in jax.tree.leaves(box))
        rows = zip(lower, accuracy.exact(op, args[op]), upper, *args[op], strict=True)
        assert not [(op, *row) for row in rows if not row[0] <= row[1] <= row[2]]
