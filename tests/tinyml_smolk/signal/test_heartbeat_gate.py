"""A window with no credible heartbeat gets no rhythm label, on the desktop and on the board."""

import dataclasses

import numpy as np
import pytest

import smolk as api
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg_record
from tinyml_smolk.datasets.synthetic.no_heartbeat import KINDS
from tinyml_smolk.datasets.synthetic.ppg import RATE_HZ as PPG_HZ
from tinyml_smolk.datasets.synthetic.ppg import pulse_train
from tinyml_smolk.recordings import Recording
from tinyml_smolk.signal.conditioning import condition, resampling_ratio
from tinyml_smolk.signal.heartbeat_gate import readable


def lead(seconds, seed=0):
    return synthetic_ecg_record(("normal", "AF")[seed % 2], seconds, seed)[1]


def recording(samples, rate_hz=RATE_HZ):
    return Recording("synthetic", np.atleast_2d(samples), rate_hz, ("I",))


@pytest.fixture(scope="module")
def mixed():
    """Ten seconds each of ECG, hum, noise and ECG again."""
    samples, rng = lead(40), np.random.default_rng(3)
    for start, kind in ((10, "hum"), (20, "noise")):
        part = slice(round(start * RATE_HZ), round((start + 10) * RATE_HZ))
        samples[part] = 0.3 * KINDS[kind](rng, samples[part], RATE_HZ)
    return recording(samples)


@pytest.mark.parametrize("name", ["af-smolk", "af-ecgencode"])
@pytest.mark.parametrize("kind", [None, *KINDS])
def test_ecg_passes_and_each_kind_of_fault_is_refused(name, kind):
    spec, rng = api.load_model(name).spec, np.random.default_rng(7)
    raw = np.array([[KINDS[kind](rng, lead(10, seed), RATE_HZ) if kind else lead(10, seed)] for seed in range(20)])
    assert np.mean(readable(condition(raw, RATE_HZ, spec), raw, RATE_HZ, spec) == (kind is None)) >= 0.9


@pytest.mark.parametrize("rate_hz", [50, 64, 100, 125, 200, 250, 360])
def test_clipped_hum_has_no_heartbeat_at_any_rate(rate_hz):
    spec, rng = api.load_model("af-smolk").spec, np.random.default_rng(rate_hz)
    raw = np.array([[KINDS["clipped hum"](rng, np.zeros(10 * rate_hz), rate_hz)] for _ in range(60)])
    assert not readable(condition(raw, rate_hz, spec), raw, rate_hz, spec).any()


def test_an_ecg_under_hum_of_its_own_height_is_readable():
    samples = lead(30)
    samples += np.ptp(samples) / 2 * np.sin(2 * np.pi * 50.2 * np.arange(len(samples)) / RATE_HZ)
    assert api.classify("af-smolk", recording(samples)).readable.all()


def test_a_pulse_wave_gets_no_label_and_no_quality():
    pulse = recording(pulse_train(np.random.default_rng(0), round(30 * PPG_HZ), bpm=70), PPG_HZ)
    result = api.classify("af-smolk", pulse).to_dict()
    assert (result["labels"], result["readable"]) == ([], False)
    assert not api.quality(pulse, "af-smolk").scores.any()


def test_only_the_readable_windows_make_the_records_prediction(mixed):
    result = api.classify("af-smolk", mixed)
    windows = result.to_dict()["windows"]
    assert [(window["readable"], len(window["labels"])) for window in windows] == [
        (True, 1),
        (False, 0),
        (False, 0),
        (True, 1),
    ]
    np.testing.assert_allclose(list(result.to_dict()["probabilities"].values()), result.probabilities[[0, 3]].mean(0))
    assert [window["readable"] for window in api.predict("af-smolk", mixed).to_dict()["windows"]] == [
        True,
        False,
        False,
        True,
    ]


def test_a_model_that_needs_no_heartbeat_labels_everything(mixed):
    model = api.load_model("af-smolk")
    model.spec = dataclasses.replace(model.spec, needs_heartbeat=False)
    assert model.spec.to_dict()["version"] == 1
    assert all(window["labels"] for window in api.classify(model, mixed).to_dict()["windows"])


def test_the_board_refuses_the_same_windows(bundle_of, mixed):
    results = api.stream(bundle_of("af-smolk"), replay=mixed)["results"]
    assert [(window["readable"], len(window["labels"])) for window in results] == [
        (True, 1),
        (False, 0),
        (False, 0),
        (True, 1),
    ]


def test_a_rate_may_be_a_numpy_integer():
    assert resampling_ratio(np.int64(360), 64.0) == (8, 45)
