"""Moving, indexing, reducing and interpolating."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import tira_jax as tira
from tests.arithmetic.sampling import assert_tight, check

TABLE = np.array([3.0, -1, 4, 1, -5])
KNOTS = np.array([-2, -0.5, 0, 1, 2.5])
TWICE = np.array([0, 0, 2])

MONOTONE = {
    "moves": lambda x: [jnp.tile(x, 2), jnp.pad(x, 1), jnp.roll(x, 1), x[::-1], jnp.split(x, 3)],
    "gather": lambda x: jnp.stack([x, -x]).T[TWICE, 1],
    "set": lambda x: x.at[1].set(-x[0]),
    "add": lambda x: jnp.zeros(3).at[TWICE].add(x),
    "subtract": lambda x: jnp.zeros(3).at[TWICE].subtract(x),
    "multiply": lambda x: jnp.ones(3).at[TWICE].multiply(x),
    "max": lambda x: jnp.zeros(3).at[TWICE].max(x),
    "apply": lambda x: x.at[TWICE].apply(lambda v: 1 - 2 * v),
    "reductions": lambda x: [x.sum(), x.prod(), x.max(), x.min(), (x > 0).any(), (x > 0).all()],
    "cumulative": lambda x: [lax.cumsum(x, reverse=True), jnp.cumprod(x), lax.cummax(x)],
    "sort": jnp.sort,
    "products": lambda x: [np.array([[1, 0, -2.0], [3, 4, 0]]) @ x, x[:1] @ x[1:2]],
}


@pytest.mark.parametrize("scalar", [False, True])
def test_constant_indices_and_reductions_are_tight(scalar):
    assert_tight(*check(MONOTONE, scalar=scalar))


def test_indices_that_depend_on_the_state():
    def index(v):
        return jnp.floor(v).astype(int)

    table = jnp.asarray(TABLE)
    functions = {
        "gather": lambda x: table[index(x[:2])],
        "two axes": lambda x: jnp.outer(table, table + 1)[index(x[0]), index(x[1])],
        "fill": lambda x: table.at[index(3 * x[0])].get(mode="fill", fill_value=9.0),
        "update slice": lambda x: lax.dynamic_update_slice(table, x[1:], (index(x[0]),)),
        "set": lambda x: x.at[index(x[0])].set(x[1]),
        "add": lambda x: table.at[index(x[:2])].add(x[2]),
        "min": lambda x: table.at[index(x[:2])].min(x[2]),
        "argmax": lambda x: x[x.argmax()],
        "argsort": jnp.argsort,
        "top_k": lambda x: lax.top_k(x, 2)[0],
    }
    check(functions)


def test_an_uncertain_index_gives_the_hull_of_the_entries_it_may_name():
    def function(x):
        i = x.astype(int)
        return jnp.asarray(TABLE)[i], jnp.asarray(TABLE).at[i].add(1), jnp.searchsorted(KNOTS, x)

    read, added, place = tira.enclose(function)(tira.Interval(0.5, 2.7))
    assert (read.lower, read.upper, place.lower, place.upper) == (-1, 4, 3, 5)
    np.testing.assert_array_equal(
        [added.lower, added.upper], [TABLE, np.add(TABLE, [1, 1, 1, 0, 0])]
    )


def test_interp():
    functions = {
        "given ends": lambda x: jnp.interp(x[0], KNOTS, TABLE, left=7, right=x[1]),
        "extended": lambda x: jnp.interp(x[0], KNOTS, TABLE, "extrapolate", "extrapolate"),
        "period": lambda x: jnp.interp(x[0], KNOTS, TABLE, period=6),
        "uncertain table": lambda x: jnp.interp(x[0], KNOTS + x[2], TABLE * x[1]),
        "cliff": lambda x: jnp.interp(x[0], np.array([0, 1, 1, 2]), np.array([0, 1, 3, 3])),
    }
    found, _ = check(functions)
    assert np.isfinite(found.values.upper - found.values.lower).all()


def test_interp_refuses_unsorted_knots():
    with pytest.raises(ValueError, match="increasing knots"):
        tira.enclose(lambda x: jnp.interp(x, KNOTS[::-1], TABLE))(tira.Interval(0, 1))
