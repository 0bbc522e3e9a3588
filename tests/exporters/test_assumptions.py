"""Scaling is found or declared, and every guess is stored and said."""

import json
import warnings

import numpy as np
import onnx
import pytest
import torch
from onnx import helper, numpy_helper
from torch import nn

import smolk as api
from exporters.assumptions import METADATA_KEY
from exporters.backends.firmware.sensing import choose_library, warn_of_slow_sensor
from exporters.frontends.source import open_source, with_found_normalisation
from tests.exporters.pipeline import Lambda
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.spec import SignalSpec

SIGNAL = {"rate_hz": 50, "window": 64, "channels": ("a", "b")}
RANDOM = np.random.default_rng(0)
WAVES = np.sin(np.arange(64) * RANDOM.uniform(0.2, 0.6, (48, 2, 1))) + 0.3 * RANDOM.normal(size=(48, 2, 64))
COUNTS = (5000 + 300 * RANDOM.normal(size=(48, 2, 1)) + 100 * WAVES).astype(np.float32)
Z_SCORES = (COUNTS - COUNTS.mean(-1, keepdims=True)) / COUNTS.std(-1, keepdims=True)
UNIT = (COUNTS - COUNTS.min(-1, keepdims=True)) / np.ptp(COUNTS, axis=-1, keepdims=True)


def classifier(*first, channels=2, norm=()):
    torch.manual_seed(0)
    head = nn.ReLU(), nn.Flatten(), nn.Linear(6 * 15, 3), nn.Softmax(1)
    return nn.Sequential(*first, nn.Conv1d(channels, 6, 8, stride=4), *norm, *head).eval()


def having_seen(model, windows):
    with torch.no_grad():
        model.train()(torch.tensor(windows))
    return model.eval()


def saved(model, path, channels=2, folding=True):
    torch.onnx.export(model, (torch.zeros(1, channels, 64),), path, dynamo=False, do_constant_folding=folding)
    return path


def scaling(model, windows=None, **options):
    source = with_found_normalisation(open_source(model, SIGNAL, **options), windows)
    found = source.assumptions["normalisation"]
    assert found["value"] == source.spec.normalisation
    return found["value"], found["basis"]


def bases(assumptions):
    return {each["subject"]: each["basis"] for each in assumptions}


@pytest.mark.parametrize("as_file", [False, True])
@pytest.mark.parametrize(("trained_on", "expected"), [(COUNTS, "none"), (Z_SCORES, "zscore"), (UNIT, "minmax")])
def test_a_first_batch_norm_shows_the_scaling(trained_on, expected, as_file, tmp_path):
    model = having_seen(classifier(norm=[nn.BatchNorm1d(6, momentum=None)]), trained_on)
    model = saved(model, tmp_path / "m.onnx", folding=False) if as_file else model
    assert scaling(model, COUNTS) == (expected, "evidence")


def test_statistics_that_fit_nothing_or_two_scalings_are_no_evidence():
    assert scaling(classifier(norm=[nn.BatchNorm1d(6)]), COUNTS) == ("zscore", "default")
    by_constants = (COUNTS - 4000) / 50
    assert (
        scaling(having_seen(classifier(norm=[nn.BatchNorm1d(6, momentum=None)]), by_constants), COUNTS)[1] == "default"
    )
    standardised = (COUNTS - COUNTS.mean()) / COUNTS.std()
    assert scaling(having_seen(classifier(nn.BatchNorm1d(2, momentum=None)), standardised), COUNTS)[1] == "default"


def test_windows_that_were_standardised_together_are_not_z_scored_again():
    standardised = (COUNTS - COUNTS.mean()) / COUNTS.std()
    model = having_seen(classifier(nn.BatchNorm1d(2, momentum=None)), standardised)
    assert scaling(model, standardised) == ("none", "default")


def test_windows_of_unlike_size_do_not_pass_for_z_scores():
    windows = (WAVES * np.linspace(0.3, 3, len(WAVES))[:, None, None]).astype(np.float32)
    model = having_seen(classifier(norm=[nn.BatchNorm1d(6, momentum=None)]), windows / windows.std())
    assert scaling(model, windows) == ("zscore", "default")


@pytest.mark.parametrize(
    ("first", "windows", "expected"),
    [
        (Lambda(lambda x: (x - 5000) / 300), None, ("none", "evidence")),
        (Lambda(lambda x: x * (1 / 8192)), COUNTS, ("none", "evidence")),
        (Lambda(lambda x: (x - 5000) / 300), Z_SCORES, ("none", "default")),
        (Lambda(lambda x: x * 1.2 + 0.1), COUNTS, ("zscore", "default")),
        (nn.InstanceNorm1d(2), COUNTS, ("zscore", "evidence")),
        (nn.GroupNorm(1, 2), COUNTS, ("none", "evidence")),
        (nn.Identity(), COUNTS, ("zscore", "default")),
    ],
)
def test_a_first_layer_that_normalises_shows_the_scaling(first, windows, expected):
    assert scaling(classifier(first), windows) == expected


