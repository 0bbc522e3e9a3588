"""`smolk export` and `smolk parity` as users run them."""

import json
import shutil

import numpy as np
import onnx
import pytest
import torch
from torch import nn

from device_bench.bench import bench
from exporters import check_parity, export_model, load_bundle
from exporters.backends.tflite import interpreter
from exporters.bundle import FORMAT_VERSION
from exporters.checks.parity import micro_outputs
from exporters.frontends.tflite.schema import operator_names, unpack
from tests.exporters.pipeline import Lambda, to_onnx
from tinyml_smolk.errors import CheckError, InputError, SmolkWarning
from tinyml_smolk.signal.preparation import model_inputs
from tinyml_smolk.spec import SignalSpec

MASKS = SignalSpec("segmentation", 50, 64)


def noise(*shape):
    return np.random.default_rng(1).normal(size=shape).astype(np.float32)


def segmenter():
    return nn.Sequential(nn.Conv1d(1, 4, 5, padding=2), nn.ReLU(), nn.Conv1d(4, 1, 3, padding=1), nn.Sigmoid())


def operators_of(bundle):
    return operator_names(unpack(bundle.tflite_path.read_bytes()))


def outputs_of(bundle, windows):
    runner = interpreter.MicroRunner(bundle.tflite_path.read_bytes())
    return micro_outputs(runner, bundle.manifest, model_inputs(windows, bundle.manifest.spec))


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def data(tmp_path):
    np.save(tmp_path / "windows.npy", noise(20, 64))
    return tmp_path / "windows.npy"


@pytest.fixture
def onnx_file(tmp_path):
    dynamic = {"input_names": ["x"], "dynamic_axes": {"x": {0: "batch", 2: "time"}}}
    path = tmp_path / "mine.onnx"
    onnx.save(
        to_onnx(segmenter(), (1, 1, 64), **dynamic), path, save_as_external_data=True, size_threshold=0, location="w"
    )
    return path


@pytest.fixture(scope="module")
def small_bundle(tmp_path_factory):
    torch.manual_seed(0)
    return export_model(segmenter(), tmp_path_factory.mktemp("small"), calibrate=noise(20, 64), spec=MASKS)


def test_an_onnx_file_with_dynamic_axes_and_external_weights(smolk, onnx_file, data, tmp_path):
    flags = ("--rate", 50, "--window", 64, "--task", "segmentation", "--filter", 0.5, 8, "--calibrate", data)
    result = smolk("export", onnx_file, "--out", tmp_path / "out", *flags, "--json").json
    assert result["fits"] == {"tflm": True, "native": True}
    assert result["operators"] == ["CONV_2D", "LOGISTIC", "RESHAPE"]
    assert result["model_bytes"] == (tmp_path / "out/model.tflite").stat().st_size
    (tmp_path / "w").unlink()
    spec = load_bundle(tmp_path / "out").manifest.spec
    assert spec == SignalSpec("segmentation", 50, 64, ("presumed PPG",), band_hz=(0.5, 8), classes=("marked",))
    checked = smolk("parity", tmp_path / "out", "--data", data, "--json")
    assert (checked.code, checked.json["pytorch_error"]) == (0, None)
    assert checked.json["max_abs_error"] < 0.01
    assert smolk("parity", tmp_path / "out", "--data", data, "--tolerance", 1e-6).code == 1


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (("--rate", 50), "Give --window"),
        (("--window", 64), "Give --rate"),
        (("--rate", 50, "--window", 64), "Give --calibrate"),
        (("--rate", 50, "--window", 10**6), "2 to 65535 samples"),
        (("--rate", 50, "--window", 64, "--filter", 1, 40), "half the rate"),
        (("--rate", 50, "--window", 64, "--channels", "a,b"), "2 channels are named"),
        (("--rate", 50, "--window", 64, "--task", "classification", "--classes", "a,b"), "2 classes are named"),
    ],
)
def test_what_is_missing_is_asked_for(smolk, onnx_file, tmp_path, flags, said):
    outcome = smolk("export", onnx_file, "--out", tmp_path / "out", *flags)
    assert outcome.code == 2
    assert said in outcome.err.splitlines()[-1]
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("windows", "said"),
    [
        (np.ones((20, 64)), "is flat"),
        (noise(2, 64), "too small: it has 2 windows"),
        (noise(20, 63), r"shaped \(20, 63\)"),
        (noise(20, 64, 2), r"Give \(windows, 1, 64\)"),
        (noise(20, 64) * np.nan, "NaN"),
    ],
)
def test_unusable_calibration_data_is_named(tmp_path, windows, said):
    with pytest.raises(InputError, match=said):
        export_model(segmenter(), tmp_path / "out", calibrate=windows, spec=MASKS)


