"""`smolk inspect MODEL`, and an export that asks for all that it lacks at once."""

import json
import shlex

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper, numpy_helper

import smolk as api


def write(path, nodes, shape, outputs, weights):
    ports = [helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in outputs]
    given = helper.make_tensor_value_info("x", TensorProto.FLOAT, shape)
    constant = numpy_helper.from_array(np.random.default_rng(0).normal(size=weights).astype(np.float32), "w")
    graph = helper.make_graph(nodes, "toy", [given], ports, [constant])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), path)
    return path


@pytest.fixture
def open_model(tmp_path):
    """It takes any length, and has two outputs."""
    nodes = [
        helper.make_node("Conv", ["x", "w"], ["features"], pads=[2, 2]),
        helper.make_node("Sigmoid", ["features"], ["mask"]),
        helper.make_node("GlobalAveragePool", ["features"], ["level"]),
    ]
    return write(tmp_path / "my model.onnx", nodes, [1, 1, "time"], ["mask", "level"], (1, 1, 5))


def test_a_model_is_described_without_a_rate(open_model, smolk):
    result = api.inspect(open_model)
    assert [(port["name"], port["shape"]) for port in result["inputs"]] == [("x", [1, 1, None])]
    assert [port["name"] for port in result["outputs"]] == ["mask", "level"]
    assert result["operators"] == ["Conv", "Sigmoid", "GlobalAveragePool"]
    assert (result["size_bytes"], result["weights"], result["macs"]) == (open_model.stat().st_size, 5, None)
    assert [each["subject"] for each in result["assumptions"]] == [
        *("normalisation", "task", "time_axis", "channels", "sensor")
    ]
    assert smolk("inspect", open_model, "--json").json == result
    shown = smolk("inspect", open_model)
    assert shown.code == 0 and result["command"] in shown.out and "Sigmoid x1" in shown.out


def test_the_command_runs_once_it_is_filled_in(open_model, smolk, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("WINDOWS.npy", np.random.default_rng(0).normal(size=(16, 1, 64)))
    filled = {"NAME": "mask", "SAMPLES": "64"}
    words = [filled.get(word, word) for word in shlex.split(api.inspect(open_model, rate_hz=32)["command"])]
    assert smolk(*words[1:], "--precision", "float32").code == 0
    assert api.load_bundle("my model-bundle").manifest.spec.rate_hz == 32


def test_an_export_asks_for_all_its_flags_in_one_message(open_model, smolk, tmp_path):
    outcome = smolk("export", open_model, "--out", tmp_path / "b")
    assert outcome.code == 2 and "needs --output, --window, --rate and --calibrate." in outcome.err
    assert "Taking the task" not in outcome.err
    outcome = smolk("export", open_model, "--out", tmp_path / "b", "--precision", "float32", "--output", "mask")
    assert "needs --window and --rate." in outcome.err


def test_a_time_axis_is_asked_for_with_the_rest_and_is_no_assumption(smolk, tmp_path):
    nodes = [helper.make_node("Flatten", ["x"], ["row"]), helper.make_node("MatMul", ["row", "w"], ["y"])]
    model = write(tmp_path / "m.onnx", nodes, [1, 20, 24], ["y"], (480, 3))
    assert "needs --time-axis, --rate and --calibrate." in smolk("export", model, "--out", tmp_path / "b").err
    assert "time_axis" not in [each["subject"] for each in api.inspect(model)["assumptions"]]


def test_a_model_that_cannot_be_exported_is_still_described(smolk, tmp_path):
    model = write(tmp_path / "m.onnx", [helper.make_node("NonZero", ["x"], ["y"])], [1, 1, 64], ["y"], (1,))
    outcome = smolk("inspect", model, "--json")
    assert outcome.code == 2 and outcome.json["operators"] == ["NonZero"]
    assert "NonZero" in outcome.json["error"] and outcome.json["command"] is None


def test_a_recordings_options_are_refused_for_a_model(open_model, smolk):
    assert "describe a recording" in smolk("inspect", open_model, "--column", "ppg").err


def test_a_recording_that_resembles_a_model_file_is_still_a_recording(tmp_path):
    (tmp_path / "r.json").write_text(json.dumps({"class_name": "walk", "ppg": np.sin(np.arange(200) / 9).tolist()}))
    assert api.inspect(tmp_path / "r.json", rate_hz=50)["samples"] == 200
