"""Values, signals, classes along time and logits, from a model's graph to a recording's results."""

import csv
import dataclasses
import json
import warnings

import numpy as np
import onnx
import pytest
import torch
from scipy import special
from torch import nn

import smolk as api
from exporters.checks.parity import value_faults
from exporters.frontends.source import open_source
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.signal.preparation import normalise
from tinyml_smolk.tasks import task_of

SIGNAL = {"rate_hz": 32, "window": 64}


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def row(*biases, end=(), gain=1.0):
    dense = nn.Linear(4 * 15, len(biases))
    dense.weight.data *= gain
    dense.bias.data = torch.tensor(biases, dtype=torch.float32)
    return nn.Sequential(nn.Conv1d(1, 4, 8, stride=4), nn.ReLU(), nn.Flatten(), dense, *end)


def along_time(channels, *end, stride=1):
    return nn.Sequential(nn.Conv1d(1, 4, 5, stride, 2), nn.ReLU(), nn.Conv1d(4, channels, 1), *end)


def smoother():
    conv = nn.Conv1d(1, 1, 3, padding=1)
    conv.weight.data[:], conv.bias.data[:] = 1 / 3, 0
    return conv


def time_first():
    return Apply(lambda x: x.transpose(1, 2))


def wave(count):
    rng, time = np.random.default_rng(0), np.arange(count)
    return np.sin(time / 4 + 3 * np.sin(time / 50)) + 0.3 * rng.normal(size=count)


@pytest.fixture
def windows():
    return wave(24 * 64).reshape(24, 1, 64).astype(np.float32)


@pytest.fixture
def recording(tmp_path):
    np.savetxt(
        tmp_path / "wave.csv", np.c_[np.arange(650) / 32, wave(650)], "%.6f", ",", header="time,ppg", comments=""
    )
    return tmp_path / "wave.csv"


@pytest.fixture
def export(tmp_path, windows):
    def run(model, precision="float32", **signal):
        return api.export(model, tmp_path / "bundle", precision, calibrate=windows, **SIGNAL | signal)

    return run


def described(model, **signal):
    return open_source(model, SIGNAL | signal).spec


def run_torch(model, windows, spec):
    return model(torch.tensor(normalise(windows, spec))).detach().numpy()


EVIDENT = {
    "heart rate": (lambda: row(75), "regression"),
    "pressure, and a share": (lambda: row(125, 0.9, gain=0.1), "regression"),
    "softmax": (lambda: row(0, 0, 0, end=[nn.Softmax(-1)]), "classification"),
    "log softmax": (lambda: row(0, 0, 0, end=[nn.LogSoftmax(-1)]), "classification"),
    "softmax on a trailing axis of 1": (
        lambda: row(0, 0, end=[nn.Unflatten(1, (2, 1)), nn.Softmax(1)]),
        "classification",
    ),
    "sigmoids": (lambda: row(0, 0, end=[nn.Sigmoid()]), "multilabel"),
    "denoiser": (smoother, "signal"),
    "tanh": (lambda: along_time(1, nn.Tanh()), "signal"),
    "coarse mask": (lambda: along_time(1, nn.Sigmoid(), stride=4), "segmentation"),
    "class first": (lambda: along_time(4, nn.Softmax(1)), "delineation"),
    "class last": (lambda: along_time(4, time_first(), nn.LogSoftmax(-1)), "delineation"),
}


@pytest.mark.parametrize("case", EVIDENT)
def test_an_evident_task_is_taken_and_said(case, capsys):
    make, task = EVIDENT[case]
    with warnings.catch_warnings():
        warnings.simplefilter("error", SmolkWarning)
        assert described(make()).task == task
    assert f"Taking the task to be {task}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("make", "guess", "other"),
    [
        (lambda: row(0, 0, 0), "classification", "regression"),
        (lambda: row(0), "multilabel", "regression"),
        (lambda: along_time(1), "segmentation", "signal"),
        (lambda: nn.Sequential(smoother(), nn.Sigmoid()), "segmentation", "signal"),
    ],
)
def test_what_is_in_doubt_still_exports_with_a_warning_that_names_the_other_reading(make, guess, other):
    with pytest.warns(SmolkWarning, match=f"--task {other}"):
        assert described(make()).task == guess
    assert described(make(), task=other).task == other


def test_several_unbounded_channels_are_asked_about_and_both_answers_work():
    with pytest.raises(InputError, match=r"--task segmentation .* or --task signal"):
        described(along_time(3))
    assert described(along_time(3), task="segmentation").task == "delineation"
    assert len(described(along_time(3), task="signal").classes) == 3


def test_a_breathing_rate_is_too_low_to_be_evident_and_too_high_to_pass_as_a_logit(export):
    with pytest.warns(SmolkWarning), pytest.raises(InputError, match="Give --task regression"):
        export(row(14))
    assert export(row(14), task="regression").manifest.spec.task == "regression"


