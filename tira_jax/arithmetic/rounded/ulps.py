"""How far each operation's result is moved outward, to cover its rounding error.

Each margin is at least twice the worst error measured against mpmath, on the CPU, with every
supported version of JAX. The tests repeat the measurement.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import DTypeLike

_GROUPS = {
    "add sub mul square rem mod convert_element_type": (1, 1),
    "div sqrt": (2, 2),
    "share soft_sign rsqrt": (4, 4),
    "sin cos tan asin acos atan atan2 exp log log2 pow real_pow": (8, 8),
    "expm1 tanh logistic silu erf sinc asinh acosh": (16, 16),
    "cbrt": (32, 256),
    "log1p atanh logaddexp": (16, 512),
    "sinh cosh exp2 erfc": (128, 1024),
    "erf_inv": (512, 2**21),
}

MARGINS = {op: units for ops, units in _GROUPS.items() for op in ops.split()}
"""In float32 and in float64: the relative margin, in units of `eps`."""

BESIDE_ONE = frozenset({"logaddexp", "sinc"})
"""These can cancel to zero, so their margin is relative to `1 + abs(result)`."""

FLUSHED = 4096
"""The absolute margin of a library function, in units of the least normal number."""


def ulp_margin(op: str, dtype: DTypeLike) -> int:
    return MARGINS[op][np.dtype(dtype).itemsize > 4]
