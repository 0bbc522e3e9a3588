"""What the model cards promise."""

import dataclasses

import numpy as np
import pytest

from benchmarks import live_trials
from tinyml_smolk.bundled import bundled_path
from tinyml_smolk.datasets.synthetic.ppg import synthetic_ppg
from tinyml_smolk.errors import SmolkWarning
from tinyml_smolk.inference.evaluation import evaluate_segmenter
from tinyml_smolk.inference.segmenting import segment_recording
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.segmenter import PPG_SPEC
from tinyml_smolk.pruning.prune import prune_by_activations

NAMES = ("ppg-small", "ppg-medium", "ppg-large")


@pytest.mark.parametrize("name", NAMES)
def test_kernels_hold_little_energy_above_8_hz(name):
    model = load_model(name)
    power = sum(np.abs(np.fft.rfft(taps.numpy(), 256)) ** 2 for taps in model.network.bank.kernels())
    assert model.spec == dataclasses.replace(PPG_SPEC, settling=True)
    assert power[32:].sum() < 0.04 * power.sum()


def test_synthetic_pulses_pass_and_their_artifacts_are_found():
    clean = synthetic_ppg(PPG_SPEC, 24, seed=2, clean_share=1)
    assert evaluate_segmenter("ppg-medium", clean)["specificity"] > 0.9
    assert evaluate_segmenter("ppg-medium", synthetic_ppg(PPG_SPEC, 24, seed=2, clean_share=0))["dice"] > 0.8


@pytest.mark.parametrize(
    ("name", "least"), [("ppg-live", 0.76), ("ppg-small", 0.68), ("ppg-medium", 0.75), ("ppg-large", 0.75)]
)
def test_each_card_gives_the_dice_measured_on_raw_recordings(shared_data, name, least):
    scores = evaluate_segmenter(name, shared_data / "ppg_raw" / "troika_test.npz")
    assert scores["windows_trained_on"] == 0
    assert f"| {scores['dice']:.3f} |" in bundled_path(name).with_suffix(".md").read_text(encoding="utf-8")
    assert scores["dice"] >= least


@pytest.mark.parametrize("bpm", [30, 37, 70, 180])
def test_the_live_model_passes_slow_and_fast_pulses(bpm):
    assert np.mean(live_trials.flagged(load_model("ppg-live"), live_trials.synthetic_pulses(bpm, 4))) < 0.15


@pytest.mark.parametrize("kind", live_trials.WEAK_KINDS)
def test_the_live_model_passes_rounded_and_weak_pulses(kind):
    assert np.mean(live_trials.flagged(load_model("ppg-live"), live_trials.weak_pulses(kind, 6))) < 0.08


def test_the_end_of_a_clean_recording_is_clean_and_a_knock_there_is_not():
    model, pulses = load_model("ppg-live"), live_trials.synthetic_pulses(72, 30)
    ends = [pulse[: 1000 + 7 * index] for index, pulse in enumerate(pulses)]
    assert np.mean([live_trials.is_clean(model, end)[-75:] for end in ends]) > 0.9
    knocked = [end + np.r_[np.zeros(len(end) - 70), 15 * np.hanning(70)] for end in ends]
    assert np.mean([live_trials.is_clean(model, end)[-50:] for end in knocked]) < 0.1


@pytest.mark.parametrize(("event", "most"), [("arrival", 6), ("jolt", 7), ("gain up", 12), ("gain down", 12)])
def test_the_live_model_soon_recovers(event, most):
    pulses = live_trials.synthetic_pulses(70, 2)
    assert max(live_trials.seconds_lost(load_model("ppg-live"), pulses, live_trials.EVENTS[event])) <= most


@pytest.mark.parametrize("kind", ["white noise", "pink noise", "brown noise", "drift", "ramp", "mains hum", "flicker"])
def test_the_live_model_does_not_call_an_unworn_sensor_clean(kind):
    assert np.mean(live_trials.called_clean(load_model("ppg-live"), kind, 4)) < 0.05


def test_the_training_subjects_are_recognised(shared_data):
    with pytest.warns(SmolkWarning, match="trained on 67 of these 67"):
        evaluate_segmenter("ppg-small", shared_data / "troika" / "train")


@pytest.mark.parametrize(
    ("file", "reading"),
    [("nonin_oximeter.CSV", {"column": "PLETHY", "rate_hz": 75}), ("heartpy/data.csv", {"rate_hz": 100})],
)
@pytest.mark.parametrize("name", ["ppg-live", "ppg-medium"])
def test_a_resting_finger_is_mostly_clean(shared_data, name, file, reading):
    assert segment_recording(name, shared_data / "ppg" / file, **reading).fraction() <= 0.1


def test_large_loses_half_its_parameters_for_under_a_hundredth_of_its_dice(shared_data, tmp_path):
    train, test = shared_data / "troika" / "train", shared_data / "troika" / "test"
    assert prune_by_activations("ppg-large", tmp_path / "half", data=train, remove=0.5, limit=16)["removed"] >= 0.5
    assert evaluate_segmenter(tmp_path / "half", test)["dice"] > 0.99 * evaluate_segmenter("ppg-large", test)["dice"]
