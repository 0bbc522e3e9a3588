"""Stated scaling, held to the arithmetic that a model's author would write. The signals are synthetic."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper, numpy_helper

import smolk as api
from tinyml_smolk import SignalSpec, SmolkError
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.preparation import normalise, with_stated_scaling

RANDOM = np.random.default_rng(0)
RAW = (RANDOM.normal(size=(24, 16, 3)) * [1, 50, 900] + [0, 20, -3000]).astype(np.float32)  # channels last
PER_VALUE = RAW.mean(0)


@pytest.fixture
def model(tmp_path):
    weights = {"kernel": RANDOM.normal(size=(4, 3, 5)), "dense": RANDOM.normal(size=(48, 2))}
    nodes = [
        helper.make_node("Transpose", ["x"], ["rows"], perm=[0, 2, 1]),
        helper.make_node("Conv", ["rows", "kernel"], ["filtered"]),
        helper.make_node("Flatten", ["filtered"], ["flat"]),
        helper.make_node("MatMul", ["flat", "dense"], ["y"]),
    ]
    graph = helper.make_graph(
        nodes,
        "model",
        [helper.make_tensor_value_info("x", TensorProto.FLOAT, ("batch", 16, 3))],
        [helper.make_tensor_value_info("y", TensorProto.FLOAT, ("batch", 2))],
        [numpy_helper.from_array(value.astype(np.float32), name) for name, value in weights.items()],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), tmp_path / "m.onnx")
    np.save(tmp_path / "raw.npy", RAW)
    np.save(tmp_path / "mean.npy", PER_VALUE)
    return tmp_path / "m.onnx"


@pytest.mark.parametrize(
    ("flags", "scaled"),
    [
        (["--mean=-4,20,-3000", "--std=8,50,900"], (RAW - [-4, 20, -3000]) / [8, 50, 900]),
        (["--std", "1000"], RAW / 1000),
        (["--mean", "mean.npy", "--std=1,50,900"], (RAW - PER_VALUE) / [1, 50, 900]),
        (["--normalisation", "minmax"], (RAW - RAW.min(1, keepdims=True)) / np.ptp(RAW, axis=1, keepdims=True)),
    ],
    ids=["by channel", "one value", "by value", "minmax"],
)
def test_a_bundle_gives_what_the_authors_scaling_gives(smolk, model, monkeypatch, flags, scaled):
    monkeypatch.chdir(model.parent)
    options = ["--rate", 50, "--task", "regression", "--precision", "float32", "--calibrate", "raw.npy"]
    assert smolk("export", model, *options, *flags, "--out", "bundle").code == 0
    expected = onnxruntime.InferenceSession(model).run(None, {"x": scaled.astype(np.float32)})[0]
    recording = Recording(
        "raw", RAW.reshape(-1, 3).T.astype(float), 50, api.load_bundle("bundle").manifest.spec.channels
    )
    np.testing.assert_allclose(api.predict("bundle", recording).values, expected, atol=1e-3)
    assert smolk("bench", "bundle", "--data", "raw.npy", "--windows", 4, "--port", "virtual").code == 0


def test_a_plain_tensor_is_scaled_along_its_last_axis():
    fields = {"tensor_shape": (1, 2, 3), "normalisation": "fixed", "mean": (1, 2, 3), "std": (2,)}
    spec = SignalSpec("regression", 1, 6, ("row 1",), classes=("y",), **fields)
    np.testing.assert_allclose(normalise(np.full((1, 1, 6), 3), spec).ravel(), [1, 0.5, 0, 1, 0.5, 0])


def test_a_flat_window_becomes_zeros_under_minmax():
    assert not normalise(np.full((1, 1, 8), 512.0), SignalSpec("segmentation", 8, 8, normalisation="minmax")).any()


def test_stated_scaling_makes_version_3_and_another_normalisation_replaces_it():
    spec = SignalSpec("segmentation", 8, 8, **with_stated_scaling({"mean": "512"}))
    assert spec.to_dict()["version"] == 3
    assert SignalSpec.from_json(spec.to_json()) == spec
    assert with_stated_scaling({"normalisation": "minmax"}) == {"normalisation": "minmax", "mean": (), "std": ()}


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"mean": "1,2"}, "2 values"),
        ({"std": "0"}, "zero"),
        ({"mean": "one"}, "cannot be read"),
        ({"mean": "absent.npy"}, "cannot be read"),
        ({"std": "nan"}, "NaN"),
        ({"mean": "1", "normalisation": "zscore"}, "one or the other"),
    ],
)
def test_bad_constants_are_named(given, said):
    with pytest.raises(SmolkError, match=said):
        SignalSpec("segmentation", 8, 8, **with_stated_scaling(given))
