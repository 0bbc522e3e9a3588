"""What ONNX files come with besides their layers: other outputs, labels, other number types, and their own scales."""

import numpy as np
import onnx
import pytest
import torch
from onnx import TensorProto, helper, numpy_helper
from onnxruntime import quantization
from torch import nn

import smolk
from exporters.frontends.onnx.editing import refill
from exporters.frontends.source import open_source
from exporters.frontends.tflite.schema import operator_names, unpack
from exporters.graph import execute, ops
from exporters.pipeline import with_stated_scales
from tests.exporters.frontends.adapting.test_layouts import classifier, saved
from tests.exporters.pipeline import Lambda, assert_close, in_micro, port_of, to_onnx
from tinyml_smolk.errors import InputError
from tinyml_smolk.models.onnx_model import open_session, run_session

SHAPE = (1, 1, 68)
WINDOWS = np.random.default_rng(0).normal(size=(16, *SHAPE[1:])).astype(np.float32)
VALUES = {"rate_hz": 50, "task": "regression"}


def assert_computes(source, module, tolerance=1e-4):
    assert_close(execute.run(source.graph, [WINDOWS]), module(torch.tensor(WINDOWS)).detach().numpy(), tolerance)


def test_one_of_several_outputs_is_asked_for_and_the_other_branch_is_dropped(tmp_path):
    body = classifier(1)
    module = Lambda(lambda x, body: (body(x), x.sort()[0], body(x) * 2), body)
    path = saved(tmp_path, module, SHAPE, output_names=["scores", "sorted", "doubled"])
    with pytest.raises(InputError, match=r"3 outputs: scores, sorted, doubled. .* --output scores"):
        open_source(path, VALUES)
    with pytest.raises(InputError, match="one of: scores, sorted, doubled"):
        open_source(path, VALUES | {"output": "score"})
    assert_computes(open_source(path, VALUES | {"output": "scores"}), body)
    joined = open_source(path, VALUES | {"output": "doubled,scores"})
    assert_computes(joined, lambda x: torch.cat([body(x) * 2, body(x)], 1))


@pytest.mark.parametrize("end", [lambda y: y.argmax(1), lambda y: (torch.tensor([7, 8, 9])[y.argmax(1)], y)])
def test_a_final_label_gives_way_to_its_scores(end, tmp_path):
    body = classifier(1)
    source = open_source(saved(tmp_path, Lambda(lambda x, body: end(body(x)), body), SHAPE), {"rate_hz": 50})
    assert source.spec.task == "classification" and not source.task_guessed
    assert_computes(source, body)


def test_a_recurrent_state_at_both_ends_starts_from_zero(tmp_path):
    class Stateful(nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm = nn.LSTM(1, 3, batch_first=True)

        def forward(self, x, hidden, cell):
            history, state = self.lstm(x.transpose(1, 2), (hidden, cell))
            return history[:, -1], *state

    module, state = Stateful().eval(), torch.zeros(1, 1, 3)
    torch.onnx.export(module, (torch.zeros(SHAPE), state, state.clone()), path := tmp_path / "m.onnx", dynamo=False)
    assert_computes(open_source(path, VALUES), lambda x: module.lstm(x.transpose(1, 2))[0][:, -1])


@pytest.mark.parametrize("dtype", [np.float64, np.float16])
def test_other_floats_become_float32(dtype, tmp_path):
    model = to_onnx(body := classifier(1).eval(), SHAPE)
    for tensor in model.graph.initializer:
        tensor.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(tensor).astype(dtype), tensor.name))
    for port in (*model.graph.input, *model.graph.output):
        port.type.tensor_type.elem_type = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    onnx.save(model, path := tmp_path / "m.onnx")
    assert_computes(open_source(path, VALUES), body, 2e-3)


def test_an_old_file_with_unsorted_nodes_and_weights_among_its_inputs_opens(tmp_path):
    model = to_onnx(body := classifier(1).eval(), SHAPE, opset=8, keep_initializers_as_inputs=True)
    model.ir_version = 3
    refill(model.graph.node, reversed(model.graph.node))
    onnx.save(model, path := tmp_path / "m.onnx")
    assert_computes(open_source(path, VALUES), body)


def test_a_slice_whose_bounds_are_single_numbers_opens(tmp_path):
    bounds = [numpy_helper.from_array(np.array(value), name) for name, value in (("a", 2), ("b", 9), ("axis", 2))]
    nodes = [helper.make_node("Slice", ["x", "a", "b", "axis"], ["part"]), helper.make_node("Relu", ["part"], ["y"])]
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, SHAPE)] for name in "xy"]
    model = helper.make_model(helper.make_graph(nodes, "g", *ends, bounds), opset_imports=[helper.make_opsetid("", 13)])
    onnx.save(model, path := tmp_path / "m.onnx")
    assert_computes(open_source(path, VALUES), lambda x: x[:, 0, 2:9].relu())


