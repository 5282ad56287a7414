"""`compare`."""

import jax.numpy as jnp
import pytest

import tira_jax as tira
from tests.cases import assert_same

HALVING = tira.DiscreteSystem(lambda t, x, p: x / 2)
X0 = tira.Interval([2], [4])


def test_every_method_gives_a_box_and_times_or_a_reason():
    table = tira.compare(HALVING, X0)
    for name in ("Embedding", "MixedMonotone", "QuasiMonteCarlo"):
        assert_same(table[name].result.box, ([1], [2]))
        assert 0 < table[name].seconds < table[name].first_seconds
    for name in ("GrowthBound", "Monotone", "SampledData"):
        assert table[name].result is None and "continuous time" in table[name].reason
    text = repr(table)
    assert all(name in text for name in table) and "[1, 2]" in text and "PROBABILISTIC" in text


def test_methods_of_one_name_are_numbered():
    table = tira.compare(HALVING, X0, methods=[tira.Embedding()] * 2)
    assert list(table) == ["Embedding", "Embedding #2"]


def test_an_operation_with_no_rule_stops_only_the_methods_that_enclose_it():
    system = tira.DiscreteSystem(lambda t, x, p: jnp.fft.fft(x).real)
    table = tira.compare(system, X0, methods=[tira.Embedding(), tira.MonteCarlo(key=0)])
    assert "no interval rule" in table["Embedding"].reason and table["MonteCarlo"].result.ok


@pytest.mark.parametrize("options", [{"method": tira.Embedding()}, {"methods": ["Embedding"]}])
def test_methods_are_given_as_a_list_of_objects(options):
    with pytest.raises(TypeError, match="method"):
        tira.compare(HALVING, X0, **options)
