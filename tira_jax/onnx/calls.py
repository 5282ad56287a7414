"""One node of an ONNX graph, with the values that reach it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import onnx
from onnx import helper

from .builder import Tensor, Value
from .tensors import UnsupportedUseError, dtype_of

V = TypeVar("V", Tensor, np.ndarray)
COMPARISONS = "Greater GreaterOrEqual Less LessOrEqual".split()


@dataclass(frozen=True)
class Call:
    """A node with the values of its inputs, of which an omitted one is `None`."""

    node: onnx.NodeProto
    opset: int
    inputs: list[Any]
    dtypes: list[Any]
    """The type that the file gives to each input."""

    def attribute(self, name: str, default: Any = None) -> Any:
        found = [helper.get_attribute_value(a) for a in self.node.attribute if a.name == name]
        return found[0] if found else default

    def constant(self, position: int, default: Any = None) -> Any:
        value = self.inputs[position] if position < len(self.inputs) else None
        if isinstance(value, Tensor):
            raise UnsupportedUseError(f"its operand {position} depends on the network's input")
        return default if value is None else value

    def weights(self, position: int, default: Any = None) -> Any:
        value = self.constant(position, default)
        return value if value is None else np.asarray(value, np.float64)

    def integers(self, position: int, name: str) -> list[int]:
        """A list that newer opsets give as an input, and older ones as an attribute."""
        return np.ravel(self.constant(position, self.attribute(name, ()))).astype(int).tolist()

    def aligned(self) -> list[Any]:
        """The inputs, for NumPy's broadcasting. Before opset 7, an attribute said where the
        second one's axes belong."""
        if not self.attribute("broadcast") or self.attribute("axis") is None:
            return list(self.inputs)
        a, b = self.inputs
        return [a, along(b, self.attribute("axis") % len(a.shape), a)]

    @property
    def dtype(self) -> np.dtype:
        """The type of the result. Only for an operator that may act on the network's input."""
        name = self.node.op_type
        if name == "Cast":
            return dtype_of(self.attribute("to"))
        return np.dtype(bool) if name in COMPARISONS else self.dtypes[name in ("Where", "CastLike")]


def along(value: V, axis: int, other: Value) -> V:
    """`value`, with its first axis under `axis` of `other`."""
    missing = len(other.shape) - axis - len(value.shape)
    return value.reshape((*value.shape, *[1] * missing))
