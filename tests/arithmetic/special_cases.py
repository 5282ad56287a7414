"""Functions of three states that meet NaN, infinity, signed zeros and the ends of the integers."""

import jax.numpy as jnp
import numpy as np
from jax import lax, nn

TABLE = np.array([3.0, 4.0])
SIGNS = np.array([[1, 0, 1], [1, 1, 1], [0, 0, 0]])


def whole(x, dtype=int):
    return jnp.floor(x).astype(int).astype(dtype)


def seen(y):
    """A finite number for each of NaN, inf and -inf, beyond all other values."""
    return jnp.where(jnp.isnan(y), 7, jnp.where(jnp.isinf(y), 3 * jnp.sign(y), jnp.arctan(y)))


def dot(a, b, dtype):
    return jnp.matmul(a, b, preferred_element_type=dtype)


def conv(a, b, dtype=None):
    return lax.conv(a[None, None], b[None, None], (1,), "SAME", preferred_element_type=dtype)


def take(x):
    return jnp.take(TABLE, whole(x))


def carried(x):
    """Too long to be unrolled."""
    return lax.fori_loop(0, 300, lambda i, c: jnp.where(jnp.isnan(c), -5.0, take(c) - 3), x)


PRODUCTS = {
    "Boolean product": lambda x: SIGNS.astype(bool) @ (x > 0),
    "Boolean square": lambda x: (x > 0) @ (x > 0),
    "Booleans counted": lambda x: dot(SIGNS.astype(bool), x > 0, "int32"),
    "Boolean convolution": lambda x: conv(x > 0, np.ones(2, bool)),
    "Boolean sums": lambda x: [(x > 0).sum(dtype=bool), jnp.cumsum(x > 0, dtype=bool)],
    "Boolean scatter": lambda x: jnp.zeros(2, bool).at[np.array([0, 0, 1])].max(x > 0),
    "Boolean scatter anywhere": lambda x: jnp.zeros(2, bool).at[whole(x)].max(x > 0),
    "int8 widened": lambda x: dot(100 * SIGNS.astype("int8"), whole(20 * x, "int8"), "int32"),
    "int8 square widened": lambda x: dot(*[whole(20 * x, "int8")] * 2, "int32"),
    "int8 to floats": lambda x: dot(*[whole(20 * x, "int8")] * 2, "float32"),
    "int8 wrapped": lambda x: 50 * SIGNS.astype("int8") @ whole(x, "int8"),
    "int8 square wrapped": lambda x: whole(9 * x, "int8") @ whole(9 * x, "int8"),
    "int8 convolution": lambda x: conv(whole(20 * x, "int8"), np.full(2, 99, "int8"), "int32"),
    "uint8 to signed": lambda x: dot(9 * SIGNS.astype("uint8"), whole(x, "uint8"), "int16"),
    "float16 widened": lambda x: dot(*[whole(90 * x, "float16")] * 2, "float64"),
    "uint8 sums": lambda x: [f(whole(60 * x, "uint8"), dtype="uint8") for f in (jnp.sum, jnp.prod)],
    "uint8 differences": lambda x: [jnp.diff(whole(x, "uint8")), -whole(x, "uint8")],
    "int4": lambda x: whole(x, "int4") * whole(x[0], "int4"),
    "large terms cancel": lambda x: (
        (whole(x[0]) + np.array([2**40 + 1, 2**40])) @ np.array([2**20 + 1, -(2**20) - 1])
    ),
}
INTEGERS = {
    "by zero": lambda x: [f(whole(x), 0) for f in (lax.rem, lax.div, jnp.mod, jnp.floor_divide)],
    "by a state": lambda x: [
        f(whole(5 * x[0]), whole(x[1]))
        for f in (lax.rem, lax.div, jnp.mod, jnp.floor_divide, jnp.fmod)
    ],
    "unsigned by a state": lambda x: [
        f(whole(abs(5 * x[0]), "uint8"), whole(abs(x[1]), "uint8"))
        for f in (lax.rem, lax.div, jnp.mod, jnp.floor_divide)
    ],
    "counted": lambda x: jnp.zeros(3, int).at[whole(x[0])].add(1),
    "counted down": lambda x: jnp.zeros(3, "int8").at[whole(x)].subtract(100),
    "counted at fixed places": lambda x: jnp.zeros(2, int).at[np.array([0, 0, 1])].add(whole(x)),
    "bincount": lambda x: jnp.bincount(whole(x), length=3),
    "nonzero": lambda x: jnp.nonzero(x > 0, size=2, fill_value=-1),
    "histogram": lambda x: jnp.histogram(x, np.array([-1.0, 0, 2]))[0],
    "integers filled": lambda x: jnp.take(np.array([3, 4], "int8"), whole(x)),
    "platform": lambda x: lax.platform_dependent(x, cpu=jnp.sin, default=lambda x: x + 9),
    "no default platform": lambda x: lax.platform_dependent(x, tpu=jnp.exp, cpu=jnp.negative),
}
NANS = {
    "take": lambda x: jnp.nan_to_num(take(x[0]), nan=100),
    "take times zero": lambda x: seen(0 * take(x[0])),
    "take beyond the end": lambda x: seen(jnp.take(x, np.array([0, 5]))),
    "take along an axis": lambda x: seen(jnp.take_along_axis(x, whole(x[:1]), 0)),
    "take summed": lambda x: [seen(take(x).sum()), jnp.nansum(take(x)), seen(SIGNS @ take(x))],
    "take compared": lambda x: [
        take(x[0]) > 0,
        take(x[0]) != 4,
        jnp.where(take(x[0]) > x[1], 1, x[1]),
    ],
    "take converted": lambda x: [take(x[0]).astype(int), (take(x[0]) - 4).astype(bool)],
    "take located": lambda x: [take(x).argmin(), jnp.sqrt(x).argmax()],
    "infinite or NaN": lambda x: jnp.isinf(jnp.sqrt(x[0]) + np.inf),
    "take in a loop": lambda x: carried(x[0]),
    "filled with infinity": lambda x: seen(x.at[whole(x[0])].get(mode="fill", fill_value=np.inf)),
    "overflows cancel": lambda x: seen(jnp.subtract(*jnp.exp(800 * jnp.floor(x[:2])))),
    "overflow less itself": lambda x: seen(jnp.exp(800 * x[0]) - jnp.exp(800 * x[0])),
    "overflow times zero": lambda x: seen(jnp.exp(800 * jnp.floor(x)) * SIGNS[0]),
    "overflow times a step": lambda x: seen(jnp.exp(800 * x[0]) * (x[1] > 0)),
    "overflows divided": lambda x: seen(jnp.exp(800 * x[0]) / (1 + jnp.exp(800 * x[0]))),
    "sine of an overflow": lambda x: jnp.isfinite(jnp.sin(jnp.exp(800 * x[0]))),
    "remainder of an overflow": lambda x: seen(jnp.exp(800 * x[0]) % 2),
    "times infinity": lambda x: seen(nn.relu(x[0]) * np.inf),
    "infinities summed": lambda x: seen(jnp.where(x > 0, np.inf, -np.inf).sum()),
    "infinite weights": lambda x: seen(np.array([np.inf, 1, 0]) @ jnp.floor(x)),
    "all masked": lambda x: [
        seen(f(jnp.where(x > 0, x, -np.inf))) for f in (nn.softmax, nn.log_softmax, nn.logsumexp)
    ],
    "negative base": lambda x: seen(x[0] ** x[1]),
    "fmax": lambda x: [jnp.fmax(jnp.sqrt(x[0]), -5), jnp.fmin(9, jnp.sqrt(x[0]))],
    "argsort": lambda x: jnp.argsort(jnp.sqrt(x)),
    "sorted": lambda x: seen(jnp.sort(jnp.sqrt(x))),
    "nanmedian": lambda x: seen(jnp.nanmedian(jnp.sqrt(x))),
    "narrowed": lambda x: jnp.isnan(jnp.sin((4e4 * x[0]).astype("float16"))),
}
ZEROS = {
    "pole of floor": lambda x: jnp.nan_to_num(1 / jnp.floor(x[0]), posinf=9, neginf=-9),
    "pole at an end": lambda x: [jnp.isposinf(1 / x[0]), jnp.isfinite(jnp.exp(1 / (x[0] - 1)))],
    "poles of steps": lambda x: [
        jnp.arctan(1 / f(x[0])) for f in (jnp.floor, jnp.ceil, jnp.round, jnp.trunc, whole)
    ],
    "poles of kinks": lambda x: [
        jnp.arctan(1 / y) for y in (jnp.minimum(x[0], 0), -nn.relu(x[0]), x[1] * (x[0] > 0))
    ],
    "pole of a power": lambda x: [
        jnp.arctan(y) for y in (jnp.ceil(x[0]) ** -3, lax.rsqrt(jnp.ceil(x[0])))
    ],
    "pole of a whole quotient": lambda x: seen(-1 // jnp.floor(x[0])),
    "sinc from -0": lambda x: jnp.sinc(-jnp.minimum(x[0], 0)),
    "pole of a share": lambda x: jnp.arctan(jnp.floor(x[0]) / (jnp.floor(x[0]) + 1)),
    "pole of zero times x": lambda x: jnp.arctan(1 / (0 * x[0])),
    "angle of zero times x": lambda x: jnp.arctan2(0 * x[0], -1),
    "angle of a mask": lambda x: jnp.arctan2(SIGNS[0] * x, -1),
    "angles of steps": lambda x: [
        jnp.arctan2(jnp.ceil(x[0]), -1),
        jnp.arctan2(0.0, jnp.ceil(x[0])),
        jnp.arctan2(nn.relu(x[0]) * x[1], -1),
    ],
    "both zeros": lambda x: jnp.arctan2(np.array([0.0, -0.0]), -1 - x[0] ** 2),
    "sign bits": lambda x: [jnp.signbit(0 * x[0]), jnp.copysign(1, 0 * x[0])],
}
