import signal

import numpy as np
import pytest
import torch

from tests.tinyml_smolk.segmenters import assert_refused, labelled_folder
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.datasets.synthetic.ppg import add_artifacts, pulse_train
from tinyml_smolk.datasets.windows import Windows
from tinyml_smolk.inference.evaluation import evaluate_segmenter
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.segmenter import PPG_SPEC
from tinyml_smolk.training.augmentation import Augmenter
from tinyml_smolk.training.coarse import STRIDE, CoarseSegmenter, spline_smoothed
from tinyml_smolk.training.segmentation import train_segmenter
from tinyml_smolk.training.segmenter_examples import Examples

SMALL = ("train", "smolk-segmenter", "--size", "small")


def test_the_coarse_network_is_the_full_rate_one_at_every_fourth_sample():
    torch.manual_seed(0)
    coarse = CoarseSegmenter((2, 3, 1), synthetic_windows(PPG_SPEC, 1, seed=0).signals[0])
    for parameter in coarse.parameters():
        torch.nn.init.normal_(parameter)
    signals = np.pad(np.random.default_rng(0).normal(size=(2, 400)), ((0, 0), (12, 12))).astype(np.float32)
    expected = coarse(torch.tensor(spline_smoothed(signals)[:, ::STRIDE]))
    full = coarse.full_rate().logits(torch.tensor(signals[:, None]))[:, 0, ::STRIDE]
    torch.testing.assert_close(full, expected, atol=1e-3, rtol=0)


def test_crops_keep_their_labels_and_come_in_both_polarities():
    labels = np.tile(np.arange(1920) // 240 % 2, (2, 1)).astype(np.uint8)
    examples = Examples(Windows("steps", labels[:, None].astype(np.float32), labels))
    signals, marks = Augmenter(examples, PPG_SPEC, steps=1, seed=0).batch(0)
    correlations = np.array([np.corrcoef(crop, mark)[0, 1] for crop, mark in zip(signals[:11], marks, strict=False)])
    assert (np.abs(correlations) > 0.7).all()
    assert set(np.sign(correlations)) == {-1, 1}


@pytest.mark.parametrize(("recipe", "steps"), [("default", 100), ("paper", 40)])
@pytest.mark.filterwarnings("error::tinyml_smolk.errors.SmolkWarning")
def test_each_recipe_learns_a_rule_that_holds_on_new_windows(tmp_path, recipe, steps):
    def bursts(seed):
        """A steady pulse that gives way to a slow wave for half of the time."""
        phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (3, 4, 1))
        pulse, wave, gate = np.sin(phases + 2 * np.pi * np.array([2.5, 0.5, 0.1])[:, None, None] * np.arange(1920) / 64)
        return Windows("bursts", np.float32(np.where(gate > 0, wave, pulse))[:, None], np.uint8(gate > 0))

    train_segmenter(bursts(0), tmp_path / "model", size="small", recipe=recipe, steps=steps)
    scores = evaluate_segmenter(tmp_path / "model", bursts(1))
    assert min(scores["sensitivity"], scores["specificity"]) > 0.8


def test_a_model_that_learned_nothing_is_kept_with_a_warning(tmp_path, smolk):
    outcome = smolk(*SMALL, "--data", "synthetic", "--steps", 2, "--out", tmp_path / "model")
    assert (outcome.code, (tmp_path / "model").exists()) == (0, True)
    assert "no better than calling everything artifact" in outcome.err


def test_the_command_resumes_after_ctrl_c_to_the_same_bytes(tmp_path, smolk, monkeypatch):
    def train(name, *more):
        return smolk(
            *SMALL, "--data", labelled_folder(tmp_path / "data"), "--steps", 12, "--out", tmp_path / name, *more
        )

    whole, batch = train("whole", "--json"), Augmenter.batch
    assert (whole.code, whole.json["parameters"], whole.json["windows"]) == (0, 1432, 4)

    def interrupting(self, step):
        if step == 9:
            signal.raise_signal(signal.SIGINT)
        return batch(self, step)

    monkeypatch.setattr(Augmenter, "batch", interrupting)
    stopped = train("cut")
    assert (stopped.code, (tmp_path / "cut").exists()) == (130, False)
    assert "same command" in stopped.err
    assert "Resuming after step 10" in train("cut").err
    assert (tmp_path / "cut").read_bytes() == (tmp_path / "whole").read_bytes()
    assert not (tmp_path / "cut.resume").exists()
    monkeypatch.undo()
    train("other", "--seed", 1)
    assert not torch.equal(*(load_model(tmp_path / name).network.weights for name in ("whole", "other")))


def test_a_labelled_recording_trains_and_scores(tmp_path, smolk):
    rng = np.random.default_rng(0)
    samples, mask = add_artifacts(rng, pulse_train(rng, 3840))
    np.savetxt(tmp_path / "mine.csv", np.c_[samples, mask], "%g", ",", header="wrist,bad", comments="")
    recording = ("--data", tmp_path / "mine.csv", "--rate", 64, "--column", "wrist")
    out = tmp_path / "mine.safetensors"
    assert smolk(*SMALL, *recording, "--labels", "bad", "--steps", 2, "--smoothing", 51, "--out", out).code == 0
    scores = smolk("eval", out, *recording, "--labels", "bad", "--json").json
    assert (scores["windows_trained_on"], scores["smoothing"]) == (2, 51)
    assert scores["dice_all_artifact"] == pytest.approx(2 * mask.mean() / (1 + mask.mean()))
    assert_refused(smolk(*SMALL, *recording, "--out", out), "--labels")


@pytest.mark.parametrize(
    ("options", "words"),
    [(("--device", "abacus"), "cannot be used"), (("--folds", 3), "--folds"), (("--smoothing", 50), "odd number")],
)
def test_bad_options_are_refused(tmp_path, smolk, options, words):
    assert_refused(smolk(*SMALL, "--data", "synthetic", "--out", tmp_path / "m", *options), words)


def test_one_class_is_refused(tmp_path, smolk):
    np.save(labelled_folder(tmp_path) / "seg_labels.npy", np.zeros((4, 1920)))
    assert_refused(smolk(*SMALL, "--data", tmp_path, "--out", tmp_path / "m"), "same label")
