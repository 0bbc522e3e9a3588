import numpy as np
import pytest

from exporters.checks.disagreement import disagreement_by_quality
from exporters.running import BundleModel
from smolk_cli.tables.parity import quality_rows
from tests.tinyml_smolk.recordings.samples import pulse, write
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.models.onnx_model import OnnxModel
from tinyml_smolk.quality import model_task, psqi


def test_a_bundle_predicts_like_its_float_model(bundle_of):
    bundle = bundle_of("ppg-small")
    windows = synthetic_windows(bundle.manifest.spec, 2, seed=5).signals
    difference = abs(BundleModel(bundle).predict(windows) - OnnxModel(bundle.onnx_path).predict(windows))
    assert 0 < difference.mean() < 0.03


def test_the_command_takes_a_bundle_and_its_onnx_file(smolk, bundle_of, tmp_path):
    bundle, path = bundle_of("ppg-small"), write(tmp_path, map(str, pulse(30)))
    results = [
        smolk("quality", path, "--task", task, "--rate", 100, "--json").json for task in (bundle.path, bundle.onnx_path)
    ]
    assert results[0]["task"].endswith("(int8)")
    assert results[0]["mean"] == pytest.approx(results[1]["mean"], abs=0.05)
    assert "not a bundle" in smolk("quality", path, "--task", tmp_path, "--rate", 100).err


def test_disagreement_is_set_against_quality(bundle_of):
    bundle = bundle_of("ppg-small")
    windows = synthetic_windows(bundle.manifest.spec, 12, seed=5)
    quality = psqi(windows.signals, model_task(bundle.onnx_path))
    in_worst = disagreement_by_quality(bundle, windows, np.where(quality == quality.min(), 0.9, 1))
    in_best = disagreement_by_quality(bundle, windows, np.where(quality == quality.max(), 0.9, 1))
    assert (in_worst["disagreement_in_low"], in_best["disagreement_in_low"]) == (1, 0)
    assert in_worst["spearman"] > 0 > in_best["spearman"]
    assert "hold 100% of the disagreement" in dict(quality_rows(in_worst))["lowest pSQI"]
    assert quality_rows(disagreement_by_quality(bundle, windows, np.ones(12))) == [("windows that disagree", "0 of 12")]
