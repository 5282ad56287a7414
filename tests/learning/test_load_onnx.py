"""Graphs in the manner of each exporter, against onnxruntime."""

import sys

import equinox as eqx
import jax
import numpy as np
import onnx
import onnxruntime
import pytest
from numpy.testing import assert_allclose
from onnx import helper, numpy_helper

import tira_jax as tira
from tests.compiles import nothing_compiled

onnxruntime.set_default_logger_severity(4)


class Graph:
    """`g.Relu(x)` adds a node. A tuple stands for random weights of that shape."""

    def __init__(self, opset, seed=0, **inputs):
        self.opset, self.inputs, self.nodes, self.constants = opset, inputs, [], []
        self.random = np.random.default_rng(seed)

    def __getattr__(self, operator):
        def add(*operands, count=1, **attributes):
            outputs = [f"{operator}_{len(self.nodes)}_{k}" for k in range(count)]
            inputs = list(map(self.name, operands))
            self.nodes.append(helper.make_node(operator, inputs, outputs, **attributes))
            return outputs if count > 1 else outputs[0]

        return add

    def name(self, value):
        if isinstance(value, str):
            return value
        value = np.array(self.random.normal(size=value) if isinstance(value, tuple) else value)
        value = value.astype(np.float32) if value.dtype == float else value
        self.constants.append(numpy_helper.from_array(value, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def model(self, *outputs, weights_as_inputs=False):
        def declare(name, shape=None, kind=onnx.TensorProto.FLOAT):
            return helper.make_tensor_value_info(name, kind, shape)

        inputs = [declare(*entry) for entry in self.inputs.items()]
        if weights_as_inputs:
            inputs += [declare(c.name, c.dims, c.data_type) for c in self.constants]
        graph = helper.make_graph(self.nodes, "g", inputs, map(declare, outputs), self.constants)
        return helper.make_model(
            graph, opset_imports=[helper.make_opsetid("", self.opset)], ir_version=8
        )


@pytest.fixture
def load(tmp_path):
    def load(model, **options):
        content = model if isinstance(model, bytes) else model.SerializeToString()
        (tmp_path / "net.onnx").write_bytes(content)
        return tira.load_onnx(tmp_path / "net.onnx", **options)

    return load


def assert_agrees(network, model):
    session = onnxruntime.InferenceSession(model.SerializeToString())
    shapes = {x.name: [k if type(k) is int else 1 for k in x.shape] for x in session.get_inputs()}
    cuts = np.cumsum([np.prod(shape) for shape in shapes.values()])
    points = np.random.default_rng(1).normal(0, 2, (20, cuts[-1])).astype(np.float32)
    expected = []
    for point in points:
        parts = zip(shapes.items(), np.split(point, cuts[:-1]), strict=True)
        outputs = session.run(None, {name: x.reshape(shape) for (name, shape), x in parts})
        expected.append(np.concatenate([y.ravel() for y in outputs]))
    found = jax.jit(jax.vmap(network))(points)
    assert found.dtype == np.float32 and network.out_size == len(expected[0])
    assert_allclose(found, expected, rtol=2e-4, atol=2e-5)


def pytorch(opset=20, seed=0):
    g = Graph(opset, seed, x=["batch", 3])
    hidden = g.Relu(g.Gemm("x", (5, 3), (5,), transB=1))
    return g.model(g.Tanh(g.Gemm(hidden, (2, 5), (2,), transB=1)))


def keras(opset):
    g = Graph(opset, x=[None, 3])
    hidden = g.Sigmoid(g.Add(g.MatMul(g.Cast("x", to=1), (3, 5)), (5,)))
    return g.model(g.Identity(g.Add((2,), g.MatMul(g.Dropout(hidden), (5, 2)))))


def matlab(opset):
    g = Graph(opset, x=[1, 1, 1, 4])
    first = g.Conv(g.Sub("x", (1, 1, 1, 4)), (6, 1, 1, 4), (6,), pads=[0] * 4, strides=[1, 1])
    second = g.Conv(g.LeakyRelu(first, alpha=0.1), (2, 6, 1, 1), (2,), kernel_shape=[1, 1])
    return g.model(g.Flatten(second), weights_as_inputs=True)


@pytest.mark.parametrize("opset", [7, 21])
@pytest.mark.parametrize("exporter", [pytorch, keras, matlab])
def test_exporters(load, exporter, opset):
    network = load(exporter(opset))
    assert_agrees(network, exporter(opset))
    graph = jax.make_jaxpr(network)(np.zeros(network.in_size))
    used = {equation.primitive.name for equation in graph.eqns}
    assert used <= {"dot_general", "add", "sub", "mul", "max", "tanh", "logistic"}
    assert len(jax.tree.leaves(network)) == 4


def test_opset_6_with_an_image_given_to_gemm(load):
    """Matlab wrote such files. onnxruntime refuses them, so NumPy is the reference."""
    mean, weight, bias = np.arange(4.0), np.arange(8.0).reshape(2, 4), np.array([1.0, -1])
    g = Graph(6, x=[1, 1, 4, 1])
    centred = g.Sub("x", mean, broadcast=1, axis=2)
    network = load(g.model(g.Gemm(centred, weight, bias, broadcast=1, transB=1)))
    x = np.array([3, 1, 4, 1.5])
    assert_allclose(jax.jit(lambda x: network(x))(x), weight @ (x - mean) + bias)


def test_elementwise_operators(load):
    g = Graph(20, x=[1, 4])
    names = """Abs Atan Cos Elu Erf Exp Gelu HardSigmoid HardSwish LeakyRelu LogSoftmax Mish Neg
    Selu Sign Sin Softmax Softplus Softsign""".split()
    ys = [getattr(g, name)("x") for name in names]
    positive, small = g.Add(g.Abs("x"), 0.5), g.Tanh("x")
    ys += [g.Log(positive), g.Sqrt(positive), g.Reciprocal(positive), g.Tan(small)]
    ys += [g.Pow("x", 3.0), g.Pow(positive, 0.3), g.Pow(2.0, "x"), g.Div((4,), positive)]
    ys += [g.Sub(1.0, "x"), g.Mul("x", small), g.Mul("x", (2, 1)), g.PRelu("x", (4,))]
    ys += [g.LeakyRelu("x", alpha=2.0), g.LeakyRelu("x", alpha=-0.5), g.Elu("x", alpha=0.3)]
    ys += [g.Clip("x", -1.0, 0.5), g.Clip("x", "", 0.5), g.Gelu("x", approximate="tanh")]
    ys += [getattr(g, name)((4,), 0.2, "x", small) for name in ("Min", "Max", "Sum", "Mean")]
    ys += [g.Where(g.Greater("x", 0.3), 1.0, -1.0), g.Where(g.LessOrEqual("x", small), "x", 0.0)]
    ys += [g.LayerNormalization("x", (4,), (4,)), g.CastLike("x", 1.0)]
    assert_agrees(load(g.model(*ys)), g.model(*ys))


@pytest.mark.parametrize("opset", [9, 11, 18])
def test_operators_on_shapes(load, opset):
    g = Graph(opset, x=["batch", 2, 3], goal=[2])

    def with_axes(operator, x, axes, since=13, **options):
        add = getattr(g, operator)
        return add(x, axes, **options) if opset >= since else add(x, axes=axes, **options)

    batch = with_axes("Unsqueeze", g.Gather(g.Shape("x"), 0), [0])
    minus_one = g.Constant(value=numpy_helper.from_array(np.array([-1])))
    flat = g.Reshape("x", g.Concat(batch, minus_one, axis=0))
    left, right = g.Split(flat, axis=1, count=2, **({"num_outputs": 2} if opset >= 18 else {}))
    wide = with_axes("Unsqueeze", "x", [4, 0])
    ys = [
        g.Concat(right, (1, 2), left, axis=1),
        g.Transpose("x", perm=[2, 0, 1]),
        g.Transpose(wide),
        g.Gather("x", [2, 0], axis=2),
        g.Gather("goal", 1),
        g.Transpose(with_axes("Squeeze", wide, [4, 0])),
        g.Slice("x", [-1], [0], [2], [-1]) if opset > 9 else g.Slice(flat, starts=[0], ends=[1]),
        g.Add(g.Reshape("goal", [2, 1]), "x"),
        g.Transpose(g.Flatten("x", axis=-1 if opset > 9 else 2)),
        g.Tile("goal", [2]),
        g.Expand("goal", [2, 2]),
        with_axes("ReduceSum", "x", [1]),
        with_axes("ReduceMean", "x", [2, 0], since=18, keepdims=0),
        g.ReduceSum("goal", keepdims=0),
        g.BatchNormalization("x", (2,), (2,), (2,), [0.5, 2.0]),
        g.Clip("x", min=-1.0) if opset < 11 else g.Clip("x", -1.0),
        g.Softmax(flat),
    ]
    assert_agrees(load(g.model(*ys)), g.model(*ys))


def test_linear_operators(load):
    g = Graph(17, x=[1, 2, 3, 2], v=[3], m=[2, 3])
    unbiased = g.MatMul("v", (3, 3))
    ys = [g.MatMul("x", (2, 4)), g.MatMul((4, 3), "x"), g.MatMul("x", (2,)), g.MatMul((3,), "x")]
    ys += [g.MatMul((2, 3), "v"), g.MatMul("v", (3,)), g.MatMul("m", (1, 3, 2))]
    ys += [g.Add(unbiased, (3,)), g.Add(unbiased, (2, 3)), unbiased, g.Add(unbiased, "v")]
    ys += [g.Gemm("m", (2, 4), (4,), transA=1, alpha=0.3, beta=-2.0), g.Gemm((4, 2), "m")]
    ys += [g.Gemm("m", g.Transpose((3, 3)), "m", beta=0.5), g.Gemm((4, 3), "m", transB=1)]
    ys += [g.Conv("x", (3, 2, 2, 2), (3,), strides=[2, 1], pads=[1, 0, 0, 1])]
    ys += [g.Conv("x", (4, 1, 2, 1), group=2), g.Conv("x", (1, 2, 3, 2), auto_pad="SAME_UPPER")]
    assert_agrees(load(g.model(*ys)), g.model(*ys))


def test_weights_train_and_limits_stay(load):
    g = Graph(13, x=[1, 3])
    network = load(g.model(g.Clip(g.Gemm(g.Div("x", 2.0), np.ones((3, 1)), [0.0]), -9.0, 9.0)))
    slopes = eqx.filter_jit(eqx.filter_grad(lambda net: net(np.array([1.0, 2, 3]))[0]))(network)
    weight, bias = jax.tree.leaves(slopes)
    assert weight.tolist() == [[0.5, 1, 1.5]] and bias.tolist() == [1]


def test_other_weights_compile_nothing_and_are_enclosed(load):
    box = tira.Interval([-1, 0, 1], [0, 0.5, 1.2])
    first = tira.enclose(load(pytorch(seed=1)))(box)
    with nothing_compiled():
        network = load(pytorch(seed=2))
        second = tira.enclose(network)(box)
    points = np.random.default_rng(0).uniform(box.lower, box.upper, (100, 3))
    values = np.asarray(jax.jit(jax.vmap(network))(points))
    assert (second.lower <= values).all() and (values <= second.upper).all()
    assert not np.allclose(first.lower, second.lower)


def test_external_data(tmp_path):
    path = tmp_path / "net.onnx"
    onnx.save(pytorch(), path, save_as_external_data=True, location="net.data", size_threshold=0)
    assert_agrees(tira.load_onnx(str(path)), pytorch())
    data = tmp_path / "net.data"
    for damage in (lambda: data.write_bytes(data.read_bytes()[:-4]), data.unlink):
        damage()
        with pytest.raises(ValueError, match="another file|is damaged"):
            tira.load_onnx(path)


def test_functions_that_the_file_defines(load):
    body = [helper.make_node("Tanh", ["a"], ["b"]), helper.make_node("Mul", ["a", "b"], ["c"])]
    g = Graph(18, x=[3])
    model = g.model(g.Gate("x", domain="mine"))
    model.functions.append(
        helper.make_function("mine", "Gate", ["a"], ["c"], body, model.opset_import)
    )
    model.opset_import.append(helper.make_opsetid("mine", 1))
    assert_agrees(load(model), model)


def test_unsupported_operators_are_named_and_can_be_left_out(load):
    g = Graph(13, x=[1, 3])
    scores = g.MatMul("x", (3, 2))
    noise = g.RandomNormal(shape=[1])
    model = g.model(g.Add(g.Hardmax(scores), noise), g.Relu("x", domain="com.mathworks"))
    with pytest.raises(tira.UnsupportedOperationError, match="RandomN.*Hardmax.*mathworks.Relu"):
        load(model)
    assert load(model, outputs=scores).out_size == 2
    with pytest.raises(ValueError, match="No node gives 'action'"):
        load(model, outputs=["action"])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda g: g.Cast("x", to=7), NotImplementedError, "Cast.*floating"),
        (lambda g: g.MatMul("x", "x"), NotImplementedError, "MatMul.*one of its factors"),
        (lambda g: g.Softmax("x"), NotImplementedError, "Softmax.*a part"),
        (lambda g: g.Dropout("x", 0.5, True), NotImplementedError, "training mode"),
        (lambda g: g.Cast(g.Less("x", 0.0), to=1), NotImplementedError, "only Where"),
        (lambda g: g.MatMul("x", (3, 2)), ValueError, r"\(2, 2\) and \(3, 2\)"),
        (lambda g: g.MatMul("x", [1, np.nan]), ValueError, "NaN"),
        (lambda g: g.Gemm("x", (2, 2), tranzB=1), ValueError, "tranzB"),
        (lambda g: g.Relu("y"), ValueError, "needs 'y'"),
    ],
)
def test_nodes_that_cannot_be_read(load, make, error, message):
    g = Graph(13, x=[2, 2])
    with pytest.raises(error, match=message):
        load(g.model(make(g)))