def test_a_row_of_classes_is_no_mask():
    with pytest.raises(InputError, match="a value for each sample"):
        described(row(0, 0), task="segmentation")


def test_values_are_named_predicted_and_have_errors_but_no_agreement(export, windows, recording, smolk, tmp_path):
    model = row(125, 74, gain=10)
    bundle = export(model, "int8", classes=("systolic", "diastolic"))
    np.save(tmp_path / "x.npy", windows)
    np.save(tmp_path / "y.npy", run_torch(model, windows, bundle.manifest.spec) + np.array([3, -1]))
    data = {"data": tmp_path / "x.npy", "labels": tmp_path / "y.npy"}
    report = tmp_path / "report.html"
    for result in (api.parity(bundle, **data), api.bench(bundle, **data, port="virtual", windows=5, report=report)):
        assert result["agreement"] is None and result["failures"] == []
        assert 0 < result["errors"]["diastolic"]["rms_error"] < 0.5 and 0 < result["rms_error"] < 0.5
        assert result["by_value_reference"]["systolic"]["bias"] == pytest.approx(-3, abs=1e-3)
    assert "error in systolic" in report.read_text()
    scored = smolk("eval", bundle.onnx_path, "--data", data["data"], "--labels", data["labels"], "--json").json
    assert scored["mae"] == pytest.approx(2, abs=1e-3)

    found = smolk("predict", bundle.path, recording, "--out", tmp_path / "out.csv", "--json").json
    rows = list(csv.DictReader((tmp_path / "out.csv").open()))
    expected = run_torch(model, wave(650)[:640].reshape(10, 1, 64), bundle.manifest.spec)
    assert [float(each["systolic"]) for each in rows] == pytest.approx(expected[:, 0], abs=1)
    assert (found["windows"][1]["start"], found["windows"][1]["end"]) == (2, 4)
    for command in ("classify", "segment"):
        assert "smolk predict" in smolk(command, bundle.path, recording).err


def test_parity_fails_on_a_small_value_that_a_large_one_would_hide(export, windows):
    model = row(200, 0.5)
    model[-1].weight.data *= torch.tensor([[100], [0.5]])
    bundle = export(model, classes=("large", "small"), task="regression")
    reference = OnnxModel(bundle.onnx_path).predict(windows)
    comparison = task_of(bundle.manifest.spec).compare(
        reference + np.array([0, 0.01]), reference, None, bundle.manifest.spec
    )
    assert [fault.split()[0] for fault in value_faults(comparison, bundle.manifest)] == ["small"]


def test_parity_fails_where_values_leave_their_calibrated_range(export, windows, smolk, tmp_path):
    bundle = export(row(75, gain=20), "int8", normalisation="none", task="regression")
    np.save(tmp_path / "loud.npy", 6 * windows)
    outcome = smolk("parity", bundle.path, "--data", tmp_path / "loud.npy")
    assert outcome.code == 1 and "value 0 is" in outcome.err


@pytest.mark.parametrize("channels_last", [False, True])
def test_a_class_for_each_sample_is_the_likeliest_whichever_axis_it_is_on(export, windows, channels_last, tmp_path):
    core = along_time(3, stride=2)
    core[-1].bias.data[:] = 0
    bundle = export(nn.Sequential(core, *([time_first()] if channels_last else [])), task="segmentation")
    spec = bundle.manifest.spec
    assert (spec.task, spec.returns, spec.output_length) == ("delineation", "logits", 32)
    truth = run_torch(core, windows, spec).argmax(1).repeat(2, 1)
    assert len(np.unique(truth)) > 1
    np.save(tmp_path / "x.npy", windows)
    np.save(tmp_path / "y.npy", truth)
    options = {"labels": tmp_path / "y.npy", "windows": 3, "report": tmp_path / "report.html"}
    result = api.bench(bundle, tmp_path / "x.npy", port="virtual", **options)
    assert (result["failures"], result["accuracy"], result["dice"]) == ([], 1, 1)


def test_a_signal_comes_out_whole_with_no_seams_between_windows(export, recording, tmp_path):
    core = along_time(2)
    bundle = export(nn.Sequential(core, time_first()), task="signal", normalisation="none")
    found = api.predict(bundle, recording)
    expected = core(torch.tensor(wave(650), dtype=torch.float32)[None, None]).detach().numpy()[0].T
    np.testing.assert_allclose(found.values, expected, atol=1e-4)
    np.testing.assert_allclose(found.spans[:, 0], np.arange(650) / 32)
    result = api.bench(bundle, recording, port="virtual", windows=2, report=tmp_path / "report.html")
    assert result["failures"] == [] and set(result["errors"]) == {"output 0", "output 1"}