def test_a_far_longer_axis_is_time_though_no_layer_slides_along_it(tmp_path):
    onnx.save(to_onnx(nn.Sequential(nn.Linear(3, 1), nn.Flatten()), (1, 200, 3)), tmp_path / "m.onnx")
    spec = export_model(tmp_path / "m.onnx", tmp_path / "out", "float32", rate_hz=50, task="signal").manifest.spec
    assert (spec.window, len(spec.channels), spec.interleave) == (200, 3, 3)


def test_a_causal_dilated_stack_needs_no_other_operators(tmp_path):
    layers = [layer for _ in range(3) for layer in (nn.ConstantPad1d((2, 0), 0.0), nn.Conv1d(4, 4, 2, dilation=2))]
    module = nn.Sequential(nn.Conv1d(1, 4, 1), *layers, nn.Conv1d(4, 1, 1), nn.Sigmoid())
    bundle = export_model(module, tmp_path, "float32", spec=MASKS)
    assert set(operators_of(bundle)) == {"CONV_2D", "PAD", "LOGISTIC", "RESHAPE"}
    assert bundle.manifest.details["max_abs_error"] < 1e-6


@pytest.mark.parametrize("precision", ["int8", "float32"])
def test_as_many_channels_as_samples(tmp_path, precision):
    module = nn.Sequential(nn.Conv1d(16, 16, 3, padding=1), nn.Sigmoid())
    windows = noise(32, 16, 16) * np.linspace(0.2, 2, 16, dtype=np.float32)
    signal = {"rate_hz": 50, "window": 16, "channels": tuple("abcdefghijklmnop"), "normalisation": "none"}
    bundle = export_model(module, tmp_path, precision, calibrate=windows, task="multilabel", **signal)
    expected = module(torch.tensor(windows)).detach().numpy().reshape(32, -1)
    np.testing.assert_allclose(outputs_of(bundle, windows), expected, atol=0.03 if precision == "int8" else 1e-6)


def unequal_branches(after):
    loud, quiet, head = nn.Conv1d(1, 2, 3, padding=1), nn.Conv1d(1, 2, 3, padding=1), nn.Conv1d(4, 1, 1)
    with torch.no_grad():
        quiet.weight /= 100
        quiet.bias /= 100
        head.weight[:] = torch.tensor([0.1, -0.1, 200, -200]).reshape(1, 4, 1)
    return Lambda(lambda x, a, b, head: torch.sigmoid(head(after(torch.cat([a(x), b(x)], 1)))), loud, quiet, head)


def test_branches_that_differ_100_fold_stay_accurate(tmp_path, data):
    bundle = export_model(unequal_branches(torch.relu), tmp_path / "out", calibrate=data, spec=MASKS)
    assert check_parity(bundle, data)["max_abs_error"] < 0.03


def test_branches_that_cannot_be_equalised_fall_back_to_float(tmp_path, data):
    bundle = export_model(unequal_branches(lambda x: x + x.flip(-1)), tmp_path / "out", calibrate=data, spec=MASKS)
    assert bundle.manifest.details["mended"]["after"]["drift"] < 0.1
    assert check_parity(bundle, data)["failures"] == []


def test_parity_names_the_layer_whose_error_stays_large(smolk, tmp_path, data, monkeypatch):
    monkeypatch.setattr("exporters.checks.fallback._trials", lambda *_: ())
    with pytest.warns(SmolkWarning, match="error is large even on the calibration data"):
        export_model(unequal_branches(lambda x: x + x.flip(-1)), tmp_path / "out", calibrate=data, spec=MASKS)
    outcome = smolk("parity", tmp_path / "out", "--data", data, "--json")
    assert outcome.code == 1
    assert outcome.json["drifting_layer"] == "/layers.1/Conv"
    assert "The first layer with a large error is /layers.1/Conv" in outcome.err
    assert "--precision int16" in outcome.err


def test_logits_are_thresholded_at_zero_on_the_board_too(tmp_path, data):
    torch.manual_seed(0)
    module = nn.Conv1d(1, 1, 5, padding=2)
    with pytest.warns(SmolkWarning, match="logits"):
        bundle = export_model(module, tmp_path / "out", calibrate=data, rate_hz=50, window=64)
    assert bundle.manifest.spec.returns == "logits"
    assert bench(bundle, data, port="virtual", windows=3)["failures"] == []


def test_a_branch_on_the_signal_is_caught(tmp_path):
    module = Lambda(lambda x, conv: torch.sigmoid(conv(x) if x[0, 0, 0] > 0 else -conv(x)), nn.Conv1d(1, 1, 1))
    with pytest.raises(CheckError, match="differs from PyTorch on the original"):
        export_model(module, tmp_path, "float32", calibrate=noise(20, 64), spec=MASKS)


def test_the_callers_module_is_left_in_training_mode(tmp_path):
    module = nn.Sequential(nn.BatchNorm1d(1), nn.Sigmoid())
    export_model(module, tmp_path, "float32", spec=MASKS)
    assert module.training
    assert module[0].num_batches_tracked == 0


