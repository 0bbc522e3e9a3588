import dataclasses

import numpy as np
import onnx
import pytest
import torch
from scipy.signal import savgol_filter

from tests.tinyml_smolk.segmenters import assert_refused, labelled_folder
from tinyml_smolk.datasets.fingerprints import fingerprints
from tinyml_smolk.datasets.load import load_windows
from tinyml_smolk.inference.evaluation import NOISE_LEVELS, with_noise
from tinyml_smolk.metrics.segmentation import score_masks
from tinyml_smolk.models.checkpoints import load_model, save_model
from tinyml_smolk.models.segmenter import PPG_SPEC
from tinyml_smolk.spec import ONNX_METADATA_KEY

FEW = ("--data", "synthetic", "--windows", 4)


@pytest.mark.parametrize(("option", "length"), [((), 151), (("--smoothing", 51), 51), (("--smoothing", "none"), 0)])
def test_smoothing_options(smolk, option, length):
    windows = load_windows("synthetic", load_model("ppg-small").spec, limit=4)
    probabilities = load_model("ppg-small").predict(windows.signals).astype(float)
    masks = (savgol_filter(probabilities, length, 3) if length else probabilities) > 0.5
    result = smolk("eval", "ppg-small", *FEW, *option, "--json").json
    assert result.items() >= score_masks(masks, windows.labels).items()


def test_the_table_never_shows_dice_alone(smolk):
    table = smolk("eval", "ppg-small", *FEW).out
    assert all(words in table for words in ("4 synthetic", "sensitivity", "specificity", "all-artifact DICE"))


def test_windows_seen_in_training_are_counted_and_warned_of(smolk, tmp_path):
    folder, model = labelled_folder(tmp_path / "data"), load_model("ppg-small")
    assert "warning" not in smolk("eval", "ppg-small", "--data", folder).err
    seen = {"fingerprints": fingerprints(load_windows(folder, PPG_SPEC).signals[1:])}
    save_model(dataclasses.replace(model, provenance=seen), tmp_path / "model")
    assert "trained on 3 of these 4 windows" in smolk("eval", tmp_path / "model", "--data", folder).err


@pytest.mark.filterwarnings("ignore")
def test_an_onnx_file_scores_as_its_checkpoint_does(smolk, tmp_path):
    path = tmp_path / "model.onnx"
    torch.onnx.export(load_model("ppg-small").network, (torch.zeros(1, 1, 1920),), path, dynamo=False)
    exported = onnx.load(path)
    onnx.helper.set_model_props(exported, {ONNX_METADATA_KEY: load_model("ppg-small").spec.to_json()})
    onnx.save(exported, path)
    ours, theirs = (smolk("eval", model, *FEW, "--json").json["dice"] for model in ("ppg-small", path))
    assert theirs == pytest.approx(ours, abs=1e-3)


def test_noise_is_a_share_of_each_windows_deviation():
    signals = load_windows("synthetic", PPG_SPEC, limit=3).signals * np.array([1, 10, 100])[:, None, None]
    np.testing.assert_allclose((with_noise(signals, 0.3, 0) - signals).std(-1) / signals.std(-1), 0.3, rtol=0.06)


def test_the_noise_curve_starts_at_the_clean_score_and_is_drawn(smolk, tmp_path):
    result = smolk("eval", "ppg-medium", *FEW, "--noise", "--plot", tmp_path / "curve.svg", "--json").json
    assert [point["level"] for point in result["noise"]] == list(NOISE_LEVELS)
    assert result["dice"] == result["noise"][0]["dice"] > result["noise"][-1]["dice"]
    assert "Noise SD" in (tmp_path / "curve.svg").read_text()


@pytest.mark.parametrize(
    ("options", "words"),
    [(("--plot", "x.png"), "--noise"), (("--split", "test"), "--split"), (("--smoothing", "lots"), "151, 51 or none")],
)
def test_bad_options_are_refused(smolk, options, words):
    assert_refused(smolk("eval", "ppg-small", *FEW, *options), words)
