"""The numbers that an ONNX file stores.

They are decoded here because some versions of the onnx package hand over the bits of a
bfloat16, or of a smaller number, as if they were an integer.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from onnx import TensorProto

_NAMES = {
    1: "float32", 2: "uint8", 3: "int8", 4: "uint16", 5: "int16", 6: "int32", 7: "int64",
    9: "bool", 10: "float16", 11: "float64", 12: "uint32", 13: "uint64", 16: "bfloat16",
    17: "float8_e4m3fn", 18: "float8_e4m3fnuz", 19: "float8_e5m2", 20: "float8_e5m2fnuz",
    21: "uint4", 22: "int4",
}  # fmt: skip
"""By ONNX's number for the type."""
_FIELDS = {
    1: "float_data",
    7: "int64_data",
    11: "double_data",
    12: "uint64_data",
    13: "uint64_data",
}
"""Where the entries are if they are not raw bytes. All other types put their bits in int32_data."""


class UnsupportedUseError(Exception):
    """The operator is known, but not in this form."""


def dtype_of(number: int) -> np.dtype:
    if number not in _NAMES:
        raise UnsupportedUseError(f"it uses ONNX's type {number}, which cannot be read")
    return jnp.dtype(_NAMES[number])


def is_real(dtype: np.dtype) -> bool:
    return jnp.issubdtype(dtype, jnp.floating)


def decoded(tensor: TensorProto) -> np.ndarray:
    dtype, shape = dtype_of(tensor.data_type), tuple(tensor.dims)
    if min(shape, default=0) < 0:
        raise ValueError(f"its shape is {shape}")
    if tensor.HasField("raw_data"):
        bits = np.frombuffer(tensor.raw_data, f"<u{dtype.itemsize}").astype(f"u{dtype.itemsize}")
    elif tensor.data_type in _FIELDS:
        return np.array(getattr(tensor, _FIELDS[tensor.data_type]), dtype).reshape(shape)
    else:
        bits = np.array(tensor.int32_data, np.int32).astype(f"u{dtype.itemsize}")
    if dtype.name.endswith("int4"):
        # Two to a byte, the first in the low half.
        halves = np.stack([bits & 15, bits >> 4], -1).ravel()
        return halves[: len(halves) - math.prod(shape) % 2].view(dtype).reshape(shape)
    return bits.view(dtype).reshape(shape)
