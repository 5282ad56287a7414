"""Each operator gives what onnxruntime gives, or is refused. None rests on onnx's evaluator."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import onnx
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from onnx import TensorProto, helper

import tira_jax as tira
from tests.learning.test_load_onnx import Graph, assert_agrees, load  # noqa: F401
from tira_jax.onnx import folding

# ruff: noqa: F811


def of_constants(opset):
    """A graph, and nodes of it that use every operator that this opset has."""
    g = Graph(opset, x=[1])
    cube, whole = g.name((2, 3, 4)), g.name([[7, -7, 0], [-9, 4, 4]])
    positive, small, sign = g.Add(g.Abs(cube), 1.0), g.Tanh(cube), g.Greater(cube, 0.0)
    other, infinite = g.Less(cube, 0.5), g.Div([1.0, -1, 0], 0.0)

    def listing(operator, x, values, since, name="axes", **options):
        add = getattr(g, operator)
        return add(x, values, **options) if opset >= since else add(x, **{name: values}, **options)

    names = """Asinh Atan Ceil Cos Cosh Dropout Elu Erf Exp Flatten Floor HardSigmoid Hardmax
    Identity LeakyRelu LogSoftmax LpNormalization Neg Relu Selu Shape Sigmoid Sign Sin Sinh Size
    Softmax Softplus Softsign Transpose ArgMax ArgMin ReduceMean"""
    ys = [getattr(g, name)(cube) for name in names.split()]
    ys += [getattr(g, name)(small) for name in "Acos Asin Atanh Tan".split()]
    ys += [getattr(g, name)(positive) for name in "Acosh Log Reciprocal Sqrt".split()]
    ys += [getattr(g, name)(positive, (4,)) for name in "Div Max Mean Min Mul Pow Sub Sum".split()]
    ys += [getattr(g, name)(sign, other) for name in "And Or Xor Equal".split()]
    for name in "L1 L2 LogSum LogSumExp Max Mean Min Prod Sum SumSquare".split():
        since = 13 if name == "Sum" else 18
        ys += [listing(f"Reduce{name}", positive, [2, 0], since, keepdims=0)]
    ys += [g.Softmax(cube, axis=1), g.Hardmax(cube, axis=0), g.Not(sign), g.IsNaN(infinite)]
    ys += [g.Div(whole, [2, 2, -3]), listing("ReduceMean", whole, [1], 18), g.NonZero(whole)]
    ys += [g.BatchNormalization(cube, (3,), (3,), (3,), [0.5, 2, 1]), g.PRelu(cube, (4,))]
    ys += [g.Gemm((3, 2), (4, 3), (4,), transA=1, transB=1, alpha=0.5, beta=2.0)]
    ys += [g.Conv(cube, (2, 3, 3), (2,), auto_pad="SAME_LOWER", strides=[2]), g.MatMul(cube, (4,))]
    ys += [g.Cast(g.Mul(cube, 9.0), to=kind) for kind in (3, 6, 9, 11)]
    ys += [g.Where(sign, cube, 5.0), g.EyeLike(whole, k=1), g.ConstantOfShape([2])]
    ys += [g.ConstantOfShape([2], value=helper.make_tensor("", 7, [1], [3]))]
    ys += [g.Constant(value=helper.make_tensor("", kind, [2], [1, 2])) for kind in (1, 3, 10, 12)]
    ys += [g.Concat(cube, (2, 1, 4), axis=1), g.Expand((3, 1), [2, 1, 2]), g.Tile(whole, [2, 1])]
    ys += [g.Gather(cube, [[1, -1]], axis=2), g.Transpose(g.Reshape(cube, [0, -1]))]
    ys += [g.Transpose(g.Squeeze(listing("Unsqueeze", cube, [3, 0], 13)))]
    ys += listing("Split", cube, [1, 3], 13, "split", axis=2, count=2)
    ys += [listing("Pad", whole if opset > 10 else (2, 3), [0, 1, 1, 2], 11, "pads")]
    ys += [listing("Pad", cube, [0, 1, 0, 0, 0, 2], 11, "pads", mode="reflect")]
    if opset < 11:
        return g, [*ys, g.Clip(cube, min=-0.5), g.Slice(cube, starts=[1], ends=[9], axes=[2])]
    ys += [g.Clip(cube, "", 0.5), g.Round([0.5, 1.5, -2.5]), g.Det((3, 3)), g.Range(9, 0, -4)]
    ys += [g.Range(0.0, 1.0, 0.3), g.Mod(whole, -4), g.Mod(cube, 0.3, fmod=1)]
    ys += [g.CumSum(cube, 1, exclusive=1, reverse=1), g.IsInf(infinite, detect_negative=0)]
    ys += [g.Slice(cube, [-9], [-99], [2], [-1]), g.Slice(cube, [9, 1], [0, 3], [2, 1], [-2, 1])]
    ys += [g.GatherElements(whole, [[1, -1]], axis=1), g.GatherND(cube, [[1, 2], [0, 1]])]
    ys += [g.ScatterND(whole, [[1, 2]], [99]), g.ThresholdedRelu(cube)]
    levels = g.QuantizeLinear(cube, 0.01, np.int8(3))
    ys += [levels, g.DequantizeLinear(levels, 0.5, np.int8(-2))]
    if opset < 20:
        return g, ys
    ys += [getattr(g, name)(cube) for name in "Gelu HardSwish Mish Trilu".split()]
    ys += [g.Celu(cube, alpha=2.0), g.Gelu(cube, approximate="tanh"), g.Shape(cube, start=-2)]
    ys += [g.GreaterOrEqual(whole, 4), g.LessOrEqual(whole, 4), g.CastLike(g.Mul(cube, 3.0), whole)]
    ys += [g.Einsum(cube, (4,), equation="ijk,k->ji"), g.LayerNormalization(cube, (3, 4), axis=1)]
    ys += [g.ArgMax(whole, axis=1, select_last_index=1), g.Trilu(cube, 1, upper=0)]
    ys += [g.GatherND(cube, [[1], [0]], batch_dims=1), g.Constant(value_ints=[1, 2])]
    ys += [g.DequantizeLinear(levels, (3,)), g.Pow(whole, 2), g.CastLike(whole, "x")]
    return g, [*ys, *g.Split((7,), num_outputs=3, count=3)]


@pytest.mark.parametrize("opset", [9, 11, 13, 21])
def test_operators_on_constants(load, opset):
    g, ys = of_constants(opset)
    model = g.model(*(g.Cast(y, to=1) for y in ys))
    expected = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"x": [0.0]})
    found = np.asarray(jax.jit(lambda x: load(model)(x))(np.zeros(1)))
    parts = np.split(found, np.cumsum([y.size for y in expected])[:-1])
    for name, ours, theirs in zip(ys, parts, expected, strict=True):
        assert_allclose(ours, theirs.ravel(), rtol=2e-5, atol=2e-6, err_msg=name)


def test_every_operator_on_constants_is_compared():
    # Swish came with opset 24, which the oldest supported onnx lacks.
    assert folding.OPERATORS - {node.op_type for node in of_constants(21)[0].nodes} == {"Swish"}


def test_a_convolution_without_padding(load):
    g = Graph(13, x=[1, 1, 4])
    network = load(g.model(g.ReduceSum(g.Conv("x", [[[1.0, 10, 100]]], auto_pad="VALID"))))
    assert network(np.array([1.0, 2, 3, 4])) == 321 + 432


def test_convolutions_with_every_padding_and_stride(load):
    g = Graph(17, x=[1, 2, 7, 6])
    modes = ["VALID", "SAME_UPPER", "SAME_LOWER"]
    ys = [
        g.Conv("x", (2, 2, *window), auto_pad=mode, strides=strides)
        for mode, window, strides in itertools.product(modes, [(2, 3), (4, 1)], [[2, 1], [3, 4]])
    ]
    ys += [g.Conv("x", (4, 1, 2, 2), group=2, dilations=[3, 2], pads=[0, 2, 1, 0], strides=[2, 2])]
    assert_agrees(load(g.model(*ys)), g.model(*ys))


@pytest.mark.parametrize("raw", [False, True])
@pytest.mark.parametrize(
    ("kind", "bits", "expected"),
    [
        (TensorProto.BFLOAT16, np.array([0x3FC0, 0xC010, 0], "<u2"), [1.5, -2.25, 0]),
        (TensorProto.FLOAT16, np.array([0x3E00, 0xC080, 0], "<u2"), [1.5, -2.25, 0]),
        (TensorProto.FLOAT8E4M3FN, np.array([0x3C, 0xC1, 0], "u1"), [1.5, -2.25, 0]),
        (TensorProto.INT4, np.array([0xE7, 0x01], "u1"), [7, -2, 1]),
    ],
)
def test_weights_of_few_bits(load, kind, bits, expected, raw):
    g = Graph(21, x=[3])
    data = {"raw_data": bits.tobytes()} if raw else {"int32_data": bits.tolist()}
    g.constants.append(TensorProto(name="w", data_type=kind, dims=[3], **data))
    assert load(g.model(g.Mul("x", g.Cast("w", to=1))))(np.ones(3)).tolist() == expected


def test_constants_are_rounded_by_a_cast(load):
    g = Graph(21, x=[1])
    casts = [g.Cast(g.Cast([1.0006, 1.006], to=kind), to=1) for kind in (10, 16)]
    expected = [1 + 2**-10, 1 + 6 * 2**-10, 1, 1 + 2**-7]
    assert load(g.model(*casts))(np.ones(1)).tolist() == expected


def chosen(g, dtype=np.int64):
    return g.Where(g.Greater("x", 0.0), dtype(7), dtype(-100))


def like(g, kind):
    g.constants.append(TensorProto(name="like", data_type=kind, dims=[1], int32_data=[0]))
    return "like"


def test_wide_integers_that_are_chosen_can_be_added(load):
    g = Graph(21, x=[2])
    model = g.model(g.Cast(g.Add(g.Mul(chosen(g), 3), 1), to=1))
    assert_agrees(load(model), model)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda g: g.Cast("x", to=TensorProto.FLOAT16), "rounds to float16"),
        (lambda g: g.Cast("x", to=TensorProto.BFLOAT16), "rounds to bfloat16"),
        (lambda g: g.CastLike("x", np.float16(1)), "rounds to float16"),
        (lambda g: g.CastLike("x", like(g, TensorProto.FLOAT8E4M3FN)), "rounds to float8"),
        (lambda g: g.CastLike("x", like(g, TensorProto.INT4)), "other than a floating"),
        (lambda g: g.CastLike("x", chosen(g)), "other than a floating"),
        (lambda g: g.CastLike("x", g.Slice(chosen(g), [0], [0])), "other than a floating"),
        (lambda g: g.CastLike([1.3], like(g, TensorProto.FLOAT8E5M2)), "converts to float8"),
        (lambda g: g.Cast([300.0], to=TensorProto.INT8), "int8 cannot hold"),
        (lambda g: g.Div(chosen(g), 2), "Div.*computes in int64"),
        (lambda g: g.ReduceMean(chosen(g)), "computes in int64"),
        (lambda g: g.Mul(chosen(g, np.int8), np.int8(2)), "computes in int8"),
        (lambda g: g.Conv((1, 1, 4), (1, 1, 1), auto_pad="SAME_UPPER", strides=[5]), "disagree"),
        (lambda g: g.Pow(2, "x"), "computes in int64"),
        (lambda g: g.Add("x", g.GlobalMaxPool((1, 1, 2))), "GlobalMaxPool.*folds constants"),
    ],
)
def test_what_would_differ_from_onnxruntime_is_refused(load, make, message):
    g = Graph(21, x=[2])
    with pytest.raises(tira.UnsupportedOperationError, match=message):
        load(g.model(make(g)))


@pytest.mark.slow
def test_the_evaluator_of_onnx_is_never_imported(tmp_path):
    g, ys = of_constants(21)
    onnx.save(g.model(*(g.Cast(y, to=1) for y in ys)), tmp_path / "net.onnx")
    code = "import sys; sys.modules['onnx.reference'] = None\n"
    code += "import tira_jax; tira_jax.load_onnx(sys.argv[1])"
    subprocess.run([sys.executable, "-c", code, tmp_path / "net.onnx"], check=True)
