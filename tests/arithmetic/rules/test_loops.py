"""`scan`, `fori_loop` and `while_loop`."""

import jax.numpy as jnp
import numpy as np
from jax import lax

import tira_jax as tira
from tests.arithmetic.sampling import assert_tight, check


def test_loops():
    def filtered(x):
        def step(carry, gain):
            return (0.9 * carry[0] + gain * x[1], carry[1] + 1), carry[0]

        (last, count), rows = lax.scan(step, (x[0], 0), np.linspace(0, 1, 300), reverse=True)
        return last, count, rows[::100]

    monotone = {
        "unrolled": lambda x: lax.scan(lambda c, v: (c / 2 + v, c), 1.0, x, reverse=True),
        "long": filtered,
        "fori": lambda x: lax.fori_loop(0, 400, lambda i, c: c + 0.01 * jnp.tanh(c), x[0]),
        "counted": lambda x: lax.while_loop(
            lambda c: c[1] < 4, lambda c: (c[0] / 2 + x[1], c[1] + 1), (x[0], 0)
        ),
    }
    undecided = {
        "until": lambda x: lax.while_loop(lambda c: c < 3, lambda c: c + 1, x[0]),
        "bound": lambda x: lax.fori_loop(0, x[0].astype(int), lambda i, c: c / 2 + 1, x[1]),
        "NaN carried": lambda x: lax.fori_loop(
            0, 400, lambda i, c: jnp.where(jnp.isnan(c), -5, c), jnp.sqrt(x[0])
        ),
    }
    found, places = check(monotone | undecided)
    assert_tight(found, {name: places[name] for name in monotone})


def test_a_while_loop_gives_the_hull_of_its_exits_or_gives_up():
    def doublings(x):
        return lax.while_loop(lambda c: c[0] < 10, lambda c: (2 * c[0], c[1] + 1), (x, 0))

    count = tira.enclose(doublings)(tira.Interval(1, 3))[1]
    assert (count.lower, count.upper) == (2, 4)
    value = tira.enclose(doublings)(tira.Interval(0, 3))[0]
    assert (value.lower, value.upper) == (-np.inf, np.inf)
