"""What each ONNX operator does to values that depend on the input."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, reduce

import numpy as np

from . import arrays
from .builder import Builder, Tensor, Value
from .calls import COMPARISONS, Call, along
from .folding import SELU, folded, require_inference
from .tensors import UnsupportedUseError, is_real

_LARGEST_MATRIX = 2**26
"""Entries of a layer that is written out as a dense matrix: 512 MiB in float64."""


def _move(build: Builder, call: Call) -> list[Value]:
    """An operator that only moves entries is run on their positions."""
    data = call.inputs[: arrays.data_count(call)]
    for position in range(len(data), len(call.inputs)):
        call.constant(position)
    return [
        build.take(data, places) if places.size else np.zeros(places.shape, call.dtype)
        for places in arrays.moved(call, build.positions(data))
    ]


def _cast(_: Builder, call: Call) -> Value:
    """A network computes in one dtype, so a cast may lose no more than float32 does."""
    if not isinstance(call.inputs[0], Tensor):
        return folded(call)[0]
    if not is_real(call.dtype):
        raise UnsupportedUseError("it converts to a type other than a floating-point one")
    if call.dtype.itemsize < 4 and call.dtype != call.dtypes[0]:
        raise UnsupportedUseError(
            f"it rounds to {call.dtype}, which makes a staircase of the network. "
            "Export it in float32"
        )
    return call.inputs[0]


def _dropout(_: Builder, call: Call) -> Value:
    require_inference(call)
    return call.inputs[0]


def _kronecker(*factors: np.ndarray) -> np.ndarray:
    _check_size(math.prod(factor.size for factor in factors))
    return reduce(np.kron, factors)


def _check_size(entries: int) -> None:
    if entries > _LARGEST_MATRIX:
        raise UnsupportedUseError(f"it needs a matrix of {entries:,} entries, which is too large")


def _product(build: Builder, a: Value, b: Value, factor: float = 1) -> Tensor:
    """`factor * a @ b`, of which one is constant."""
    weight = a if isinstance(b, Tensor) else b
    if isinstance(weight, Tensor) or isinstance(a, Tensor) == isinstance(b, Tensor):
        raise UnsupportedUseError("exactly one of its factors must depend on the network's input")
    if math.prod(weight.shape[:-2]) != 1:
        raise UnsupportedUseError("its weights are a stack of matrices")
    if a.shape[-1] != b.shape[-2:][0]:
        raise ValueError(f"shapes {a.shape} and {b.shape} cannot be multiplied")
    columns = b.shape[1:][-1:]
    shape = (*np.broadcast_shapes(a.shape[:-2], b.shape[:-2]), *a.shape[-2:-1], *columns)
    weight = factor * weight.astype(np.float64)
    if isinstance(a, Tensor):
        rows = np.eye(math.prod(a.shape[:-1]))
        return build.dense(a, _kronecker(rows, weight.reshape(a.shape[-1], -1).T), shape)
    assert isinstance(b, Tensor)
    before, after = np.eye(math.prod(b.shape[:-2])), np.eye(math.prod(columns))
    return build.dense(b, _kronecker(before, weight.reshape(-1, a.shape[-1]), after), shape)


def _gemm(build: Builder, call: Call) -> Value:
    def matrix(x: Value, transposed: bool) -> Value:
        # Matlab passes an image of shape (1, 1, 1, n), and means it to be flattened.
        x = x.reshape((x.shape[0] if len(x.shape) > 1 else 1, -1))
        if not transposed:
            return x
        return build.take([x], build.positions([x])[0].T) if isinstance(x, Tensor) else x.T

    a, b = (matrix(call.inputs[k], call.attribute(f"trans{'AB'[k]}")) for k in range(2))
    y = _product(build, a, b, call.attribute("alpha", 1))
    offset, beta = [*call.inputs, None][2], call.attribute("beta", 1)
    if isinstance(offset, Tensor):
        return build.add(y, build.apply("mul", offset, beta))
    return y if offset is None else build.add(y, np.asarray(beta * call.weights(2)))


def _convolution(build: Builder, call: Call) -> Value:
    x, kernel, bias = call.inputs[0], call.weights(1), call.weights(2)
    if x.shape[0] != 1:
        raise UnsupportedUseError(f"its input has a batch of {x.shape[0]}")
    padded = any(call.attribute("pads", ())) or call.attribute("auto_pad", b"").startswith(b"SAME")
    dilated = any(gap != 1 for gap in call.attribute("dilations", ()))
    if x.shape[1:] == kernel.shape[1:] and not padded and not dilated:
        shape = (1, len(kernel), *[1] * (kernel.ndim - 2))
        y = build.dense(x, kernel.reshape(len(kernel), -1), shape)
    else:
        # The columns of a linear map are its values at the unit vectors.
        _check_size(x.size**2 * len(kernel) // x.shape[1])
        images = arrays.convolved(call, np.eye(x.size).reshape(-1, *x.shape[1:]), kernel)
        y = build.dense(x, images.reshape(x.size, -1).T, (1, *images.shape[1:]))
    return y if bias is None else build.add(y, along(bias, 1, y))


def _batch_normalization(build: Builder, call: Call) -> Value:
    require_inference(call)
    x = call.inputs[0]
    scale, bias, mean, variance = (along(call.weights(k), 1, x) for k in range(1, 5))
    deviation = np.sqrt(variance + call.attribute("epsilon", 1e-5))
    standard = build.apply("div", build.apply("sub", x, mean), deviation)
    return build.add(build.scale(standard, scale), bias)


def _entire(call: Call, axis: int, *, onward: bool) -> Tensor:
    """The first input, if `axis` (and those after it, if `onward`) spans all its entries."""
    x = call.inputs[0]
    axis = call.attribute("axis", axis)
    if (math.prod(x.shape[axis:]) if onward else x.shape[axis]) != x.size:
        raise UnsupportedUseError(f"it acts on a part of a tensor of shape {x.shape}")
    return x


def _layer_normalization(build: Builder, call: Call) -> Value:
    scale, bias = call.weights(1), call.weights(2)
    x = build.apply("standardize", _entire(call, -1, onward=True), call.attribute("epsilon", 1e-5))
    y = build.scale(x, scale)
    return y if bias is None else build.add(y, bias)


def _softmax(build: Builder, call: Call) -> Value:
    x = _entire(call, 1, onward=True) if call.opset < 13 else _entire(call, -1, onward=False)
    return build.apply(call.node.op_type.lower(), x)


def _reduce(build: Builder, call: Call) -> Value:
    x, axes = call.inputs[0], list(call.constant(1, call.attribute("axes", ())))
    if not axes and call.attribute("noop_with_empty_axes"):
        return x
    (positions,) = build.positions([x])
    axes = axes or list(range(positions.ndim))
    shape = positions.sum(tuple(axes), keepdims=bool(call.attribute("keepdims", 1))).shape
    terms = np.moveaxis(positions, axes, range(len(axes))).reshape(-1, *shape)
    total = reduce(partial(build.apply, "add"), [build.take([x], np.asarray(t)) for t in terms])
    return build.apply("div", total, len(terms) if call.node.op_type == "ReduceMean" else 1)


def _function(build: Builder, call: Call) -> Value:
    operands, name = call.aligned(), call.node.op_type.lower()
    if name == "pow" and isinstance(exponent := operands[1], np.ndarray):
        # An integer power is defined, and can be bounded, below zero too.
        name = "power" if exponent.size == 1 and float(exponent.flat[0]).is_integer() else name
    return build.add(*operands) if name == "add" else build.apply(name, *operands)


def _variadic(build: Builder, call: Call) -> Value:
    name = call.node.op_type.lower()
    combine = partial(build.apply, name) if name in ("min", "max") else build.add
    first, *rest = sorted(call.inputs, key=lambda x: not isinstance(x, Tensor))
    total = reduce(combine, rest, first)
    return build.apply("div", total, len(call.inputs)) if name == "mean" else total


def _clamp(build: Builder, x: Value, low: Value | float, high: Value | float) -> Tensor:
    return build.apply("min", build.apply("max", x, low), high)


def _clip(build: Builder, call: Call) -> Value:
    x, low, high, *_ = [*call.inputs, None, None]
    low = call.attribute("min", -np.inf) if low is None else low
    high = call.attribute("max", np.inf) if high is None else high
    if isinstance(x, np.ndarray):
        raise UnsupportedUseError("only its limits depend on the network's input")
    return _clamp(build, x, low, high)


def _leaky_relu(build: Builder, call: Call) -> Value:
    x, slope = call.inputs[0], call.attribute("alpha", np.float32(0.01))
    return build.apply("max" if slope <= 1 else "min", x, build.apply("mul", x, slope))


def _parametric_relu(build: Builder, call: Call) -> Value:
    x, slope = call.inputs[0], call.weights(1)
    slope = along(slope, 1, x) if call.opset < 7 and slope.ndim == 1 else slope
    return build.add(build.apply("relu", x), build.scale(build.apply("min", x, 0), slope))


def _elu(build: Builder, call: Call) -> Value:
    scaled = call.node.op_type == "Selu"
    alpha, gamma = SELU if scaled else (1, 1)
    y = build.apply("elu", call.inputs[0], call.attribute("alpha", alpha))
    return build.apply("mul", y, call.attribute("gamma", gamma))


def _hard_sigmoid(build: Builder, call: Call) -> Value:
    x, swish = call.inputs[0], call.node.op_type == "HardSwish"
    line = build.apply("mul", x, call.attribute("alpha", 1 / 6 if swish else np.float32(0.2)))
    y = _clamp(build, build.apply("add", line, call.attribute("beta", 0.5)), 0, 1)
    return build.apply("mul", x, y) if swish else y


def _gelu(build: Builder, call: Call) -> Value:
    name = "gelu_tanh" if call.attribute("approximate") == b"tanh" else "gelu"
    return build.apply(name, call.inputs[0])


def _mish(build: Builder, call: Call) -> Value:
    (x,) = call.inputs
    return build.apply("mul", x, build.apply("tanh", build.apply("softplus", x)))


def _swish(build: Builder, call: Call) -> Value:
    (x,) = call.inputs
    gate = build.apply("sigmoid", build.apply("mul", x, call.attribute("alpha", 1)))
    return build.apply("mul", x, gate)


_FUNCTIONS = """Abs Add Atan Cos Div Erf Exp Log Mul Neg Pow Reciprocal Relu Sigmoid Sign Sin
Softplus Softsign Sqrt Sub Tan Tanh Where""".split()
ON_INTEGERS = frozenset({*arrays.MOVES, *COMPARISONS, "Identity", "Where", "Shape", "Size"})
"""Integers, which `Where` may choose between, are held as floats. These operators cannot tell."""
ON_INT64 = ON_INTEGERS.union("Abs Add Clip Max Min Mul Neg ReduceSum Sign Sub".split())
"""Nor can these, for integers that are too wide to wrap around."""

RULES: dict[str, Callable[[Builder, Call], Value | list[Value]]] = {
    **dict.fromkeys(_FUNCTIONS + COMPARISONS, _function),
    **dict.fromkeys(arrays.MOVES, _move),
    **dict.fromkeys(["Max", "Mean", "Min", "Sum"], _variadic),
    **dict.fromkeys(["Cast", "CastLike"], _cast),
    **dict.fromkeys(["Elu", "Selu"], _elu),
    **dict.fromkeys(["HardSigmoid", "HardSwish"], _hard_sigmoid),
    **dict.fromkeys(["LogSoftmax", "Softmax"], _softmax),
    **dict.fromkeys(["ReduceMean", "ReduceSum"], _reduce),
    **dict.fromkeys(["Shape", "Size"], lambda _, call: folded(call)[0]),
    "BatchNormalization": _batch_normalization,
    "Clip": _clip,
    "Conv": _convolution,
    "Dropout": _dropout,
    "Gelu": _gelu,
    "Gemm": _gemm,
    "Identity": lambda _, call: call.inputs[0],
    "LayerNormalization": _layer_normalization,
    "LeakyRelu": _leaky_relu,
    "MatMul": lambda build, call: _product(build, *call.inputs),
    "Mish": _mish,
    "PRelu": _parametric_relu,
    "Swish": _swish,
}
