import dataclasses

import numpy as np
import pytest

from tests.tinyml_smolk.recordings.samples import write
from tinyml_smolk import SignalSpec
from tinyml_smolk.datasets.synthetic.ecg import RATE_HZ, synthetic_ecg_record
from tinyml_smolk.inference.classifying import classify_recording
from tinyml_smolk.inference.doubt import close_calls
from tinyml_smolk.inference.predicting import predict_recording
from tinyml_smolk.recordings import Recording

THREE = SignalSpec("classification", 10, 10, classes=("a", "b", "c"), normalisation="none")
TWO = dataclasses.replace(THREE, classes=("a", "b"), thresholds=(0.1,))
MANY = dataclasses.replace(THREE, task="multilabel", thresholds=(0.5, 0.02, 0.5))


@pytest.mark.parametrize(
    ("spec", "close", "clear"),
    [
        (THREE, [0.3, 0.38, 0.32], [0.2, 0.55, 0.25]),
        (TWO, [0.88, 0.12], [0.5, 0.5]),
        (MANY, [0.9, 0.001, 0.45], [0.9, 0.001, 0.1]),
    ],
)
def test_a_close_call_is_one_near_to_what_decides(spec, close, clear):
    assert close_calls(np.array([close, clear]), spec).tolist() == [True, False]


class Echo:
    """A model whose probabilities are each window's first three samples."""

    name, spec = "echo", THREE

    def predict(self, windows):
        return windows[:, 0, :3]


@pytest.mark.parametrize(("second", "unsure"), [([0.8, 0.1, 0.1], False), ([0.1, 0.8, 0.1], True)])
def test_windows_that_disagree_make_the_recording_unsure(second, unsure):
    samples = np.concatenate([np.resize(row, 10) for row in ([0.8, 0.1, 0.1], second, [0.4, 0.35, 0.25])])
    for run in (classify_recording, predict_recording):
        result = run(Echo(), Recording("test", samples[None], 10, THREE.channels)).to_dict()
        assert (result["unsure"], [window["unsure"] for window in result["windows"]]) == (unsure, [False, False, True])


@pytest.mark.parametrize("command", ["classify", "predict"])
def test_a_label_from_one_readable_window_of_four_is_unsure(smolk, tmp_path, command):
    samples = synthetic_ecg_record("normal", 40, 0)[1]
    samples[round(10 * RATE_HZ) :] = np.random.default_rng(0).normal(0, 0.2, round(30 * RATE_HZ))
    arguments = (command, "af-smolk", write(tmp_path, map(str, samples)), "--rate", RATE_HZ)
    assert smolk(*arguments, "--json").json["unsure"]
    text = " ".join(smolk(*arguments).out.split())
    assert "unsure" in text
    assert "only 10 of 40 s are readable" in text
