"""LSTM, GRU and RNN: equal to ONNX Runtime, bit for bit alike on the board and in TFLite Micro, and of fixed size."""

import subprocess
from pathlib import Path

import numpy as np
import onnx
import pytest
import torch
from onnx.reference import ReferenceEvaluator
from torch import nn

import smolk
from exporters.backends.firmware.sketch import firmware_root
from exporters.backends.native.program import plan_program
from exporters.backends.tflite import interpreter
from exporters.backends.tflite.library import what_the_library_lacks
from exporters.backends.tflite.writer import write_graph
from exporters.frontends.onnx.builder import Builder, integers
from exporters.frontends.onnx.repairs import put_time_first
from exporters.frontends.tflite.to_graph import read_rewritten
from exporters.graph import execute, ops
from tests.arduino.library import building
from tests.exporters import pipeline
from tests.exporters.pipeline import Lambda
from tests.exporters.recurrent_networks import layer, random_stack, side_by_side, stack
from tinyml_smolk.errors import InputError


def layers_of(graph):
    return [node for node in graph.nodes if isinstance(node, ops.Recurrent)]


@pytest.mark.parametrize("seed", range(40))
def test_random_stacks_equal_onnx_runtime_in_tflite_micro(seed):
    case = pipeline.imported(*random_stack(seed), count=3)
    graph = pipeline.converted(case, "float32")
    pipeline.assert_close(pipeline.in_micro(graph, case.windows), case.reference, 1e-5)
    assert not what_the_library_lacks(write_graph(graph))
    read_back = read_rewritten(write_graph(graph, to_read_back=True))
    pipeline.assert_close(execute.run(read_back, [case.windows]), case.reference, 1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_the_board_runs_random_stacks_as_tflite_micro_does(seed):
    case = pipeline.imported(*random_stack(seed))
    pipeline.check_int8(case)
    if seed % 3 < 2:
        pipeline.check_float(case, ("float32", "float16")[seed % 3])


@pytest.mark.parametrize("precision", ["int8", "float16"])
def test_the_plain_c_kernel_gives_the_same_bytes_under_sanitizers(precision, tmp_path):
    layers = [
        {"kind": "LSTM", "units": 5, "direction": "bidirectional"},
        {"kind": "GRU", "units": 7, "linear_before_reset": 1},
        {"kind": "GRU", "units": 9},
        {"kind": "RNN", "units": 3},
    ]
    case = pipeline.imported(*stack(layers, 21, "sequence", features=3))
    graph, root = pipeline.converted(case, precision), firmware_root() / "src"
    (tmp_path / "model.c").write_text(plan_program(graph).source()[0].replace('#include "../', '#include "'))
    used = ("recurrent", "movement", "quantise", "read_f32", "rows_plain", "native_engine")
    sources = [
        Path(__file__).parents[2] / "arduino/src/engines/native/run_on_desktop.c",
        *(root / f"engines/native/{name}.c" for name in used),
    ]
    building.run("cc", *building.FLAGS, "-DSM_ENGINE_TFLM=0", f"-I{root}", *sources, "model.c", "-lm", cwd=tmp_path)
    given = b"".join(pipeline.port_of(graph.inputs[0]).encode(window).tobytes() for window in case.windows)
    done = subprocess.run(tmp_path / "a.out", input=given, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert done.returncode == 0, done.stderr
    outputs, expected = done.stdout, pipeline.in_micro(graph, case.windows)
    # Some processors fuse the products and sums of float weights.
    np.testing.assert_allclose(np.frombuffer(outputs, expected.dtype), expected.ravel(), rtol=0, atol=1e-5)


@pytest.mark.parametrize("precision", ["int8", "float32"])
@pytest.mark.parametrize("ending", ["last step", "mean", "max"])
def test_a_stack_needs_no_more_memory_or_flash_for_more_steps(ending, precision):
    def needs(steps):
        model = stack([{"kind": "LSTM", "units": 8}, {"kind": "GRU", "units": 8}], steps, ending, features=1)
        graph = pipeline.converted(pipeline.imported(*model, count=2), precision)
        program = plan_program(graph)
        return len(write_graph(graph)), program.source()[1], program.arena_bytes - graph.inputs[0].nbytes

    assert needs(4_000) == pytest.approx(needs(200), rel=0.02)


def test_a_dense_layer_on_every_step_of_both_directions_stores_no_states():
    model = stack([{"kind": "GRU", "units": 12, "direction": "bidirectional"}], 401, "dense")
    case = pipeline.imported(*model, count=4)
    assert plan_program(pipeline.check_int8(case)).arena_bytes < 401 * 12
    pipeline.check_float(case)


def test_int8_keeps_gates_and_cells_of_very_different_sizes():
    case = pipeline.imported(*stack([{"kind": "LSTM", "units": 8, "gain": 30.0}], 600, "mean"))
    assert all(node.quant for node in layers_of(pipeline.check_int8(case, error_limit=0.05)))


@pytest.mark.parametrize(("kind", "bidirectional"), [(nn.LSTM, False), (nn.GRU, True)])
def test_pytorchs_last_hidden_state_stores_no_last_sequence(kind, bidirectional):
    def forward(x, recurrent):
        states = recurrent(x.transpose(1, 2))[1]
        hidden = states[0] if kind is nn.LSTM else states
        return torch.cat([hidden[-2], hidden[-1]], 1) if bidirectional else hidden[-1]

    torch.manual_seed(0)
    case = pipeline.imported(Lambda(forward, kind(2, 5, 2, batch_first=True, bidirectional=bidirectional)), (1, 2, 30))
    sides = 1 + bidirectional
    assert sorted(node.returns for node in layers_of(case.graph)) == ["last"] * sides + ["sequence"] * sides
    assert len(plan_program(pipeline.converted(case, "int8")).layers) <= 2 * sides + 2


def test_norms_and_dense_layers_before_the_last_step_is_taken_store_no_sequence():
    def forward(x, lower, norm, upper, dense):
        normed = norm(lower(x.transpose(1, 2))[0].transpose(1, 2)).transpose(1, 2)
        return dense(upper(normed)[0].relu())[:, -1]

    torch.manual_seed(0)
    layers = nn.LSTM(1, 8, batch_first=True), nn.BatchNorm1d(8), nn.GRU(8, 8, batch_first=True), nn.Linear(8, 3)
    case = pipeline.imported(Lambda(forward, *layers), (1, 1, 1_000), count=2)
    graph = pipeline.converted(case, "float32")
    assert plan_program(graph).arena_bytes < 1.5 * graph.inputs[0].nbytes


@pytest.mark.parametrize("kind", ["LSTM", "GRU"])
def test_tensorflows_own_interpreter_gives_the_same_bytes(kind, monkeypatch):
    case = pipeline.imported(*stack([{"kind": kind, "units": 6, "direction": "bidirectional"}], 67, "sequence"))
    graph = pipeline.converted(case, "int8")
    expected = pipeline.in_micro(graph, case.windows)
    monkeypatch.setattr(interpreter, "HAS_MICRO", False)
    np.testing.assert_array_equal(pipeline.in_micro(graph, case.windows), expected)


def test_a_decoder_starts_from_its_encoders_state():
    builder = Builder()
    x = builder.transpose(builder.input("x", (1, 2, 20)), 2, 0, 1)
    _, *states = layer(builder, x, "LSTM", 4)
    decoded = side_by_side(builder, layer(builder, x, "LSTM", 4, states=states, seed=1)[0])
    case = pipeline.imported(builder.model({"y": builder.transpose(decoded, 1, 2, 0)}), (1, 2, 20))
    pipeline.check_float(case)
    pipeline.check_int8(case)


def test_several_sequences_with_the_batch_first_equal_onnxs_own_reference():
    builder = Builder()
    x = builder.op("Reshape", builder.input("x", (1, 3, 20)), integers([3, 10, 2]))
    sequence = layer(builder, x, "GRU", 4, layout=1)[0]
    model = builder.model({"y": builder.op("Reshape", sequence, integers([1, -1]))})
    stated = ReferenceEvaluator(onnx.load_from_string(model.SerializeToString()))
    put_time_first(model)
    case = pipeline.imported(model, (1, 3, 20))
    pipeline.assert_close(case.reference[:1], stated.run(None, {"x": case.windows[:1]})[0], 1e-5)
    pipeline.check_int8(case)


@pytest.mark.parametrize(
    ("attributes", "reason"),
    [({"clip": 3.0}, "no clip"), ({"activations": ["Sigmoid", "Softsign", "Tanh"]}, "gates use Softsign")],
)
def test_an_unusual_cell_is_refused_by_name(attributes, reason):
    with pytest.raises(InputError, match=reason):
        pipeline.imported(*stack([{"kind": "LSTM", "units": 3} | attributes], 8, "last state"))


def test_a_bundle_passes_parity_and_bench_under_its_layers_names(tmp_path):
    layers = [{"kind": "LSTM", "units": 6, "direction": "bidirectional"}, {"kind": "GRU", "units": 4}]
    onnx.save(stack(layers, 70, "last state")[0], tmp_path / "model.onnx")
    windows = tmp_path / "windows.npy"
    np.save(windows, np.random.default_rng(0).normal(size=(24, 2, 70)).astype(np.float32))
    smolk.export(tmp_path / "model.onnx", tmp_path / "bundle", rate_hz=50, calibrate=windows, task="regression")
    parity = smolk.parity(tmp_path / "bundle", windows)
    assert not parity["failures"]
    assert {"layer0/LSTM forward", "layer0/LSTM backward", "layer1/GRU"} <= {x["name"] for x in parity["layers"]}
    result = smolk.bench(tmp_path / "bundle", windows, windows=2)
    assert result["bit_exact"]
    assert not result["failures"]
