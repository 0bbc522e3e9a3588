import signal

import numpy as np
import pytest
import torch

from tests.tinyml_smolk.segmenters import assert_refused, collection
from tinyml_smolk.datasets.synthetic.ppg import pulse_train
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.live import LiveSegmenter
from tinyml_smolk.training import live
from tinyml_smolk.training.live import quick_logits

LIVE = ("train", "smolk-live")


def test_the_network_that_trains_is_the_one_that_is_saved():
    torch.manual_seed(0)
    network, signals = LiveSegmenter(), torch.randn(2, 256)
    torch.testing.assert_close(quick_logits(network, signals), network.frame_logits(signals[:, None])[:, 0])


def test_an_output_looks_51_samples_ahead_at_most():
    torch.manual_seed(0)
    signals = torch.randn(8, 1, 512, requires_grad=True)
    LiveSegmenter()(signals)[..., 320].sum().backward()
    assert signals.grad.abs().sum((0, 1)).nonzero().max() == 320 + 51


def test_training_repeats_and_records_which_recordings_it_used(tmp_path, smolk):
    data, pulses = collection(tmp_path / "set.npz", "abc"), collection(tmp_path / "rest.npz", "xy", labelled=False)
    for name in ("one", "two"):
        options = ("--data", data, "--pulses", pulses, "--leave-out", "b,y", "--steps", 3, "--out", tmp_path / name)
        assert smolk(*LIVE, *options).code == 0
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()
    history = load_model(tmp_path / "one").provenance
    assert (history["recordings"], history["pulses"]) == (["a", "c"], ["x"])
    scores = [smolk("eval", tmp_path / "one", "--data", data, "--only", name, "--json").json for name in "ab"]
    assert [each["windows_trained_on"] for each in scores] == [scores[0]["windows"], 0]


def test_a_run_resumes_after_ctrl_c_to_the_same_bytes(tmp_path, smolk, monkeypatch):
    command = (*LIVE, "--data", collection(tmp_path / "set.npz", "a"), "--steps", 4, "--out")
    assert smolk(*command, tmp_path / "whole").code == 0
    with monkeypatch.context() as patch:
        patch.setattr(live, "quick_logits", lambda *given: signal.raise_signal(signal.SIGINT) or quick_logits(*given))
        assert smolk(*command, tmp_path / "cut").code == 130
    assert "Resuming after step 1" in smolk(*command, tmp_path / "cut").err
    assert (tmp_path / "cut").read_bytes() == (tmp_path / "whole").read_bytes()


def test_fine_tuning_learns_what_a_user_calls_artifact(tmp_path, smolk):
    """This user rejects a fast pulse, which ppg-live has no reason to."""
    rng = np.random.default_rng(0)
    samples = np.concatenate([pulse_train(rng, 1280, bpm) for bpm in (60, 150) * 3])
    np.savetxt(tmp_path / "mine.csv", np.c_[samples, np.arange(7680) // 1280 % 2], "%g", ",", header="ppg,bad")
    recording = ("--data", tmp_path / "mine.csv", "--rate", 64, "--column", 1, "--labels", 2)
    result = smolk(*LIVE, "--from", "ppg-live", *recording, "--steps", 100, "--out", tmp_path / "mine", "--json").json
    assert result["starting_scores"]["dice"] < 0.5 < 0.75 < result["training_scores"]["dice"]
    assert (result["start"], load_model(tmp_path / "mine").spec) == ("ppg-live", load_model("ppg-live").spec)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--from", "ppg-small"), "Start from ppg-live"),
        (("--size", "small"), "--size"),
        (("--leave-out", "z"), "No recording is called z"),
        (("--leave-out", "a"), "every labelled recording"),
        (("--data", "synthetic"), "raw signal"),
    ],
)
def test_bad_options_are_refused(tmp_path, smolk, options, words):
    data = collection(tmp_path / "set.npz", "a")
    assert_refused(smolk(*LIVE, "--data", data, "--out", tmp_path / "m", *options), words)