def test_a_refusal_names_each_operator_once_with_a_count(tmp_path):
    nodes = [helper.make_node("Round" if i else "Floor", [f"x{i}"], [f"x{i + 1}"], f"layer{i}") for i in range(40)]
    ends = [[helper.make_tensor_value_info(name, TensorProto.FLOAT, SHAPE)] for name in ("x0", "x40")]
    model = helper.make_model(helper.make_graph(nodes, "g", *ends), opset_imports=[helper.make_opsetid("", 13)])
    onnx.save(model, path := tmp_path / "m.onnx")
    with pytest.raises(InputError) as refusal:
        open_source(path, VALUES)
    assert "Round (39, first at layer1)" in refusal.value.cause and "Floor (1, at layer0)" in refusal.value.cause
    assert len(refusal.value.cause) < 200


def quantised(tmp_path, module, **options):
    class Reader(quantization.CalibrationDataReader):
        windows = iter(WINDOWS)

        def get_next(self):
            return next(({"x": window[None]} for window in self.windows), None)

    plain = saved(tmp_path, module, SHAPE, input_names=["x"])
    quantization.quantize_static(plain, path := tmp_path / "quantised.onnx", Reader(), **options)
    return path


def residual():
    torch.manual_seed(0)
    block = Lambda(lambda x, conv: torch.relu(x + conv(x)), nn.Conv1d(4, 4, 3, padding=1))
    return nn.Sequential(nn.Conv1d(1, 4, 5), nn.ReLU(), nn.MaxPool1d(2), block, nn.Flatten(), nn.Linear(128, 8))


@pytest.mark.parametrize(
    "options",
    [
        {"per_channel": True},
        {"activation_type": quantization.QuantType.QUInt8, "reduce_range": True},
        {"quant_format": quantization.QuantFormat.QOperator, "activation_type": quantization.QuantType.QUInt8},
    ],
)
def test_a_quantised_file_keeps_its_scales_and_so_its_levels(options, tmp_path):
    path = quantised(tmp_path, module := residual(), **{"reduce_range": True} | options)
    graph = with_stated_scales(open_source(path, VALUES, keep_scales=True)).quantised
    stated = {
        float(x) for t in onnx.load(path).graph.initializer if "scale" in t.name for x in numpy_helper.to_array(t).flat
    }
    convs = [node for node in graph.nodes if isinstance(node, ops.Conv)]
    assert {node.scale for node in graph.nodes} | {float(x) for conv in convs for x in conv.weight_scales} <= stated
    session = open_session(onnx.load(path))
    expected = np.concatenate([run_session(session, [window]) for window in WINDOWS])
    steps = np.abs(port_of(graph.output).decode(in_micro(graph, WINDOWS)) - expected) / graph.output.scale
    assert steps.max() < 2.01 and steps.mean() < 0.3
    assert_computes(open_source(path, VALUES), module, 0.03)


def test_ranges_that_cut_the_activations_stay_in_float(tmp_path):
    path, windows = quantised(tmp_path, module := residual(), reduce_range=True), WINDOWS[:8]
    model = onnx.load(path)
    first_relu = [node for node in model.graph.node if node.op_type == "QuantizeLinear"][1]
    (scale,) = (tensor for tensor in model.graph.initializer if tensor.name == first_relu.input[1])
    scale.CopyFrom(numpy_helper.from_array(numpy_helper.to_array(scale) / np.float32(8), scale.name))
    onnx.save(model, path)
    expected = np.concatenate([run_session(open_session(model), [window]) for window in windows])
    assert np.abs(module(torch.tensor(windows)).detach().numpy() - expected).max() > 0.1
    session = open_session(open_source(path, VALUES).onnx)
    np.testing.assert_allclose(
        np.concatenate([run_session(session, [window]) for window in windows]), expected, atol=0.02
    )


def test_a_partly_quantised_file_asks_for_calibration_and_then_exports(tmp_path):
    path = quantised(tmp_path, residual(), op_types_to_quantize=["Gemm"])
    with pytest.raises(InputError, match=r"scales cannot be kept.*Give --calibrate"):
        smolk.export(path, tmp_path / "b", **VALUES)
    bundle = smolk.export(path, tmp_path / "b", calibrate=WINDOWS, fallback=False, **VALUES)
    assert "CONV_2D" in operator_names(unpack(bundle.tflite_path.read_bytes()))
    assert bundle.manifest.output.dtype == "int8" and not bundle.manifest.details.get("own_scales")
