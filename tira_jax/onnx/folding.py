"""ONNX's operators on constants, with which exporters compute shapes and weights.

They are written here, and tested against onnxruntime, because the evaluator in the onnx
package gives wrong numbers for some of them, and for different ones in each version.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from . import arrays
from .calls import Call, along
from .tensors import UnsupportedUseError, decoded, dtype_of, is_real

Array = np.ndarray
Rule = Callable[..., Any]
"""From a call and its inputs to its result."""

SELU = 1.6732631921768188, 1.0507010221481323
"""The default alpha and gamma."""


def folded(call: Call) -> list[Array]:
    """The results of a node whose data are all constant."""
    name = call.node.op_type
    if name in arrays.MOVES:
        return arrays.moved(call, call.inputs[: arrays.data_count(call)])
    if name in _OWN_TYPE:
        return [np.asarray(_OWN_TYPE[name](call, *call.aligned()))]
    # NumPy lacks some functions for short floats, and would add them up in their few digits.
    wide = [x.astype(float) if x is not None and is_real(x.dtype) else x for x in call.aligned()]
    return [np.asarray(_SAME_TYPE[name](call, *wide)).astype(call.dtype)]


def _plain(function: Callable[..., Any]) -> Rule:
    return lambda _, *xs: function(*xs)


def _constant(call: Call) -> Array:
    (attribute,) = call.node.attribute
    value = call.attribute(attribute.name)
    if attribute.name == "value":
        return decoded(value)
    if not attribute.name.startswith(("value_float", "value_int")):
        raise UnsupportedUseError(f"it holds a {attribute.name}")
    return np.array(value, np.float32 if "float" in attribute.name else np.int64)


def _filled(call: Call, shape: Array) -> Array:
    value = call.attribute("value")
    return np.full(shape.tolist(), np.float32(0) if value is None else decoded(value).reshape(()))


def _cast(call: Call, x: Array, *_: Array | None) -> Array:
    dtype = call.dtype
    if dtype != x.dtype and (dtype.name.startswith("float8") or dtype.name.endswith("int4")):
        raise UnsupportedUseError(f"it converts to {dtype}")
    if is_real(x.dtype) and dtype.kind in "iu":
        x, limits = np.trunc(x.astype(float)), np.iinfo(dtype)
        if not ((x >= limits.min) & (x < limits.max + 1)).all():
            raise UnsupportedUseError(f"it converts a number that {dtype} cannot hold")
    return x.astype(dtype)


def _divide(a: Array, b: Array) -> Array:
    """Integers are divided towards zero."""
    return a / b if is_real(a.dtype) else (a - _remainder(a, b, truncated=True)) // b


def _remainder(a: Array, b: Array, truncated: bool) -> Array:
    if not is_real(a.dtype) and not b.all():
        raise ValueError("it divides an integer by zero")
    return np.fmod(a, b) if truncated else np.mod(a, b)


def _range(_: Call, start: Array, limit: Array, step: Array) -> Array:
    count = max(math.ceil((limit.item() - start.item()) / step.item()), 0)
    return start.item() + step.item() * np.arange(count)


def _clip(call: Call, x: Array, low: Array | None = None, high: Array | None = None) -> Array:
    low, high = call.attribute("min", low), call.attribute("max", high)
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


def _elu(x: Array, alpha: float) -> Array:
    return np.where(x > 0, x, alpha * np.expm1(x))


def _gelu(call: Call, x: Array) -> Array:
    if call.attribute("approximate") == b"tanh":
        return x * (1 + np.tanh(math.sqrt(2 / math.pi) * (x + 0.044715 * x**3))) / 2
    return x * special.ndtr(x)


def _parametric_relu(call: Call, x: Array, slope: Array) -> Array:
    slope = along(slope, 1, x) if call.opset < 7 and slope.ndim == 1 else slope
    return np.where(x < 0, slope * x, x)


def _hardmax(x: Array, axis: int) -> Array:
    return np.moveaxis(np.eye(x.shape[axis])[x.argmax(axis)], -1, axis)


def _normalise(function: Callable[[Array, int], Array], call: Call, x: Array) -> Array:
    """Softmax and its like. Before opset 13 they span all the axes from the given one on."""
    if call.opset >= 13:
        return function(x, call.attribute("axis", -1))
    return function(x.reshape(*x.shape[: call.attribute("axis", 1)], -1), -1).reshape(x.shape)


def require_inference(call: Call) -> None:
    """Refuse a `BatchNormalization` or a `Dropout` that is in training mode."""
    if call.node.op_type == "Dropout":
        training = call.constant(2, False)
    else:
        training = call.attribute("training_mode") or (call.opset > 6 and any(call.node.output[1:]))
    if training:
        raise UnsupportedUseError("it is in training mode")


def _dropout(call: Call, x: Array, *_: Array | None) -> Array:
    require_inference(call)
    return x


def _batch_normalization(call: Call, x: Array, *statistics: Array) -> Array:
    require_inference(call)
    scale, bias, mean, variance = (along(v, 1, x) for v in statistics)
    return (x - mean) / np.sqrt(variance + call.attribute("epsilon", 1e-5)) * scale + bias


def _layer_normalization(call: Call, x: Array, scale: Array, bias: Array | None = None) -> Array:
    axes = tuple(range(x.ndim)[call.attribute("axis", -1) :])
    deviation = np.sqrt(x.var(axes, keepdims=True) + call.attribute("epsilon", 1e-5))
    return (x - x.mean(axes, keepdims=True)) / deviation * scale + (0 if bias is None else bias)


def _unit_length(call: Call, x: Array) -> Array:
    norm = np.linalg.norm(x, call.attribute("p", 2), call.attribute("axis", -1), keepdims=True)
    return np.where(norm == 0, 0, x / norm)


def _gemm(call: Call, a: Array, b: Array, c: Array | None = None) -> Array:
    a, b = a.T if call.attribute("transA") else a, b.T if call.attribute("transB") else b
    offset = 0 if c is None else call.attribute("beta", 1) * c
    return call.attribute("alpha", 1) * (a @ b) + offset


def _convolution(call: Call, x: Array, kernel: Array, bias: Array | None = None) -> Array:
    y = arrays.convolved(call, x, kernel)
    return y if bias is None else y + along(bias, 1, y)


def _reduce(function: Callable[..., Array], call: Call, x: Array, *_: Array | None) -> Array:
    axes = tuple(call.integers(1, "axes"))
    everywhere = not axes and not call.attribute("noop_with_empty_axes")
    keep = bool(call.attribute("keepdims", 1))
    return function(x, axis=None if everywhere else axes, keepdims=keep)


def _locate(function: Callable[..., Array], call: Call, x: Array) -> Array:
    axis, keep = call.attribute("axis", 0), bool(call.attribute("keepdims", 1))
    if call.attribute("select_last_index"):
        return x.shape[axis] - 1 - function(np.flip(x, axis), axis, keepdims=keep)
    return function(x, axis, keepdims=keep)


def _cumulative_sum(call: Call, x: Array, axis: Array) -> Array:
    order = slice(None, None, -1 if call.attribute("reverse") else 1)
    rows = np.moveaxis(x, axis.item(), 0)[order]
    if call.attribute("exclusive"):
        rows = np.concatenate([np.zeros_like(rows[:1]), rows[:-1]])
    return np.moveaxis(rows.cumsum(0)[order], 0, axis.item())


def _eye(call: Call, x: Array) -> Array:
    dtype = dtype_of(call.attribute("dtype")) if call.attribute("dtype") else x.dtype
    return np.eye(x.shape[0], x.shape[1], call.attribute("k", 0)).astype(dtype)


def _is_infinite(call: Call, x: Array) -> Array:
    wanted = (call.attribute(f"detect_{sign}", 1) for sign in ("positive", "negative"))
    return np.isinf(x) & np.where(x > 0, *wanted).astype(bool)


def _triangle(call: Call, x: Array, k: Array | None = None) -> Array:
    return (np.triu if call.attribute("upper", 1) else np.tril)(x, 0 if k is None else k.item())


def _per_axis(call: Call, x: Array, values: Array) -> Array:
    """The scales or the zero points of a quantised tensor, spread to match it."""
    if any(map(call.attribute, ("block_size", "output_dtype", "precision"))):
        raise UnsupportedUseError("it has a block size, an output type or a precision")
    if values.size == 1:
        return values.reshape(())
    return along(values, call.attribute("axis", 1) % x.ndim, x)


def _dequantize(call: Call, x: Array, scale: Array, zero: Array | None = None) -> Array:
    shift = 0 if zero is None else _per_axis(call, x, zero.astype(float))
    return ((x.astype(float) - shift) * _per_axis(call, x, scale.astype(float))).astype(scale.dtype)


def _quantize(call: Call, x: Array, scale: Array, zero: Array | None = None) -> Array:
    zero = np.zeros((), np.uint8) if zero is None else zero
    if zero.dtype.kind not in "iu" or x.dtype != np.float32:
        raise UnsupportedUseError(f"it converts {x.dtype} to {zero.dtype}")
    levels = np.rint(x / _per_axis(call, x, scale)) + _per_axis(call, x, zero)
    return levels.clip(np.iinfo(zero.dtype).min, np.iinfo(zero.dtype).max).astype(zero.dtype)


_NUMPY_NAMES = """Abs Acos Acosh Add Asin Asinh Atan Atanh Ceil Cos Cosh Exp Floor Log MatMul
    Reciprocal Round Sign Sin Sinh Sqrt Tan Tanh Where"""
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name.lower()) for name in _NUMPY_NAMES.split()},
    "Det": np.linalg.det,
    "Div": _divide,
    "Erf": special.erf,
    "HardSwish": lambda x: x * np.clip(x / 6 + 0.5, 0, 1),
    "Max": lambda *xs: reduce(np.maximum, xs),
    "Mean": lambda *xs: sum(xs) / len(xs),
    "Min": lambda *xs: reduce(np.minimum, xs),
    "Mish": lambda x: x * np.tanh(np.logaddexp(x, 0)),
    "Mul": np.multiply,
    "Neg": np.negative,
    "Pow": np.float_power,
    "Relu": lambda x: np.maximum(x, 0),
    "Sigmoid": special.expit,
    "Softplus": lambda x: np.logaddexp(x, 0),
    "Softsign": lambda x: x / (1 + abs(x)),
    "Sub": np.subtract,
    "Sum": lambda *xs: sum(xs),
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name.lower()) for name in "Max Mean Min Prod Sum".split()},
    "L1": lambda x, **axes: np.sum(abs(x), **axes),
    "L2": lambda x, **axes: np.sqrt(np.sum(x * x, **axes)),
    "LogSum": lambda x, **axes: np.log(np.sum(x, **axes)),
    "LogSumExp": special.logsumexp,
    "SumSquare": lambda x, **axes: np.sum(x * x, **axes),
}

_SAME_TYPE: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _FUNCTIONS.items()},
    **{f"Reduce{name}": partial(_reduce, function) for name, function in _REDUCTIONS.items()},
    "BatchNormalization": _batch_normalization,
    "Celu": lambda call, x: (alpha := call.attribute("alpha", 1)) * _elu(x / alpha, 1),
    "Clip": _clip,
    "Conv": _convolution,
    "CumSum": _cumulative_sum,
    "Einsum": lambda call, *xs: np.einsum(call.attribute("equation").decode(), *xs),
    "Elu": lambda call, x: _elu(x, call.attribute("alpha", 1)),
    "Gelu": _gelu,
    "Gemm": _gemm,
    "HardSigmoid": lambda call, x: np.clip(
        call.attribute("alpha", 0.2) * x + call.attribute("beta", 0.5), 0, 1
    ),
    "Hardmax": partial(_normalise, _hardmax),
    "LayerNormalization": _layer_normalization,
    "LeakyRelu": lambda call, x: np.where(x < 0, call.attribute("alpha", 0.01) * x, x),
    "LogSoftmax": partial(_normalise, special.log_softmax),
    "LpNormalization": _unit_length,
    "Mod": lambda call, a, b: _remainder(a, b, call.attribute("fmod")),
    "PRelu": _parametric_relu,
    "Range": _range,
    "Selu": lambda call, x: (
        call.attribute("gamma", SELU[1]) * _elu(x, call.attribute("alpha", SELU[0]))
    ),
    "Softmax": partial(_normalise, special.softmax),
    "Swish": lambda call, x: x * special.expit(call.attribute("alpha", 1) * x),
    "ThresholdedRelu": lambda call, x: np.where(x > call.attribute("alpha", 1), x, 0),
}
"""Operators that are computed in float64 or in integers, and rounded to the type of their data."""

_PREDICATES = {
    "And": np.logical_and, "Or": np.logical_or, "Xor": np.logical_xor, "Not": np.logical_not,
    "Equal": np.equal, "Greater": np.greater, "GreaterOrEqual": np.greater_equal,
    "Less": np.less, "LessOrEqual": np.less_equal, "IsNaN": np.isnan,
}  # fmt: skip

_OWN_TYPE: dict[str, Rule] = {
    **{name: _plain(function) for name, function in _PREDICATES.items()},
    "ArgMax": partial(_locate, np.argmax),
    "ArgMin": partial(_locate, np.argmin),
    "Cast": _cast,
    "CastLike": _cast,
    "Constant": _constant,
    "ConstantOfShape": _filled,
    "DequantizeLinear": _dequantize,
    "Dropout": _dropout,
    "EyeLike": _eye,
    "GatherElements": arrays.gather_elements,
    "GatherND": arrays.gather_nd,
    "Identity": lambda _, x: x,
    "IsInf": _is_infinite,
    "NonZero": lambda _, x: np.argwhere(np.atleast_1d(x)).T,
    "Pad": arrays.pad,
    "QuantizeLinear": _quantize,
    "ScatterND": arrays.scatter_nd,
    "Shape": lambda call, x: np.array(
        x.shape[call.attribute("start") : call.attribute("end")], np.int64
    ),
    "Size": lambda _, x: np.int64(x.size),
    "Trilu": _triangle,
}
"""Operators whose result has the right type as it is."""

OPERATORS = frozenset({*arrays.MOVES, *_SAME_TYPE, *_OWN_TYPE})