@pytest.mark.parametrize("keep_scales", [False, True])
@pytest.mark.parametrize(
    ("low", "high", "windows", "expected"),
    [
        (0, 1, None, ("none", "evidence")),
        (0, 1, UNIT, ("none", "evidence")),
        (0, 1, COUNTS, ("minmax", "default")),
        (-20, 20, 40 * UNIT - 20, ("none", "evidence")),
        (-2.5, 2.5, Z_SCORES, ("zscore", "evidence")),
        (-2.5, 2.5, COUNTS, ("zscore", "default")),
    ],
)
def test_a_quantised_inputs_range_shows_the_scaling(low, high, windows, expected, keep_scales, tmp_path):
    model = onnx.load(saved(classifier(), tmp_path / "m.onnx"))
    scale = np.float32((high - low) / 255)
    constants = {"scale": scale, "zero": np.int8(round(-128 - low / scale))}
    model.graph.initializer.extend(numpy_helper.from_array(np.array(x), name) for name, x in constants.items())
    model.graph.node[0].input[0] = "rounded"
    model.graph.node.insert(0, helper.make_node("DequantizeLinear", ["levels", *constants], ["rounded"]))
    model.graph.node.insert(0, helper.make_node("QuantizeLinear", [model.graph.input[0].name, *constants], ["levels"]))
    onnx.save(model, tmp_path / "m.onnx")
    assert scaling(tmp_path / "m.onnx", windows, keep_scales=keep_scales) == expected


def test_a_model_for_raw_counts_gives_its_own_outputs_from_raw_counts(tmp_path):
    model = classifier(Lambda(lambda x: (x - 5000) / 300))
    with warnings.catch_warnings():
        warnings.simplefilter("error", SmolkWarning)
        bundle = api.export(model, tmp_path / "b", "float32", calibrate=COUNTS, **SIGNAL)

    expected = model(torch.tensor(COUNTS)).detach().numpy()
    np.testing.assert_allclose(OnnxModel(bundle.onnx_path).predict(COUNTS), expected, atol=1e-4)


def test_guesses_are_said_everywhere_and_stay_guesses(smolk, tmp_path):
    model, bundle = saved(classifier(channels=1), tmp_path / "m.onnx", channels=1), tmp_path / "b"
    first = smolk("export", model, "--out", bundle, "--rate", 360, "--precision", "float32")
    assert "assumed to be z-scored" in first.err and "--mean" in first.err and "--normalisation" in first.err
    assert "MAX30102 is read at 100 Hz" in first.err
    assert "ASSUMED" in first.out and "--expect" in first.out
    stored = api.load_bundle(bundle).manifest.assumptions
    assert all(set(each) == {"subject", "value", "basis", "reason", "flag"} for each in stored)
    guessed = dict.fromkeys(("normalisation", "channels", "sensor"), "default")
    assert bases(stored) == guessed | {"task": "evidence", "time_axis": "evidence"}

    assert smolk("inspect", bundle, "--json").json["assumptions"] == stored
    assert smolk("parity", bundle, "--data", "random", "--json").json["assumptions"] == stored
    bench = smolk("bench", bundle, "--data", "random", "--windows", 2, "--report", tmp_path / "r.html", "--json")
    assert bench.json["assumptions"] == stored
    assert "zscore, ASSUMED" in (tmp_path / "r.html").read_text()

    again = smolk("export", bundle / "model.onnx", "--out", tmp_path / "c", "--precision", "float32", "--json")
    assert again.json["assumptions"] == stored and "assumed to be z-scored" in again.err


def test_what_was_stated_is_no_guess_and_becomes_the_files_word(smolk, tmp_path):
    model = saved(classifier(channels=1), tmp_path / "m.onnx", channels=1)
    flags = "--rate", 360, "--precision", "float32", "--std", 4, "--channels", "ECG", "--task", "classification"
    outcome = smolk("export", model, "--out", tmp_path / "b", *flags)
    assert "warning" not in outcome.err and "--expect" not in outcome.out
    declared = ("normalisation", "task", "channels")
    stored = bases(api.load_bundle(tmp_path / "b").manifest.assumptions)
    assert stored == dict.fromkeys(declared, "stated") | {"time_axis": "evidence", "sensor": "evidence"}
    again = open_source(tmp_path / "b" / "model.onnx", {}).assumptions
    assert [again[subject]["basis"] for subject in declared] == ["file"] * 3


@pytest.mark.parametrize("noted", [None, "not JSON", json.dumps([{"subject": "colour"}])])
def test_an_earlier_releases_record_does_not_make_its_defaults_facts(noted, tmp_path):
    model = onnx.load(saved(classifier(channels=1), tmp_path / "m.onnx", channels=1))
    record = SignalSpec("classification", 50.0, 64, classes=("a", "b", "c")).to_json()
    helper.set_model_props(model, {"smolk.signal": record} | ({METADATA_KEY: noted} if noted else {}))
    onnx.save(model, tmp_path / "m.onnx")
    source = open_source(tmp_path / "m.onnx", {})
    assert (source.spec.normalisation, source.spec.channels) == ("zscore", ("PPG",))
    expected = {"normalisation": "default", "channels": "default", "task": "file", "time_axis": "evidence"}
    assert bases(source.assumptions.values()) == expected


@pytest.mark.parametrize(
    ("channel", "rate_hz", "band_hz", "sensor", "warns"),
    [
        ("presumed PPG", 125, None, "max30102", False),
        ("presumed PPG", 500, (0.5, 8), "max30102", False),
        ("unnamed", 4000, None, "max30102", True),
        ("PPG", 256, None, "max30102", False),
        ("ECG", 360, None, "analog", False),
        ("EMG", 4000, None, "analog", True),
    ],
)
def test_a_sensor_far_slower_than_the_model_gets_a_warning(channel, rate_hz, band_hz, sensor, warns):
    spec = SignalSpec("segmentation", rate_hz, 256, (channel,), band_hz)
    library = choose_library(spec, "toy")
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn_of_slow_sensor(spec, library)
    assert (library.sensor, bool(caught)) == (sensor, warns)
