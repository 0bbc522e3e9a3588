import dataclasses
import signal

import numpy as np
import pytest

from tests.tinyml_smolk.datasets import ecg_folders as folders
from tinyml_smolk.datasets.ecg.loading import EcgSet
from tinyml_smolk.datasets.labelled_ecg import load_labelled
from tinyml_smolk.datasets.synthetic.ecg import synthetic_ecg
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.errors import InputError, SmolkWarning
from tinyml_smolk.inference.evaluation import evaluate_classifier
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.training import classification
from tinyml_smolk.training.classification import fold_numbers, train_classifier
from tinyml_smolk.training.ecg_batches import Batches
from tinyml_smolk.training.ecg_recipes import choose_recipe

RECIPE = choose_recipe("smolk-classifier", "default")


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(classification, "BOOTSTRAP_DRAWS", 5)


@pytest.fixture(scope="module")
def windows():
    return synthetic_ecg(RECIPE.spec, 240, seed=5)


def train(data, out, **options):
    return train_classifier("smolk-classifier", data, out, **{"size": "small", "steps": 3} | options)


def test_a_classifier_learns_and_knows_what_it_saw(windows, tmp_path):
    out = tmp_path / "m.safetensors"
    trained = train(windows, out, steps=160)
    held_out = evaluate_classifier(out, windows, split="test", bootstrap=0)
    assert (held_out["macro_auc"] > 0.7, held_out["records_trained_on"]) == (True, 0)
    with pytest.warns(SmolkWarning, match="trained or tuned on"):
        seen = evaluate_classifier(out, windows, bootstrap=0)["records_trained_on"]
    assert seen == trained["training_windows"] + trained["windows"] == len(windows) - held_out["windows"]


def test_test_records_have_no_effect_on_the_weights(windows, tmp_path):
    labels = windows.labels.copy()
    labels[load_labelled(windows, RECIPE.spec).indices("test")] = 0
    train(windows, tmp_path / "a")
    train(dataclasses.replace(windows, labels=labels), tmp_path / "b")
    train(windows, tmp_path / "c", seed=1)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert not np.allclose(*(load_model(tmp_path / name).predict(windows.signals[:2]) for name in "ac"))


def test_ctrl_c_resumes_to_the_same_bytes(windows, tmp_path, monkeypatch):
    train(windows, tmp_path / "whole", steps=4)
    draw, drawn = Batches.draw, []

    def interrupting(self, step, count):
        drawn.append(step)
        if step == 1:
            signal.raise_signal(signal.SIGINT)
        return draw(self, step, count)

    monkeypatch.setattr(Batches, "draw", interrupting)
    with pytest.raises(KeyboardInterrupt):
        train(windows, tmp_path / "cut", steps=4)
    train(windows, tmp_path / "cut", steps=4)
    assert [step for step in drawn if step] == [1, 2, 3]
    assert (tmp_path / "cut").read_bytes() == (tmp_path / "whole").read_bytes()


def test_folds_score_each_training_window_once_and_are_not_trained_twice(windows, tmp_path):
    result = train(windows, tmp_path / "m.safetensors", folds=2, recipe="paper", steps=1)
    folds = result["cross_validation"]["folds"]
    assert sum(fold["windows"] for fold in folds) == result["training_windows"]
    assert load_model(folds[0]["out"]).provenance["training_windows"] == folds[1]["windows"]
    assert result["cross_validation"]["summary"]["f1"]["mean"] == pytest.approx((folds[0]["f1"] + folds[1]["f1"]) / 2)
    written = (tmp_path / "m.fold1.safetensors").stat().st_mtime_ns
    train(windows, tmp_path / "m.safetensors", folds=2, recipe="paper", steps=1)
    assert (tmp_path / "m.fold1.safetensors").stat().st_mtime_ns == written


def test_a_patient_stays_in_one_fold():
    assert fold_numbers(np.array([0.9, 0.4, 0.9, 0.5, 0.4]), 3).tolist() == [2, 0, 2, 1, 0]
    with pytest.raises(InputError, match="too few for 3 folds"):
        fold_numbers(np.array([0.4, 0.4, 0.5]), 3)


@pytest.mark.filterwarnings("ignore:No record")
@pytest.mark.parametrize("recipe", ["default", "paper"])
@pytest.mark.parametrize(("architecture", "thresholds"), [("ecgencode-1", 1), ("ecgencode-2", 71)])
def test_ecgencode_trains_and_takes_thresholds_from_validation(smolk, tmp_path, architecture, thresholds, recipe):
    rows = [(1, "{'AFIB': 0}", 1), (2, "{'SR': 0}", 2), (3, "{'AFIB': 0}", 9), (4, "{'SR': 0}", 9)]
    data, out = folders.write_ptbxl(tmp_path / "data", rows), tmp_path / "m.safetensors"
    result = smolk("train", architecture, "--data", data, "--out", out, "--steps", 1, "--recipe", recipe, "--json").json
    assert (result["training_windows"], result["windows"], result["split"]) == (2, 2, "validation")
    assert list(load_model(out).spec.thresholds) == result["thresholds"]
    assert len(result["thresholds"]) == thresholds
    assert result["by_class"]["sensitivity"]["AF" if thresholds == 1 else "AFIB"] == 1


def test_augmentation_keeps_pitch_within_the_stretch_and_crosses_window_seams():
    tone = np.sin(2 * np.pi * 15 * np.arange(1280) / 64).astype(np.float32).reshape(2, 1, 640)
    windows = Windows("tone", tone, np.zeros(2, int))
    data = EcgSet(windows, "windows", np.array(["a", "a"]), np.ones(2), np.array([True, False]))
    (signals, spectra), _ = Batches(data, np.array([0]), RECIPE, 1, 1, 0).draw(0, 50)
    stretches = np.log(spectra.argmax(1).numpy() / 150)
    assert 0.8 * RECIPE.stretch < np.abs(stretches).max() < 1.05 * RECIPE.stretch
    assert signals.abs().max() < 1.1 * 2**0.5  # zeros would shrink the deviation


@pytest.mark.parametrize(
    ("architecture", "options", "message"),
    [
        ("smolk-segmenter", {}, "not a classifier"),
        ("smolk-classifier", {"recipe": "best"}, "default or paper"),
        ("smolk-classifier", {"classes": ["AF"]}, "two or more"),
        ("smolk-classifier", {"classes": ["other", "WPW"], "limit": 12}, "too few examples of WPW"),
        ("smolk-classifier", {"folds": 1}, "2 or more"),
        ("smolk-classifier", {"steps": 0}, "at least one"),
        ("ecgencode-1", {"size": "large"}, "one size"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*too small")
def test_impossible_requests_are_refused(tmp_path, architecture, options, message):
    with pytest.raises(InputError, match=message):
        train_classifier(architecture, "synthetic", tmp_path / "m", **options)
    assert not list(tmp_path.iterdir())
