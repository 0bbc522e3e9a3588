"""The shipped models, all the way to the virtual board."""

import dataclasses
import re

import pytest
import torch

from device_bench.bench import bench
from exporters import check_parity, export_model
from tinyml_smolk.datasets.load import synthetic_windows
from tinyml_smolk.errors import CheckError
from tinyml_smolk.models.base import Model
from tinyml_smolk.models.checkpoints import load_model
from tinyml_smolk.models.ecgencode import MODEL_2_SPEC, EcgencodeModel2

KB = 1024


@pytest.mark.parametrize(
    ("name", "fast", "arena_kb", "ram_kb"),
    [
        ("ppg-medium", False, 24, 16),
        ("ppg-medium", True, 24, 16),
        ("ppg-large", False, 96, 16),
        ("ppg-large", True, 48, 16),
        ("af-smolk", False, 96, 16),
        ("af-ecgencode", False, 100, 96),
    ],
)
def test_int8_fits_and_is_bit_exact(bundle_of, name, fast, arena_kb, ram_kb):
    bundle = bundle_of(name, fast=fast)
    engines = bundle.manifest.engines
    assert engines["tflm"].fits
    assert engines["native"].fits
    assert bundle.manifest.stock.fits
    assert engines["tflm"].arena_bytes <= arena_kb * KB
    result = bench(bundle, "synthetic", port="virtual", windows=1, max_ram_kb=ram_kb)
    assert (result["bit_exact"], result["failures"]) == (True, [])


def test_the_classifier_runs_in_float16_with_its_spectrum(bundle_of):
    result = bench(bundle_of("af-smolk", "float16"), "synthetic", port="virtual", windows=2)
    assert result["failures"] == []
    assert result["max_abs_error"] < 0.01


def test_ecgencode_in_float16_fits_only_without_the_interpreter(bundle_of):
    manifest = bundle_of("af-ecgencode", "float16").manifest
    tflm = manifest.engines["tflm"]
    assert (manifest.engines["native"].fits, tflm.fits, manifest.stock.fits) == (True, False, False)
    # Linked with the real library, its firmware took 200,584 B with its stack, of which 175,360 B were the arena.
    assert tflm.ram_bytes - tflm.arena_bytes >= 200_584 - 175_360


def test_a_budget_tiles_further_and_changes_no_byte(tmp_path):
    with pytest.raises(CheckError, match="No tiling meets 2 KB") as refusal:
        export_model("ppg-medium", tmp_path, fast=True, ram_kb=2)
    least = int(re.search(r"the least is (\d+) KB for tflm", str(refusal.value))[1])
    tight = export_model("ppg-medium", tmp_path / "tight", fast=True, ram_kb=least)
    usual = export_model("ppg-medium", tmp_path / "roomy", fast=True, ram_kb=96)
    assert tight.manifest.engines["tflm"].arena_bytes <= least * KB
    assert tight.manifest.stock.arena_bytes < usual.manifest.stock.arena_bytes
    results = [check_parity(bundle, "synthetic", windows=4) for bundle in (tight, usual)]
    assert len({(result["max_abs_error"], result["dice"]) for result in results}) == 1


def test_ecgencode_2_on_a_short_window(tmp_path):
    """Its whole 79 steps take too long to convert for a test."""
    spec = dataclasses.replace(MODEL_2_SPEC, window=256)
    network = EcgencodeModel2()
    with torch.no_grad():
        network.dense.weight *= 10  # so that the outputs of an untrained network differ
    data = dataclasses.replace(synthetic_windows(load_model("af-ecgencode").spec, 16, 0), labels=None)
    data = dataclasses.replace(data, signals=data.signals[..., :256])
    bundle = export_model(Model(network, spec), tmp_path, calibrate=data)
    assert check_parity(bundle, data, min_agreement=0.95)["failures"] == []
    assert bench(bundle, data, port="virtual", windows=1)["bit_exact"]


@pytest.mark.parametrize("data", ["synthetic", "troika/test"])
@pytest.mark.parametrize(
    ("precision", "fast", "dice", "agreement"),
    [("int8", False, 0.005, 0.99), ("float16", False, 0.001, 0.999), ("int8", True, 0.005, 0.97)],
)
def test_ppg_medium_keeps_its_dice(bundle_of, request, data, precision, fast, dice, agreement):
    data = data if data == "synthetic" else request.getfixturevalue("shared_data") / data
    result = check_parity(bundle_of("ppg-medium", precision, fast), data)
    assert result["pytorch_error"] <= 1e-5
    assert abs(result["dice"] - result["dice_reference"]) <= dice
    assert result["agreement"] >= agreement
    assert (result["failures"], result["drifting_layer"]) == ([], None)


def test_the_demo(smolk, tmp_path):
    outcome = smolk("demo", "--out", tmp_path / "demo", "--json")
    assert outcome.code == 0
    assert [outcome.json[key] for key in ("bit_exact", "estimated", "synthetic")] == [True] * 3
    assert outcome.json["agreement"] == outcome.json["parity"]["agreement"] > 0.99
    assert (outcome.json["model"], outcome.json["stream"]["source"]) == ("ppg-live", "synthetic")
    assert "A live run, on a synthetic finger" in (tmp_path / "demo/report.html").read_text()