def test_names_stay_text(tmp_path, data):
    hostile = '*/ #error "x" <script>@0\\\n'
    model = to_onnx(nn.Sequential(nn.Conv1d(1, 2, 64), nn.Flatten(), nn.Softmax(1)), (1, 1, 64))
    for number, node in enumerate(model.graph.node):
        node.name = f"{hostile}{number}"
    onnx.save(model, tmp_path / 'a "b" %s.onnx')
    bundle = export_model(
        tmp_path / 'a "b" %s.onnx', tmp_path / "out", calibrate=data, rate_hz=50, classes=(hostile, "b")
    )
    assert bench(bundle, data, port="virtual", windows=2, report=tmp_path / "r.html")["bit_exact"]
    assert "<script>" not in (tmp_path / "r.html").read_text()


def test_a_failed_export_leaves_the_earlier_bundle(small_bundle, tmp_path):
    out = shutil.copytree(small_bundle.path, tmp_path / "out")
    before = contents(tmp_path)
    with pytest.raises(CheckError, match=r"No tiling meets 0\.5 KB"):
        export_model(segmenter(), out, "float32", spec=MASKS, ram_kb=0.5)
    assert contents(tmp_path) == before


def test_a_new_export_keeps_the_users_files_and_drops_stale_ones(small_bundle, tmp_path):
    out = shutil.copytree(small_bundle.path, tmp_path / "out")
    (out / "notes.txt").write_text("mine")
    (out / "model.safetensors").write_text("an earlier model")
    assert load_bundle(export_model(segmenter(), out, "float32", spec=MASKS).path).manifest.precision == "float32"
    assert (out / "notes.txt").read_text() == "mine"
    assert not (out / "model.safetensors").exists()


def test_another_folder_is_never_replaced(smolk, tmp_path):
    (tmp_path / "manifest.json").write_text('{"name": "my web app"}')
    outcome = smolk("export", "ppg-small", "--out", tmp_path)
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert [path.name for path in tmp_path.iterdir()] == ["manifest.json"]


@pytest.mark.parametrize("name", ["manifest.json", "model.onnx", "model.tflite", "rewritten.tflite"])
@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_truncated_bundle_gets_one_line(smolk, small_bundle, tmp_path, name, keep):
    path = shutil.copytree(small_bundle.path, tmp_path / "out") / name
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    outcome = smolk("parity", path.parent, "--data", "synthetic")
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert "is damaged" in outcome.err


def test_a_newer_bundle_asks_for_an_upgrade(smolk, small_bundle, tmp_path):
    path = shutil.copytree(small_bundle.path, tmp_path / "out") / "manifest.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": FORMAT_VERSION + 1}))
    outcome = smolk("bench", path.parent, "--data", "synthetic")
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert "Upgrade" in outcome.err


@pytest.mark.parametrize("damage", ["empty", "half", "text", "no weights", "huge"])
def test_a_damaged_onnx_file_gets_one_line(smolk, onnx_file, tmp_path, damage):
    whole = onnx_file.read_bytes()
    onnx_file.write_bytes({"empty": b"", "half": whole[: len(whole) // 2], "text": b"<html>"}.get(damage, whole))
    if damage == "no weights":
        (tmp_path / "w").unlink()
    if damage == "huge":
        with (tmp_path / "w").open("r+b") as weights:
            weights.truncate(2**30)
    outcome = smolk("export", onnx_file, "--out", tmp_path / "out", "--rate", 50, "--window", 64)
    assert (outcome.code, len(outcome.err.splitlines())) == (2, 1)
    assert ("over the limit" if damage == "huge" else "not a whole ONNX model") in outcome.err


def test_the_numpy_reference_stands_in_where_the_wheel_is_missing(small_bundle, tmp_path, monkeypatch):
    expected = outputs_of(small_bundle, noise(4, 1, 64))
    monkeypatch.setattr(interpreter, "HAS_MICRO", False)
    bundle = export_model(small_bundle.onnx_path, tmp_path, calibrate=noise(20, 64))
    np.testing.assert_array_equal(outputs_of(bundle, noise(4, 1, 64)), expected)
    assert check_parity(bundle, "synthetic", windows=4)["drifting_layer"] is None


@pytest.mark.parametrize(
    ("build", "window", "said"),
    [
        (lambda: nn.Conv1d(1, 130_000, 64), 64, "8,450,000 weights"),
        (lambda: nn.Sequential(nn.Upsample(scale_factor=2), nn.MaxPool1d(2)), 40_000, "80,000 values along one axis"),
        (nn.Identity, 64, "returns its input unchanged"),
    ],
)
def test_a_model_past_a_limit_is_refused(tmp_path, build, window, said):
    with pytest.raises(InputError, match=said):
        export_model(build(), tmp_path, "float32", rate_hz=50, window=window)
