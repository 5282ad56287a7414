"""The IEEE 1788 test vectors of ITF1788, by Marco Nehmeier and Oliver Heimlich."""

import math
import re
from collections import defaultdict
from fractions import Fraction
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.arithmetic.accuracy import optimising
from tira_jax import Interval, enclose

VECTORS = Path(__file__).parents[3] / "shared/data/itf1788/libieeep1788_elem.itl"
pytestmark = pytest.mark.skipif(not VECTORS.exists(), reason=f"{VECTORS} is absent")

_SAME = """sqrt pow exp exp2 log log2 log10 sin cos tan asin acos atan atan2 sinh cosh tanh asinh
    acosh atanh sign ceil floor trunc abs add"""
OPERATIONS = {
    **{name: getattr(jnp, name) for name in _SAME.split()},
    "pos": jnp.positive,
    "neg": jnp.negative,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
    "recip": jnp.reciprocal,
    "sqr": jnp.square,
    "fma": lambda a, b, c: a * b + c,
    "pown": lambda x, power: x**power,
    "exp10": lambda x: 10.0**x,
    "roundTiesToEven": jnp.round,
    "roundTiesToAway": lax.round,
    "min": jnp.minimum,
    "max": jnp.maximum,
}


def _bound(text, outward):
    """The nearest float, and the nearest on the side of `outward`."""
    if "x" in text.lower():
        return [float.fromhex(text)] * 2
    value = float(text)
    inside = math.isfinite(value) and (Fraction(text) - Fraction(value)) * outward > 0
    return value, math.nextafter(value, outward * math.inf) if inside else value


def _interval(text):
    """A decimal literal stands for its hull in floats. The nearest floats are tried too."""
    ends = ["-infinity", "infinity"] if text.strip() == "entire" else text.split(",")
    return _bound(ends[0].strip(), -1), _bound(ends[-1].strip(), 1)


@cache
def cases():
    """By operation and integer argument: the axes are case, interval, bound and reading."""
    text = re.sub(r"/\*.*?\*/|//[^\n]*", "", VECTORS.read_text(), flags=re.DOTALL)
    found = defaultdict(list)
    for name, rest in re.findall(r"^\s*(\w+) (\[[^;]*);", text, re.MULTILINE):
        if not re.search(r"empty|nai|\]_", rest):
            power = tuple(map(int, re.findall(r"\]\s*(-?\d+)\s*=", rest)))
            found[name, power].append([_interval(x) for x in re.findall(r"\[(.*?)\]", rest)])
    return {key: np.array(rows) for key, rows in found.items()}


def test_every_operation_of_the_file_is_run():
    assert {name for name, _ in cases()} == set(OPERATIONS)


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_tightest_interval_is_inside_ours(name):
    tables = {power: table for (op, power), table in cases().items() if op == name}
    args = {
        power: [Interval(x[:, 0], x[:, 1]) for x in table.swapaxes(0, 1)[:-1]]
        for power, table in tables.items()
    }
    with optimising():
        boxes = enclose(
            lambda args: {k: OPERATIONS[name](*x, *k) for k, x in args.items()}, rounding=True
        )(args)
    for power, table in tables.items():
        lower, upper = np.asarray(boxes[power].lower), np.asarray(boxes[power].upper)
        inside = ((lower <= table[:, -1, 0]) & (table[:, -1, 1] <= upper)).all(-1)
        misses = [
            (power, table[k, ..., 0].tolist(), lower[k], upper[k]) for k in np.where(~inside)[0]
        ]
        assert not misses