def test_files_that_cannot_be_read(load, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent.onnx"):
        tira.load_onnx(tmp_path / "absent.onnx")
    for content, message in [
        (b"", "empty"),
        (b"<html>", "not an ONNX"),
        (b"PK\x03\x04", "Export the network"),
        (b"version https://git-lfs.github.com", "git lfs pull"),
        (pytorch(opset=999), "opset 999"),
    ]:
        with pytest.raises(ValueError, match=f"net.onnx.*{message}"):
            load(content)
    whole = pytorch().SerializeToString()
    for length in range(1, len(whole)):
        with pytest.raises(ValueError, match="truncated"):
            load(whole[:length])


@pytest.mark.slow
@pytest.mark.parametrize("bit", [1, 8, 128])
def test_a_flipped_bit_gives_a_clear_error_or_a_working_network(load, bit):
    whole, refused = matlab(8).SerializeToString(), 0
    for place in range(len(whole)):
        try:
            network = load(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
        except (ValueError, tira.UnsupportedOperationError) as error:
            assert str(error).startswith("Cannot load")
            refused += 1
        else:
            assert jax.eval_shape(network, np.zeros(network.in_size)).shape == (network.out_size,)
    assert refused > len(whole) / 3


def test_bad_calls(load, monkeypatch):
    network = load(pytorch())
    with pytest.raises(ValueError, match=r"3 entries, for 'x' of shape \(1, 3\).*vmap"):
        network(np.zeros((2, 3)))
    with pytest.raises(TypeError, match="enclose"):
        network(tira.Interval([0, 0, 0], 1))
    monkeypatch.setitem(sys.modules, "onnx", None)
    with pytest.raises(ImportError, match="pip install onnx"):
        load(b"")