def test_a_signal_with_a_streaming_form_is_benched_and_predicted_as_a_stream(export, recording):
    bundle = export(smoother(), "int8", normalisation="none")
    streamed = api.bench(bundle, recording, port="virtual", windows=4)["streaming"]
    assert streamed["agreement"] is None and streamed["bit_exact"] and 0 < streamed["rms_error"] < 0.05
    expected = np.convolve(wave(650), np.ones(3) / 3, "same")
    np.testing.assert_allclose(api.predict(bundle, recording).values[:, 0], expected, atol=0.05)


def test_a_coarse_mask_of_logits_is_thresholded_in_probabilities(export, recording):
    model = along_time(1, stride=4)
    model[-1].weight.data *= 10
    model[-1].bias.data -= model(torch.tensor(wave(64), dtype=torch.float32)[None, None]).median().detach()
    bundle = export(model, task="segmentation", thresholds=(0.7,), normalisation="none")
    expected = model(torch.tensor(wave(650), dtype=torch.float32)[None, None]).sigmoid().detach().numpy().ravel()
    assert ((expected > 0.5) & (expected < 0.7)).any() and (expected > 0.7).any()
    found = api.predict(bundle, recording)
    np.testing.assert_allclose(found.values[:150, 0], expected[:150], atol=1e-4)
    assert [labels == ["marked"] for labels in found.labels()[:150]] == (expected[:150] > 0.7).tolist()
    assert np.array_equal(api.segment(bundle, recording).verdicts[:600], (expected[:150] > 0.7).repeat(4))
    assert api.bench(bundle, "synthetic", port="virtual", windows=2)["failures"] == []


@pytest.mark.parametrize("end", [[], [nn.LogSoftmax(-1)]], ids=["logits", "log-probabilities"])
def test_two_classes_are_shown_and_thresholded_as_probabilities_on_the_board_too(export, recording, end):
    model = row(0, 0, end=end, gain=8)
    bundle = export(model, task="classification", thresholds=(0.9,))
    expected = special.softmax(run_torch(model, wave(650)[:640].reshape(10, 1, 64), bundle.manifest.spec), -1)
    found = api.classify(bundle.onnx_path, recording)
    np.testing.assert_allclose(found.probabilities, expected, atol=1e-5)
    assert found.flags[:, 1].tolist() == (expected[:, 1] > 0.9).tolist() != (expected[:, 1] > 0.5).tolist()
    assert end or api.bench(bundle, recording, port="virtual")["failures"] == []  # the firmware is the same for both


def as_released(bundle, path, **fields):
    """Its model.onnx with a version 1 record, which does not say that the outputs are logits."""
    record = dataclasses.replace(bundle.manifest.spec, returns=None, **fields).to_json()
    assert json.loads(record)["version"] == 1
    model = onnx.load(bundle.onnx_path)
    onnx.helper.set_model_props(model, {"smolk.signal": record})
    onnx.save(model, path)
    return path


@pytest.mark.parametrize("threshold", [0.0, 0.9])
def test_a_version_1_record_keeps_its_logit_thresholds(export, recording, tmp_path, threshold):
    model = row(0, 0.5, gain=8)
    released = as_released(export(model, task="multilabel"), tmp_path / "old.onnx", thresholds=(threshold,) * 2)
    logits = run_torch(model, wave(650)[:640].reshape(10, 1, 64), OnnxModel(released).spec)
    again = export(released)
    for opened in (released, again):
        found = api.classify(opened, recording)
        assert found.flags.tolist() == (logits > threshold).tolist()
        np.testing.assert_allclose(found.probabilities, special.expit(logits), atol=1e-4)
    assert not threshold or api.bench(again, recording, port="virtual", windows=3)["failures"] == []


def test_a_heart_rate_that_was_exported_as_a_class_can_be_exported_again_as_a_value(export, recording, tmp_path):
    fields = {"task": "multilabel", "classes": ("class 0",), "thresholds": (0.0,)}
    released = as_released(export(row(75)), tmp_path / "old.onnx", **fields)
    with pytest.warns(SmolkWarning, match="--task regression"):
        assert api.classify(released, recording).probabilities.min() > 70
    with pytest.warns(SmolkWarning, match="thresholds and smoothing are left out"):
        assert export(released, task="regression").manifest.spec.classes == ("value 0",)


def test_a_plain_tensor_model_is_not_run_over_a_recording(windows, recording, tmp_path):
    bundle = api.export(row(75), tmp_path / "bundle", "float32", **SIGNAL)
    plain = api.export(bundle.onnx_path, tmp_path / "plain", "float32", tensor=True)
    with pytest.raises(InputError, match="plain tensor"):
        api.predict(plain, recording)
