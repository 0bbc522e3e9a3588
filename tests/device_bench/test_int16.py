"""`--precision int16` from the export to the virtual board."""

import json

import numpy as np

from tests.exporters import tiny_models


def test_a_user_s_model_passes_parity_and_bench(smolk, tmp_path):
    model, data, out = tiny_models.dense(tmp_path / "model.onnx"), tmp_path / "x.npy", tmp_path / "bundle"
    np.save(data, tiny_models.noise(24))
    options = "--rate", tiny_models.RATE, "--precision", "int16", "--out", out
    assert "need calibration data" in " ".join(smolk("export", model, *options).err.split())
    assert smolk("export", model, *options, "--calibrate", data).code == 0
    manifest = json.loads((out / "manifest.json").read_text())
    assert manifest["format_version"] == 3
    assert manifest["inputs"][0]["dtype"] == manifest["output"]["dtype"] == "int16"
    assert smolk("parity", out, "--data", data).code == 0
    timed = smolk("bench", out, "--data", data, "--port", "virtual", "--windows", 4, "--json")
    assert timed.code == 0 and timed.json["bit_exact"]


def test_a_streaming_model_with_smoothing_gives_the_desktop_s_labels(smolk, bundle_of):
    bundle = bundle_of("ppg-live", "int16")
    assert bundle.manifest.streaming
    timed = smolk("bench", bundle.path, "--data", "synthetic", "--port", "virtual", "--windows", 2, "--json")
    assert timed.code == 0 and timed.json["bit_exact"]
