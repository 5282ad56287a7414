"""From an ONNX graph to a `Network`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx

from ..program.custom import UnsupportedOperationError
from .builder import Builder, Tensor, Value
from .calls import COMPARISONS, Call
from .folding import OPERATORS, folded
from .network import Network
from .operators import ON_INT64, ON_INTEGERS, RULES
from .tensors import UnsupportedUseError, decoded, dtype_of, is_real

_STANDARD = ("", "ai.onnx")
_OLDEST_OPSET = 6
_LARGEST_INPUT = 2**20
_FLOATS = [getattr(onnx.TensorProto, name) for name in ("FLOAT", "DOUBLE", "FLOAT16", "BFLOAT16")]


def translate(model: onnx.ModelProto, outputs: Sequence[str] | None) -> Network:
    graph, opset = model.graph, _opset(model)
    # Protobuf hands over as bytes what it cannot decode.
    if any(isinstance(node.op_type, bytes) for node in graph.node):
        raise ValueError("The name of an operator is damaged. Copy or export it again.")
    stored = {tensor.name: tensor for tensor in graph.initializer}
    # Old exporters list the weights among the inputs.
    shapes = {x.name: _shape(x) for x in graph.input if x.name not in stored}
    if not shapes:
        raise ValueError("Its graph has no input.")
    names = [y.name for y in graph.output] if outputs is None else list(outputs)
    nodes = _needed(graph, names, {*stored, *shapes})
    _check_operators(nodes, set(shapes))

    used = set(names).union(*(node.input for node in nodes))
    values: dict[str, Any] = {name: _array(x) for name, x in stored.items() if name in used}
    dtypes = {name: x.dtype for name, x in values.items()}
    dtypes |= {
        x.name: dtype_of(x.type.tensor_type.elem_type) for x in graph.input if x.name in shapes
    }
    build = Builder(shapes)
    values |= build.inputs()
    conditions = {name for node in nodes if node.op_type in COMPARISONS for name in node.output}
    for node in nodes:
        if missing := [name for name in node.input if name and name not in values]:
            raise ValueError(f"{_describe(node)} needs '{missing[0]}', which nothing gives.")
        call = Call(node, opset, [*map(values.get, node.input)], [*map(dtypes.get, node.input)])
        for name, y in zip(node.output, _run(build, call, conditions), strict=False):
            if name:
                values[name], dtypes[name] = y, call.dtype if isinstance(y, Tensor) else y.dtype
    if wrong := [name for name in names if name in conditions or name not in values]:
        raise UnsupportedOperationError(f"Its output '{wrong[0]}' is not a layer's real value.")
    if not sum(values[name].size for name in names):
        raise ValueError("Its graph has no output.")
    return build.network([values[name] for name in names])


def _opset(model: onnx.ModelProto) -> int:
    versions = [entry.version for entry in model.opset_import if entry.domain in _STANDARD]
    if not versions:
        raise ValueError("It names no opset, so it is probably truncated. Export it again.")
    newest = onnx.defs.onnx_opset_version()
    if not _OLDEST_OPSET <= versions[0] <= newest:
        raise ValueError(
            f"It has opset {versions[0]}, and with onnx {onnx.__version__} those from "
            f"{_OLDEST_OPSET} to {newest} can be read. Export it with one of them."
        )
    return versions[0]


def _array(tensor: onnx.TensorProto) -> np.ndarray:
    try:
        return decoded(tensor)
    except UnsupportedUseError as error:
        raise UnsupportedOperationError(
            f"Its tensor '{tensor.name}' is unsupported: {error}. Export the network in float32."
        ) from None
    except Exception as error:
        raise ValueError(f"Its tensor '{tensor.name}' is damaged: {error}.") from error


def _shape(declared: onnx.ValueInfoProto) -> tuple[int, ...]:
    """With length 1 for each dynamic axis, which is taken to be a batch."""
    kind = declared.type.tensor_type
    if kind.elem_type not in _FLOATS or not kind.HasField("shape"):
        raise ValueError(f"Its input '{declared.name}' must be real numbers of a stated shape.")
    shape = tuple(max(axis.dim_value, 1) for axis in kind.shape.dim)
    if math.prod(shape) > _LARGEST_INPUT:
        raise ValueError(f"Its input has shape {shape}, of more than {_LARGEST_INPUT:,} entries.")
    return shape


def _needed(graph: onnx.GraphProto, outputs: list[str], given: set[str]) -> list[onnx.NodeProto]:
    known = given.union(*(node.output for node in graph.node))
    if unknown := [name for name in outputs if name not in known]:
        offered = ", ".join(f"'{y.name}'" for y in graph.output)
        raise ValueError(f"No node gives '{unknown[0]}'. The outputs are {offered}.")
    wanted, nodes = set(outputs), []
    for node in reversed(graph.node):
        if wanted.intersection(node.output):
            wanted.update(filter(None, node.input))
            nodes.append(node)
    return nodes[::-1]


def _check_operators(nodes: list[onnx.NodeProto], varying: set[str]) -> None:
    """Name all that are unsupported at once. More of them may act on constants."""
    unsupported = {}
    for node in nodes:
        data = {"Shape": [], "Size": [], "CastLike": node.input[:1]}.get(node.op_type, node.input)
        varies = not varying.isdisjoint(data)
        varying.update(node.output if varies else ())
        if node.domain not in _STANDARD:
            unsupported[f"{node.domain}.{node.op_type}"] = node
        elif node.op_type not in (RULES if varies else OPERATORS):
            unsupported[node.op_type] = node
    if unsupported:
        found = ", ".join(f"{kind} (giving '{x.output[0]}')" for kind, x in unsupported.items())
        raise UnsupportedOperationError(
            f"It uses unsupported operators: {found}. Export the network without them, or stop "
            f"before them with outputs=. One that acts on constants alone goes away if the "
            f"exporter folds constants. Supported are {', '.join(sorted(RULES))}."
        )


def _run(build: Builder, call: Call, conditions: set[str]) -> list[Value]:
    node = call.node
    varying = {k for k, x in zip(node.input, call.inputs, strict=True) if isinstance(x, Tensor)}
    try:
        _check_schema(call)
        if node.op_type != "Where" and varying & conditions:
            raise UnsupportedUseError("only Where may take the result of a comparison")
        if varying:
            _check_integers(call)
        with np.errstate(all="ignore"):  # A NaN that arises is refused where it is used.
            results = RULES[node.op_type](build, call) if varying else folded(call)
    except UnsupportedUseError as error:
        raise UnsupportedOperationError(f"{_describe(node)} is unsupported: {error}.") from None
    except Exception as error:
        reason = str(error).partition("\n")[0].rstrip(".")
        shapes = ", ".join(str(x.shape) for x in call.inputs if x is not None)
        raise ValueError(
            f"{_describe(node)} is malformed: {reason}. "
            f"With dynamic axes set to 1, its operands have shapes {shapes or '()'}."
        ) from error
    return list(results) if isinstance(results, list) else [results]


def _check_integers(call: Call) -> None:
    name, dtype = call.node.op_type, call.dtypes[0]
    allowed = ON_INT64 if dtype == np.int64 else ON_INTEGERS
    if not is_real(dtype) and name not in allowed and not name.startswith("Cast"):
        raise UnsupportedUseError(
            f"it computes in {dtype} with values that depend on the input. Cast them to float first"
        )


def _check_schema(call: Call) -> None:
    """An attribute with a damaged name must not pass for an absent one."""
    context = onnx.checker.C.CheckerContext()
    context.ir_version = onnx.IR_VERSION
    context.opset_imports = dict.fromkeys(_STANDARD, call.opset)
    onnx.checker.check_node(call.node, context)


def _describe(node: onnx.NodeProto) -> str:
    return f"Its {node.op_type} node '{node.name or node.output[0]}'"
